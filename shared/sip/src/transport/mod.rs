//! UDP, TCP and TLS (RFC 3261 section 18).

mod connections;
mod dns;
mod framing;
mod link;
mod resolve;
mod tcp;
mod tls;
mod udp;

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};

pub(crate) use connections::listen;
pub use framing::{Frame, Framer};
pub(crate) use link::{Chunk, Link, Links, Place};
pub(crate) use resolve::{Peer, Peers, Resolver};
pub(crate) use tls::Tls;
pub use tls::TlsFiles;
pub(crate) use udp::Udp;

/// Room for the answers to a large fan-out, which all come at once. The kernel may grant less.
const UDP_BUFFER: usize = 4 << 20;

/// Where a message came from.
#[derive(Clone)]
pub(crate) enum Origin {
    Udp(SocketAddr),
    Tcp(Link),
}

impl Origin {
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::Udp(address) => *address,
            Self::Tcp(link) => link.peer(),
        }
    }

    /// The trusted names that the sender's certificate has.
    pub fn certified(&self) -> &[String] {
        match self {
            Self::Udp(_) => &[],
            Self::Tcp(link) => link.certified(),
        }
    }
}

/// An IPv4 peer of a dual-stack socket, as plain IPv4.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Binds UDP and TCP to one port.
pub(crate) fn bind_pair(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let mut tries = if address.port() == 0 { 20 } else { 1 };
    loop {
        let listener = bind_listener(address)?;
        tries -= 1;
        match bind(listener.local_addr()?, Type::DGRAM) {
            Ok(udp) => return Ok((UdpSocket::from_std(udp.into())?, listener)),
            Err(error) if tries == 0 => return Err(error),
            Err(_) => {}
        }
    }
}

pub(crate) fn bind_listener(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = bind(address, Type::STREAM)?;
    listener.listen(1024)?;
    TcpListener::from_std(listener.into())
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(false)?;
    }
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
    } else {
        let _ = (socket.set_recv_buffer_size(UDP_BUFFER), socket.set_send_buffer_size(UDP_BUFFER));
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
