//! Commits a decision, unless what it rests on has changed since it was read.
//!
//! The group itself, each user's alert and the call have a version each, and a decision checks those that were in its
//! scope. So alerts conflict neither with each other nor with the steps of a call.
//!
//! Each statement has a `WITH` item `decided`, with a row for each decision that may be committed: its number `n`, its
//! `group_id`, and the group's new `version`. Everything else is written on condition of that row. Every commit raises
//! that version, which orders the group's messages, and by which replicas of earlier releases see a conflict.

use anyhow::Result;
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_audit as audit;
use tocsin_database::{Pool, Statement, column, joined};
use tocsin_incidents::Kind;
use tocsin_mcptt::{GroupId, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use uuid::Uuid;

use super::writes::{push_adhoc, push_affiliations, push_common, push_reached};
use super::{Batchers, Loaded, RequestId, Scope};
use crate::calls::tables;
use crate::decision::Decision;
use crate::delivery::follow_ups;
use crate::delivery::store::{INSERTED, Inserted, NewRow};
use crate::group::Adhoc;
use crate::history;
use crate::incidents::member_changes::{self, MemberChange};
use crate::incidents::{call_records, emergencies, escalation};
use crate::transaction::off_the_runtime;

/// What every decision writes. Those that are each about one alert can be one statement, even within a group.
pub struct Commit {
    group: GroupId,
    /// Set if it is about this user's alert and nothing else.
    originator: Option<McpttId>,
    /// As they were read.
    own_version: i64,
    alert_version: i64,
    is_groups_first: bool,
    checked_with: Option<i64>,
    cancels_at: i64,
    alert_heard_at: i64,
    pub(super) request_id: Option<RequestId>,
    pub(super) saved: Vec<Saved>,
    /// The alert that ends, and who ends it.
    pub(super) cleared: Option<(Uuid, McpttId)>,
    pub(super) member_changes: Vec<MemberChange>,
    pub(super) trace: Option<Origin>,
    pub(super) trail: Vec<audit::Entry>,
    pub(super) rows: Vec<NewRow>,
}

pub(super) struct Saved {
    pub(super) id: Uuid,
    pub(super) kind: Kind,
    pub(super) text: Option<String>,
    /// Whether its sender has raised it once more.
    pub(super) is_repeated: bool,
    /// Whether it is the alert that a button test was set for, be it a test or not.
    pub(super) uses_up_test: bool,
    pub(super) originator: McpttId,
    pub(super) info: String,
    pub(super) location: Option<String>,
    pub(super) recipients: String,
    pub(super) former: String,
    pub(super) raised_at: Option<i64>,
}

impl Commit {
    pub fn new(
        loaded: &Loaded,
        decision: &Decision,
        originator: Option<&McpttId>,
        rows: Vec<NewRow>,
        checked_with: Option<i64>,
        request_id: Option<RequestId>,
    ) -> Self {
        let (group, (cancels_at, alert_heard_at)) = (&loaded.group, loaded.alert_times(decision, request_id));
        let saved = column(&decision.saved, |alert| Saved {
            id: alert.id,
            kind: alert.kind,
            text: alert.text.clone(),
            uses_up_test: decision.cause.is_some() && group.testers.contains(&alert.originator),
            is_repeated: history::is_repeat(group, decision, alert),
            originator: alert.originator.clone(),
            info: alert.info.to_xml(),
            location: alert.location.as_ref().map(Location::to_xml),
            recipients: joined(&alert.recipients),
            former: joined(&alert.former),
            raised_at: decision.happened_at,
        });
        Self {
            group: group.id.clone(),
            originator: originator.cloned(),
            own_version: loaded.own_version,
            alert_version: originator.and_then(|it| loaded.alert_versions.get(it)).copied().unwrap_or_default(),
            is_groups_first: loaded.version == 0,
            checked_with,
            cancels_at,
            alert_heard_at,
            request_id,
            trace: if saved.is_empty() { None } else { Origin::current() },
            saved,
            cleared: decision.cleared.as_ref().and_then(|(of, by)| Some((group.alert_of(of)?.id, by.clone()))),
            member_changes: member_changes::of(group, decision),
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
        scope: Scope<'_>,
        decision: &Decision,
    ) -> Result<Option<(Vec<NewRow>, Inserted)>> {
        let members: usize = self.rows.iter().map(|row| row.batch.members.len()).sum();
        if self.originator.is_some() {
            let (commit, inserted) = others.run(self, members).await?;
            return Ok(inserted.map(|inserted| (commit.rows, inserted)));
        }
        anyhow::ensure!(decision.call.is_none() || scope.has_call(), "a decision changes a call outside its scope");
        let mut query = self.decide_alone(loaded, scope, decision);
        off_the_runtime(members >= super::LARGE, || push_common(&mut query, std::slice::from_ref(&self)));
        push_affiliations(&mut query, decision);
        push_adhoc(&mut query, decision);
        if let Some(call) = &decision.call {
            tables::push_sql(&mut query, loaded.next_call_version(), &loaded.group.call, call)?;
            call_records::push_sql(&mut query, &loaded.group.call, call);
        }
        emergencies::push_sql(&mut query, &loaded.group, decision);
        escalation::push_sql(&mut query, decision);
        push_reached(&mut query, decision);
        if let (Some(info), Some((alert, _)), Some((originator, _))) =
            (&decision.for_unread_recipients, &self.cleared, &decision.cleared)
        {
            follow_ups::push_unannounced_end(&mut query, *alert, originator, info);
        }
        let (decided, inserted) = finish(query, pool).await?;
        Ok((!decided.is_empty()).then_some((self.rows, inserted)))
    }

    /// The item `decided`, for any decision but one about a single alert.
    fn decide_alone(&self, loaded: &Loaded, scope: Scope, decision: &Decision) -> QueryBuilder<Postgres> {
        let group = &loaded.group;
        let (adhoc, call) = (decision.adhoc_after(group), decision.call.as_ref().unwrap_or(&group.call));
        let is_whole = matches!(scope, Scope::AllAlerts);
        // A decision that leaves the call alone may have missed a change to it, and so keeps the deadline as it is.
        let may_miss_call = !scope.has_call() && !is_whole;
        let keeps_due_at = may_miss_call && (group.definition.is_some() || loaded.call_version.is_some());
        let call_version = loaded.call_version.filter(|_| scope.has_call());
        let has_private_alert =
            group.is_private() && group.alerting.len() + decision.saved.len() > usize::from(decision.cleared.is_some());
        let mut query = QueryBuilder::new(
            "WITH new AS MATERIALIZED (
                SELECT *, to_timestamp(due / 1e6) AS due_at, CASE WHEN is_forgotten THEN now() END AS forgotten_at FROM (VALUES (",
        );
        (query.separated(", "))
            .push_bind(group.id.as_str())
            .push_bind(loaded.own_version)
            .push_bind(is_whole.then_some(loaded.version))
            .push_bind(self.request_id.map(|request_id| request_id.key))
            .push_bind(Vec::from_iter(loaded.alert_versions.keys().map(|originator| originator.as_str())))
            .push_bind(Vec::from_iter(loaded.alert_versions.values().copied()))
            .push_bind(call_version.map(|call| call.id))
            .push_bind(call_version.map(|call| call.version))
            .push_bind(i64::from(!is_whole && !decision.changes_group(group)))
            .push_bind(decision.in_emergency_after(group))
            .push_bind(decision.emergency.as_ref().map(|(_, user)| user.as_str()))
            .push_bind(self.request_id.map_or(0, |request_id| request_id.received_at))
            .push_bind(self.cancels_at)
            .push_bind(self.checked_with)
            .push_bind(is_whole || matches!(scope, Scope::AdhocEnding))
            .push_bind(decision.changes_members())
            .push_bind(adhoc.and_then(Adhoc::due_at).into_iter().chain(call.due_at()).min())
            .push_bind(keeps_due_at)
            .push_bind(group.definition.is_none() && adhoc.is_none() && call.due_at().is_none() && !has_private_alert)
            .push_bind(i64::from(
                !(decision.notices.is_empty() && decision.saved.is_empty() && decision.cleared.is_none()),
            ))
            .push_bind(self.alert_heard_at);
        query.push(
            ")) it(id, own_version, whole_version, request, originators, alert_versions, call, call_version, independent,
                   in_emergency, by, heard_at, cancellation_at, checked_with, has_checked, changes_members, due, keeps_due_at,
                   is_forgotten, tells_of_alerts, alert_heard_at))",
        );
        query.push(if self.is_groups_first { FIRST_DECISION } else { LATER_DECISION });
        query
    }
}

const FIRST_DECISION: &str = ", decided AS (
    INSERT INTO group_states (group_id, version, in_emergency, emergency_by, heard_at, cancellation_at, checked_with, due_at,
                              forgotten_at)
    SELECT id, 1, in_emergency, by, heard_at, cancellation_at, checked_with, due_at, forgotten_at FROM new
    ON CONFLICT DO NOTHING RETURNING 1::bigint AS n, group_id, version)";

/// Alerts wait for the group's row, so whoever holds that never waits for a call's: one that is locked is a conflict.
const LATER_DECISION: &str = ", locked AS MATERIALIZED (
        SELECT group_id FROM group_states
        WHERE group_id = $1 AND version - independent_commits = $2 AND version = coalesce($3, version)
            AND (SELECT true FROM requests WHERE key = $4) IS NULL FOR NO KEY UPDATE),
    with_same_call AS MATERIALIZED (
        SELECT group_id FROM locked WHERE $7 IS NULL OR (
            SELECT locked.group_id IS NOT NULL FROM calls WHERE id = $7 AND version = $8 FOR UPDATE SKIP LOCKED)),
    same_alerts AS (
        INSERT INTO alert_versions AS old SELECT group_id, originator, version + $20, $21
        FROM with_same_call, unnest($5, $6) seen(originator, version)
        ON CONFLICT (group_id, originator) DO UPDATE
        SET version = excluded.version, heard_at = greatest(old.heard_at, excluded.heard_at) WHERE old.version = excluded.version - $20
        RETURNING originator),
    decided AS (
        UPDATE group_states old SET version = version + 1, independent_commits = independent_commits + independent,
            in_emergency = new.in_emergency, emergency_by = coalesce(by, emergency_by), forgotten_at = new.forgotten_at,
            heard_at = greatest(old.heard_at, new.heard_at),
            cancellation_at = greatest(old.cancellation_at, new.cancellation_at),
            due_at = least(new.due_at, CASE WHEN keeps_due_at THEN old.due_at END),
            checked_with = CASE WHEN has_checked THEN new.checked_with WHEN changes_members AND old.checked_with IS NOT NULL THEN 0
                                ELSE least(old.checked_with, new.checked_with) END
        FROM new WHERE group_id = $1 AND EXISTS (TABLE with_same_call) AND (SELECT count(*) FROM same_alerts) = cardinality($5)
        RETURNING 1::bigint AS n, group_id, version)";

