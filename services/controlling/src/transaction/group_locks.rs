//! Lets one replica's decisions take turns where they would conflict, instead of racing and starting again.
//!
//! This only saves work. Between replicas, the versions in the database decide.

use std::time::Duration;

use tocsin_mcptt::{GroupId, McpttId};

use super::locks::{Guard, Locks};
use crate::repository::Scope;

/// So many conflicts in a row show that something is in the way for longer, such as a row that is locked.
const QUICK_TRIES: u32 = 4;
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct GroupLocks {
    /// Shared by decisions about a group's alerts and its call, and exclusive for those about the group itself.
    groups: Locks<GroupId>,
    /// Each alert by its originator, and the call without one.
    parts: Locks<(GroupId, Option<McpttId>)>,
}

/// One decision's.
pub struct GroupGuard<'a> {
    locks: &'a GroupLocks,
    id: &'a GroupId,
    sharing: Sharing,
    conflicts: u32,
    group: Option<Guard<'a, GroupId>>,
    _part: Option<Guard<'a, (GroupId, Option<McpttId>)>>,
}

#[derive(PartialEq)]
enum Sharing {
    Shared,
    Exclusive,
    Unlocked,
}

impl GroupLocks {
    /// Locks an alert or the call, if the decision is about one.
    pub async fn wait<'a>(
        &'a self,
        id: &'a GroupId,
        scope: Scope<'_>,
        alert: Option<&(GroupId, McpttId)>,
    ) -> GroupGuard<'a> {
        let (part, sharing) = match (alert, scope) {
            (Some((_, originator)), _) => (Some(Some(originator.clone())), Sharing::Shared),
            (_, Scope::Call(_) | Scope::CallDeadlines) => (Some(None), Sharing::Shared),
            // It is quick, and must not wait behind a decision about the alert's million members.
            (_, Scope::AdhocEnding) => (None, Sharing::Unlocked),
            _ => (None, Sharing::Exclusive),
        };
        let _part = match part {
            Some(part) => Some(self.parts.exclusive((id.clone(), part)).await),
            None => None,
        };
        GroupGuard { locks: self, id, sharing, conflicts: 0, group: None, _part }
    }

    pub fn is_busy_with(&self, id: &GroupId) -> bool {
        self.groups.is_taken(id)
    }
}

impl GroupGuard<'_> {
    pub async fn lock_group(&mut self) {
        match self.sharing {
            _ if self.group.is_some() => {}
            Sharing::Shared => self.group = Some(self.locks.groups.shared(self.id.clone()).await),
            Sharing::Exclusive => self.group = Some(self.locks.groups.exclusive(self.id.clone()).await),
            Sharing::Unlocked => {}
        }
    }

    pub fn unlock_group(&mut self) {
        self.group = None;
    }

    /// A decision that changes the group would keep losing to others of its kind that share the lock.
    pub async fn after_conflict(&mut self, changes_group: bool) {
        if changes_group && self.sharing == Sharing::Shared {
            (self.sharing, self.group) = (Sharing::Exclusive, None);
        }
        self.conflicts += 1;
        if self.conflicts >= QUICK_TRIES {
            self.unlock_group();
            tokio::time::sleep(PAUSE).await;
        }
    }
}
