//! A PostgreSQL, a NATS and a browser on loopback, for `dev`, `demo`, `bench` and the tests. They end when this process does.

mod child;
mod chromium;
mod folder;
mod nats;
mod postgres;
mod programs;

pub use child::Server;
pub use chromium::Chromium;
pub use folder::DataFolder;
pub use nats::Nats;
pub use postgres::Postgres;

/// `println!`, except that a closed pipe does not end the process before it has stopped its servers.
#[macro_export]
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// One that is free on loopback just now, for TCP and UDP.
pub fn free_port() -> std::io::Result<u16> {
    loop {
        let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        match std::net::UdpSocket::bind(address) {
            Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {}
            bound => return bound.map(|_| address.port()),
        }
    }
}
