//! One call's legs and clock, around its floor control server.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tocsin_bus::{CallMedia, Inactive, Ports, Talked};
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::{GroupId, McpttId, Urgency};
use tocsin_runtime::settings::Recording;
use tocsin_runtime::unix_micros;
use tocsin_timing::calls::CURRENT_FOR;
use tocsin_timing::calls::RESERVED_FOR;
use tocsin_timing::duration;
use tokio::sync::Notify;
use tracing::Instrument;
use uuid::Uuid;

use crate::Media;
use crate::floor::{Floor, Leg, Output, Verdict};
use crate::open_speech::OpenBurst;
use crate::recording::Tape;
use crate::transport::{Dropped, Handling, Receiver, Transport};

/// Speech goes on through an outage of the controlling function or its database, but not for ever.
pub const ORPHANED_AFTER: Duration = Duration::from_secs(600);

pub struct Session {
    id: Uuid,
    media: Arc<Media>,
    state: Mutex<State>,
    /// Wakes the clock, for a timer that is earlier than the one it sleeps on.
    alarm: Notify,
}

struct State {
    floor: Floor,
    legs: HashMap<Leg, LegState>,
    group: Option<GroupId>,
    /// Who has the floor, and since when in microseconds of Unix time.
    burst: Option<(McpttId, i64)>,
    /// What has been recorded of that burst.
    tape: Tape,
    /// In place of those, where speech needs no floor.
    open_bursts: HashMap<Leg, OpenBurst>,
    is_ordinary: bool,
    is_recorded: bool,
    octet_aligned: bool,
    speech: Handling,
    version: i64,
    expires_at: Instant,
    wakes_at: Instant,
}

struct LegState {
    transport: Box<dyn Transport>,
    /// Set until a state of the call names the leg.
    reserved_until: Option<Instant>,
    /// When it asked for the floor, and whether someone had it then.
    asked: Option<(Instant, bool)>,
}

/// Where one leg's transport hands in what it receives.
#[derive(Clone)]
struct Inlet {
    session: Arc<Session>,
    leg: Leg,
}

impl Receiver for Inlet {
    fn on_speech(&self, packet: &mut [u8]) -> Result<(), Dropped> {
        let mut state = self.session.state.lock();
        state.legs.get(&self.leg).ok_or("stranger")?;
        if state.floor.is_open() {
            return self.session.on_open_speech(&mut state, self.leg, packet);
        }
        let verdict = state.floor.on_speech(self.leg, packet, Instant::now());
        if matches!(verdict, Verdict::Relay) {
            self.session.relay(&state, Some(self.leg), packet);
        }
        self.session.flush(&mut state);
        if matches!(verdict, Verdict::Drop) {
            return Err("no_floor");
        }
        // A burst is recorded to its end, also if the urgency ends first.
        let speech = state.speech;
        match state.is_recorded || !state.tape.is_empty() {
            true => state.tape.push(packet, speech),
            false => state.tape.begins_late = true,
        }
        Ok(())
    }

    fn on_floor(&self, _: &[u8], messages: &[Message], is_newly_found: bool) -> Result<(), Dropped> {
        let (mut state, now) = (self.session.state.lock(), Instant::now());
        let is_taken = state.floor.talker().is_some();
        let own = state.legs.get_mut(&self.leg).ok_or("stranger")?;
        for message in messages {
            match message.kind {
                Kind::Request => _ = own.asked.get_or_insert((now, is_taken)),
                Kind::Release => own.asked = None,
                _ => {}
            }
        }
        if is_newly_found {
            state.floor.tell_state(self.leg, now);
        }
        messages.iter().for_each(|message| state.floor.on_message(self.leg, message, now));
        self.session.flush(&mut state);
        Ok(())
    }

    fn on_dropped(&self, cause: Dropped) {
        self.session.count_drop(cause);
    }
}

impl Session {
    pub fn start(media: &Arc<Media>, id: Uuid) -> Arc<Self> {
        let (floor, expires_at) =
            (Floor::new(Uuid::new_v4().as_fields().0, media.talk_limit), Instant::now() + duration(RESERVED_FOR));
        let state = State {
            floor,
            legs: HashMap::new(),
            group: None,
            burst: None,
            tape: Tape::default(),
            open_bursts: HashMap::new(),
            is_ordinary: false,
            is_recorded: false,
            octet_aligned: false,
            speech: Handling::Adapted,
            version: 0,
            expires_at,
            wakes_at: expires_at,
        };
        let call = Arc::new(Self { id, media: media.clone(), state: Mutex::new(state), alarm: Notify::new() });
        tokio::spawn(call.clone().keep_time());
        call
    }

