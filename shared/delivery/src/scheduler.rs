//! Which batch a replica takes next, and whether there is room for it.
//!
//! The scheduler only remembers which batches are worth a look. The store has them all, so whatever a scheduler
//! forgets or loses is found again there. Its instants are those of any clock that does not go back.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};

use tocsin_mcptt::GroupId;
use uuid::Uuid;

use crate::timing::{LEASE, LONGEST_BACKOFF, Micros, SECOND};
use crate::{Destination, Slots};

/// In the order in which they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Priority {
    /// A first attempt, or one for a member who has just been heard from.
    First,
    /// The first retry, which is promised within five seconds.
    Retry,
    /// Any later retry. These share a budget.
    Budgeted,
}

impl Priority {
    /// That of a batch with so many failures and pending members.
    pub fn of(failures: i32, pending: usize) -> Self {
        match failures {
            0 => Self::First,
            2.. if pending > 0 => Self::Budgeted,
            _ => Self::Retry,
        }
    }
}

/// A batch that is worth a look.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Work {
    /// The batch.
    pub batch: Uuid,
    /// Its group.
    pub group: GroupId,
    /// Where it goes.
    pub destination: Destination,
    /// To how many members at most.
    pub size: usize,
    /// Its place in the order.
    pub priority: Priority,
    /// Whether it is tried before it is due.
    pub ends_backoff: bool,
    /// Set if it is tried for these members only.
    pub only: Option<Slots>,
}

impl Work {
    /// For all of a batch's pending members, once it is due.
    pub fn new(batch: Uuid, group: GroupId, destination: Destination, size: usize, priority: Priority) -> Self {
        Self { batch, group, destination, size, priority, ends_backoff: false, only: None }
    }

    /// The same, as a first attempt and without waiting until it is due.
    pub fn at_once(self) -> Self {
        Self { priority: Priority::First, ends_backoff: true, ..self }
    }

    /// The same, for members who have been heard from.
    pub fn at_once_for(self, members: Slots) -> Self {
        Self { size: members.len(), only: Some(members), ..self.at_once() }
    }
}

/// How much one replica sends to one destination. The unit is a notification.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// How many may have been claimed and not yet written by an edge. That is so few that no lease runs down
    /// meanwhile. If one does, the window shrinks, to as little as a quarter.
    pub window: usize,
    /// How many of those may be one group's.
    pub group_share: usize,
    /// How many later retries there may be each second, to members who stay unreached.
    pub retries_a_second: i64,
    /// How many of those may be saved up.
    pub retry_burst: i64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { window: 8192, group_share: 3072, retries_a_second: 250, retry_burst: 20_000 }
    }
}

/// Even a batch of one takes this much of the window, which bounds the number of attempts.
const LEAST_ROOM: usize = 16;
/// What a retry costs beside its members: its statements and events.
const COST_OF_A_BATCH: i64 = 50;
/// What a member who is reached gives back to the budget. When a core comes back, retries so speed up by themselves.
const REFUND: i64 = 2 * COST_OF_A_BATCH;
const MANY_RETRIES: usize = 16;
/// Beyond this many, work is left to be found in the store.
const MOST_WAITING: usize = 100_000;

/// Room in a window. It is given back by [`Scheduler::release`], or else when a lease would have run out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reservation(pub u64);

struct Reserved {
    destination: Destination,
    group: GroupId,
    room: usize,
    until: Micros,
}

/// The batches that wait with one priority. Their groups take turns.
#[derive(Default)]
struct Queue {
    turns: VecDeque<GroupId>,
    batches: HashMap<GroupId, VecDeque<Uuid>>,
    work: HashMap<Uuid, Work>,
}

impl Queue {
    fn push(&mut self, work: Work) {
        match self.work.entry(work.batch) {
            Entry::Occupied(mut known) => {
                let known = known.get_mut();
                known.only = known.only.zip(work.only).map(|(one, other)| one | other);
                known.size = known.only.map_or(known.size.max(work.size), |only| only.len());
                known.ends_backoff |= work.ends_backoff;
            }
            Entry::Vacant(new) => {
                let batches = self.batches.entry(work.group.clone()).or_default();
                self.turns.extend(batches.is_empty().then(|| work.group.clone()));
                batches.push_back(work.batch);
                new.insert(work);
            }
        }
    }

    /// The next batch of the first group in turn that has room for it, with that group's place.
    fn peek(&self, has_room: impl Fn(&Work) -> bool) -> Option<(usize, &Work)> {
        let heads = self.turns.iter().map(|group| &self.work[&self.batches[group][0]]);
        heads.enumerate().find(|(_, work)| has_room(work))
    }

    fn pop(&mut self, place: usize) -> Option<Work> {
        let group = self.turns.remove(place)?;
        let batches = self.batches.get_mut(&group)?;
        let work = self.work.remove(&batches.pop_front()?);
        if batches.is_empty() {
            self.batches.remove(&group);
        } else {
            self.turns.push_back(group);
        }
        work
    }
}

