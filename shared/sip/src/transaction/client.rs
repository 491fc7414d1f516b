//! Client transactions (RFC 3261 17.1), run in flights that start together.
//!
//! A transaction keeps no bytes: a retransmission is written afresh. It ends at its final response, because
//! Timer K only absorbs repeats of that response, and those are dropped as strays anyway. An INVITE
//! stays until its flight is dropped, because each repeat needs an ACK.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};

use super::branch::MAGIC_COOKIE;
use super::{T1, T2, TIMEOUT};
use crate::batch::Batch;
use crate::endpoint::Core;
use crate::hop::{Hop, Transport};
use crate::message::{Request, Response};
use crate::parse::{Message, parse};
use crate::transport::{Chunk, Links, Peer};

/// Without a named transport, a larger request goes over TCP (RFC 3261 18.1.1).
const MAX_UDP_REQUEST: usize = 1300;
const CHUNK_BYTES: usize = 48 << 10;

/// Why a request got no final response.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// It could not be sent.
    #[error("{0}")]
    Transport(String),
    /// Nothing came back in time.
    #[error("no answer came")]
    Timeout,
}

/// What has become of one request.
#[derive(Debug)]
pub enum Progress {
    /// A 1xx. The transaction's timers run on.
    Provisional(u16),
    /// The status of the final response.
    Final(u16),
    /// There will be none.
    Failed(Failure),
}

pub(crate) enum Script {
    One(Request, Hop),
    /// An ACK or a CANCEL, on the branch and the transport of its INVITE.
    Beside(Request, Hop, Branch),
    Many(Batch),
}

#[derive(Clone)]
pub(crate) struct Branch {
    flight: u64,
    transport: Transport,
    /// Passes the response to a CANCEL on, which comes to the INVITE's flight.
    is_answered: Arc<AtomicBool>,
}

impl Script {
    fn len(&self) -> usize {
        match self {
            Self::One(..) | Self::Beside(..) => 1,
            Self::Many(batch) => batch.targets.len(),
        }
    }

    fn hop(&self, index: usize) -> &Hop {
        match self {
            Self::One(_, hop) | Self::Beside(_, hop, _) => hop,
            Self::Many(batch) => &batch.targets[index].hop,
        }
    }

    pub fn method(&self) -> &str {
        match self {
            Self::One(request, _) | Self::Beside(request, ..) => &request.method,
            Self::Many(_) => "MESSAGE",
        }
    }
}

pub(super) enum Signal {
    Response(usize, u16, Option<Bytes>),
    Undelivered(Vec<usize>, Failure),
}

/// What a flight shares with the connections that hold its requests.
struct Control {
    until: Mutex<Instant>,
    signals: mpsc::UnboundedSender<Signal>,
}

/// Says which of a flight's requests a chunk holds.
pub(crate) struct Manifest {
    control: Arc<Control>,
    indices: Vec<usize>,
}

impl Manifest {
    pub fn may_transmit(&self) -> bool {
        self.control.may_transmit()
    }

    pub fn undelivered(self, failure: &Failure) {
        let _ = self.control.signals.send(Signal::Undelivered(self.indices, failure.clone()));
    }
}

impl Control {
    fn may_transmit(&self) -> bool {
        !self.signals.is_closed() && Instant::now() < *self.until.lock()
    }
}

struct Transaction {
    peer: Peer,
    transport: Transport,
    /// When the request is next retransmitted over UDP, and the wait that led up to that.
    timer_e: Instant,
    interval: Duration,
    silenced: bool,
    /// Whether an INVITE has had any response, which stops all its timers.
    is_answered: bool,
}

/// Client transactions that were started together. Their timers run while [`next`](Self::next) is awaited.
pub struct Flight {
    core: Arc<Core>,
    id: u64,
    script: Script,
    /// `None` once it has ended.
    transactions: Vec<Option<Transaction>>,
    open: usize,
    failed: VecDeque<(usize, Failure)>,
    control: Arc<Control>,
    signals: mpsc::UnboundedReceiver<Signal>,
    /// The earliest timer of all.
    alarm: Pin<Box<Sleep>>,
    timer_f: Instant,
    /// The latest response to a single request.
    pub(crate) response: Option<Response>,
    is_cancel_answered: Arc<AtomicBool>,
}

