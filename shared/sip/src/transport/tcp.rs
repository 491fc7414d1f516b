//! TCP connections. Each has its own queue and tasks, so a stalled peer holds up nobody else.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::framing::{Frame, Framer};
use super::{Origin, canonical};
use crate::endpoint::Core;
use crate::transaction::{Failure, Manifest};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A peer that takes no bytes for this long is cut off.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A message must be complete this long after its first byte.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// An untrusted peer has this long to collect its 403.
const UNTRUSTED_LIFETIME: Duration = Duration::from_secs(2);
const MAX_UNTRUSTED: usize = 64;
/// After a failed attempt to connect, large requests go straight to UDP for this long.
const NO_TCP_MEMORY: Duration = Duration::from_secs(30);
const MAX_QUEUED_BYTES: usize = 32 << 20;
const COALESCE_BYTES: usize = 64 << 10;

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
    queued_bytes: AtomicUsize,
    hung_up: AtomicBool,
}

impl Link {
    fn new(peer: SocketAddr) -> (Self, mpsc::UnboundedReceiver<Chunk>) {
        let (queue, chunks) = mpsc::unbounded_channel();
        (Self { queue, state: Arc::new(LinkState { peer, queued_bytes: 0.into(), hung_up: false.into() }) }, chunks)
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

/// The connections, by the address of their far end.
#[derive(Default)]
pub(crate) struct Links {
    open: Mutex<HashMap<SocketAddr, Link>>,
    no_tcp: Mutex<HashMap<SocketAddr, Instant>>,
}

impl Links {
    /// The connection to a peer. A new one can be written to at once, and connects in the background.
    pub fn to(core: &Arc<Core>, peer: SocketAddr) -> Link {
        let mut open = core.links.open.lock();
        if let Some(link) = open.get(&peer).filter(|link| link.is_open()) {
            return link.clone();
        }
        let (link, chunks) = Link::new(peer);
        open.insert(peer, link.clone());
        core.spawn(connect(core.clone(), link.clone(), chunks));
        link
    }

    pub fn recently_refused(&self, peer: SocketAddr) -> bool {
        self.no_tcp.lock().get(&peer).is_some_and(|when| when.elapsed() < NO_TCP_MEMORY)
    }

    pub fn len(&self) -> usize {
        self.open.lock().len()
    }

    fn remove(&self, state: &Arc<LinkState>) {
        state.hung_up.store(true, Relaxed);
        let mut open = self.open.lock();
        if open.get(&state.peer).is_some_and(|link| Arc::ptr_eq(&link.state, state)) {
            open.remove(&state.peer);
        }
    }
}

pub(crate) async fn serve_tcp(core: Arc<Core>, listener: TcpListener) {
    // Apart, so that strangers cannot use up the room of trusted peers.
    let [trusted, untrusted] = [core.config.max_connections, MAX_UNTRUSTED].map(|room| Arc::new(Semaphore::new(room)));
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok((stream, peer)) => (stream, canonical(peer)),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a SIP connection; raise the limit on open files");
                tokio::time::sleep(Duration::from_millis(200)).await;
                continue;
            }
        };
        let is_trusted = (core.config.trusts)(peer.ip());
        let Ok(seat) = if is_trusted { &trusted } else { &untrusted }.clone().try_acquire_owned() else {
            tracing::debug!(%peer, "too many SIP connections; closed a new one");
            continue;
        };
        let (link, chunks) = Link::new(peer);
        if is_trusted {
            core.links.open.lock().insert(peer, link.clone());
        }
        let connection = run(core.clone(), stream, link, chunks);
        core.spawn(async move {
            let _seat = seat;
            if is_trusted { connection.await } else { drop(timeout(UNTRUSTED_LIFETIME, connection).await) }
        });
    }
}

async fn connect(core: Arc<Core>, link: Link, chunks: mpsc::UnboundedReceiver<Chunk>) {
    let (peer, local) = (link.peer(), core.config.listen.ip());
    let attempt = async {
        let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Peers know us by the address that we listen on.
        if !local.is_unspecified() {
            socket.bind((local, 0).into())?;
        }
        socket.connect(peer).await
    };
    match timeout(CONNECT_TIMEOUT, attempt).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(stream) => run(core, stream, link, chunks).await,
        Err(error) => {
            core.links.remove(&link.state);
            let mut no_tcp = core.links.no_tcp.lock();
            no_tcp.retain(|_, when| when.elapsed() < NO_TCP_MEMORY);
            no_tcp.insert(peer, Instant::now());
            abandon(chunks, &Failure::Transport(format!("cannot connect to {peer}: {error}")));
        }
    }
}

fn abandon(mut chunks: mpsc::UnboundedReceiver<Chunk>, failure: &Failure) {
    chunks.close();
    while let Ok(chunk) = chunks.try_recv() {
        chunk.fail(failure);
    }
}

async fn run(core: Arc<Core>, stream: TcpStream, link: Link, mut chunks: mpsc::UnboundedReceiver<Chunk>) {
    let socket = SockRef::from(&stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)));
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(STALL_TIMEOUT));
    let (input, mut output) = stream.into_split();
    let state = link.state.clone();
    let reading = async {
        let _ = read(&core, input, link).await;
        core.links.remove(&state);
        // A peer that has only finished sending still gets the answers that it is owed.
        std::future::pending().await
    };
    let written = tokio::select! {
        written = write(&mut output, &mut chunks, &state) => written,
        never = reading => never,
    };
    core.links.remove(&state);
    if let Err(error) = written {
        // A reset discards what the kernel still holds, which would otherwise arrive out of date.
        let _ = SockRef::from(output.as_ref()).set_linger(Some(Duration::ZERO));
        abandon(chunks, &Failure::Transport(format!("the connection to {} broke: {error}", state.peer)));
    }
}

async fn read(core: &Arc<Core>, mut input: OwnedReadHalf, link: Link) -> io::Result<()> {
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
        while let Some(frame) = framer.next() {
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
    output: &mut OwnedWriteHalf,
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
        timeout(STALL_TIMEOUT, output.write_all(&bytes)).await??;
    }
    Ok(())
}