/// What is known of one destination.
#[derive(Default)]
struct Window {
    taken: usize,
    taken_by_group: HashMap<GroupId, usize>,
    /// How far it is below its limit, because room has not come back in time.
    shrunk_by: usize,
    /// By priority.
    queues: [Queue; 3],
    /// The retry budget is full again at this instant.
    budget_full_at: Micros,
}

fn room_for(work: &Work) -> usize {
    work.size.max(LEAST_ROOM)
}

impl Window {
    fn has_room(&self, work: &Work, limits: &Limits) -> bool {
        self.taken + room_for(work) <= limits.window - self.shrunk_by
    }

    fn is_within_share(&self, work: &Work, limits: &Limits) -> bool {
        let share = limits.group_share.min((limits.window - self.shrunk_by) / 2);
        self.taken_by_group.get(&work.group).unwrap_or(&0) + room_for(work) <= share
    }

    fn next(&mut self, limits: &Limits, now: Micros) -> Option<Work> {
        let in_time = |cost: i64| cost * SECOND / limits.retries_a_second;
        let (priority, (place, work)) = (self.queues.iter().enumerate())
            .find_map(|(priority, queue)| Some((priority, queue.peek(|work| self.is_within_share(work, limits))?)))?;
        if !self.has_room(work, limits) {
            return None;
        }
        if work.priority == Priority::Budgeted {
            let full_at = self.budget_full_at.max(now) + in_time(work.size as i64 + COST_OF_A_BATCH);
            if full_at > now + in_time(limits.retry_burst) {
                return None;
            }
            self.budget_full_at = full_at;
        }
        self.queues[priority].pop(place)
    }
}

/// One replica's windows, and the work that waits for room in them.
#[derive(Default)]
pub struct Scheduler {
    limits: Limits,
    windows: BTreeMap<Destination, Window>,
    /// The oldest first.
    reservations: BTreeMap<Reservation, Reserved>,
    last_reservation: u64,
    /// Work that is to be queued later.
    postponed: BTreeMap<(Micros, Uuid), Work>,
    /// When the store was last asked for later retries.
    fetched_retries_at: Micros,
}

