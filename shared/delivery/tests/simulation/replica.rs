//! A replica of the controlling service: the same calls to the rules, in the same order, as its `delivery` module makes.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use tocsin_delivery::model::NewBatch;
use tocsin_delivery::timing::{FIRST_LEASE, POLL, SECOND};
use tocsin_delivery::{
    Claim, Limits, Message, Priority, Reading, Renewal, Report, Reservation, Scheduler, Slots, Stage, Work, claim,
    settle,
};
use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::clients::{Notification, destination, group_id, member_id, member_number};
use crate::spare::Spare;
use crate::world::{Node, World};

type Reply = Box<dyn FnOnce(&mut World, Renewal)>;

pub struct Replica {
    pub scheduler: Scheduler,
    pub spare: Spare,
}

impl Replica {
    pub fn new(limits: Limits) -> Self {
        Self { scheduler: Scheduler::new(limits), spare: Spare::default() }
    }
}

/// An attempt on its way to an edge, and what the edge quotes in its reports.
#[derive(Clone)]
pub struct Attempt {
    pub batch: Uuid,
    pub text: Notification,
    pub claim: Claim,
    /// All of the batch's, by slot.
    pub members: Vec<usize>,
    pub owner: (usize, u64, Reservation),
    /// Whether its batch is in its owner's memory, and not in the store.
    pub is_held: bool,
}

impl World {
    pub fn start_replica(&mut self, replica: usize) {
        self.replicas[replica] = Replica::new(self.setup.limits);
        self.poll(replica);
        self.recheck(replica);
        self.start_holder(replica);
    }

    /// A member raises their alert or, if it stands, cancels it.
    pub fn toggle(&mut self, group: usize, originator: usize) {
        let Some(replica) = self.any(Node::Replica) else { return };
        let members = (0..self.setup.groups[group]).filter(|member| *member != originator).collect();
        let decided = Rc::new(Cell::new(None));
        let noted = decided.clone();
        let decide = move |world: &mut Self| {
            let must_wait = world.clients.stands(group, originator) && world.stream.has_alert_of(group);
            noted.set((!must_wait).then(|| world.clients.toggle(group, originator)));
            noted.get()
        };
        let on_failure = move |world: &mut Self| {
            if world.setup.has_spare {
                world.keep(replica, group, originator, decided.get());
            }
        };
        self.send(Node::Replica(replica), move |world| world.commit(replica, group, members, decide, on_failure));
    }

    /// Stores a message, whose text is decided together with the commit.
    fn commit(
        &mut self,
        replica: usize,
        group: usize,
        members: Vec<usize>,
        decide: impl FnOnce(&mut Self) -> Option<Notification> + 'static,
        on_failure: impl FnOnce(&mut Self) + 'static,
    ) {
        let (node, ids) = (Node::Replica(replica), Vec::from_iter(members.into_iter().map(member_id)));
        let mut planned: Vec<(Work, Option<Reservation>, Vec<McpttId>)> = Vec::new();
        for members in Message::split(&ids) {
            let (id, now) = (Uuid::from_u64_pair(0, self.number()), self.clock(node));
            let work = Work::new(id, group_id(group), destination(group), members.len(), Priority::First);
            planned.push((work.clone(), self.replicas[replica].scheduler.reserve(&work, now), members.to_vec()));
        }
        let new = planned.clone();
        let insert = move |world: &mut Self| {
            let text = decide(world)?;
            let batches = new.into_iter().map(|(work, reservation, members)| {
                world.texts.insert(work.batch, text);
                NewBatch { id: work.batch, message: text.message(), members, has_room: reservation.is_some() }
            });
            let (batches, sequence) = (batches.collect(), world.number() as i64);
            Some((world.store.insert(batches, sequence, world.now), world.now))
        };
        self.query(node, insert, move |world, outcome| {
            if outcome.is_none() {
                on_failure(world);
            }
            let (started, stored_at) = outcome.flatten().unwrap_or_default();
            for (index, (work, reservation, members)) in planned.into_iter().enumerate() {
                match (started.get(index), reservation) {
                    (Some(Some(true)), Some(reservation)) => {
                        let claim = Claim {
                            attempt: 1,
                            members: Slots::all(members.len()),
                            leased_until: stored_at + FIRST_LEASE,
                        };
                        world.dispatch(replica, work.batch, &members, claim, reservation, false);
                    }
                    (stored, _) => {
                        reservation.into_iter().for_each(|it| world.replicas[replica].scheduler.release(it));
                        stored.into_iter().for_each(|_| world.replicas[replica].scheduler.push(work.clone()));
                    }
                }
            }
            world.take_work(replica);
        });
    }

