//! RTP, its RTCP and floor control, each on a UDP port of its own.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use parking_lot::Mutex;
use rtp_types::RtpPacket;
use socket2::SockRef;
use tocsin_bus::{Ports, Ssrcs};
use tocsin_keys::srtp::{FloorGuard, Rejected};
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::protection::FloorKeys;
use tocsin_mcptt::sdp::Description;
use tocsin_runtime::MediaPorts;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::timeout_at;

use super::nat::Peer;
use super::rtcp::{self, Reports};
use super::{Dropped, Handling, Receiver, Transport};

const MAX_PACKET: usize = 1500;
/// The most packets of speech that go before a floor control message.
const MAX_BACKLOG: usize = 64;
const RTP_HEADER: usize = 12;
const AUDIO: usize = 0;
const FLOOR: usize = 1;

/// What all legs share.
pub struct Network {
    pub ports: MediaPorts,
    /// Where a client behind NAT may be found.
    pub nat: Vec<IpNet>,
}

pub struct Udp {
    link: Arc<Link>,
    ports: Ports,
    /// The socket for RTCP, until reading begins.
    control: Option<UdpSocket>,
    readers: JoinSet<()>,
}

struct Link {
    network: Arc<Network>,
    sockets: [UdpSocket; 2],
    remote: Mutex<Remote>,
    reports: Mutex<Reports>,
    guard: Mutex<FloorGuard>,
}

#[derive(Default, Clone, Copy)]
struct Remote {
    peers: [Option<Peer>; 2],
    payload_type: u8,
    /// The one in our SDP, which is what the peer ought to send with (RFC 3264 5.1). Many use their own.
    our_payload_type: u8,
    octet_aligned: bool,
    /// Its `mode-set`, as bits; 0 for all.
    modes: u16,
    listens: bool,
    speech: Handling,
    /// Whether floor control is protected.
    is_guarded: bool,
    /// Where speech has last come from while no authentic packet had shown the peer's host.
    unconfirmed: Option<SocketAddr>,
}

impl Network {
    /// Binds a leg's ports. What comes waits there until reading begins.
    pub fn open(self: &Arc<Self>) -> io::Result<Udp> {
        let (audio, control) = self.ports.bind_pair()?;
        let sockets = [audio, self.ports.bind_single()?];
        let ports = Ports { audio: sockets[AUDIO].local_addr()?.port(), floor: sockets[FLOOR].local_addr()?.port() };
        let (remote, guard, reports) = (Mutex::default(), Mutex::default(), Reports::default().into());
        let link = Arc::new(Link { network: self.clone(), sockets, remote, reports, guard });
        Ok(Udp { link, ports, control: Some(control), readers: JoinSet::new() })
    }
}

impl Udp {
    /// Only the first call counts.
    pub fn begin_reading(&mut self, receiver: impl Receiver + Clone) {
        let Some(control) = self.control.take() else { return };
        // Both take from the socket for speech. On two threads, they would put it out of order.
        let [audio, floor] = [AUDIO, FLOOR].map(|stream| self.link.clone().read(stream, receiver.clone()));
        self.readers.spawn(async move { _ = tokio::join!(audio, floor) });
        self.readers.spawn(self.link.clone().exchange_reports(control));
    }
}

impl Transport for Udp {
    fn ports(&self) -> Ports {
        self.ports
    }

    fn set_remote(&mut self, sdp: &Description, speech: Handling) {
        let (mut remote, signalled) =
            (self.link.remote.lock(), [Some(sdp.audio), sdp.floor.as_ref().map(|floor| floor.address)]);
        *remote = Remote {
            peers: [AUDIO, FLOOR].map(|stream| signalled[stream].map(|it| Peer::resignal(remote.peers[stream], it))),
            payload_type: sdp.formats.first().map_or(0, |format| format.payload_type),
            our_payload_type: sdp.formats.last().map_or(0, |format| format.payload_type),
            octet_aligned: sdp.formats.first().is_some_and(|format| format.octet_aligned),
            modes: sdp.formats.first().map_or(0, |format| format.modes),
            listens: sdp.receives,
            speech,
            ..*remote
        };
    }

