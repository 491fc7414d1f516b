use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::net::UdpSocket;

use super::{Origin, canonical};
use crate::endpoint::Core;
use crate::parse::Malformed;

pub(crate) struct Udp {
    socket: UdpSocket,
    is_ipv6: bool,
}

impl Udp {
    pub fn new(socket: UdpSocket, local: SocketAddr) -> Self {
        Self { socket, is_ipv6: local.is_ipv6() }
    }

    pub async fn serve(core: Arc<Core>) {
        let mut buffer = vec![0; 65_536];
        loop {
            let Ok((size, source)) = core.udp.socket.recv_from(&mut buffer).await else { continue };
            let (datagram, origin) = (buffer[..size].trim_ascii_start(), Origin::Udp(canonical(source)));
            match datagram.len() {
                0 => {}
                size if size > core.config.max_message => {
                    core.reject(&Malformed::too_large(core.config.max_message, datagram), &origin)
                }
                _ => core.receive(datagram, &origin),
            }
        }
    }

    /// Never waits. A full send buffer is one more way to lose a datagram, which retransmission mends.
    pub fn send(&self, datagram: &[u8], mut to: SocketAddr) -> io::Result<()> {
        if let (IpAddr::V4(address), true) = (to.ip(), self.is_ipv6) {
            to.set_ip(address.to_ipv6_mapped().into());
        }
        // Not `try_send_to`, which refuses until the runtime has first polled the socket.
        match socket2::SockRef::from(&self.socket).send_to(datagram, &to.into()) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}
