//! `tocsin dev`: every role in one process, over a PostgreSQL and a NATS of its own.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use tocsin_directory::{self as directory, DirectoryFile};
use tocsin_runtime::{Settings, telemetry, termination};

use crate::local::{DataFolder, Nats, Postgres};
use crate::serve::{Role, Services};

const SAMPLE: &[u8] = include_bytes!("../../../examples/directory.json");

#[derive(Args)]
pub struct Options {
    /// Where the data is kept between runs [default: under ~/.local/share/tocsin, or /var/lib/tocsin for root]
    #[arg(long, env = "TOCSIN_DATA", value_name = "FOLDER")]
    data: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
}

/// A running local stack. Its fields are dropped in order, and the servers end with them.
pub struct Stack {
    services: Services,
    pub sip: SocketAddr,
    /// The API token.
    pub token: String,
    has_made_token: bool,
    /// A settings file for other commands.
    settings_file: PathBuf,
    _nats: Nats,
    _postgres: Postgres,
    _folder: DataFolder,
}

pub async fn run(mut options: Options) -> Result<()> {
    options.settings.sip_listen.get_or_insert_with(|| "127.0.0.1:5060".into());
    options.settings.http_listen.get_or_insert_with(|| "127.0.0.1:8080".into());
    let stack = Stack::start("dev", options, false).await?;
    stack.stay().await?;
    stack.stop().await;
    Ok(())
}

impl Stack {
    /// The sample crew is imported into an empty directory, and with `needs_sample` into any.
    pub async fn start(name: &str, Options { data, mut settings }: Options, needs_sample: bool) -> Result<Self> {
        telemetry::init(&settings)?;
        let folder = DataFolder::open(data, name)?;
        eprintln!("Starting PostgreSQL and NATS, with their data in {}", folder.path().display());
        let postgres = Postgres::start(folder.path(), None)?;
        let nats = Nats::start_with_jetstream(folder.path(), None)?;
        (settings.database_url, settings.nats_url) = (Some(postgres.url()), nats.url());
        settings.media_address.get_or_insert_with(|| "127.0.0.1".into());
        settings.recording.get_or_insert(tocsin_runtime::settings::Recording::Urgent);
        // There is no other replica to take a call.
        settings.media_drain_seconds = 0;
        let has_made_token = settings.api_token.is_none();
        let token = settings.api_token.get_or_insert_with(|| uuid::Uuid::new_v4().simple().to_string()).clone();
        let settings_file = write_settings(
            folder.path(),
            &[("database_url", postgres.url()), ("nats_url", nats.url()), ("api_token", token.clone())],
        )?;

        let mut connection = tocsin_database::connect_once(&settings).await?;
        tocsin_database::migrate(&mut connection).await?;
        if needs_sample || directory::is_empty(&mut connection).await? {
            let imported =
                directory::import(&mut connection, &[DirectoryFile::parse("the sample crew", SAMPLE)?]).await?;
            eprintln!("Imported the sample crew: {imported}");
        }
        drop(connection);

        let services = Services::start(Role::value_variants(), &settings).await?;
        let started = tokio::time::Instant::now();
        while !services.process.missing().is_empty() {
            if started.elapsed() > Duration::from_secs(30) {
                bail!("the services are still waiting for {}", services.process.missing().join(" and "));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let sip = services.sip.context("the edge did not start")?;
        Ok(Self {
            services,
            sip,
            token,
            has_made_token,
            settings_file,
            _nats: nats,
            _postgres: postgres,
            _folder: folder,
        })
    }

    /// Where its HTTP routes are.
    pub fn url(&self) -> String {
        format!("http://{}", self.services.http)
    }

    /// Says how to use the stack, and waits for Ctrl-C.
    pub async fn stay(&self) -> Result<()> {
        let terminated = termination()?;
        let (sip, http, settings) = (self.sip, self.services.http, self.settings_file.display());
        let server = if sip == ([127, 0, 0, 1], 5060).into() { String::new() } else { format!(" --server {sip}") };
        say!(
            "\nTocsin is ready: SIP on {sip}, probes on http://{http}/readyz. Ctrl-C stops it. In other terminals:\n\n  \
             tocsin client{server} --user bob listen\n  \
             tocsin client{server} --user alice alert crew --at 59.9111,10.7528\n  \
             tocsin directory import --config {settings} FILE\n\n\
             The console: http://{http}/#{}user=sip:dana@example.org\n",
            // One that the operator has chosen is a secret.
            if self.has_made_token { format!("token={}&", self.token) } else { String::new() }
        );
        terminated.await;
        Ok(())
    }

    pub async fn stop(self) {
        self.services.stop().await;
    }
}

fn write_settings(folder: &Path, values: &[(&str, String)]) -> Result<PathBuf> {
    let path = folder.join("settings.toml");
    let file = std::fs::File::options().create(true).write(true).truncate(true).mode(0o600).open(&path);
    file.and_then(|mut file| values.iter().try_for_each(|(key, value)| writeln!(file, "{key} = {value:?}")))
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}
