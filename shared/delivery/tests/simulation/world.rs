//! The clock, the processes and the ways between them. Each step is a closure that runs at its instant.

use std::collections::{BTreeMap, HashMap, VecDeque};

use fastrand::Rng;
use tocsin_delivery::Limits;
use tocsin_delivery::model::Store;
use tocsin_delivery::timing::{MILLISECOND, Micros, SECOND};
use uuid::Uuid;

use crate::clients::{Clients, Notification, Verdict};
use crate::edge::Edge;
use crate::replica::Replica;
use crate::spare::Stream;

pub const REPLICAS: usize = 2;
/// The steps that wait for a paused process, and the batches that wait for the participating function.
const QUEUE_CAPACITY: usize = 2048;

#[derive(Clone)]
pub struct Setup {
    pub seed: u64,
    /// The size of each.
    pub groups: Vec<usize>,
    pub limits: Limits,
    /// What the participating function can address.
    pub notifications_a_second: i64,
    /// Whether an attempt without a report is taken for one that was never sent.
    pub trusts_silence: bool,
    /// Whether an alert whose commit fails goes to the spare stream.
    pub has_spare: bool,
    /// Whether a holder keeps quiet about the requests that may still arrive.
    pub hands_over_blindly: bool,
}

impl Setup {
    pub fn new(seed: u64) -> Self {
        let groups = vec![3, 4, 5, 6, 8, 12];
        Self {
            seed,
            groups,
            limits: Limits::default(),
            notifications_a_second: 100_000,
            trusts_silence: false,
            has_spare: true,
            hands_over_blindly: false,
        }
    }
}

/// A process. One that is started again has the same number, and another incarnation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Node {
    Replica(usize),
    Edge(usize),
    Participating,
}

type Step = Box<dyn FnOnce(&mut World)>;

#[derive(Default)]
pub struct Process {
    pub incarnation: u64,
    pub is_down: bool,
    pub is_paused: bool,
    /// How far its clock is ahead of the true time.
    pub skew: Micros,
    waiting: VecDeque<Step>,
}

/// The faults that last a while, each with how many of its kind are in force.
#[derive(Default)]
pub struct Trouble {
    pub store_down: u32,
    pub stream_down: u32,
    pub losing_events: u32,
    pub delaying_events: u32,
    pub overloaded: u32,
}

pub struct World {
    pub setup: Setup,
    /// The true time, which is also the store's.
    pub now: Micros,
    pub random: Rng,
    pub store: Store,
    /// When the store learnt that a member has had a cancellation, by group, originator and member.
    pub told_of_end_at: HashMap<(usize, usize, usize), Micros>,
    pub stream: Stream,
    /// The text of each batch, which the rules do not see.
    pub texts: HashMap<Uuid, Notification>,
    pub replicas: Vec<Replica>,
    pub edges: Vec<Edge>,
    pub clients: Clients,
    pub trouble: Trouble,
    processes: HashMap<Node, Process>,
    /// When the participating function will have addressed all that it has, and how many batches that is.
    addressing: (Micros, usize),
    steps: BTreeMap<(Micros, u64), Step>,
    last_number: u64,
}

impl World {
    pub fn new(setup: Setup) -> Self {
        let mut world = Self {
            now: 0,
            random: Rng::with_seed(setup.seed),
            store: Store::default(),
            told_of_end_at: HashMap::new(),
            stream: Stream::default(),
            texts: HashMap::new(),
            replicas: (0..REPLICAS).map(|_| Replica::new(setup.limits)).collect(),
            edges: (0..REPLICAS).map(|_| Edge::default()).collect(),
            clients: Clients::new(&setup.groups),
            trouble: Trouble::default(),
            processes: HashMap::new(),
            addressing: (0, 0),
            steps: BTreeMap::new(),
            last_number: 0,
            setup,
        };
        (0..REPLICAS).flat_map(|number| [Node::Replica(number), Node::Edge(number)]).for_each(|it| world.start(it));
        world
    }

    pub fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn process(&mut self, node: Node) -> &mut Process {
        self.processes.entry(node).or_default()
    }

    /// A process's own time.
    pub fn clock(&mut self, node: Node) -> Micros {
        self.now + self.process(node).skew
    }

    pub fn after(&mut self, wait: Micros, step: impl FnOnce(&mut Self) + 'static) {
        let number = self.number();
        self.steps.insert((self.now + wait.max(0), number), Box::new(step));
    }

    /// A step of a process. It waits while that is paused, and is lost if that crashes.
    pub fn within(&mut self, node: Node, wait: Micros, step: impl FnOnce(&mut Self) + 'static) {
        let incarnation = self.process(node).incarnation;
        self.after(wait, move |world| world.resume(node, incarnation, Box::new(step)));
    }