    pub fn legs(&self) -> usize {
        self.state.lock().legs.len()
    }

    pub fn group(&self) -> Option<GroupId> {
        self.state.lock().group.clone()
    }

    pub fn talker(&self) -> Option<Leg> {
        self.state.lock().floor.talker()
    }

    /// Whether it is known not to be urgent.
    pub fn is_ordinary(&self) -> bool {
        self.state.lock().is_ordinary
    }

    /// All or nothing.
    pub fn reserve(self: &Arc<Self>, legs: &[Leg]) -> io::Result<Vec<Ports>> {
        let mut state = self.state.lock();
        let opened = legs.iter().filter(|leg| !state.legs.contains_key(leg)).map(|leg| Ok((*leg, self.open(*leg)?)));
        let opened: Vec<_> = opened.collect::<io::Result<_>>()?;
        state.legs.extend(opened);
        self.alarm.notify_one();
        Ok(legs.iter().map(|leg| state.legs[leg].transport.ports()).collect())
    }

    fn open(self: &Arc<Self>, leg: Leg) -> io::Result<LegState> {
        let mut transport = Box::new(self.media.network.open()?);
        transport.begin_reading(Inlet { session: self.clone(), leg });
        Ok(LegState { transport, reserved_until: Some(Instant::now() + duration(RESERVED_FOR)), asked: None })
    }