/// Decisions that are each about one alert. Only a decision about the same alert, or the group itself, conflicts.
impl Statement for Commit {
    type Output = Option<Inserted>;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Option<Inserted>>> {
        if all.iter().any(|it| it.is_groups_first) {
            let query = "INSERT INTO group_states (group_id, version, independent_commits)
                         SELECT DISTINCT id, 1, 1 FROM unnest($1::text[]) id ORDER BY id ON CONFLICT DO NOTHING";
            let new = all.iter().filter(|it| it.is_groups_first).map(|it| it.group.as_str());
            sqlx::query(query).bind(Vec::from_iter(new)).execute(pool).await?;
        }
        let mut query = QueryBuilder::new("WITH new AS MATERIALIZED (SELECT * FROM unnest(");
        (query.separated(", "))
            .push_bind(column(all, |it| it.group.as_str()))
            .push_bind(column(all, |it| it.originator.as_ref().map(|user| user.as_str())))
            .push_bind(column(all, |it| it.own_version))
            .push_bind(column(all, |it| it.alert_version))
            .push_bind(column(all, |it| it.request_id.map_or(0, |request_id| request_id.received_at)))
            .push_bind(column(all, |it| it.checked_with))
            .push_bind(column(all, |it| it.request_id.map(|request_id| request_id.key)))
            .push_bind(column(all, |it| it.cancels_at));
        // Replicas that lock groups in the same order cannot deadlock. Each `= ANY` keeps its table on the index.
        query.push(
            ") WITH ORDINALITY each(group_id, originator, own_version, alert_version, heard_at, checked_with, request, cancellation_at, n)),
             locked AS MATERIALIZED (
                 SELECT group_id, version + 1 AS version, version - independent_commits AS own_version FROM group_states
                 WHERE group_id = ANY($1) ORDER BY group_id FOR NO KEY UPDATE),
             allowed AS MATERIALIZED (
                 SELECT DISTINCT ON (group_id, originator) * FROM new JOIN locked USING (group_id, own_version)
                 WHERE (SELECT true FROM requests WHERE key = request) IS NULL),
             unchanged AS (
                 INSERT INTO alert_versions AS old SELECT group_id, originator, alert_version + 1, heard_at FROM allowed
                 ON CONFLICT (group_id, originator) DO UPDATE
                 SET version = excluded.version, heard_at = greatest(old.heard_at, excluded.heard_at)
                 WHERE old.version = excluded.version - 1 RETURNING group_id, originator),
             decided AS MATERIALIZED (
                 SELECT n, group_id, version FROM allowed WHERE (group_id, originator) IN (TABLE unchanged)),
             counted AS (
                 UPDATE group_states old SET version = version + 1, independent_commits = independent_commits + 1,
                     forgotten_at = NULL, (checked_with, heard_at, cancellation_at) = (
                         SELECT least(old.checked_with, min(checked_with)), greatest(old.heard_at, max(heard_at)),
                                greatest(old.cancellation_at, max(cancellation_at))
                         FROM allowed WHERE group_id = old.group_id AND n = ANY(ARRAY(SELECT n FROM decided)))
                 WHERE group_id = ANY(ARRAY(SELECT group_id FROM decided)))",
        );
        push_common(&mut query, all);
        let (decided, inserted) = finish(query, pool).await?;
        let outcome = |(n, commit): (i64, &Self)| {
            let own =
                commit.rows.iter().filter_map(|row| Some((row.batch.id, *inserted.has_started.get(&row.batch.id)?)));
            decided.contains(&n).then(|| Inserted { has_started: own.collect(), ..inserted })
        };
        Ok((1..).zip(all).map(outcome).collect())
    }
}

/// Runs a statement, and gives the numbers of the decisions that it has committed.
async fn finish(mut query: QueryBuilder<Postgres>, pool: &Pool) -> sqlx::Result<(Vec<i64>, Inserted)> {
    query.push(format_args!(" SELECT ARRAY(SELECT n FROM decided), {INSERTED}"));
    query.build_query_as().fetch_one(pool).await.map(|(decided, Json(inserted))| (decided, inserted))
}
