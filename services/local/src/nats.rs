use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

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

    /// The same with JetStream, which keeps its files in `folder` too.
    pub fn start_with_jetstream(folder: &Path, port: Option<u16>) -> Result<Self> {
        let file = folder.join("nats.conf");
        fs::write(&file, Self::jetstream_settings(folder)?)?;
        Self::start_with(folder, port, &["-c", &file.to_string_lossy()])
    }

    /// The lines of a configuration file that turn JetStream on. From 2.10 on, it can sync each write to the disk.
    pub fn jetstream_settings(folder: &Path) -> Result<String> {
        let program = programs::nats()?;
        let version = program.environment(Command::new(&program.path)).arg("--version").output()?.stdout;
        let version = String::from_utf8_lossy(&version);
        let minor = version.split_once("v2.").and_then(|(_, rest)| rest.split('.').next()?.parse::<u32>().ok());
        let sync = if minor.is_none_or(|minor| minor >= 10) { ", sync_interval: always" } else { "" };
        let store = folder.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
        Ok(format!("jetstream {{store_dir: \"{store}\"{sync}}}\n"))
    }

    /// Starts one with further arguments for the server.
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
