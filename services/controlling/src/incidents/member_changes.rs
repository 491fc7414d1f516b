//! Who comes to an alert or leaves it after it has been raised, and why.

use sqlx::{Postgres, QueryBuilder};
use tocsin_database::{column, joined};
use tocsin_incidents::spells::Cause;
use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::decision::Decision;
use crate::group::{Group, difference};

pub struct MemberChange {
    incident: Uuid,
    cause: Cause,
    members: String,
}

impl MemberChange {
    /// Nothing without members.
    pub fn new(incident: Uuid, cause: Cause, members: &[McpttId]) -> Option<Self> {
        (!members.is_empty()).then(|| Self { incident, cause, members: joined(members) })
    }
}

pub fn of(group: &Group, decision: &Decision) -> Vec<MemberChange> {
    let mut changes = Vec::new();
    for alert in &decision.saved {
        let Some(earlier) = group.alert_of(&alert.originator) else { continue };
        let (came, left) =
            (difference(&alert.recipients, &earlier.recipients), difference(&earlier.recipients, &alert.recipients));
        let by_cause = match group.adhoc {
            Some(_) => vec![(Cause::Matched, came), (Cause::Unmatched, left)],
            None => {
                let (still_members, removed) = left.into_iter().partition(|user| group.has_member(user));
                vec![(Cause::Affiliated, came), (Cause::Deaffiliated, still_members), (Cause::Removed, removed)]
            }
        };
        changes.extend(by_cause.iter().filter_map(|(cause, members)| MemberChange::new(alert.id, *cause, members)));
    }
    changes
}

/// Appends a `WITH` item that stores each change if the item `decided` has a row with its number `n`.
pub fn push_sql(query: &mut QueryBuilder<Postgres>, changes: &[(i64, &MemberChange)]) {
    if changes.is_empty() {
        return;
    }
    query.push(
        ", changed_members AS (
            INSERT INTO member_changes (incident_id, came, cause, members) SELECT incident, came, cause, members FROM unnest(",
    );
    (query.separated(", "))
        .push_bind(column(changes, |(n, _)| *n))
        .push_bind(column(changes, |(_, it)| it.incident))
        .push_bind(column(changes, |(_, it)| it.cause.admits()))
        .push_bind(column(changes, |(_, it)| it.cause.as_str()))
        .push_bind(column(changes, |(_, it)| it.members.as_str()));
    query.push(") change(n, incident, came, cause, members) WHERE n = ANY(ARRAY(SELECT n FROM decided)))");
}
