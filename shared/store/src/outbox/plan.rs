//! Works out what new messages do to a group's outbox, and writes that as part of the caller's statement.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use sqlx::{Postgres, QueryBuilder};
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use super::attempt::Claim;
use super::bits::Bits;
use super::{LEASE, RECHECK};
use crate::{column, joined};

/// The most members in a row, and so in a bus event.
pub const BATCH_SIZE: usize = 512;

/// An aggregate over `outbox` that gives a JSON list of [`Batch`].
pub const BATCHES_JSON: &str = "coalesce(json_agg(json_build_object(
    'id', id, 'sequence', sequence, 'topics', topics, 'members', array_to_string(members, ' '), 'attempt', attempt,
    'pending', CASE WHEN expires_at > now() THEN pending ELSE '' END,
    'flying', CASE WHEN leased_until > now() THEN flying ELSE '' END,
    'held', CASE WHEN holds = '{}' THEN '' ELSE (
        SELECT coalesce(bit_or((hold->>0)::varbit)::text, '') FROM jsonb_each(holds) each(_, hold)
        WHERE (hold->>1)::timestamptz > now()) END,
    'is_leased', leased_until > now(), 'is_due', due_at <= now(), 'has_failed', failures > 0)), '[]')";

/// A row of the outbox, as it was read. Sets whose time has run out are empty.
#[derive(Debug, Clone, Deserialize)]
pub struct Batch {
    pub(super) id: Uuid,
    pub(super) sequence: i64,
    pub(super) topics: Vec<String>,
    pub(super) members: String,
    pub(super) attempt: i32,
    pub(super) pending: Bits,
    flying: Bits,
    held: Bits,
    pub(super) is_leased: bool,
    pub(super) is_due: bool,
    pub(super) has_failed: bool,
}

impl Batch {
    pub(super) fn members(&self) -> impl Iterator<Item = &str> {
        self.members.split(' ')
    }

    pub(super) fn shares_a_topic(&self, topics: &[String]) -> bool {
        self.topics.iter().any(|topic| topics.contains(topic))
    }

    /// Members who are owed the message or may yet receive it. This set only ever shrinks, so an old reading of
    /// it errs on the side of waiting.
    pub(super) fn unsettled(&self) -> impl Iterator<Item = &str> {
        let is_unsettled = |slot| self.pending.has(slot) || self.flying.has(slot) || self.held.has(slot);
        self.members().enumerate().filter(move |(slot, _)| is_unsettled(*slot)).map(|(_, member)| member)
    }
}

/// A message and those who are to get it.
#[derive(Debug, Clone)]
pub struct Letter {
    /// What it is the latest word on. Without a topic it keeps no order.
    pub topics: Vec<String>,
    /// The message, which the outbox does not look into. Without one, the letter only overtakes older ones.
    pub message: Option<Arc<str>>,
    /// The recipients.
    pub members: Vec<McpttId>,
    /// For how long it is retried. Without a limit, until it is overtaken.
    pub lifetime: Option<Duration>,
}

/// What one decision does to the outbox.
#[derive(Debug, Default)]
pub struct Plan {
    /// Older batches that new ones wait for, each with the members who are no longer owed it.
    followed: Vec<(Uuid, Bits)>,
    new: Vec<NewBatch>,
}

#[derive(Debug)]
struct NewBatch {
    id: Uuid,
    topics: String,
    message: Arc<str>,
    members: Vec<McpttId>,
    lifetime: Option<Duration>,
    waits: bool,
}

impl Plan {
    /// `existing` must include each of the group's batches that shares a topic with a letter.
    pub fn new(existing: &[Batch], letters: Vec<Letter>) -> Self {
        let mut plan = Self::default();
        let mut overtaken: Vec<Option<HashSet<usize>>> = vec![None; existing.len()];
        for letter in &letters {
            let older = || existing.iter().enumerate().filter(|(_, batch)| batch.shares_a_topic(&letter.topics));
            let mut waiting: HashSet<&str> = HashSet::new();
            if older().next().is_some() {
                let addressed: HashSet<&str> = letter.members.iter().map(|member| member.as_str()).collect();
                for (index, batch) in older() {
                    let mut met = batch.unsettled().filter(|member| addressed.contains(member)).peekable();
                    if met.peek().is_none() {
                        continue;
                    }
                    waiting.extend(met);
                    let slots = overtaken[index].get_or_insert_default();
                    if batch.topics.iter().all(|topic| letter.topics.contains(topic)) {
                        slots.extend(
                            batch.members().enumerate().filter(|(_, m)| addressed.contains(m)).map(|(slot, _)| slot),
                        );
                    }
                }
            }
            // Those who wait get rows of their own, so that everyone else is sent to straight after the commit.
            let (later, now): (Vec<_>, Vec<_>) = letter.members.iter().partition(|m| waiting.contains(m.as_str()));
            plan.add(letter, &now, false);
            plan.add(letter, &later, true);
        }
        for (batch, slots) in existing.iter().zip(overtaken) {
            let bits = slots.map(|slots| Bits::from_fn(batch.members().count(), |slot| slots.contains(&slot)));
            plan.followed.extend(bits.map(|bits| (batch.id, bits)));
        }
        plan
    }

