//! The usual end of an attempt: every member has answered, and the batch is removed without being read.

use std::sync::LazyLock;
use std::time::Instant;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_database::{Pool, Statement, column};
use tocsin_delivery::Work;
use uuid::Uuid;

use super::{Outbox, Told, WORK, WorkRow, neighbours};

pub(super) struct Finish {
    batch: Uuid,
    attempt: i32,
    told: Option<Told>,
    reported_at: Instant,
}

impl Outbox {
    /// Removes a batch whose members have all answered this attempt, unless an earlier attempt may have left a request
    /// at the next hop. Gives the newer batches that may have waited for it.
    pub async fn remove_if_finished(&self, batch: Uuid, attempt: i32, told: Option<Told>) -> Result<Option<Vec<Work>>> {
        self.remove_if_finished_at(batch, attempt, told, Instant::now()).await
    }

    /// The same for a report that has waited since it came.
    pub(crate) async fn remove_if_finished_at(
        &self,
        batch: Uuid,
        attempt: i32,
        told: Option<Told>,
        reported_at: Instant,
    ) -> Result<Option<Vec<Work>>> {
        Ok(self.finishes.join(Finish { batch, attempt, told, reported_at }).await?.1)
    }
}

/// Losing this commit in a crash costs only a repeat, so it does not wait for the disk. Nor does it wait for a row.
static QUERY: LazyLock<String> = LazyLock::new(|| {
    format!(
        "WITH done AS (
             DELETE FROM outbox WHERE id = ANY(ARRAY(
                 SELECT id FROM outbox WHERE id = ANY($1) AND attempt = $2[array_position($1, id)]
                     AND holds - attempt::text = '{{}}' FOR UPDATE SKIP LOCKED))
             RETURNING array_position($1, id) AS n, id, followed, members, group_id, sequence, topics, first_member, last_member),
         delivered AS (
             INSERT INTO deliveries (alert_id, stands, members, radio_batch, at)
             SELECT $3[n], $4[n], array_to_string(members, ' '), CASE WHEN $5[n] THEN id END,
                    now() - $6[n] * interval '1 microsecond'
             FROM done WHERE $3[n] IS NOT NULL)
         SELECT n, CASE WHEN followed THEN (SELECT json_agg({WORK}) FROM ({}) other WHERE sequence > done.sequence) END,
                set_config('synchronous_commit', 'off', true)
         FROM done",
        neighbours("done")
    )
});

impl Statement for Finish {
    type Output = Option<Vec<Work>>;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Self::Output>> {
        let done: Vec<(i32, Option<Json<Vec<WorkRow>>>)> = sqlx::query_as(QUERY.as_str())
            .bind(column(all, |it| it.batch))
            .bind(column(all, |it| it.attempt))
            .bind(column(all, |it| it.told.map(|told| told.alert)))
            .bind(column(all, |it| it.told.is_some_and(|told| told.stands)))
            .bind(column(all, |it| it.told.is_some_and(|told| told.is_radio)))
            .bind(column(all, |it| it.reported_at.elapsed().as_micros() as i64))
            .fetch_all(pool)
            .await?;
        let mut outputs = vec![None; all.len()];
        for (n, newer) in done {
            outputs[n as usize - 1] = Some(newer.into_iter().flat_map(|Json(rows)| rows).map(Work::from).collect());
        }
        Ok(outputs)
    }
}
