//! An edge, and its connection to the SIP core. What has been written to that is still read after the edge has died.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tocsin_delivery::timing::*;
use tocsin_delivery::{Answer, CheckIns, Renewal, Report, Sending, Slots, Stage};
use uuid::Uuid;

use crate::clients::Reaction;
use crate::replica::Attempt;
use crate::world::{Node, World};

#[derive(Default)]
pub struct Edge {
    id: Uuid,
    check_ins: CheckIns,
    /// When the core will have read all that has been written.
    read_at: Micros,
    pub stalled_until: Micros,
    /// The requests that have been written, and the last of them that has been answered.
    written: u64,
    answered: u64,
}

struct Flight {
    edge: usize,
    attempt: Attempt,
    sending: RefCell<Sending>,
    /// The number of its first request on the connection.
    first: u64,
    late: RefCell<Vec<usize>>,
    is_over: Cell<bool>,
    /// Set until the store has heard that it is over.
    begun: Cell<Option<Micros>>,
    started_at: Micros,
}

impl World {
    pub fn start_edge(&mut self, edge: usize) {
        self.edges[edge] = Edge { id: Uuid::from_u64_pair(0, self.number()), ..Edge::default() };
        self.keep_checking_in(edge);
    }

    fn keep_checking_in(&mut self, edge: usize) {
        self.check_in(edge, |_| {});
        self.within(Node::Edge(edge), CHECK_IN_EVERY, move |world| world.keep_checking_in(edge));
    }

