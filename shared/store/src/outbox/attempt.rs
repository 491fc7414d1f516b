//! The life of an attempt: claimed, renewed, settled.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use sqlx::types::Json;
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use super::bits::Bits;
use super::finished::Finished;
use super::plan::{BATCHES_JSON, Batch};
use super::{LEASE, RECHECK};
use crate::{Pool, Statement, joined, parsed};

/// The waits between attempts double from the first to the longest. A letter with a lifetime is less urgent, and
/// waits up to a tenth of its age.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);
/// A next hop gives up on a request after Timer F.
const HOLD: Duration = Duration::from_secs(32);

/// The right to make one attempt at a batch.
#[derive(Debug, Clone)]
pub struct Claim {
    /// The batch.
    pub batch: Uuid,
    /// The attempt's number.
    pub attempt: i32,
    /// How many members the batch has in all.
    pub size: usize,
    /// The letter's message.
    pub message: Arc<str>,
    /// Those to send it to, each with their slot.
    pub members: Vec<(u16, McpttId)>,
}

/// Some of the groups that have a batch due, the longest overdue first.
pub async fn due_groups(pool: &Pool) -> sqlx::Result<Vec<GroupId>> {
    let groups: Vec<String> = sqlx::query_scalar(
        "SELECT group_id FROM outbox WHERE due_at <= now() AND leased_until <= now()
         GROUP BY group_id ORDER BY min(due_at) LIMIT 256",
    )
    .fetch_all(pool)
    .await?;
    groups.iter().map(|group| parsed(group)).collect()
}

/// Claims a group's due batches for the members who need not wait, and removes those that are finished.
///
/// A batch that has not failed yet has no back-off to sit out, and so counts as due.
pub async fn claim_due(pool: &Pool, group: &GroupId) -> sqlx::Result<Vec<Claim>> {
    static LOAD: LazyLock<String> = LazyLock::new(|| format!("SELECT {BATCHES_JSON} FROM outbox WHERE group_id = $1"));
    let Json(batches): Json<Vec<Batch>> =
        sqlx::query_scalar(LOAD.as_str()).bind(group.as_str()).fetch_one(pool).await?;
    let idle = batches.iter().filter(|batch| !batch.is_leased);
    let (finished, unfinished): (Vec<&Batch>, Vec<&Batch>) = idle.partition(|batch| batch.unsettled().next().is_none());
    let candidates = unfinished.into_iter().filter(|batch| batch.is_due || !batch.has_failed);
    let mut waiting = HashMap::new();
    let (due, free): (Vec<&Batch>, Vec<Bits>) = candidates
        .map(|batch| (batch, free_members(batch, &batches, &mut waiting)))
        .filter(|(batch, free)| batch.is_due || !free.is_empty())
        .unzip();
    if due.is_empty() && !finished.iter().any(|batch| batch.is_due) {
        return Ok(Vec::new());
    }
    // Waiting for a row could deadlock with a decision, which locks several. A skipped row is still due.
    let claimed: Vec<(Uuid, i32, String, Bits)> = sqlx::query_as(
        "WITH finished AS (
             DELETE FROM outbox WHERE id IN (
                 SELECT id FROM outbox WHERE id = ANY($1) AND leased_until <= now() FOR UPDATE SKIP LOCKED)
             RETURNING id, flying),
         due AS (
             SELECT id, attempt, flying AS unreported, free::varbit, position('1' IN free) > 0 AS goes
             FROM outbox JOIN unnest($2, $3, $4) seen(id, attempt, free) USING (id, attempt)
             WHERE leased_until <= now() FOR UPDATE OF outbox SKIP LOCKED),
         doubted AS (
             INSERT INTO doubts AS old (batch, attempt, group_id, message, members, unreported, due_at)
             SELECT id, attempt, group_id, message, array_to_string(members, ' '), unreported, now() + $7
             FROM (SELECT id, unreported FROM due WHERE goes UNION ALL TABLE finished) lost JOIN outbox USING (id)
             WHERE position(B'1' IN unreported) > 0
             ON CONFLICT (batch) DO UPDATE
             SET (attempt, unreported, due_at) = (excluded.attempt, old.unreported | excluded.unreported, excluded.due_at)),
         postponed AS (UPDATE outbox SET due_at = now() + $5 FROM due WHERE NOT goes AND outbox.id = due.id)
         UPDATE outbox SET attempt = due.attempt + 1, flying = pending & free, leased_until = now() + $6, due_at = now() + $6
         FROM due WHERE goes AND outbox.id = due.id
         RETURNING outbox.id, outbox.attempt, message, flying::text",
    )
    .bind(finished.iter().map(|batch| batch.id).collect::<Vec<_>>())
    .bind(due.iter().map(|batch| batch.id).collect::<Vec<_>>())
    .bind(due.iter().map(|batch| batch.attempt).collect::<Vec<_>>())
    .bind(free)
    .bind(RECHECK)
    .bind(LEASE)
    .bind(HOLD)
    .fetch_all(pool)
    .await?;
    let claim = |(batch, attempt, message, flying): (Uuid, i32, String, Bits)| {
        let everyone: Vec<&str> = due.iter().filter(|due| due.id == batch).flat_map(|due| due.members()).collect();
        let members = flying.slots().map(|slot| Ok((slot, parsed(everyone[usize::from(slot)])?)));
        Ok(Claim {
            batch,
            attempt,
            size: everyone.len(),
            message: message.into(),
            members: members.collect::<sqlx::Result<_>>()?,
        })
    };
    claimed.into_iter().map(claim).collect()
}

