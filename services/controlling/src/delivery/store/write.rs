//! Stores what the rules have decided about some batches, unless one of them has changed meanwhile.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use serde::Serialize;
use tocsin_database::{Pool, Statement, column};
use tocsin_delivery::timing::{Micros, TIMER_F, duration};
use tocsin_delivery::{Slots, State, Write};
use uuid::Uuid;

use super::{Outbox, Stored, Told, slots_to};

/// Rows that change all together, or not at all.
pub(super) struct Step(Vec<Change>);

#[derive(Serialize)]
struct Change {
    id: Uuid,
    revision: i64,
    /// Without these the row is removed.
    #[serde(flatten)]
    columns: Option<Columns>,
    unreported: Option<String>,
    /// For `deliveries`.
    told: Option<String>,
    alert_id: Option<Uuid>,
    stands: bool,
    radio_batch: Option<Uuid>,
}

#[derive(Serialize)]
struct Columns {
    pending: String,
    flying: String,
    attempt: i32,
    failures: i32,
    leased_until: Micros,
    due_at: Micros,
    holds: BTreeMap<i32, (String, jiff::Timestamp, u16, Option<Micros>)>,
    followed: bool,
}

impl Columns {
    fn new(state: State, size: usize) -> Self {
        let holds = state.at_next_hop.into_iter().map(|(attempt, it)| {
            let until = jiff::Timestamp::from_microsecond(it.until).unwrap_or_default();
            (attempt, (slots_to(it.members, size), until, it.revision, it.unreported_at))
        });
        Self {
            pending: slots_to(state.pending, size),
            flying: slots_to(state.in_flight, size),
            attempt: state.attempt,
            failures: state.failures,
            leased_until: state.leased_until,
            due_at: state.due_at,
            holds: holds.collect(),
            followed: state.is_followed,
        }
    }
}

impl Outbox {
    /// Applies all of these, or gives `false` if any of their batches has changed since it was read.
    ///
    /// `told` are members of the batch that was asked for.
    pub async fn write(&self, read: &Stored, mut writes: Vec<Write>, told: Option<Told>) -> Result<bool> {
        let (batch, told) = (&read.reading.batch, told.filter(|told| !told.members.is_empty()));
        if writes.is_empty() && told.is_some() {
            let state = Some(batch.state.clone());
            writes.push(Write { id: batch.id, revision: batch.revision, state, unreported: Slots::NONE });
        }
        let change = |Write { id, revision, state, unreported }| {
            let (size, told) = (read.sizes[&id], told.filter(|_| id == batch.id));
            Change {
                id,
                revision,
                columns: state.map(|state| Columns::new(state, size)),
                unreported: (!unreported.is_empty()).then(|| slots_to(unreported, size)),
                told: told.map(|told| slots_to(told.members, size)),
                alert_id: told.map(|told| told.alert),
                stands: told.is_some_and(|told| told.stands),
                radio_batch: told.filter(|told| told.is_radio).map(|_| id),
            }
        };
        Ok(writes.is_empty() || self.writes.join(Step(writes.into_iter().map(change).collect())).await?.1)
    }
}

/// Replicas lock rows in the same order, and so cannot deadlock.
const QUERY: &str = "
    WITH given AS MATERIALIZED (
        SELECT step, change.* FROM json_array_elements($1::json) WITH ORDINALITY each(changes, step), json_to_recordset(changes) change(
            id uuid, revision bigint, pending varbit, flying varbit, attempt int, failures int, leased_until bigint,
            due_at bigint, holds jsonb, followed boolean, unreported varbit, told varbit, alert_id uuid, stands boolean,
            radio_batch uuid)),
    locked AS MATERIALIZED (SELECT id, xmin::text::bigint AS revision FROM outbox WHERE id = ANY($2) ORDER BY id FOR UPDATE),
    applied AS MATERIALIZED (
        SELECT * FROM given WHERE step NOT IN (SELECT step FROM given WHERE (id, revision) NOT IN (TABLE locked))),
    rechecked AS (
        INSERT INTO doubts AS old (batch, attempt, group_id, message, members, unreported, due_at)
        SELECT applied.id, stored.attempt, group_id, message, array_to_string(members, ' '), unreported, now() + $3
        FROM applied, LATERAL (SELECT * FROM outbox WHERE id = applied.id OFFSET 0) stored WHERE unreported IS NOT NULL
        ON CONFLICT (batch) DO UPDATE
        SET (attempt, unreported, due_at) = (excluded.attempt, old.unreported | excluded.unreported, excluded.due_at)),
    delivered AS (
        INSERT INTO deliveries (alert_id, stands, radio_batch, members)
        SELECT alert_id, stands, radio_batch, (
            SELECT string_agg(member, ' ') FROM outbox, unnest(members) WITH ORDINALITY each(member, n)
            WHERE id = applied.id AND get_bit(told, n::int - 1) = 1)
        FROM applied WHERE told IS NOT NULL),
    removed AS (DELETE FROM outbox WHERE id = ANY(ARRAY(SELECT id FROM applied WHERE pending IS NULL))),
    changed AS (
        UPDATE outbox SET (pending, flying, attempt, failures, leased_until, due_at, holds, followed) = (
            SELECT pending, flying, attempt, failures, to_timestamp(leased_until / 1e6), to_timestamp(due_at / 1e6), holds, followed
            FROM applied WHERE id = outbox.id)
        WHERE id = ANY(ARRAY(SELECT id FROM applied WHERE pending IS NOT NULL)))
    SELECT DISTINCT step FROM applied";

impl Statement for Step {
    type Output = bool;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<bool>> {
        // Of two steps that change one row, the second would find it changed.
        let mut ids: HashSet<Uuid> = HashSet::new();
        let steps = column(all, |Self(changes)| {
            let is_first = !changes.iter().any(|change| ids.contains(&change.id));
            ids.extend(changes.iter().filter(|_| is_first).map(|change| change.id));
            if is_first { &changes[..] } else { &[] }
        });
        let steps = serde_json::to_string(&steps).map_err(|error| sqlx::Error::Encode(error.into()))?;
        let query = sqlx::query_scalar(QUERY).bind(steps).bind(Vec::from_iter(ids)).bind(duration(TIMER_F));
        let applied: Vec<i64> = query.fetch_all(pool).await?;
        Ok((1..=all.len() as i64).map(|step| applied.contains(&step)).collect())
    }
}
