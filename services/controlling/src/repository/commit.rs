//! Commits a decision, unless its group has changed since it was read.

use anyhow::Result;
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder, Row};
use tocsin_mcptt::{Criteria, GroupId, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::outbox::Plan;
use tocsin_store::{Pool, Statement, Together, audit, column, joined};
use uuid::Uuid;

use super::{Loaded, Stamp};
use crate::calls::tables;
use crate::decision::{Decision, GroupChange};
use crate::group::Adhoc;
use crate::history;

/// What a decision about an alert writes. Those of many groups can be one statement.
pub struct Commit {
    group: GroupId,
    version: i64,
    in_emergency: bool,
    emergency_by: Option<McpttId>,
    heard_at: i64,
    cancellation_at: i64,
    checked_with: Option<i64>,
    due_at: Option<i64>,
    is_forgotten: bool,
    /// A crash of PostgreSQL can bring back batches that the memory takes for finished.
    needs_empty_outbox: bool,
    request: Option<Uuid>,
    saved: Vec<Saved>,
    /// The originator of the alert that ends, and who ends it.
    cleared: Option<(McpttId, McpttId)>,
    trace: Option<Origin>,
    trail: Vec<audit::Entry>,
    plan: Plan,
}

struct Saved {
    id: Uuid,
    originator: McpttId,
    info: String,
    location: Option<String>,
    recipients: String,
    former: String,
}

impl Commit {
    pub fn new(
        loaded: &Loaded,
        decision: &Decision,
        plan: Plan,
        checked_with: Option<i64>,
        stamp: Option<Stamp>,
    ) -> Self {
        let group = &loaded.group;
        let (adhoc, talk) = (decision.adhoc_after(group), decision.talk.as_ref().unwrap_or(&group.talk));
        let saved = column(&decision.saved, |alert| Saved {
            id: alert.id,
            originator: alert.originator.clone(),
            info: alert.info.to_xml(),
            location: alert.location.as_ref().map(Location::to_xml),
            recipients: joined(&alert.recipients),
            former: joined(&alert.former),
        });
        Self {
            group: group.id.clone(),
            version: loaded.version + 1,
            in_emergency: decision.in_emergency_after(group),
            emergency_by: decision.emergency.as_ref().map(|(_, user)| user.clone()),
            heard_at: loaded.heard_after(stamp),
            cancellation_at: loaded.cancellation_after(decision, stamp),
            checked_with,
            due_at: adhoc.and_then(Adhoc::due_at).into_iter().chain(talk.due_at()).min(),
            is_forgotten: group.definition.is_none() && adhoc.is_none() && talk.due_at().is_none(),
            needs_empty_outbox: loaded.is_from_memory,
            request: stamp.map(|stamp| stamp.key),
            trace: if saved.is_empty() { None } else { Origin::current() },
            saved,
            cleared: decision.cleared.clone(),
            trail: history::entries(group, decision),
            plan,
        }
    }

    /// Gives the plan back if it has been committed, with all else in the decision.
    pub async fn apply(
        self,
        pool: &Pool,
        others: &Together<Self>,
        loaded: &Loaded,
        decision: &Decision,
    ) -> Result<Option<Plan>> {
        if self.version > 1 && decision.is_only_about_alerts() {
            let members = self.plan.size();
            let (commit, is_committed) = others.run(self, members).await?;
            return Ok(is_committed.then_some(commit.plan));
        }
        let mut query = statement(&[&self]);
        push_affiliations(&mut query, decision);
        push_adhoc(&mut query, decision);
        if let Some(talk) = &decision.talk {
            tables::push_sql(&mut query, &loaded.group.talk, talk)?;
        }
        push_reached(&mut query, decision);
        Ok(query.push(" SELECT FROM decided").build().fetch_optional(pool).await?.map(|_| self.plan))
    }
}

impl Statement for Commit {
    type Output = bool;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<bool>> {
        // Replicas that lock groups in the same order cannot deadlock.
        let mut sorted = Vec::from_iter(all);
        sorted.sort_unstable_by_key(|commit| &commit.group);
        let rows = statement(&sorted).push(" SELECT group_id FROM decided").build().fetch_all(pool).await?;
        let decided: Vec<&str> = rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
        Ok(column(all, |commit| decided.contains(&commit.group.as_str())))
    }
}

/// `WITH` items, of which `decided` has a row for each group that has not changed, unless its request is a repeat. A
/// group's first commit comes alone.
///
/// Each `= ANY` keeps its join on the index, whatever the table's size was when the plan was made.
fn statement(all: &[&Commit]) -> QueryBuilder<Postgres> {
    let mut query = QueryBuilder::<Postgres>::new(
        "WITH new AS (
            SELECT id, version, in_emergency, emergency_by, heard_at, checked_with, to_timestamp(due / 1e6) AS due_at,
                   CASE WHEN is_forgotten THEN now() END AS forgotten_at, needs_empty_outbox, request, cancellation_at
            FROM unnest(",
    );
    (query.separated(", "))
        .push_bind(column(all, |it| it.group.as_str()))
        .push_bind(column(all, |it| it.version))
        .push_bind(column(all, |it| it.in_emergency))
        .push_bind(column(all, |it| it.emergency_by.as_ref().map(|user| user.as_str())))
        .push_bind(column(all, |it| it.heard_at))
        .push_bind(column(all, |it| it.checked_with))
        .push_bind(column(all, |it| it.due_at))
        .push_bind(column(all, |it| it.is_forgotten))
        .push_bind(column(all, |it| it.needs_empty_outbox))
        .push_bind(column(all, |it| it.request))
        .push_bind(column(all, |it| it.cancellation_at));
    query.push(
        ") each(id, version, in_emergency, emergency_by, heard_at, checked_with, due, is_forgotten,
                       needs_empty_outbox, request, cancellation_at))",
    );
    query.push(if all.iter().any(|it| it.version == 1) {
        ", decided AS (
            INSERT INTO group_states
                (group_id, version, in_emergency, emergency_by, heard_at, cancellation_at, checked_with, due_at, forgotten_at)
            SELECT id, version, in_emergency, emergency_by, heard_at, cancellation_at, checked_with, due_at, forgotten_at FROM new
            ON CONFLICT DO NOTHING RETURNING group_id, version)"
    } else {
        ", decided AS (
            UPDATE group_states old
            SET (version, in_emergency, emergency_by, heard_at, cancellation_at, checked_with, due_at, forgotten_at) =
                (new.version, new.in_emergency, coalesce(new.emergency_by, old.emergency_by), new.heard_at,
                 new.cancellation_at, new.checked_with, new.due_at, new.forgotten_at)
            FROM new WHERE group_id = ANY($1) AND group_id = new.id AND old.version = new.version - 1
                AND (SELECT true FROM requests WHERE key = request) IS NULL
                AND (SELECT true FROM outbox WHERE needs_empty_outbox AND outbox.group_id = new.id LIMIT 1) IS NULL
            RETURNING group_id, old.version)"
    });
    query.push(
        ", remembered AS (
            INSERT INTO requests (key) SELECT request FROM decided JOIN new ON id = group_id WHERE request IS NOT NULL)",
    );
    push_saved(&mut query, all);
    push_cleared(&mut query, all);
    audit::push_sql_of_groups(&mut query, all.iter().flat_map(|it| &it.trail));
    Plan::push_sql_of_groups(&mut query, &column(all, |it| (&it.group, &it.plan)));
    query
}

