//! Plain RTP, its RTCP and floor control, each on a UDP port of its own.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use parking_lot::Mutex;
use rtp_types::RtpPacket;
use socket2::SockRef;
use tocsin_bus::Ports;
use tocsin_mcptt::floor::Message;
use tocsin_mcptt::sdp::Description;
use tocsin_runtime::MediaPorts;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::timeout_at;

use super::nat::Peer;
use super::rtcp::{self, Reports};
use super::{Dropped, Receiver, Transport};

const MAX_PACKET: usize = 1500;
/// The most packets of speech that go before a floor control message.
const MAX_BACKLOG: usize = 64;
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
    _readers: JoinSet<()>,
}

struct Link {
    network: Arc<Network>,
    sockets: [UdpSocket; 2],
    remote: Mutex<Remote>,
    reports: Mutex<Reports>,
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
}

impl Network {
    /// Binds a leg's ports, and starts to read them.
    pub fn open(self: &Arc<Self>, receiver: impl Receiver + Clone) -> io::Result<Udp> {
        let (audio, control) = self.ports.bind_pair()?;
        let sockets = [audio, self.ports.bind()?];
        let ports = Ports { audio: sockets[AUDIO].local_addr()?.port(), floor: sockets[FLOOR].local_addr()?.port() };
        let (link, mut readers) = (
            Arc::new(Link { network: self.clone(), sockets, remote: Mutex::default(), reports: Reports::new().into() }),
            JoinSet::new(),
        );
        for stream in [AUDIO, FLOOR] {
            readers.spawn(link.clone().read(stream, receiver.clone()));
        }
        readers.spawn(link.clone().exchange_reports(control));
        Ok(Udp { link, ports, _readers: readers })
    }
}

impl Transport for Udp {
    fn ports(&self) -> Ports {
        self.ports
    }

    fn set_remote(&mut self, sdp: &Description) {
        let (mut remote, signalled) =
            (self.link.remote.lock(), [Some(sdp.audio), sdp.floor.as_ref().map(|floor| floor.address)]);
        *remote = Remote {
            peers: [AUDIO, FLOOR].map(|stream| signalled[stream].map(|it| Peer::resignal(remote.peers[stream], it))),
            payload_type: sdp.formats.first().map_or(0, |format| format.payload_type),
            our_payload_type: sdp.formats.last().map_or(0, |format| format.payload_type),
            octet_aligned: sdp.formats.first().is_some_and(|format| format.octet_aligned),
            modes: sdp.formats.first().map_or(0, |format| format.modes),
            listens: sdp.receives,
        };
    }

    fn send_speech(&self, packet: &mut [u8]) -> Result<(), Dropped> {
        let remote = *self.link.remote.lock();
        // The talker has been asked to keep to everyone's modes, but may not have agreed yet (RFC 4867 8.1).
        let exceeds =
            |rtp: RtpPacket| tocsin_speech::modes_in(rtp.payload(), remote.octet_aligned) & !remote.modes != 0;
        if remote.modes != 0 && RtpPacket::parse(packet).is_ok_and(exceeds) {
            return Err("mode");
        }
        packet[1] = packet[1] & 0x80 | remote.payload_type;
        self.link.send(AUDIO, remote.peers[AUDIO].filter(|_| remote.listens), packet);
        Ok(())
    }

    fn send_floor(&self, message: &Message) {
        let peer = self.link.remote.lock().peers[FLOOR];
        self.link.send(FLOOR, peer, &message.to_bytes());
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
        // An empty datagram, RTCP, and RTP without a payload all serve to keep a NAT open (RFC 6263).
        let (mut messages, mut speech) = (Vec::new(), None);
        match (stream, &*packet) {
            _ if packet.len() > MAX_PACKET => return Err("malformed"),
            (AUDIO, [_, ..=191 | 224.., ..]) => {
                let rtp = RtpPacket::parse(packet).or(Err("malformed"))?;
                speech = Some(rtp).filter(|rtp| rtp.payload_len() > 0);
            }
            _ => messages = Message::parse_all(packet).or(Err("malformed"))?,
        }
        let (payload_types, is_newly_found) = self.admit(stream, source).ok_or("stranger")?;
        match speech {
            _ if stream == FLOOR => to.on_floor(&messages, is_newly_found),
            Some(rtp) if payload_types.contains(&rtp.payload_type()) => {
                self.reports.lock().on_rtp(rtp.ssrc(), rtp.sequence_number(), rtp.timestamp(), Instant::now());
                to.on_speech(packet)
            }
            Some(_) => Err("payload_type"),
            None => Ok(()),
        }
    }

    /// Reports go to the port above the peer's RTP port, unless its own come from another on that host (RFC 4961).
    async fn exchange_reports(self: Arc<Self>, socket: UdpSocket) {
        let (mut buffer, mut seen) = ([0; MAX_PACKET], None::<(SocketAddr, u16)>);
        let mut due = Instant::now() + rtcp::interval() / 2;
        loop {
            let received = timeout_at(due.into(), socket.recv_from(&mut buffer)).await;
            let peer = self.remote.lock().peers[AUDIO].map(|peer| peer.address());
            let peer = peer.filter(|peer| !peer.ip().is_unspecified());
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

    /// If the source is the peer, gives its payload types, and whether it has only now been found behind a NAT.
    fn admit(&self, stream: usize, mut source: SocketAddr) -> Option<([u8; 2], bool)> {
        source.set_ip(source.ip().to_canonical());
        let mut remote = self.remote.lock();
        let other_stream = remote.peers[1 - stream].and_then(|peer| peer.host());
        let peer = remote.peers[stream].as_mut()?;
        let was_at = peer.address();
        peer.admits(source, other_stream, &self.network.nat)
            .then_some(([remote.payload_type, remote.our_payload_type], was_at != source))
    }
}
