use std::fmt;

use tocsin_mcptt::{GroupId, McpttId, Position, Urgency};

/// Something to show to the user (TS 24.379 12.1.1.3).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Someone has raised an alert.
    #[non_exhaustive]
    Alert {
        /// On which group.
        group: GroupId,
        /// Who.
        originator: McpttId,
        /// Their organisation.
        organization: Option<String>,
        /// Where they are.
        position: Option<Position>,
        /// For an adhoc alert, whom it is for.
        criteria: Option<String>,
        /// What a dispatcher has written.
        text: Option<String>,
    },
    /// An alert is over, or an adhoc alert no longer concerns this user.
    #[non_exhaustive]
    AlertCancelled {
        /// On which group.
        group: GroupId,
        /// Whose it was.
        originator: McpttId,
        /// Who cancelled it.
        by: McpttId,
    },
    /// A group's emergency has begun or ended, or one more user is in it.
    #[non_exhaustive]
    Emergency {
        /// The group.
        group: GroupId,
        /// Who caused the change.
        by: McpttId,
        /// Whether it is in progress.
        in_progress: bool,
    },
    /// A group's imminent peril has begun or ended.
    #[non_exhaustive]
    ImminentPeril {
        /// The group.
        group: GroupId,
        /// Who caused the change.
        by: McpttId,
        /// Whether it is in progress.
        in_progress: bool,
    },
    /// The server has received this client's alert or cancellation.
    #[non_exhaustive]
    Receipt {
        /// Whether the alert stands.
        alert_stands: bool,
        /// Whether the group's emergency stands, if the request asked to end it.
        emergency_stands: Option<bool>,
        /// For the alert of a private call: the name under which it can be cancelled.
        group: Option<GroupId>,
    },
    /// The server has received this client's adhoc alert, its new criteria or its cancellation.
    #[non_exhaustive]
    AdhocReceipt {
        /// The adhoc group.
        group: GroupId,
        /// Whether the alert stands.
        alert_stands: bool,
        /// Whom it is for now.
        criteria: Option<String>,
    },
    /// The user has been invited to a call, and is in it.
    #[non_exhaustive]
    CallJoined {
        /// Its group.
        group: GroupId,
        /// Who made it.
        by: Option<McpttId>,
        /// How urgent it is.
        urgency: Urgency,
    },
    /// A private call waits for [`Client::answer`](crate::Client::answer).
    #[non_exhaustive]
    Ringing {
        /// Who calls.
        by: Option<McpttId>,
        /// How urgent it is.
        urgency: Urgency,
    },
    /// Someone wants to hear the user, who may be unable to press anything: by ambient listening, or by a remote floor
    /// request. A handset shows nothing, and [talks](crate::Call::talk) in that call.
    #[non_exhaustive]
    AskedToTalk {
        /// The call's group.
        group: GroupId,
    },
    /// Who is in a call whose [roster is followed](crate::Call::follow_roster).
    #[non_exhaustive]
    Roster {
        /// Its group.
        group: GroupId,
        /// They.
        users: Vec<McpttId>,
    },
    /// Whom an adhoc alert is for.
    #[non_exhaustive]
    Participants {
        /// Its group.
        group: GroupId,
        /// They.
        alerted: Vec<McpttId>,
        /// Those of them whom it has not reached.
        unacknowledged: Vec<McpttId>,
    },
    /// The user has entered the emergency alert areas, or has left them. A handset raises its own alert on entering.
    #[non_exhaustive]
    AlertArea {
        /// Which of the two.
        is_inside: bool,
    },
    /// One of the [documents](crate::Documents) has been fetched anew.
    #[non_exhaustive]
    DocumentChanged {
        /// Its path below the XCAP root.
        path: String,
    },
    /// The user is no longer in a call.
    #[non_exhaustive]
    CallEnded {
        /// Its group.
        group: GroupId,
    },
    /// Someone else is talking.
    #[non_exhaustive]
    FloorTaken {
        /// The call's group.
        group: GroupId,
        /// Who.
        by: Option<McpttId>,
    },
    /// They have finished.
    #[non_exhaustive]
    FloorIdle {
        /// The call's group.
        group: GroupId,
    },
}

