//! An emergency or an imminent peril that has no alert is an incident of its own.

use sqlx::{Postgres, QueryBuilder};
use tocsin_database::{Pool, joined};
use tocsin_incidents::Kind;
use tocsin_mcptt::{GroupId, Info, Location, McpttId, Urgency};
use uuid::Uuid;

use crate::decision::{Cause, Decision};
use crate::group::{Group, union};
use crate::notices;
use crate::request::Request;

/// A user has said that they are in an emergency, or in peril.
#[derive(Debug, Clone, PartialEq)]
pub struct Declared {
    id: Uuid,
    kind: Kind,
    user: McpttId,
    /// What an escalation would tell of them.
    info: Info,
    location: Option<Location>,
    /// Who is told of it, sorted.
    members: Vec<McpttId>,
}

impl Declared {
    pub fn new(group: &Group, request: &Request, urgency: Urgency, audience: Vec<McpttId>) -> Self {
        let members = union(audience.iter().filter(|user| **user != request.sender), []);
        let kind = if urgency == Urgency::Emergency { Kind::Emergency } else { Kind::ImminentPeril };
        let (info, location) = (notices::alert_info(group, request), request.location.clone());
        Self { id: request.id, kind, user: request.sender.clone(), info, location, members }
    }
}

/// Appends `WITH` items that open and end such incidents, if the item `decided` has a row.
pub fn push_sql(query: &mut QueryBuilder<Postgres>, group: &Group, decision: &Decision) {
    let call = decision.call.as_ref().unwrap_or(&group.call);
    let (by, via) = decision.cause.as_ref().map_or((None, "server"), |it| (Some(it.sender.as_str()), it.via.as_str()));
    if let Some(Declared { id, kind, user, info, location, members }) = decision.declared.as_deref() {
        query.push(
            ", declared AS (
                INSERT INTO other_incidents (group_id, id, kind, originator, info, location, via, recipients, has_failed, cancelled_at)
                SELECT group_id, ",
        );
        (query.separated(", "))
            .push_bind(*id)
            .push_bind(kind.as_str())
            .push_bind(user.as_str())
            .push_bind(info.to_xml())
            .push_bind(location.as_ref().map(Location::to_xml))
            .push_bind(via);
        query
            .push(", string_to_array(")
            .push_bind(joined(members))
            .push(", ' '), failed, CASE WHEN failed THEN now() END");
        // With nobody to invite, its call is over at once.
        query.push(" FROM decided, (SELECT ").push_bind(!call.urgent_users.contains_key(user));
        query.push(" AS failed) outcome ON CONFLICT DO NOTHING)");
    }
    let ended = [
        (Kind::Emergency, group.in_emergency && !decision.in_emergency_after(group)),
        (Kind::ImminentPeril, group.call.in_peril && !call.in_peril),
    ];
    let ended = Vec::from_iter(ended.into_iter().filter(|(_, has_ended)| *has_ended).map(|(kind, _)| kind.as_str()));
    if !ended.is_empty() {
        // Its caller was never answered, and has not given up.
        let has_failed =
            by.is_none() && group.call.session.as_ref().is_some_and(|session| session.is_urgency_tentative);
        let detail = if has_failed { "nobody has answered the call" } else { "" };
        query.push(", undeclared AS (UPDATE other_incidents SET (cancelled_at, cancelled_by, via, has_failed, detail) = (now(), ");
        query.separated(", ").push_bind(by).push_bind(via).push_bind(has_failed).push_bind(detail);
        query.push(") WHERE group_id = (SELECT group_id FROM decided) AND cancelled_at IS NULL AND kind = ANY(");
        query.push_bind(ended).push(
            ") RETURNING id, has_failed),
             hastened AS (UPDATE handling SET due_at = now() WHERE incident_id = ANY(ARRAY(SELECT id FROM undeclared WHERE has_failed)))",
        );
    }
}

/// Ends those that began before a time at which the group had no urgency. A replica of an earlier release leaves them.
pub async fn end_left_over(pool: &Pool, group: &GroupId, before: i64, cause: &Cause) -> sqlx::Result<()> {
    let query = "UPDATE other_incidents SET (cancelled_at, detail, cancelled_by, via) = (now(), '', $3, $4)
                 WHERE group_id = $1 AND cancelled_at IS NULL AND kind IN ('emergency', 'imminent_peril')
                     AND raised_at < to_timestamp($2 / 1e6)";
    let query = sqlx::query(query).bind(group.as_str()).bind(before).bind(cause.sender.as_str()).bind(&cause.via);
    query.execute(pool).await.map(drop)
}

/// The same for one emergency, if its group is no longer in one. Gives whether that was so.
pub async fn end_if_over(pool: &Pool, id: Uuid) -> sqlx::Result<bool> {
    let query = "UPDATE other_incidents SET (cancelled_at, detail, via) = (now(), '', 'server')
                 WHERE id = $1 AND cancelled_at IS NULL AND (SELECT NOT in_emergency FROM group_states WHERE group_id = other_incidents.group_id)";
    Ok(sqlx::query(query).bind(id).execute(pool).await?.rows_affected() > 0)
}