/// Members who are owed a batch, unless an older one comes first. The batches of one letter share an entry in `known`.
fn free_members<'a>(
    batch: &'a Batch,
    all: &'a [Batch],
    known: &mut HashMap<(i64, &'a [String]), HashSet<&'a str>>,
) -> Bits {
    let waiting = known.entry((batch.sequence, &batch.topics)).or_insert_with(|| {
        let older = all.iter().filter(|other| other.sequence < batch.sequence && other.shares_a_topic(&batch.topics));
        older.flat_map(Batch::unsettled).collect()
    });
    let members: Vec<&str> = batch.members().collect();
    Bits::from_fn(members.len(), |slot| batch.pending.has(slot) && !waiting.contains(members[slot]))
}

/// What an edge has reported of an attempt.
#[derive(Debug, Clone)]
pub struct Outcome {
    /// The batch.
    pub batch: Uuid,
    /// The attempt's number.
    pub attempt: i32,
    /// Whether the edge wants to go on.
    pub is_running: bool,
    /// Members who are owed the message no longer.
    pub reached: Bits,
    /// Members to whom it is no longer on its way.
    pub settled: Bits,
    /// Members for whom the next hop still holds this attempt's request.
    pub held: Bits,
}

/// What follows from an [`Outcome`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settled {
    /// Members for whom a running attempt may go on.
    pub wanted: Vec<u16>,
    /// Whether this batch or a later one may now have members to be claimed.
    pub frees_others: bool,
}

/// Records an outcome. A running attempt has its lease renewed, and one that is over sets the time of the next.
pub async fn settle(pool: &Pool, outcome: &Outcome) -> sqlx::Result<Settled> {
    settle_marking(pool, outcome, None).await
}

/// The alert that a batch tells of, for `deliveries`.
#[derive(Debug, Clone)]
pub struct Mark {
    /// Its ID.
    pub alert: Uuid,
    /// Whether the batch says that it stands.
    pub stands: bool,
    /// Whether the members are radio users.
    pub is_radio: bool,
    /// Those who have answered on any of their clients.
    pub answered: Bits,
}

/// The same, and notes in the same commit who has newly been told of an alert.
pub async fn settle_marking(pool: &Pool, outcome: &Outcome, mark: Option<&Mark>) -> sqlx::Result<Settled> {
    if let Some(finished) = Finished::of(outcome, mark)
        && let [Some(settled)] = &Finished::run(pool, &[finished]).await?[..]
    {
        return Ok(settled.clone());
    }
    settle_in_place(pool, outcome, 0, mark).await
}