impl Flight {
    pub(crate) async fn start(core: Arc<Core>, script: Script, until: Instant) -> Self {
        let mut peers: HashMap<&Hop, Result<Peer, Failure>> = HashMap::new();
        let (mut transactions, mut failed) = (Vec::with_capacity(script.len()), VecDeque::new());
        let timer_e = Instant::now() + T1;
        for index in 0..script.len() {
            let hop = script.hop(index);
            let peer = match peers.get(hop) {
                Some(peer) => peer.clone(),
                None => peers.entry(hop).or_insert(core.resolver.resolve(hop).await).clone(),
            };
            let transport = hop.transport().unwrap_or(Transport::Udp);
            let peer = peer.map_err(|failure| failed.push_back((index, failure))).ok();
            transactions.push(peer.map(|peer| Transaction {
                peer,
                transport,
                timer_e,
                interval: T1,
                silenced: false,
                is_answered: false,
            }));
        }
        let (sender, signals) = mpsc::unbounded_channel();
        let mut flight = Self {
            id: core.clients.open(sender.clone(), matches!(script, Script::One(..))),
            core,
            open: transactions.len() - failed.len(),
            transactions,
            failed,
            script,
            control: Arc::new(Control { until: Mutex::new(until), signals: sender }),
            signals,
            alarm: Box::pin(tokio::time::sleep_until(timer_e)),
            timer_f: Instant::now() + TIMEOUT,
            response: None,
            is_cancel_answered: Arc::default(),
        };
        flight.transmit_all();
        flight
    }

    pub(crate) fn branch(&self) -> Branch {
        let transport =
            self.transactions.first().and_then(Option::as_ref).map_or(Transport::Udp, |first| first.transport);
        Branch { flight: self.id, transport, is_answered: self.is_cancel_answered.clone() }
    }

    /// Moves the instant after which nothing is transmitted. Responses are still taken after it.
    pub fn transmit_until(&self, until: Instant) {
        *self.control.until.lock() = until;
    }

    /// Stops retransmitting one request. Its response is still taken.
    pub fn silence(&mut self, index: usize) {
        if let Some(Some(transaction)) = self.transactions.get_mut(index) {
            transaction.silenced = true;
        }
    }

    /// The next news of a request, with its index; nothing once all have ended. Safe to cancel.
    pub async fn next(&mut self) -> Option<(usize, Progress)> {
        loop {
            if let Some((index, failure)) = self.failed.pop_front() {
                return Some((index, Progress::Failed(failure)));
            }
            if self.open == 0 {
                return None;
            }
            tokio::select! {
                biased;
                Some(signal) = self.signals.recv() => match signal {
                    Signal::Response(index, status, raw) => {
                        if let Some(progress) = self.on_response(index, status, raw) {
                            return Some((index, progress));
                        }
                    }
                    Signal::Undelivered(indices, failure) => self.on_undelivered(indices, &failure),
                },
                () = &mut self.alarm => self.on_timer(),
            }
        }
    }

    fn on_response(&mut self, index: usize, status: u16, raw: Option<Bytes>) -> Option<Progress> {
        let transaction = self.transactions.get_mut(index)?.as_mut()?;
        if let (Some(raw), Script::One(request, _)) = (raw, &self.script) {
            let Ok(Message::Response(response)) = parse(raw) else { return None };
            if response.headers.cseq()?.1 != request.method {
                self.is_cancel_answered.store(true, Ordering::Relaxed);
                return None;
            }
            self.response = Some(response);
            if request.method == "INVITE" {
                transaction.is_answered = true;
                return Some(if status < 200 { Progress::Provisional(status) } else { Progress::Final(status) });
            }
        }
        if status < 200 {
            transaction.interval = T2;
            return Some(Progress::Provisional(status));
        }
        self.transactions[index] = None;
        self.open -= 1;
        Some(Progress::Final(status))
    }

    fn on_undelivered(&mut self, indices: Vec<usize>, failure: &Failure) {
        for index in indices {
            // A request that took TCP only for its size still reaches a peer without TCP (RFC 3261 18.1.1).
            let may_use_udp = self.script.hop(index).transport().is_none() && self.control.may_transmit();
            match &mut self.transactions[index] {
                Some(transaction) if may_use_udp && !transaction.silenced => {
                    transaction.transport = Transport::Udp;
                    self.transmit_datagram(index);
                }
                _ => self.fail(index, failure.clone()),
            }
        }
    }

