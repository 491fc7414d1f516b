//! Runs Tocsin as an operator would.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use clap::{Args, FromArgMatches};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use tempfile::TempDir;
use tocsin::local::{Nats, Postgres};
use tocsin_database::Pool;
use tocsin_runtime::Settings;
use tokio::runtime::Runtime;

use super::statements;
use super::until;

/// Whether a port is in use for TCP or UDP. A trial bind would live on for a moment in any process that another test is starting.
pub fn is_taken(port: u16) -> bool {
    let has_it = |table| fs::read_to_string(format!("/proc/net/{table}")).unwrap().contains(&format!(":{port:04X} "));
    ["udp", "udp6", "tcp", "tcp6"].into_iter().any(has_it)
}

/// A port that is free for TCP and UDP. It lies below the range from which the kernel picks.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + ((std::process::id() % 10_000 * 997 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
    std::iter::repeat_with(next).take(10_000).find(|port| !is_taken(*port)).expect("a free port, and IPv6")
}

/// The binary, or the one that `TEST_BINARY` names, without the settings of whoever runs the tests.
pub fn tocsin() -> Command {
    let mut command = Command::new(std::env::var_os("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_tocsin").into()));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TOCSIN_") || name.starts_with("OTEL_")) {
        command.env_remove(name);
    }
    command.stdin(Stdio::null());
    command
}

/// One that PostgreSQL's user can enter.
pub fn open_folder() -> TempDir {
    tempfile::Builder::new().prefix("tocsin-test-").permissions(Permissions::from_mode(0o755)).tempdir().unwrap()
}

pub fn copy(folder: &Path, into: &Path) {
    assert!(Command::new("cp").arg("-a").args([folder, into]).status().unwrap().success());
}

/// The tests kill processes, never the machine. So they need not wait for the disk, which can stall for seconds.
const NO_SYNC: &str = "fsync = off\n";
/// Unoptimised, SCRAM would take a third of the tests' CPU time, and hold up a service at each new connection.
const NO_PASSWORDS: &str = "host all,replication tocsin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";

/// A PostgreSQL folder that is made once in a run, because copying it takes a fraction of the time. Only users other than
/// `tocsin` need a password.
pub fn new_cluster() -> &'static Path {
    static KEPT: LazyLock<PathBuf> = LazyLock::new(|| {
        let (folder, kept) = (open_folder(), Path::new(env!("CARGO_TARGET_TMPDIR")));
        drop(Postgres::start(folder.path(), Some(free_port())).unwrap());
        let _ = fs::remove_dir_all(kept.join("postgres"));
        copy(&folder.path().join("postgres"), kept);
        let settings = kept.join("postgres/data/postgresql.conf");
        fs::write(&settings, fs::read_to_string(&settings).unwrap() + statements::SETTINGS + NO_SYNC).unwrap();
        fs::write(kept.join("postgres/data/pg_hba.conf"), NO_PASSWORDS).unwrap();
        kept.join("postgres")
    });
    &KEPT
}

/// The first column of each row, which must be text.
pub fn sql(url: &str, query: &str) -> Vec<String> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let mut connection = PgConnection::connect(url).await.unwrap();
        sqlx::query_scalar(AssertSqlSafe(query)).fetch_all(&mut connection).await.unwrap()
    })
}

/// An open transaction in PostgreSQL. It ends when this is dropped.
pub struct Transaction(PgConnection, Runtime);

impl Transaction {
    pub fn run(&mut self, statement: &'static str) {
        self.1.block_on(self.0.execute(statement)).unwrap();
    }
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// A process is named by its roles, with a suffix for a further replica: "edge", "edge-2", "api+iwf".
pub struct Stack {
    pub processes: HashMap<String, Running>,
    postgres: Option<Postgres>,
    nats: Option<Nats>,
    /// For the next start of NATS.
    pub has_jetstream: bool,
    pub(super) radio_taken: parking_lot::Mutex<Vec<Value>>,
    pub(super) ports: HashMap<String, u16>,
    pub settings: HashMap<String, String>,
    folder: TempDir,
}

impl Stack {
    /// With nothing running.
    pub fn empty() -> Self {
        let (processes, ports, settings, radio_taken) = Default::default();
        let mut stack = Self {
            processes,
            postgres: None,
            nats: None,
            has_jetstream: false,
            ports,
            settings,
            radio_taken,
            folder: open_folder(),
        };
        stack.set("TOCSIN_MEDIA_ADDRESS", "127.0.0.1");
        stack.set("TOCSIN_API_TOKEN", super::TOKEN);
        stack
    }

    /// PostgreSQL and NATS, with an empty database.
    pub fn bare() -> Self {
        let mut stack = Self::empty();
        copy(new_cluster(), stack.folder());
        stack.start(&["postgres", "nats"]);
        stack
    }

