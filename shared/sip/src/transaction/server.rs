//! Server transactions (RFC 3261 17.2.2). After its final response, a transaction keeps only that response's bytes.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sipx_sip::headers::via::{Via, first_hop_end};
use tokio::time::Instant;

use super::TIMEOUT;
use crate::endpoint::Core;
use crate::message::{Headers, Request, Response};
use crate::transport::{Links, Origin};

/// Beyond this many answered transactions, the oldest are forgotten before Timer J.
const MAX_COMPLETED: usize = 100_000;

/// A new request, and the way to answer it.
pub struct Incoming {
    /// The request.
    pub request: Request,
    /// Answers it. If it is dropped unused, the answer is 500.
    pub responder: Responder,
}

/// The top Via's branch and sent-by (RFC 3261 17.2.3), with Call-ID and CSeq for peers whose branches repeat.
type Key = Arc<str>;

#[derive(Default)]
pub(crate) struct ServerTable(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// The final response, once there is one.
    transactions: HashMap<Key, Option<Bytes>>,
    completed: VecDeque<(Instant, Key)>,
}

impl Table {
    fn expire(&mut self) {
        let (now, excess) = (Instant::now(), self.completed.len().saturating_sub(MAX_COMPLETED));
        let expired = self.completed.partition_point(|(timer_j, _)| *timer_j <= now);
        for (_, key) in self.completed.drain(..expired.max(excess)) {
            self.transactions.remove(&key);
        }
    }
}

impl ServerTable {
    pub fn len(&self) -> usize {
        self.0.lock().transactions.len()
    }

    pub async fn expire(core: Arc<Core>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            core.servers.0.lock().expire();
        }
    }

    /// Passes a new request to the application, and absorbs a retransmitted one.
    pub fn admit(core: &Arc<Core>, request: Request, origin: &Origin) {
        // Only a refused INVITE can be acknowledged, and its refusal is repeated on demand.
        if request.method == "ACK" {
            return;
        }
        let Some(path) = ReturnPath::new(&request.headers, origin) else { return };
        if !(core.config.trusts)(origin.address().ip()) {
            tracing::debug!(source = %origin.address(), "refused a request from an untrusted address");
            return path.send(core, Response::new(403).because("this address is not trusted").write(&path.copied));
        }
        let [call_id, cseq] = ["Call-ID", "CSeq"].map(|name| request.headers.get(name).unwrap_or_default());
        let key: Key = format!("{} {call_id} {cseq}", path.branch).into();
        let known = match core.servers.0.lock().transactions.entry(key.clone()) {
            Entry::Occupied(known) => Some(known.get().clone()),
            Entry::Vacant(new) => {
                new.insert(None);
                None
            }
        };
        if let Some(response) = known {
            return response.into_iter().for_each(|response| path.send(core, response));
        }
        let responder = Responder { core: core.clone(), key, path, answered: false };
        if let Err(refused) = core.requests.try_send(Incoming { request, responder }) {
            refused.into_inner().responder.respond(&Response::new(503).with_header("Retry-After", "1"));
        }
    }

    /// Answers without a transaction, if the request has a Via at all.
    pub fn refuse(core: &Arc<Core>, headers: &Headers, origin: &Origin, response: &Response) {
        if let Some(path) = ReturnPath::new(headers, origin) {
            path.send(core, response.write(&path.copied));
        }
    }
}

/// Where the responses to a request go (RFC 3261 18.2, RFC 3581), and what they copy from it (8.2.6.2).
struct ReturnPath {
    origin: Origin,
    /// The source address, with the port that the Via asks for.
    address: SocketAddr,
    branch: String,
    copied: Headers,
}

impl ReturnPath {
    fn new(request: &Headers, origin: &Origin) -> Option<Self> {
        let mut copied = Headers::default();
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            request.all(name).for_each(|value| copied.push(name, value));
        }
        let has_tag = request.address("To").is_some_and(|to| to.parameter("tag").is_some());
        if let Some(to) = copied.first_mut("To").filter(|_| !has_tag) {
            to.extend([";tag=", &crate::token()[..12]]);
        }
        let (source, field) = (origin.address(), copied.first_mut("Via")?);
        let end = first_hop_end(field.as_bytes());
        let Ok(via) = Via::parse_one(&field.as_bytes()[..end]) else {
            return Some(Self { origin: origin.clone(), address: source, branch: String::new(), copied });
        };
        let wants_rport = via.rport().is_some();
        if wants_rport || !matches!(via.host, sipx_sip::Host::Ip(address) if address == source.ip()) {
            field.replace_range(..end, &with_source(&field[..end], source, wants_rport));
        }
        let port = match origin {
            Origin::Udp(_) if wants_rport => source.port(),
            _ => via.port.unwrap_or(5060),
        };
        let branch =
            format!("{} {}:{:?}", String::from_utf8_lossy(via.branch().unwrap_or_default()), via.host, via.port);
        Some(Self { origin: origin.clone(), address: (source.ip(), port).into(), branch, copied })
    }

    fn send(&self, core: &Arc<Core>, response: Bytes) {
        match &self.origin {
            Origin::Udp(_) => drop(core.udp.send(&response, self.address)),
            Origin::Tcp(link) => {
                // A peer that has hung up may or may not still be reading, so it is also called back.
                if !link.is_open() && (core.config.trusts)(self.address.ip()) {
                    Links::to(core, self.address).send_bytes(response.clone());
                }
                link.send_bytes(response);
            }
        }
    }
}

fn with_source(via: &str, source: SocketAddr, wants_rport: bool) -> String {
    let is_replaced = |piece: &str| {
        let name = piece.split('=').next().unwrap_or_default().trim();
        name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
    };
    let kept: Vec<&str> = via.trim_end().split(';').filter(|piece| !is_replaced(piece)).collect();
    let rport = if wants_rport { format!(";rport={}", source.port()) } else { String::new() };
    format!("{};received={}{rport}", kept.join(";"), source.ip())
}

/// Answers one request.
pub struct Responder {
    core: Arc<Core>,
    key: Key,
    path: ReturnPath,
    answered: bool,
}

impl Responder {
    /// The address that the request came from.
    pub fn source(&self) -> SocketAddr {
        self.path.origin.address()
    }

    /// Sends the final response.
    pub fn respond(mut self, response: &Response) {
        self.finish(response);
    }

    fn finish(&mut self, response: &Response) {
        self.answered = true;
        let bytes = response.write(&self.path.copied);
        let mut table = self.core.servers.0.lock();
        if matches!(self.path.origin, Origin::Udp(_)) {
            table.transactions.insert(self.key.clone(), Some(Bytes::copy_from_slice(&bytes)));
            table.completed.push_back((Instant::now() + TIMEOUT, self.key.clone()));
        } else {
            table.transactions.remove(&self.key);
        }
        drop(table);
        self.path.send(&self.core, bytes);
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if !self.answered && !self.core.stopped.is_cancelled() {
            self.finish(&Response::new(500).with_header("Retry-After", "1"));
        }
    }
}
