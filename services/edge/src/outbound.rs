//! Single requests to peers, and the way to any recipient.

use std::sync::Arc;

use tocsin_bus::{Part, Recipient, SendMessage, SipResponse};
use tocsin_sip::{Failure, Hop, HopError, Request};

use crate::{Edge, convert};

impl Edge {
    /// Keeps track of which of a hop's servers are alive.
    pub fn watch(&self, hop: &Hop) {
        let (endpoint, hop) = (self.endpoint.clone(), hop.clone());
        self.process.spawn_loop(async move { endpoint.watch(&hop).await });
    }

    /// A partner's. Only the directory gives these, so they are few.
    pub fn next_hop(&self, uri: &str) -> Result<Hop, HopError> {
        let mut known = self.next_hops.lock();
        if let Some(hop) = known.get(uri) {
            return Ok(hop.clone());
        }
        let hop = Hop::proxy(uri)?;
        self.watch(&hop);
        known.insert(uri.to_owned(), hop.clone());
        Ok(hop)
    }

    /// The next hop, and the Request-URI if that is not the recipient's identity.
    pub fn way_to(&self, recipient: &Recipient) -> Option<(Hop, Option<String>)> {
        let way = match (&recipient.next_hop, &self.core, &recipient.contact) {
            (Some(own), ..) => self.next_hop(own).map(|hop| (hop, None)),
            (_, Some(core), _) => Ok((core.clone(), None)),
            (.., Some(contact)) => Hop::direct(contact).map(|hop| (hop, Some(contact.clone()))),
            _ => {
                tracing::debug!(to = %recipient.to, "there is no SIP core, next hop or registered contact to send to");
                return None;
            }
        };
        way.inspect_err(|error| tracing::warn!(to = %recipient.to, %error, "cannot send a request")).ok()
    }
}

pub async fn send_message(edge: Arc<Edge>, SendMessage { template, recipient, key, .. }: SendMessage) -> SipResponse {
    let Some((hop, uri)) = edge.way_to(&recipient) else { return SipResponse::new(480) };
    let (from, to) = (template.from.as_str(), recipient.to.as_str());
    let mut request = Request::new("MESSAGE", uri.as_deref().unwrap_or(to), from, to);
    if let Some(key) = key.map(|key| key.simple().to_string()) {
        request.headers.set("From", format!("<{from}>;tag={}", &key[..12]));
        request.headers.set("Call-ID", key);
    }
    template.headers.into_iter().for_each(|(name, value)| request.headers.push(name, value));
    let protection = recipient.protection.as_deref();
    let parts = convert::parts_from_bus(Part::protect_all(template.parts, protection));
    let sending = edge.endpoint.request(request.with_parts(&parts), &hop);
    convert::outcome_to_bus(
        tokio::time::timeout(SendMessage::PATIENCE, sending).await.unwrap_or(Err(Failure::Timeout)),
        protection,
    )
}
