//! How TCP and TLS connections come about, in either direction.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::either::Either;

use super::link::{Chunk, Link};
use super::tcp::{self, Stream};
use super::{canonical, tls};
use crate::endpoint::Core;
use crate::transaction::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// An untrusted peer has this long to show its certificate, and again to collect its 403.
const UNTRUSTED_LIFETIME: Duration = Duration::from_secs(2);
const MAX_UNTRUSTED: usize = 64;
/// Anyone may hold a certificate, so there is more room for handshakes than for strangers.
const MAX_HANDSHAKES: usize = 1024;

fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)));
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(tcp::STALL_TIMEOUT));
}

pub(crate) async fn listen(core: Arc<Core>, listener: TcpListener, is_tls: bool) {
    // Apart, so that strangers cannot use up the room of trusted peers.
    let strangers = if is_tls { MAX_HANDSHAKES } else { MAX_UNTRUSTED };
    let [trusted, untrusted] = [core.config.max_connections, strangers].map(|room| Arc::new(Semaphore::new(room)));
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
        tune(&stream);
        let (server, trusted) = (core.clone(), trusted.clone());
        core.spawn(async move {
            let (link, chunks) = Link::new(&server, peer, is_tls, None);
            let stream = match accept(&server, stream, &link).await {
                Ok(stream) => stream,
                Err(error) => return tracing::debug!(%peer, %error, "a TLS handshake has failed"),
            };
            let promoted =
                (!is_trusted && !link.certified().is_empty()).then(|| trusted.try_acquire_owned().ok()).flatten();
            if !is_trusted && promoted.is_none() {
                return drop((timeout(UNTRUSTED_LIFETIME, tcp::run(server, stream, link, chunks)).await, seat));
            }
            let _seat = promoted.unwrap_or(seat);
            if !is_tls {
                server.links.add(&link);
            }
            tcp::run(server, stream, link, chunks).await;
        });
    }
}

async fn accept(core: &Core, stream: TcpStream, link: &Link) -> io::Result<Stream> {
    if !link.is_tls() {
        return Ok(Either::Left(stream));
    }
    let stream = timeout(UNTRUSTED_LIFETIME, core.tls.accept(stream)).await??;
    link.certify(tls::certified(&stream, &core.config.trusted_names));
    Ok(Either::Right(Box::new(stream)))
}

/// With a name, over TLS.
pub(super) async fn connect(
    core: Arc<Core>,
    link: Link,
    name: Option<Arc<str>>,
    chunks: mpsc::UnboundedReceiver<Chunk>,
) {
    let (peer, local): (SocketAddr, _) = (link.peer(), core.config.listen.ip());
    let attempt = async {
        let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Peers know us by the address that we listen on.
        if !local.is_unspecified() {
            socket.bind((local, 0).into())?;
        }
        let stream = socket.connect(peer).await?;
        tune(&stream);
        let Some(name) = name else { return io::Result::Ok(Either::Left(stream)) };
        let log = |error: &io::Error| tracing::warn!(%peer, %name, %error, "a TLS handshake has failed");
        let stream = core.tls.connect(stream, &name).await.inspect_err(log)?;
        link.certify(tls::certified(&stream, &core.config.trusted_names));
        Ok(Either::Right(Box::new(stream)))
    };
    match timeout(CONNECT_TIMEOUT, attempt).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(stream) => tcp::run(core, stream, link, chunks).await,
        Err(error) => {
            core.links.remove_refused(&link);
            tcp::abandon(chunks, &link.state, &Failure::Transport(format!("cannot connect to {peer}: {error}")));
        }
    }
}
