//! The spare stream, and each replica as a holder: the same calls to the rules as the controlling service's `spare` makes.

use std::collections::{BTreeMap, HashSet};

use tocsin_delivery::model::NewBatch;
use tocsin_delivery::spare::{Holder, Progress, Standing};
use tocsin_delivery::timing::{Micros, POLL, READ_SPARE_EVERY, TIMER_F};
use tocsin_delivery::{Renewal, Report, Reservation, Stage};
use uuid::Uuid;

use crate::clients::{Notification, member_id, member_number};
use crate::replica::Attempt;
use crate::world::{Node, World};

#[derive(Clone, Copy)]
pub struct Entry {
    text: Notification,
    raised_at: Micros,
    generation: u32,
    /// A replica, and its incarnation.
    holder: (usize, u64),
}

#[derive(Default)]
pub struct Stream {
    pub entries: BTreeMap<(Notification, u32), Entry>,
    ever_added: HashSet<(Notification, u32)>,
}

impl Stream {
    pub fn has_alert_of(&self, group: usize) -> bool {
        self.entries.keys().any(|(text, _)| text.group == group)
    }

    fn add(&mut self, entry: Entry) -> bool {
        let key = (entry.text, entry.generation);
        self.ever_added.insert(key) && self.entries.insert(key, entry).is_none()
    }
}

#[derive(Default)]
pub struct Spare {
    pub holder: Holder<Notification>,
    held: BTreeMap<Notification, Held>,
}

struct Held {
    entry: Entry,
    step: Step,
    changed_at: Micros,
    is_new_heir: bool,
    has_earlier: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    OnlyInStream,
    Stored,
    HandedOver,
    Removed,
}

impl World {
    pub fn start_holder(&mut self, replica: usize) {
        self.read_stream(replica);
        self.keep_advancing(replica);
    }

    /// Whether this is a cancellation, and the stream shows that its originator has alerted again.
    pub fn is_overtaken(&self, text: Notification) -> bool {
        let is_own =
            |(alert, _): &(Notification, u32)| (alert.group, alert.originator) == (text.group, text.originator);
        !text.raises() && self.trouble.stream_down == 0 && self.stream.entries.keys().any(is_own)
    }

    fn spare(&mut self, replica: usize) -> (&mut Spare, Micros) {
        let now = self.clock(Node::Replica(replica));
        (&mut self.replicas[replica].spare, now)
    }

    fn others(&self, text: Notification) -> Vec<usize> {
        (0..self.setup.groups[text.group]).filter(|member| *member != text.originator).collect()
    }

    /// A commit has failed. `stored` is the alert that it has raised all the same.
    pub fn keep(&mut self, replica: usize, group: usize, originator: usize, stored: Option<Notification>) {
        let node = Node::Replica(replica);
        let (holder, asked_at) = ((replica, self.process(node).incarnation), self.clock(node));
        let add = move |world: &mut Self| {
            let text = match stored {
                Some(text) if text.raises() && world.clients.current(text) == text => text,
                None if !world.clients.stands(group, originator) => world.clients.raise_unstored(group, originator),
                _ => return None,
            };
            let entry = Entry { text, raised_at: world.now, generation: 0, holder };
            world.stream.add(entry).then_some(entry)
        };
        self.ask_stream(node, add, move |world, entry| {
            if let Some(entry) = entry.flatten() {
                world.hold(replica, entry);
                world.spare(replica).0.holder.see(entry.text, asked_at);
                world.send_held(replica);
            }
        });
    }

    fn hold(&mut self, replica: usize, entry: Entry) {
        let (id, members) = (Uuid::from_u64_pair(0, self.number()), self.others(entry.text));
        let members = members.into_iter().map(member_id).collect();
        let (spare, now) = self.spare(replica);
        if spare.held.get(&entry.text).is_none_or(|held| held.entry.generation < entry.generation) {
            spare.holder.forget(entry.text);
            spare.holder.hold(
                entry.text,
                vec![NewBatch { id, message: entry.text.message(), members, has_room: false }],
                now,
            );
            let is_new_heir = entry.generation > 0;
            let held = Held { entry, step: Step::OnlyInStream, changed_at: now, is_new_heir, has_earlier: is_new_heir };
            spare.held.insert(entry.text, held);
            self.texts.insert(id, entry.text);
        }
    }

    fn send_held(&mut self, replica: usize) {
        let (spare, now) = self.spare(replica);
        for started in Vec::from_iter(std::iter::from_fn(|| spare.holder.next(now))) {
            self.dispatch(replica, started.work.batch, &started.members, started.claim, started.reservation, true);
        }
    }

    pub fn release_held(&mut self, replica: usize, reservation: Reservation) {
        self.spare(replica).0.holder.scheduler.release(reservation);
        self.send_held(replica);
    }

    /// Nothing if the alert has been handed over.
    pub fn on_held_report(&mut self, replica: usize, attempt: &Attempt, report: &Report) -> Option<Renewal> {
        let (spare, now) = self.spare(replica);
        let renewal = spare.holder.report(attempt.batch, attempt.claim.attempt, report, now);
        if report.stage == Stage::Over && renewal.is_some() {
            self.release_held(replica, attempt.owner.2);
        }
        renewal
    }

    fn read_stream(&mut self, replica: usize) {
        let (node, asked_at) = (Node::Replica(replica), self.clock(Node::Replica(replica)));
        let read = |world: &mut Self| Vec::from_iter(world.stream.entries.values().copied());
        self.ask_stream(node, read, move |world, entries| {
            entries.into_iter().for_each(|entries| world.follow(replica, &entries, asked_at));
            world.within(node, READ_SPARE_EVERY, move |world| world.read_stream(replica));
        });
    }

