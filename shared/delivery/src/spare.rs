//! Delivering alerts that only the spare stream has, and handing them over to the store once that is back.
//!
//! One replica *holds* each entry of the stream, and runs the usual rules on batches in its own memory. A group's
//! cancellations are refused while it has an entry. So none can overtake its alert if the holder keeps to three rules:
//!
//! 1. It sends only if it has lately seen that the entry is there.
//! 2. Before it removes the entry, it stops sending and tells the store which requests may still arrive.
//! 3. If it has taken the entry over, it first waits until the earlier holder must have stopped.
//!
//! Its instants are those of any clock that does not go back.

use std::collections::{BTreeMap, HashMap};

use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::model::{NewBatch, Store};
use crate::timing::{ENTRY_SEEN_FOR, LEASE, Micros, SECOND};
use crate::{Claim, Reading, Renewal, Report, Reservation, Scheduler, Slots, Work, claim, settle};

/// One replica's entries, each known by a key `K`.
pub struct Holder<K> {
    /// Its windows, which are not those for the store's batches.
    pub scheduler: Scheduler,
    store: Store,
    held: BTreeMap<K, Held>,
    keys: HashMap<Uuid, K>,
}

#[derive(Default)]
struct Held {
    batches: Vec<Uuid>,
    seen_at: Option<Micros>,
    is_stopped: bool,
    /// When an earlier holder must have stopped.
    alone_from: Option<Micros>,
    answers: Vec<(Micros, Vec<McpttId>)>,
}

/// An attempt that is to be sent.
#[derive(Debug, Clone)]
pub struct Started<K> {
    /// Its entry.
    pub key: K,
    /// Its batch.
    pub work: Work,
    /// All of the batch's.
    pub members: Vec<McpttId>,
    /// Its number, and those to send it to.
    pub claim: Claim,
    /// Its room.
    pub reservation: Reservation,
}

/// How far an entry's delivery has come.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Progress {
    /// Those who have it, and since when.
    pub answers: Vec<(Micros, Vec<McpttId>)>,
    /// Those who are still owed it.
    pub owed: Vec<McpttId>,
    /// Those for whom a request may still arrive, and for how much longer. Each list is sorted, and fits into a batch.
    pub may_arrive: Vec<(Vec<McpttId>, Micros)>,
}

impl<K> Default for Holder<K> {
    fn default() -> Self {
        Self { scheduler: Scheduler::default(), store: Store::default(), held: BTreeMap::new(), keys: HashMap::new() }
    }
}

fn named(members: &[McpttId], slots: Slots) -> Vec<McpttId> {
    slots.iter().filter_map(|slot| members.get(usize::from(slot)).cloned()).collect()
}

impl<K: Ord + Copy> Holder<K> {
    /// Takes on an entry. Nothing is sent before it has been [seen](Self::see).
    pub fn hold(&mut self, key: K, mut batches: Vec<NewBatch>, now: Micros) {
        for batch in &mut batches {
            // Every message here says that an alert stands, so their order does not matter.
            (batch.message.topics, batch.message.raises, batch.has_room) = (Vec::new(), true, false);
            self.keys.insert(batch.id, key);
        }
        self.held.insert(key, Held { batches: batches.iter().map(|batch| batch.id).collect(), ..Held::default() });
        self.store.insert(batches, 0, now);
    }

    /// The stream has shown the entry, and no other holder's for the same members, when it was asked at this instant.
    pub fn see(&mut self, key: K, asked_at: Micros) {
        let Some(held) = self.held.get_mut(&key) else { return };
        if held.seen_at.is_none() {
            let batches = held.batches.iter().filter_map(|id| self.store.batch(*id));
            batches.for_each(|batch| self.scheduler.push(batch.work()));
        }
        held.seen_at = held.seen_at.max(Some(asked_at));
    }

    /// An earlier holder's entry has been removed by now.
    pub fn take_over(&mut self, key: K, now: Micros) {
        self.held.entry(key).and_modify(|held| held.alone_from = Some(now + ENTRY_SEEN_FOR + LEASE));
    }

    /// Sends no more of an entry, because the store has its alert.
    pub fn stop(&mut self, key: K) {
        self.held.entry(key).and_modify(|held| held.is_stopped = true);
    }

    fn may_send(&self, batch: Uuid, now: Micros) -> bool {
        let held = self.keys.get(&batch).and_then(|key| self.held.get(key));
        held.is_some_and(|held| !held.is_stopped && held.seen_at.is_some_and(|at| now - at < ENTRY_SEEN_FOR))
    }

    /// Looks for batches that are due.
    pub fn poll(&mut self, now: Micros) {
        let mut due = self.store.due(self.scheduler.wants_later_retries(now), now);
        due.retain(|work| self.may_send(work.batch, now));
        due.into_iter().for_each(|work| self.scheduler.push(work));
    }

