//! Links that can be cut, and datagrams that go astray. Each runs on the runtime that it is made in.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;

/// Less than the half second that an edge stops sending before its lease ends.
const LONGEST_DELAY_MILLISECONDS: u64 = 300;

/// While it is cut, it holds every byte back and tells neither end. It then delivers them all, as TCP would.
#[derive(Clone)]
pub struct Link(watch::Sender<bool>);

impl Link {
    pub fn new() -> Self {
        Self(watch::Sender::new(false))
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.0.send_replace(is_cut);
    }

    async fn is_whole(&self) {
        let _ = self.0.subscribe().wait_for(|is_cut| !is_cut).await;
    }

    /// An address from which connections go over this link, to wherever the target is at the time.
    pub fn to(&self, target: impl Fn() -> SocketAddr + Send + 'static) -> SocketAddr {
        self.listen(target, false)
    }

    /// The same, to a target that keeps silent while it is down, as a dead host does. A connection waits for it.
    pub fn to_host(&self, target: SocketAddr) -> SocketAddr {
        self.listen(move || target, true)
    }

    fn listen(&self, target: impl Fn() -> SocketAddr + Send + 'static, waits: bool) -> SocketAddr {
        let (listener, link) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), self.clone());
        listener.set_nonblocking(true).unwrap();
        let listener = TcpListener::from_std(listener).unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(link.clone().join(near, target(), waits));
            }
        });
        address
    }

    async fn join(self, near: TcpStream, target: SocketAddr, waits: bool) -> std::io::Result<()> {
        self.is_whole().await;
        let far = loop {
            match TcpStream::connect(target).await {
                Err(_) if waits => tokio::time::sleep(Duration::from_millis(100)).await,
                far => break far?,
            }
        };
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        tokio::join!(self.carry(from_near, to_far), self.carry(from_far, to_near));
        Ok(())
    }

    async fn carry(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let mut buffer = vec![0; 16 << 10];
        loop {
            let size = from.read(&mut buffer).await.unwrap_or(0);
            self.is_whole().await;
            if size == 0 || to.write_all(&buffer[..size]).await.is_err() {
                return;
            }
        }
    }
}

/// An address that passes datagrams to a target, and its answers back. In a storm, a fifth of them are dropped, a
/// fifth repeated, and half delayed, which reorders them.
pub fn relay(target: SocketAddr, is_stormy: Arc<AtomicBool>, mut random: fastrand::Rng) -> SocketAddr {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    let socket = Arc::new(UdpSocket::from_std(socket).unwrap());
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut buffer, mut client) = (vec![0; 65_536], target);
        while let Ok((size, source)) = socket.recv_from(&mut buffer).await {
            client = if source == target { client } else { source };
            let to = if source == target { client } else { target };
            if !is_stormy.load(Relaxed) {
                let _ = socket.send_to(&buffer[..size], to).await;
                continue;
            }
            for _ in 0..[0, 1, 1, 1, 2][random.usize(..5)] {
                let delay = if random.bool() { random.u64(..LONGEST_DELAY_MILLISECONDS) } else { 0 };
                let (socket, datagram) = (socket.clone(), buffer[..size].to_vec());
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(delay)).await;
                    socket.send_to(&datagram, to).await
                });
            }
        }
    });
    address
}
