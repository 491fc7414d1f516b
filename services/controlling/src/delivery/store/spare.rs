//! What the outbox takes over from an alert that has been delivered without it.

use tocsin_database::{column, joined, split};
use tocsin_delivery::spare::Progress;
use tocsin_delivery::timing::{Micros, SECOND};
use tocsin_mcptt::{GroupId, McpttId};

use super::{Outbox, RAISES};
use crate::decision::Topic;

/// The clocks of an edge and of the database may differ by this much.
const SKEW: Micros = 5 * SECOND;

impl Outbox {
    /// Members who may have been told since a given time, or may yet be, that a user's alert is over.
    pub(crate) async fn sent_an_end(
        &self,
        group: &GroupId,
        originator: &McpttId,
        since: Micros,
    ) -> sqlx::Result<Vec<McpttId>> {
        let query = format!(
            "SELECT coalesce(string_agg(members, ' '), '') FROM (
                 SELECT array_to_string(members, ' ') AS members FROM outbox
                 WHERE group_id = $1 AND (topics[1] = $3 OR topics[2] = $3) AND message <> '' AND NOT {RAISES}
                 UNION ALL
                 SELECT members FROM deliveries WHERE NOT stands AND at > to_timestamp($4 / 1e6) AND alert_id = (
                     SELECT id FROM alerts WHERE group_id = $1 AND originator = $2 AND cancelled_at IS NOT NULL
                     ORDER BY group_id DESC, id DESC LIMIT 1)) either"
        );
        let query = sqlx::query_scalar(sqlx::AssertSqlSafe(query)).bind(group.as_str()).bind(originator.as_str());
        let query = query.bind(Topic::Alert(originator.clone()).name()).bind(since - SKEW);
        let members: String = query.fetch_one(&self.pool).await?;
        split(&members)
    }

    /// Records who has answered a user's latest alert, and does what [`hold_back`] does for the requests that may still
    /// arrive. The times of the answers are counted from now.
    ///
    /// [`hold_back`]: tocsin_delivery::model::Store::hold_back
    pub(crate) async fn note_progress(
        &self,
        group: &GroupId,
        originator: &McpttId,
        Progress { answers, may_arrive, .. }: &Progress,
    ) -> sqlx::Result<()> {
        let query = sqlx::query(
            "WITH answered AS (
                 INSERT INTO deliveries (alert_id, stands, at, members)
                 SELECT id, true, greatest(now() + ago * interval '1 microsecond', raised_at), members
                 FROM unnest($4, $5) each(ago, members), (
                     SELECT id, raised_at FROM alerts WHERE group_id = $1 AND originator = $2
                     ORDER BY group_id DESC, id DESC LIMIT 1) latest
                 WHERE members <> '')
             INSERT INTO outbox (id, group_id, sequence, topics, message, destination, members, first_member, last_member,
                                 pending, flying, attempt, leased_until, due_at, expires_at, holds)
             SELECT gen_random_uuid(), $1, 0, ARRAY[$3], '', '', members, members[1], members[size], ~everyone, ~everyone, 1,
                    now(), until, 'infinity', jsonb_build_object('1', jsonb_build_array(everyone, until, 0, $8))
             FROM unnest($6, $7) each(list, lasts), string_to_array(list, ' ') members, cardinality(members) size,
                 LATERAL (SELECT repeat('1', size)::varbit AS everyone, now() + lasts * interval '1 microsecond' AS until) derived",
        );
        (query.bind(group.as_str()).bind(originator.as_str()).bind(Topic::Alert(originator.clone()).name()))
            .bind(column(answers, |(at, _)| *at))
            .bind(column(answers, |(_, members)| joined(members)))
            .bind(column(may_arrive, |(members, _)| joined(members)))
            .bind(column(may_arrive, |(_, lasts)| *lasts))
            .bind(Micros::MAX)
            .execute(&self.pool)
            .await
            .map(drop)
    }
}
