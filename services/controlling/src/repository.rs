//! Reads a group in one statement, and commits a decision about it in another.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_mcptt::{Criteria, Fix, GroupId, Info, Location, McpttId, PublicIdentity};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::directory::View;
use tocsin_store::outbox::{BATCHES_JSON, Batch, Plan};
use tocsin_store::{Pool, audit, joined, split};
use uuid::Uuid;

use crate::calls::tables;
use crate::decision::{Decision, GroupChange, Topic};
use crate::group::{Adhoc, Alert, Group, Matches, PartnerShare};
use crate::history;
use crate::talk::Talk;

/// How much of a group a procedure needs.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The alert of one originator.
    AlertOf(&'a McpttId),
    /// Every alert, for a decision about the call.
    Call,
    /// Every alert. A decision in this scope must leave no member late.
    Everything,
}

/// Tells one request from another, and from its own repeats.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub key: Uuid,
    /// When it reached an edge.
    pub received_at: i64,
}

/// A group as it was read.
pub struct Loaded {
    pub group: Group,
    /// What led to each of its alerts.
    pub origins: BTreeMap<Uuid, Origin>,
    pub outbox: Vec<Batch>,
    /// Whether the request has been accepted before.
    pub is_repeat: bool,
    /// When the latest accepted request reached an edge.
    pub heard_at: i64,
    pub checked_with: Option<i64>,
    pub version: i64,
}

#[derive(sqlx::FromRow)]
struct Row {
    now: i64,
    version: i64,
    in_emergency: bool,
    emergency_by: Option<String>,
    talk: Option<String>,
    heard_at: i64,
    checked_with: Option<i64>,
    is_repeat: bool,
    has_had_alerts: bool,
    affiliations: String,
    deaffiliations: String,
    has_bindings: bool,
    alerts: Json<Vec<AlertRow>>,
    adhoc: Option<Json<AdhocRow>>,
    matches: Option<Json<MatchesRow>>,
    outbox: Json<Vec<Batch>>,
}

#[derive(Deserialize)]
struct AlertRow(Uuid, McpttId, Info, Option<Location>, String, String, Option<Origin>);

#[derive(Deserialize)]
struct MatchesRow(i64, i32, Option<Fix>, String);

#[derive(Deserialize)]
struct AdhocRow {
    originator: McpttId,
    criteria: Option<Criteria>,
    epoch: i32,
    origin: Option<Fix>,
    revision: i64,
    partners: BTreeMap<String, PartnerShare>,
}

const STATE: &str = "
    (extract(epoch FROM now()) * 1e6)::bigint AS now, coalesce(version, 0) AS version, checked_with,
    coalesce(in_emergency, false) AS in_emergency, coalesce(heard_at, 0) AS heard_at, emergency_by,
    (SELECT state FROM calls WHERE group_id = $1) AS talk, EXISTS (SELECT FROM bindings) AS has_bindings,
    EXISTS (SELECT FROM requests WHERE key = $2) AS is_repeat,
    (SELECT coalesce(json_agg(json_build_array(id, originator, info, location, array_to_string(recipients, ' '),
                                               array_to_string(former, ' '), trace)), '[]')
     FROM alerts WHERE group_id = $1 AND cancelled_at IS NULL AND ($3 IS NULL OR originator = $3)) AS alerts";
const DEFINED: &str = "
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_affiliations WHERE group_id = $1) AS affiliations,
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_deaffiliations WHERE group_id = $1) AS deaffiliations,
    false AS has_had_alerts, NULL::json AS adhoc, NULL::json AS matches";
const ADHOC: &str = "
    '' AS affiliations, '' AS deaffiliations, EXISTS (SELECT FROM alerts WHERE group_id = $1) AS has_had_alerts,
    (SELECT to_json(adhoc_groups) FROM adhoc_groups WHERE group_id = $1) AS adhoc,
    (SELECT json_build_array(revision, epoch, anchor, array_to_string(members, ' ')) FROM determinations
     WHERE group_id = $1 AND partner IS NULL) AS matches";

/// For a group of the directory, and for any other.
static LOAD: LazyLock<[String; 2]> = LazyLock::new(|| {
    [DEFINED, ADHOC].map(|rest| {
        format!(
            "SELECT {STATE}, {rest},
                 (SELECT {BATCHES_JSON} FROM outbox WHERE group_id = $1 AND ($4 IS NULL OR topics && $4)) AS outbox
             FROM (SELECT) one LEFT JOIN group_states ON group_id = $1"
        )
    })
});

