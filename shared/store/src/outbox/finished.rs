//! The usual end of an attempt: every member has answered.

use uuid::Uuid;

use super::{Mark, Outcome, Settled};
use crate::{Pool, Statement, column};

/// Removes a batch, and notes who has been told. It gives nothing if the batch needs [`settle`](super::settle) after all.
pub struct Finished {
    batch: Uuid,
    attempt: i32,
    alert: Option<Uuid>,
    stands: bool,
    is_radio: bool,
}

impl Finished {
    /// If the outcome is such.
    pub fn of(outcome: &Outcome, mark: Option<&Mark>) -> Option<Self> {
        (outcome.reached.is_full() && outcome.settled.is_full()).then(|| Self {
            batch: outcome.batch,
            attempt: outcome.attempt,
            alert: mark.map(|mark| mark.alert),
            stands: mark.is_some_and(|mark| mark.stands),
            is_radio: mark.is_some_and(|mark| mark.is_radio),
        })
    }
}

impl Statement for Finished {
    type Output = Option<Settled>;

    /// Losing this commit in a crash costs only a repeat, so it does not wait for the disk. Nor does it wait for a
    /// row, which could deadlock with a decision.
    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Self::Output>> {
        let query = "
            WITH done AS (
                DELETE FROM outbox WHERE id = ANY(ARRAY(
                    SELECT id FROM outbox WHERE id = ANY($1) AND attempt = $2[array_position($1, id)]
                        AND holds - attempt::text = '{}' FOR UPDATE SKIP LOCKED))
                RETURNING id, array_position($1, id) AS n, followed, members),
            marked AS (
                INSERT INTO deliveries (alert_id, stands, members, radio_batch)
                SELECT $3[n], $4[n], array_to_string(members, ' '), CASE WHEN $5[n] THEN id END FROM done WHERE $3[n] IS NOT NULL)
            SELECT n, followed, set_config('synchronous_commit', 'off', true) FROM done";
        let done: Vec<(i32, bool, String)> = sqlx::query_as(query)
            .bind(column(all, |it| it.batch))
            .bind(column(all, |it| it.attempt))
            .bind(column(all, |it| it.alert))
            .bind(column(all, |it| it.stands))
            .bind(column(all, |it| it.is_radio))
            .fetch_all(pool)
            .await?;
        let mut outputs = vec![None; all.len()];
        for (n, frees_others, _) in done {
            outputs[n as usize - 1] = Some(Settled { wanted: Vec::new(), frees_others });
        }
        Ok(outputs)
    }
}
