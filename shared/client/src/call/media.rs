//! One call's speech and floor control, as a floor participant (TS 24.380 6.2.4).

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rtp_types::{RtpPacket, RtpPacketBuilder};
use tocsin_keys::srtp::{FloorGuard, Srtp};
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::{Description, FloorControl, Format, Security};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::time::{Instant, interval, timeout};
use tokio_util::sync::CancellationToken;

use crate::{Error, Speech};

/// T100 and T101, and their counters.
const REPEAT_AFTER: Duration = Duration::from_millis(500);
const ATTEMPTS: usize = 3;
const KEEP_NAT_OPEN: Duration = Duration::from_secs(15);
/// Speech that is not taken out is kept up to this length.
const MAX_HEARD: Duration = Duration::from_secs(600);
const SAMPLES_PER_FRAME: u32 = 320;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Floor {
    NoPermission,
    PendingRequest,
    Queued,
    Granted,
    PendingRelease,
    /// Denied or revoked, with the cause.
    Refused(u16),
}

pub struct Media {
    audio: UdpSocket,
    control: UdpSocket,
    ssrc: u32,
    sequence: AtomicU16,
    sdp_version: AtomicU32,
    started: Instant,
    format: Mutex<Format>,
    floor: watch::Sender<Floor>,
    heard: Mutex<Speech>,
    pub guard: Mutex<FloorGuard>,
    /// What our SDP says of protected speech.
    pub security: Security,
    srtp: Option<Mutex<Srtp>>,
    /// Unset in a call without floor control.
    pub has_floor: AtomicBool,
    /// Set by the first message of the floor control server.
    pub is_known: CancellationToken,
}

impl Media {
    pub async fn open(host: IpAddr, format: Format, (security, srtp): (Security, Option<Srtp>)) -> io::Result<Self> {
        let (ssrc, sequence, ..) = uuid::Uuid::new_v4().as_fields();
        Ok(Self {
            audio: UdpSocket::bind((host, 0)).await?,
            control: UdpSocket::bind((host, 0)).await?,
            ssrc,
            sequence: sequence.into(),
            sdp_version: AtomicU32::new(1),
            started: Instant::now(),
            format: format.into(),
            floor: watch::Sender::new(Floor::NoPermission),
            heard: Mutex::default(),
            guard: Mutex::default(),
            security,
            srtp: srtp.map(Mutex::new),
            has_floor: true.into(),
            is_known: CancellationToken::new(),
        })
    }

    /// Our offer, or our answer to one.
    pub fn describe(&self, offer: Option<&Description>) -> io::Result<Description> {
        let (audio, address, format) =
            (self.audio.local_addr()?, self.control.local_addr()?, self.format.lock().clone());
        let floor = FloorControl { address, queueing: true, priority: None, implicit_request: false };
        let floor = self.has_floor.load(Ordering::Relaxed).then_some(floor);
        Ok(match offer {
            Some(offer) => offer.answer(audio, address.port(), format),
            None if self.audio.peer_addr().is_ok() => Description::new(audio, format, floor),
            // A call that goes on already may have the other form.
            None => {
                let other =
                    Format { payload_type: format.payload_type + 1, octet_aligned: !format.octet_aligned, ..format };
                Description { formats: vec![format.clone(), other], ..Description::new(audio, format, floor) }
            }
        })
    }

    /// From now on, packets go to the server and are taken from it alone.
    pub async fn connect(&self, server: &Description) -> io::Result<()> {
        self.format.lock().clone_from(&server.formats[0]);
        self.audio.connect(server.audio).await?;
        self.has_floor.store(server.floor.is_some(), Ordering::Relaxed);
        match &server.floor {
            Some(floor) => self.control.connect(floor.address).await?,
            None => self.is_known.cancel(),
        }
        Ok(())
    }

    pub fn next_version(&self) -> u32 {
        self.sdp_version.fetch_add(1, Ordering::Relaxed)
    }

    pub fn take_heard(&self) -> Speech {
        std::mem::take(&mut self.heard.lock())
    }

    /// Receives until it is dropped. Each floor control message is shown.
    pub async fn listen(&self, mut show: impl FnMut(&Message)) {
        let (mut speech, mut control, mut keep_alive) = ([0; 1500], [0; 1500], interval(KEEP_NAT_OPEN));
        loop {
            tokio::select! {
                // A burst's last packets come before the Floor Idle that follows them.
                biased;
                received = self.audio.recv(&mut speech) => self.on_speech(&speech[..received.unwrap_or(0)]),
                received = self.control.recv(&mut control) => {
                    let packet = self.guard.lock().open(&control[..received.unwrap_or(0)]).unwrap_or_default();
                    for message in Message::parse_all(&packet).unwrap_or_default() {
                        self.on_floor(&message).await;
                        show(&message);
                    }
                }
                // RFC 6263 4.1.
                _ = keep_alive.tick() => drop(tokio::join!(self.audio.send(&[]), self.send_control(&[]))),
            }
        }
    }

