//! Requests within a dialog (RFC 3261 section 12).

use crate::address::Address;
use crate::hop::{Hop, HopError};
use crate::message::{Headers, Request, Response};

/// What one side needs to address the other.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Dialog {
    /// The Call-ID.
    pub call_id: String,
    /// Our own side, as the value of From.
    pub local: String,
    /// The other side, as the value of To.
    pub remote: String,
    /// The remote target.
    pub target: String,
    /// The route set, as values of Route.
    pub routes: Vec<String>,
}

impl Dialog {
    /// As the side that received this request, and answers it with `tag`.
    pub fn answering(request: &Request, tag: &str) -> Self {
        let mut dialog = Self::of(&request.headers, "To", "From");
        if request.headers.tag("To").is_none() {
            dialog.local = format!("{};tag={tag}", dialog.local);
        }
        dialog
    }

    /// As the side whose request got this response. Without a Contact, the target is empty.
    pub fn answered(response: &Response) -> Self {
        let mut dialog = Self::of(&response.headers, "From", "To");
        dialog.routes.reverse();
        dialog
    }

    fn of(headers: &Headers, local: &str, remote: &str) -> Self {
        let value = |name| headers.get(name).unwrap_or_default().to_owned();
        Self {
            call_id: value("Call-ID"),
            local: value(local),
            remote: value(remote),
            target: headers.address("Contact").map(|contact| contact.uri).unwrap_or_default(),
            routes: headers.addresses("Record-Route").iter().map(Address::to_route).collect(),
        }
    }

    fn first_route(&self) -> Option<String> {
        Some(Address::parse_list(self.routes.first()?).pop()?.uri)
    }

    /// A request, through loose or strict routers (12.2.1.1).
    pub fn request(&self, method: &str, sequence: u32) -> Request {
        let is_loose = |uri: &String| {
            uri.split(';')
                .skip(1)
                .any(|piece| piece.split('=').next().is_some_and(|name| name.eq_ignore_ascii_case("lr")))
        };
        let (uri, routes) = match self.first_route().filter(|uri| !is_loose(uri)) {
            Some(strict) => (strict, [&self.routes[1..], &[format!("<{}>", self.target)]].concat()),
            None => (self.target.clone(), self.routes.clone()),
        };
        let mut headers = Headers::default();
        routes.into_iter().for_each(|route| headers.push("Route", route));
        headers.push("Max-Forwards", "70");
        headers.push("From", &self.local);
        headers.push("To", &self.remote);
        headers.push("Call-ID", &self.call_id);
        headers.push("CSeq", format!("{sequence} {method}"));
        Request { method: method.to_owned(), uri, headers, body: bytes::Bytes::new() }
    }

    /// Where a request goes: through the outbound proxy if there is one, else to the first route or the target.
    pub fn next_hop(&self, proxy: Option<&Hop>) -> Result<Hop, HopError> {
        match (proxy, self.first_route()) {
            (Some(proxy), Some(_)) => Ok(proxy.without_route()),
            (Some(proxy), None) => Ok(proxy.clone()),
            (None, first) => Hop::direct(first.as_ref().unwrap_or(&self.target)),
        }
    }
}
