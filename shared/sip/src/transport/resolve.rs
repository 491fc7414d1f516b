//! From a next hop to its address, and to ours as it sees it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::hop::Hop;
use crate::transaction::Failure;

const FRESH_FOR: Duration = Duration::from_secs(10);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Clone)]
pub(crate) struct Peer {
    pub address: SocketAddr,
    /// Our `host:port`, for the Via.
    pub sent_by: Arc<str>,
}

pub(crate) struct Resolver {
    listen: SocketAddr,
    advertise: Option<String>,
    known: Mutex<HashMap<Hop, (Peer, Instant)>>,
}

impl Resolver {
    pub fn new(listen: SocketAddr, advertise: Option<String>) -> Self {
        Self { listen, advertise, known: Mutex::default() }
    }

    pub async fn resolve(&self, hop: &Hop) -> Result<Peer, Failure> {
        let known = self.known.lock().get(hop).cloned();
        let peer = match known {
            Some((peer, when)) if when.elapsed() < FRESH_FOR => return Ok(peer),
            // An old answer is better than none while the name server is away.
            Some((old, _)) => self.look_up(hop).await.unwrap_or(old),
            None => self.look_up(hop).await?,
        };
        let mut known = self.known.lock();
        if known.len() >= MAX_REMEMBERED {
            known.clear();
        }
        known.insert(hop.clone(), (peer.clone(), Instant::now()));
        Ok(peer)
    }

    async fn look_up(&self, hop: &Hop) -> Result<Peer, Failure> {
        let candidates: Vec<SocketAddr> = match hop.host() {
            Ok(address) => vec![(address, hop.port()).into()],
            Err(name) => timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((name, hop.port())))
                .await
                .unwrap_or_else(|elapsed| Err(elapsed.into()))
                .map_err(|error| Failure::Transport(format!("cannot look up {name}: {error}")))?
                .collect(),
        };
        let is_dual_stack = self.listen.ip() == Ipv6Addr::UNSPECIFIED;
        let usable = candidates.iter().filter(|address| is_dual_stack || address.is_ipv4() == self.listen.is_ipv4());
        let peer = usable.copied().find_map(|address| Some(Peer { address, sent_by: self.sent_by(address)?.into() }));
        peer.ok_or_else(|| Failure::Transport(format!("{candidates:?} cannot be reached from {}", self.listen)))
    }

    pub fn sent_by(&self, peer: SocketAddr) -> Option<String> {
        if self.advertise.is_some() {
            return self.advertise.clone();
        }
        if !self.listen.ip().is_unspecified() {
            return Some(self.listen.to_string());
        }
        // Connecting a UDP socket sends nothing, and shows which address the kernel would use.
        let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let probe = UdpSocket::bind((any, 0)).ok()?;
        probe.connect(peer).ok()?;
        Some(SocketAddr::new(probe.local_addr().ok()?.ip(), self.listen.port()).to_string())
    }
}