    fn add(&mut self, letter: &Letter, members: &[&McpttId], waits: bool) {
        let Some(message) = &letter.message else { return };
        // The services work on successive batches at the same time, and a small first one gets them all going sooner.
        let (first, rest) = members.split_at(if members.len() > BATCH_SIZE { BATCH_SIZE / 3 } else { 0 });
        let size = rest.len().div_ceil(rest.len().div_ceil(BATCH_SIZE).max(1)).max(1);
        self.new.extend(first.chunks(BATCH_SIZE).chain(rest.chunks(size)).map(|members| NewBatch {
            id: Uuid::now_v7(),
            topics: letter.topics.join(" "),
            message: message.clone(),
            members: members.iter().copied().cloned().collect(),
            lifetime: letter.lifetime,
            waits,
        }));
    }

    /// Appends `WITH` items that apply the plan if the item named `decided` has a row, whose `version` orders them.
    pub fn push_sql(&self, query: &mut QueryBuilder<Postgres>, group: &GroupId) {
        push_plans(query, &[(group, self)], "true");
    }

    /// The same for the plans of several groups, each by the row with its `group_id`.
    pub fn push_sql_of_groups(query: &mut QueryBuilder<Postgres>, plans: &[(&GroupId, &Self)]) {
        push_plans(query, plans, "decided.group_id = planned.group_id");
    }

    /// To how many members it writes.
    pub fn size(&self) -> usize {
        self.new.iter().map(|batch| batch.members.len()).sum()
    }

    /// The batches of [`into_claims`](Self::into_claims).
    pub fn first_attempts(&self) -> impl Iterator<Item = Uuid> {
        self.new.iter().filter(|batch| !batch.waits).map(|batch| batch.id)
    }

    /// Whether some members wait for older batches, and so need [`claim_due`](super::claim_due).
    pub fn has_waiting(&self) -> bool {
        self.new.iter().any(|batch| batch.waits)
    }

    /// The first attempts, whose leases the commit has taken. The smallest come first, so that a receipt, or a
    /// few radio users, do not wait behind a large group.
    pub fn into_claims(mut self) -> impl Iterator<Item = Claim> {
        self.new.sort_by_key(|batch| batch.members.len());
        self.new.into_iter().filter(|batch| !batch.waits).map(|NewBatch { id, message, members, .. }| Claim {
            batch: id,
            attempt: 1,
            size: members.len(),
            message,
            members: (0..).zip(members).collect(),
        })
    }
}

/// `condition` relates `decided` to each row of `planned`.
fn push_plans(query: &mut QueryBuilder<Postgres>, plans: &[(&GroupId, &Plan)], condition: &str) {
    let followed =
        plans.iter().flat_map(|(group, plan)| plan.followed.iter().map(|(id, bits)| (*id, (group.as_str(), bits))));
    let (ids, (groups, overtaken)): (Vec<_>, (Vec<_>, Vec<_>)) = followed.unzip();
    if !ids.is_empty() {
        // An older batch that is still owed is tried at once, so that its back-off does not delay the new one.
        query.push(
            ", followed AS (
                UPDATE outbox SET pending = pending & ~overtaken::varbit, followed = true, due_at = leased_until
                FROM decided, unnest(",
        );
        query
            .separated(", ")
            .push_bind(&ids)
            .push_bind(groups)
            .push_bind(overtaken.into_iter().cloned().collect::<Vec<_>>());
        query.push(format_args!(
            ") planned(id, group_id, overtaken) WHERE {condition} AND outbox.id = planned.id AND outbox.id = ANY("
        ));
        query.push_bind(ids).push("))");
    }
    let (groups, new): (Vec<&str>, Vec<&NewBatch>) =
        plans.iter().flat_map(|(group, plan)| plan.new.iter().map(|batch| (group.as_str(), batch))).unzip();
    if new.is_empty() {
        return;
    }
    query.push(
        ", enqueued AS (
            INSERT INTO outbox (id, group_id, sequence, topics, message, members, pending, flying, attempt,
                                leased_until, due_at, expires_at)
            SELECT id, planned.group_id, version, string_to_array(topics, ' '), message, string_to_array(members, ' '), everyone,
                   CASE WHEN waits THEN ~everyone ELSE everyone END, (NOT waits)::int,
                   CASE WHEN waits THEN now() ELSE due END, due,
                   coalesce(now() + make_interval(secs => lifetime), 'infinity')
            FROM decided, unnest(",
    );
    (query.separated(", "))
        .push_bind(groups)
        .push_bind(column(&new, |batch| batch.id))
        .push_bind(column(&new, |batch| batch.topics.as_str()))
        .push_bind(column(&new, |batch| &*batch.message))
        .push_bind(column(&new, |batch| joined(&batch.members)))
        .push_bind(column(&new, |batch| batch.members.len() as i32))
        .push_bind(column(&new, |batch| batch.waits))
        .push_bind(column(&new, |batch| batch.lifetime.map(|lifetime| lifetime.as_secs_f64())));
    query.push(
        ") planned(group_id, id, topics, message, members, size, waits, lifetime),
            LATERAL (SELECT repeat('1', size)::varbit AS everyone, now() + CASE WHEN waits THEN ",
    );
    query
        .push_bind(RECHECK)
        .push(" ELSE ")
        .push_bind(LEASE)
        .push(format_args!(" END AS due) derived WHERE {condition})"));
}
