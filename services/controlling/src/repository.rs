//! Reads a group in one statement, and commits a decision about it in another.

use std::sync::LazyLock;

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use tocsin_store::directory::View;
use tocsin_store::outbox::{BATCHES_JSON, Batch, Plan};
use tocsin_store::{Pool, joined, split};
use uuid::Uuid;

use crate::decision::{Decision, Topic};
use crate::group::{Alert, Group};

/// How much of a group a procedure needs.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The alert of one originator.
    AlertOf(&'a McpttId),
    /// Every alert. Committing in this scope records that no member is late.
    Everything,
}

/// A group as it was read.
pub struct Loaded {
    pub group: Group,
    pub outbox: Vec<Batch>,
    /// Whether the request has been accepted before.
    pub is_repeat: bool,
    version: i64,
    checked_with: Option<i64>,
}

#[derive(sqlx::FromRow)]
struct Row {
    version: i64,
    in_emergency: bool,
    checked_with: Option<i64>,
    is_repeat: bool,
    affiliations: String,
    alerts: Json<Vec<AlertRow>>,
    outbox: Json<Vec<Batch>>,
}

#[derive(Deserialize)]
struct AlertRow {
    id: Uuid,
    originator: McpttId,
    info: Info,
    location: Option<Location>,
    recipients: String,
}

static LOAD: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT coalesce(version, 0) AS version, coalesce(in_emergency, false) AS in_emergency, checked_with,
                EXISTS (SELECT FROM requests WHERE key = $2) AS is_repeat,
                (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_affiliations WHERE group_id = $1) AS affiliations,
                (SELECT coalesce(json_agg(json_build_object('id', id, 'originator', originator, 'info', info,
                                          'location', location, 'recipients', array_to_string(recipients, ' '))), '[]')
                 FROM alerts WHERE group_id = $1 AND cancelled_at IS NULL AND ($3 IS NULL OR originator = $3)) AS alerts,
                (SELECT {BATCHES_JSON} FROM outbox WHERE group_id = $1 AND ($4 IS NULL OR topics && $4)) AS outbox
         FROM (SELECT) one LEFT JOIN group_states ON group_id = $1"
    )
});

pub async fn load(pool: &Pool, directory: &View, id: &GroupId, scope: Scope<'_>, key: Option<Uuid>) -> Result<Loaded> {
    let originator = match scope {
        Scope::AlertOf(originator) => Some(originator),
        Scope::Everything => None,
    };
    let row: Row = sqlx::query_as(LOAD.as_str())
        .bind(id.as_str())
        .bind(key)
        .bind(originator.map(|originator| originator.as_str()))
        .bind(originator.map(|originator| [Topic::Alert(originator.clone()).name(), Topic::Emergency.name()]))
        .fetch_one(pool)
        .await?;
    let alerts = row.alerts.0.into_iter().map(|AlertRow { id, originator, info, location, recipients }| {
        Ok(Alert { id, originator, info, location, recipients: split(&recipients)? })
    });
    let group = Group {
        id: id.clone(),
        definition: directory.group(id).await?,
        affiliations: split(&row.affiliations)?,
        in_emergency: row.in_emergency,
        alerts: alerts.collect::<Result<_>>()?,
    };
    Ok(Loaded {
        group,
        outbox: row.outbox.0,
        is_repeat: row.is_repeat,
        version: row.version,
        checked_with: row.checked_with,
    })
}

impl Loaded {
    /// The directory version up to which no member will be late for an alert, after this decision.
    pub fn checked_after(&self, decision: &Decision, scope: Scope, directory: &View) -> Option<i64> {
        match (scope, self.checked_with) {
            (Scope::Everything, _) => (!self.group.alerts.is_empty()).then_some(directory.version),
            (_, Some(_)) if decision.affiliated.is_some() => Some(0),
            (_, Some(version)) => Some(version.min(directory.version)),
            (_, None) => (!decision.saved.is_empty()).then_some(directory.version),
        }
    }

    /// Commits everything, unless the group has changed since it was read.
    pub async fn commit(
        &self,
        pool: &Pool,
        decision: &Decision,
        plan: &Plan,
        checked_with: Option<i64>,
        key: Option<Uuid>,
    ) -> sqlx::Result<bool> {
        let mut query = QueryBuilder::<Postgres>::new(
            "WITH decided AS (
                 INSERT INTO group_states AS old (group_id, version, in_emergency, emergency_by, checked_with) VALUES (",
        );
        (query.separated(", "))
            .push_bind(self.group.id.as_str())
            .push_bind(self.version + 1)
            .push_bind(self.group.in_emergency && decision.emergency_ended_by.is_none())
            .push_bind(decision.emergency_ended_by.as_ref().map(|user| user.as_str()))
            .push_bind(checked_with);
        query.push(
            ") ON CONFLICT (group_id) DO UPDATE
               SET version = excluded.version, in_emergency = excluded.in_emergency, checked_with = excluded.checked_with,
                   emergency_by = coalesce(excluded.emergency_by, old.emergency_by)
               WHERE old.version = excluded.version - 1
               RETURNING group_id, version)",
        );
        if let Some(key) = key {
            query.push(", remembered AS (INSERT INTO requests (key) SELECT ").push_bind(key).push(" FROM decided)");
        }
        push_changes(&mut query, decision);
        plan.push_sql(&mut query, &self.group.id);
        query.push(" SELECT FROM decided");
        Ok(query.build().fetch_optional(pool).await?.is_some())
    }
}

fn push_changes(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    if let Some(user) = &decision.affiliated {
        query.push(", affiliated AS (INSERT INTO group_affiliations SELECT group_id, ").push_bind(user.as_str());
        query.push(" FROM decided ON CONFLICT DO NOTHING)");
    }
    if !decision.saved.is_empty() {
        let alerts = || decision.saved.iter();
        query.push(
            ", saved AS (
                INSERT INTO alerts (id, group_id, originator, info, location, recipients)
                SELECT id, group_id, originator, info, location, string_to_array(recipients, ' ') FROM decided, unnest(",
        );
        (query.separated(", "))
            .push_bind(alerts().map(|alert| alert.id).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.originator.as_str()).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.info.to_xml()).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.location.as_ref().map(Location::to_xml)).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| joined(&alert.recipients)).collect::<Vec<_>>());
        query.push(
            ") alert(id, originator, info, location, recipients)
                ON CONFLICT (id) DO UPDATE
                SET info = excluded.info, location = excluded.location, recipients = excluded.recipients)",
        );
    }
    if let Some((originator, by)) = &decision.cleared {
        query.push(", cleared AS (UPDATE alerts SET cancelled_at = now(), cancelled_by = ").push_bind(by.as_str());
        query.push(" FROM decided WHERE alerts.group_id = decided.group_id AND cancelled_at IS NULL AND originator = ");
        query.push_bind(originator.as_str()).push(")");
    }
}

/// Some of the groups whose standing alerts may not have gone to every affiliated member.
pub async fn unchecked_groups(pool: &Pool, directory: &View) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '')
                 FROM (SELECT group_id FROM group_states WHERE checked_with < $1 LIMIT 256) unchecked";
    split(&sqlx::query_scalar::<_, String>(query).bind(directory.version).fetch_one(pool).await?)
}

/// Forgets requests that are too old to be repeated.
pub async fn forget_requests(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM requests WHERE accepted_at < now() - interval '15 minutes'").execute(pool).await.map(drop)
}
