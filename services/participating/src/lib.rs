//! The participating MCPTT function: who a sender is, how many groups they may join, and the way to each client.

mod accounts;
mod affiliation;
mod b2bua;
mod calls;
mod contacts;
mod delivery;
mod documents;
mod emergency;
mod floor_trigger;
mod invitations;
mod limits;
mod location;
mod partners;
mod refused;
mod registration;
mod routing;
mod service;
mod signs_of_life;
mod stuck_calls;
mod suspensions;
mod tokens;
mod uploads;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use tocsin_bus::Bus;
use tocsin_directory::{Directory, Part};
use tocsin_idms::Idms;
use tocsin_mcptt::location::Triggers;
use tocsin_runtime::{Process, Settings};

use crate::service::Participating;

/// Starts the service.
pub async fn start(settings: &Settings, process: &Process, bus: &Bus, directory: &Arc<Directory>) -> Result<()> {
    start_with_documents(settings, process, bus, directory).await.map(drop)
}

/// The same. It gives the routes under `/xcap/`, which serve clients their configuration documents.
pub async fn start_with_documents(
    settings: &Settings,
    process: &Process,
    bus: &Bus,
    directory: &Arc<Directory>,
) -> Result<Router> {
    directory.keep(&[Part::Users, Part::Clients, Part::Aliases]);
    let triggers = Triggers {
        period: Some(Duration::from_secs(settings.location_report_seconds.into())).filter(|period| !period.is_zero()),
        distance: Some(settings.location_report_metres).filter(|metres| *metres > 0),
    };
    let service = Arc::new(Participating {
        bus: bus.clone(),
        pool: directory.pool().clone(),
        process: process.clone(),
        idms: Idms::new(settings)?,
        directory: directory.clone(),
        is_lab: settings.sip_core.is_none(),
        limits: limits::Limits::new(settings.sender_limit),
        signs_of_life: Default::default(),
        addresses: documents::addresses(settings)?,
        uploads: uploads::Uploads::start(settings, process, directory).await?,
        triggers,
        emergency_triggers: triggers.in_emergency(Duration::from_secs(settings.location_emergency_seconds.into())),
    });
    bus.serve(&service, routing::answer).await?;
    bus.serve(&service, routing::dispatched).await?;
    bus.serve(&service, stuck_calls::raise_alert).await?;
    bus.serve(&service, delivery::deliver).await?;
    bus.serve(&service, location::locate).await?;
    bus.serve(&service, invitations::invite_users).await?;
    bus.serve(&service, floor_trigger::from_api).await?;
    bus.serve(&service, b2bua::on_forwarded).await?;
    bus.serve(&service, location::take_reports).await?;
    bus.serve(&service, accounts::settle::on_affiliated).await?;
    bus.serve(&service, accounts::rosters::on_changed).await?;
    process.spawn_loop(documents::changes::run(service.clone()));
    let routes = documents::http::routes(&service);
    let watcher = service.clone();
    process.spawn_loop(async move { watcher.signs_of_life.keep_passing_on(&watcher.bus, &watcher.pool).await });
    process.spawn_loop(b2bua::bridge::keep_all(service.clone()));
    process.spawn_loop(suspensions::run(service.clone()));
    process.spawn_loop(accounts::settle::sweep(service.clone()));
    process.spawn_loop(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            // Expired rows are ignored anyway, so a failure here only puts off their removal.
            let _ = (
                affiliation::remove_expired(&service.pool).await,
                registration::remove_expired(&service.pool).await,
                b2bua::remove_expired(&service.pool).await,
            );
        }
    });
    Ok(routes)
}
