//! What the two ends say. A text message is one JSON object, and a binary one is 16-bit little-endian samples.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{CallKind, GroupId, McpttId, Urgency};
use utoipa::IntoParams;

/// For `Sec-WebSocket-Protocol`. A client need not ask for it.
pub const SUBPROTOCOL: &str = "tocsin.speech.v1";

/// The query parameters.
#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[non_exhaustive]
pub struct Opening {
    /// Whose socket it is. For a dispatcher, by default the token's `mcptt_id`.
    #[param(value_type = Option<String>)]
    pub user: Option<McpttId>,
    /// Makes it a socket for this group's calls only. A gateway's then carries all of the group's radio users.
    #[param(value_type = Option<String>)]
    pub group: Option<GroupId>,
    /// Samples a second, in both directions: 8000, 16000 or 48000.
    #[param(default = 16_000)]
    pub rate: Option<u32>,
    /// Whether to wait for a floor that is taken, rather than be denied it.
    #[param(default = true)]
    pub queue: Option<bool>,
}

/// Which call to start or join. Without a group, users or criteria, it is the present call or that of the socket's group.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Callee {
    /// A group of the directory or of a partner, or that of an adhoc alert or call.
    pub group: Option<GroupId>,
    /// Whether the group is an adhoc one. Only a partner's may need this.
    pub adhoc: Option<bool>,
    /// For a new adhoc call: its members.
    pub users: Vec<McpttId>,
    /// Or their criteria.
    pub criteria: Option<String>,
    /// For a private call: its callee.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub private: Option<McpttId>,
    /// For ambient listening: who is to be heard.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen_to: Option<McpttId>,
    /// How urgent the caller makes it.
    pub urgency: Urgency,
    /// Whether an emergency comes with an alert.
    pub alert: bool,
    /// The radio user who calls, if not the socket's own.
    pub user: Option<McpttId>,
}

impl Callee {
    /// The kind of a new call with one user, and that user.
    pub(crate) fn one_user(&self) -> Option<(CallKind, &McpttId)> {
        let listening = self.listen_to.as_ref().map(|user| (CallKind::AmbientListening, user));
        self.private.as_ref().map(|user| (CallKind::Private, user)).or(listening)
    }
}

/// From the client.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Command {
    /// Starts or joins a call, or makes the present one more urgent.
    Call(Callee),
    /// Leaves the call.
    Leave,
    /// Asks for the floor. The samples that follow are held until it is granted.
    Ask {
        /// The radio user who talks, if not the socket's own.
        #[serde(default)]
        user: Option<McpttId>,
    },
    /// Gives the floor back, once the samples so far have been sent.
    Release,
}

/// From the server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// Always the first.
    Ready {
        /// Whose socket it is.
        user: McpttId,
        /// Samples a second.
        rate: u32,
    },
    /// The socket is in a call.
    Joined {
        /// Its group.
        group: GroupId,
        /// How urgent it is.
        urgency: Urgency,
        /// Who has started it, if the socket was invited.
        by: Option<McpttId>,
    },
    /// The call's urgency has changed.
    Urgency {
        /// What it is now.
        urgency: Urgency,
    },
    /// The socket is no longer in the call.
    Left {
        /// Its group.
        group: GroupId,
    },
    /// A call could not be started, joined or changed.
    Refused {
        /// The SIP status.
        status: u16,
        /// Why, in words.
        cause: String,
    },
    /// The socket has the floor.
    Granted {
        /// For how long at most.
        seconds: Option<u16>,
    },
    /// It does not get the floor, and its held samples are dropped.
    Denied {
        /// Why, as one word.
        cause: String,
    },
    /// It waits for the floor.
    Queued {
        /// 1 is next.
        position: u8,
    },
    /// Someone else has the floor.
    Taken {
        /// Who, if the call's server says.
        by: Option<McpttId>,
    },
    /// The socket has lost the floor.
    Revoked {
        /// Why, as one word.
        cause: String,
    },
    /// Nobody has the floor.
    Idle,
    /// One that only a later release knows.
    #[serde(other)]
    Unknown,
}

impl Event {
    pub(crate) fn denied(cause: &str) -> Self {
        Self::Denied { cause: cause.into() }
    }
}