/// One line, in which others' text cannot control the terminal.
impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let plain = |text: &str| text.replace(char::is_control, " ");
        let phase = |in_progress: &bool| if *in_progress { "in progress" } else { "over" };
        let name = |user: &Option<McpttId>| user.as_ref().map_or("someone".into(), ToString::to_string);
        let names = |users: &[McpttId]| Vec::from_iter(users.iter().map(|user| user.as_str())).join(", ");
        let kind = |urgency: &Urgency| match urgency {
            Urgency::Normal => "call",
            Urgency::ImminentPeril => "IMMINENT PERIL CALL",
            Urgency::Emergency => "EMERGENCY CALL",
        };
        match self {
            Self::CallJoined { group, by, urgency } => write!(out, "{} from {} on {group}", kind(urgency), name(by)),
            Self::Ringing { by, urgency } => write!(out, "{} from {} is ringing", kind(urgency), name(by)),
            Self::AskedToTalk { group } => write!(out, "the microphone is opened from afar on {group}"),
            Self::Roster { group, users } => write!(out, "in the call on {group}: {}", names(users)),
            Self::Participants { group, alerted, unacknowledged } => {
                write!(out, "the alert on {group} is for {}", names(alerted))?;
                if unacknowledged.is_empty() { Ok(()) } else { write!(out, "; not reached: {}", names(unacknowledged)) }
            }
            Self::AlertArea { is_inside: true } => write!(out, "ENTERED an emergency alert area"),
            Self::AlertArea { is_inside: false } => write!(out, "left the emergency alert areas"),
            Self::DocumentChanged { path } => write!(out, "new configuration: {}", plain(path)),
            Self::CallEnded { group } => write!(out, "call on {group} is over"),
            Self::FloorTaken { group, by } => write!(out, "{} is talking on {group}", name(by)),
            Self::FloorIdle { group } => write!(out, "the floor is free on {group}"),
            Self::Alert { group, originator, organization, position, criteria, text } => {
                write!(out, "ALERT from {originator}")?;
                if let Some(organization) = organization {
                    write!(out, " ({})", plain(organization))?;
                }
                match position {
                    Some(position) => write!(out, " at {position} on {group}"),
                    None => write!(out, " at an unknown position on {group}"),
                }?;
                criteria.iter().try_for_each(|criteria| write!(out, " for {}", plain(criteria)))?;
                text.iter().try_for_each(|text| write!(out, ": {}", plain(text)))
            }
            Self::AlertCancelled { group, originator, by } if by == originator => {
                write!(out, "alert of {originator} on {group} is over")
            }
            Self::AlertCancelled { group, originator, by } => {
                write!(out, "alert of {originator} on {group} is over, cancelled by {by}")
            }
            Self::Emergency { group, by, in_progress } => {
                write!(out, "emergency on {group} is {} ({by})", phase(in_progress))
            }
            Self::ImminentPeril { group, by, in_progress } => {
                write!(out, "imminent peril on {group} is {} ({by})", phase(in_progress))
            }
            Self::AdhocReceipt { group, alert_stands, criteria } => {
                write!(out, "receipt: the alert on {group} {}", if *alert_stands { "stands" } else { "is cancelled" })?;
                criteria.iter().try_for_each(|criteria| write!(out, " for {}", plain(criteria)))
            }
            Self::Receipt { alert_stands, emergency_stands, group } => {
                write!(out, "receipt: the alert {}", if *alert_stands { "stands" } else { "is cancelled" })?;
                group.iter().try_for_each(|group| write!(out, " on {group}"))?;
                emergency_stands.iter().try_for_each(|stands| write!(out, ", and the emergency is {}", phase(stands)))
            }
        }
    }
}
