//! Reads and writes one TCP or TLS connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::Origin;
use super::framing::{Frame, Framer};
use super::link::{Chunk, Link, LinkState, MAX_BYTES_IN_ALL, SHARE_OF_BYTES};
use crate::endpoint::Core;
use crate::transaction::{Failure, Manifest};

/// A peer that takes no bytes for this long is cut off.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A message must be complete this long after its first byte.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
const COALESCE_BYTES: usize = 64 << 10;

pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(super) fn abandon(mut chunks: mpsc::UnboundedReceiver<Chunk>, state: &LinkState, failure: &Failure) {
    chunks.close();
    while let Ok(chunk) = chunks.try_recv() {
        state.dequeue(chunk.bytes.len());
        chunk.fail(failure);
    }
}

pub(super) async fn run(core: Arc<Core>, mut stream: Stream, link: Link, mut chunks: mpsc::UnboundedReceiver<Chunk>) {
    let state = link.state.clone();
    let written = {
        let (input, mut output) = tokio::io::split(&mut stream);
        let reading = async {
            // A peer that has hung up reads no more. One that has only fallen silent still may.
            if !read(&core, input, link).await.is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                state.mark_all_read();
            }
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
        if error.kind() != io::ErrorKind::TimedOut {
            state.mark_all_read();
        }
        // A reset discards what the kernel still holds, which would otherwise arrive out of date.
        let socket = match &stream {
            Either::Left(plain) => plain,
            Either::Right(secured) => secured.get_ref().0,
        };
        let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
        abandon(chunks, &state, &Failure::Transport(format!("the connection to {} broke: {error}", state.peer)));
    }
}

/// The bytes of unfinished messages on all connections, and one connection's part in them.
struct Unfinished<'a>(&'a AtomicUsize, usize);

impl Unfinished<'_> {
    fn may_be(&mut self, bytes: usize) -> bool {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.1, bytes));
        self.0.fetch_add(change, Relaxed).wrapping_add(change) <= MAX_BYTES_IN_ALL || bytes <= SHARE_OF_BYTES
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.may_be(0);
    }
}

async fn read(core: &Arc<Core>, mut input: impl AsyncRead + Unpin, link: Link) -> io::Result<()> {
    let (mut framer, origin) = (Framer::new(core.config.max_message), Origin::Tcp(link.clone()));
    let (mut deadline, mut room, mut unfinished) = (None, 4096, Unfinished(&core.links.unfinished_bytes, 0));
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
        if !unfinished.may_be(framer.buffer.len()) {
            tracing::warn!(peer = %link.peer(), "closed a connection, because too many hold large unfinished messages");
            return Ok(());
        }
        // Whoever takes the messages gets a turn before more are read.
        if size > COALESCE_BYTES / 4 {
            tokio::task::yield_now().await;
        }
        // A large message leaves a large buffer behind.
        if framer.buffer.is_empty() && size < room / 2 {
            framer.buffer = BytesMut::new();
        }
        room = (2 * size).clamp(4096, COALESCE_BYTES);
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
        state.dequeue(chunk.bytes.len());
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
