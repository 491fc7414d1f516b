//! A local stack with one process per service.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sqlx::{Connection, PgConnection};
use tocsin_mcptt::Info;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::tokens::Tokens;
use crate::usage::{Usage, cpu_milliseconds};
use tocsin_local::{DataFolder, Nats, Postgres, Server, free_port};

/// Writes what the services would have, for `$1` alerts on the first `$2` groups.
const PAST: &str = "
    WITH made AS MATERIALIZED (
        SELECT (lpad(to_hex((extract(epoch FROM at) * 1000)::bigint), 12, '0') || '7000' || left(md5(n::text), 16))::uuid AS id,
            at, 'sip:bench-' || n % $2 || '@example.org' AS group_id, 'sip:u' || n % $2 * 10 || '@example.org' AS originator,
            ARRAY(SELECT 'sip:u' || n % $2 * 10 + k || '@example.org' FROM generate_series(1, 9) k) AS members
        FROM generate_series(1, $1) n, LATERAL (SELECT now() - ($1 + 1 - n) * interval '30 s' AS at) moment),
    steps(stands, action, later) AS (VALUES (true, 'alert_raised', interval '0'), (false, 'alert_cancelled', interval '20 s')),
    told AS (
        INSERT INTO deliveries (alert_id, stands, at, members) SELECT id, stands, at + later, array_to_string(members, ' ') FROM made, steps),
    trail AS (
        INSERT INTO audit (at, action, actor, via, subject, alert_id, detail, place)
        SELECT at + later, action, originator, 'sip', group_id, id, '', -row_number() OVER () FROM made, steps)
    INSERT INTO alerts (id, group_id, originator, info, recipients, former, raised_at, cancelled_at, cancelled_by, is_tracked)
    SELECT id, group_id, originator, $3, members, '{}', at, at + interval '20 s', originator, true FROM made";

