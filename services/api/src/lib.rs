//! The operator's API and console. It reads the other services' tables, and asks those services for any change.

mod adhoc;
mod alerts;
mod audit;
mod calls;
mod console;
mod degraded;
mod directory;
mod dispatch;
mod events;
mod handling;
mod input;
mod live;
mod members;
mod page;
mod positions;
mod readiness;
mod record;
mod recordings;
mod report;
mod scene;
mod speech;
mod status;
mod users;
mod webhooks;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use anyhow::Result;
use axum::{Router, middleware};
use parking_lot::Mutex;
use tocsin_bus::Bus;
use tocsin_database::Pool;
use tocsin_directory::{Directory, Part};
use tocsin_http::{Gate, Right, Streams};
use tocsin_runtime::{Process, Settings};
use tocsin_socket::Sockets;
use tokio::sync::{Notify, Semaphore};
use utoipa::openapi::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

struct Api {
    bus: Bus,
    pool: Pool,
    directory: Arc<Directory>,
    settings: Settings,
    streams: Streams,
    live: live::Live,
    /// The place of the audit trail's latest record.
    last_event: AtomicI64,
    findings: status::Findings,
    /// Wakes the task that starts webhooks.
    has_new_records: Notify,
    webhook_clients: webhooks::Clients,
    /// A report holds all of an incident's members in memory.
    reports: Arc<Semaphore>,
    /// Decoding a recording keeps a core busy.
    decoders: Semaphore,
    sockets: Arc<Sockets>,
    /// Each change to the directory takes a connection of its own.
    writers: Semaphore,
    /// The standing alerts as they were last read, where there is a spare stream.
    standing: Mutex<Option<Vec<alerts::Alert>>>,
    process: Process,
}

/// The routes, by the right that they need.
fn routes() -> [(Right, OpenApiRouter<Arc<Api>>); 5] {
    let read = OpenApiRouter::new()
        .routes(routes!(console::session::get))
        .routes(routes!(console::names::get))
        .routes(routes!(console::map::get))
        .routes(routes!(status::get))
        .routes(routes!(alerts::list::list))
        .routes(routes!(alerts::get))
        .routes(routes!(members::list))
        .routes(routes!(members::originator))
        .routes(routes!(scene::track))
        .routes(routes!(scene::positions))
        .routes(routes!(record::timeline::get))
        .routes(routes!(report::get))
        .routes(routes!(readiness::users))
        .routes(routes!(readiness::groups))
        .routes(routes!(adhoc::list))
        .routes(routes!(adhoc::get))
        .routes(routes!(adhoc::preview))
        .routes(routes!(calls::list))
        .routes(routes!(recordings::list))
        .routes(routes!(audit::list))
        .routes(routes!(audit::export))
        .routes(routes!(events::stream))
        .merge(directory::reading());
    let dispatch = OpenApiRouter::new()
        .routes(routes!(dispatch::raise))
        .routes(routes!(dispatch::cancel))
        .routes(routes!(dispatch::end_emergency))
        .routes(routes!(dispatch::release))
        .routes(routes!(users::trigger_floor_request))
        .routes(routes!(speech::open))
        .routes(routes!(handling::take))
        .routes(routes!(handling::note))
        .routes(routes!(handling::close))
        .routes(routes!(users::suspend, users::lift))
        .routes(routes!(users::begin_test, users::end_test));
    let administer = directory::administering().routes(routes!(webhooks::status));
    let track = OpenApiRouter::new().routes(routes!(positions::report));
    let listen = OpenApiRouter::new().routes(routes!(recordings::get));
    [
        (Right::Read, read),
        (Right::Dispatch, dispatch),
        (Right::Administer, administer),
        (Right::Track, track),
        (Right::Listen, listen),
    ]
}

/// Describes the routes.
pub fn openapi() -> OpenApi {
    routes().into_iter().fold(OpenApiRouter::new(), |all, (_, routes)| all.merge(routes)).into_openapi()
}

/// Starts the service, and gives its routes.
pub fn start(
    settings: &Settings,
    process: &Process,
    bus: &Bus,
    directory: &Arc<Directory>,
    gate: &Arc<Gate>,
) -> Result<Router> {
    let service = Arc::new(Api {
        bus: bus.clone(),
        pool: directory.pool().clone(),
        directory: directory.clone(),
        settings: settings.clone(),
        streams: Streams::new(process),
        live: live::Live::new(),
        last_event: AtomicI64::default(),
        findings: status::Findings::default(),
        has_new_records: Notify::new(),
        webhook_clients: webhooks::Clients::default(),
        reports: Semaphore::new(4).into(),
        decoders: Semaphore::new(2),
        sockets: Sockets::for_dispatchers(settings, bus, directory),
        writers: Semaphore::new(2),
        standing: Mutex::default(),
        process: process.clone(),
    });
    console::map::check(settings);
    directory.keep(&[Part::Users]);
    bus.spare().keep_entries();
    process.spawn_loop(degraded::keep_remembering(service.clone()));
    process.spawn_loop(events::give_places(service.clone()));
    process.spawn_loop(live::run(service.clone()));
    process.spawn_loop(webhooks::run(service.clone()));
    let guarded = routes().into_iter().map(|(right, routes)| {
        Router::from(routes.with_state(service.clone()))
            .route_layer(middleware::from_fn_with_state(service.clone(), input::refuse_suspended))
            .route_layer(middleware::from_fn_with_state((gate.clone(), right), Gate::guard))
    });
    Ok(guarded.fold(console::files::routes(settings)?, Router::merge))
}
