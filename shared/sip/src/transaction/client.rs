//! Client transactions (RFC 3261 17.1), run in flights that start together.
//!
//! A transaction keeps no bytes: a retransmission is written afresh. It ends at its final response, because
//! Timer K only absorbs repeats of that response, and those are dropped as strays anyway. An INVITE
//! stays until its flight is dropped, because each repeat needs an ACK.

mod transmit;

use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};

use super::{T1, T2, TIMEOUT};
use crate::batch::Batch;
use crate::endpoint::Core;
use crate::hop::{Hop, Transport};
use crate::message::{Request, Response};
use crate::parse::{Message, parse};
use crate::transport::{Peer, Peers, Place, Resolver};

const REQUESTS_A_TURN: usize = 128;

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
    Beside(Request, Branch),
    /// An OPTIONS to one server.
    Probe(Request),
    Many(Batch),
}

#[derive(Clone)]
pub(crate) struct Branch {
    flight: u64,
    /// The server that the INVITE went to, with the transport that it took.
    peer: Option<Peer>,
    /// Passes the response to a CANCEL on, which comes to the INVITE's flight.
    is_answered: Arc<AtomicBool>,
}

impl Script {
    fn len(&self) -> usize {
        match self {
            Self::One(..) | Self::Beside(..) | Self::Probe(_) => 1,
            Self::Many(batch) => batch.targets.len(),
        }
    }

    pub fn method(&self) -> &str {
        match self {
            Self::One(request, _) | Self::Beside(request, ..) | Self::Probe(request) => &request.method,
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
    peers: Peers,
    /// The index of the one in use, and the bit set of those that have been tried.
    current: usize,
    tried: u16,
    transport: Transport,
    /// Set while it is on a connection.
    place: Option<Place>,
    /// When the request is next retransmitted over UDP, and the wait that led up to that.
    timer_e: Instant,
    interval: Duration,
    silenced: bool,
    /// Whether an INVITE has had any response, which stops all its timers.
    is_answered: bool,
}

impl Transaction {
    fn peer(&self) -> &Peer {
        &self.peers[self.current]
    }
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
        let mut peers = Vec::with_capacity(script.len());
        match &script {
            Script::One(_, hop) => peers.push(Resolver::resolve(&core, hop).await),
            Script::Beside(_, Branch { peer: Some(peer), .. }) => peers.push(Ok([peer.clone()].into())),
            Script::Beside(..) | Script::Probe(_) => peers.push(Err(Failure::Timeout)),
            Script::Many(batch) => {
                let mut known: HashMap<&Hop, Result<Peers, Failure>> = HashMap::new();
                for run in batch.targets.chunk_by(|one, next| one.hop == next.hop) {
                    let hop = &run[0].hop;
                    let found = match known.get(hop) {
                        Some(found) => found.clone(),
                        None => known.entry(hop).or_insert(Resolver::resolve(&core, hop).await).clone(),
                    };
                    peers.extend(std::iter::repeat_n(found, run.len()));
                }
            }
        }
        let mut flight = Self::new(core, script, peers, until);
        // The first requests are on their way while the next are written.
        for first in (0..flight.transactions.len()).step_by(REQUESTS_A_TURN) {
            if first > 0 {
                tokio::task::yield_now().await;
            }
            flight.transmit(first..flight.transactions.len().min(first + REQUESTS_A_TURN));
        }
        flight
    }

    pub(crate) fn probe(core: Arc<Core>, request: Request, peer: &Peer) -> Self {
        let peers = vec![Ok([Peer { route: None, ..peer.clone() }].into())];
        let mut flight = Self::new(core, Script::Probe(request), peers, Instant::now() + TIMEOUT);
        flight.transmit([0]);
        flight
    }

    fn new(core: Arc<Core>, script: Script, peers: Vec<Result<Peers, Failure>>, until: Instant) -> Self {
        let (mut transactions, mut failed) = (Vec::with_capacity(script.len()), VecDeque::new());
        let timer_e = Instant::now() + T1;
        for (index, peers) in peers.into_iter().enumerate() {
            transactions.push(peers.map_err(|failure| failed.push_back((index, failure))).ok().map(|peers| {
                Transaction {
                    current: core.resolver.pick(&peers, 0).unwrap_or_default(),
                    tried: 0,
                    peers,
                    transport: Transport::Udp,
                    place: None,
                    timer_e,
                    interval: T1,
                    silenced: false,
                    is_answered: false,
                }
            }));
        }
        let (sender, signals) = mpsc::unbounded_channel();
        Self {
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
        }
    }

    pub(crate) fn branch(&self) -> Branch {
        let first = self.transactions.first().and_then(Option::as_ref);
        let peer = first.map(|first| Peer { transport: Some(first.transport), ..first.peer().clone() });
        Branch { flight: self.id, peer, is_answered: self.is_cancel_answered.clone() }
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

    /// Whether some of its requests have yet to be written to their connection.
    pub fn is_queued(&self) -> bool {
        Arc::strong_count(&self.control) > 1
    }

    /// Whether a request may still lie in its connection: the peer has answered neither it nor any after it.
    pub fn is_unread(&self, index: usize) -> bool {
        let place = self.transactions.get(index).and_then(|transaction| transaction.as_ref()?.place.as_ref());
        place.is_some_and(|place| !place.is_read())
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
        transaction.place.take().iter().for_each(Place::mark_read);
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
        if status == 503 && self.fail_over(index) {
            self.transmit([index]);
            return None;
        }
        self.transactions[index] = None;
        self.open -= 1;
        Some(Progress::Final(status))
    }

    fn on_undelivered(&mut self, indices: Vec<usize>, failure: &Failure) {
        let mut moved = Vec::new();
        for index in indices {
            let Some(transaction) = &mut self.transactions[index] else { continue };
            transaction.place = None;
            let may_go_on = !transaction.silenced && self.control.may_transmit();
            // A request that took TCP only for its size still reaches a peer without TCP (RFC 3261 18.1.1).
            if may_go_on && transaction.peer().transport.is_none() {
                transaction.transport = Transport::Udp;
                self.transmit_datagrams(&[index]);
                continue;
            }
            if may_go_on && transaction.peers.len() > 1 {
                self.core.resolver.mark(transaction.peer().address, false);
            }
            if self.fail_over(index) { moved.push(index) } else { self.fail(index, failure.clone()) }
        }
        self.transmit(moved);
    }

    /// Turns to the next server of the hop, if there is one (RFC 3263 4.3).
    fn fail_over(&mut self, index: usize) -> bool {
        let Some(transaction) = self.transactions[index].as_mut().filter(|it| !it.silenced) else { return false };
        transaction.tried |= 1 << transaction.current;
        let next = self.core.resolver.pick(&transaction.peers, transaction.tried);
        next.filter(|_| self.control.may_transmit()).inspect(|next| transaction.current = *next).is_some()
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
        // A notification is retried by its sender. Any other request must not wait for a server that is known to be down.
        if let (Script::One(..), [Some(only)]) = (&self.script, &self.transactions[..])
            && self.response.is_none()
            && self.core.resolver.is_down(only.peer())
            && self.core.resolver.pick(&only.peers, only.tried).is_some_and(|best| best != only.current)
            && self.fail_over(0)
        {
            self.transmit([0]);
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
                self.transmit_datagrams(&[index]);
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
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.core.clients.close(self.id);
    }
}
