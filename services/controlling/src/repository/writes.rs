//! What a decision writes. Each function appends `WITH` items that write on condition of the item `decided`.

use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_audit as audit;
use tocsin_database::column;
use tocsin_mcptt::Criteria;

use super::Commit;
use crate::decision::{Decision, GroupChange};
use crate::delivery::store::push_insert;
use crate::incidents::member_changes;

/// Each of some things that the decisions have, with its decision's number.
fn numbered<'a, T: 'a>(all: &'a [Commit], of: impl Fn(&'a Commit) -> &'a [T]) -> Vec<(i64, &'a T)> {
    (1..).zip(all).flat_map(|(n, commit)| of(commit).iter().map(move |it| (n, it))).collect()
}

pub fn push_common(query: &mut QueryBuilder<Postgres>, all: &[Commit]) {
    query.push(", remembered AS (INSERT INTO requests (key) SELECT key FROM decided, LATERAL (SELECT (");
    query
        .push_bind(column(all, |it| it.request_id.map(|request_id| request_id.key)))
        .push(")[n] AS key) it WHERE key IS NOT NULL)");
    push_saved(query, all);
    push_cleared(query, all);
    member_changes::push_sql(query, &numbered(all, |it| &it.member_changes));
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
            INSERT INTO alerts (id, group_id, originator, info, location, recipients, former, is_tracked, trace, raised_at,
                                kind, text, pressed_at)
            SELECT id, group_id, originator, info, location, string_to_array(recipients, ' '), string_to_array(former, ' '),
                   true, trace::json, coalesce(to_timestamp(at / 1e6), now()),
                   kind, text, CASE WHEN is_repeated THEN coalesce(to_timestamp(at / 1e6), now()) END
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
        .push_bind(column(&saved, |(_, alert)| alert.former.as_str()))
        .push_bind(column(&saved, |(_, alert)| alert.raised_at))
        .push_bind(column(&saved, |(_, alert)| alert.kind.as_str()))
        .push_bind(column(&saved, |(_, alert)| alert.text.as_deref()))
        .push_bind(column(&saved, |(_, alert)| alert.is_repeated));
    query.push(
        ") alert(n, trace, id, originator, info, location, recipients, former, at, kind, text, is_repeated) USING (n)
            ON CONFLICT (id) DO UPDATE
            SET (info, location, recipients, former) = (excluded.info, excluded.location, excluded.recipients, excluded.former),
                (kind, text) = (excluded.kind, excluded.text), raised_at = least(alerts.raised_at, excluded.raised_at),
                first_location = coalesce(alerts.first_location, nullif(alerts.location, excluded.location)),
                presses = alerts.presses + (excluded.pressed_at IS NOT NULL)::int,
                pressed_at = greatest(alerts.pressed_at, excluded.pressed_at))",
    );
    let testers = Vec::from_iter(saved.iter().filter(|(_, alert)| alert.uses_up_test));
    if !testers.is_empty() {
        query.push(
            ", tested AS (DELETE FROM button_tests WHERE user_id = ANY(ARRAY(SELECT tester FROM decided JOIN unnest(",
        );
        query.push_bind(column(&testers, |(n, _)| *n)).push(", ");
        query
            .push_bind(column(&testers, |(_, alert)| alert.originator.as_str()))
            .push(") each(n, tester) USING (n))))");
    }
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

pub fn push_affiliations(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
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

pub fn push_adhoc(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    match &decision.adhoc {
        Some(GroupChange::Save(adhoc)) => {
            query.push(
                ", adhoc AS (
                    INSERT INTO adhoc_groups (group_id, originator, criteria, epoch, origin, revision, partners, inside) SELECT group_id, ",
            );
            (query.separated(", "))
                .push_bind(adhoc.originator.as_str())
                .push_bind(adhoc.criteria.as_ref().map(Criteria::as_str))
                .push_bind(adhoc.epoch)
                .push_bind(adhoc.origin.map(Json))
                .push_bind(adhoc.revision)
                .push_bind(Json(&adhoc.partners))
                .push_bind(Vec::from_iter(adhoc.inside.iter().map(|user| user.as_str())));
            query.push(
                " FROM decided ON CONFLICT (group_id) DO UPDATE SET (criteria, epoch, origin, revision, partners, inside) =
                    (excluded.criteria, excluded.epoch, excluded.origin, excluded.revision, excluded.partners, excluded.inside))",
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
pub fn push_reached(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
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
