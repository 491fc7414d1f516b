//! Server transactions (RFC 3261 17.2). A transaction keeps only the bytes of its latest response.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use sipx_sip::headers::via::{Via, first_hop_end};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{T1, T2, TIMEOUT};
use crate::endpoint::Core;
use crate::hop::Transport;
use crate::message::{Headers, Request, Response};
use crate::transport::{Links, Origin};

/// Beyond this many bytes of answered transactions, the oldest are forgotten before Timer J.
const MAX_COMPLETED_BYTES: usize = 32 << 20;

/// A new request, and the way to answer it. An ACK comes out too, unless it is for a refusal, and takes no answer.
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
    /// The latest response, once there is one.
    transactions: HashMap<Key, Option<Bytes>>,
    /// Each with its size, which `completed_bytes` is the sum of.
    completed: VecDeque<(Instant, Key, usize)>,
    completed_bytes: usize,
    /// By Call-ID and CSeq: final responses to INVITEs that are being repeated, and whether each is a 2xx.
    unacknowledged: HashMap<(String, u32), (oneshot::Sender<()>, bool)>,
}

impl Table {
    fn complete(&mut self, key: &Key, response: &[u8]) {
        self.transactions.insert(key.clone(), Some(Bytes::copy_from_slice(response)));
        self.completed.push_back((Instant::now() + TIMEOUT, key.clone(), key.len() + response.len()));
        self.completed_bytes += key.len() + response.len();
        self.expire();
    }

    fn expire(&mut self) {
        let now = Instant::now();
        while let Some((_, key, size)) =
            self.completed.pop_front_if(|(timer_j, ..)| *timer_j <= now || self.completed_bytes > MAX_COMPLETED_BYTES)
        {
            self.completed_bytes -= size;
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
        let Some(path) = ReturnPath::new(&request.headers, origin) else { return };
        let is_trusted = core.trusts(origin);
        let (call_id, (sequence, method)) =
            (request.headers.get("Call-ID").unwrap_or_default(), request.headers.cseq().unwrap_or_default());
        if method == "ACK" {
            if is_trusted && core.servers.acknowledge(call_id, sequence) != Some(false) {
                let responder = Responder {
                    core: core.clone(),
                    key: "".into(),
                    path,
                    invite: None,
                    record_route: Vec::new(),
                    answered: true,
                };
                let _ = core.requests.try_send(Incoming { request, responder });
            }
            return;
        }
        if !is_trusted {
            tracing::debug!(source = %origin.address(), "refused a request from an untrusted address");
            return path.send(core, Response::new(403).because("this address is not trusted").write(&path.copied));
        }
        let key: Key = format!("{} {call_id} {sequence} {method}", path.branch).into();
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
        let invite = (method == "INVITE").then(|| (call_id.to_owned(), sequence));
        let routes = request.headers.all("Record-Route").filter(|_| matches!(method, "INVITE" | "SUBSCRIBE"));
        let record_route = routes.map(str::to_owned).collect();
        let responder = Responder { core: core.clone(), key, path, invite, record_route, answered: false };
        let free = core.requests.capacity() as f32 / core.requests.max_capacity() as f32;
        if free <= 0.5
            && let Some(refusal) = (core.config.rations)(&request, free)
        {
            return responder.respond(&refusal);
        }
        if let Err(refused) = core.requests.try_send(Incoming { request, responder }) {
            refused.into_inner().responder.respond(&Response::new(503).with_header("Retry-After", "1"));
        }
    }

    /// Stops repeating a final response, and gives whether it was a 2xx.
    pub fn acknowledge(&self, call_id: &str, sequence: u32) -> Option<bool> {
        self.0.lock().unacknowledged.remove(&(call_id.to_owned(), sequence)).map(|(_, is_success)| is_success)
    }

    /// Answers without a transaction, if the request has a Via at all.
    pub fn refuse(core: &Arc<Core>, headers: &Headers, origin: &Origin, response: &Response) {
        if let Some(path) = ReturnPath::new(headers, origin) {
            path.send(core, response.write(&path.copied));
        }
    }
}

/// Where the responses to a request go (RFC 3261 18.2, RFC 3581), and what they copy from it (8.2.6.2).
#[derive(Clone)]
struct ReturnPath {
    origin: Origin,
    /// The source address, with the port that the Via asks for.
    address: SocketAddr,
    branch: String,
    copied: Headers,
    /// To as it came, if it had no tag.
    untagged: Option<String>,
}

impl ReturnPath {
    fn new(request: &Headers, origin: &Origin) -> Option<Self> {
        let mut copied = Headers::default();
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            request.all(name).for_each(|value| copied.push(name, value));
        }
        let untagged = request.get("To").filter(|_| request.tag("To").is_none()).map(str::to_owned);
        if let Some(to) = copied.first_mut("To").filter(|_| untagged.is_some()) {
            to.extend([";tag=", &crate::token()[..12]]);
        }
        let (source, field) = (origin.address(), copied.first_mut("Via")?);
        let end = first_hop_end(field.as_bytes());
        let Ok(via) = Via::parse_one(&field.as_bytes()[..end]) else {
            return Some(Self { origin: origin.clone(), address: source, branch: String::new(), copied, untagged });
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
        Some(Self { origin: origin.clone(), address: (source.ip(), port).into(), branch, copied, untagged })
    }

