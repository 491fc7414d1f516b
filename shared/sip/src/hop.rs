//! Where a request is sent next.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use sipx_sip::{Host, Uri};

/// A SIP transport.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// UDP.
    Udp,
    /// TCP.
    Tcp,
    /// TLS over TCP.
    Tls,
}

impl Transport {
    /// The name in a Via.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub(crate) fn default_port(transport: Option<Self>) -> u16 {
        if transport == Some(Self::Tls) { 5061 } else { 5060 }
    }
}

/// Why a URI cannot be a next hop.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{uri:?} is not a next hop such as sip:core.example.org:5060;transport=tcp: {cause}")]
pub struct HopError {
    uri: String,
    cause: String,
}

/// A next hop, perhaps with others to fail over to. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop(Arc<[Element]>);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Element {
    /// The address, or else the name to look up.
    pub host: Result<IpAddr, String>,
    pub port: Option<u16>,
    pub transport: Option<Transport>,
    pub route: Option<Arc<str>>,
}

impl Hop {
    /// The element that the URI itself names, such as a Contact.
    pub fn direct(uri: &str) -> Result<Self, HopError> {
        Ok(Self([Element::parse(uri, false)?].into()))
    }

    /// An outbound proxy, or several in order of preference, separated by commas. Requests carry it in a Route
    /// header (RFC 3261 8.1.2).
    pub fn proxy(uri: &str) -> Result<Self, HopError> {
        uri.split(',').map(|uri| Element::parse(uri, true)).collect::<Result<_, _>>().map(Self)
    }

    /// The same element, for a request that has a route set of its own.
    pub fn without_route(&self) -> Self {
        Self(self.elements().map(|element| Element { route: None, ..element.clone() }).collect())
    }

    /// The transport, if the URI names one. Otherwise the size of each request decides (RFC 3261 18.1.1).
    pub fn transport(&self) -> Option<Transport> {
        self.0[0].transport
    }

    pub(crate) fn elements(&self) -> impl Iterator<Item = &Element> {
        self.0.iter()
    }
}

impl Element {
    fn parse(text: &str, is_proxy: bool) -> Result<Self, HopError> {
        let error = |cause: &dyn fmt::Display| HopError { uri: text.to_owned(), cause: cause.to_string() };
        let text = text.trim().trim_start_matches('<').trim_end_matches('>');
        let uri = Uri::parse(Bytes::copy_from_slice(text.as_bytes())).map_err(|cause| error(&cause))?;
        let host = match uri.host() {
            None => return Err(error(&"it does not start with sip:")),
            Some(Host::Ip(address)) => Ok(*address),
            Some(name) => Err(name.to_string()),
        };
        let transport = match (uri.scheme().is_secure(), uri.transport().map(<[u8]>::to_ascii_lowercase).as_deref()) {
            (true, None | Some(b"tcp")) | (_, Some(b"tls")) => Some(Transport::Tls),
            (true, _) => return Err(error(&"TLS runs over TCP only")),
            (_, None) => None,
            (_, Some(b"udp")) => Some(Transport::Udp),
            (_, Some(b"tcp")) => Some(Transport::Tcp),
            _ => return Err(error(&"its transport is neither udp, tcp nor tls")),
        };
        let is_loose = uri.params().is_some_and(|parameters| parameters.contains("lr"));
        let route = is_proxy.then(|| format!("<{text}{}>", if is_loose { "" } else { ";lr" }).into());
        Ok(Self { host, port: uri.port(), transport, route })
    }
}