pub async fn load(
    pool: &Pool,
    directory: &View,
    id: &GroupId,
    scope: Scope<'_>,
    stamp: Option<Stamp>,
) -> Result<Loaded> {
    let originator = match scope {
        Scope::AlertOf(originator) => Some(originator),
        Scope::Call | Scope::Everything => None,
    };
    let definition = directory.group(id).await?;
    let row: Row = sqlx::query_as(LOAD[usize::from(definition.is_none())].as_str())
        .bind(id.as_str())
        .bind(stamp.map(|stamp| stamp.key))
        .bind(originator.map(|originator| originator.as_str()))
        .bind(originator.map(|originator| [Topic::Alert(originator.clone()).name(), Topic::Emergency.name()]))
        .fetch_one(pool)
        .await?;
    let origins = row.alerts.iter().filter_map(|AlertRow(id, .., origin)| Some((*id, origin.clone()?))).collect();
    let alerts = row.alerts.0.into_iter().map(|AlertRow(id, originator, info, location, recipients, former, _)| {
        Ok(Alert { id, originator, info, location, recipients: split(&recipients)?, former: split(&former)? })
    });
    let adhoc = row.adhoc.map(|Json(AdhocRow { originator, criteria, epoch, origin, revision, partners })| Adhoc {
        originator,
        criteria,
        epoch,
        origin,
        revision,
        partners,
    });
    let matches = row.matches.map(|Json(MatchesRow(revision, epoch, anchor, members))| {
        split(&members).map(|members| Matches { revision, epoch, anchor, members })
    });
    let talk: Talk = row.talk.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
    let with_other_clients = match row.has_bindings && !talk.legs.is_empty() {
        true => directory.with_several_clients(talk.legs.iter().map(|leg| &leg.user)).await?,
        false => Vec::new(),
    };
    let group = Group {
        id: id.clone(),
        now: row.now,
        is_in_use: definition.is_some() || row.version > 0 || row.has_had_alerts,
        definition,
        service: directory.service.clone(),
        talk,
        with_other_clients,
        deaffiliations: split(&row.deaffiliations)?.into_iter().collect(),
        emergency_by: row.emergency_by.as_deref().map(str::parse).transpose()?,
        has_ports: true,
        radio_users: directory.radio_users().await?,
        affiliations: split(&row.affiliations)?,
        in_emergency: row.in_emergency,
        alerts: alerts.collect::<Result<_>>()?,
        has_had_alerts: row.has_had_alerts,
        adhoc,
        matches: matches.transpose()?,
        partners: directory.partners.iter().map(|partner| partner.domain.clone()).collect(),
    };
    let Row { outbox: Json(outbox), is_repeat, heard_at, checked_with, version, .. } = row;
    Ok(Loaded { group, origins, outbox, is_repeat, heard_at, checked_with, version })
}

impl Loaded {
    /// The directory version up to which no member will be late for an alert or a call, after this decision.
    pub fn checked_after(&self, decision: &Decision, scope: Scope, directory: &View) -> Option<i64> {
        let has_call = decision.talk.as_ref().unwrap_or(&self.group.talk).session.is_some();
        let standing = self.group.alerts.len() + decision.saved.len() - usize::from(decision.cleared.is_some());
        match (scope, self.checked_with) {
            (Scope::Everything, _) => (standing > 0 || has_call).then_some(directory.version),
            (_, Some(_)) if decision.changes_members() => Some(0),
            (_, Some(version)) => Some(version.min(directory.version)),
            (_, None) => (!decision.saved.is_empty() || has_call).then_some(directory.version),
        }
    }