impl Scheduler {
    /// One with other limits than the default.
    pub fn new(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// Takes room for a batch that is about to be stored, so that its first attempt can start with that commit.
    pub fn reserve(&mut self, work: &Work, now: Micros) -> Option<Reservation> {
        let window = self.windows.entry(work.destination.clone()).or_default();
        let has_room = window.is_within_share(work, &self.limits) && window.has_room(work, &self.limits);
        has_room.then(|| self.take_room(work, now))
    }

    /// Notes a batch that is worth a look now.
    pub fn push(&mut self, work: Work) {
        if self.waiting() < MOST_WAITING {
            self.windows.entry(work.destination.clone()).or_default().queues[work.priority as usize].push(work);
        }
    }

    /// Notes one that will be at a later instant.
    pub fn push_at(&mut self, work: Work, at: Micros) {
        if self.postponed.len() < MOST_WAITING {
            self.postponed.insert((at, work.batch), work);
        }
    }

    /// The next batch that there is room for, with that room. Ask again after any other call, and at each poll.
    pub fn next(&mut self, now: Micros) -> Option<(Work, Reservation)> {
        while let Some((reservation, _)) = self.reservations.first_key_value().filter(|(_, it)| it.until <= now) {
            self.give_back(*reservation, true);
        }
        while let Some(due) = self.postponed.first_entry().filter(|first| first.key().0 <= now) {
            let work = due.remove();
            self.push(work);
        }
        let work = self.windows.values_mut().find_map(|window| window.next(&self.limits, now))?;
        let reservation = self.take_room(&work, now);
        Some((work, reservation))
    }

    /// Gives room back, because an edge has written the batch or because no attempt has started. Once is enough.
    pub fn release(&mut self, reservation: Reservation) {
        self.give_back(reservation, false);
    }

    /// Room that is overdue shows a queue on the way to the edge, which a smaller window lets drain.
    fn give_back(&mut self, reservation: Reservation, is_overdue: bool) {
        let Some(Reserved { destination, group, room, .. }) = self.reservations.remove(&reservation) else { return };
        let window = self.windows.entry(destination).or_default();
        window.taken -= room;
        window.shrunk_by = match is_overdue {
            true => (window.shrunk_by + room).min(self.limits.window / 4 * 3),
            false => window.shrunk_by.saturating_sub(room / 4),
        };
        if let Entry::Occupied(mut taken) = window.taken_by_group.entry(group) {
            *taken.get_mut() -= room;
            if *taken.get() == 0 {
                taken.remove();
            }
        }
    }

    /// A retry has reached so many members, so more retries are worth making.
    pub fn refund(&mut self, destination: &Destination, reached: usize) {
        if let Some(window) = self.windows.get_mut(destination) {
            window.budget_full_at -= reached as i64 * REFUND * SECOND / self.limits.retries_a_second;
        }
    }

    /// Whether the next poll is to fetch later retries too. While many wait for the budget, it would only find those again.
    pub fn wants_later_retries(&mut self, now: Micros) -> bool {
        let waiting: usize = self.windows.values().map(|it| it.queues[Priority::Budgeted as usize].work.len()).sum();
        let wants = waiting < MANY_RETRIES || now - self.fetched_retries_at >= LONGEST_BACKOFF;
        if wants {
            self.fetched_retries_at = now;
        }
        wants
    }

    /// How many batches wait for room or for the budget.
    pub fn waiting(&self) -> usize {
        self.windows.values().flat_map(|window| &window.queues).map(|queue| queue.work.len()).sum()
    }

    /// Whether any room is taken for a group.
    pub fn is_sending_to(&self, group: &GroupId) -> bool {
        self.windows.values().any(|window| window.taken_by_group.contains_key(group))
    }

    /// How much of all windows is taken.
    pub fn taken(&self) -> usize {
        self.windows.values().map(|window| window.taken).sum()
    }

    fn take_room(&mut self, work: &Work, now: Micros) -> Reservation {
        let (destination, group, room) = (work.destination.clone(), work.group.clone(), room_for(work));
        let window = self.windows.entry(destination.clone()).or_default();
        window.taken += room;
        *window.taken_by_group.entry(group.clone()).or_default() += room;
        self.last_reservation += 1;
        let reservation = Reservation(self.last_reservation);
        self.reservations.insert(reservation, Reserved { destination, group, room, until: now + LEASE });
        reservation
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn work(group: &str, size: usize, priority: Priority) -> Work {
        use std::sync::atomic::{AtomicU64, Ordering};
        static LAST: AtomicU64 = AtomicU64::new(0);
        let batch = Uuid::from_u64_pair(0, LAST.fetch_add(1, Ordering::Relaxed));
        Work::new(batch, format!("sip:{group}@example.org").parse().unwrap(), Destination::Own, size, priority)
    }

    fn all_there_is_room_for(scheduler: &mut Scheduler, now: Micros) -> Vec<(Work, Reservation)> {
        std::iter::from_fn(|| scheduler.next(now)).collect()
    }

    fn groups(taken: &[(Work, Reservation)]) -> String {
        taken.iter().map(|(work, _)| work.group.user()).collect()
    }

    #[test]
    fn first_attempts_go_before_retries_and_groups_take_turns() {
        let mut scheduler = Scheduler::default();
        for (group, priority) in [("z", Priority::Budgeted), ("y", Priority::Retry)] {
            scheduler.push(work(group, 1, priority));
        }
        ["a", "a", "a", "b", "c", "b"].into_iter().for_each(|group| scheduler.push(work(group, 1, Priority::First)));
        assert_eq!(groups(&all_there_is_room_for(&mut scheduler, 0)), "abcabayz");
    }

    #[test]
    fn a_huge_group_leaves_room_for_others_and_goes_on_as_room_comes_back() {
        let mut scheduler = Scheduler::default();
        (0..100).for_each(|_| scheduler.push(work("a", 512, Priority::First)));
        let taken = all_there_is_room_for(&mut scheduler, 0);
        assert_eq!(groups(&taken), "aaaaaa");
        assert!(scheduler.reserve(&work("b", 100, Priority::First), 0).is_some());
        [taken[0].1; 2].into_iter().for_each(|reservation| scheduler.release(reservation));
        assert_eq!(groups(&all_there_is_room_for(&mut scheduler, 0)), "a");
    }

    #[test]
    fn a_partner_that_takes_nothing_does_not_use_up_the_room_of_our_own_users() {
        let (mut scheduler, partner) = (Scheduler::default(), Destination::Partner("slow.example".into()));
        for group in 0..100 {
            scheduler.push(Work { destination: partner.clone(), ..work(&group.to_string(), 512, Priority::First) });
        }
        assert_eq!(all_there_is_room_for(&mut scheduler, 0).len(), 16);
        assert!(scheduler.reserve(&work("0", 512, Priority::First), 0).is_some());
        // None of that room has come back, so there is less of it.
        assert_eq!(all_there_is_room_for(&mut scheduler, LEASE).len(), 4);
    }

    #[test]
    fn later_retries_keep_to_their_budget_until_members_answer_again() {
        let mut scheduler = Scheduler::new(Limits { retries_a_second: 1000, ..Limits::default() });
        (0..1000).for_each(|_| scheduler.push(work("a", 450, Priority::Budgeted)));
        let retries_at = |scheduler: &mut Scheduler, now| {
            std::iter::from_fn(|| scheduler.next(now).map(|(_, reservation)| scheduler.release(reservation))).count()
        };
        assert_eq!([0, 0, 10 * SECOND].map(|now| retries_at(&mut scheduler, now)), [40, 0, 20]);
        scheduler.refund(&Destination::Own, 450);
        assert_eq!(retries_at(&mut scheduler, 10 * SECOND), 40);
    }
}