    /// A sign of life ends a member's wait for the next retry.
    pub fn hear_from(&mut self, users: &[McpttId]) {
        self.store.owed_to(users).into_iter().for_each(|work| self.scheduler.push(work));
    }

    /// The next attempt that there is room for.
    pub fn next(&mut self, now: Micros) -> Option<Started<K>> {
        while let Some((work, reservation)) = self.scheduler.next(now) {
            if let Some(reading) = self.store.read(work.batch, now).filter(|_| self.may_send(work.batch, now)) {
                // Edges cannot check in, so an attempt without a report may lie anywhere.
                let reading = Reading { reported_until: Micros::MIN, ..reading };
                let claimed = claim(&reading, &work);
                self.store.write(&claimed.writes, now);
                self.store.rechecks.clear();
                claimed.next.into_iter().for_each(|(work, wait)| self.scheduler.push_at(work, now + wait));
                if let Some(claim) = claimed.claim {
                    let (key, members) = (self.keys[&work.batch], reading.batch.members);
                    return Some(Started { key, work, members, claim, reservation });
                }
            }
            self.scheduler.release(reservation);
        }
        None
    }

    /// Takes an edge's report, and gives the answer; nothing if the batch is not one of a held entry.
    pub fn report(&mut self, id: Uuid, attempt: i32, report: &Report, now: Micros) -> Option<Renewal> {
        let may_send = self.may_send(id, now);
        let held = self.held.get_mut(self.keys.get(&id)?)?;
        let Some(batch) = self.store.batch(id) else { return Some(Renewal::default()) };
        let mut answered = named(&batch.members, report.reached & batch.state.pending);
        match held.answers.last_mut() {
            _ if answered.is_empty() => {}
            // The store keeps a row for each instant.
            Some((at, earlier)) if now - *at < SECOND / 20 => earlier.append(&mut answered),
            _ => held.answers.push((now, answered)),
        }
        let settled = settle(batch, attempt, report, now);
        self.store.write(settled.write.as_slice(), now);
        settled.next.into_iter().for_each(|work| self.scheduler.push(work));
        Some(if may_send { settled.renewal } else { Renewal::default() })
    }

    /// What the store has to be told; nothing until the entry has been stopped, and its attempts are over.
    pub fn progress(&self, key: K, now: Micros) -> Option<Progress> {
        let held = self.held.get(&key).filter(|held| held.is_stopped)?;
        let mut progress = Progress { answers: held.answers.clone(), ..Progress::default() };
        for batch in held.batches.iter().filter_map(|id| self.store.batch(*id)) {
            if batch.state.leased_until > now {
                return None;
            }
            let (state, _) = batch.state_at(now, Micros::MIN);
            progress.owed.extend(named(&batch.members, state.pending));
            let requests = state.at_next_hop.values().filter(|it| !it.members.is_empty());
            progress.may_arrive.extend(requests.map(|it| (named(&batch.members, it.members), it.until - now)));
        }
        Some(progress)
    }

    /// Whether the entry may be removed, once the store has its [progress](Self::progress).
    pub fn may_remove(&self, key: K, now: Micros) -> bool {
        self.held.get(&key).is_some_and(|held| held.alone_from.is_none_or(|from| from <= now))
    }

    /// The entry has been removed, or another replica has taken it over.
    pub fn forget(&mut self, key: K) {
        for batch in self.held.remove(&key).into_iter().flat_map(|held| held.batches) {
            self.keys.remove(&batch);
            self.store.remove(batch);
        }
    }

    /// How many entries it holds.
    pub fn count(&self) -> usize {
        self.held.len()
    }
}

/// What a reading of the stream means for an entry that this replica has added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is the only one for its members, so it is to be [seen](Holder::see).
    Sole,
    /// Those of earlier holders are to be removed, and then it is to be [taken over](Holder::take_over).
    BesideEarlier,
    /// Another replica has taken it over, so it is to be [forgotten](Holder::forget).
    TakenOver,
    /// Another replica has stored the alert, which may be over by now. Sending is to be [stopped](Holder::stop).
    StoredByAnother,
}

impl Standing {
    /// `found` are the generations that a reading has shown, which began after the own one was added.
    ///
    /// A replica `is_new_heir` from adding a later generation until it has seen the earlier one beside it. If that is gone
    /// first, the group's cancellations may have been accepted in between.
    pub fn of(own: u32, found: &[u32], is_new_heir: bool) -> Self {
        if found.iter().any(|other| *other > own) {
            Self::TakenOver
        } else if !found.contains(&own) {
            Self::StoredByAnother
        } else if found.iter().any(|other| *other < own) {
            Self::BesideEarlier
        } else if is_new_heir {
            Self::StoredByAnother
        } else {
            Self::Sole
        }
    }
}
