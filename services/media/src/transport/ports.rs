//! UDP ports. They are handed out in turn, so a late packet of one call does not land in the next.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use tokio::net::UdpSocket;

pub struct Range {
    address: IpAddr,
    /// The first even port, and how many even ones there are.
    first: u16,
    count: u32,
    next: AtomicU32,
}

impl Range {
    pub fn new(address: IpAddr, setting: &str) -> Result<Self> {
        let number = |text: &str| text.trim().parse::<u16>().ok();
        let bounds = setting
            .split_once('-')
            .and_then(|(first, last)| number(first)?.checked_next_multiple_of(2).zip(number(last)));
        let (first, last) = bounds
            .filter(|(first, last)| *first > 0 && last.saturating_sub(*first) >= 2)
            .with_context(|| format!("TOCSIN_MEDIA_PORTS: {setting:?} is not a range such as 20000-29999"))?;
        std::net::UdpSocket::bind((address, 0))
            .with_context(|| format!("TOCSIN_MEDIA_ADDRESS: cannot bind {address}"))?;
        // Replicas on one host start at different places.
        let next = AtomicU32::new(uuid::Uuid::new_v4().as_fields().0);
        Ok(Self { address, first, count: u32::from(last - first) / 2 + 1, next })
    }

    /// A socket on an even port. Peers send RTCP reports to the odd one above, where nothing listens (RFC 3550 section 11).
    pub fn bind(&self) -> io::Result<UdpSocket> {
        for _ in 0..self.count {
            let port = self.first + 2 * (self.next.fetch_add(1, Ordering::Relaxed) % self.count) as u16;
            match std::net::UdpSocket::bind((self.address, port)) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                socket => {
                    return socket
                        .and_then(|socket| socket.set_nonblocking(true).and_then(|()| UdpSocket::from_std(socket)));
                }
            }
        }
        Err(io::Error::other("every port is in use"))
    }
}