    fn on_timer(&mut self) {
        let now = Instant::now();
        if self.transactions.iter().flatten().any(|transaction| transaction.is_answered) {
            return self.alarm.as_mut().reset(now + TIMEOUT);
        }
        let is_cancel_answered =
            matches!(&self.script, Script::Beside(.., branch) if branch.is_answered.load(Ordering::Relaxed));
        if now >= self.timer_f || (is_cancel_answered && self.script.method() == "CANCEL") {
            return (0..self.transactions.len()).for_each(|index| self.fail(index, Failure::Timeout));
        }
        let mut next = self.timer_f;
        for index in 0..self.transactions.len() {
            let Some(transaction) = &mut self.transactions[index] else { continue };
            let has_fired = transaction.timer_e <= now;
            if has_fired {
                // Timer A, unlike Timer E, doubles without a limit.
                transaction.interval =
                    (2 * transaction.interval).min(if self.script.method() == "INVITE" { TIMEOUT } else { T2 });
                transaction.timer_e = now + transaction.interval;
            }
            next = next.min(transaction.timer_e);
            if has_fired
                && self.script.method() != "ACK"
                && transaction.transport == Transport::Udp
                && !transaction.silenced
                && self.control.may_transmit()
            {
                self.transmit_datagram(index);
            }
        }
        self.alarm.as_mut().reset(next);
    }

    fn fail(&mut self, index: usize, failure: Failure) {
        if self.transactions[index].take().is_some() {
            self.open -= 1;
            self.failed.push_back((index, failure));
        }
    }

    /// The first transmission. Consecutive requests for one connection are written together.
    fn transmit_all(&mut self) {
        let mut run: Option<(SocketAddr, Vec<u8>, Vec<usize>)> = None;
        for index in 0..self.transactions.len() {
            let Some(address) = self.transactions[index].as_ref().map(|transaction| transaction.peer.address) else {
                continue;
            };
            if self.choose_transport(index, address) == Transport::Udp {
                if self.control.may_transmit() {
                    self.transmit_datagram(index);
                }
                continue;
            }
            if let Some(full) = run.take_if(|(other, bytes, _)| *other != address || bytes.len() >= CHUNK_BYTES) {
                self.queue(full);
            }
            let room = ((self.transactions.len() - index) * 2048).min(CHUNK_BYTES + 2048);
            let (_, bytes, indices) = run.get_or_insert_with(|| (address, Vec::with_capacity(room), Vec::new()));
            self.write(index, bytes);
            indices.push(index);
        }
        run.into_iter().for_each(|last| self.queue(last));
    }

    fn choose_transport(&mut self, index: usize, address: SocketAddr) -> Transport {
        let transport = match (&self.script, self.script.hop(index).transport()) {
            (_, Some(named)) => return named,
            (Script::Beside(.., branch), _) => branch.transport,
            _ => {
                let mut datagram = Vec::with_capacity(2048);
                self.write(index, &mut datagram);
                let fits = datagram.len() <= MAX_UDP_REQUEST || self.core.links.recently_refused(address);
                if fits { Transport::Udp } else { Transport::Tcp }
            }
        };
        self.transactions[index].iter_mut().for_each(|transaction| transaction.transport = transport);
        transport
    }

    fn queue(&self, (address, bytes, indices): (SocketAddr, Vec<u8>, Vec<usize>)) {
        let manifest = Some(Manifest { control: self.control.clone(), indices });
        Links::to(&self.core, address).send(Chunk { bytes: bytes.into(), manifest });
    }

    fn transmit_datagram(&mut self, index: usize) {
        let Some(Transaction { peer: Peer { address, .. }, .. }) = self.transactions[index] else { return };
        let mut datagram = Vec::with_capacity(2048);
        self.write(index, &mut datagram);
        if let Err(error) = self.core.udp.send(&datagram, address) {
            self.fail(index, Failure::Transport(format!("cannot send to {address}: {error}")));
        }
    }

    fn write(&self, index: usize, out: &mut Vec<u8>) {
        let Some(Transaction { peer, transport, .. }) = &self.transactions[index] else { return };
        let flight = if let Script::Beside(.., branch) = &self.script { branch.flight } else { self.id };
        let token = self.core.clients.token(flight, index);
        let mut stamp = String::with_capacity(192);
        stamp.extend(["Via: SIP/2.0/", transport.name(), " ", &peer.sent_by, ";branch=", MAGIC_COOKIE, &token]);
        stamp.push_str(";rport\r\n");
        if let Some(route) = self.script.hop(index).route() {
            stamp.extend(["Route: ", route, "\r\n"]);
        }
        match &self.script {
            Script::One(request, _) | Script::Beside(request, ..) => request.write(&stamp, out),
            Script::Many(batch) => batch.write(index, &stamp, &token, out),
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.core.clients.close(self.id);
    }
}