    /// Commits everything, unless the group has changed since it was read.
    pub async fn commit(
        &self,
        pool: &Pool,
        decision: &Decision,
        plan: &Plan,
        trail: &[audit::Entry],
        checked_with: Option<i64>,
        stamp: Option<Stamp>,
    ) -> sqlx::Result<bool> {
        let (adhoc, talk) = (decision.adhoc_after(&self.group), decision.talk.as_ref().unwrap_or(&self.group.talk));
        let mut query = QueryBuilder::<Postgres>::new("WITH new AS (SELECT ");
        (query.separated(", "))
            .push_bind(self.group.id.as_str())
            .push_unseparated(" AS id")
            .push_bind(self.version + 1)
            .push_unseparated(" AS version")
            .push_bind(decision.in_emergency_after(&self.group))
            .push_unseparated(" AS in_emergency")
            .push_bind(decision.emergency.as_ref().map(|(_, user)| user.as_str()))
            .push_unseparated(" AS emergency_by")
            .push_bind(self.heard_at.max(stamp.map_or(0, |stamp| stamp.received_at)))
            .push_unseparated(" AS heard_at")
            .push_bind(checked_with)
            .push_unseparated(" AS checked_with")
            .push("to_timestamp(")
            .push_bind_unseparated(adhoc.and_then(Adhoc::due_at).into_iter().chain(talk.due_at()).min())
            .push_unseparated(" / 1e6) AS due_at")
            .push("CASE WHEN ")
            .push_bind_unseparated(self.group.definition.is_none() && adhoc.is_none() && talk.due_at().is_none())
            .push_unseparated(" THEN now() END AS forgotten_at");
        query.push(if self.version == 0 {
            "), decided AS (
                INSERT INTO group_states (group_id, version, in_emergency, emergency_by, heard_at, checked_with, due_at, forgotten_at)
                TABLE new ON CONFLICT DO NOTHING RETURNING group_id, version)"
        } else {
            "), decided AS (
                UPDATE group_states old
                SET (version, in_emergency, emergency_by, heard_at, checked_with, due_at, forgotten_at) =
                    (new.version, new.in_emergency, coalesce(new.emergency_by, old.emergency_by), new.heard_at,
                     new.checked_with, new.due_at, new.forgotten_at)
                FROM new WHERE group_id = new.id AND old.version = new.version - 1 RETURNING group_id, old.version)"
        });
        if let Some(stamp) = stamp {
            query
                .push(", remembered AS (INSERT INTO requests (key) SELECT ")
                .push_bind(stamp.key)
                .push(" FROM decided)");
        }
        push_affiliations(&mut query, decision);
        push_alerts(&mut query, decision);
        push_adhoc(&mut query, decision);
        if decision.talk.is_some() {
            tables::push_sql(&mut query, &self.group.talk, talk)?;
        }
        audit::push_sql(&mut query, trail);
        history::push_reached(&mut query, decision);
        plan.push_sql(&mut query, &self.group.id);
        query.push(" SELECT FROM decided");
        Ok(query.build().fetch_optional(pool).await?.is_some())
    }
}

fn push_affiliations(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    let (user, rows) = match (&decision.affiliated, &decision.withdrawn) {
        (Some(user), _) => (user, [true, false]),
        (_, Some((user, despite_directory))) => (user, [false, *despite_directory]),
        _ => return,
    };
    for (table, has_row) in ["group_affiliations", "group_deaffiliations"].into_iter().zip(rows) {
        if has_row {
            query.push(format_args!(", new_{table} AS (INSERT INTO {table} SELECT group_id, "));
            query.push_bind(user.as_str()).push(" FROM decided ON CONFLICT DO NOTHING)");
        } else {
            query.push(format_args!(
                ", old_{table} AS (DELETE FROM {table} old USING decided WHERE old.group_id = decided.group_id"
            ));
            query.push(" AND user_id = ").push_bind(user.as_str()).push(")");
        }
    }
}

fn push_alerts(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    if !decision.saved.is_empty() {
        let alerts = || decision.saved.iter();
        query.push(
            ", saved AS (
                INSERT INTO alerts (id, group_id, originator, info, location, recipients, former, is_tracked, trace)
                SELECT id, group_id, originator, info, location, string_to_array(recipients, ' '), string_to_array(former, ' '), true, ",
        );
        query.push_bind(Origin::current().map(Json)).push("::json FROM decided, unnest(");
        (query.separated(", "))
            .push_bind(alerts().map(|alert| alert.id).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.originator.as_str()).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.info.to_xml()).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| alert.location.as_ref().map(Location::to_xml)).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| joined(&alert.recipients)).collect::<Vec<_>>())
            .push_bind(alerts().map(|alert| joined(&alert.former)).collect::<Vec<_>>());
        query.push(
            ") alert(id, originator, info, location, recipients, former)
                ON CONFLICT (id) DO UPDATE
                SET (info, location, recipients, former) = (excluded.info, excluded.location, excluded.recipients, excluded.former))",
        );
    }
    if let Some((originator, by)) = &decision.cleared {
        query.push(", cleared AS (UPDATE alerts SET cancelled_at = now(), cancelled_by = ").push_bind(by.as_str());
        query.push(" FROM decided WHERE alerts.group_id = decided.group_id AND cancelled_at IS NULL AND originator = ");
        query.push_bind(originator.as_str()).push(")");
    }
}

