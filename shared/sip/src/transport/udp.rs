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
    pub fn send(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        // Not `try_send_to`, which refuses until the runtime has first polled the socket.
        match socket2::SockRef::from(&self.socket).send_to(datagram, &self.in_own_family(to).into()) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    /// Has the kernel cut many datagrams of one size from one buffer, which spares most of its work on each. It refuses
    /// if they exceed the path's MTU, or if the interface cannot compute checksums.
    #[cfg(target_os = "linux")]
    pub fn send_as_one(&self, bytes: &[u8], size: usize, to: SocketAddr) -> bool {
        use std::os::fd::AsRawFd;

        use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};

        /// Fewer gain little, and a capture on this machine would show them as one.
        const FEWEST: usize = 16;
        let Some(size) = u16::try_from(size).ok().filter(|_| bytes.len() >= FEWEST * size) else { return false };
        let (cut, to) = ([ControlMessage::UdpGsoSegments(&size)], SockaddrStorage::from(self.in_own_family(to)));
        sendmsg(self.socket.as_raw_fd(), &[io::IoSlice::new(bytes)], &cut, MsgFlags::empty(), Some(&to)).is_ok()
    }

    #[cfg(not(target_os = "linux"))]
    pub fn send_as_one(&self, _: &[u8], _: usize, _: SocketAddr) -> bool {
        false
    }

    fn in_own_family(&self, mut address: SocketAddr) -> SocketAddr {
        if let (IpAddr::V4(ip), true) = (address.ip(), self.is_ipv6) {
            address.set_ip(ip.to_ipv6_mapped().into());
        }
        address
    }
}
