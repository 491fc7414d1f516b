//! Commits a decision, unless what it rests on has changed since it was read.
//!
//! Each statement has a `WITH` item `decided`, with a row for each decision that may be committed: its number `n`, its
//! `group_id`, and the group's new `version`. Everything else is written on condition of that row.

use anyhow::Result;
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_mcptt::{Criteria, GroupId, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::{Pool, Statement, audit, column, joined};
use uuid::Uuid;

use super::{Batchers, Loaded, Stamp};
use crate::calls::tables;
use crate::decision::{Decision, GroupChange};
use crate::delivery::follow_ups;
use crate::delivery::store::{INSERTED, Inserted, NewRow, push_insert};
use crate::group::Adhoc;
use crate::history;
use crate::transaction::off_the_runtime;

/// What every decision writes. Those that are each about one alert can be one statement, even within a group.
pub struct Commit {
    group: GroupId,
    /// Set if it is about this user's alert and nothing else.
    originator: Option<McpttId>,
    /// As they were read.
    version_apart_from_alerts: i64,
    alert_version: i64,
    is_groups_first: bool,
    checked_with: Option<i64>,
    stamp: Option<Stamp>,
    saved: Vec<Saved>,
    /// The alert that ends, and who ends it.
    cleared: Option<(Uuid, McpttId)>,
    trace: Option<Origin>,
    trail: Vec<audit::Entry>,
    rows: Vec<NewRow>,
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
        originator: Option<&McpttId>,
        rows: Vec<NewRow>,
        checked_with: Option<i64>,
        stamp: Option<Stamp>,
    ) -> Self {
        let group = &loaded.group;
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
            originator: originator.cloned(),
            version_apart_from_alerts: loaded.version_apart_from_alerts,
            alert_version: loaded.alert_version,
            is_groups_first: loaded.version == 0,
            checked_with,
            stamp,
            trace: if saved.is_empty() { None } else { Origin::current() },
            saved,
            cleared: decision.cleared.as_ref().and_then(|(of, by)| Some((group.alert_of(of)?.id, by.clone()))),
            trail: history::entries(group, decision),
            rows,
        }
    }

    /// Gives the outbox's new rows back if they have been committed, with all else in the decision.
    pub async fn apply(
        self,
        pool: &Pool,
        others: &Batchers<Self>,
        loaded: &Loaded,
        decision: &Decision,
    ) -> Result<Option<(Vec<NewRow>, Inserted)>> {
        let members: usize = self.rows.iter().map(|row| row.batch.members.len()).sum();
        if self.originator.is_some() {
            let (commit, inserted) = others.run(self, members).await?;
            return Ok(inserted.map(|inserted| (commit.rows, inserted)));
        }
        let mut query = self.decide_on_group(loaded, decision);
        off_the_runtime(members >= super::LARGE, || push_common(&mut query, std::slice::from_ref(&self)));
        push_affiliations(&mut query, decision);
        push_adhoc(&mut query, decision);
        if let Some(talk) = &decision.talk {
            tables::push_sql(&mut query, &loaded.group.talk, talk)?;
        }
        push_reached(&mut query, decision);
        if let (Some(info), Some((alert, _)), Some((originator, _))) =
            (&decision.for_unread_recipients, &self.cleared, &decision.cleared)
        {
            follow_ups::push_unannounced_end(&mut query, *alert, originator, info);
        }
        let (decided, inserted) = finish(query, pool).await?;
        Ok((!decided.is_empty()).then_some((self.rows, inserted)))
    }

    /// Any other decision on the group conflicts with this one.
    fn decide_on_group(&self, loaded: &Loaded, decision: &Decision) -> QueryBuilder<Postgres> {
        const COLUMNS: &str = "version, in_emergency, heard_at, cancellation_at, checked_with, due_at, forgotten_at";
        let group = &loaded.group;
        let (adhoc, talk) = (decision.adhoc_after(group), decision.talk.as_ref().unwrap_or(&group.talk));
        let mut query = QueryBuilder::new(
            "WITH new AS (
                SELECT *, to_timestamp(due / 1e6) AS due_at, CASE WHEN is_forgotten THEN now() END AS forgotten_at FROM (VALUES (",
        );
        (query.separated(", "))
            .push_bind(group.id.as_str())
            .push_bind(loaded.version + 1)
            .push_bind(decision.in_emergency_after(group))
            .push_bind(decision.emergency.as_ref().map(|(_, user)| user.as_str()))
            .push_bind(loaded.heard_after(self.stamp))
            .push_bind(loaded.cancellation_after(decision, self.stamp))
            .push_bind(self.checked_with)
            .push_bind(adhoc.and_then(Adhoc::due_at).into_iter().chain(talk.due_at()).min())
            .push_bind(group.definition.is_none() && adhoc.is_none() && talk.due_at().is_none())
            .push_bind(self.stamp.map(|stamp| stamp.key));
        query.push(")) it(id, version, in_emergency, by, heard_at, cancellation_at, checked_with, due, is_forgotten, request))");
        query.push(match self.is_groups_first {
            true => format!(
                ", decided AS (
                    INSERT INTO group_states (group_id, emergency_by, {COLUMNS}) SELECT id, by, {COLUMNS} FROM new
                    ON CONFLICT DO NOTHING RETURNING 1::bigint AS n, group_id, version)"
            ),
            false => format!(
                ", decided AS (
                    UPDATE group_states SET (emergency_by, {COLUMNS}) = (SELECT coalesce(by, emergency_by), {COLUMNS} FROM new)
                    WHERE group_id = $1 AND version = $2 - 1 AND (SELECT true FROM requests WHERE key = $10) IS NULL
                    RETURNING 1::bigint AS n, group_id, version)"
            ),
        });
        query
    }
}

