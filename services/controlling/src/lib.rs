//! The controlling MCPTT function: groups, their alerts, calls and emergency state, and delivery to their members.
//!
//! Each clause is a pure function in `procedures`, from a `Group` to a `Decision`. Around them, `transact` loads
//! the group and commits the decision, and `courier` sees its notices delivered.

mod calls;
mod courier;
mod decision;
mod group;
mod history;
mod letters;
mod members;
mod metrics;
mod partners;
mod procedures;
mod recent;
mod refusal;
mod repository;
mod requests;
mod talk;
mod transact;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use opentelemetry::metrics::Counter;
use parking_lot::Mutex;
use tocsin_bus::Bus;
use tocsin_mcptt::McpttId;
use tocsin_runtime::{Process, Settings, telemetry};
use tocsin_store::directory::Directory;
use tocsin_store::{Pool, Together, outbox};
use tokio::sync::Semaphore;

struct Controlling {
    bus: Bus,
    pool: Pool,
    process: Process,
    directory: Arc<Directory>,
    turns: transact::Turns,
    recent: recent::Recent,
    reads: Together<repository::Read>,
    commits: Together<repository::Commit>,
    finished: Together<outbox::Finished>,
    /// Each by itself, a large group's batches would take every connection.
    large_finished: Together<outbox::Finished>,
    /// The other reports on them cannot share a statement, and get half of the connections.
    large_reports: Semaphore,
    /// For how long anything but a standing alert is retried.
    retry_for: Duration,
    /// For how long the past is kept, if not for ever.
    retention: Option<Duration>,
    /// Users who have bound again, and have yet to be looked up in the outbox.
    newly_bound: Mutex<Vec<McpttId>>,
    changes: Counter<u64>,
    timing: metrics::Timing,
}

/// Starts the service.
pub async fn start(settings: &Settings, process: &Process, bus: &Bus, directory: &Arc<Directory>) -> Result<()> {
    let service = Arc::new(Controlling {
        bus: bus.clone(),
        pool: directory.pool().clone(),
        process: process.clone(),
        directory: directory.clone(),
        turns: transact::Turns::default(),
        recent: recent::Recent::default(),
        reads: Together::new(directory.pool()),
        commits: Together::new(directory.pool()),
        finished: Together::new(directory.pool()),
        large_finished: Together::new(directory.pool()),
        large_reports: Semaphore::new(settings.database_connections.div_ceil(2) as usize),
        retry_for: Duration::from_secs(settings.cancellation_retry_seconds.into()),
        retention: settings.retention_days.map(|days| Duration::from_secs(u64::from(days) * 86_400)),
        newly_bound: Mutex::default(),
        timing: metrics::Timing::new()?,
        changes: telemetry::meter()
            .u64_counter("tocsin_alerts")
            .with_description("Alerts raised and cancelled")
            .build(),
    });
    bus.serve(&service, requests::from_participating).await?;
    bus.serve(&service, partners::from_edge).await?;
    bus.serve(&service, members::change_affiliation).await?;
    bus.serve(&service, members::on_new_client).await?;
    bus.serve(&service, courier::on_report).await?;
    bus.serve(&service, upkeep::on_bound).await?;
    bus.serve(&service, upkeep::on_matched).await?;
    bus.serve(&service, calls::requests::from_participating).await?;
    bus.serve(&service, calls::dispatch::on_progressed).await?;
    bus.serve(&service, calls::dispatch::on_inactive).await?;
    bus.serve(&service, calls::relays::on_hand_over).await?;
    process.spawn_loop(metrics::run(service.clone()));
    process.spawn_loop(upkeep::run(service));
    Ok(())
}