    pub fn update(
        &self,
        CallMedia { session, gateways, urgent_users, talking, is_protected, floor_keys, .. }: CallMedia,
    ) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if session.version < state.version {
            return;
        }
        (state.version, state.expires_at) = (session.version, now + ORPHANED_AFTER);
        state.group.clone_from(&session.group);
        state.speech = if is_protected { Handling::Protected } else { Handling::Adapted };
        for (leg, keys) in &floor_keys {
            state.legs.get_mut(leg).into_iter().for_each(|own| own.transport.set_floor_keys(keys, &self.media.ssrcs));
        }
        let speech = state.speech;
        let joined: HashMap<Leg, _> =
            session.participants.iter().map(|participant| (participant.leg, &participant.remote)).collect();
        state.legs.retain(|leg, own| {
            let is_named = joined.contains_key(leg) || session.invited.contains(leg);
            if let Some(remote) = joined.get(leg) {
                own.transport.set_remote(remote, speech);
            }
            own.reserved_until = own.reserved_until.filter(|_| !is_named);
            is_named || own.reserved_until.is_some()
        });
        state.is_recorded = match self.media.recording {
            Recording::Urgent => session.urgency != Urgency::Normal,
            which => which == Recording::All,
        };
        if let Some(format) = joined.values().find_map(|remote| remote.formats.first()) {
            state.octet_aligned = format.octet_aligned;
        }
        state.is_ordinary = session.urgency == Urgency::Normal;
        (state.floor.gateways, state.floor.urgent_users, state.floor.talking) = (gateways, urgent_users, talking);
        state.floor.update(&session, now);
        self.flush(&mut state);
    }

    pub fn close(&self) {
        self.media.calls.lock().remove(&self.id);
        let mut state = self.state.lock();
        state.legs.clear();
        self.note_talker(&mut state, None);
        self.end_open_bursts(&mut state, |_| true);
        state.expires_at = Instant::now();
        self.alarm.notify_one();
    }

    async fn keep_time(self: Arc<Self>) {
        while let Some(wakes_at) = self.on_time() {
            let _ = tokio::time::timeout_at(wakes_at.into(), self.alarm.notified()).await;
        }
        self.close();
    }

    /// When to look again; nothing once the call is over.
    fn on_time(&self) -> Option<Instant> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.legs.retain(|_, own| own.reserved_until.is_none_or(|until| now < until));
        state.floor.on_time(now);
        self.end_open_bursts(&mut state, |burst| burst.ends_at() <= now);
        let reservations = state.legs.values().filter_map(|own| own.reserved_until);
        let ends = state.open_bursts.values().map(OpenBurst::ends_at);
        state.wakes_at = reservations.chain(ends).chain(state.floor.next_due()).fold(state.expires_at, Instant::min);
        self.flush(&mut state);
        (now < state.expires_at).then_some(state.wakes_at)
    }

    /// Carries out what the floor control server has decided.
    fn flush(&self, state: &mut State) {
        for output in std::mem::take(&mut state.floor.outputs) {
            match output {
                Output::Floor(leg, message) => {
                    let Some(own) = state.legs.get_mut(&leg) else { continue };
                    own.transport.send_floor(&message.to_bytes());
                    let asked = own.asked.take_if(|_| matches!(message.kind, Kind::Granted | Kind::Deny));
                    if let Some((at, was_taken)) = asked.filter(|_| message.kind == Kind::Granted) {
                        self.media.grant_times[usize::from(was_taken)].observe(at.elapsed().as_secs_f64());
                    }
                }
                Output::Speech(mut packet) => self.relay(state, state.floor.talker(), &mut packet),
                // The call may have been moved while this replica was cut off, and be busy there.
                Output::Inactive if state.expires_at + duration(CURRENT_FOR) < Instant::now() + ORPHANED_AFTER => {}
                Output::Inactive => {
                    let (bus, Some(group), call) = (self.media.bus.clone(), state.group.clone(), self.id) else {
                        continue;
                    };
                    tokio::spawn(
                        async move { bus.publish(&Inactive { group, call }).await }
                            .instrument(tracing::info_span!("hang time")),
                    );
                }
            }
        }
        if !state.floor.is_open() && state.floor.talking_user() != state.burst.as_ref().map(|(user, _)| user) {
            self.note_talker(state, state.floor.talking_user().cloned());
        }
        if state.floor.next_due().is_some_and(|due| due < state.wakes_at) {
            self.alarm.notify_one();
        }
    }

    fn on_open_speech(&self, state: &mut State, leg: Leg, packet: &mut [u8]) -> Result<(), Dropped> {
        let (user, now) = (state.floor.open_to(leg).ok_or("no_floor")?, Instant::now());
        let burst = state.open_bursts.entry(leg).or_insert_with(|| {
            self.alarm.notify_one();
            OpenBurst::new(user.clone(), now)
        });
        burst.last_heard = now;
        match state.is_recorded || !burst.tape.is_empty() {
            true => burst.tape.push(packet, state.speech),
            false => burst.tape.begins_late = true,
        }
        self.relay(state, Some(leg), packet);
        Ok(())
    }

    fn end_open_bursts(&self, state: &mut State, is_over: impl Fn(&OpenBurst) -> bool) {
        for (_, burst) in Vec::from_iter(state.open_bursts.extract_if(|_, burst| is_over(burst))) {
            self.report(state, burst.user.clone(), burst.since..burst.until(), burst.tape);
        }
    }

    fn note_talker(&self, state: &mut State, next: Option<McpttId>) {
        let (until, tape) = (unix_micros(), std::mem::take(&mut state.tape));
        if let Some((user, since)) = std::mem::replace(&mut state.burst, next.map(|user| (user, until))) {
            self.report(state, user, since..until, tape);
        }
    }

    /// Tells the controlling function of a burst that has ended, for an incident's record.
    fn report(&self, state: &State, user: McpttId, time: std::ops::Range<i64>, tape: Tape) {
        let (media, octet_aligned, Some(group)) = (self.media.clone(), state.octet_aligned, state.group.clone()) else {
            return;
        };
        let talked = Talked { group, call: self.id, user, since: time.start, until: time.end };
        tokio::spawn(async move {
            let _ = media.bus.publish(&talked).await;
            if !tape.is_empty() {
                media.recorder.keep(talked, tape, octet_aligned);
            }
        });
    }

    /// To everyone but the talker.
    fn relay(&self, state: &State, talker: Option<Leg>, packet: &mut [u8]) {
        for (_, listener) in state.legs.iter().filter(|(leg, _)| Some(**leg) != talker) {
            listener.transport.send_speech(packet).unwrap_or_else(|cause| self.count_drop(cause));
        }
    }

    fn count_drop(&self, cause: Dropped) {
        self.media.count_drop(cause);
    }
}
