//! One call's sockets and clock, around its floor control server.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use parking_lot::Mutex;
use rtp_types::RtpPacket;
use socket2::SockRef;
use tocsin_bus::{Inactive, MediaSession, Ports};
use tocsin_mcptt::GroupId;
use tocsin_mcptt::floor::{Kind, Message};
use tokio::net::UdpSocket;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tracing::Instrument;
use uuid::Uuid;

use crate::Media;
use crate::floor::{Floor, Leg, Output, Verdict};
use crate::nat::Peer;

/// Ports that no state of the call has named this long after they were reserved are given back.
const RESERVED_FOR: Duration = Duration::from_secs(8);
/// Speech goes on through an outage of the controlling function or its database, but not for ever.
const ORPHANED_AFTER: Duration = Duration::from_secs(600);
/// The state of a call is repeated sooner than this.
const CURRENT_FOR: Duration = Duration::from_secs(7);
const MAX_PACKET: usize = 1500;
/// The most packets of speech that go before a floor control message.
const MAX_BACKLOG: usize = 64;
const AUDIO: usize = 0;
const FLOOR: usize = 1;

pub struct Call {
    id: Uuid,
    media: Arc<Media>,
    state: Mutex<State>,
    /// Wakes the clock, for a timer that is earlier than the one it sleeps on.
    alarm: Notify,
}

struct State {
    floor: Floor,
    legs: HashMap<Leg, Sockets>,
    group: Option<GroupId>,
    version: i64,
    expires_at: Instant,
    wakes_at: Instant,
}

struct Sockets {
    sockets: [Arc<UdpSocket>; 2],
    ports: Ports,
    /// Set until a state of the call names the leg.
    reserved_until: Option<Instant>,
    /// Set once it has joined.
    peers: [Option<Peer>; 2],
    payload_type: u8,
    listens: bool,
    /// When it asked for the floor, and whether someone had it then.
    asked: Option<(Instant, bool)>,
    _readers: JoinSet<()>,
}

impl Sockets {
    /// Never waits: a packet that finds no room would be too late anyway.
    fn send(&self, stream: usize, packet: &[u8]) {
        if let Some(peer) = self.peers[stream].filter(|peer| !peer.address().ip().is_unspecified()) {
            let _ = SockRef::from(&*self.sockets[stream]).send_to(packet, &peer.address().into());
        }
    }
}

impl Call {
    pub fn start(media: &Arc<Media>, id: Uuid) -> Arc<Self> {
        let (floor, expires_at) =
            (Floor::new(Uuid::new_v4().as_fields().0, media.talk_limit), Instant::now() + RESERVED_FOR);
        let state = State { floor, legs: HashMap::new(), group: None, version: 0, expires_at, wakes_at: expires_at };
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

    /// All or nothing.
    pub fn reserve(self: &Arc<Self>, legs: &[Leg]) -> io::Result<Vec<Ports>> {
        let mut state = self.state.lock();
        let opened = legs.iter().filter(|leg| !state.legs.contains_key(leg)).map(|leg| Ok((*leg, self.open(*leg)?)));
        let opened: Vec<_> = opened.collect::<io::Result<_>>()?;
        state.legs.extend(opened);
        self.alarm.notify_one();
        Ok(legs.iter().map(|leg| state.legs[leg].ports).collect())
    }

    fn open(self: &Arc<Self>, leg: Leg) -> io::Result<Sockets> {
        let sockets = [self.media.range.bind()?, self.media.range.bind()?].map(Arc::new);
        let ports = Ports { audio: sockets[AUDIO].local_addr()?.port(), floor: sockets[FLOOR].local_addr()?.port() };
        let mut readers = JoinSet::new();
        for stream in [AUDIO, FLOOR] {
            readers.spawn(self.clone().read(leg, stream, sockets.clone()));
        }
        let reserved_until = Some(Instant::now() + RESERVED_FOR);
        Ok(Sockets {
            sockets,
            ports,
            reserved_until,
            peers: [None; 2],
            payload_type: 0,
            listens: false,
            asked: None,
            _readers: readers,
        })
    }

    pub fn update(&self, session: MediaSession) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if session.version < state.version {
            return;
        }
        (state.version, state.expires_at) = (session.version, now + ORPHANED_AFTER);
        state.group.clone_from(&session.group);
        let joined: HashMap<Leg, _> =
            session.participants.iter().map(|participant| (participant.leg, &participant.remote)).collect();
        state.legs.retain(|leg, sockets| {
            let is_named = joined.contains_key(leg) || session.invited.contains(leg);
            if let Some(remote) = joined.get(leg) {
                let signalled = [Some(remote.audio), remote.floor.as_ref().map(|floor| floor.address)];
                sockets.peers = [AUDIO, FLOOR]
                    .map(|stream| signalled[stream].map(|address| Peer::resignal(sockets.peers[stream], address)));
                (sockets.payload_type, sockets.listens) =
                    (remote.formats.first().map_or(0, |format| format.payload_type), remote.receives);
            }
            sockets.reserved_until = sockets.reserved_until.filter(|_| !is_named);
            is_named || sockets.reserved_until.is_some()
        });
        state.floor.update(&session, now);
        self.flush(&mut state);
    }

