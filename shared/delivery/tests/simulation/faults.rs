//! The load and the faults. Each fault lasts for up to ten seconds, and the next does not wait for it to end.

use tocsin_delivery::timing::{MILLISECOND, Micros, SECOND};

use crate::clients::Coverage;
use crate::world::{Node, REPLICAS, Trouble, World};

#[derive(Clone, Copy)]
pub enum Fault {
    CrashReplica,
    CrashEdge,
    CrashParticipating,
    Pause,
    StoreDown,
    StreamDown,
    LostEvents,
    LateEvents,
    /// The core stops reading an edge's connection.
    Stall,
    /// The participating function slows down to a thousandth.
    Overload,
    OutOfCoverage,
}

impl Fault {
    pub const ALL: &[Self] = &[
        Self::CrashReplica,
        Self::CrashEdge,
        Self::CrashParticipating,
        Self::Pause,
        Self::StoreDown,
        Self::StreamDown,
        Self::LostEvents,
        Self::LateEvents,
        Self::Stall,
        Self::Overload,
        Self::OutOfCoverage,
    ];
}

impl World {
    fn any_member(&mut self) -> (usize, usize) {
        let group = self.random.usize(..self.setup.groups.len());
        (group, self.random.usize(..self.setup.groups[group]))
    }

    pub fn keep_alerting(&mut self, until: Micros) {
        let ((group, originator), wait) = (self.any_member(), self.random.i64(0..60 * MILLISECOND));
        self.toggle(group, originator);
        if self.now + wait < until {
            self.after(wait, move |world| world.keep_alerting(until));
        }
    }

    pub fn keep_inflicting(&mut self, kinds: &'static [Fault], until: Micros) {
        let (fault, length) =
            (kinds[self.random.usize(..kinds.len())], self.random.i64(100 * MILLISECOND..10 * SECOND));
        self.clients.verdict.faults += 1;
        self.inflict(fault, length);
        let wait = self.random.i64(0..4 * SECOND);
        if self.now + wait < until {
            self.after(wait, move |world| world.keep_inflicting(kinds, until));
        }
    }

    pub fn inflict(&mut self, fault: Fault, length: Micros) {
        let number = self.random.usize(..REPLICAS);
        match fault {
            Fault::CrashReplica => self.crash(Node::Replica(number), length),
            Fault::CrashEdge => self.crash(Node::Edge(number), length),
            Fault::CrashParticipating => self.crash(Node::Participating, length),
            Fault::Pause => {
                let node = [Node::Replica(number), Node::Edge(number), Node::Participating][self.random.usize(..3)];
                self.process(node).is_paused = true;
                self.after(length, move |world| world.unpause(node));
            }
            Fault::StoreDown => self.trouble_for(length, |trouble| &mut trouble.store_down),
            Fault::StreamDown => self.trouble_for(length, |trouble| &mut trouble.stream_down),
            Fault::LostEvents => self.trouble_for(length, |trouble| &mut trouble.losing_events),
            Fault::LateEvents => self.trouble_for(length, |trouble| &mut trouble.delaying_events),
            Fault::Overload => self.trouble_for(length, |trouble| &mut trouble.overloaded),
            Fault::Stall => self.edges[number].stalled_until = self.now + length,
            Fault::OutOfCoverage => {
                let (group, member) = self.any_member();
                let kinds = [Coverage::Refused, Coverage::Silent, Coverage::Paged];
                self.clients.coverage[group][member] = kinds[self.random.usize(..kinds.len())];
                self.after(3 * length, move |world| world.comes_back(group, member));
            }
        }
    }

    fn crash(&mut self, node: Node, length: Micros) {
        if !std::mem::replace(&mut self.process(node).is_down, true) {
            self.after(length, move |world| world.start(node));
        }
    }

    fn trouble_for(&mut self, length: Micros, count: fn(&mut Trouble) -> &mut u32) {
        *count(&mut self.trouble) += 1;
        self.after(length, move |world| *count(&mut world.trouble) -= 1);
    }
}