/// Its fields are dropped in order, and the processes end with them.
pub struct Stack {
    pub edge: SocketAddr,
    /// Where the logs are.
    pub path: PathBuf,
    pub import_took: Duration,
    pub commands: Commands,
    /// Where the last of the services takes HTTP, and the token for it.
    pub api: (String, String),
    services: Vec<(&'static str, Server)>,
    nats: Nats,
    postgres: Postgres,
    _folder: DataFolder,
}

/// Runs `tocsin` on a stack, as its operator would.
pub struct Commands {
    program: PathBuf,
    settings: Vec<(&'static str, String)>,
    folder: PathBuf,
}

impl Commands {
    /// Gives what it has printed, and how long it took.
    pub fn run(&self, arguments: &[&str]) -> Result<(String, Duration)> {
        let (mut command, started) = (Command::new(&self.program), Instant::now());
        let output = command.args(arguments).envs(self.settings.clone()).current_dir(&self.folder).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok((String::from_utf8(output.stdout)?, started.elapsed()))
    }
}

impl Stack {
    /// The services take any other `TOCSIN_` settings from the environment. `core` is a URI.
    pub async fn start(data: Option<PathBuf>, roles: &[&'static str], directory: &Value, core: &str) -> Result<Self> {
        Self::start_with(data, roles, directory, core, None).await
    }

    /// The same, perhaps with an identity server.
    pub async fn start_with(
        data: Option<PathBuf>,
        roles: &[&'static str],
        directory: &Value,
        core: &str,
        tokens: Option<&Tokens>,
    ) -> Result<Self> {
        let folder = DataFolder::open(data, "bench")?;
        let path = folder.path().join("bench-run");
        let _ = fs::remove_dir_all(&path);
        let run = DataFolder::open(Some(path.clone()), "")?;
        eprintln!("Starting {}, with their logs in {}", roles.join(", "), run.path().display());
        let (postgres, nats) = (Postgres::start(&path, None)?, Nats::start_with_jetstream(&path, None)?);
        let mut api = (String::new(), uuid::Uuid::new_v4().to_string());
        let mut settings = vec![
            ("TOCSIN_API_TOKEN", api.1.clone()),
            ("TOCSIN_DATABASE_URL", postgres.url()),
            ("TOCSIN_NATS_URL", nats.url()),
            ("TOCSIN_MEDIA_ADDRESS", "127.0.0.1".into()),
            ("TOCSIN_SIP_CORE", core.into()),
            // One originator sends more than any real user would. The limit is still checked.
            ("TOCSIN_SENDER_LIMIT", 1_000_000.to_string()),
        ];
        settings.extend(tokens.map(|tokens| tokens.settings(&path)).transpose()?.into_iter().flatten());

        let program = std::env::current_exe()?;
        serde_json::to_writer(std::io::BufWriter::new(File::create(path.join("directory.json"))?), directory)?;
        let commands = Commands { program: program.clone(), settings: settings.clone(), folder: path.clone() };
        commands.run(&["migrate"])?;
        let (_, import_took) = commands.run(&["directory", "import", "directory.json"])?;
        let (mut services, mut edge) = (Vec::new(), None);
        for (number, role) in roles.iter().enumerate() {
            // They are chosen at the last moment, because any outgoing connection may take a free port.
            let [http, sip] = [free_port()?, free_port()?].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
            let mut command = Server::command(&program);
            command.args(["serve", role, "--http-listen", &http.to_string()]).envs(settings.clone());
            command.env("TOCSIN_SIP_LISTEN", sip.to_string());
            edge = edge.or((*role == "edge").then_some(sip));
            // A role that is named again is a further replica.
            let log = path.join(match roles[..number].iter().filter(|other| *other == role).count() {
                0 => format!("{role}.log"),
                before => format!("{role}-{}.log", before + 1),
            });
            services.push((*role, Server::start(command, &log, |_| true)?));
            let says =
                || format!("{role} did not become ready: {}", fs::read_to_string(&log).unwrap_or_default().trim());
            wait_until_ready(http, *role == "controlling").await.with_context(says)?;
            api.0 = format!("http://{http}");
        }
        let edge = edge.context("the benchmark has no edge")?;
        Ok(Self { edge, path, services, nats, postgres, import_took, commands, api, _folder: folder })
    }

    /// Writes alerts that have ended straight into the tables, spread over so many groups.
    pub async fn store_past(&self, alerts: u32, groups: usize) -> Result<()> {
        if alerts > 0 {
            let (mut database, info) =
                (PgConnection::connect(&self.postgres.url()).await?, Info::new().alert_ind(true));
            sqlx::query(PAST)
                .bind(i64::from(alerts))
                .bind(groups as i64)
                .bind(info.to_xml())
                .execute(&mut database)
                .await?;
            let closing = "UPDATE handling SET (state, outcome, due_at, handled_at, closed_at) = ('closed', 'real', NULL, since, since)";
            for tidying in [closing, "VACUUM ANALYZE", "CHECKPOINT"] {
                sqlx::raw_sql(tidying).execute(&mut database).await?;
            }
        }
        Ok(())
    }

    /// Waits until the services have done all that their clients' bindings call for.
    pub async fn settle(&self) -> Result<()> {
        let mut database = PgConnection::connect(&self.postgres.url()).await?;
        let query = "SELECT FROM accounts WHERE due_at < now() + interval '1 minute' LIMIT 1";
        wait_until(async || matches!(sqlx::query(query).fetch_optional(&mut database).await, Ok(None))).await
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

pub async fn wait_until(mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !holds().await {
        ensure!(started.elapsed() < Duration::from_secs(60), "it has not happened within a minute");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// A new replica refuses cancellations until it has looked into the spare stream, so that is waited for too.
async fn wait_until_ready(http: SocketAddr, uses_spare: bool) -> Result<()> {
    let says = async |path: &str, is_it: fn(&str) -> bool| {
        let (mut stream, mut answer) = (tokio::net::TcpStream::connect(http).await?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        stream.read_to_string(&mut answer).await.map(|_| answer.lines().any(is_it))
    };
    wait_until(async || says("/readyz", |line| line.contains(" 200 ")).await.unwrap_or_default()).await?;
    let is_usable = |line: &str| line.starts_with("tocsin_spare_usable") && line.ends_with(" 1");
    wait_until(async || !uses_spare || says("/metrics", is_usable).await.unwrap_or_default()).await
}