    fn set_floor_keys(&mut self, keys: &FloorKeys, ssrcs: &Ssrcs) {
        self.link.guard.lock().set_keys(keys, || ssrcs.take());
        self.link.remote.lock().is_guarded = true;
    }

    fn send_speech(&self, packet: &mut [u8]) -> Result<(), Dropped> {
        let remote = *self.link.remote.lock();
        // The talker has been asked to keep to everyone's modes, but may not have agreed yet (RFC 4867 8.1).
        let exceeds =
            |rtp: RtpPacket| tocsin_speech::modes_in(rtp.payload(), remote.octet_aligned) & !remote.modes != 0;
        if remote.speech == Handling::Adapted {
            if remote.modes != 0 && RtpPacket::parse(packet).is_ok_and(exceeds) {
                return Err("mode");
            }
            packet[1] = packet[1] & 0x80 | remote.payload_type;
        }
        self.link.send(AUDIO, remote.peers[AUDIO].filter(|_| remote.listens), packet);
        Ok(())
    }

    fn send_floor(&self, packet: &[u8]) {
        let peer = self.link.remote.lock().peers[FLOOR];
        if let Some(datagram) = self.link.guard.lock().protect(packet) {
            self.link.send(FLOOR, peer, &datagram);
        }
    }
}

impl Link {
    fn send(&self, stream: usize, peer: Option<Peer>, packet: &[u8]) {
        if let Some(address) = peer.map(|peer| peer.address()).filter(|address| !address.ip().is_unspecified()) {
            let _ = SockRef::from(&self.sockets[stream]).send_to(packet, &address.into());
        }
    }

    async fn read(self: Arc<Self>, stream: usize, receiver: impl Receiver) {
        let mut buffer = [0; MAX_PACKET + 1];
        let take = |stream, source, packet: &mut [u8]| {
            self.receive(stream, source, packet, &receiver).unwrap_or_else(|cause| receiver.on_dropped(cause))
        };
        loop {
            let Ok((size, source)) = self.sockets[stream].recv_from(&mut buffer).await else { continue };
            // Under load, a Floor Release must not overtake the end of its burst.
            if stream == FLOOR {
                let mut speech = [0; MAX_PACKET + 1];
                for _ in 0..MAX_BACKLOG {
                    let Ok((size, source)) = self.sockets[AUDIO].try_recv_from(&mut speech) else { break };
                    take(AUDIO, source, &mut speech[..size]);
                }
            }
            take(stream, source, &mut buffer[..size]);
        }
    }

    /// A packet is parsed before its source can be learnt as the peer's.
    fn receive(&self, stream: usize, source: SocketAddr, packet: &mut [u8], to: &impl Receiver) -> Result<(), Dropped> {
        let remote = *self.remote.lock();
        // An empty datagram, RTCP, and RTP without a payload all serve to keep a NAT open (RFC 6263).
        let (has_speech, report) = match &*packet {
            _ if packet.len() > MAX_PACKET => return Err("malformed"),
            _ if stream == FLOOR => return self.receive_floor(source, packet, remote.is_guarded, to),
            // Its padding and its length are known only to those who have the key.
            [0x80..0xC0, ..=191 | 224.., ..] if remote.speech == Handling::Protected => {
                (packet.len() > RTP_HEADER, None)
            }
            [0x80..0xC0, ..] if remote.speech == Handling::Protected => (false, None),
            [_, ..=191 | 224.., ..] => {
                let rtp = RtpPacket::parse(packet).or(Err("malformed"))?;
                (rtp.payload_len() > 0, Some((rtp.ssrc(), rtp.sequence_number(), rtp.timestamp())))
            }
            _ => Message::parse_all(packet).map(|_| (false, None)).or(Err("malformed"))?,
        };
        self.admit(AUDIO, source).ok_or("stranger")?;
        if !has_speech {
            return Ok(());
        }
        if remote.speech == Handling::Adapted
            && ![remote.payload_type, remote.our_payload_type].contains(&(packet[1] & 0x7F))
        {
            return Err("payload_type");
        }
        if let Some((ssrc, sequence, timestamp)) = report {
            self.reports.lock().on_rtp(ssrc, sequence, timestamp, Instant::now());
        }
        to.on_speech(packet)
    }

