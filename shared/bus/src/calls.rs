//! Dialogs. The services store them, and an edge runs only their transactions, so any edge can carry a call on.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::protection::Protection;
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use crate::{Actor, Part, SipRequest, SipResponse, Ticket};

/// The user part of a call's session identity starts with this.
pub const SESSION_PREFIX: &str = "call-";

/// What is needed to address the other side of a dialog (RFC 3261 section 12).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Dialog {
    /// The Call-ID.
    pub call_id: String,
    /// Our side's URI and tag.
    pub local: Party,
    /// The other side's.
    pub remote: Party,
    /// The remote target.
    pub target: String,
    /// The route set.
    pub routes: Vec<String>,
}

/// One side of a dialog.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Party {
    /// The URI in From or To.
    pub uri: String,
    /// The tag; empty until it is known.
    pub tag: String,
}

impl Dialog {
    /// Whether a request with the other's identifiers belongs to this dialog.
    pub fn is(&self, other: &Self) -> bool {
        self.call_id == other.call_id && self.local.tag == other.local.tag && self.remote.tag == other.remote.tag
    }

    /// Takes a new Contact, if there is one.
    pub fn refresh_target(&mut self, other: &Self) {
        if !other.target.is_empty() {
            self.target.clone_from(&other.target);
        }
    }
}

/// The dialog that a request or a response makes or belongs to, from our side.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Within {
    /// The dialog. For a request without a To tag, the edge has chosen ours.
    pub dialog: Dialog,
    /// The CSeq number.
    pub sequence: u32,
    /// Whether a request came without a To tag.
    pub is_initial: bool,
}

/// A request that makes a dialog or belongs to one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Outgoing {
    /// Names the transaction to [`IsRunning`] and [`Abandon`].
    pub id: Uuid,
    /// The method.
    pub method: String,
    /// The dialog. An initial INVITE has no remote tag.
    pub dialog: Dialog,
    /// The CSeq number.
    pub sequence: u32,
    /// A next hop in place of the SIP core.
    pub next_hop: Option<String>,
    /// Our Contact.
    pub contact: Option<Contact>,
    /// Further header fields.
    pub headers: Vec<(String, String)>,
    /// The parts of the body.
    pub parts: Vec<Part>,
    /// With which the edge encrypts them, and decrypts those of the response.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<Box<Protection>>,
    /// Whether its caller is to learn of a 180.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reports_ringing: bool,
}

impl Outgoing {
    /// A request without a body.
    pub fn new(id: Uuid, method: &str, dialog: &Dialog, sequence: u32) -> Self {
        Self { id, method: method.to_owned(), dialog: dialog.clone(), sequence, ..Self::default() }
    }

    /// Adds a header field.
    pub fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }
}

/// A Contact, to which the edge adds its own address and the MCPTT feature tags.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// The user part.
    pub user: String,
    /// Whether to add `isfocus`.
    pub is_focus: bool,
}

/// A request of the controlling function. Its responses come back as [`Progressed`], with the ticket.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ticketed {
    /// Only the controlling function looks into it.
    pub ticket: Ticket,
    /// The request.
    pub request: Outgoing,
}

/// Asks an edge to send requests.
#[derive(Debug, Serialize, Deserialize)]
pub struct SendRequests(pub Vec<Ticketed>);

/// Asks the participating function to address these INVITEs to its users' clients, and to send them.
#[derive(Debug, Serialize, Deserialize)]
pub struct InviteUsers {
    /// Whether the call is an adhoc one.
    pub is_adhoc: bool,
    /// Each user, with their INVITE.
    pub invitations: Vec<(McpttId, Ticketed)>,
}

/// Responses to the controlling function's requests. The reply says whether they have been stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Progressed(pub Vec<(Ticket, SipResponse)>);

/// Asks whether an edge is running a transaction. Only that edge replies.
#[derive(Debug, Serialize, Deserialize)]
pub struct IsRunning(pub Uuid);

/// Has the edge that runs an INVITE cancel it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Abandon(pub Uuid);

/// A further response to the INVITE of this key, which was first answered with 100.
#[derive(Debug, Serialize, Deserialize)]
pub struct Answer(pub Uuid, pub SipResponse);

/// The ACK for this Call-ID and CSeq has reached some edge.
#[derive(Debug, Serialize, Deserialize)]
pub struct Acknowledged(pub String, pub u32);

/// An INVITE from a served client, which our participating function has admitted.
#[derive(Debug, Serialize, Deserialize)]
pub struct CallFrom {
    /// The client's user.
    pub user: McpttId,
    /// The request.
    pub request: SipRequest,
}

/// A request that the participating function had forwarded has its final response. The reply is the one to pass back.
#[derive(Debug, Serialize, Deserialize)]
pub struct Forwarded {
    /// The request as it came.
    pub request: SipRequest,
    /// The response.
    pub response: SipResponse,
}

/// Someone has joined or left the call of this session, or it has ended.
#[derive(Debug, Serialize, Deserialize)]
pub struct RosterChanged(pub Uuid);

/// A dispatcher has the client of a user in an emergency call ask for the floor. The reply is that client's.
#[derive(Debug, Serialize, Deserialize)]
pub struct TriggerFloorRequest {
    /// Who asks.
    pub actor: Actor,
    /// Whose client.
    pub user: McpttId,
    /// The call's group.
    pub group: Option<GroupId>,
}

/// Asks whether a user may subscribe to the roster of a session. The reply is a 200 or the refusal.
#[derive(Debug, Serialize, Deserialize)]
pub struct MayFollowRoster {
    /// The session.
    pub session: Uuid,
    /// The subscriber.
    pub user: McpttId,
}
