//! Bindings, registrations, affiliations and aliases, as the copies in memory have them.
//!
//! Nothing here waits, and a [`Part`] that the service does not keep is empty. [`View::catch_up`] makes the copies
//! as new as their reader needs.

use std::cmp::Reverse;
use std::sync::Arc;

use tocsin_mcptt::{GroupId, McpttId, PublicIdentity, Uri};

use crate::{Affiliations, Binding, Part, View};

/// An SQL expression for the version of the rosters that its statement sees.
pub const ROSTER_VERSION: &str = "(TABLE roster_version)";

impl View {
    /// Gives the copies all that a statement has seen which read this [version](ROSTER_VERSION), or else all that has
    /// been committed by now. Only the second always costs a round trip.
    pub async fn catch_up(&self, version: Option<i64>) -> sqlx::Result<()> {
        self.memory.rosters_from(version).await
    }

    pub(super) fn keeps(&self, part: Part) -> bool {
        self.memory.rosters.read().has(part)
    }

    /// A user's bindings by token, the latest first.
    pub fn known_bindings(&self, user: &McpttId) -> Vec<Binding> {
        let rosters = self.memory.rosters.read();
        let mut rows = Vec::from_iter(rosters.bindings.find(0, user.as_str()).filter(|row| rosters.is_live(row)));
        rows.sort_by_key(|row| Reverse(row.value.authorised_at));
        let bindings = rows.into_iter().filter_map(|row| {
            let (identity, client) = (row.text(1).parse().ok()?, row.text(2).to_owned());
            Some(Binding {
                user: user.clone(),
                client,
                identity,
                is_manual: row.value.is_manual,
                key: row.value.key.as_deref().cloned(),
            })
        });
        bindings.collect()
    }

    /// Where an identity is registered in a lab, the freshest first.
    pub fn known_contacts(&self, identity: &PublicIdentity) -> Vec<String> {
        let rosters = self.memory.rosters.read();
        let mut rows = Vec::from_iter(rosters.contacts.find(0, identity.as_str()).filter(|row| rosters.is_live(row)));
        rows.sort_by_key(|row| Reverse(row.value.expires_at));
        rows.into_iter().map(|row| row.text(1).to_owned()).collect()
    }

    /// The user who is in a call under this Call-ID, and its group. Nothing if several are.
    pub fn known_leg(&self, call_id: &str) -> Option<(McpttId, GroupId)> {
        match Vec::from_iter(self.memory.rosters.read().legs.find(0, call_id))[..] {
            [leg] => leg.text(2).parse().ok().zip(leg.text(1).parse().ok()),
            _ => None,
        }
    }

    /// Those who are in a group's call, sorted. This looks at every call.
    pub fn known_parties(&self, group: &GroupId) -> Vec<McpttId> {
        let rosters = self.memory.rosters.read();
        let legs = rosters.legs.rows().filter(|leg| leg.text(1) == group.as_str());
        Vec::from_iter(std::collections::BTreeSet::from_iter(legs.filter_map(|leg| leg.text(2).parse().ok())))
    }

    /// A group's affiliations beyond the directory's.
    pub fn known_affiliations(&self, group: &GroupId) -> Arc<Affiliations> {
        self.memory.rosters.read().affiliations.get(group).cloned().unwrap_or_default()
    }

    /// Who holds a functional alias.
    pub fn known_holders(&self, alias: &Uri) -> Vec<McpttId> {
        self.memory.rosters.read().holders.get(alias).into_iter().flatten().cloned().collect()
    }
}
