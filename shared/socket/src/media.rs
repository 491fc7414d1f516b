//! One leg's RTP and floor control ports, and its codec.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rtp_types::{RtpPacket, RtpPacketBuilder};
use tocsin_keys::srtp::FloorGuard;
use tocsin_mcptt::McpttId;
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::{Description, FloorControl, Format};
use tocsin_runtime::MediaPorts;
use tocsin_speech::{Decoder, Encoder, SAMPLES_PER_FRAME, Speech};
use tokio::net::UdpSocket;

/// A call that a socket starts gets the first, which every client has to support. One that it joins may have either.
const OFFERED: [Format; 2] = [
    Format { payload_type: 96, octet_aligned: false, modes: 0 },
    Format { payload_type: 97, octet_aligned: true, modes: 0 },
];
const KEEP_NAT_OPEN: Duration = Duration::from_secs(15);
/// The codec hides a loss of up to so many packets.
const MAX_CONCEALED: u16 = 5;
/// A packet that is further behind than this starts a new stream (RFC 3550 A.1).
const MAX_MISORDER: u16 = 100;

pub enum Packet {
    Speech(Speech),
    Floor(Vec<Message>),
}

pub struct Media {
    audio: UdpSocket,
    control: UdpSocket,
    /// It has keys only towards a partner.
    pub guard: FloorGuard,
    /// The bound address, and the one that a partner sees.
    addresses: [IpAddr; 2],
    /// Set once the server's SDP is known.
    server: Option<(SocketAddr, Format)>,
    /// Our latest SDP, and its version.
    ours: (Option<Description>, u32),
    ssrc: u32,
    sequence: u16,
    /// When the leg began, and the number of the next frame since then.
    clock: (Instant, u32),
    encoder: Option<Encoder>,
    decoder: Decoder,
    /// The SSRC and the sequence number of the last packet of speech.
    last_heard: Option<(u32, u16)>,
    /// Set once the server has spoken.
    keep_alive_at: Option<Instant>,
}

impl Media {
    pub fn open(ports: &MediaPorts) -> io::Result<Self> {
        let (ssrc, sequence, ..) = uuid::Uuid::new_v4().as_fields();
        Ok(Self {
            audio: ports.bind()?,
            control: ports.bind()?,
            guard: FloorGuard::default(),
            addresses: [ports.address, ports.advertised],
            server: None,
            ours: (None, 0),
            ssrc,
            sequence,
            clock: (Instant::now(), 0),
            encoder: None,
            decoder: Decoder::default(),
            last_heard: None,
            keep_alive_at: None,
        })
    }

    /// Our answer to an offer, or else our own offer.
    pub fn describe(
        &mut self,
        offer: Option<&Description>,
        is_for_partner: bool,
        queueing: bool,
    ) -> io::Result<String> {
        let at = |socket: &UdpSocket| {
            socket.local_addr().map(|it| SocketAddr::new(self.addresses[usize::from(is_for_partner)], it.port()))
        };
        let (audio, address) = (at(&self.audio)?, at(&self.control)?);
        let floor = FloorControl { address, queueing, priority: None, implicit_request: false };
        let mut ours = match (offer, &self.ours.0, &self.server) {
            (Some(offer), ..) => offer.answer(audio, address.port(), offer.formats[0].clone()),
            (None, Some(earlier), Some((_, format))) => {
                Description { formats: vec![format.clone()], ..earlier.clone() }
            }
            (None, ..) => {
                Description { formats: OFFERED.into(), ..Description::new(audio, OFFERED[0].clone(), Some(floor)) }
            }
        };
        ours.floor.iter_mut().for_each(|floor| floor.queueing &= queueing);
        self.ours.1 += u32::from(self.ours.0.as_ref() != Some(&ours));
        Ok(self.ours.0.insert(ours).to_sdp(self.ssrc, self.ours.1))
    }

    /// From now on, packets go to the server and are taken from it alone. Gives whether its address is new.
    pub async fn connect(&mut self, server: &Description) -> io::Result<bool> {
        // A media service beside this process has the same outer address, which may not lead back in.
        let [bound, advertised] = self.addresses;
        let inner = |it: SocketAddr| {
            if it.ip() == advertised && !bound.is_unspecified() { (bound, it.port()).into() } else { it }
        };
        let floor = server.floor.as_ref().ok_or_else(|| io::Error::other("the call has no floor control"))?;
        self.audio.connect(inner(server.audio)).await?;
        self.control.connect(inner(floor.address)).await?;
        let earlier = self.server.replace((server.audio, server.formats[0].clone()));
        if earlier != self.server {
            (self.encoder, self.keep_alive_at) = (None, None);
        }
        self.keep_alive();
        Ok(earlier.is_none_or(|(address, _)| address != server.audio))
    }

