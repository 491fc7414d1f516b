//! A store in memory. It defines what the rules expect of the real one, and stands in for that in the simulator and
//! while PostgreSQL is away.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use crate::timing::{EDGE_FORGOTTEN_AFTER, Micros, TIMER_F};
use crate::{AtNextHop, Batch, Message, Reading, Slots, State, Work, Write};

/// A poll gives at most so many batches of one group and priority, so that no group hides another.
pub const DUE_OF_A_GROUP: usize = 64;
/// And so many in all.
pub const DUE_IN_ALL: usize = 2048;

/// A batch that is to be stored.
#[derive(Debug, Clone)]
pub struct NewBatch {
    /// Its ID.
    pub id: Uuid,
    /// What it says.
    pub message: Message,
    /// To whom, sorted.
    pub members: Vec<McpttId>,
    /// Whether its replica has room to send it at once.
    pub has_room: bool,
}

/// Members who may have got a message after a newer one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Recheck {
    /// The message.
    pub message: Message,
    /// The members.
    pub members: Vec<McpttId>,
    /// When it can no longer arrive.
    pub due_at: Micros,
}

/// Each method is one atomic step, and `now` is the store's clock.
#[derive(Debug, Default)]
pub struct Store {
    batches: BTreeMap<Uuid, Batch>,
    by_topic: HashMap<(GroupId, String), BTreeSet<Uuid>>,
    revisions: i64,
    /// Each edge's `reported_until`, and when it last checked in.
    edges: BTreeMap<Uuid, (Micros, Micros)>,
    /// By the batch that they come from.
    pub rechecks: BTreeMap<Uuid, Recheck>,
}