/// Decisions that are each about one alert. Only a decision about the same alert, or about more than alerts, conflicts.
impl Statement for Commit {
    type Output = Option<Inserted>;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Option<Inserted>>> {
        if all.iter().any(|it| it.is_groups_first) {
            let query = "INSERT INTO group_states (group_id, version, alert_commits)
                         SELECT DISTINCT id, 1, 1 FROM unnest($1::text[]) id ORDER BY id ON CONFLICT DO NOTHING";
            let new = all.iter().filter(|it| it.is_groups_first).map(|it| it.group.as_str());
            sqlx::query(query).bind(Vec::from_iter(new)).execute(pool).await?;
        }
        let mut query = QueryBuilder::new("WITH new AS MATERIALIZED (SELECT * FROM unnest(");
        (query.separated(", "))
            .push_bind(column(all, |it| it.group.as_str()))
            .push_bind(column(all, |it| it.originator.as_ref().map(|user| user.as_str())))
            .push_bind(column(all, |it| it.version_apart_from_alerts))
            .push_bind(column(all, |it| it.alert_version))
            .push_bind(column(all, |it| it.stamp.map_or(0, |stamp| stamp.received_at)))
            .push_bind(column(all, |it| it.checked_with))
            .push_bind(column(all, |it| it.stamp.map(|stamp| stamp.key)));
        // Replicas that lock groups in the same order cannot deadlock. Each `= ANY` keeps its table on the index.
        query.push(
            ") WITH ORDINALITY each(group_id, originator, apart, alert_version, heard_at, checked_with, request, n)),
             locked AS MATERIALIZED (
                 SELECT group_id, version + 1 AS version, version - alert_commits AS apart FROM group_states
                 WHERE group_id = ANY($1) ORDER BY group_id FOR NO KEY UPDATE),
             allowed AS MATERIALIZED (
                 SELECT DISTINCT ON (group_id, originator) * FROM new JOIN locked USING (group_id, apart)
                 WHERE (SELECT true FROM requests WHERE key = request) IS NULL),
             unchanged AS (
                 INSERT INTO alert_versions AS old SELECT group_id, originator, alert_version + 1, heard_at FROM allowed
                 ON CONFLICT (group_id, originator) DO UPDATE
                 SET (version, heard_at) = (excluded.version, greatest(old.heard_at, excluded.heard_at))
                 WHERE old.version = excluded.version - 1 RETURNING group_id, originator),
             decided AS MATERIALIZED (
                 SELECT n, group_id, version FROM allowed WHERE (group_id, originator) IN (TABLE unchanged)),
             counted AS (
                 UPDATE group_states old SET version = version + 1, alert_commits = alert_commits + 1,
                     checked_with = least(checked_with, (SELECT min(checked_with) FROM allowed WHERE group_id = old.group_id))
                 WHERE group_id = ANY(ARRAY(SELECT group_id FROM decided)))",
        );
        push_common(&mut query, all);
        let (decided, inserted) = finish(query, pool).await?;
        let outcome = |(n, commit): (i64, &Self)| {
            let own =
                commit.rows.iter().filter_map(|row| Some((row.batch.id, *inserted.has_started.get(&row.batch.id)?)));
            decided.contains(&n).then(|| Inserted { at: inserted.at, has_started: own.collect() })
        };
        Ok((1..).zip(all).map(outcome).collect())
    }
}