    fn send(&self, core: &Arc<Core>, response: Bytes) {
        match &self.origin {
            Origin::Udp(_) => drop(core.udp.send(&response, self.address)),
            Origin::Tcp(link) => {
                // A peer that has hung up may or may not still be reading, so it is also called back.
                if !link.is_open() && !link.is_tls() && (core.config.trusts)(self.address.ip()) {
                    Links::to(core, self.address, None).send_bytes(response.clone());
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
    /// An INVITE's Call-ID and CSeq.
    invite: Option<(String, u32)>,
    /// Of a request that can make a dialog.
    record_route: Vec<String>,
    answered: bool,
}

impl Responder {
    /// The address that the request came from.
    pub fn source(&self) -> SocketAddr {
        self.path.origin.address()
    }

    /// What the request came over.
    pub fn transport(&self) -> Transport {
        match &self.path.origin {
            Origin::Udp(_) => Transport::Udp,
            Origin::Tcp(link) if link.is_tls() => Transport::Tls,
            Origin::Tcp(_) => Transport::Tcp,
        }
    }

    /// Those of the trusted names that the sender's certificate has.
    pub fn certified(&self) -> &[String] {
        self.path.origin.certified()
    }

    /// The `host:port` at which the sender can reach this endpoint.
    pub fn local_address(&self) -> String {
        self.core
            .resolver
            .sent_by(self.source(), Some(self.transport()))
            .unwrap_or_else(|| self.core.config.listen.to_string())
    }

    /// Chooses the To tag of the responses, unless the request had one.
    pub fn set_tag(&mut self, tag: &str) {
        if let (Some(untagged), Some(to)) = (&self.path.untagged, self.path.copied.first_mut("To")) {
            *to = format!("{untagged};tag={tag}");
        }
    }

    /// Sends a provisional response.
    pub fn proceed(&self, response: &Response) {
        let bytes = self.write(response);
        self.core.servers.0.lock().transactions.insert(self.key.clone(), Some(bytes.clone()));
        self.path.send(&self.core, bytes);
    }

    /// Sends the final response. That to an INVITE is repeated until its ACK.
    pub fn respond(mut self, response: &Response) {
        if !self.answered {
            self.finish(response);
        }
    }

    /// A response that makes a dialog also copies Record-Route (RFC 3261 12.1.1).
    fn write(&self, response: &Response) -> Bytes {
        if self.record_route.is_empty() || !(101..300).contains(&response.status) {
            return response.write(&self.path.copied);
        }
        let mut copied = self.path.copied.clone();
        self.record_route.iter().for_each(|route| copied.push("Record-Route", route));
        response.write(&copied)
    }

    fn finish(&mut self, response: &Response) {
        self.answered = true;
        let (bytes, is_udp) = (self.write(response), self.transport() == Transport::Udp);
        let mut table = self.core.servers.0.lock();
        if is_udp || self.invite.is_some() {
            table.complete(&self.key, &bytes);
        } else {
            table.transactions.remove(&self.key);
        }
        if let Some(id) = self.invite.take() {
            let (stop, acknowledged) = oneshot::channel();
            table.unacknowledged.insert(id.clone(), (stop, response.is_success()));
            // A 2xx is repeated over any transport, because a later hop may lose it (RFC 3261 13.3.1.4).
            let repeated = (is_udp || response.is_success()).then(|| bytes.clone());
            self.core.spawn(repeat(self.core.clone(), self.path.clone(), repeated, id, acknowledged));
        }
        drop(table);
        self.path.send(&self.core, bytes);
    }
}

/// Timers G and H.
async fn repeat(
    core: Arc<Core>,
    path: ReturnPath,
    response: Option<Bytes>,
    id: (String, u32),
    mut acknowledged: oneshot::Receiver<()>,
) {
    let (mut interval, deadline) = (T1, Instant::now() + TIMEOUT);
    while tokio::time::timeout_at(deadline.min(Instant::now() + interval), &mut acknowledged).await.is_err() {
        if Instant::now() >= deadline {
            core.servers.acknowledge(&id.0, id.1);
            return;
        }
        response.iter().for_each(|response| path.send(&core, response.clone()));
        interval = (2 * interval).min(T2);
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if !self.answered && !self.core.stopped.is_cancelled() {
            self.finish(&Response::new(500).with_header("Retry-After", "1"));
        }
    }
}