fn push_adhoc(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    match &decision.adhoc {
        Some(GroupChange::Save(adhoc)) => {
            query.push(
                ", adhoc AS (
                    INSERT INTO adhoc_groups (group_id, originator, criteria, epoch, origin, revision, partners) SELECT group_id, ",
            );
            (query.separated(", "))
                .push_bind(adhoc.originator.as_str())
                .push_bind(adhoc.criteria.as_ref().map(Criteria::as_str))
                .push_bind(adhoc.epoch)
                .push_bind(adhoc.origin.map(Json))
                .push_bind(adhoc.revision)
                .push_bind(Json(&adhoc.partners));
            query.push(
                " FROM decided ON CONFLICT (group_id) DO UPDATE SET (criteria, epoch, origin, revision, partners) =
                    (excluded.criteria, excluded.epoch, excluded.origin, excluded.revision, excluded.partners))",
            );
        }
        Some(GroupChange::Forget) => {
            query.push(
                ", adhoc AS (DELETE FROM adhoc_groups USING decided WHERE adhoc_groups.group_id = decided.group_id)",
            );
        }
        None => {}
    }
}

/// Waits until the standby has an accepted request too. A primary that restarts shows commits that it never got.
pub async fn confirm(pool: &Pool, stamp: Stamp) -> sqlx::Result<()> {
    sqlx::query("UPDATE requests SET key = key WHERE key = $1").bind(stamp.key).execute(pool).await.map(drop)
}

/// Some of the groups that have a deadline behind them, or members who may be late for an alert.
pub async fn due_groups(pool: &Pool, directory: &View) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '') FROM (
                     (SELECT group_id FROM group_states WHERE due_at <= now() ORDER BY due_at LIMIT 128)
                     UNION (SELECT group_id FROM group_states WHERE checked_with < $1 LIMIT 128)) due";
    split(&sqlx::query_scalar::<_, String>(query).bind(directory.version).fetch_one(pool).await?)
}

/// The groups on which an alert stands for a user.
pub async fn groups_alerting(pool: &Pool, user: &McpttId) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(DISTINCT group_id, ' '), '') FROM alerts WHERE cancelled_at IS NULL AND $1 = ANY(recipients)";
    split(&sqlx::query_scalar::<_, String>(query).bind(user.as_str()).fetch_one(pool).await?)
}

/// Notes in a batch's message that these clients have it, so that only their users' others are tried again.
pub async fn note_told(pool: &Pool, batch: Uuid, identities: Vec<&PublicIdentity>) -> sqlx::Result<()> {
    let query = "UPDATE outbox SET message = jsonb_set(message::jsonb, '{told}', (
                     SELECT jsonb_agg(DISTINCT it) FROM jsonb_array_elements(coalesce(message::jsonb->'told', '[]') || $2) it))::text
                 WHERE id = $1";
    sqlx::query(query).bind(batch).bind(Json(identities)).execute(pool).await.map(drop)
}

/// A batch's members, if a later message is waiting that cannot overtake it.
pub async fn holding_up_another(pool: &Pool, batch: Uuid) -> sqlx::Result<Option<Vec<McpttId>>> {
    let query =
        "SELECT array_to_string(members, ' ') FROM outbox WHERE id = $1 AND followed AND cardinality(topics) > 1";
    sqlx::query_scalar::<_, String>(query).bind(batch).fetch_optional(pool).await?.as_deref().map(split).transpose()
}

/// The adhoc groups whose latest matches have not been acted on.
pub async fn rematched_groups(pool: &Pool) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '') FROM adhoc_groups JOIN determinations USING (group_id)
                 WHERE adhoc_groups.revision <> determinations.revision";
    split(&sqlx::query_scalar::<_, String>(query).fetch_one(pool).await?)
}

/// Removes requests that are too old to be repeated, and what is left of adhoc groups that are long over.
pub async fn tidy(pool: &Pool) -> sqlx::Result<()> {
    let query = "WITH old AS (DELETE FROM requests WHERE accepted_at < now() - interval '15 minutes')
                 DELETE FROM group_states WHERE forgotten_at < now() - interval '1 minute'
                     AND NOT EXISTS (SELECT FROM outbox WHERE outbox.group_id = group_states.group_id)";
    sqlx::query(query).execute(pool).await.map(drop)
}