impl Store {
    /// Every batch.
    pub fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.batches.values()
    }

    /// Stores the batches of one decision, and says of each whether its first attempt has started; nothing if it was
    /// not worth storing.
    ///
    /// It starts if there is room and it has no neighbours. A recall without neighbours has nothing to recall.
    pub fn insert(&mut self, new: Vec<NewBatch>, sequence: i64, now: Micros) -> Vec<Option<bool>> {
        let starts = |new: &NewBatch| match self.neighbours(&new.message, &new.members).next() {
            None if new.message.is_recall => None,
            neighbour => Some(new.has_room && neighbour.is_none()),
        };
        let outcomes: Vec<Option<bool>> = new.iter().map(starts).collect();
        for (NewBatch { id, message, members, .. }, starts) in new.into_iter().zip(&outcomes) {
            let Some(state) = starts.map(|starts| State::new(members.len(), starts, now)) else { continue };
            self.put(Batch { id, message, sequence, members, created_at: now, state, revision: 0 });
        }
        outcomes
    }

    /// The batches that share a topic with a message, and whose range of members meets that of these.
    fn neighbours<'a>(&'a self, message: &Message, members: &'a [McpttId]) -> impl Iterator<Item = &'a Batch> {
        let on_topics = message.topics.iter().filter_map(|it| self.by_topic.get(&(message.group.clone(), it.clone())));
        let ids: BTreeSet<&Uuid> = on_topics.flatten().collect();
        let meets = move |it: &&Batch| it.members.first() <= members.last() && it.members.last() >= members.first();
        ids.into_iter().map(|id| &self.batches[id]).filter(meets)
    }

    /// A batch, with its neighbours from other decisions.
    pub fn read(&self, id: Uuid, now: Micros) -> Option<Reading> {
        let batch = self.batches.get(&id)?.clone();
        let neighbours = self.neighbours(&batch.message, &batch.members).filter(|it| it.sequence != batch.sequence);
        let recent = self.edges.values().filter(|(_, seen_at)| *seen_at > now - EDGE_FORGOTTEN_AFTER);
        let reported_until = recent.map(|(until, _)| *until).min().unwrap_or(now);
        Some(Reading { now, reported_until, neighbours: neighbours.cloned().collect(), batch })
    }

    /// Applies all of these, or none if any of their batches has changed.
    pub fn write(&mut self, writes: &[Write], now: Micros) -> bool {
        if !writes.iter().all(|write| self.batches.get(&write.id).is_some_and(|it| it.revision == write.revision)) {
            return false;
        }
        for write in writes {
            let batch = self.batches.get_mut(&write.id).expect("it has just been found");
            if !write.unreported.is_empty() {
                let mut members = self.rechecks.remove(&write.id).map(|known| known.members).unwrap_or_default();
                members.extend(write.unreported.iter().map(|slot| batch.members[usize::from(slot)].clone()));
                members.sort();
                members.dedup();
                let recheck = Recheck { message: batch.message.clone(), members, due_at: now + TIMER_F };
                self.rechecks.insert(write.id, recheck);
            }
            self.revisions += 1;
            match &write.state {
                Some(state) => (batch.state, batch.revision) = (state.clone(), self.revisions),
                None => _ = self.remove(write.id),
            }
        }
        true
    }

    /// Removes a batch whose members have all answered this attempt, unless an earlier attempt may have left a request
    /// at the next hop. Gives the newer batches that may have waited for it.
    pub fn remove_if_finished(&mut self, id: Uuid, attempt: i32) -> Option<Vec<Work>> {
        let state = &self.batches.get(&id)?.state;
        if state.attempt != attempt || state.at_next_hop.keys().any(|other| *other != attempt) {
            return None;
        }
        let batch = self.remove(id)?;
        let neighbours = self.neighbours(&batch.message, &batch.members);
        Some(neighbours.filter(|it| batch.state.is_followed && it.sequence > batch.sequence).map(Batch::work).collect())
    }

    /// One batch.
    pub fn batch(&self, id: Uuid) -> Option<&Batch> {
        self.batches.get(&id)
    }

    /// Stores a batch that is owed to nobody, so that its members' next cancellation waits until the given time.
    pub fn hold_back(&mut self, id: Uuid, message: Message, members: Vec<McpttId>, until: Micros, now: Micros) {
        let request =
            AtNextHop { members: Slots::all(members.len()), until, revision: 0, unreported_at: Some(Micros::MAX) };
        let state = State { attempt: 1, due_at: until, at_next_hop: [(1, request)].into(), ..State::default() };
        self.put(Batch { id, message, sequence: 0, members, created_at: now, state, revision: 0 });
    }

    fn put(&mut self, batch: Batch) {
        for topic in &batch.message.topics {
            self.by_topic.entry((batch.message.group.clone(), topic.clone())).or_default().insert(batch.id);
        }
        self.batches.insert(batch.id, batch);
    }

    pub(crate) fn remove(&mut self, id: Uuid) -> Option<Batch> {
        let batch = self.batches.remove(&id)?;
        for key in batch.message.topics.iter().map(|topic| (batch.message.group.clone(), topic.clone())) {
            if self.by_topic.get_mut(&key).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.by_topic.remove(&key);
            }
        }
        Some(batch)
    }

    /// Some of the batches that are due: each group's longest overdue, then each group's next, and so on.
    pub fn due(&self, with_later_retries: bool, now: Micros) -> Vec<Work> {
        let mut due: Vec<&Batch> =
            self.batches().filter(|it| it.state.due_at.max(it.state.leased_until) <= now).collect();
        due.retain(|batch| with_later_retries || batch.state.failures < 2 || batch.state.pending.is_empty());
        due.sort_by_key(|batch| batch.state.due_at);
        let mut counts: HashMap<(&GroupId, &crate::Destination, i32), usize> = HashMap::new();
        let ranked = due.into_iter().map(|batch| {
            let count = counts.entry((&batch.message.group, &batch.message.destination, batch.state.failures.min(2)));
            (*count.and_modify(|count| *count += 1).or_insert(1), batch)
        });
        let mut ranked: Vec<(usize, &Batch)> = ranked.filter(|(rank, _)| *rank <= DUE_OF_A_GROUP).collect();
        ranked.sort_by_key(|(rank, batch)| (batch.state.failures.min(2), *rank));
        ranked.into_iter().take(DUE_IN_ALL).map(|(_, batch)| batch.work()).collect()
    }

    /// The batches that have failed, and are still owed to any of these users, for those users.
    pub fn owed_to(&self, users: &[McpttId]) -> Vec<Work> {
        let theirs = |batch: &Batch| {
            let slots = batch.state.pending.iter().filter(|slot| users.contains(&batch.members[usize::from(*slot)]));
            Some(slots.collect::<Slots>()).filter(|it| !it.is_empty()).map(|it| batch.work().at_once_for(it))
        };
        self.batches().filter(|batch| batch.state.failures > 0).filter_map(theirs).collect()
    }

    /// Notes that a message has reached these members so late that a newer one may have come first.
    pub fn add_recheck(&mut self, id: Uuid, message: Message, members: Vec<McpttId>, now: Micros) {
        self.rechecks.insert(id, Recheck { message, members, due_at: now });
    }

    /// Notes an edge's check-in.
    pub fn check_in(&mut self, edge: Uuid, reported_until: Micros, now: Micros) {
        let known = self.edges.entry(edge).or_default();
        *known = (known.0.max(reported_until), now);
        self.edges.retain(|_, (_, seen_at)| *seen_at > now - EDGE_FORGOTTEN_AFTER);
    }
}
