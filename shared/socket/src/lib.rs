//! The speech socket: a WebSocket through which a dispatcher or a radio gateway takes part in calls.
//!
//! ```text
//! client <-- JSON, PCM --> session <-- SIP over the bus --> edge
//!                             '------- RTP, floor control --> media, or a partner's
//! ```
//!
//! To the rest of the system a session is an MCPTT client, so the same permissions and floor control apply.

mod client;
mod dialling;
mod leg;
mod link;
mod media;
mod protocol;
mod registry;
mod session;
mod sockets;
mod talker;

pub use client::{Connection, ConnectionError, Received};
pub use protocol::{Callee, Command, Event, Opening, SUBPROTOCOL};
pub use sockets::{Sockets, Upgrade, invite_radio};
