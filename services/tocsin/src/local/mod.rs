//! A PostgreSQL and a NATS on loopback, for `dev`, `demo` and the tests. They end when this process does.

mod child;
mod folder;
mod nats;
mod postgres;
mod programs;

pub(crate) use child::Server;
pub use folder::DataFolder;
pub use nats::Nats;
pub use postgres::Postgres;

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub(crate) fn free_port() -> std::io::Result<u16> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}
