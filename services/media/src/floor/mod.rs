//! The floor control server of one call (TS 24.380 6.3). No sockets and no clock.

mod arbitration;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tocsin_bus::{MediaSession, Participant, Talking};
use tocsin_mcptt::floor::{Kind, Message, NOT_QUEUED, cause, indicator};
use tocsin_mcptt::{McpttId, Urgency};

use self::timers::{Timer, Timers};
use crate::speech::Buffer;

/// Source, in a Floor Ack.
const CONTROLLING_FUNCTION: u16 = 2;

pub type Leg = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    Floor(Leg, Message),
    /// A buffered packet of the talker, which is now to be relayed.
    Speech(Vec<u8>),
    /// T4 has run out, or a broadcast is over.
    Inactive,
}

/// What becomes of a speech packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Relay,
    Buffered,
    Drop,
}

/// A user's own emergency outranks imminent peril, and that any floor priority.
type Rank = (Urgency, u8);

struct Member {
    about: Participant,
    /// The SSRC of its last floor message.
    ssrc: u32,
    /// Until when speech without the floor is not answered with a Floor Revoke: after one, and after its own burst.
    excused_until: Option<Instant>,
    /// For a gateway: the user whom its last Floor Request has named, if not the leg's own.
    speaks_for: Option<McpttId>,
}

impl Member {
    fn user(&self) -> &McpttId {
        self.speaks_for.as_ref().unwrap_or(&self.about.user)
    }

    fn urgency(&self, urgent_users: &BTreeMap<McpttId, Urgency>) -> Urgency {
        self.speaks_for.as_ref().map_or(self.about.urgency, |user| urgent_users.get(user).copied().unwrap_or_default())
    }
}

struct Talker {
    leg: Leg,
    rank: Rank,
    /// When T2 runs out.
    until: Instant,
    /// The cause, once the floor has been revoked.
    revoked: Option<u16>,
    /// The burst is over, and its buffered speech is still being played.
    has_finished: bool,
}

pub struct Floor {
    ssrc: u32,
    talk_limit: Duration,
    hang_time: Duration,
    urgency: Urgency,
    buffers: bool,
    members: BTreeMap<Leg, Member>,
    talker: Option<Talker>,
    /// The highest rank first, and within a rank the earliest.
    queue: Vec<(Leg, Rank)>,
    buffer: Buffer,
    sequence: u16,
    timers: Timers,
    pub outputs: Vec<Output>,
    /// The legs that carry several radio users.
    pub gateways: Vec<Leg>,
    pub urgent_users: BTreeMap<McpttId, Urgency>,
    pub talking: Talking,
    /// Set once the talker of a broadcast has released the floor.
    is_broadcast_over: bool,
}

impl Floor {
    pub fn new(ssrc: u32, talk_limit: Duration) -> Self {
        let (members, queue, buffer, timers, outputs) = Default::default();
        let (urgency, hang_time) = (Urgency::Normal, Duration::ZERO);
        Self {
            ssrc,
            talk_limit,
            hang_time,
            urgency,
            buffers: false,
            members,
            talker: None,
            queue,
            buffer,
            sequence: 0,
            timers,
            outputs,
            gateways: Vec::new(),
            urgent_users: BTreeMap::new(),
            talking: Talking::InTurn,
            is_broadcast_over: false,
        }
    }

    pub fn talker(&self) -> Option<Leg> {
        self.talker.as_ref().map(|talker| talker.leg)
    }

    pub fn talking_user(&self) -> Option<&McpttId> {
        Some(self.members.get(&self.talker()?)?.user())
    }

    /// Whether speech is relayed without the floor being asked for.
    pub fn is_open(&self) -> bool {
        matches!(self.talking, Talking::Always(_) | Talking::Freely)
    }

    /// A leg's user, if they may talk.
    pub fn open_to(&self, leg: Leg) -> Option<&McpttId> {
        self.members.get(&leg).filter(|_| self.may_talk(leg)).map(Member::user)
    }

