//! The ways to write to TCP and TLS connections. Each has its own queue, so a stalled peer holds up nobody else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::connections::connect;
use crate::endpoint::Core;
use crate::transaction::{Failure, Manifest};

/// After a failed attempt to connect, large requests go straight to UDP for this long.
const NO_TCP_MEMORY: Duration = Duration::from_secs(30);
/// All connections together may hold this much to be written, and as much again of unfinished messages. A connection
/// with no more than its share is never refused.
pub(super) const MAX_BYTES_IN_ALL: usize = 64 << 20;
pub(super) const SHARE_OF_BYTES: usize = 8 << 10;

/// Whole messages that wait to be written.
pub(crate) struct Chunk {
    pub bytes: Bytes,
    /// For requests: whose they are, and until when they may go out.
    pub manifest: Option<Manifest>,
}

impl Chunk {
    pub(super) fn fail(self, failure: &Failure) {
        if let Some(manifest) = self.manifest {
            manifest.undelivered(failure);
        }
    }
}

/// The way to write to one connection, which closes once its peer has hung up and no `Link` is left.
#[derive(Clone)]
pub(crate) struct Link {
    queue: mpsc::UnboundedSender<Chunk>,
    pub(super) state: Arc<LinkState>,
}

pub(super) struct LinkState {
    pub peer: SocketAddr,
    is_tls: bool,
    name: Option<Arc<str>>,
    certified: OnceLock<Vec<String>>,
    queued_bytes: AtomicUsize,
    /// The sum over all connections.
    all_queued_bytes: Arc<AtomicUsize>,
    hung_up: AtomicBool,
    /// How many requests have been queued, and how many of them the peer is known to have read.
    requests: Mutex<u64>,
    read: AtomicU64,
}

impl Drop for LinkState {
    fn drop(&mut self) {
        self.dequeue(self.queued_bytes.load(Relaxed));
    }
}

/// A request's place in a stream. An answer to it shows that the peer has read all before it too.
pub(crate) struct Place(Arc<LinkState>, u64);

impl Place {
    pub fn mark_read(&self) {
        self.0.read.fetch_max(self.1, Relaxed);
    }

    pub fn is_read(&self) -> bool {
        self.0.read.load(Relaxed) >= self.1
    }
}

impl LinkState {
    /// So many bytes have left the queue.
    pub fn dequeue(&self, bytes: usize) {
        self.queued_bytes.fetch_sub(bytes, Relaxed);
        self.all_queued_bytes.fetch_sub(bytes, Relaxed);
    }

    /// No request is waiting for the peer any more.
    pub fn mark_all_read(&self) {
        self.read.store(u64::MAX, Relaxed);
    }

    fn destination(&self) -> Destination {
        (self.peer, self.name.clone())
    }
}

impl Link {
    pub(super) fn new(
        core: &Core,
        peer: SocketAddr,
        is_tls: bool,
        name: Option<Arc<str>>,
    ) -> (Self, mpsc::UnboundedReceiver<Chunk>) {
        let ((queue, chunks), (certified, queued_bytes, hung_up, requests, read)) =
            (mpsc::unbounded_channel(), Default::default());
        let all_queued_bytes = core.links.queued_bytes.clone();
        let state =
            LinkState { peer, is_tls, name, certified, queued_bytes, all_queued_bytes, hung_up, requests, read };
        (Self { queue, state: Arc::new(state) }, chunks)
    }

    pub fn is_tls(&self) -> bool {
        self.state.is_tls
    }

    /// The trusted names that the peer's certificate has.
    pub fn certified(&self) -> &[String] {
        self.state.certified.get().map_or(&[], Vec::as_slice)
    }

    pub(super) fn certify(&self, names: Vec<String>) {
        let _ = self.state.certified.set(names);
    }

    pub fn peer(&self) -> SocketAddr {
        self.state.peer
    }

    pub fn is_open(&self) -> bool {
        !self.state.hung_up.load(Relaxed) && !self.queue.is_closed()
    }

    /// Gives the places of the requests in it.
    pub fn send_requests(&self, chunk: Chunk, count: usize) -> impl Iterator<Item = Place> {
        let mut queued = self.state.requests.lock();
        self.send(chunk);
        *queued += count as u64;
        (*queued + 1 - count as u64..=*queued).map(|number| Place(self.state.clone(), number))
    }

    fn send(&self, chunk: Chunk) {
        let (own, all) = (&self.state.queued_bytes, &self.state.all_queued_bytes);
        // None may hold more than is left, so each stalled peer takes at most half of what the last has spared.
        if own.load(Relaxed) > MAX_BYTES_IN_ALL.saturating_sub(all.load(Relaxed)).max(SHARE_OF_BYTES) {
            return chunk.fail(&Failure::Transport(format!("{} is not reading", self.peer())));
        }
        [own, all].iter().for_each(|count| _ = count.fetch_add(chunk.bytes.len(), Relaxed));
        if let Err(unsent) = self.queue.send(chunk) {
            self.state.dequeue(unsent.0.bytes.len());
            unsent.0.fail(&Failure::Transport(format!("the connection to {} is closed", self.peer())));
        }
    }

    pub fn send_bytes(&self, bytes: Bytes) {
        self.send(Chunk { bytes, manifest: None });
    }
}

/// The far end of a connection, with the name that its certificate was checked for.
type Destination = (SocketAddr, Option<Arc<str>>);

/// The connections that requests can be sent over.
#[derive(Default)]
pub(crate) struct Links {
    open: Mutex<HashMap<Destination, Link>>,
    no_tcp: Mutex<HashMap<SocketAddr, Instant>>,
    queued_bytes: Arc<AtomicUsize>,
    pub(super) unfinished_bytes: AtomicUsize,
}

impl Links {
    /// The connection to a peer; with a name, over TLS. A new one can be written to at once.
    pub fn to(core: &Arc<Core>, peer: SocketAddr, name: Option<Arc<str>>) -> Link {
        let mut open = core.links.open.lock();
        if let Some(link) = open.get(&(peer, name.clone())).filter(|link| link.is_open()) {
            return link.clone();
        }
        let (link, chunks) = Link::new(core, peer, name.is_some(), name.clone());
        open.insert(link.state.destination(), link.clone());
        core.spawn(connect(core.clone(), link.clone(), name, chunks));
        link
    }

    pub fn recently_refused(&self, peer: SocketAddr) -> bool {
        self.no_tcp.lock().get(&peer).is_some_and(|when| when.elapsed() < NO_TCP_MEMORY)
    }

    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    pub(super) fn add(&self, link: &Link) {
        self.open.lock().insert(link.state.destination(), link.clone());
    }

    pub(super) fn remove_refused(&self, link: &Link) {
        self.remove(&link.state);
        let mut no_tcp = self.no_tcp.lock();
        no_tcp.retain(|_, when| when.elapsed() < NO_TCP_MEMORY);
        no_tcp.insert(link.peer(), Instant::now());
    }

    pub(super) fn remove(&self, state: &Arc<LinkState>) {
        state.hung_up.store(true, Relaxed);
        let mut open = self.open.lock();
        if open.get(&state.destination()).is_some_and(|link| Arc::ptr_eq(&link.state, state)) {
            open.remove(&state.destination());
        }
    }
}
