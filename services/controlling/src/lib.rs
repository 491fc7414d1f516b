//! The controlling MCPTT function: groups, their alerts, calls and emergency state, and delivery to their members.
//!
//! Each clause is a pure function from a `Group` to a `Decision`, in `alerts`, `adhoc` or `calls`. Around them,
//! `transaction` loads the group and commits the decision, and `delivery` sees its notices delivered. `spare`
//! stands in for both while PostgreSQL is away. `incidents` has what the control room adds to all that.

mod adhoc;
mod alerts;
mod authorisation;
mod calls;
mod decision;
#[doc(hidden)]
pub mod delivery;
mod group;
mod history;
mod incidents;
mod metrics;
mod notices;
mod partners;
mod refusal;
mod repository;
mod request;
mod retention;
mod spare;
mod timers;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use opentelemetry::metrics::Counter;
use tocsin_bus::Bus;
use tocsin_database::Pool;
use tocsin_directory::{Directory, Part};
use tocsin_runtime::{Process, Settings, telemetry};

use crate::alerts::{members, requests};
use crate::delivery::{Delivery, follow_ups, reports, sender};
use crate::transaction::group_locks::GroupLocks;

struct Controlling {
    bus: Bus,
    pool: Pool,
    process: Process,
    directory: Arc<Directory>,
    locks: GroupLocks,
    reads: repository::Readers,
    commits: repository::Batchers<repository::Commit>,
    delivery: Delivery,
    spare: spare::Spare,
    incidents: incidents::Incidents,
    /// For how long anything but a standing alert is retried.
    retry_for: Duration,
    /// For how long the past is kept, if not for ever.
    retention: Option<Duration>,
    changes: Counter<u64>,
    timing: metrics::Timing,
}

/// Starts the service.
pub async fn start(settings: &Settings, process: &Process, bus: &Bus, directory: &Arc<Directory>) -> Result<()> {
    directory.keep(&[Part::Users, Part::Affiliations]);
    let service = Arc::new(Controlling {
        bus: bus.clone(),
        pool: directory.pool().clone(),
        process: process.clone(),
        directory: directory.clone(),
        locks: GroupLocks::default(),
        reads: repository::Readers::new(directory.pool()),
        commits: repository::Batchers::new(directory.pool()),
        delivery: Delivery::new(directory.pool()),
        spare: spare::Spare::new(),
        incidents: incidents::Incidents::new(directory.pool()),
        retry_for: Duration::from_secs(settings.cancellation_retry_seconds.into()),
        retention: settings.retention_days.map(|days| Duration::from_secs(u64::from(days) * 86_400)),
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
    bus.serve(&service, reports::on_report).await?;
    bus.serve(&service, reports::on_check_in).await?;
    bus.at(service.delivery.replica()).serve(&service, reports::on_report).await?;
    bus.at(service.delivery.replica()).serve(&service, reports::on_released).await?;
    bus.serve(&service, sender::on_bound).await?;
    bus.serve(&service, sender::on_heard_from).await?;
    bus.serve(&service, timers::on_matched).await?;
    bus.serve(&service, calls::requests::from_participating).await?;
    bus.serve(&service, calls::dispatch::on_progressed).await?;
    bus.serve(&service, calls::dispatch::on_inactive).await?;
    bus.serve(&service, calls::relays::on_hand_over).await?;
    bus.serve(&service, calls::rosters::may_follow).await?;
    bus.serve(&service, calls::floor_keys::allot_ssrcs).await?;
    spare::start(&service, bus, Duration::from_secs(settings.shutdown_delay_seconds.into())).await?;
    incidents::start(&service, bus).await?;
    process.spawn_loop(calls::suspensions::run(service.clone()));
    process.spawn_loop(sender::run(service.clone()));
    process.spawn_loop(follow_ups::run(service.clone()));
    process.spawn_loop(metrics::run(service.clone()));
    process.spawn_loop(timers::run(service));
    Ok(())
}
