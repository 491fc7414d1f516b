//! To and from the interworking function (TS 29.379).

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use crate::{Attempt, Determine, SipRequest, Slot};

/// A request for the interworking function: addressed to it, or for a user who is homed in it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ToIwf(pub SipRequest);

/// Asks the interworking function to store a notification for its users, and to [`Report`](crate::Report).
#[derive(Debug, Serialize, Deserialize)]
pub struct DeliverToRadio {
    /// What to say.
    pub attempt: Attempt,
    /// The outbox row, which says who is still owed it.
    pub batch: Uuid,
    /// The group that it is about.
    pub group: GroupId,
    /// To whom.
    pub members: Vec<(Slot, McpttId)>,
}

/// There are new notifications for the radio side.
#[derive(Debug, Serialize, Deserialize)]
pub struct RadioNews;

/// A partner's question that is to be answered under the identity of the interworking function.
#[derive(Debug, Serialize, Deserialize)]
pub struct DetermineAsIwf(pub Determine);