    fn poll(&mut self, replica: usize) {
        let now = self.clock(Node::Replica(replica));
        let with_later_retries = self.replicas[replica].scheduler.wants_later_retries(now);
        self.query(
            Node::Replica(replica),
            move |world| world.store.due(with_later_retries, world.now),
            move |world, due| {
                world.schedule(replica, due.unwrap_or_default());
                world.within(Node::Replica(replica), POLL, move |world| world.poll(replica));
            },
        );
    }

    fn schedule(&mut self, replica: usize, work: Vec<Work>) {
        work.into_iter().for_each(|work| self.replicas[replica].scheduler.push(work));
        self.take_work(replica);
    }

    fn take_work(&mut self, replica: usize) {
        let (node, now) = (Node::Replica(replica), self.clock(Node::Replica(replica)));
        while let Some((work, reservation)) = self.replicas[replica].scheduler.next(now) {
            let id = work.batch;
            self.query(
                node,
                move |world| world.read(id),
                move |world, reading| match reading.flatten() {
                    Some(reading) => world.try_claim(replica, reading, work, reservation),
                    None => world.release(replica, reservation),
                },
            );
        }
    }

    fn read(&self, batch: Uuid) -> Option<Reading> {
        let reading = self.store.read(batch, self.now)?;
        Some(if self.setup.trusts_silence { Reading { reported_until: self.now, ..reading } } else { reading })
    }

    fn try_claim(&mut self, replica: usize, reading: Reading, work: Work, reservation: Reservation) {
        let (node, claimed) = (Node::Replica(replica), claim(&reading, &work));
        let write = move |world: &mut Self| world.store.write(&claimed.writes, world.now);
        self.query(node, write, move |world, is_written| {
            let now = world.clock(node);
            match (is_written, claimed.claim) {
                (Some(true), Some(claim)) => {
                    world.dispatch(replica, work.batch, &reading.batch.members, claim, reservation, false)
                }
                (Some(false), _) => world.replicas[replica].scheduler.push(work),
                _ => {}
            }
            for (work, wait) in claimed.next.into_iter().filter(|_| is_written == Some(true)) {
                world.replicas[replica].scheduler.push_at(work, now + wait);
            }
            if is_written != Some(true) || claimed.claim.is_none() {
                world.release(replica, reservation);
            }
        });
    }

    pub fn release(&mut self, replica: usize, reservation: Reservation) {
        self.replicas[replica].scheduler.release(reservation);
        self.take_work(replica);
    }

    pub fn dispatch(
        &mut self,
        replica: usize,
        batch: Uuid,
        members: &[McpttId],
        claim: Claim,
        reservation: Reservation,
        is_held: bool,
    ) {
        if self.is_overtaken(self.texts[&batch]) {
            return self.release(replica, reservation);
        }
        let owner = (replica, self.process(Node::Replica(replica)).incarnation, reservation);
        let attempt = Attempt {
            batch,
            text: self.texts[&batch],
            claim,
            members: members.iter().map(member_number).collect(),
            owner,
            is_held,
        };
        self.send(Node::Participating, move |world| {
            world.address(claim.members.len(), move |world| {
                let Some(edge) = world.any(Node::Edge) else { return };
                world.send(Node::Edge(edge), move |world| world.fan_out(edge, attempt));
            });
        });
    }

    /// Gives an attempt's room back to the replica that took it.
    pub fn give_room_back(&mut self, attempt: &Attempt, refund: usize) {
        let Attempt { owner: (replica, incarnation, reservation), is_held, text: Notification { group, .. }, .. } =
            *attempt;
        if self.process(Node::Replica(replica)).incarnation == incarnation {
            self.send(Node::Replica(replica), move |world| {
                if is_held {
                    return world.release_held(replica, reservation);
                }
                world.replicas[replica].scheduler.refund(&destination(group), refund);
                world.release(replica, reservation);
            });
        }
    }

