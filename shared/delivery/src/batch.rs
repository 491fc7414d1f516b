//! A message to some members, as it is stored until they all have it.

use std::collections::BTreeMap;

use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use crate::timing::{FIRST_LEASE, Micros, RECHECK, TIMER_F};
use crate::{BATCH_SIZE, Priority, Slots, Work};

/// Who takes a batch on to its members. Each has a window of its own, so a slow one holds up no other.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    /// Our participating function.
    #[default]
    Own,
    /// Our interworking function.
    Radio,
    /// The participating function of the partner with this domain.
    Partner(String),
}

/// What the rules need to know of a message. They never look at its text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    /// The group that it is about.
    pub group: GroupId,
    /// Where it goes.
    pub destination: Destination,
    /// What it gives the latest state of, such as one user's alert. Without a topic it keeps no order.
    pub topics: Vec<String>,
    /// Whether it says that an alert stands.
    pub raises: bool,
    /// Whether it has no text, and only replaces older messages that its members are no longer owed.
    pub is_recall: bool,
    /// For how long it is tried. Without a limit, until it is replaced.
    pub lifetime: Option<Micros>,
}

impl Message {
    /// Shares out the members of a message, which must be sorted, among batches.
    pub fn split(members: &[McpttId]) -> impl Iterator<Item = &[McpttId]> {
        // The services work on successive batches at the same time, and a small first one gets them all going sooner.
        let (first, rest) = members.split_at(if members.len() > BATCH_SIZE { BATCH_SIZE / 3 } else { 0 });
        let size = rest.len().div_ceil(rest.len().div_ceil(BATCH_SIZE).max(1)).max(1);
        first.chunks(BATCH_SIZE).chain(rest.chunks(size))
    }

    /// Whether it says all that an older message says, which a member who gets this one then need not get.
    pub fn replaces(&self, older: &Self) -> bool {
        older.topics.iter().all(|topic| self.topics.contains(topic))
    }
}

/// One message to up to [`BATCH_SIZE`] members. Its instants are those of the store's clock.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    /// Its ID.
    pub id: Uuid,
    /// What it says.
    pub message: Message,
    /// Orders the messages of one group.
    pub sequence: i64,
    /// To whom.
    pub members: Vec<McpttId>,
    /// When it was stored.
    pub created_at: Micros,
    /// How far it has come.
    pub state: State,
    /// Changes whenever the stored batch does.
    pub revision: i64,
}

/// The part of a batch that changes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct State {
    /// Members who are still owed the message. This set only shrinks.
    pub pending: Slots,
    /// Members to whom the current attempt may be sending it.
    pub in_flight: Slots,
    /// The number of the current attempt, or of the last. It is 0 before the first.
    pub attempt: i32,
    /// Until when the current attempt has the batch.
    pub leased_until: Micros,
    /// How many attempts have ended with a member unreached.
    pub failures: i32,
    /// When it is next to be looked at.
    pub due_at: Micros,
    /// By attempt: requests that may still arrive, though the attempt is over.
    pub at_next_hop: BTreeMap<i32, AtNextHop>,
    /// Whether a newer batch has had to wait for this one.
    pub is_followed: bool,
}

/// Requests that lie in a proxy or in a stalled connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AtNextHop {
    /// Whose they are.
    pub members: Slots,
    /// When the next hop will have given up on them.
    pub until: Micros,
    /// That of the report which said so.
    pub revision: u16,
    /// Set if no report said so, and they only may lie there: when the attempt's lease ran out.
    pub unreported_at: Option<Micros>,
}

/// A change to one stored batch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Write {
    /// The batch.
    pub id: Uuid,
    /// The revision that it must still have.
    pub revision: i64,
    /// Its new state; nothing if it is finished, and is to be removed.
    pub state: Option<State>,
    /// Members of an attempt that has ended without a report. After Timer F they are to be sent the alert's state
    /// again if that differs from this message, in case this one came last.
    pub unreported: Slots,
}

impl State {
    /// That of a new batch. One that `starts` is stored with the lease of its first attempt.
    pub fn new(size: usize, starts: bool, now: Micros) -> Self {
        let state = Self { pending: Slots::all(size), leased_until: now, due_at: now + RECHECK, ..Self::default() };
        if starts { state.with_attempt(Slots::all(size), now) } else { state }
    }

    pub(crate) fn with_attempt(self, members: Slots, now: Micros) -> Self {
        let leased_until = now + FIRST_LEASE;
        Self { in_flight: members, attempt: self.attempt + 1, leased_until, due_at: leased_until, ..self }
    }

    /// Whether nobody is owed the message, and no copy of it can still arrive.
    pub(crate) fn is_finished(&self) -> bool {
        (self.pending | self.in_flight).is_empty() && self.at_next_hop.values().all(|it| it.members.is_empty())
    }
}

impl Batch {
    /// What a scheduler needs to know of it.
    pub fn work(&self) -> Work {
        let (Message { group, destination, .. }, size) = (&self.message, self.state.pending.len());
        Work::new(self.id, group.clone(), destination.clone(), size, Priority::of(self.state.failures, size))
    }

    /// Its state with whatever has run out by now, and the members of an attempt that has ended without a report.
    ///
    /// Every edge has reported on the attempts whose leases ended by `reported_until`.
    pub(crate) fn state_at(&self, now: Micros, reported_until: Micros) -> (State, Slots) {
        let mut state = self.state.clone();
        if self.message.lifetime.is_some_and(|lifetime| self.created_at + lifetime <= now) {
            state.pending = Slots::NONE;
        }
        let unreported = if state.leased_until <= now { std::mem::take(&mut state.in_flight) } else { Slots::NONE };
        // The interworking function has no connection to stall, and takes a message only while it is still owed.
        if self.message.destination == Destination::Radio {
            return (state, Slots::NONE);
        }
        if self.message.raises && !unreported.is_empty() {
            let (until, unreported_at) = (state.leased_until + TIMER_F, Some(state.leased_until));
            let revision = state.at_next_hop.get(&state.attempt).map_or(0, |known| known.revision);
            state.at_next_hop.insert(state.attempt, AtNextHop { members: unreported, until, revision, unreported_at });
        }
        state.at_next_hop.retain(|_, it| it.until > now && it.unreported_at.is_none_or(|at| at > reported_until));
        (state, unreported)
    }

    /// The write that gives it this state; nothing if it has that already, and is not finished.
    pub(crate) fn write(&self, state: State, unreported: Slots) -> Option<Write> {
        let state = Some(state).filter(|state| !state.is_finished());
        (state.as_ref() != Some(&self.state)).then_some(Write {
            id: self.id,
            revision: self.revision,
            state,
            unreported,
        })
    }
}
