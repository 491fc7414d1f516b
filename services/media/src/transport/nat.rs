//! Whose packets a leg's port takes, and where its own go (RFC 7362).

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

/// The far end of one stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    /// What the SDP says.
    signalled: SocketAddr,
    /// Where its packets really come from, once one has.
    seen: Option<SocketAddr>,
}

impl Peer {
    pub fn new(signalled: SocketAddr) -> Self {
        Self { signalled, seen: None }
    }

    /// Follows a new SDP. If the address in it is the same, so is what has been learnt.
    pub fn resignal(known: Option<Self>, signalled: SocketAddr) -> Self {
        known.filter(|known| known.signalled == signalled).unwrap_or(Self::new(signalled))
    }

    pub fn address(&self) -> SocketAddr {
        self.seen.unwrap_or(self.signalled)
    }

    /// The host behind which the peer has been found.
    pub fn host(&self) -> Option<IpAddr> {
        self.seen.map(|seen| seen.ip())
    }

    /// Whether a well-formed packet from this source is the peer's.
    ///
    /// The signalled address always is. Another is believed once, and only if the signalled one is private and the
    /// source lies outside its network, in one of `nats`, on the same host as the leg's other stream.
    pub fn admits(&mut self, source: SocketAddr, other_stream: Option<IpAddr>, nats: &[IpNet]) -> bool {
        let is_behind_nat = private_network(self.signalled.ip())
            .is_some_and(|own| private_network(source.ip()) != Some(own))
            && nats.iter().any(|nat| nat.contains(&source.ip()));
        let may_latch = self.seen.is_none() && is_behind_nat && other_stream.is_none_or(|host| host == source.ip());
        if source == self.signalled || may_latch {
            self.seen = Some(source);
        }
        self.seen == Some(source)
    }
}

/// Tells apart the blocks of addresses that are not routed on the internet.
fn private_network(address: IpAddr) -> Option<u16> {
    match address {
        IpAddr::V4(v4) => {
            let [first, second, third, _] = v4.octets();
            // Also the blocks of carrier-grade NAT (RFC 6598) and of 464XLAT (RFC 7335).
            let is_shared = (first == 100 && second & 0xC0 == 64) || [first, second, third] == [192, 0, 0];
            (v4.is_private() || v4.is_link_local() || v4.is_documentation() || v4.is_unspecified() || is_shared)
                .then_some(first.into())
        }
        IpAddr::V6(v6) => {
            (v6.is_unique_local() || v6.is_unicast_link_local() || v6.is_unspecified()).then_some(v6.segments()[0])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Peer;

    fn admitted(signalled: &str, other_stream: Option<&str>, sources: &[&str]) -> Vec<bool> {
        let mut peer = Peer::new(signalled.parse().unwrap());
        let nats = ["10.0.0.0/8", "127.0.0.0/24"].map(|network| network.parse().unwrap());
        sources
            .iter()
            .map(|source| peer.admits(source.parse().unwrap(), other_stream.map(|host| host.parse().unwrap()), &nats))
            .collect()
    }

    #[test]
    fn a_peer_that_can_be_reached_is_only_its_signalled_address() {
        assert_eq!(admitted("127.0.0.1:4", None, &["127.0.0.1:6", "127.0.0.2:4", "127.0.0.1:4"]), [false, false, true]);
        assert_eq!(admitted("10.0.0.1:4", None, &["10.0.0.2:4", "10.0.0.1:6"]), [false, false]);
    }

    #[test]
    fn a_peer_behind_nat_is_the_first_source_from_outside_its_network() {
        assert_eq!(admitted("10.0.0.1:4", None, &["127.0.1.1:6", "127.0.0.1:6"]), [false, true]);
        assert_eq!(admitted("10.0.0.1:4", None, &["127.0.0.1:6", "127.0.0.1:8", "127.0.0.1:6"]), [true, false, true]);
        assert_eq!(admitted("10.0.0.1:4", Some("127.0.0.1"), &["127.0.0.2:6", "127.0.0.1:8"]), [false, true]);
        assert_eq!(admitted("10.0.0.1:4", None, &["127.0.0.1:6", "10.0.0.1:4", "127.0.0.1:6"]), [true, true, false]);
    }
}