/// Runs a statement, and gives the numbers of the decisions that it has committed.
async fn finish(mut query: QueryBuilder<Postgres>, pool: &Pool) -> sqlx::Result<(Vec<i64>, Inserted)> {
    query.push(format_args!(" SELECT ARRAY(SELECT n FROM decided), {INSERTED}"));
    query.build_query_as().fetch_one(pool).await.map(|(decided, Json(inserted))| (decided, inserted))
}

/// Each of some things that the decisions have, with its decision's number.
fn numbered<'a, T: 'a>(all: &'a [Commit], of: impl Fn(&'a Commit) -> &'a [T]) -> Vec<(i64, &'a T)> {
    (1..).zip(all).flat_map(|(n, commit)| of(commit).iter().map(move |it| (n, it))).collect()
}

fn push_common(query: &mut QueryBuilder<Postgres>, all: &[Commit]) {
    query.push(", remembered AS (INSERT INTO requests (key) SELECT key FROM decided, LATERAL (SELECT (");
    query.push_bind(column(all, |it| it.stamp.map(|stamp| stamp.key))).push(")[n] AS key) it WHERE key IS NOT NULL)");
    push_saved(query, all);
    push_cleared(query, all);
    audit::push_sql_of_decisions(query, &numbered(all, |it| &it.trail));
    push_insert(query, &numbered(all, |it| &it.rows));
}

fn push_saved(query: &mut QueryBuilder<Postgres>, all: &[Commit]) {
    let saved = numbered(all, |it| &it.saved);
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
    let trace = |n: i64| all[n as usize - 1].trace.as_ref().and_then(|trace| serde_json::to_string(trace).ok());
    (query.separated(", "))
        .push_bind(column(&saved, |(n, _)| *n))
        .push_bind(column(&saved, |(n, _)| trace(*n)))
        .push_bind(column(&saved, |(_, alert)| alert.id))
        .push_bind(column(&saved, |(_, alert)| alert.originator.as_str()))
        .push_bind(column(&saved, |(_, alert)| alert.info.as_str()))
        .push_bind(column(&saved, |(_, alert)| alert.location.as_deref()))
        .push_bind(column(&saved, |(_, alert)| alert.recipients.as_str()))
        .push_bind(column(&saved, |(_, alert)| alert.former.as_str()));
    query.push(
        ") alert(n, trace, id, originator, info, location, recipients, former) USING (n)
            ON CONFLICT (id) DO UPDATE
            SET (info, location, recipients, former) = (excluded.info, excluded.location, excluded.recipients, excluded.former))",
    );
}

fn push_cleared(query: &mut QueryBuilder<Postgres>, all: &[Commit]) {
    if all.iter().all(|it| it.cleared.is_none()) {
        return;
    }
    query.push(", ending AS MATERIALIZED (SELECT id, by FROM decided JOIN unnest(");
    query.push_bind(column(all, |it| it.cleared.as_ref().map(|(id, _)| *id))).push(", ");
    query.push_bind(column(all, |it| it.cleared.as_ref().map(|(_, by)| by.as_str()))).push(
        ") WITH ORDINALITY each(id, by, n) USING (n)),
         cleared AS (
             UPDATE alerts SET cancelled_at = now(), cancelled_by = (SELECT by FROM ending WHERE id = alerts.id)
             WHERE id = ANY(ARRAY(SELECT id FROM ending)))",
    );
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