/// The same for a batch that [`Finished`] cannot remove.
///
/// Reports can overtake each other, so an attempt's holds are those with the highest `revision`. Its entry stays, even
/// if it names nobody, until it has run out.
pub async fn settle_in_place(
    pool: &Pool,
    outcome: &Outcome,
    revision: u16,
    mark: Option<&Mark>,
) -> sqlx::Result<Settled> {
    let (alert, stands) = mark.map(|mark| (mark.alert, mark.stands)).unzip();
    let radio_batch = mark.filter(|mark| mark.is_radio).map(|_| outcome.batch);
    let updated: Option<(Bits, bool, bool)> = sqlx::query_as(
        "WITH old AS (
             SELECT attempt = $2 AND $3 AND position(B'1' IN flying) > 0 AS renews,
                    attempt = $2 AND NOT $3 AND position(B'1' IN flying) > 0 AS ends,
                    members AS everyone, (flying | pending) & $14::varbit AS told
             FROM outbox WHERE id = $1 FOR UPDATE),
         marked AS (
             INSERT INTO deliveries (alert_id, stands, members, radio_batch)
             SELECT $11, $12, string_agg(member, ' '), $13 FROM old, unnest(everyone) WITH ORDINALITY each(member, n)
             WHERE $11 IS NOT NULL AND get_bit(told, n::int - 1) = 1 HAVING count(*) > 0)
         UPDATE outbox SET
             pending = pending & ~$4::varbit,
             flying = CASE WHEN renews THEN flying & ~$5::varbit WHEN ends THEN flying # flying ELSE flying END,
             holds = CASE WHEN (holds->($2::text)->>2)::int > $15 THEN holds
                          WHEN $15 = 0 AND position('1' IN $6) = 0 THEN holds - $2::text
                          ELSE (SELECT coalesce(jsonb_object_agg(key, hold), '{}') FROM jsonb_each(holds) each(key, hold)
                                WHERE (hold->>1)::timestamptz > now())
                               || jsonb_build_object($2, jsonb_build_array($6, now() + $7, $15)) END,
             leased_until = CASE WHEN renews THEN now() + $8 WHEN ends THEN now() ELSE leased_until END,
             failures = failures + (ends AND position(B'1' IN flying & pending & ~$4::varbit) > 0)::int,
             due_at = CASE WHEN renews THEN now() + $8
                           WHEN ends AND position(B'1' IN flying & pending & ~$4::varbit) = 0 THEN now()
                           WHEN ends THEN now() + least(
                               $9 * 2 ^ least(failures, 20),
                               CASE WHEN isfinite(expires_at) THEN greatest($10, (now() - created_at) / 10) ELSE $10 END)
                           ELSE due_at END
         FROM old WHERE id = $1
         RETURNING (flying & pending)::text, renews, followed OR (ends AND due_at <= now())",
    )
    .bind(outcome.batch)
    .bind(outcome.attempt)
    .bind(outcome.is_running)
    .bind(&outcome.reached)
    .bind(&outcome.settled)
    .bind(&outcome.held)
    .bind(HOLD)
    .bind(LEASE)
    .bind(FIRST_BACKOFF)
    .bind(LONGEST_BACKOFF)
    .bind(alert)
    .bind(stands)
    .bind(radio_batch)
    .bind(mark.map_or(&outcome.reached, |mark| &mark.answered))
    .bind(i32::from(revision))
    .fetch_optional(pool)
    .await?;
    let settled = updated.map(|(wanted, renews, frees_others)| Settled {
        wanted: wanted.slots().filter(|_| renews).collect(),
        frees_others,
    });
    Ok(settled.unwrap_or_default())
}

/// Ends the back-off of what is owed to these users, or to anyone, and gives the groups concerned.
pub async fn hasten(pool: &Pool, users: Option<&[McpttId]>) -> sqlx::Result<Vec<GroupId>> {
    let groups: Vec<String> = sqlx::query_scalar(
        "WITH hastened AS (
             UPDATE outbox SET due_at = leased_until, failures = 0 WHERE id IN (
                 SELECT id FROM outbox WHERE failures > 0 AND ($1 IS NULL OR EXISTS (
                     SELECT FROM unnest(members) WITH ORDINALITY member(id, n)
                     WHERE get_bit(pending, n::int - 1) = 1 AND member.id IN (SELECT string_to_table($1, ' '))))
                 FOR UPDATE SKIP LOCKED)
             RETURNING group_id)
         SELECT DISTINCT group_id FROM hastened",
    )
    .bind(users.map(joined))
    .fetch_all(pool)
    .await?;
    groups.iter().map(|group| parsed(group)).collect()
}
