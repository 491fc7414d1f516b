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
}

impl Transport {
    /// The name in a Via.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
        }
    }
}

/// Why a URI cannot be a next hop.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{uri:?} is not a next hop such as sip:core.example.org:5060;transport=tcp: {cause}")]
pub struct HopError {
    uri: String,
    cause: String,
}

/// A next hop. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop(Arc<Inner>);

#[derive(Debug, PartialEq, Eq, Hash)]
struct Inner {
    host: Result<IpAddr, String>,
    port: u16,
    transport: Option<Transport>,
    route: Option<String>,
}

impl Hop {
    /// The element that the URI itself names, such as a Contact.
    pub fn direct(uri: &str) -> Result<Self, HopError> {
        Self::parse(uri, false)
    }

    /// An outbound proxy. Requests carry it in a Route header (RFC 3261 8.1.2).
    pub fn proxy(uri: &str) -> Result<Self, HopError> {
        Self::parse(uri, true)
    }

    fn parse(text: &str, is_proxy: bool) -> Result<Self, HopError> {
        let error = |cause: &dyn fmt::Display| HopError { uri: text.to_owned(), cause: cause.to_string() };
        let text = text.trim().trim_start_matches('<').trim_end_matches('>');
        let uri = Uri::parse(Bytes::copy_from_slice(text.as_bytes())).map_err(|cause| error(&cause))?;
        let host = match uri.host() {
            None => return Err(error(&"it does not start with sip:")),
            Some(_) if uri.scheme().is_secure() => return Err(error(&"TLS is not supported")),
            Some(Host::Ip(address)) => Ok(*address),
            Some(name) => Err(name.to_string()),
        };
        let transport = match uri.transport().map(<[u8]>::to_ascii_lowercase).as_deref() {
            None => None,
            Some(b"udp") => Some(Transport::Udp),
            Some(b"tcp") => Some(Transport::Tcp),
            Some(_) => return Err(error(&"its transport is neither udp nor tcp")),
        };
        let is_loose = uri.params().is_some_and(|parameters| parameters.contains("lr"));
        let route = is_proxy.then(|| format!("<{text}{}>", if is_loose { "" } else { ";lr" }));
        Ok(Self(Arc::new(Inner { host, port: uri.port().unwrap_or(5060), transport, route })))
    }

    /// The same element, for a request that has a route set of its own.
    pub fn without_route(&self) -> Self {
        Self(Arc::new(Inner { host: self.0.host.clone(), route: None, ..*self.0 }))
    }

    /// The transport, if the URI names one. Otherwise the size of each request decides (RFC 3261 18.1.1).
    pub fn transport(&self) -> Option<Transport> {
        self.0.transport
    }

    /// The address, or else the name to look up.
    pub(crate) fn host(&self) -> Result<IpAddr, &str> {
        self.0.host.as_ref().copied().map_err(String::as_str)
    }

    pub(crate) fn port(&self) -> u16 {
        self.0.port
    }

    pub(crate) fn route(&self) -> Option<&str> {
        self.0.route.as_deref()
    }
}
