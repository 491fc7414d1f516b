//! What the spare stream holds, and the events about it.

use serde::{Deserialize, Serialize};
use tocsin_incidents::Kind;
use tocsin_mcptt::{Fix, GroupId, Info, Location, McpttId};
use uuid::Uuid;

/// An alert that has been accepted, with some or all of its members. Like an event, it only ever gains fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SpareAlert {
    /// That of its request.
    pub key: Uuid,
    /// Members who do not fit into one entry, or who come to match later, are in further parts.
    pub part: u32,
    /// Rises whenever another replica takes the part over.
    pub generation: u32,
    /// The replica that delivers it, and will store it.
    pub holder: Uuid,
    /// The ID that it gets, unless its originator's alert stands already.
    pub id: Uuid,
    /// When its request reached an edge, in microseconds of Unix time.
    pub received_at: i64,
    /// By which way that came, for the audit trail.
    pub via: String,
    /// Its group.
    pub group: GroupId,
    /// Who has raised it.
    pub originator: McpttId,
    /// What members are sent.
    pub info: Info,
    /// The location that goes beside that.
    pub location: Option<Location>,
    /// So does this.
    #[serde(default)]
    pub text: Option<String>,
    /// A call for help, or an order.
    #[serde(default)]
    pub kind: Kind,
    /// What the originator is sent.
    pub receipt: Option<Info>,
    /// For an adhoc alert: where the originator was.
    pub origin: Option<Fix>,
    /// Sorted.
    pub members: Vec<McpttId>,
}

impl SpareAlert {
    /// Whether its group exists only for it.
    pub fn is_adhoc(&self) -> bool {
        self.info.adhoc_alert_ind.is_some()
    }
}

/// One message of the stream.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in the stream.
    pub sequence: u64,
    /// When it was added, in microseconds of JetStream's clock.
    pub added_at: i64,
    /// What it holds.
    pub alert: SpareAlert,
}

/// An entry of this group may have been added.
#[derive(Debug, Serialize, Deserialize)]
pub struct SpareNews(pub GroupId);

/// PostgreSQL has the alert with this key, so a repeat of its request is not to be raised from the spare stream.
#[derive(Debug, Serialize, Deserialize)]
pub struct Accepted(pub Uuid);

/// Asks the holder of an entry whether it is alive. The reply says whether it can reach PostgreSQL.
#[derive(Debug, Serialize, Deserialize)]
pub struct CanStore;