    fn may_talk(&self, leg: Leg) -> bool {
        let is_another_s = matches!(self.talking, Talking::Broadcast(only) | Talking::Always(only) if only != leg);
        !is_another_s && self.members.get(&leg).is_some_and(|member| member.about.remote.sends)
    }

    /// Takes the call's new state: who has left, who has joined, and who has asked for the floor through SIP.
    pub fn update(&mut self, session: &MediaSession, now: Instant) {
        (self.urgency, self.buffers, self.hang_time) =
            (session.urgency, session.buffers, Duration::from_secs(session.hang_seconds.into()));
        let mut before = std::mem::take(&mut self.members);
        let (mut joined, mut asking) = (Vec::new(), Vec::new());
        for about in &session.participants {
            let known = before.remove(&about.leg);
            joined.extend(known.is_none().then_some(about.leg));
            asking.extend(
                (about.implicit_requests > known.as_ref().map_or(0, |known| known.about.implicit_requests))
                    .then_some(about.leg),
            );
            let (ssrc, excused_until, speaks_for) =
                known.map(|it| (it.ssrc, it.excused_until, it.speaks_for)).unwrap_or_default();
            self.members.insert(about.leg, Member { about: about.clone(), ssrc, excused_until, speaks_for });
        }
        self.queue.retain(|(leg, _)| self.members.contains_key(leg));
        if let Some(talker) = &mut self.talker
            && let Some(member) = self.members.get(&talker.leg)
        {
            talker.rank.0 = member.urgency(&self.urgent_users);
        }
        let sequence = self.sequence;
        match self.talker() {
            Some(leg) if before.contains_key(&leg) => self.pass_on(now),
            Some(_) if !before.is_empty() && self.is_alone() => self.revoke(cause::LEFT_ALONE, now),
            _ => {}
        }
        match self.talking {
            Talking::Always(leg) if self.talker.is_none() => asking = vec![leg],
            Talking::Always(_) | Talking::Freely => asking.clear(),
            _ => {}
        }
        asking.iter().for_each(|leg| self.request(*leg, Some(u8::MAX), true, now));
        // Whoever has become more urgent while they waited may pre-empt now.
        for (leg, (urgency, priority)) in self.queue.clone() {
            if self.may_talk(leg) && self.members[&leg].urgency(&self.urgent_users) > urgency {
                self.request(leg, Some(priority), false, now);
            }
        }
        // Unless everyone has just been told, those who have joined learn the state of the floor.
        if sequence == self.sequence {
            joined.iter().for_each(|leg| self.tell_state(*leg, now));
        }
        if self.members.len() > 1 {
            self.buffer.start_playing(now);
        }
        if self.talker.is_none() && !joined.is_empty() {
            self.start_idle_timers(now);
        }
    }

    /// Nobody would hear a talker, not even later.
    fn is_alone(&self) -> bool {
        self.members.len() < 2 && !self.buffers
    }

