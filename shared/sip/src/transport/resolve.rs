//! From a next hop to the servers that stand for it, to which of them are alive, and to our address as they see it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::dns::Dns;
use crate::endpoint::{Config, Core};
use crate::hop::{Element, Hop, Transport};
use crate::message::Request;
use crate::transaction::{Failure, Flight, Progress};

const FRESH_FOR: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: usize = 10_000;
const MAX_PEERS: usize = 16;
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// Leaves time for one retransmission.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1400);
/// A server that has failed is passed over for this long, unless it answers a probe.
const DOWN_FOR: Duration = Duration::from_secs(30);

/// One server of a next hop.
#[derive(Clone)]
pub(crate) struct Peer {
    pub address: SocketAddr,
    /// Without one, the size of each request decides.
    pub transport: Option<Transport>,
    /// For TLS: the name that its certificate must have (RFC 5922 4).
    pub name: Option<Arc<str>>,
    /// The value of the Route that requests to it carry.
    pub route: Option<Arc<str>>,
    /// Our `host:port`, for the Via.
    pub sent_by: Arc<str>,
}

/// In the order in which to try them. Never empty.
pub(crate) type Peers = Arc<[Peer]>;

struct Answer {
    peers: Peers,
    asked: Instant,
    /// Whether no name server failed on the way to it.
    is_sure: bool,
}

pub(crate) struct Resolver {
    listen: SocketAddr,
    tls_port: Option<u16>,
    advertise: Option<String>,
    dns: Dns,
    known: Mutex<HashMap<Hop, Answer>>,
    down: Mutex<HashMap<SocketAddr, Instant>>,
}

impl Resolver {
    pub fn new(config: &Config) -> Self {
        Self {
            listen: config.listen,
            tls_port: config.tls_listen.map(|address| address.port()),
            advertise: config.advertise.clone(),
            dns: Dns::new(config.name_servers.clone()),
            known: Mutex::default(),
            down: Mutex::default(),
        }
    }

    /// An old answer is used while the name server is asked again, and stays if that is away.
    pub async fn resolve(core: &Arc<Core>, hop: &Hop) -> Result<Peers, Failure> {
        if let Some(Answer { peers, asked, .. }) = core.resolver.known.lock().get_mut(hop) {
            if asked.elapsed() > FRESH_FOR {
                *asked = Instant::now();
                let (asker, hop) = (core.clone(), hop.clone());
                core.spawn(async move { drop(asker.resolver.look_up(&hop).await) });
            }
            return Ok(peers.clone());
        }
        core.resolver.look_up(hop).await
    }

    async fn look_up(&self, hop: &Hop) -> Result<Peers, Failure> {
        let (mut peers, mut cause) = (Vec::new(), format!("it cannot be reached from {}", self.listen));
        let is_sure = AtomicBool::new(true);
        for found in join_all(hop.elements().map(|element| self.peers_of(element, &is_sure))).await {
            match found {
                Ok(found) => peers.extend(found),
                Err(error) => cause = error,
            }
        }
        if peers.is_empty() {
            return Err(Failure::Transport(cause));
        }
        let peers: Peers = peers.into_iter().take(MAX_PEERS).collect();
        let mut known = self.known.lock();
        let is_sure = is_sure.into_inner();
        if let Some(old) = known.get(hop).filter(|old| old.is_sure && !is_sure) {
            return Ok(old.peers.clone());
        }
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(hop.clone(), Answer { peers: peers.clone(), asked: Instant::now(), is_sure });
        Ok(peers)
    }

    async fn peers_of(&self, element: &Element, is_sure: &AtomicBool) -> Result<Vec<Peer>, String> {
        let (transport, port) = (element.transport, element.port);
        let (name, servers) = match &element.host {
            Ok(ip) => {
                (ip.to_string(), vec![((*ip, port.unwrap_or(Transport::default_port(transport))).into(), transport)])
            }
            Err(name) => (name.clone(), self.dns.servers(name, port, transport, is_sure).await?),
        };
        let is_dual_stack = self.listen.ip() == Ipv6Addr::UNSPECIFIED;
        let usable =
            servers.into_iter().filter(|(address, _)| is_dual_stack || address.is_ipv4() == self.listen.is_ipv4());
        let peer = |(address, transport)| {
            let name = (transport == Some(Transport::Tls)).then(|| name.as_str().into());
            let (route, sent_by) = (element.route.clone(), self.sent_by(address, transport)?.into());
            Some(Peer { address, transport, name, route, sent_by })
        };
        Ok(usable.filter_map(peer).collect())
    }

    /// The first peer that is not in the bit set `tried`, and that is alive if any of those is.
    pub fn pick(&self, peers: &[Peer], tried: u16) -> Option<usize> {
        let mut untried = (0..peers.len()).filter(|index| tried >> index & 1 == 0);
        let is_alive = |index: &usize| peers.len() == 1 || !self.is_down(&peers[*index]);
        untried.clone().find(is_alive).or_else(|| untried.next())
    }

    pub fn is_down(&self, peer: &Peer) -> bool {
        self.down.lock().get(&peer.address).is_some_and(|since| since.elapsed() < DOWN_FOR)
    }

    pub fn mark(&self, address: SocketAddr, is_alive: bool) {
        let mut down = self.down.lock();
        down.retain(|_, since| since.elapsed() < DOWN_FOR);
        match if is_alive { down.remove(&address) } else { down.insert(address, Instant::now()) } {
            Some(_) if is_alive => tracing::info!(%address, "a next hop is back"),
            None if !is_alive => tracing::warn!(%address, "a next hop has failed, so requests go to another"),
            _ => {}
        }
    }

    /// Silence after a request may be that of its recipient. So only OPTIONS can show that a proxy is gone.
    pub async fn watch(core: &Arc<Core>, hop: &Hop) {
        let probe = async |peer: &Peer| {
            let (uri, own) = (format!("sip:{}", peer.address), format!("sip:probe@{}", peer.sent_by));
            let mut flight = Flight::probe(core.clone(), Request::new("OPTIONS", &uri, &own, &uri), peer);
            let is_alive = match timeout(PROBE_TIMEOUT, flight.next()).await {
                Ok(Some((_, Progress::Provisional(status) | Progress::Final(status)))) => status != 503,
                _ => false,
            };
            core.resolver.mark(peer.address, is_alive);
        };
        loop {
            if let Some(peers) = Self::resolve(core, hop).await.ok().filter(|peers| peers.len() > 1) {
                join_all(peers.iter().map(probe)).await;
            }
            sleep(PROBE_EVERY).await;
        }
    }

    pub fn sent_by(&self, peer: SocketAddr, transport: Option<Transport>) -> Option<String> {
        let tls_port = self.tls_port.filter(|_| transport == Some(Transport::Tls));
        if let Some(advertised) = &self.advertise {
            let host = advertised
                .rsplit_once(':')
                .filter(|_| !advertised.ends_with(']'))
                .map_or(&**advertised, |(host, _)| host);
            return Some(tls_port.map_or_else(|| advertised.clone(), |port| format!("{host}:{port}")));
        }
        let mut own = self.listen.ip();
        if own.is_unspecified() {
            // Connecting a UDP socket sends nothing, and shows which address the kernel would use.
            let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let probe = UdpSocket::bind((any, 0)).ok()?;
            probe.connect(peer).ok()?;
            own = probe.local_addr().ok()?.ip();
        }
        Some(SocketAddr::new(own, tls_port.unwrap_or(self.listen.port())).to_string())
    }
}
