//! What follows from a client's authorisation and its affiliations.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{GroupId, McpttId};

use crate::Outgoing;

/// What a user's clients want of a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wish {
    /// To be affiliated.
    Affiliate,
    /// Not to be, although the directory has the user start out so.
    Deaffiliate,
    /// Whatever the directory says.
    AsProvisioned,
}

/// Asks the controlling function to change a member's affiliation (TS 24.379 9.2.2.3.3).
#[derive(Debug, Serialize, Deserialize)]
pub struct ChangeAffiliation {
    /// The group.
    pub group: GroupId,
    /// The member.
    pub user: McpttId,
    /// The change.
    pub wish: Wish,
    /// When it was sent, in microseconds of Unix time.
    pub sent_at: i64,
}

/// The controlling function has affiliated this user implicitly, which their subscribers have yet to hear.
#[derive(Debug, Serialize, Deserialize)]
pub struct AffiliatedImplicitly(pub McpttId);

/// A user has a new client, which has to be sent the alerts that stand. The reply says whether that is stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct NewClient(pub McpttId);

/// A user's first client has been authorised, or their last has gone.
#[derive(Debug, Serialize, Deserialize)]
pub struct BindingsChanged;

/// Asks an edge to send a request that is not an INVITE. The reply is its final response, or 408.
#[derive(Debug, Serialize, Deserialize)]
pub struct SendRequest(pub Outgoing);
