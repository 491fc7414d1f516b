//! The outbox in PostgreSQL. It decides nothing, and does what [`tocsin_delivery::model::Store`] does.
//!
//! A batch's revision is its row's `xmin`, which changes whoever writes the row, an earlier release included.

mod finish;
mod insert;
mod read;
mod spare;
mod write;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_database::{Pool, StatementBatcher, joined, split};
use tocsin_delivery::model::{DUE_IN_ALL, DUE_OF_A_GROUP};
use tocsin_delivery::timing::{EDGE_FORGOTTEN_AFTER, Micros, duration};
use tocsin_delivery::{Destination, Priority, Slot, Slots, Work};
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity};
use uuid::Uuid;

pub use self::insert::{INSERTED, Inserted, NewRow, push_insert};
pub use self::read::Stored;

/// Stands for the radio side where a partner's domain would.
const RADIO: &str = "/radio";
/// Whether a row's `message` says that an alert stands. One that has been through `jsonb` has the space.
pub(crate) const RAISES: &str = r#"(strpos(message, '"stands":true') > 0 OR strpos(message, '"stands": true') > 0)"#;
/// A limit that limits nothing, but that the planner cannot know, so it takes a plain index scan. That marks the entries
/// of deleted rows as dead. A bitmap scan does not, and would visit them all again each time, until the next vacuum.
const BY_INDEX: &str = "LIMIT (SELECT NULL::bigint)";
/// A row as a [`WorkRow`].
const WORK: &str = "json_build_array(id, group_id, destination, bit_count(pending), failures)";

/// Members who have answered a message about an alert. They are added to `deliveries`, which the API shows.
#[derive(Debug, Clone, Copy)]
pub struct Told {
    /// The alert.
    pub alert: Uuid,
    /// Whether the message said that it stands.
    pub stands: bool,
    /// Whether they are radio users.
    pub is_radio: bool,
    /// The members.
    pub members: Slots,
}

/// The statements of delivery. Those that many attempts make at once are sent together.
pub struct Outbox {
    pool: Pool,
    reads: StatementBatcher<read::Read>,
    writes: StatementBatcher<write::Step>,
    finishes: StatementBatcher<finish::Finish>,
}

#[derive(serde::Deserialize)]
struct WorkRow(Uuid, GroupId, String, usize, i32);

impl From<WorkRow> for Work {
    fn from(WorkRow(batch, group, destination, size, failures): WorkRow) -> Self {
        Self::new(batch, group, destination_from(destination), size, Priority::of(failures, size))
    }
}

fn destination_from(stored: String) -> Destination {
    match stored.as_str() {
        "" => Destination::Own,
        RADIO => Destination::Radio,
        _ => Destination::Partner(stored),
    }
}

fn destination_to(destination: &Destination) -> &str {
    match destination {
        Destination::Own => "",
        Destination::Radio => RADIO,
        Destination::Partner(domain) => domain,
    }
}

/// From the text form of a bit string.
fn slots_from(bits: &str) -> Slots {
    (0..).zip(bits.bytes()).filter(|(_, bit)| *bit == b'1').map(|(slot, _)| slot).collect()
}

fn slots_to(slots: Slots, size: usize) -> String {
    (0..size as Slot).map(|slot| if slots.has(slot) { '1' } else { '0' }).collect()
}

/// A query for the rows that share a topic with the row `of`, and whose range of members meets its own.
///
/// Each topic is looked up by itself. Given `= ANY`, the planner reads all of the group's rows and filters them.
fn neighbours(of: &str) -> String {
    let meeting = format!(
        "SELECT xmin AS revision, * FROM outbox
         WHERE group_id = {of}.group_id AND last_member >= {of}.first_member AND first_member <= {of}.last_member"
    );
    format!(
        "SELECT found.* FROM unnest({of}.topics) topic, LATERAL (
             {meeting} AND topics[1] = topic
             UNION ALL
             {meeting} AND topics[2] = topic AND topics[1] <> ALL({of}.topics) {BY_INDEX}) found"
    )
}

impl Outbox {
    /// Starts the tasks that send its statements.
    pub fn new(pool: &Pool) -> Self {
        Self {
            pool: pool.clone(),
            reads: StatementBatcher::new(pool),
            writes: StatementBatcher::new(pool),
            finishes: StatementBatcher::new(pool),
        }
    }

