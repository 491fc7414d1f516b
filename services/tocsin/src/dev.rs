//! `tocsin dev`: every role in one process, over a PostgreSQL and a NATS of its own.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use tocsin_directory::{self as directory, DirectoryFile};
use tocsin_keys::lab::Kms;
use tocsin_runtime::{Settings, telemetry, termination};

use crate::kms::present_period;
use crate::local::{DataFolder, Nats, Postgres};
use crate::serve::{Role, Services};

const SAMPLE: &[u8] = include_bytes!("../../../examples/directory.json");
/// Where a client uploads its key unless it is told otherwise.
const SECURITY_IDENTITY: &str = "sip:participating@example.org";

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
    let stack = Stack::start("dev", options, None).await?;
    stack.stay().await?;
    stack.stop().await;
    Ok(())
}

impl Stack {
    /// The sample crew is imported into an empty directory, and with the demo's KMS into any.
    pub async fn start(name: &str, Options { data, mut settings }: Options, kms: Option<&Kms>) -> Result<Self> {
        telemetry::init(&settings)?;
        settings.install_sealing_keys()?;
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
        let token = settings.api_token.clone().map_or_else(|| own_token(folder.path()), Ok)?;
        settings.api_token = Some(token.clone());
        // A console that is open carries on after a restart, if it finds the same token and the same port.
        let address_file = folder.path().join("http-address");
        if settings.http_listen.is_none() {
            let last = std::fs::read_to_string(&address_file).ok().filter(|it| TcpListener::bind(it).is_ok());
            settings.http_listen = Some(last.unwrap_or("127.0.0.1:0".into()));
        }
        let mut shared = vec![("database_url", postgres.url()), ("nats_url", nats.url()), ("api_token", token.clone())];
        shared.extend(settings.sealing_keys.clone().map(|keys| ("sealing_keys", keys)));
        let settings_file = write_settings(folder.path(), &shared)?;

        let mut connection = tocsin_database::connect_once(&settings).await?;
        tocsin_database::migrate(&mut connection).await?;
        directory::reseal(&mut connection).await?;
        if kms.is_some() || directory::is_empty(&mut connection).await? {
            let imported =
                directory::import(&mut connection, &[DirectoryFile::parse("the sample crew", SAMPLE)?]).await?;
            eprintln!("Imported the sample crew: {imported}");
        }
        if let Some(kms) = kms {
            let (path, present) = (folder.path().join("server-keys.xml"), present_period(kms));
            write_private(&path, &kms.document_for(SECURITY_IDENTITY, present..present + 2))?;
            (settings.kms_keys, settings.kms_url) = (Some(path.display().to_string()), None);
            let setting = format!(r#"{{"service": {{"security_identity": "{SECURITY_IDENTITY}"}}}}"#);
            directory::import(&mut connection, &[DirectoryFile::parse("the demo's settings", setting.as_bytes())?])
                .await?;
        }
        drop(connection);

        let services = Services::start(Role::value_variants(), &settings).await?;
        write_private(&address_file, &services.http.to_string())?;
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

/// It is made once for each data folder.
fn own_token(folder: &Path) -> Result<String> {
    let path = folder.join("token");
    let kept = std::fs::read_to_string(&path).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
    let token = kept.unwrap_or_else(|| uuid::Uuid::new_v4().simple().to_string());
    write_private(&path, &token).map(|()| token)
}

fn write_settings(folder: &Path, values: &[(&str, String)]) -> Result<PathBuf> {
    let path = folder.join("settings.toml");
    let text = String::from_iter(values.iter().map(|(key, value)| format!("{key} = {value:?}\n")));
    write_private(&path, &text).map(|()| path)
}

fn write_private(path: &Path, text: &str) -> Result<()> {
    let file = std::fs::File::options().create(true).write(true).truncate(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}
