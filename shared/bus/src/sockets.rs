//! Speech sockets. Each is a SIP client within `api` or `iwf`, whose requests an edge carries over the bus.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::{Outgoing, SipRequest};

/// The host in URIs that only ever pass between a socket and this system's services.
pub const SOCKET_HOST: &str = "socket.invalid";
const PREFIX: &str = "socket-";

/// Where a socket is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SocketAddress {
    /// The replica, to which [`ToSocket`] is addressed.
    pub replica: Uuid,
    /// The socket there.
    pub socket: Uuid,
}

impl SocketAddress {
    /// The user part of its Contact.
    pub fn user(&self) -> String {
        format!("{PREFIX}{}-{}", self.replica.simple(), self.socket.simple())
    }

    /// Its URI within this system.
    pub fn uri(&self) -> String {
        format!("sip:{}@{SOCKET_HOST}", self.user())
    }

    /// The socket that a SIP URI names, be it one of this system or of another Tocsin.
    pub fn named_by(uri: &str) -> Option<Self> {
        let (replica, socket) = uri.split_once(':')?.1.split_once('@')?.0.strip_prefix(PREFIX)?.split_once('-')?;
        Some(Self { replica: replica.parse().ok()?, socket: socket.parse().ok()? })
    }

    /// The reverse of [`uri`](Self::uri).
    pub fn of_own(uri: &str) -> Option<Self> {
        Self::named_by(uri).filter(|address| address.uri() == uri)
    }
}

/// For whom a socket makes a request. Its service has checked their token.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SocketUser {
    /// The user.
    pub id: McpttId,
    /// Whether they are a radio user, for whom the interworking function stands in place of the participating one.
    pub is_radio: bool,
}

/// Asks an edge to run a socket's request. The reply is the final response, and the edge acknowledges a 2xx.
#[derive(Debug, Serialize, Deserialize)]
pub struct FromSocket {
    /// The request.
    pub request: Outgoing,
    /// Set if it is for this system's services. Otherwise it goes out to a partner.
    pub user: Option<SocketUser>,
}

/// A request for the socket that its Request-URI names. The reply is the final response.
#[derive(Debug, Serialize, Deserialize)]
pub struct ToSocket(pub SipRequest);
