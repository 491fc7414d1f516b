//! Plain RTP and floor control, each on a UDP port of its own.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;
use rtp_types::RtpPacket;
use socket2::SockRef;
use tocsin_bus::Ports;
use tocsin_mcptt::floor::Message;
use tocsin_mcptt::sdp::Description;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use super::nat::Peer;
use super::ports::Range;
use super::{Dropped, Receiver, Transport};

const MAX_PACKET: usize = 1500;
/// The most packets of speech that go before a floor control message.
const MAX_BACKLOG: usize = 64;
const AUDIO: usize = 0;
const FLOOR: usize = 1;

/// What all legs share.
pub struct Network {
    range: Range,
    /// Where a client behind NAT may be found.
    nat: Vec<IpNet>,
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
}

#[derive(Default, Clone, Copy)]
struct Remote {
    peers: [Option<Peer>; 2],
    payload_type: u8,
    listens: bool,
}

impl Network {
    pub fn new(address: IpAddr, ports: &str, nat: Vec<IpNet>) -> anyhow::Result<Self> {
        Ok(Self { range: Range::new(address, ports)?, nat })
    }

    /// Binds a leg's two ports, and starts to read them.
    pub fn open(self: &Arc<Self>, receiver: impl Receiver + Clone) -> io::Result<Udp> {
        let sockets = [self.range.bind()?, self.range.bind()?];
        let ports = Ports { audio: sockets[AUDIO].local_addr()?.port(), floor: sockets[FLOOR].local_addr()?.port() };
        let (link, mut readers) =
            (Arc::new(Link { network: self.clone(), sockets, remote: Mutex::default() }), JoinSet::new());
        for stream in [AUDIO, FLOOR] {
            readers.spawn(link.clone().read(stream, receiver.clone()));
        }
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
            listens: sdp.receives,
        };
    }

    fn send_speech(&self, packet: &mut [u8]) {
        let remote = *self.link.remote.lock();
        packet[1] = packet[1] & 0x80 | remote.payload_type;
        self.link.send(AUDIO, remote.peers[AUDIO].filter(|_| remote.listens), packet);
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
        let (mut messages, mut speech_type) = (Vec::new(), None);
        match (stream, &*packet) {
            _ if packet.len() > MAX_PACKET => return Err("malformed"),
            (AUDIO, [_, ..=191 | 224.., ..]) => {
                let rtp = RtpPacket::parse(packet).or(Err("malformed"))?;
                speech_type = Some(rtp.payload_type()).filter(|_| rtp.payload_len() > 0);
            }
            _ => messages = Message::parse_all(packet).or(Err("malformed"))?,
        }
        let (payload_type, is_newly_found) = self.admit(stream, source).ok_or("stranger")?;
        match speech_type {
            _ if stream == FLOOR => to.on_floor(&messages, is_newly_found),
            Some(speech_type) if speech_type == payload_type => to.on_speech(packet),
            Some(_) => Err("payload_type"),
            None => Ok(()),
        }
    }

    /// If the source is the peer, gives its payload type, and whether it has only now been found behind a NAT.
    fn admit(&self, stream: usize, mut source: SocketAddr) -> Option<(u8, bool)> {
        source.set_ip(source.ip().to_canonical());
        let mut remote = self.remote.lock();
        let other_stream = remote.peers[1 - stream].and_then(|peer| peer.host());
        let peer = remote.peers[stream].as_mut()?;
        let was_at = peer.address();
        peer.admits(source, other_stream, &self.network.nat).then_some((remote.payload_type, was_at != source))
    }
}