    pub fn close(&self) {
        self.media.calls.lock().remove(&self.id);
        let mut state = self.state.lock();
        state.legs.clear();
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
        state.legs.retain(|_, sockets| sockets.reserved_until.is_none_or(|until| now < until));
        state.floor.on_time(now);
        let reservations = state.legs.values().filter_map(|sockets| sockets.reserved_until);
        state.wakes_at = reservations.chain(state.floor.next_due()).fold(state.expires_at, Instant::min);
        self.flush(&mut state);
        (now < state.expires_at).then_some(state.wakes_at)
    }

    async fn read(self: Arc<Self>, leg: Leg, stream: usize, sockets: [Arc<UdpSocket>; 2]) {
        let mut buffer = [0; MAX_PACKET + 1];
        loop {
            let Ok((size, source)) = sockets[stream].recv_from(&mut buffer).await else { continue };
            // Under load, a Floor Release must not overtake the end of its burst.
            if stream == FLOOR {
                let mut speech = [0; MAX_PACKET + 1];
                for _ in 0..MAX_BACKLOG {
                    let Ok((size, source)) = sockets[AUDIO].try_recv_from(&mut speech) else { break };
                    self.take(leg, AUDIO, source, &mut speech[..size]);
                }
            }
            self.take(leg, stream, source, &mut buffer[..size]);
        }
    }

    fn take(&self, leg: Leg, stream: usize, mut source: SocketAddr, packet: &mut [u8]) {
        source.set_ip(source.ip().to_canonical());
        if let Err(cause) = self.receive(leg, stream, source, packet) {
            self.media.dropped.add(1, &[KeyValue::new("cause", cause)]);
        }
    }

    fn receive(&self, leg: Leg, stream: usize, source: SocketAddr, packet: &mut [u8]) -> Result<(), &'static str> {
        // An empty datagram, RTCP, and RTP without a payload all serve to keep a NAT open (RFC 6263).
        let (mut messages, mut speech_type) = (Vec::new(), None);
        match (stream, &*packet) {
            _ if packet.len() > MAX_PACKET => return Err("malformed"),
            (AUDIO, [_, ..=191 | 224.., ..]) => {
                let rtp = RtpPacket::parse(packet).or(Err("malformed"))?;
                speech_type = Some(rtp.payload_type()).filter(|_| rtp.payload_len() > 0);
            }
            _ => messages = Message::parse_all(packet).or(Err("malformed"))?,
        }
        let (mut state, now) = (self.state.lock(), Instant::now());
        let is_taken = state.floor.talker().is_some();
        let sockets = state.legs.get_mut(&leg).ok_or("stranger")?;
        let other_stream = sockets.peers[1 - stream].and_then(|peer| peer.host());
        let peer = sockets.peers[stream].as_mut().ok_or("stranger")?;
        let was_at = peer.address();
        if !peer.admits(source, other_stream, &self.media.nat) {
            return Err("stranger");
        }
        let (payload_type, mut outcome) = (sockets.payload_type, Ok(()));
        if stream == FLOOR {
            for message in &messages {
                match message.kind {
                    Kind::Request => _ = sockets.asked.get_or_insert((now, is_taken)),
                    Kind::Release => sockets.asked = None,
                    _ => {}
                }
            }
            // What was sent to the address behind the NAT never arrived.
            if was_at != source {
                state.floor.tell_state(leg, now);
            }
            messages.iter().for_each(|message| state.floor.on_message(leg, message, now));
        } else if let Some(speech_type) = speech_type {
            match (speech_type == payload_type).then(|| state.floor.on_speech(leg, packet, now)) {
                Some(Verdict::Relay) => relay(&state, packet),
                Some(Verdict::Buffered) => {}
                Some(Verdict::Drop) => outcome = Err("no_floor"),
                None => outcome = Err("payload_type"),
            }
        }
        self.flush(&mut state);
        outcome
    }

    /// Carries out what the floor control server has decided.
    fn flush(&self, state: &mut State) {
        for output in std::mem::take(&mut state.floor.outputs) {
            match output {
                Output::Floor(leg, message) => {
                    let Some(sockets) = state.legs.get_mut(&leg) else { continue };
                    sockets.send(FLOOR, &message.to_bytes());
                    let asked = sockets.asked.take_if(|_| matches!(message.kind, Kind::Granted | Kind::Deny));
                    if let Some((at, was_taken)) = asked.filter(|_| message.kind == Kind::Granted) {
                        self.media.grant_times[usize::from(was_taken)].observe(at.elapsed().as_secs_f64());
                    }
                }
                Output::Speech(mut packet) => relay(state, &mut packet),
                // The call may have been moved while this replica was cut off, and be busy there.
                Output::Inactive if state.expires_at + CURRENT_FOR < Instant::now() + ORPHANED_AFTER => {}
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
        if state.floor.next_due().is_some_and(|due| due < state.wakes_at) {
            self.alarm.notify_one();
        }
    }
}

/// To everyone but the talker. Only the payload type changes, to the one that each has negotiated.
fn relay(state: &State, packet: &mut [u8]) {
    let talker = state.floor.talker();
    for (_, sockets) in state.legs.iter().filter(|(leg, sockets)| sockets.listens && Some(**leg) != talker) {
        packet[1] = packet[1] & 0x80 | sockets.payload_type;
        sockets.send(AUDIO, packet);
    }
}
