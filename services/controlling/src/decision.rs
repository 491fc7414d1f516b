//! What a procedure decides: changes to the group, and notices to its members.

use serde::{Deserialize, Serialize};
use tocsin_bus::SipResponse;
use tocsin_mcptt::{Info, Location, McpttId, Warning};

use crate::group::{Adhoc, Alert, Group};

/// Commits as a whole, or not at all.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Decision {
    pub affiliated: Option<McpttId>,
    /// Alerts that are new, or have changed.
    pub saved: Vec<Alert>,
    /// The originator of the alert that ends, and who ends it.
    pub cleared: Option<(McpttId, McpttId)>,
    /// Who ends the in-progress emergency state.
    pub emergency_ended_by: Option<McpttId>,
    pub adhoc: Option<GroupChange>,
    pub notices: Vec<Notice>,
    /// Members who are no longer owed what was said on a topic.
    pub recalled: Vec<(Topic, Vec<McpttId>)>,
    pub queries: Vec<Query>,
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
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Word {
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

    pub fn save(mut self, alert: Alert) -> Self {
        self.saved.push(alert);
        self
    }

    pub fn clear_alert(self, originator: &McpttId, by: &McpttId) -> Self {
        Self { cleared: Some((originator.clone(), by.clone())), ..self }
    }

    pub fn end_emergency(self, by: &McpttId) -> Self {
        Self { emergency_ended_by: Some(by.clone()), ..self }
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
        self.recalled.push((topic, members));
        self
    }

    pub fn notify(mut self, notice: Notice) -> Self {
        if !notice.to.is_empty() {
            self.notices.push(notice);
        }
        self
    }
}

/// What a notice is the latest word on. A member gets the notices on one topic in order.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Topic {
    /// The alert of this originator.
    Alert(McpttId),
    /// The group's in-progress emergency state.
    Emergency,
    /// What this partner is to determine.
    Query(String),
}

impl Topic {
    pub fn name(&self) -> String {
        match self {
            Self::Alert(originator) => format!("alert/{originator}"),
            Self::Emergency => "emergency".into(),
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
}

impl Notice {
    pub fn new(to: Vec<McpttId>, info: Info) -> Self {
        Self { to, topics: Vec::new(), info, location: None }
    }

    pub fn on(mut self, topic: Topic) -> Self {
        self.topics.push(topic);
        self
    }

    /// Whose alert this tells members of, and whether it stands.
    pub fn word(&self) -> Option<Word> {
        let stands = self.info.alert_ind.or(self.info.adhoc_alert_ind).filter(|_| !self.info.is_receipt())?;
        self.topics.iter().find_map(|topic| match topic {
            Topic::Alert(originator) => {
                Some(Word { originator: originator.clone(), stands, is_adhoc: self.info.adhoc_alert_ind.is_some() })
            }
            _ => None,
        })
    }
}

/// Why a request changes nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The request is not marked as MCPTT.
    NoIcsi,
    /// The user or the group may not alert.
    AlertNotAllowed,
    /// The user may not cancel. The answer says what still stands.
    AlertStands {
        emergency_stands: bool,
    },
    AdhocAlertNotAllowed,
    /// The user may not cancel or change an adhoc alert.
    AdhocAlertStands,
    /// The criteria cannot be evaluated, for this cause.
    Criteria(String),
    Warning(Warning),
}

impl From<Warning> for Refusal {
    fn from(warning: Warning) -> Self {
        Self::Warning(warning)
    }
}

impl From<Refusal> for SipResponse {
    fn from(refusal: Refusal) -> Self {
        let forbidden = SipResponse::new(403);
        match refusal {
            Refusal::NoIcsi => forbidden.because("Accept-Contact lacks the MCPTT ICSI"),
            Refusal::AlertNotAllowed => forbidden.with_part(&Info::new().alert_ind(false)),
            Refusal::AlertStands { emergency_stands } => {
                let mut info = Info::new().alert_ind(true);
                info.emergency_ind = emergency_stands.then_some(true);
                forbidden.with_part(&info)
            }
            Refusal::AdhocAlertNotAllowed => forbidden.with_part(&Info::new().adhoc_alert_ind(false)),
            Refusal::AdhocAlertStands => forbidden.with_part(&Info::new().adhoc_alert_ind(true)),
            Refusal::Criteria(cause) => SipResponse::from(Warning::CannotDetermineParticipants).because(cause),
            Refusal::Warning(warning) => warning.into(),
        }
    }
}