    fn receive_floor(
        &self,
        source: SocketAddr,
        datagram: &[u8],
        is_guarded: bool,
        to: &impl Receiver,
    ) -> Result<(), Dropped> {
        if is_guarded && datagram.is_empty() {
            return Ok(());
        }
        // A copy from elsewhere must not use up the place of the real packet in the replay window.
        if is_guarded && { *self.remote.lock() }.admit(FLOOR, source, &self.network.nat).is_none() {
            return Err("stranger");
        }
        let opened = self.guard.lock().open(datagram);
        let packet = opened.map_err(|cause| if cause == Rejected::Replayed { "replayed" } else { "unauthentic" })?;
        let messages = Message::parse_all(&packet).or(Err("malformed"))?;
        // What we have sent to this client in another call is authentic too, and anyone could send it back.
        let is_a_servers =
            |it: &Message| matches!(it.kind, Kind::Granted | Kind::Taken | Kind::Deny | Kind::Idle | Kind::Revoke);
        let is_known = || self.remote.lock().peers[FLOOR].is_some_and(|peer| peer.address() == canonical(source));
        if is_guarded && messages.iter().any(is_a_servers) && !is_known() {
            return Err("replayed");
        }
        to.on_floor(&packet, &messages, self.admit(FLOOR, source).ok_or("stranger")?)
    }

    /// Reports go to the port above the peer's RTP port, unless its own come from another on that host (RFC 4961).
    async fn exchange_reports(self: Arc<Self>, socket: UdpSocket) {
        let (mut buffer, mut seen) = ([0; MAX_PACKET], None::<(SocketAddr, u16)>);
        let mut due = Instant::now() + rtcp::interval() / 2;
        loop {
            let received = timeout_at(due.into(), socket.recv_from(&mut buffer)).await;
            let remote = *self.remote.lock();
            let peer = remote.peers[AUDIO].map(|peer| peer.address());
            let peer = peer.filter(|peer| !peer.ip().is_unspecified() && remote.speech != Handling::Protected);
            if let Ok(Ok((size, source))) = received
                && let Some(peer) = peer.filter(|peer| peer.ip() == source.ip().to_canonical())
                && self.reports.lock().on_rtcp(&buffer[..size], Instant::now())
            {
                seen = Some((peer, source.port()));
            }
            if Instant::now() >= due {
                due = Instant::now() + rtcp::interval();
                let Some(peer) = peer else { continue };
                let port = seen.filter(|(of, _)| *of == peer).map_or(peer.port().wrapping_add(1), |(_, port)| port);
                let report = self.reports.lock().next(Instant::now());
                let _ = SockRef::from(&socket).send_to(&report, &SocketAddr::new(peer.ip(), port).into());
            }
        }
    }

    fn admit(&self, stream: usize, source: SocketAddr) -> Option<bool> {
        self.remote.lock().admit(stream, source, &self.network.nat)
    }
}

fn canonical(source: SocketAddr) -> SocketAddr {
    SocketAddr::new(source.ip().to_canonical(), source.port())
}

impl Remote {
    /// If the source is the peer, gives whether it has only now been found behind a NAT.
    ///
    /// Speech cannot be authenticated. So under protected floor control it is believed only from the host that this has shown.
    fn admit(&mut self, stream: usize, source: SocketAddr, nats: &[IpNet]) -> Option<bool> {
        let (source, other_stream) = (canonical(source), self.peers[1 - stream].and_then(|peer| peer.host()));
        let is_unproven = self.is_guarded && stream == AUDIO && self.peers[FLOOR].is_some() && other_stream.is_none();
        if is_unproven {
            self.unconfirmed = Some(source);
        }
        let peer = self.peers[stream].as_mut()?;
        let was_at = peer.address();
        let is_new =
            peer.admits(source, other_stream, if is_unproven { &[] } else { nats }).then_some(was_at != source)?;
        if let Some(speech) = self.unconfirmed.take_if(|_| stream == FLOOR) {
            self.admit(AUDIO, speech, nats);
        }
        Some(is_new)
    }
}
