//! Transactions (RFC 3261 section 17).

mod branch;
mod client;
mod invite;
mod server;

use std::time::Duration;

pub(crate) use branch::ClientTable;
pub use client::{Failure, Flight, Progress};
pub(crate) use client::{Manifest, Script};
pub use invite::Invitation;
pub(crate) use server::ServerTable;
pub use server::{Incoming, Responder};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// 64 times T1: how long a transaction can last (Timers F and J).
pub const TIMEOUT: Duration = Duration::from_secs(32);