    /// Shows the server where we are, should there be a NAT between (RFC 6263 4.1).
    pub fn keep_alive(&mut self) {
        if self.keep_alive_at.is_none_or(|at| at <= Instant::now()) {
            let _ = self.audio.try_send(&[]);
            self.send_control(&[]);
            self.keep_alive_at.iter_mut().for_each(|at| *at += KEEP_NAT_OPEN);
        }
    }

    /// Safe to cancel. Speech that has come before a floor control message is given first, unless nobody was talking.
    pub async fn next(&mut self, is_taken: bool) -> Packet {
        let ([mut one, mut other], order) = ([[0; 1500]; 2], if is_taken { [true, false] } else { [false, true] });
        loop {
            let [first, second] = order.map(|is_audio| if is_audio { &self.audio } else { &self.control });
            let (is_audio, datagram) = tokio::select! {
                biased;
                size = first.recv(&mut one) => (order[0], &one[..size.unwrap_or(0)]),
                size = second.recv(&mut other) => (order[1], &other[..size.unwrap_or(0)]),
            };
            if let Some(packet) = if is_audio { self.speech_in(datagram) } else { self.messages_in(datagram) } {
                return packet;
            }
        }
    }

    fn messages_in(&mut self, datagram: &[u8]) -> Option<Packet> {
        let messages =
            Message::parse_all(&self.guard.open(datagram).ok()?).ok().filter(|messages| !messages.is_empty())?;
        self.keep_alive_at.get_or_insert_with(|| Instant::now() + KEEP_NAT_OPEN);
        for message in messages.iter().filter(|message| message.wants_ack) {
            self.send_control(&message.ack(self.ssrc, 0).to_bytes());
        }
        Some(Packet::Floor(messages))
    }

    /// Nothing for a packet that is late or repeated.
    fn speech_in(&mut self, datagram: &[u8]) -> Option<Packet> {
        let (packet, (_, format), mut speech) =
            (RtpPacket::parse(datagram).ok()?, self.server.as_ref()?, Speech::default());
        let is_ours = |ours: &Description| ours.formats.iter().any(|it| it.payload_type == packet.payload_type());
        self.ours.0.as_ref().filter(|ours| is_ours(ours) || packet.payload_type() == format.payload_type)?;
        match self
            .last_heard
            .filter(|(ssrc, _)| *ssrc == packet.ssrc())
            .map(|(_, last)| packet.sequence_number().wrapping_sub(last))
        {
            None => self.decoder = Decoder::default(),
            Some(ahead) if ahead.wrapping_neg() < MAX_MISORDER => return None,
            Some(ahead) if ahead <= MAX_CONCEALED + 1 => speech.push_lost(usize::from(ahead - 1)),
            Some(_) => {}
        }
        self.last_heard = Some((packet.ssrc(), packet.sequence_number()));
        speech.push_payload(packet.payload(), format.octet_aligned).then_some(Packet::Speech(speech))
    }

    /// The next burst may be numbered in any way.
    pub fn forget_talker(&mut self) {
        self.last_heard = None;
    }

    pub fn decode(&mut self, speech: &Speech) -> Vec<i16> {
        self.decoder.decode(speech)
    }

    pub fn send_floor(&mut self, kind: Kind, user: Option<McpttId>) {
        let mut message = Message::new(kind, self.ssrc);
        message.user = user.map(|user| user.to_string());
        self.send_control(&message.to_bytes());
    }

    fn send_control(&mut self, packet: &[u8]) {
        let _ = self.guard.protect(packet).map(|datagram| self.control.try_send(&datagram));
    }

    pub fn send_frame(&mut self, samples: &[i16], is_first: bool) {
        let (Some((_, format)), (began, frame)) = (&self.server, &mut self.clock) else { return };
        if is_first {
            (self.encoder, *frame) = (None, (*frame).max(began.elapsed().div_duration_f64(Speech::FRAME) as u32));
        }
        let speech = self.encoder.get_or_insert_with(|| Encoder::new(format.modes)).encode(samples);
        for payload in speech.payloads(format.octet_aligned) {
            let packet = RtpPacketBuilder::<&[u8], &[u8]>::new()
                .payload_type(format.payload_type)
                .marker_bit(is_first)
                .ssrc(self.ssrc)
                .sequence_number(self.sequence)
                .timestamp(frame.wrapping_mul(SAMPLES_PER_FRAME as u32))
                .payload(payload.as_slice())
                .write_vec_unchecked();
            (self.sequence, *frame) = (self.sequence.wrapping_add(1), frame.wrapping_add(1));
            let _ = self.audio.try_send(&packet);
        }
    }
}