    /// Sends the reply to a request of an edge's, unless that has crashed or given up waiting.
    fn replier<T: 'static>(
        &mut self,
        edge: usize,
        then: impl FnOnce(&mut Self, T, Micros) + 'static,
    ) -> impl FnOnce(&mut Self, T) + 'static {
        let node = Node::Edge(edge);
        let (incarnation, asked_at) = (self.process(node).incarnation, self.clock(node));
        move |world: &mut Self, reply: T| {
            world.send(node, move |world| {
                if world.process(node).incarnation == incarnation && world.clock(node) < asked_at + REPORT_TIMEOUT {
                    then(world, reply, asked_at);
                }
            });
        }
    }

    fn check_in(&mut self, edge: usize, then: impl FnOnce(&mut Self) + 'static) {
        let (id, reported_until) = (self.edges[edge].id, self.edges[edge].check_ins.reported_until());
        let reply = self.replier(edge, move |world, store_time, asked_at| {
            world.edges[edge].check_ins.answered(asked_at, store_time);
            then(world);
        });
        let Some(replica) = self.any(Node::Replica).map(Node::Replica) else { return };
        let store = move |world: &mut Self| {
            world.store.check_in(id, reported_until, world.now);
            world.now
        };
        self.send(replica, move |world| {
            world.query(replica, store, |world, now| {
                if let Some(now) = now {
                    reply(world, now);
                }
            });
        });
    }

    fn ask(
        &mut self,
        edge: usize,
        attempt: &Attempt,
        report: Report,
        late: Vec<usize>,
        then: impl FnOnce(&mut Self, Renewal, Micros) + 'static,
    ) {
        let (attempt, reply) = (attempt.clone(), self.replier(edge, then));
        let (owner, incarnation, _) = attempt.owner;
        let process = self.process(Node::Replica(owner));
        let holder = (attempt.is_held && !process.is_down && process.incarnation == incarnation).then_some(owner);
        let Some(replica) = holder.or_else(|| self.any(Node::Replica)) else { return };
        self.send(Node::Replica(replica), move |world| world.on_report(replica, attempt, report, late, reply));
    }

    pub fn fan_out(&mut self, edge: usize, attempt: Attempt) {
        let (now, check_ins) = (self.clock(Node::Edge(edge)), &self.edges[edge].check_ins);
        let by_lease = check_ins.send_until(attempt.claim.leased_until).filter(|_| check_ins.is_valid(now));
        let Some(send_until) = (if attempt.is_held { Some(now) } else { by_lease }) else {
            return self.check_in(edge, move |world| world.fan_out(edge, attempt));
        };
        if send_until - now >= LEAST_TIME_TO_SEND {
            let members = attempt.claim.members;
            return self.transmit(edge, attempt, members, send_until);
        }
        let report = Sending::new([], now, now).report(Stage::Running, now, |_| false);
        self.ask(edge, &attempt.clone(), report, Vec::new(), move |world, renewal, asked_at| {
            world.transmit(edge, attempt, renewal.wanted, asked_at + renewal.length);
        });
    }

    fn transmit(&mut self, edge: usize, attempt: Attempt, members: Slots, send_until: Micros) {
        let (node, now) = (Node::Edge(edge), self.clock(Node::Edge(edge)));
        let flight = Rc::new(Flight {
            edge,
            sending: Sending::new(members.iter(), now, send_until).into(),
            first: self.edges[edge].written + 1,
            late: RefCell::default(),
            is_over: false.into(),
            begun: Some(self.edges[edge].check_ins.begin((!attempt.is_held).then_some(attempt.claim.leased_until)))
                .into(),
            started_at: now,
            attempt,
        });
        for (index, slot) in members.iter().enumerate().filter(|_| now < send_until) {
            let (incarnation, flight, connection) =
                (self.process(node).incarnation, flight.clone(), &mut self.edges[edge]);
            connection.written += 1;
            connection.read_at = connection.read_at.max(connection.stalled_until).max(self.now + MILLISECOND) + 1;
            let wait = connection.read_at - self.now;
            self.after(wait, move |world| world.core_reads(flight, incarnation, index, slot.into()));
        }
        let timed = flight.clone();
        self.within(node, ROOM_KEPT_FOR.max(self.edges[edge].read_at - self.now), move |world| {
            if !timed.is_over.get() {
                world.give_room_back(&timed.attempt, 0);
            }
        });
        if members.is_empty() { self.report_over(flight) } else { self.await_report(flight) }
    }

    fn core_reads(&mut self, flight: Rc<Flight>, incarnation: u64, index: usize, slot: usize) {
        let (text, member) = (flight.attempt.text, flight.attempt.members[slot]);
        let answer = move |world: &mut Self, wait: Micros, answer: Answer| {
            let (node, flight) = (Node::Edge(flight.edge), flight.clone());
            let take = move |world: &mut Self| world.on_answer(flight, index, member, answer);
            world.after(wait, move |world| world.resume(node, incarnation, Box::new(take)));
        };
        match self.clients.reaction(text.group, member, &mut self.random) {
            Reaction::Silence => {}
            Reaction::Refusal => answer(self, MILLISECOND, Answer::Failed),
            Reaction::AnswerAfter(wait) => {
                self.clients.hears(member, text);
                answer(self, wait, Answer::Reached);
            }
            Reaction::PagedFor(wait) => {
                answer(self, 0, Answer::Provisional);
                self.after(wait, move |world| world.clients.hears(member, text));
                answer(self, wait + MILLISECOND, Answer::Reached);
            }
        }
    }

    fn on_answer(&mut self, flight: Rc<Flight>, index: usize, member: usize, answer: Answer) {
        let (now, edge) = (self.clock(Node::Edge(flight.edge)), &mut self.edges[flight.edge]);
        edge.answered = edge.answered.max(flight.first + index as u64);
        let is_late = flight.sending.borrow_mut().record(index, answer, now);
        flight.late.borrow_mut().extend(is_late.then_some(member));
        if flight.is_over.get() || flight.sending.borrow().is_complete() {
            self.report_over(flight);
        }
    }

    fn await_report(&mut self, flight: Rc<Flight>) {
        let (node, now) = (Node::Edge(flight.edge), self.clock(Node::Edge(flight.edge)));
        let (at, stage) = flight.sending.borrow().next_report(now);
        self.within(node, at - now, move |world| match stage {
            _ if flight.is_over.get() => {}
            Stage::Over => world.report_over(flight),
            Stage::Running => {
                let (report, renewed) = (world.report(&flight, stage), flight.clone());
                world.ask(flight.edge, &flight.attempt, report, Vec::new(), move |_, renewal, asked_at| {
                    if !renewed.is_over.get() {
                        renewed.sending.borrow_mut().renew(renewal, asked_at);
                    }
                });
                world.await_report(flight);
            }
        });
    }

    fn report(&mut self, flight: &Flight, stage: Stage) -> Report {
        let (now, answered) = (self.clock(Node::Edge(flight.edge)), self.edges[flight.edge].answered);
        flight.sending.borrow_mut().report(stage, now, |index| flight.first + index as u64 > answered)
    }

    /// Tries until the store has the report, or nothing can arrive any more.
    fn report_over(&mut self, flight: Rc<Flight>) {
        flight.is_over.set(true);
        let (node, report, is_stored) =
            (Node::Edge(flight.edge), self.report(&flight, Stage::Over), Rc::new(Cell::new(false)));
        let (late, (acknowledged, done)) = (flight.late.borrow().clone(), (is_stored.clone(), flight.clone()));
        self.ask(flight.edge, &flight.attempt, report, late.clone(), move |world, _, _| {
            acknowledged.set(true);
            done.late.borrow_mut().retain(|member| !late.contains(member));
            done.begun.take().into_iter().for_each(|begun| world.edges[done.edge].check_ins.end(begun));
        });
        self.within(node, REPORT_TIMEOUT, move |world| match is_stored.get() {
            true => {}
            false if world.clock(node) < flight.started_at + ATTEMPT + 2 * TIMER_F => world.report_over(flight),
            false => flight.begun.take().into_iter().for_each(|begun| world.edges[flight.edge].check_ins.end(begun)),
        });
    }
}
