//! What the control room does, and what goes into an incident's record.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tocsin_incidents::handling::{Action, Conflict};
use tocsin_mcptt::{Fix, GroupId, Info, Location, McpttId};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use uuid::Uuid;

use crate::Bus;

/// Who acts through the API.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Actor {
    /// In whose name.
    pub user: McpttId,
    /// With whose token, as the audit trail says it.
    pub via: String,
}

/// Someone takes an incident, adds a note to it or closes it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handle {
    /// The same for every repeat of the request.
    pub key: Uuid,
    /// The incident.
    pub incident: Uuid,
    /// Who.
    pub actor: Actor,
    /// What they do.
    pub action: Action,
}

/// The reply to [`Handle`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Handled {
    /// It is stored.
    Done,
    /// It changes nothing.
    Declined(Conflict),
    /// PostgreSQL has no such incident.
    Unknown,
    /// PostgreSQL is away.
    Failed,
}

/// A dispatcher ends a group's emergency or imminent peril, or else its call.
#[derive(Debug, Serialize, Deserialize)]
pub struct EndByDispatcher {
    /// The group.
    pub group: GroupId,
    /// The call that is to be released. Without it, the call goes on as an ordinary one.
    pub call: Option<Uuid>,
    /// Who.
    pub actor: Actor,
}

/// Makes a user's next alert a test. The reply says whether that is stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct SetButtonTest {
    /// The user.
    pub user: McpttId,
    /// For how long. With 0, their next alert is a real one again.
    pub seconds: u32,
    /// Whose token asks for it.
    pub caller: String,
}

/// Word of an alert that our controlling function does not have, for the control room. The reply says whether it is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AlertElsewhere {
    /// Its group.
    pub group: GroupId,
    /// Whose it is.
    pub originator: McpttId,
    /// Who has raised or cancelled it.
    pub by: McpttId,
    /// Whether it stands.
    pub stands: bool,
    /// When that was said, in microseconds of Unix time.
    pub at: i64,
    /// By which way, for the audit trail.
    pub via: String,
    /// The body that said it.
    pub info: Info,
    /// Where its originator was.
    pub location: Option<Location>,
    /// The text that went with it.
    pub text: Option<String>,
    /// What has happened.
    pub sighting: Sighting,
}

/// How this system has learnt of an [`AlertElsewhere`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sighting {
    /// One of our users has sent it, and the partner has accepted it.
    Sent,
    /// The same for an order.
    Ordered,
    /// One of our users has sent it, and is suspended.
    FromSuspended,
    /// One of our users has sent it, and the partner has not taken it, for this cause.
    Failed(String),
    /// The partner has sent it for this user of ours.
    Notified(McpttId),
    /// That user's client has answered.
    Answered(McpttId),
    /// It is stored for that user's radio gateway, under this key.
    StoredForRadio(McpttId, Uuid),
}

impl AlertElsewhere {
    /// What a body says of an alert on `group`, if anything. Its `<mcptt-calling-user-id>` must be one to believe.
    pub fn of(group: GroupId, info: &Info, at: i64, via: &str, sighting: Sighting) -> Option<Self> {
        let stands = info.adhoc_alert_ind.or(info.alert_ind).filter(|_| !info.is_receipt())?;
        let by = info.calling_user_id.clone().or(info.originated_by.clone())?;
        let originator = info.originated_by.clone().filter(|_| !stands).unwrap_or(by.clone());
        let mut info = info.clone();
        info.access_token = None;
        Some(Self { group, originator, by, stands, at, via: via.into(), info, location: None, text: None, sighting })
    }

    /// The same for an INVITE, in which a false indicator ends an alert only together with its emergency.
    pub fn in_invite(group: GroupId, info: &Info, at: i64, sighting: Sighting) -> Option<Self> {
        Self::of(group, info, at, "sip", sighting).filter(|alert| alert.stands || info.emergency_ind == Some(false))
    }

    /// The same, with what went beside it.
    pub fn with(self, location: Option<&Location>, text: Option<&str>) -> Self {
        Self { location: location.cloned(), text: text.map(String::from), ..self }
    }

    /// Sends it without holding up its caller. Nothing else would bring it again, so it is tried for about as long as
    /// a failover of the database takes.
    pub fn report(self, bus: &Bus) {
        let (process, bus) = (bus.process().clone(), bus.clone());
        process.spawn_loop(async move {
            for pause in [0, 1, 2, 4, 8, 15, 30, 60].map(Duration::from_secs) {
                tokio::time::sleep(pause).await;
                if matches!(bus.request(&self, WAIT_FOR_SERVICE).await, Ok(true)) {
                    return;
                }
            }
            tracing::warn!(group = %self.group, originator = %self.originator, "the control room cannot be told of an alert");
        });
    }
}

/// A participant of a call has had the floor.
#[derive(Debug, Serialize, Deserialize)]
pub struct Talked {
    /// The call's group.
    pub group: GroupId,
    /// The call.
    pub call: Uuid,
    /// Who.
    pub user: McpttId,
    /// From when, in microseconds of Unix time.
    pub since: i64,
    /// Until when.
    pub until: i64,
}

/// These alerts have reached more members, or have other members.
#[derive(Debug, Serialize, Deserialize)]
pub struct DeliveryProgressed(pub Vec<Uuid>);

/// People have moved during an incident.
#[derive(Debug, Serialize, Deserialize)]
pub struct MovedDuring {
    /// The incident.
    pub incident: Uuid,
    /// Its group.
    pub group: GroupId,
    /// How many.
    pub count: usize,
    /// Where some of them are now, the originator first.
    pub fixes: Vec<(McpttId, Fix)>,
}

/// Has the positions of an incident written now. Only the replica that keeps them replies.
#[derive(Debug, Serialize, Deserialize)]
pub struct WriteTracks(pub Uuid);