    /// `late` are the members whose answer came so late that the message may have followed a newer one.
    pub fn on_report(
        &mut self,
        replica: usize,
        attempt: Attempt,
        report: Report,
        late: Vec<usize>,
        reply: impl FnOnce(&mut Self, Renewal) + 'static,
    ) {
        if let Some(renewal) = attempt.is_held.then(|| self.on_held_report(replica, &attempt, &report)).flatten() {
            return reply(self, renewal);
        }
        let (number, batch) = (attempt.claim.attempt, attempt.batch);
        if report.stage == Stage::Over {
            self.give_room_back(&attempt, if number > 2 { report.reached.len() } else { 0 });
        }
        let first = move |world: &mut Self| {
            world.note_late(attempt.text, &late);
            for member in report.reached.iter().filter(|_| !attempt.text.raises()) {
                let key = (attempt.text.group, attempt.text.originator, attempt.members[usize::from(member)]);
                world.told_of_end_at.insert(key, world.now);
            }
            report.finishes(attempt.members.len()).then(|| world.store.remove_if_finished(attempt.batch, number))?
        };
        self.query(Node::Replica(replica), first, move |world, outcome| match outcome {
            Some(Some(freed)) => {
                world.schedule(replica, freed.into_iter().map(Work::at_once).collect());
                reply(world, Renewal::default());
            }
            Some(None) => world.settle(replica, (batch, number), report, Box::new(reply)),
            None => {}
        });
    }

    fn settle(&mut self, replica: usize, (batch, attempt): (Uuid, i32), report: Report, reply: Reply) {
        let node = Node::Replica(replica);
        self.query(
            node,
            move |world| world.read(batch),
            move |world, reading| {
                let Some(reading) = reading else { return };
                let Some(reading) = reading else { return reply(world, Renewal::default()) };
                let settled = settle(&reading.batch, attempt, &report, reading.now);
                let write = move |world: &mut Self| world.store.write(settled.write.as_slice(), world.now);
                world.query(node, write, move |world, is_written| match is_written {
                    Some(true) => {
                        let newer = reading.newer().filter(|_| settled.frees_newer).map(|it| it.work().at_once());
                        world.schedule(replica, newer.chain(settled.next).collect());
                        let wanted =
                            if world.is_overtaken(world.texts[&batch]) { Slots::NONE } else { settled.renewal.wanted };
                        reply(world, Renewal { wanted, ..settled.renewal });
                    }
                    Some(false) => world.settle(replica, (batch, attempt), report, reply),
                    None => {}
                });
            },
        );
    }

    fn note_late(&mut self, text: Notification, members: &[usize]) {
        if !members.is_empty() {
            let id = Uuid::from_u64_pair(0, self.number());
            self.texts.insert(id, text);
            let sorted = BTreeSet::from_iter(members.iter().copied().map(member_id));
            self.store.add_recheck(id, text.message(), sorted.into_iter().collect(), self.now);
        }
    }

    /// Sends the alert's state again to those who may last have got the opposite.
    fn recheck(&mut self, replica: usize) {
        let due = |world: &mut Self| {
            let due = world.store.rechecks.iter().filter(|(_, it)| it.due_at <= world.now);
            Vec::from_iter(due.map(|(id, it)| (*id, it.clone())))
        };
        self.query(Node::Replica(replica), due, move |world, due| {
            for (id, recheck) in due.unwrap_or_default() {
                let (text, members) = (world.texts[&id], recheck.members.iter().map(member_number).collect());
                world.commit(
                    replica,
                    text.group,
                    members,
                    move |world| {
                        world.store.rechecks.get(&id).filter(|stored| **stored == recheck)?;
                        world.store.rechecks.remove(&id);
                        Some(world.clients.current(text)).filter(|current| current.raises() != text.raises())
                    },
                    |_| {},
                );
            }
            world.within(Node::Replica(replica), SECOND, move |world| world.recheck(replica));
        });
    }

    /// A member can be reached again, and says so.
    pub fn comes_back(&mut self, group: usize, member: usize) {
        self.clients.comes_back(group, member);
        let Some(replica) = self.any(Node::Replica) else { return };
        let owed = move |world: &mut Self| world.store.owed_to(&[member_id(member)]);
        self.query(Node::Replica(replica), owed, move |world, work| world.schedule(replica, work.unwrap_or_default()));
    }
}
