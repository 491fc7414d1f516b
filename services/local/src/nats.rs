use std::net::TcpStream;
use std::path::Path;

use anyhow::{Context, Result};

use crate::child::Server;
use crate::{free_port, programs};

/// A running NATS server.
pub struct Nats {
    port: u16,
    server: Server,
}

impl Nats {
    /// Starts one on the given port or a free one, with its log in `folder`.
    pub fn start(folder: &Path, port: Option<u16>) -> Result<Self> {
        Self::start_with(folder, port, &[])
    }

    /// The same, with further arguments for the server.
    pub fn start_with(folder: &Path, port: Option<u16>, arguments: &[&str]) -> Result<Self> {
        let program = programs::nats()?;
        let (mut command, port) =
            (program.environment(Server::command(&program.path)), port.map_or_else(free_port, Ok)?);
        command.args(["--addr", "127.0.0.1", "--port", &port.to_string()]).args(arguments);
        let is_ready = |_| TcpStream::connect(("127.0.0.1", port)).is_ok();
        Ok(Self {
            port,
            server: Server::start(command, &folder.join("nats.log"), is_ready).context("NATS did not start")?,
        })
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.server.id()
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }
}
