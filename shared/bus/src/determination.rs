//! Positions, criteria and matches.
//!
//! Criteria and matches are in PostgreSQL before an event says so. An event that is lost costs only a delay.

use serde::{Deserialize, Serialize};
use tocsin_mcptt::{Criteria, Fix, GroupId, McpttId, Position, PublicIdentity};
use uuid::Uuid;

use crate::Part;

/// A MESSAGE from a trusted peer that holds only a location body.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocationReport {
    /// The peer that sent it.
    pub source: std::net::IpAddr,
    /// The Request-URI.
    pub uri: Option<PublicIdentity>,
    /// The identities in P-Asserted-Identity.
    pub asserted: Vec<PublicIdentity>,
    /// When it reached the edge, in microseconds of Unix time.
    pub received_at: i64,
    /// The body.
    pub body: Part,
}

/// A report or a fix, with the key of the SIP request that brought it. On the bus the key is one more field.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Keyed<T> {
    /// The same for every repeat of the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Uuid>,
    /// The report or the fix.
    #[serde(flatten)]
    pub content: T,
}

/// Such requests, from the edge, plain or [`Keyed`]. The reply has a response for each.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocationReports<R = LocationReport>(pub Vec<R>);

/// Users have reported where they are. The fixes are plain or [`Keyed`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Located<F = Fix>(pub Vec<(McpttId, F)>);

/// The same, passed from one replica of the determination service to the others.
#[derive(Debug, Serialize, Deserialize)]
pub struct Moved<F = Fix> {
    /// The replica that stores them.
    pub replica: Uuid,
    /// The reports.
    pub fixes: Vec<(McpttId, F)>,
}

/// Asks where a user was last seen.
#[derive(Debug, Serialize, Deserialize)]
pub struct Whereabouts(pub McpttId);

/// Asks the participating function to request a report from these users' clients.
#[derive(Debug, Serialize, Deserialize)]
pub struct Locate(pub Vec<McpttId>);

/// An adhoc group's criteria are new, have changed, or no longer apply.
#[derive(Debug, Serialize, Deserialize)]
pub struct CriteriaChanged(pub GroupId);

/// A group's affiliated members have changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Affiliated(pub GroupId);

/// The users who match these adhoc groups' criteria have changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Matched(pub Vec<GroupId>);

/// A partner asks who matches, now and from now on (TS 24.379 12.1A.2.4).
#[derive(Debug, Serialize, Deserialize)]
pub struct Determine {
    /// The same for every repeat of the request.
    pub key: Uuid,
    /// The partner's domain.
    pub partner: String,
    /// Its adhoc group.
    pub group: GroupId,
    /// The criteria, unread.
    pub criteria: String,
}

/// A partner needs to hear no more (12.1A.2.5).
#[derive(Debug, Serialize, Deserialize)]
pub struct StopDetermining {
    /// The partner's domain.
    pub partner: String,
    /// Its adhoc group.
    pub group: GroupId,
}

/// Asks whom some criteria would match now. Nothing comes back if the directory cannot be read.
#[derive(Debug, Serialize, Deserialize)]
pub struct Preview {
    /// The criteria.
    pub criteria: Criteria,
    /// Who would raise the alert.
    pub originator: Option<McpttId>,
    /// Where `near:` is measured from, if not from the originator.
    pub position: Option<Position>,
    /// How many of the users to name.
    pub most: usize,
}

/// The answer to a [`Preview`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Previewed {
    /// How many match.
    pub count: usize,
    /// The first of them, by ID.
    pub first: Vec<McpttId>,
    /// Whether every alternative needs `near:`, and there is nowhere to measure it from.
    pub lacks_position: bool,
}

/// A [`Preview`] for a person to read.
#[derive(Debug, Serialize, Deserialize)]
pub struct PreviewNearest(pub Preview);

/// The answer to that.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ranked {
    /// How many match.
    pub count: usize,
    /// The nearest of them, each with their distance in metres. Those without one come last.
    pub nearest: Vec<(McpttId, Option<f64>)>,
    /// As in [`Previewed`].
    pub lacks_position: bool,
    /// What may be a mistake in the criteria.
    pub warnings: Vec<String>,
}

/// A tracker says where users were. The reply says whether that is stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Tracked(pub Vec<(McpttId, Fix)>);

/// Asks one replica for a sign of life.
#[derive(Debug, Serialize, Deserialize)]
pub struct IsAlive;
