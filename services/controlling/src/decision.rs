//! What a procedure decides: changes to the group, and notices to its members.

use serde::{Deserialize, Serialize};
use tocsin_bus::SipResponse;
use tocsin_mcptt::{Info, Location, McpttId};

use crate::calls::state::Call;
use crate::group::{Adhoc, Alert, Group};
use crate::incidents::emergencies::Declared;
use crate::incidents::escalation::StepTaken;
pub use crate::refusal::Refusal;
use uuid::Uuid;

/// Commits as a whole, or not at all.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Decision {
    pub affiliated: Option<McpttId>,
    /// A member whose own affiliation ends, and whether one from the directory ends with it.
    pub withdrawn: Option<(McpttId, bool)>,
    /// Alerts that are new, or have changed.
    pub saved: Vec<Alert>,
    /// The originator of the alert that ends, and who ends it.
    pub cleared: Option<(McpttId, McpttId)>,
    /// The new in-progress emergency state, and who sets it.
    pub emergency: Option<(bool, McpttId)>,
    /// The call, if it changes.
    pub call: Option<Call>,
    /// By key: the INVITEs that get their final response.
    pub answers: Vec<(Uuid, Answer)>,
    pub adhoc: Option<GroupChange>,
    pub notices: Vec<Notice>,
    /// Members who are no longer owed what was said on these topics.
    pub recalled: Vec<(Vec<Topic>, Vec<McpttId>)>,
    pub queries: Vec<Query>,
    /// Each originator, with a member whom an INVITE has told the latest of their alert.
    pub reached: Vec<(McpttId, McpttId)>,
    /// What the recipients of the alert that ends are to be sent, if they have not been read.
    pub for_unread_recipients: Option<Info>,
    /// The alert that the notices tell of, if it has ended before.
    pub ended_alert: Option<Uuid>,
    /// A user's emergency or peril that has no alert, and so is an incident of its own.
    pub declared: Option<Box<Declared>>,
    /// Set if the alert that it raises is a step of an escalation.
    pub step: Option<StepTaken>,
    pub cause: Option<Cause>,
    /// When its request came, if that was answered long before this is stored.
    pub happened_at: Option<i64>,
}

/// The request that has led to a decision, for the audit trail.
#[derive(Debug, Clone, PartialEq)]
pub struct Cause {
    pub sender: McpttId,
    pub via: String,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    /// The 200 that follows from the stored call.
    Acceptance,
    Refusal(Box<SipResponse>),
    /// A provisional response with this status.
    Ringing(u16),
}

#[derive(Debug, Clone, PartialEq)]
pub enum GroupChange {
    Save(Adhoc),
    Forget,
}

/// A MESSAGE to a partner's participating function about determining the group's members. It replaces the last.
#[derive(Debug, Clone, PartialEq)]
pub struct Query {
    pub partner: String,
    pub info: Info,
}

/// What a notice says of an alert.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AlertState {
    pub originator: McpttId,
    pub stands: bool,
    pub is_adhoc: bool,
}

impl Decision {
    pub fn accept() -> Self {
        Self::default()
    }

    pub fn affiliate(self, user: &McpttId) -> Self {
        Self { affiliated: Some(user.clone()), ..self }
    }

    pub fn changes_members(&self) -> bool {
        self.affiliated.is_some() || self.withdrawn.is_some()
    }

    /// Whether it changes the group itself, and not just an alert or a call that is there already.
    pub fn changes_group(&self, group: &Group) -> bool {
        let outline = |call: &Call| (call.session.as_ref().map(|session| session.id), *call == Call::default());
        let begins_or_ends_call = self.call.as_ref().is_some_and(|call| outline(call) != outline(&group.call));
        let changes_adhoc_alert = group.definition.is_none() && (!self.saved.is_empty() || self.cleared.is_some());
        self.changes_members()
            || self.emergency.is_some()
            || self.adhoc.is_some()
            || begins_or_ends_call
            || changes_adhoc_alert
    }

    pub fn save(mut self, alert: Alert) -> Self {
        self.saved.push(alert);
        self
    }

    pub fn clear_alert(self, originator: &McpttId, by: &McpttId) -> Self {
        Self { cleared: Some((originator.clone(), by.clone())), ..self }
    }

    pub fn in_emergency_after(&self, group: &Group) -> bool {
        self.emergency.as_ref().map_or(group.in_emergency, |(is_on, _)| *is_on)
    }

    pub fn save_group(self, adhoc: Adhoc) -> Self {
        Self { adhoc: Some(GroupChange::Save(adhoc)), ..self }
    }

    pub fn forget_group(self) -> Self {
        Self { adhoc: Some(GroupChange::Forget), ..self }
    }

    /// The adhoc group as it will be.
    pub fn adhoc_after<'a>(&'a self, group: &'a Group) -> Option<&'a Adhoc> {
        match &self.adhoc {
            Some(GroupChange::Save(adhoc)) => Some(adhoc),
            Some(GroupChange::Forget) => None,
            None => group.adhoc.as_ref(),
        }
    }

    pub fn recall(mut self, topic: Topic, members: Vec<McpttId>) -> Self {
        self.recalled.push((vec![topic], members));
        self
    }

    pub fn notify(mut self, notice: Notice) -> Self {
        if !notice.to.is_empty() {
            self.notices.push(notice);
        }
        self
    }
}

/// What a notice gives the latest state of. A member gets the notices on one topic in order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// The alert of this originator.
    Alert(McpttId),
    /// The group's in-progress emergency or imminent peril state.
    Emergency,
    /// What this partner is to determine.
    Query(String),
    /// Whom an adhoc alert is for, and whom it has reached.
    Participants,
    /// Whether the member is in an emergency alert area.
    Area,
}

impl Topic {
    pub fn name(&self) -> String {
        match self {
            Self::Alert(originator) => format!("alert/{originator}"),
            Self::Emergency => "emergency".into(),
            Self::Participants => "participants".into(),
            Self::Area => "area".into(),
            Self::Query(partner) => format!("query/{partner}"),
        }
    }
}

/// A MESSAGE to some members.
#[derive(Debug, Clone, PartialEq)]
pub struct Notice {
    pub to: Vec<McpttId>,
    pub topics: Vec<Topic>,
    /// Lacks `<mcptt-request-uri>`, which names each recipient.
    pub info: Info,
    pub location: Option<Location>,
    pub text: Option<String>,
}

impl Notice {
    pub fn new(to: Vec<McpttId>, info: Info) -> Self {
        Self { to, topics: Vec::new(), info, location: None, text: None }
    }

    pub fn on(mut self, topic: Topic) -> Self {
        self.topics.push(topic);
        self
    }

    /// Whose alert this tells members of, and whether it stands.
    pub fn alert_state(&self) -> Option<AlertState> {
        let stands = self.info.alert_ind.or(self.info.adhoc_alert_ind).filter(|_| !self.info.is_receipt())?;
        self.topics.iter().find_map(|topic| match topic {
            Topic::Alert(originator) => Some(AlertState {
                originator: originator.clone(),
                stands,
                is_adhoc: self.info.adhoc_alert_ind.is_some(),
            }),
            _ => None,
        })
    }
}

impl Decision {
    /// The same decision, for the audit trail as that of a user's SIP request.
    pub fn asked_by(self, sender: &McpttId) -> Self {
        let cause = Cause { sender: sender.clone(), via: "sip".into() };
        Self { cause: (self != Self::accept()).then_some(cause), ..self }
    }
}