    async fn send_control(&self, packet: &[u8]) {
        let Some(datagram) = self.guard.lock().protect(packet) else { return };
        let _ = self.control.send(&datagram).await;
    }

    fn on_speech(&self, packet: &[u8]) {
        let Ok(opened) = self.srtp.as_ref().map(|srtp| srtp.lock().open(packet)).transpose() else { return };
        let packet = opened.as_deref().unwrap_or(packet);
        let (format, mut heard) = (self.format.lock(), self.heard.lock());
        if let Ok(packet) = RtpPacket::parse(packet)
            && packet.payload_type() == format.payload_type
            && heard.duration() < MAX_HEARD
        {
            heard.push_payload(packet.payload(), format.octet_aligned);
        }
    }

    async fn on_floor(&self, message: &Message) {
        self.is_known.cancel();
        if message.wants_ack {
            self.send_control(&message.ack(self.ssrc, 0).to_bytes()).await;
        }
        let now = *self.floor.borrow();
        self.floor.send_replace(match (now, message.kind) {
            (Floor::PendingRequest | Floor::Queued, Kind::Granted) => Floor::Granted,
            (Floor::PendingRequest, Kind::QueuePositionInfo) => Floor::Queued,
            (Floor::PendingRequest | Floor::Queued, Kind::Deny) | (Floor::Granted, Kind::Revoke) => {
                Floor::Refused(message.cause.unwrap_or_default())
            }
            (Floor::PendingRelease, Kind::Idle | Kind::Taken) => Floor::NoPermission,
            // Nobody here wants it any more.
            (Floor::NoPermission, Kind::Granted) => {
                self.send_control(&Message::new(Kind::Release, self.ssrc).to_bytes()).await;
                now
            }
            _ => now,
        });
    }

    /// Sends a message until the floor has left the `pending` state, or the attempts are used up.
    async fn ask(&self, kind: Kind, pending: Floor) {
        self.floor.send_replace(pending);
        for _ in 0..ATTEMPTS {
            self.send_control(&Message::new(kind, self.ssrc).to_bytes()).await;
            if timeout(REPEAT_AFTER, self.floor.subscribe().wait_for(|floor| *floor != pending)).await.is_ok() {
                return;
            }
        }
    }

    /// Takes the floor, waiting in the queue if need be, sends the speech at its own pace, and releases the floor.
    pub async fn talk(&self, speech: &Speech) -> Result<(), Error> {
        if !self.has_floor.load(Ordering::Relaxed) {
            return self.send(speech).await;
        }
        self.ask(Kind::Request, Floor::PendingRequest).await;
        let _ = self.floor.subscribe().wait_for(|floor| *floor != Floor::Queued).await;
        let state = *self.floor.borrow();
        let outcome = match state {
            Floor::Granted => self.send(speech).await,
            Floor::Refused(cause) => return Err(Error::FloorDenied(cause)),
            _ => Err(Error::NoFloorControl),
        };
        self.ask(Kind::Release, Floor::PendingRelease).await;
        self.floor.send_replace(Floor::NoPermission);
        outcome
    }

    async fn send(&self, speech: &Speech) -> Result<(), Error> {
        let (format, mut pace) = (self.format.lock().clone(), interval(Speech::FRAME));
        let first = self.started.elapsed().div_duration_f64(Speech::FRAME) as u32;
        for (frame, payload) in (first..).zip(speech.payloads(format.octet_aligned)) {
            pace.tick().await;
            if let Floor::Refused(cause) = *self.floor.borrow() {
                return Err(Error::FloorRevoked(cause));
            }
            let packet = RtpPacketBuilder::<&[u8], &[u8]>::new()
                .payload_type(format.payload_type)
                .marker_bit(frame == first)
                .ssrc(self.ssrc)
                .sequence_number(self.sequence.fetch_add(1, Ordering::Relaxed))
                .timestamp(frame.wrapping_mul(SAMPLES_PER_FRAME))
                .payload(payload.as_slice())
                .write_vec_unchecked();
            let packet = match &self.srtp {
                Some(srtp) => srtp.lock().protect(&packet).unwrap_or_default(),
                None => packet,
            };
            self.audio.send(&packet).await.map_err(Error::Media)?;
        }
        // The last frame's time passes, so the release does not overtake it.
        pace.tick().await;
        Ok(())
    }
}
