//! `tocsin serve`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use clap::ValueEnum;
use opentelemetry::KeyValue;
use tocsin_bus::spare::Spare;
use tocsin_bus::{Bus, IsServing};
use tocsin_database::{MIGRATED, Pool, WRITABLE};
use tocsin_directory::Directory;
use tocsin_http::Gate;
use tocsin_mcptt::protection::sealing;
use tocsin_runtime::{Process, Settings, raise_file_limit, telemetry, termination};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Role {
    /// SIP transports and transactions
    Edge,
    /// Senders, bindings, their configuration documents and the way to each client
    Participating,
    /// Groups, alerts and delivery
    Controlling,
    /// Positions, and who meets an adhoc group's criteria
    Determination,
    /// Floor control and the relay of speech
    Media,
    /// The home of land mobile radio users, and the routes for their gateway
    Iwf,
    /// The operator's API and console
    Api,
}

/// The roles of this process.
pub struct Services {
    pub process: Process,
    pub http: SocketAddr,
    pub sip: Option<SocketAddr>,
    bus: Bus,
}

pub async fn run(roles: &[Role], settings: &Settings) -> Result<()> {
    // Huge pages save the path of an alert about 4% of its time, but would double what the users take here.
    #[cfg(target_os = "linux")]
    if roles == [Role::Determination] {
        let _ = nix::sys::prctl::set_thp_disable(true);
    }
    telemetry::init(settings)?;
    settings.install_sealing_keys()?;
    if sealing::installed().current().is_none() {
        tracing::warn!("{}", crate::database::UNSEALED);
    }
    let terminated = termination()?;
    let services = Services::start(roles, settings).await?;
    terminated.await;
    services.stop().await;
    Ok(())
}

impl Services {
    /// Does not wait for PostgreSQL or NATS: the process is unready until they are there.
    pub async fn start(roles: &[Role], settings: &Settings) -> Result<Self> {
        // The usual soft limit of 1,024 files is too low for an edge.
        raise_file_limit();

        let (process, has_started) = (Process::default(), Arc::new(AtomicBool::new(false)));
        let watched = has_started.clone();
        process.require("start-up", move || watched.load(Ordering::Relaxed));
        let delay = Duration::from_secs(settings.shutdown_delay_seconds.into());
        process.before_stopping(async move { tokio::time::sleep(delay).await });
        let bus = Bus::connect(settings, &process).await?;
        let mut followed: Option<Arc<Directory>> = None;
        let mut directory = || -> Result<Arc<Directory>> {
            Ok(match &followed {
                Some(directory) => directory.clone(),
                None => followed.insert(Directory::follow(Pool::new(settings)?, settings, &process)).clone(),
            })
        };
        let gate = |directory: Arc<Directory>| Gate::new(settings, directory.pool());
        // A new release must take no requests while the database lacks its migrations.
        let once_read = |directory: Arc<Directory>| bus.once(move || directory.is_loaded());
        let (mut sip, mut routes, mut documents) = (None, Router::new(), Router::new());
        for role in BTreeSet::from_iter(roles) {
            match role {
                Role::Edge => sip = Some(tocsin_edge::start(settings, &process, &bus).await?),
                Role::Participating => {
                    let bus = once_read(directory()?);
                    documents =
                        tocsin_participating::start_with_documents(settings, &process, &bus, &directory()?).await?
                }
                Role::Determination => {
                    tocsin_determination::start(settings, &process, &once_read(directory()?), &directory()?).await?
                }
                Role::Media => tocsin_media::start(settings, &bus).await?,
                Role::Controlling => {
                    tocsin_controlling::start(settings, &process, &once_read(directory()?), &directory()?).await?
                }
                Role::Iwf => {
                    let (directory, gate) = (directory()?, gate(directory()?)?);
                    routes = routes
                        .merge(tocsin_iwf::start(&process, &once_read(directory.clone()), &directory, &gate).await?)
                        .merge(tocsin_iwf::start_speech(settings, &bus, &directory, &gate))
                }
                Role::Api => {
                    routes =
                        routes.merge(tocsin_api::start(settings, &process, &bus, &directory()?, &gate(directory()?)?)?)
                }
            }
        }
        if let Some(directory) = followed {
            go_on_without_the_database(&process, &bus, &directory);
        }
        if routes.has_routes() {
            routes = tocsin_http::site(routes, [tocsin_api::openapi(), tocsin_iwf::openapi()]);
        }
        let http = process.serve_http(settings, routes.merge(documents)).await?;
        show_roles(roles, &process);
        bus.serve(&Arc::new((roles.to_vec(), process.clone())), is_serving).await?;
        bus.flush().await;
        has_started.store(true, Ordering::Relaxed);
        tracing::info!(?roles, %http, version = env!("CARGO_PKG_VERSION"), "started");
        Ok(Self { process, http, sip, bus })
    }

    pub async fn stop(self) {
        self.process.shut_down().await;
        self.bus.flush().await;
        telemetry::flush().await;
        tracing::info!("stopped");
    }
}

/// A process that can still do its part for alerts stays in service, and shows that it is degraded.
fn go_on_without_the_database(process: &Process, bus: &Bus, directory: &Arc<Directory>) {
    for what in [MIGRATED, WRITABLE] {
        let (spare, directory) = (bus.spare().clone(), directory.clone());
        process.excuse(what, move || spare.is_usable() && directory.is_loaded());
    }
    let show = |name, description, value: fn(&Process, &Spare) -> u64| {
        let (process, spare) = (process.clone(), bus.spare().clone());
        (telemetry::meter().u64_observable_gauge(name).with_description(description))
            .with_callback(move |gauge| gauge.observe(value(&process, &spare), &[]))
            .build();
    };
    show(
        "tocsin_degraded",
        "Whether the process does without PostgreSQL, or alerts wait for that",
        |process, spare| (!process.excused().is_empty() || waiting(spare) > 0).into(),
    );
    show("tocsin_spare_usable", "Whether JetStream could keep an alert now", |_, spare| spare.is_usable().into());
    show("tocsin_spare_entries", "Alerts, or parts of large ones, that only JetStream has", |_, spare| waiting(spare));
}

fn waiting(spare: &Spare) -> u64 {
    Some(spare.contents()).filter(|contents| !contents.is_outdated()).map_or(0, |contents| contents.count)
}

async fn is_serving(own: Arc<(Vec<Role>, Process)>, IsServing(role): IsServing) -> Option<bool> {
    let (roles, process) = &*own;
    (Role::from_str(&role, false).is_ok_and(|role| roles.contains(&role)) && process.missing().is_empty())
        .then_some(true)
}

fn show_roles(roles: &[Role], process: &Process) {
    let label = |role: &Role| [KeyValue::new("role", format!("{role:?}").to_lowercase())];
    let (labels, process) = (roles.iter().map(label).collect::<Vec<_>>(), process.clone());
    (telemetry::meter()
        .u64_observable_gauge("tocsin_role_ready")
        .with_description("Whether a role of the process can do its work"))
    .with_callback(move |gauge| labels.iter().for_each(|role| gauge.observe(process.missing().is_empty().into(), role)))
    .build();
}
