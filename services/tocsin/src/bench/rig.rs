//! One process per service, and an endpoint that plays the SIP core and every client.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sqlx::{Connection, PgConnection};
use tocsin_mcptt::feature;
use tocsin_sip::{Config, Endpoint, Hop, Incoming, Part, Request, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::Receiver;

use super::usage::{Usage, cpu_milliseconds};
use crate::local::{DataFolder, Nats, Postgres, Server, free_port};

const PARTICIPATING: &str = "sip:participating@example.org";

/// Its fields are dropped in order, and the processes end with them.
pub struct Rig {
    pub core: Core,
    pub import_took: Duration,
    /// Where the last of the services takes HTTP, and the token for it.
    pub api: (String, String),
    services: Vec<(&'static str, Server)>,
    nats: Nats,
    pub postgres: Postgres,
    _folder: DataFolder,
}

#[derive(Clone)]
pub struct Core {
    pub endpoint: Endpoint,
    pub edge: Hop,
}

impl Rig {
    /// The services take any other `TOCSIN_` settings from the environment. Requests to clients come out of the receiver.
    pub async fn start(
        data: Option<PathBuf>,
        roles: &[&'static str],
        directory: &Value,
    ) -> Result<(Self, Receiver<Incoming>)> {
        let folder = DataFolder::open(data, "bench")?;
        let path = folder.path().join("bench-run");
        let _ = fs::remove_dir_all(&path);
        let run = DataFolder::open(Some(path.clone()), "")?;
        eprintln!("Starting {}, with their logs in {}", roles.join(", "), run.path().display());
        let (postgres, nats) = (Postgres::start(&path, None)?, Nats::start(&path, None)?);
        let (endpoint, requests) = Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into()))?;
        let edge = format!("127.0.0.1:{}", free_port()?);
        let mut api = (String::new(), uuid::Uuid::new_v4().to_string());
        let settings = [
            ("TOCSIN_API_TOKEN", api.1.clone()),
            ("TOCSIN_DATABASE_URL", postgres.url()),
            ("TOCSIN_NATS_URL", nats.url()),
            ("TOCSIN_SIP_LISTEN", edge.clone()),
            ("TOCSIN_MEDIA_ADDRESS", "127.0.0.1".into()),
            ("TOCSIN_SIP_CORE", format!("sip:{};transport=tcp", endpoint.local_address())),
        ];

        let program = std::env::current_exe()?;
        serde_json::to_writer(std::io::BufWriter::new(File::create(path.join("directory.json"))?), directory)?;
        let mut import_took = Duration::ZERO;
        for arguments in [&["migrate"][..], &["directory", "import", "directory.json"]] {
            let started = Instant::now();
            let output = Command::new(&program).args(arguments).envs(settings.clone()).current_dir(&path).output()?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            import_took = started.elapsed();
        }
        let mut services = Vec::new();
        for role in roles {
            let (mut command, http) = (Server::command(&program), SocketAddr::from(([127, 0, 0, 1], free_port()?)));
            command.args(["serve", role, "--http-listen", &http.to_string()]).envs(settings.clone());
            services.push((*role, Server::start(command, &path.join(format!("{role}.log")), |_| true)?));
            wait_until_ready(http).await.with_context(|| format!("{role} did not become ready"))?;
            api.0 = format!("http://{http}");
        }
        let core = Core { endpoint, edge: Hop::direct(&format!("sip:{edge};transport=tcp"))? };
        Ok((Self { core, services, nats, postgres, import_took, api, _folder: folder }, requests))
    }

    pub async fn usage(&self) -> Result<Usage> {
        let mut database = PgConnection::connect(&self.postgres.url()).await?;
        let bytes =
            sqlx::query_scalar("SELECT (pg_current_wal_lsn() - '0/0')::bigint").fetch_one(&mut database).await?;
        let services = self.services.iter().map(|(role, server)| (*role, server.id()));
        let all = services.chain([("NATS", self.nats.id()), ("PostgreSQL", self.postgres.id())]);
        Ok(Usage { milliseconds: all.map(|(name, pid)| (name, cpu_milliseconds(pid))).collect(), bytes })
    }

    /// Each service's highest resident memory so far, where Linux tells it.
    pub fn peak_memory(&self) -> String {
        let megabytes = |server: &Server| {
            let status = fs::read_to_string(format!("/proc/{}/status", server.id())).ok()?;
            Some(status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()? * 1024 / 1_000_000)
        };
        let each = self.services.iter().filter_map(|(role, server)| Some(format!("{role} {} MB", megabytes(server)?)));
        each.collect::<Vec<_>>().join(", ")
    }
}

async fn wait_until_ready(http: SocketAddr) -> Result<()> {
    let is_ready = || async {
        let (mut stream, mut answer) = (tokio::net::TcpStream::connect(http).await?, String::new());
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut answer).await.map(|_| answer.contains(" 200 "))
    };
    wait_until(async || is_ready().await.unwrap_or_default()).await
}

pub async fn wait_until(mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !holds().await {
        ensure!(started.elapsed() < Duration::from_secs(60), "it has not happened within a minute");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// A user's MCPTT ID, which is also their public identity.
pub fn user(number: usize) -> String {
    format!("sip:u{number}@example.org")
}

pub fn number(user: &str) -> Option<usize> {
    user.strip_prefix("sip:u")?.split('@').next()?.parse().ok()
}

/// The first text within an element of a body. Parsing it would take a share of the machine from the services.
pub fn value<'a>(body: &'a [u8], name: &str) -> Option<&'a str> {
    let rest = std::str::from_utf8(&body[memchr::memmem::find(body, name.as_bytes())?..]).ok()?;
    rest.split('<').find_map(|piece| Some(piece.split_once('>')?.1).filter(|text| !text.is_empty()))
}

impl Core {
    /// A request from a user's client, as a core passes it on.
    pub fn request(method: &str, sender: usize, parts: &[Part]) -> Request {
        let sender = user(sender);
        Request::new(method, PARTICIPATING, &sender, PARTICIPATING)
            .with_header("P-Asserted-Identity", format!("<{sender}>"))
            .with_header("Accept-Contact", feature::ACCEPT_MCPTT)
            .with_header("Accept-Contact", feature::ACCEPT_ICSI)
            .with_parts(parts)
    }

    pub async fn message(&self, sender: usize, parts: &[Part]) -> Result<Response> {
        let response = self.endpoint.request(Self::request("MESSAGE", sender, parts), &self.edge).await?;
        ensure!(response.is_success(), "{} {}", response.status, response.reason);
        Ok(response)
    }
}
