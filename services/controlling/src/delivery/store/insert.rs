//! New batches, as part of the statement that commits their decision.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use sqlx::{Postgres, QueryBuilder};
use tocsin_database::{column, joined};
use tocsin_delivery::model::NewBatch;
use tocsin_delivery::timing::{FIRST_LEASE, Micros, RECHECK};
use uuid::Uuid;

use super::{destination_to, neighbours};

/// A batch that is to be stored, with its text.
#[derive(Debug, Clone)]
pub struct NewRow {
    /// The batch.
    pub batch: NewBatch,
    /// Empty for a recall.
    pub text: Arc<str>,
}

/// An expression that gives [`Inserted`] as JSON, after [`push_insert`].
pub const INSERTED: &str = "json_build_object('at', (extract(epoch FROM now()) * 1e6)::bigint,
    'rosters', (TABLE roster_version), 'has_started', (SELECT coalesce(json_object_agg(id, attempt = 1), '{}') FROM inserted))";

/// What has become of the new batches of a statement.
#[derive(Debug, Clone, Deserialize)]
pub struct Inserted {
    /// The store's time.
    pub at: Micros,
    /// The version of the rosters that the statement has seen.
    pub rosters: i64,
    /// Each that has been stored, and whether its first attempt has started.
    pub has_started: HashMap<Uuid, bool>,
}

/// Appends a `WITH` item that stores each row if the item `decided` has a row with its number `n`. That row's `version`
/// orders the batch among those of its group.
pub fn push_insert(query: &mut QueryBuilder<Postgres>, rows: &[(i64, &NewRow)]) {
    query.push(
        ", inserted AS (
            INSERT INTO outbox (id, group_id, sequence, topics, message, destination, members, first_member, last_member,
                                pending, flying, attempt, leased_until, due_at, expires_at)
            SELECT id, group_id, version, topics, text, destination, string_to_array(members, ' '), first_member, last_member,
                   everyone, CASE WHEN starts THEN everyone ELSE ~everyone END, starts::int,
                   CASE WHEN starts THEN due_at ELSE now() END, due_at,
                   coalesce(now() + lifetime * interval '1 microsecond', 'infinity')
            FROM (SELECT *, string_to_array(joined_topics, ' ') AS topics FROM decided JOIN unnest(",
    );
    let batches = column(rows, |(_, row)| &row.batch);
    (query.separated(", "))
        .push_bind(column(rows, |(number, _)| *number))
        .push_bind(column(rows, |(_, row)| &*row.text))
        .push_bind(column(&batches, |it| it.id))
        .push_bind(column(&batches, |it| it.message.topics.join(" ")))
        .push_bind(column(&batches, |it| destination_to(&it.message.destination)))
        .push_bind(column(&batches, |it| it.message.lifetime))
        .push_bind(column(&batches, |it| joined(&it.members)))
        .push_bind(column(&batches, |it| it.members.first().map(|member| member.as_str())))
        .push_bind(column(&batches, |it| it.members.last().map(|member| member.as_str())))
        .push_bind(column(&batches, |it| it.members.len() as i32))
        .push_bind(column(&batches, |it| it.has_room));
    query.push(format_args!(
        ") each(n, text, id, joined_topics, destination, lifetime, members, first_member, last_member, size, has_room)
                USING (n)) given,
            LATERAL (SELECT (SELECT true FROM ({}) other LIMIT 1) IS NULL AS is_alone OFFSET 0) looked,
            LATERAL (SELECT has_room AND is_alone AS starts, repeat('1', size)::varbit AS everyone) derived,
            LATERAL (SELECT now() + CASE WHEN starts THEN {FIRST_LEASE} ELSE {RECHECK} END * interval '1 microsecond' AS due_at) due
            WHERE text <> '' OR NOT is_alone
            RETURNING id, attempt)",
        neighbours("given")
    ));
}
