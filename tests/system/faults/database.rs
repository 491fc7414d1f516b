//! PostgreSQL with a synchronous standby. No commit succeeds without both.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tocsin::local::Postgres;

use crate::harness::*;

const SETTINGS: &str = "synchronous_standby_names = '*'\nmax_connections = 200\nmax_wal_size = 96MB\n\
                        min_wal_size = 32MB\nwal_keep_size = 32MB\nwal_retrieve_retry_interval = 100ms\n";

pub struct Database {
    servers: [Option<Postgres>; 2],
    folders: [PathBuf; 2],
    ports: [u16; 2],
    primary: Arc<AtomicUsize>,
}

fn configure(folder: &Path, settings: &str) {
    let file = fs::File::options().append(true).open(folder.join("postgres/data/postgresql.auto.conf"));
    file.unwrap().write_all(settings.as_bytes()).unwrap();
}

impl Database {
    pub fn start(folder: &Path) -> Self {
        let folders = ["one", "two"].map(|name| folder.join(name));
        folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
        copy(new_cluster(), &folders[0]);
        configure(&folders[0], SETTINGS);
        let mut database =
            Self { servers: [None, None], folders, ports: [free_port(), free_port()], primary: Arc::default() };
        database.start_from(0);
        database
    }

    /// Makes a server that is not running the primary, with a copy of it as the standby.
    fn start_from(&mut self, primary: usize) {
        let (source, standby) = (self.folders[primary].join("postgres"), &self.folders[1 - primary]);
        let _ = fs::remove_dir_all(standby.join("postgres"));
        copy(&source, standby);
        fs::write(standby.join("postgres/data/standby.signal"), "").unwrap();
        let (password, port) = (fs::read_to_string(source.join("password")).unwrap(), self.ports[primary]);
        configure(
            standby,
            &format!("primary_conninfo = 'host=127.0.0.1 port={port} user=tocsin password={password}'\n"),
        );
        self.primary.store(primary, Relaxed);
        [primary, 1 - primary].into_iter().for_each(|index| self.launch(index));
    }

    pub fn primary(&self) -> usize {
        self.primary.load(Relaxed)
    }

    /// Follows the primary, as a Kubernetes Service would.
    pub fn address(&self) -> impl Fn() -> SocketAddr + Send + use<> {
        let (ports, primary) = (self.ports, self.primary.clone());
        move || ([127, 0, 0, 1], ports[primary.load(Relaxed)]).into()
    }

    pub fn server(&self, index: usize) -> &Postgres {
        self.servers[index].as_ref().unwrap()
    }

    pub fn launch(&mut self, index: usize) {
        self.servers[index] = Some(Postgres::start(&self.folders[index], Some(self.ports[index])).unwrap());
    }

    pub fn crash(&mut self, index: usize) {
        self.servers[index].take().into_iter().for_each(Postgres::crash);
    }

    /// The primary is lost with its disk.
    pub fn promote_standby(&mut self) {
        let standby = 1 - self.primary();
        self.crash(self.primary());
        assert_eq!(sql(&self.server(standby).url(), "SELECT pg_promote()::text"), ["true"]);
        self.servers[standby] = None;
        self.start_from(standby);
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        (0..2).for_each(|index| self.crash(index));
    }
}
