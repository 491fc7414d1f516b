//! Reads a batch with its neighbours.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use anyhow::Result;
use serde_json::Value;
use sqlx::types::Json;
use tocsin_database::{Pool, Statement, column, parsed, split};
use tocsin_delivery::timing::{EDGE_FORGOTTEN_AFTER, Micros};
use tocsin_delivery::{AtNextHop, Batch, Message, Reading, State};
use tocsin_directory::ROSTER_VERSION;
use uuid::Uuid;

use super::{Outbox, RAISES, destination_from, neighbours, slots_from};

/// A [`Reading`], with what only the store needs.
#[derive(Debug, Clone)]
pub struct Stored {
    /// For the rules.
    pub reading: Reading,
    /// The batch's text.
    pub text: String,
    /// The version of the rosters that the reading has seen.
    pub rosters: i64,
    /// How many members each batch has.
    pub(super) sizes: HashMap<Uuid, usize>,
}

pub(super) struct Read {
    batch: Uuid,
    is_for_claim: bool,
}

#[derive(sqlx::FromRow)]
pub(super) struct Row {
    /// The number of the [`Read`], from 1.
    n: i64,
    now: Micros,
    reported_until: Micros,
    rosters: i64,
    id: Uuid,
    revision: i64,
    group_id: String,
    sequence: i64,
    topics: Vec<String>,
    destination: String,
    raises: bool,
    is_recall: bool,
    text: String,
    members: String,
    pending: String,
    flying: String,
    holds: Json<BTreeMap<i32, Value>>,
    followed: bool,
    attempt: i32,
    failures: i32,
    /// When it was created, until when it is leased, when it is due and, if ever, when it expires.
    times: Vec<Micros>,
}

static QUERY: LazyLock<String> = LazyLock::new(|| {
    format!(
        r#"SELECT n, (extract(epoch FROM now()) * 1e6)::bigint AS now, {ROSTER_VERSION} AS rosters,
               (SELECT (extract(epoch FROM coalesce(min(reported_until), now())) * 1e6)::bigint FROM edges
                WHERE id IS NOT NULL AND seen_at > now() - {EDGE_FORGOTTEN_AFTER} * interval '1 microsecond') AS reported_until,
               it.id, it.revision::text::bigint, it.group_id, it.sequence, it.topics, it.destination, it.pending::text,
               it.flying::text, it.holds, it.followed, it.attempt, it.failures,
               (SELECT {RAISES} FROM (SELECT it.message) text) AS raises, octet_length(it.message) = 0 AS is_recall,
               CASE WHEN is_for_claim AND it.id = asked THEN it.message ELSE '' END AS text,
               CASE WHEN is_for_claim THEN array_to_string(it.members, ' ') ELSE '' END AS members,
               ARRAY(SELECT (extract(epoch FROM time) * 1e6)::bigint
                     FROM unnest(ARRAY[it.created_at, it.leased_until, it.due_at, it.expires_at]) time
                     WHERE isfinite(time)) AS times
           FROM unnest($1, $2) WITH ORDINALITY each(asked, is_for_claim, n),
               LATERAL (SELECT xmin AS revision, * FROM outbox WHERE id = asked OFFSET 0) own,
               LATERAL (
                   SELECT own.*
                   UNION ALL
                   SELECT * FROM ({}) other
                   WHERE sequence <> own.sequence AND CASE WHEN is_for_claim THEN own.leased_until <= now() ELSE own.followed END) it"#,
        neighbours("own")
    )
});

impl Statement for Read {
    type Output = Vec<Row>;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Vec<Row>>> {
        let query = sqlx::query_as(QUERY.as_str()).bind(column(all, |it| it.batch));
        let rows: Vec<Row> = query.bind(column(all, |it| it.is_for_claim)).fetch_all(pool).await?;
        let mut outputs: Vec<Vec<Row>> = column(all, |_| Vec::new());
        rows.into_iter().for_each(|row| outputs[row.n as usize - 1].push(row));
        Ok(outputs)
    }
}

impl Outbox {
    /// A batch with its neighbours from other decisions, as far as the rules will look at them.
    ///
    /// A claim needs no neighbours of a batch that is leased. A report needs no members and no text, and neighbours only
    /// if some have had to wait.
    pub async fn read(&self, batch: Uuid, is_for_claim: bool) -> Result<Option<Stored>> {
        let (_, mut rows) = self.reads.join(Read { batch, is_for_claim }).await?;
        let sizes = rows.iter().map(|row| (row.id, row.pending.len())).collect();
        let Some(mut own) = rows.extract_if(.., |row| row.id == batch).next() else { return Ok(None) };
        let (now, reported_until, text) = (own.now, own.reported_until, std::mem::take(&mut own.text));
        let neighbours = rows.into_iter().map(Batch::try_from).collect::<Result<_>>()?;
        let (rosters, batch) = (own.rosters, own.try_into()?);
        Ok(Some(Stored { reading: Reading { now, reported_until, batch, neighbours }, text, rosters, sizes }))
    }
}

impl TryFrom<Row> for Batch {
    type Error = anyhow::Error;

    fn try_from(row: Row) -> Result<Self> {
        let [created_at, leased_until, due_at, ref expires_at @ ..] = row.times[..] else {
            anyhow::bail!("a row of the outbox has an infinite time");
        };
        let message = Message {
            group: parsed(&row.group_id)?,
            destination: destination_from(row.destination),
            topics: row.topics,
            raises: row.raises,
            is_recall: row.is_recall,
            lifetime: expires_at.first().map(|at| at - created_at),
        };
        let state = State {
            pending: slots_from(&row.pending),
            in_flight: slots_from(&row.flying),
            attempt: row.attempt,
            leased_until,
            failures: row.failures,
            due_at,
            at_next_hop: row.holds.iter().filter_map(|(attempt, it)| Some((*attempt, at_next_hop(it)?))).collect(),
            is_followed: row.followed,
        };
        let (id, sequence, revision) = (row.id, row.sequence, row.revision);
        Ok(Self { id, message, sequence, members: split(&row.members)?, created_at, state, revision })
    }
}

/// A list of the fields in their order. Earlier releases wrote only the first two or three.
fn at_next_hop(stored: &Value) -> Option<AtNextHop> {
    Some(AtNextHop {
        members: slots_from(stored[0].as_str()?),
        until: stored[1].as_str()?.parse::<jiff::Timestamp>().ok()?.as_microsecond(),
        revision: stored[2].as_u64().unwrap_or_default() as u16,
        unreported_at: stored[3].as_i64(),
    })
}