    pub fn resume(&mut self, node: Node, incarnation: u64, step: Step) {
        match self.process(node) {
            process if process.incarnation != incarnation || process.is_down => {}
            process if process.is_paused => process.waiting.push_back(step),
            _ => step(self),
        }
    }

    /// An event on the bus, which may be late or lost.
    pub fn send(&mut self, to: Node, step: impl FnOnce(&mut Self) + 'static) {
        let is_lost = self.trouble.losing_events > 0 && self.random.u8(..4) == 0;
        let is_late = self.trouble.delaying_events > 0 && self.random.u8(..4) == 0;
        let wait = self.random.i64(100..if is_late { 6 * SECOND } else { MILLISECOND });
        if !is_lost && self.process(to).waiting.len() < QUEUE_CAPACITY {
            self.within(to, wait, step);
        }
    }

    /// One of the replicas of a service that are up, as a queue group chooses.
    pub fn any(&mut self, service: fn(usize) -> Node) -> Option<usize> {
        let up: Vec<usize> = (0..REPLICAS).filter(|number| !self.process(service(*number)).is_down).collect();
        self.random.choice(up)
    }

    /// One statement. While the store is in trouble it fails, perhaps after it has taken effect.
    pub fn query<T: 'static>(
        &mut self,
        node: Node,
        statement: impl FnOnce(&mut Self) -> T + 'static,
        then: impl FnOnce(&mut Self, Option<T>) + 'static,
    ) {
        self.request(node, |trouble| trouble.store_down, statement, then);
    }

    /// The same for the spare stream.
    pub fn ask_stream<T: 'static>(
        &mut self,
        node: Node,
        statement: impl FnOnce(&mut Self) -> T + 'static,
        then: impl FnOnce(&mut Self, Option<T>) + 'static,
    ) {
        self.request(node, |trouble| trouble.stream_down, statement, then);
    }

    fn request<T: 'static>(
        &mut self,
        node: Node,
        faults: fn(&Trouble) -> u32,
        statement: impl FnOnce(&mut Self) -> T + 'static,
        then: impl FnOnce(&mut Self, Option<T>) + 'static,
    ) {
        let (incarnation, [there, back]) =
            (self.process(node).incarnation, [(); 2].map(|()| self.random.i64(100..2000)));
        self.after(there, move |world| {
            let is_down = faults(&world.trouble) > 0;
            let outcome = (!is_down || world.random.u8(..20) == 0).then(|| statement(world)).filter(|_| !is_down);
            world
                .after(back, move |world| world.resume(node, incarnation, Box::new(move |world| then(world, outcome))));
        });
    }

    /// Passes a batch through the participating function, which takes its time over each member, stale or not.
    pub fn address(&mut self, members: usize, then: impl FnOnce(&mut Self) + 'static) {
        let (free_at, queued) = self.addressing;
        let rate = self.setup.notifications_a_second / if self.trouble.overloaded > 0 { 1000 } else { 1 };
        if queued < QUEUE_CAPACITY {
            self.addressing = (free_at.max(self.now) + members as i64 * SECOND / rate, queued + 1);
            self.after(self.addressing.0 - self.now, |world| world.addressing.1 -= 1);
            self.within(Node::Participating, self.addressing.0 - self.now, then);
        }
    }

    pub fn start(&mut self, node: Node) {
        let skew = self.random.i64(0..3600 * SECOND);
        let process = self.process(node);
        *process = Process { incarnation: process.incarnation + 1, skew, ..Process::default() };
        match node {
            Node::Replica(number) => self.start_replica(number),
            Node::Edge(number) => self.start_edge(number),
            Node::Participating => {}
        }
    }

    pub fn unpause(&mut self, node: Node) {
        self.process(node).is_paused = false;
        std::mem::take(&mut self.process(node).waiting).into_iter().for_each(|step| step(self));
    }

    pub fn run_until(&mut self, end: Micros) {
        while let Some(next) = self.steps.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            next.remove()(self);
        }
        self.now = end;
    }

    /// Runs on for so long, by when every member has to be in the right state and nothing may be left over.
    pub fn finish(mut self, length: Micros) -> Verdict {
        self.run_until(self.now + length);
        let in_schedulers: usize = self
            .replicas
            .iter()
            .map(|it| it.scheduler.waiting() + it.scheduler.taken() + it.spare.holder.count())
            .sum();
        let left_over =
            self.store.batches().count() + self.store.rechecks.len() + self.stream.entries.len() + in_schedulers;
        Verdict { lost: self.clients.in_wrong_state(), left_over: left_over as u64, ..self.clients.verdict }
    }
}