    pub fn on_message(&mut self, leg: Leg, message: &Message, now: Instant) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.ssrc = message.ssrc;
        let is_talking = self.talker.as_ref().is_some_and(|talker| talker.leg == leg && !talker.has_finished);
        if message.kind == Kind::Request && self.gateways.contains(&leg) && !is_talking {
            // A system speaks only for its own users.
            let named = message.user.as_ref().and_then(|user| user.parse::<McpttId>().ok());
            member.speaks_for =
                named.filter(|user| user.domain() == member.about.user.domain() && *user != member.about.user);
        }
        if message.wants_ack && message.kind != Kind::Ack {
            self.outputs.push(Output::Floor(leg, message.ack(self.ssrc, CONTROLLING_FUNCTION)));
        }
        match message.kind {
            Kind::Request => self.request(leg, message.priority, false, now),
            Kind::Release => self.release(leg, now),
            Kind::QueuePositionRequest => self.tell_position(leg),
            _ => {}
        }
    }

    pub fn on_speech(&mut self, leg: Leg, packet: &[u8], now: Instant) -> Verdict {
        let Some(member) = self.members.get_mut(&leg) else { return Verdict::Drop };
        let is_excused = member.excused_until.is_some_and(|until| now < until);
        // A participant without floor control asks for the floor by talking.
        if member.about.remote.floor.is_none() && self.talker.is_none() && !is_excused {
            self.request(leg, None, false, now);
        }
        if self.talker.as_ref().is_none_or(|talker| talker.leg != leg || talker.has_finished) {
            if !is_excused {
                self.excuse(leg, timers::T8, now);
                self.send(leg, Kind::Revoke, |revoke| revoke.cause = Some(cause::NO_PERMISSION));
            }
            return Verdict::Drop;
        }
        self.timers.stop(Timer::T20);
        self.timers.start(Timer::T1, now + timers::T1);
        match self.buffer.is_empty() && (self.members.len() > 1 || !self.buffers) {
            true => Verdict::Relay,
            false if self.buffer.push(packet, now) => Verdict::Buffered,
            false => Verdict::Drop,
        }
    }

    fn excuse(&mut self, leg: Leg, time: Duration, now: Instant) {
        self.members.get_mut(&leg).into_iter().for_each(|member| member.excused_until = Some(now + time));
    }

    /// Tells a participant who has the floor, if anyone.
    pub fn tell_state(&mut self, leg: Leg, now: Instant) {
        let (sequence, Some(talker)) = (Some(self.sequence), &self.talker) else { return self.tell_idle(leg) };
        let Some(member) = self.members.get(&talker.leg) else { return };
        let (party, ssrc, (_, priority)) =
            (member.user().to_string(), Some(member.ssrc).filter(|ssrc| *ssrc != 0), talker.rank);
        match (talker.leg == leg, talker.revoked) {
            (true, _) if talker.has_finished => self.tell_idle(leg),
            (true, Some(cause)) => self.send(leg, Kind::Revoke, |revoke| revoke.cause = Some(cause)),
            (true, None) => {
                let seconds = talker.until.saturating_duration_since(now).as_secs_f32().ceil() as u16;
                self.send(leg, Kind::Granted, |granted| {
                    (granted.duration, granted.priority, granted.granted_ssrc) = (Some(seconds), Some(priority), ssrc)
                });
            }
            (false, _) => {
                let may_request = Some(self.may_talk(leg));
                self.send(leg, Kind::Taken, |taken| {
                    (taken.granted_party, taken.may_request, taken.sequence, taken.granted_ssrc) =
                        (Some(party), may_request, sequence, ssrc)
                });
            }
        }
    }

    fn tell_idle(&mut self, leg: Leg) {
        let sequence = Some(self.sequence);
        self.send(leg, Kind::Idle, |idle| idle.sequence = sequence);
    }

    fn tell_everyone(&mut self, now: Instant) {
        // The talker first, who is waiting to speak.
        let mut legs: Vec<Leg> = self.members.keys().copied().collect();
        legs.sort_by_key(|leg| Some(*leg) != self.talker());
        legs.into_iter().for_each(|leg| self.tell_state(leg, now));
    }

    fn tell_position(&mut self, leg: Leg) {
        let found = self.queue.iter().zip(1..).find(|((queued, _), _)| *queued == leg);
        let queue = Some(found.map_or((NOT_QUEUED, 0), |((_, (_, priority)), position)| (position, *priority)));
        self.send(leg, Kind::QueuePositionInfo, |info| info.queue = queue);
    }

    fn queues(&self, leg: Leg) -> bool {
        self.members.get(&leg).and_then(|member| member.about.remote.floor.as_ref()).is_some_and(|floor| floor.queueing)
    }

    fn send(&mut self, leg: Leg, kind: Kind, fill: impl FnOnce(&mut Message)) {
        let mut message = Message::new(kind, self.ssrc);
        let urgency = [indicator::NORMAL, indicator::IMMINENT_PERIL, indicator::EMERGENCY][self.urgency as usize];
        let urgency = match self.talking {
            Talking::Broadcast(_) => urgency & !indicator::NORMAL | indicator::BROADCAST,
            _ => urgency,
        };
        message.indicator = Some(urgency | if self.queues(leg) { indicator::QUEUEING } else { 0 });
        fill(&mut message);
        self.outputs.push(Output::Floor(leg, message));
    }
}
