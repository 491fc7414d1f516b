//! SIP (RFC 3261) over UDP, TCP and TLS, for the edge and the client: messages, multipart bodies and transactions.

mod address;
mod batch;
mod dialog;
mod endpoint;
mod hop;
mod message;
pub mod multipart;
mod parse;
mod transaction;
mod transport;

pub use address::Address;
pub use batch::{Batch, Target};
pub use dialog::Dialog;
pub use endpoint::{Config, Endpoint};
pub use hop::{Hop, HopError, Transport};
pub use message::{Headers, Request, Response, reason_phrase};
pub use multipart::Part;
pub use parse::{Malformed, Message, parse};
pub use transaction::{Failure, Flight, Incoming, Invitation, Progress, Responder, TIMEOUT};
pub use transport::{Frame, Framer, TlsFiles};

/// A fresh value for a tag or a Call-ID.
pub fn token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