    fn follow(&mut self, replica: usize, entries: &[Entry], asked_at: Micros) {
        let node = Node::Replica(replica);
        let own = (replica, self.process(node).incarnation);
        for entry in BTreeMap::from_iter(entries.iter().map(|entry| (entry.text, *entry))).into_values() {
            let holder = self.process(Node::Replica(entry.holder.0));
            let is_silent = holder.is_down || holder.is_paused || holder.incarnation != entry.holder.1;
            if entry.holder == own {
                self.hold(replica, entry);
            } else if is_silent || (self.trouble.losing_events > 0 && self.random.bool()) {
                let copy = Entry { generation: entry.generation + 1, holder: own, ..entry };
                self.clients.taken_over.insert(entry.text);
                self.ask_stream(node, move |world| world.stream.add(copy), |_, _| {});
            }
        }
        let (Spare { holder, held }, _) = self.spare(replica);
        let mut earlier = Vec::new();
        held.retain(|text, held| {
            let found = Vec::from_iter(entries.iter().filter(|it| it.text == *text).map(|it| it.generation));
            match Standing::of(held.entry.generation, &found, held.is_new_heir) {
                _ if asked_at < held.changed_at => return true,
                _ if held.step == Step::Removed => return false,
                Standing::Sole => holder.see(*text, asked_at),
                Standing::BesideEarlier => earlier.extend(found.iter().rev().skip(1).map(|it| (*text, *it))),
                Standing::StoredByAnother => holder.stop(*text),
                Standing::TakenOver => {
                    holder.forget(*text);
                    return false;
                }
            }
            (held.is_new_heir, held.has_earlier) = (false, found.contains(&held.entry.generation) && found.len() > 1);
            true
        });
        for key in earlier {
            let take_over = move |world: &mut Self| {
                let (spare, now) = world.spare(replica);
                spare.holder.take_over(key.0, now);
            };
            take_over(self);
            self.ask_stream(node, move |world| world.stream.entries.remove(&key), move |world, _| take_over(world));
        }
        self.send_held(replica);
    }

    fn keep_advancing(&mut self, replica: usize) {
        let (spare, now) = self.spare(replica);
        spare.holder.poll(now);
        for text in Vec::from_iter(spare.held.keys().copied()) {
            self.advance(replica, text);
        }
        self.send_held(replica);
        self.within(Node::Replica(replica), POLL, move |world| world.keep_advancing(replica));
    }

    fn advance(&mut self, replica: usize, text: Notification) {
        let (node, is_hasty) = (Node::Replica(replica), self.setup.hands_over_blindly);
        let (Spare { holder, held }, now) = self.spare(replica);
        let Held { entry, step, has_earlier, .. } = held[&text];
        let reach = move |next: Step| {
            move |world: &mut Self, outcome: Option<()>| {
                let (Spare { holder, held }, now) = world.spare(replica);
                let is_same = |held: &&mut Held| held.entry.generation == entry.generation && held.step < next;
                let Some(held) = held.get_mut(&text).filter(is_same).filter(|_| outcome.is_some()) else { return };
                held.step = next;
                holder.stop(text);
                if next == Step::Removed {
                    held.changed_at = now;
                    holder.forget(text);
                }
            }
        };
        match (step, holder.progress(text, now)) {
            (Step::OnlyInStream, _) => self.query(node, move |world| world.clients.store(text), reach(Step::Stored)),
            (Step::Stored, Some(mut progress)) => {
                progress.may_arrive.retain(|_| !is_hasty);
                self.query(node, move |world| world.hand_over(entry, progress), reach(Step::HandedOver));
            }
            (Step::HandedOver, _) if !has_earlier && holder.may_remove(text, now) => {
                let remove = move |world: &mut Self| _ = world.stream.entries.remove(&(text, entry.generation));
                self.ask_stream(node, remove, reach(Step::Removed));
            }
            _ => {}
        }
    }

    fn hand_over(&mut self, Entry { text, raised_at, generation, .. }: Entry, progress: Progress) {
        let (current, everyone, message) = (self.clients.current(text), self.others(text), text.message());
        let is_misled = |member: &usize| {
            let ends = self.store.batches().filter(|it| !it.message.raises && !it.message.is_recall);
            ends.filter(|it| (&it.message.group, &it.message.topics) == (&message.group, &message.topics)).count() > 0
                || self.told_of_end_at.get(&(text.group, text.originator, *member)) > Some(&raised_at)
        };
        let is_owed =
            |member: &&usize| !current.raises() || progress.owed.contains(&member_id(**member)) || is_misled(member);
        let members = Vec::from_iter(everyone.iter().filter(is_owed).copied().map(member_id));
        let mut new_id = |text| {
            let id = Uuid::from_u64_pair(0, self.number());
            self.texts.insert(id, text);
            id
        };
        let [owed, doubted] = [current, text].map(&mut new_id);
        let waiting = Vec::from_iter(progress.may_arrive.into_iter().map(|it| (new_id(text), it)));
        if !members.is_empty() {
            let sequence = self.number() as i64;
            self.store.insert(
                vec![NewBatch { id: owed, message: current.message(), members, has_room: false }],
                sequence,
                self.now,
            );
        }
        for (id, (members, length)) in waiting {
            assert!(members.iter().all(|member| everyone.contains(&member_number(member))));
            let message = tocsin_delivery::Message { raises: false, is_recall: true, ..message.clone() };
            self.store.hold_back(id, message, members, self.now + length, self.now);
        }
        if generation > 0 {
            self.store.add_recheck(doubted, message, everyone.into_iter().map(member_id).collect(), self.now + TIMER_F);
        }
    }
}