fn push_saved(query: &mut QueryBuilder<Postgres>, all: &[&Commit]) {
    let (commits, saved): (Vec<&Commit>, Vec<&Saved>) =
        all.iter().flat_map(|it| it.saved.iter().map(|alert| (*it, alert))).unzip();
    if saved.is_empty() {
        return;
    }
    query.push(
        ", saved AS (
            INSERT INTO alerts (id, group_id, originator, info, location, recipients, former, is_tracked, trace)
            SELECT id, group_id, originator, info, location, string_to_array(recipients, ' '), string_to_array(former, ' '),
                   true, trace::json
            FROM decided JOIN unnest(",
    );
    (query.separated(", "))
        .push_bind(column(&commits, |it| it.group.as_str()))
        .push_bind(column(&commits, |it| it.trace.as_ref().and_then(|trace| serde_json::to_string(trace).ok())))
        .push_bind(column(&saved, |alert| alert.id))
        .push_bind(column(&saved, |alert| alert.originator.as_str()))
        .push_bind(column(&saved, |alert| alert.info.as_str()))
        .push_bind(column(&saved, |alert| alert.location.as_deref()))
        .push_bind(column(&saved, |alert| alert.recipients.as_str()))
        .push_bind(column(&saved, |alert| alert.former.as_str()));
    query.push(
        ") alert(group_id, trace, id, originator, info, location, recipients, former) USING (group_id)
            ON CONFLICT (id) DO UPDATE
            SET (info, location, recipients, former) = (excluded.info, excluded.location, excluded.recipients, excluded.former))",
    );
}

fn push_cleared(query: &mut QueryBuilder<Postgres>, all: &[&Commit]) {
    if all.iter().all(|it| it.cleared.is_none()) {
        return;
    }
    query.push(", cleared AS (UPDATE alerts SET cancelled_at = now(), cancelled_by = (");
    query.push_bind(column(all, |it| it.cleared.as_ref().map(|(_, by)| by.as_str()))).push(
        ")[array_position($1, group_id)]
            WHERE group_id = ANY(ARRAY(SELECT group_id FROM decided)) AND cancelled_at IS NULL AND originator = (",
    );
    query
        .push_bind(column(all, |it| it.cleared.as_ref().map(|(of, _)| of.as_str())))
        .push(")[array_position($1, group_id)])");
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

/// The members whom an INVITE has told of an alert or of its end.
fn push_reached(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    if decision.reached.is_empty() {
        return;
    }
    let (originators, members): (Vec<&str>, Vec<&str>) =
        decision.reached.iter().map(|(of, user)| (of.as_str(), user.as_str())).unzip();
    query.push(
        ", reached AS (
            INSERT INTO deliveries (alert_id, stands, members) SELECT id, cancelled_at IS NULL, member FROM decided, unnest(",
    );
    query.push_bind(originators).push(", ").push_bind(members).push(
        ") told(originator, member), LATERAL (
                SELECT id, cancelled_at FROM alerts WHERE alerts.group_id = decided.group_id AND alerts.originator = told.originator
                ORDER BY id DESC LIMIT 1) latest)",
    );
}
