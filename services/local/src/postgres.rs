use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::child::Server;
use crate::programs::{self, Program};
use crate::{free_port, is_root};

/// The user and group `nobody`. PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// A running PostgreSQL server.
pub struct Postgres {
    port: u16,
    password: String,
    server: Server,
}

impl Postgres {
    /// Starts one on the given port or a free one. Its data is in `folder`, and is created on first use.
    pub fn start(folder: &Path, port: Option<u16>) -> Result<Self> {
        let (home, data) = (folder.join("postgres"), folder.join("postgres/data"));
        let major = fs::read_to_string(data.join("PG_VERSION")).ok().and_then(|text| text.trim().parse().ok());
        let program = programs::postgres(major)?;
        if major.is_none() {
            create(&program, &home)?;
        }
        let password =
            fs::read_to_string(home.join("password")).with_context(|| format!("cannot read {}", home.display()))?;
        // After a kill, the last run's server may still be on its way out.
        let (pid_file, started) = (data.join("postmaster.pid"), Instant::now());
        let status = || fs::read_to_string(&pid_file).unwrap_or_default();
        while status().contains("stopping") && started.elapsed() < Duration::from_secs(10) {
            std::thread::sleep(Duration::from_millis(50));
        }

        let (mut command, port) =
            (unprivileged(program.environment(Server::command(&program.path))), port.map_or_else(free_port, Ok)?);
        command.arg("-D").arg(&data).args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k", "", "-c", "jit=off"]);
        let is_ready = |pid: u32| {
            let status = status();
            status.starts_with(&format!("{pid}\n")) && status.lines().any(|line| line.trim() == "ready")
        };
        let server =
            Server::start(command, &folder.join("postgres.log"), is_ready).context("PostgreSQL did not start")?;
        Ok(Self { port, password, server })
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.server.id()
    }

    /// Its URL, with the password.
    pub fn url(&self) -> String {
        format!("postgres://tocsin:{}@127.0.0.1:{}/postgres", self.password, self.port)
    }

    /// Stops it as a crash would, so that the next start has to recover.
    pub fn crash(self) {
        if let Some(pid) = Pid::from_raw(self.server.id() as i32) {
            let _ = kill_process(pid, Signal::QUIT);
        }
    }
}

fn unprivileged(mut command: Command) -> Command {
    if is_root() {
        command.uid(NOBODY).gid(NOBODY).current_dir("/");
    }
    command
}

/// Builds the cluster beside its final place, so that an interrupted run leaves no half of one.
fn create(postgres: &Program, home: &Path) -> Result<()> {
    ensure!(!home.exists(), "{} is not Tocsin's; move it away, or pass --data", home.display());
    let draft = home.with_extension("new");
    let _ = fs::remove_dir_all(&draft);
    fs::DirBuilder::new().mode(0o700).create(&draft).with_context(|| format!("cannot create {}", draft.display()))?;
    fs::write(draft.join("password"), tocsin_sip::token())?;
    if is_root() {
        let closed = draft.ancestors().skip(1).find(|folder| folder.metadata().is_ok_and(|it| it.mode() & 1 == 0));
        if let Some(closed) = closed {
            let closed = closed.display();
            anyhow::bail!("PostgreSQL runs as nobody, who cannot enter {closed}; pass --data with a folder outside it");
        }
        [&draft, &draft.join("password")].into_iter().try_for_each(|path| chown(path, Some(NOBODY), Some(NOBODY)))?;
    }
    let mut initdb = unprivileged(postgres.environment(Command::new(postgres.path.with_file_name("initdb"))));
    initdb.args(["--username=tocsin", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]);
    let output = initdb
        .arg("--pwfile")
        .arg(draft.join("password"))
        .arg(draft.join("data"))
        .output()
        .context("cannot run initdb")?;
    ensure!(output.status.success(), "initdb failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(fs::rename(draft, home)?)
}
