//! Who gets the floor (TS 24.380 6.3.4, 6.3.5).

use std::time::{Duration, Instant};

use tocsin_bus::Talking;
use tocsin_mcptt::floor::{Kind, cause};

use super::timers::{self, Timer};
use super::{Floor, Leg, Output, Rank, Talker};
use crate::speech::Buffer;

const QUEUE_DEPTH: usize = 16;
/// Speech that was on its way when a burst ended is no offence.
const IN_FLIGHT: Duration = Duration::from_millis(500);

/// The most that a Floor Granted can say.
const LONGEST_GRANT: Duration = Duration::from_secs(u16::MAX as u64);

impl Floor {
    /// An implicit request came through SIP, so its sender will not repeat it.
    pub(super) fn request(&mut self, leg: Leg, priority: Option<u8>, is_implicit: bool, now: Instant) {
        let Some(member) = self.members.get(&leg) else { return };
        let rank: Rank = (member.urgency(&self.urgent_users), priority.unwrap_or_default().min(member.about.priority));
        let refusal = match &self.talker {
            _ if !self.may_talk(leg) => cause::RECEIVE_ONLY,
            _ if self.is_alone() => cause::ONLY_ONE_PARTICIPANT,
            None => return self.grant(leg, rank, is_implicit, now),
            // Its last burst is still being played, and it goes on behind that.
            Some(talker) if talker.leg == leg && talker.has_finished => return self.grant(leg, rank, is_implicit, now),
            Some(talker) if talker.leg == leg => return self.tell_state(leg, now),
            // Only a more urgent user pre-empts. Floor priority orders the queue.
            Some(talker) if rank.0 > talker.rank.0 => {
                self.enqueue(leg, rank);
                return self.revoke(cause::PRE_EMPTED, now);
            }
            Some(_) if !self.queues(leg) => cause::TAKEN,
            Some(_) if self.queue.len() >= QUEUE_DEPTH && self.queue.iter().all(|(queued, _)| *queued != leg) => {
                cause::QUEUE_FULL
            }
            Some(_) => return self.enqueue(leg, rank),
        };
        self.send(leg, Kind::Deny, |deny| deny.cause = Some(refusal));
    }

    fn enqueue(&mut self, leg: Leg, rank: Rank) {
        // A repeated request keeps its place.
        if !self.queue.contains(&(leg, rank)) {
            self.queue.retain(|(queued, _)| *queued != leg);
            self.queue.insert(self.queue.partition_point(|(_, other)| *other >= rank), (leg, rank));
        }
        if self.queues(leg) {
            self.tell_position(leg);
        }
    }

    /// With `repeats`, the participant is not waiting with a timer of its own, so the grant is repeated (T20).
    fn grant(&mut self, leg: Leg, rank: Rank, repeats: bool, now: Instant) {
        let until = now + if self.is_open() { LONGEST_GRANT } else { self.talk_limit };
        self.talker = Some(Talker { leg, rank, until, revoked: None, has_finished: false });
        self.timers.stop_all();
        if !self.is_open() {
            self.timers.start(Timer::T1, now + timers::T1);
            self.timers.start(Timer::T2, until);
        }
        if repeats {
            self.timers.repeat(Timer::T20, now);
        }
        self.sequence = self.sequence.wrapping_add(1);
        self.tell_everyone(now);
    }

    pub(super) fn release(&mut self, leg: Leg, now: Instant) {
        if self.is_open() {
            // Nothing would change, and a Floor Granted in answer would bring another release.
            return;
        }
        if self.talker() == Some(leg) {
            self.is_broadcast_over = self.talking == Talking::Broadcast(leg);
            return self.end_burst(now);
        }
        self.queue.retain(|(queued, _)| *queued != leg);
        self.tell_state(leg, now);
    }

    /// The talker may go on for T3, and is reminded every T8.
    pub(super) fn revoke(&mut self, cause: u16, now: Instant) {
        let Some(talker) = self.talker.as_mut().filter(|talker| talker.revoked.is_none() || talker.has_finished) else {
            return;
        };
        if talker.has_finished {
            return self.pass_on(now);
        }
        talker.revoked = Some(cause);
        let leg = talker.leg;
        self.timers.stop(Timer::T2);
        self.timers.stop(Timer::T20);
        self.timers.start(Timer::T3, now + timers::T3);
        self.timers.repeat(Timer::T8, now);
        self.tell_state(leg, now);
    }

    /// The talker has stopped. Listeners first hear whatever has been buffered.
    pub(super) fn end_burst(&mut self, now: Instant) {
        match &mut self.talker {
            Some(talker) if !self.buffer.is_empty() && talker.revoked != Some(cause::PRE_EMPTED) => {
                talker.has_finished = true;
                let leg = talker.leg;
                self.timers.stop_all();
                self.excuse(leg, IN_FLIGHT, now);
                self.tell_state(leg, now);
            }
            _ => self.pass_on(now),
        }
    }

    /// Gives the floor to the head of the queue, or makes it idle.
    pub(super) fn pass_on(&mut self, now: Instant) {
        if let Some(talker) = self.talker.take() {
            self.excuse(talker.leg, IN_FLIGHT, now);
        }
        self.buffer = Buffer::default();
        self.outputs.extend(std::mem::take(&mut self.is_broadcast_over).then_some(Output::Inactive));
        if self.queue.is_empty() || self.is_alone() {
            self.queue.clear();
            self.sequence = self.sequence.wrapping_add(1);
            self.tell_everyone(now);
            return self.start_idle_timers(now);
        }
        let (leg, rank) = self.queue.remove(0);
        self.grant(leg, rank, true, now);
        let waiting: Vec<Leg> = self.queue.iter().map(|(leg, _)| *leg).filter(|leg| self.queues(*leg)).collect();
        waiting.into_iter().for_each(|leg| self.tell_position(leg));
    }
}
