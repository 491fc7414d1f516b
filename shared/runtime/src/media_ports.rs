//! The address and the UDP ports on which a process takes speech.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use tokio::net::UdpSocket;

use crate::Settings;

/// Ports are handed out in turn, so a late packet of one call does not land in the next.
pub struct MediaPorts {
    /// The address that is bound.
    pub address: IpAddr,
    /// The one that clients and partners see.
    pub advertised: IpAddr,
    /// The first even port, and how many there are from that on.
    first: u16,
    count: u32,
    next: AtomicU32,
    next_single: AtomicU32,
}

fn addresses(settings: &Settings) -> Result<(IpAddr, IpAddr)> {
    let address = |variable: &str, value: &str| {
        value.trim().parse::<IpAddr>().with_context(|| format!("{variable}: {value:?} is not an IP address"))
    };
    let bound =
        address("TOCSIN_MEDIA_ADDRESS", settings.media_address.as_deref().context("TOCSIN_MEDIA_ADDRESS is not set")?)?;
    let (mut advertised, seen) =
        (settings.media_advertise.is_none().then_some(bound), |value| address("TOCSIN_MEDIA_ADVERTISE", value));
    for entry in settings.media_advertise.iter().flat_map(|list| list.split(',')) {
        let (own, public) =
            entry.split_once('=').map_or((Ok(bound), seen(entry)), |(own, public)| (seen(own), seen(public)));
        advertised = advertised.or((own? == bound).then_some(public?));
    }
    let advertised = advertised.with_context(|| format!("TOCSIN_MEDIA_ADVERTISE has no pair for {bound}"))?;
    ensure!(
        !advertised.is_unspecified(),
        "TOCSIN_MEDIA_ADDRESS: clients cannot send to {advertised}; set TOCSIN_MEDIA_ADVERTISE"
    );
    Ok((bound, advertised))
}

impl MediaPorts {
    /// Reads the settings, and checks that the address can be bound.
    pub fn new(settings: &Settings) -> Result<Self> {
        let ((address, advertised), setting) = (addresses(settings)?, &settings.media_ports);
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
        let [next, next_single] = [uuid::Uuid::new_v4().as_fields().0; 2].map(AtomicU32::new);
        Ok(Self { address, advertised, first, count: u32::from(last - first) + 1, next, next_single })
    }

    /// How many participants the range holds. Each has a [pair](Self::bind_pair) and [a further port](Self::bind_single).
    pub fn legs(&self) -> u32 {
        self.count / 3
    }

    /// A socket on an even port.
    pub fn bind(&self) -> io::Result<UdpSocket> {
        next_free(&self.next, self.count.div_ceil(2), |index| self.open(self.first + 2 * index))
    }

    /// One for RTP, and one on the next port for its RTCP (RFC 3550 section 11). They come from the range's first two thirds.
    pub fn bind_pair(&self) -> io::Result<(UdpSocket, UdpSocket)> {
        let open = |port| Ok((self.open(port)?, self.open(port + 1)?));
        next_free(&self.next, self.legs(), |index| open(self.first + 2 * index))
    }

    /// One from the last third, where it breaks no pair.
    pub fn bind_single(&self) -> io::Result<UdpSocket> {
        let paired = 2 * self.legs();
        next_free(&self.next_single, self.count - paired, |index| self.open(self.first + paired as u16 + index))
    }

    fn open(&self, port: u16) -> io::Result<UdpSocket> {
        let socket = std::net::UdpSocket::bind((self.address, port))?;
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket)
    }
}

fn next_free<T>(next: &AtomicU32, count: u32, open: impl Fn(u16) -> io::Result<T>) -> io::Result<T> {
    for _ in 0..count {
        match open((next.fetch_add(1, Ordering::Relaxed) % count) as u16) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome,
        }
    }
    Err(io::Error::other("every port is in use"))
}