    /// Some of the batches that are due: each group's longest overdue, then each group's next, and so on.
    pub async fn due(&self, with_later_retries: bool) -> Result<Vec<Work>> {
        let query = format!(
            "SELECT {WORK} FROM (
                 SELECT id, group_id, destination, pending, failures, due_at,
                        row_number() OVER (PARTITION BY group_id, destination, least(failures, 2) ORDER BY due_at) AS rank
                 FROM (SELECT * FROM outbox WHERE due_at <= now() AND leased_until <= now()
                           AND (failures < 2 OR bit_count(pending) = 0) = ANY(ARRAY[true, NOT $1]) {BY_INDEX}) all_due) due
             WHERE rank <= {DUE_OF_A_GROUP} ORDER BY least(failures, 2), rank, due_at LIMIT {DUE_IN_ALL}"
        );
        let rows: Vec<Json<WorkRow>> =
            sqlx::query_scalar(sqlx::AssertSqlSafe(query)).bind(with_later_retries).fetch_all(&self.pool).await?;
        Ok(rows.into_iter().map(|Json(row)| row.into()).collect())
    }

    /// The batches that have failed, and are still owed to any of these users, for those users.
    pub async fn owed_to(&self, users: &[McpttId]) -> Result<Vec<Work>> {
        let query = format!(
            "SELECT (SELECT {WORK} FROM outbox WHERE id = theirs.id), slots FROM (
                 SELECT id, array_agg(n::int - 1) AS slots FROM outbox, unnest(members) WITH ORDINALITY each(member, n)
                 WHERE failures > 0 AND last_member >= $2 AND first_member <= $3
                     AND member IN (SELECT string_to_table($1, ' ')) AND get_bit(pending, n::int - 1) = 1
                 GROUP BY id) theirs"
        );
        let [first, last] = [users.iter().min(), users.iter().max()].map(|user| user.map(|it| it.as_str()));
        let query = sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(joined(users)).bind(first).bind(last);
        let rows: Vec<(Json<WorkRow>, Vec<i32>)> = query.fetch_all(&self.pool).await?;
        let work = |(Json(row), slots): (Json<WorkRow>, Vec<i32>)| {
            Work::from(row).at_once_for(slots.into_iter().map(|slot| slot as Slot).collect())
        };
        Ok(rows.into_iter().map(work).collect())
    }

    /// Makes every batch due that waits for its next retry. The retry budget still holds.
    pub async fn end_every_backoff(&self) -> sqlx::Result<()> {
        let query = "UPDATE outbox SET due_at = now() WHERE id = ANY(ARRAY(
                         SELECT id FROM outbox WHERE failures > 0 AND due_at > now() AND leased_until <= now()
                         FOR UPDATE SKIP LOCKED))";
        sqlx::query(query).execute(&self.pool).await.map(drop)
    }

    /// Notes an edge's check-in, and gives the store's time.
    pub async fn check_in(&self, edge: Uuid, reported_until: Micros) -> sqlx::Result<Micros> {
        let query = "WITH gone AS (
                         DELETE FROM edges WHERE id = ANY(ARRAY(
                             SELECT id FROM edges WHERE seen_at <= now() - $3 AND id <> $1 FOR UPDATE SKIP LOCKED)))
                     INSERT INTO edges AS known VALUES ($1, to_timestamp($2 / 1e6), now()) ON CONFLICT (id) DO UPDATE
                     SET (reported_until, seen_at) = (greatest(known.reported_until, excluded.reported_until), now())
                     RETURNING (extract(epoch FROM now()) * 1e6)::bigint";
        let query = sqlx::query_scalar(query).bind(edge).bind(reported_until).bind(duration(EDGE_FORGOTTEN_AFTER));
        query.fetch_one(&self.pool).await
    }

    /// Notes in a batch's text that these clients have it, so that only their users' others are tried again.
    pub(super) async fn note_clients_told(&self, batch: Uuid, identities: Vec<&PublicIdentity>) -> sqlx::Result<()> {
        let query = "UPDATE outbox SET message = jsonb_set(message::jsonb, '{told}', (
                         SELECT jsonb_agg(DISTINCT it) FROM jsonb_array_elements(coalesce(message::jsonb->'told', '[]') || $2) it))::text
                     WHERE id = $1";
        sqlx::query(query).bind(batch).bind(Json(identities)).execute(&self.pool).await.map(drop)
    }

    /// A batch's members, if a newer message is waiting that cannot replace it.
    pub(super) async fn members_if_holding_up_another(&self, batch: Uuid) -> sqlx::Result<Option<Vec<McpttId>>> {
        let query =
            "SELECT array_to_string(members, ' ') FROM outbox WHERE id = $1 AND followed AND cardinality(topics) > 1";
        let members: Option<String> = sqlx::query_scalar(query).bind(batch).fetch_optional(&self.pool).await?;
        members.as_deref().map(split).transpose()
    }
}