    pub fn prepare(directory: &Value) -> Self {
        let stack = Self::bare();
        stack.succeeds(&["migrate"]);
        stack.import(directory);
        stack
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.settings.insert(name.into(), value.into());
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tocsin();
        command.args(arguments).envs(&self.settings).current_dir(self.folder());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    pub fn succeeds(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Imports, and waits the second within which services follow.
    #[track_caller]
    pub fn import(&self, directory: &Value) {
        fs::write(self.folder().join("directory.json"), directory.to_string()).unwrap();
        self.succeeds(&["directory", "import", "directory.json"]);
        if !self.processes.is_empty() {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
    }

    fn port(&mut self, name: &str) -> u16 {
        *self.ports.entry(name.into()).or_insert_with(free_port)
    }

    pub fn sip(&mut self, name: &str) -> SocketAddr {
        ([127, 0, 0, 1], self.port(&format!("{name} sip"))).into()
    }

    /// Starts processes, and waits until every running service is ready.
    pub fn start(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.launch(name));
        for name in self.processes.keys() {
            until(&format!("{name} is ready"), || (self.http(name, "/readyz").0 == 200).then_some(()));
        }
    }

    pub fn launch(&mut self, name: &str) {
        let port = self.port(name);
        match name {
            "postgres" => {
                let url = self.postgres.insert(Postgres::start(self.folder.path(), Some(port)).unwrap()).url();
                self.set("TOCSIN_DATABASE_URL", &url);
            }
            "nats" => {
                let start = if self.has_jetstream { Nats::start_with_jetstream } else { Nats::start };
                let url = self.nats.insert(start(self.folder.path(), Some(port)).unwrap()).url();
                self.set("TOCSIN_NATS_URL", &url);
            }
            _ => {
                let host = self.settings.get("SIP_HOST").cloned().unwrap_or("127.0.0.1".into());
                let sip = format!("{host}:{}", self.sip(name).port());
                let log = File::options().create(true).append(true).open(self.folder().join(format!("{name}.log")));
                let mut command = self.command(&["serve"]);
                // To try two releases side by side.
                if let Some(earlier) = std::env::var_os("EARLIER_BINARY").filter(|_| name.ends_with("-2")) {
                    command = Command::new(earlier);
                    command.arg("serve").env_clear().envs(&self.settings).current_dir(self.folder());
                }
                command.args(name.split('-').next().unwrap().split('+'));
                command.env("TOCSIN_HTTP_LISTEN", format!("127.0.0.1:{port}")).env("TOCSIN_SIP_LISTEN", sip);
                self.processes.insert(name.into(), Running(command.stderr(log.unwrap()).spawn().unwrap()));
            }
        }
    }

    /// Ends processes with no chance to tidy up.
    pub fn kill(&mut self, names: &[&str]) {
        for name in names {
            match *name {
                "postgres" => self.postgres.take().unwrap().crash(),
                "nats" => self.nats = None,
                _ => drop(self.processes.remove(*name).unwrap()),
            }
        }
    }

    /// Waits until a metric has this value.
    #[track_caller]
    pub fn shows(&self, service: &str, metric: &str, value: u32) {
        let is_it = |line: &str| line.starts_with(metric) && line.ends_with(&format!(" {value}"));
        super::until(&format!("{service} has {metric} {value}"), || {
            self.http(service, "/metrics").1.lines().find(|it| is_it(it)).map(drop)
        });
    }

    pub fn log(&self, name: &str) -> String {
        let log = fs::read_to_string(self.folder().join(format!("{name}.log"))).unwrap_or_default();
        if name == "postgres" { statements::without(&log) } else { log }
    }

    pub fn sql(&self, query: &str) -> Vec<String> {
        sql(&self.settings["TOCSIN_DATABASE_URL"], query)
    }

    /// Holds the locks that a statement takes, as an operator's forgotten transaction would.
    pub fn locks(&self, statement: &'static str) -> Transaction {
        let runtime = Runtime::new().unwrap();
        let connection = runtime.block_on(PgConnection::connect(&self.settings["TOCSIN_DATABASE_URL"])).unwrap();
        let mut transaction = Transaction(connection, runtime);
        ["BEGIN", statement].into_iter().for_each(|statement| transaction.run(statement));
        transaction
    }

    /// Connections like a service's.
    pub fn pool(&self) -> Pool {
        let arguments = ["tocsin", "--database-url", &self.settings["TOCSIN_DATABASE_URL"]];
        let matches = Settings::augment_args(clap::Command::new("tocsin")).get_matches_from(arguments);
        Pool::new(&Settings::from_arg_matches(&matches).unwrap()).unwrap()
    }

    /// `rows` is a table, perhaps with a condition.
    pub fn count(&self, rows: &str) -> usize {
        self.sql(&format!("SELECT count(*)::text FROM {rows}"))[0].parse().unwrap()
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let names = self.processes.keys().map(String::as_str).chain(["postgres", "kamailio"]);
            let logs = Vec::from_iter(names.map(|name| (name, self.log(name))));
            let is_trouble = |line: &&str| ["WARN", "ERROR"].iter().any(|level| line.contains(level));
            for (name, log) in &logs {
                let trouble = log.lines().filter(is_trouble).filter(|line| !line.contains("in the clear"));
                trouble.take(5).for_each(|line| eprintln!("{name}: {line}"));
            }
            logs.iter().for_each(|(name, log)| eprintln!("--- {name}\n{log}"));
        }
        self.processes.clear();
        self.postgres.take().into_iter().for_each(Postgres::crash);
        statements::keep(&self.folder().join("postgres.log"));
    }
}
