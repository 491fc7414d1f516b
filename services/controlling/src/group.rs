//! The facts that a procedure decides on.

use std::sync::Arc;

use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use tocsin_store::directory;
use uuid::Uuid;

/// An alert that stands.
#[derive(Debug, Clone, PartialEq)]
pub struct Alert {
    pub id: Uuid,
    pub originator: McpttId,
    /// What members are sent.
    pub info: Info,
    pub location: Option<Location>,
    /// Everyone who has been sent it or is owed it, sorted.
    pub recipients: Vec<McpttId>,
}

#[derive(Debug, Clone)]
pub struct Group {
    pub id: GroupId,
    /// The group document and the members.
    pub definition: Option<Arc<directory::Group>>,
    /// Those who have affiliated since the directory set the group up.
    pub affiliations: Vec<McpttId>,
    /// The in-progress emergency state.
    pub in_emergency: bool,
    /// The standing alerts within the scope that was loaded.
    pub alerts: Vec<Alert>,
}

impl Group {
    pub fn has_member(&self, user: &McpttId) -> bool {
        self.definition.as_ref().is_some_and(|definition| definition.members.contains(user))
    }

    /// TS 24.379 6.3.6.
    pub fn is_affiliated(&self, user: &McpttId) -> bool {
        let is_provisioned = self.definition.as_ref().is_some_and(|definition| definition.affiliates(user));
        is_provisioned || (self.affiliations.contains(user) && self.has_member(user))
    }

    /// The affiliated members, sorted.
    pub fn affiliated(&self) -> Vec<McpttId> {
        let provisioned = self.definition.iter().flat_map(|definition| &definition.affiliated);
        union(provisioned, self.affiliations.iter().filter(|user| self.has_member(user)))
    }

    pub fn alert_of(&self, originator: &McpttId) -> Option<&Alert> {
        self.alerts.iter().find(|alert| alert.originator == *originator)
    }
}

impl Alert {
    pub fn is_addressed_to(&self, user: &McpttId) -> bool {
        self.recipients.binary_search(user).is_ok()
    }
}

/// Everyone in either, sorted.
pub fn union<'a>(
    one: impl IntoIterator<Item = &'a McpttId>,
    other: impl IntoIterator<Item = &'a McpttId>,
) -> Vec<McpttId> {
    let mut users: Vec<&McpttId> = one.into_iter().chain(other).collect();
    // The stable sort merges runs that are already sorted.
    users.sort();
    users.dedup();
    users.into_iter().cloned().collect()
}
