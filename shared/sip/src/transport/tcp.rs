//! TCP and TLS connections. Each has its own queue and tasks, so a stalled peer holds up nobody else.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::Origin;
use super::connections::connect;
use super::framing::{Frame, Framer};
use crate::endpoint::Core;
use crate::transaction::{Failure, Manifest};

/// A peer that takes no bytes for this long is cut off.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A message must be complete this long after its first byte.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// After a failed attempt to connect, large requests go straight to UDP for this long.
const NO_TCP_MEMORY: Duration = Duration::from_secs(30);
const MAX_QUEUED_BYTES: usize = 32 << 20;
const COALESCE_BYTES: usize = 64 << 10;

pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Whole messages that wait to be written.
pub(crate) struct Chunk {
    pub bytes: Bytes,
    /// For requests: whose they are, and until when they may go out.
    pub manifest: Option<Manifest>,
}

impl Chunk {
    fn fail(self, failure: &Failure) {
        if let Some(manifest) = self.manifest {
            manifest.undelivered(failure);
        }
    }
}

/// The way to write to one connection, which closes once its peer has hung up and no `Link` is left.
#[derive(Clone)]
pub(crate) struct Link {
    queue: mpsc::UnboundedSender<Chunk>,
    state: Arc<LinkState>,
}

struct LinkState {
    peer: SocketAddr,
    is_tls: bool,
    name: Option<Arc<str>>,
    certified: OnceLock<Vec<String>>,
    queued_bytes: AtomicUsize,
    hung_up: AtomicBool,
}

impl LinkState {
    fn destination(&self) -> Destination {
        (self.peer, self.name.clone())
    }
}

impl Link {
    pub(super) fn new(peer: SocketAddr, is_tls: bool) -> (Self, mpsc::UnboundedReceiver<Chunk>) {
        Self::named(peer, is_tls, None)
    }

    fn named(peer: SocketAddr, is_tls: bool, name: Option<Arc<str>>) -> (Self, mpsc::UnboundedReceiver<Chunk>) {
        let ((queue, chunks), (certified, queued_bytes, hung_up)) = (mpsc::unbounded_channel(), Default::default());
        (Self { queue, state: Arc::new(LinkState { peer, is_tls, name, certified, queued_bytes, hung_up }) }, chunks)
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

    pub fn send(&self, chunk: Chunk) {
        if self.state.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES {
            return chunk.fail(&Failure::Transport(format!("{} is not reading", self.peer())));
        }
        self.state.queued_bytes.fetch_add(chunk.bytes.len(), Relaxed);
        if let Err(unsent) = self.queue.send(chunk) {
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
}

impl Links {
    /// The connection to a peer; with a name, over TLS. A new one can be written to at once.
    pub fn to(core: &Arc<Core>, peer: SocketAddr, name: Option<Arc<str>>) -> Link {
        let mut open = core.links.open.lock();
        if let Some(link) = open.get(&(peer, name.clone())).filter(|link| link.is_open()) {
            return link.clone();
        }
        let (link, chunks) = Link::named(peer, name.is_some(), name.clone());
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

    fn remove(&self, state: &Arc<LinkState>) {
        state.hung_up.store(true, Relaxed);
        let mut open = self.open.lock();
        if open.get(&state.destination()).is_some_and(|link| Arc::ptr_eq(&link.state, state)) {
            open.remove(&state.destination());
        }
    }
}

pub(super) fn abandon(mut chunks: mpsc::UnboundedReceiver<Chunk>, failure: &Failure) {
    chunks.close();
    while let Ok(chunk) = chunks.try_recv() {
        chunk.fail(failure);
    }
}

pub(super) async fn run(core: Arc<Core>, mut stream: Stream, link: Link, mut chunks: mpsc::UnboundedReceiver<Chunk>) {
    let state = link.state.clone();
    let written = {
        let (input, mut output) = tokio::io::split(&mut stream);
        let reading = async {
            let _ = read(&core, input, link).await;
            core.links.remove(&state);
            // A peer that has only finished sending still gets the answers that it is owed.
            std::future::pending().await
        };
        tokio::select! {
            written = write(&mut output, &mut chunks, &state) => written,
            never = reading => never,
        }
    };
    core.links.remove(&state);
    if let Err(error) = written {
        // A reset discards what the kernel still holds, which would otherwise arrive out of date.
        let socket = match &stream {
            Either::Left(plain) => plain,
            Either::Right(secured) => secured.get_ref().0,
        };
        let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
        abandon(chunks, &Failure::Transport(format!("the connection to {} broke: {error}", state.peer)));
    }
}

async fn read(core: &Arc<Core>, mut input: impl AsyncRead + Unpin, link: Link) -> io::Result<()> {
    let (mut framer, origin) = (Framer::new(core.config.max_message), Origin::Tcp(link.clone()));
    let (mut deadline, mut room) = (None, 4096);
    loop {
        framer.buffer.reserve(room);
        let reading = input.read_buf(&mut framer.buffer);
        let size = match deadline {
            Some(deadline) => timeout_at(deadline, reading).await??,
            None => reading.await?,
        };
        if size == 0 {
            return Ok(());
        }
        room = (2 * size).clamp(4096, COALESCE_BYTES);
        while let Some(frame) = framer.next_frame() {
            deadline = None;
            match frame {
                Frame::Message(message) => core.receive(&message, &origin),
                Frame::TooLarge(malformed) => core.reject(&malformed, &origin),
                Frame::Ping => link.send_bytes(Bytes::from_static(b"\r\n")),
                Frame::Lost(malformed) => {
                    core.reject(&malformed, &origin);
                    // Closing with unread input would reset the connection before the answer is read.
                    let _ = timeout(Duration::from_secs(1), tokio::io::copy(&mut input, &mut tokio::io::sink())).await;
                    return Ok(());
                }
            }
        }
        deadline = framer.is_midway().then(|| deadline.unwrap_or_else(|| Instant::now() + MESSAGE_TIMEOUT));
    }
}

async fn write(
    output: &mut (impl AsyncWrite + Unpin),
    chunks: &mut mpsc::UnboundedReceiver<Chunk>,
    state: &LinkState,
) -> io::Result<()> {
    // A request must not go out after its transaction has ended, however late the connection came up.
    let admit = |chunk: Chunk| {
        state.queued_bytes.fetch_sub(chunk.bytes.len(), Relaxed);
        if chunk.manifest.as_ref().is_none_or(Manifest::may_transmit) {
            return chunk.bytes;
        }
        chunk.fail(&Failure::Timeout);
        Bytes::new()
    };
    while let Some(first) = chunks.recv().await {
        let mut bytes = admit(first);
        if bytes.len() < COALESCE_BYTES / 4 && !chunks.is_empty() {
            let mut joined = bytes.to_vec();
            while joined.len() < COALESCE_BYTES
                && let Ok(next) = chunks.try_recv()
            {
                joined.extend_from_slice(&admit(next));
            }
            bytes = joined.into();
        }
        timeout(STALL_TIMEOUT, async {
            output.write_all(&bytes).await?;
            output.flush().await
        })
        .await??;
    }
    Ok(())
}
