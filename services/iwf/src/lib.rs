//! The interworking function (TS 29.379): the home of land mobile radio users, whose gateway drives it over HTTP.
//!
//! This is its participating role. Its controlling role is the controlling service, under its identity.

mod cursor;
mod idempotency;
mod news;
mod notifications;
mod originating;
mod positions;
mod queue;
mod spare;
mod speech;
mod terminating;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use axum::{Router, middleware};
use tocsin_bus::{Bus, RadioNews};
use tocsin_database::{Pool, within_deadline};
use tocsin_directory::{Directory, Part, Profile};
use tocsin_http::{Gate, Problem, Right, Streams};
use tocsin_mcptt::McpttId;
use tocsin_runtime::{Process, Settings, telemetry};
use tocsin_socket::Sockets;
use utoipa::openapi::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

const UPKEEP: Duration = Duration::from_secs(5);

struct Iwf {
    bus: Bus,
    pool: Pool,
    directory: Arc<Directory>,
    streams: Streams,
}

/// `field` is where the request names the user.
fn radio_user(field: &str, id: &McpttId, profile: Option<&Profile>) -> Result<(), Problem> {
    match profile {
        Some(profile) if profile.is_on_radio() => Ok(()),
        Some(_) => Err(Problem::of_field(403, field, format_args!("{id} is not a radio user"))),
        None => Err(Problem::of_field(404, field, format_args!("there is no user {id}"))),
    }
}

fn routes() -> OpenApiRouter<Arc<Iwf>> {
    OpenApiRouter::new()
        .routes(routes!(originating::raise))
        .routes(routes!(originating::cancel))
        .routes(routes!(positions::report))
        .routes(routes!(notifications::list))
        .routes(routes!(notifications::stream))
        .routes(routes!(notifications::acknowledge))
}

/// Describes the routes.
pub fn openapi() -> OpenApi {
    routes().into_openapi().merge_from(speech_routes().into_openapi())
}

fn speech_routes() -> OpenApiRouter<Arc<Sockets>> {
    OpenApiRouter::new().routes(routes!(speech::open))
}

/// Starts taking speech sockets, and gives their route.
pub fn start_speech(settings: &Settings, bus: &Bus, directory: &Arc<Directory>, gate: &Arc<Gate>) -> Router {
    let guard = middleware::from_fn_with_state((gate.clone(), Right::Gateway), Gate::guard);
    Router::from(speech_routes().with_state(Sockets::for_radios(settings, bus, directory))).route_layer(guard)
}

/// Starts the service, and gives its routes.
pub async fn start(process: &Process, bus: &Bus, directory: &Arc<Directory>, gate: &Arc<Gate>) -> Result<Router> {
    let service = Arc::new(Iwf {
        bus: bus.clone(),
        pool: directory.pool().clone(),
        directory: directory.clone(),
        streams: Streams::new(process),
    });
    directory.keep(&[Part::Users]);
    bus.spare().keep_entries();
    process.spawn_loop(spare::wake_streams(service.clone()));
    bus.serve(&service, terminating::from_controlling).await?;
    bus.serve(&service, terminating::from_peer).await?;
    bus.serve(&service, |service, RadioNews| async move { service.streams.wake() }).await?;
    process.spawn_loop(upkeep(service.pool.clone()));
    let guard = middleware::from_fn_with_state((gate.clone(), Right::Gateway), Gate::guard);
    Ok(Router::from(routes().with_state(service)).route_layer(guard))
}

async fn upkeep(pool: Pool) {
    let oldest = Arc::new(AtomicU64::new(0));
    let watched = oldest.clone();
    telemetry::meter()
        .u64_observable_gauge("tocsin_iwf_unacknowledged_age")
        .with_unit("s")
        .with_description("The age of the oldest notification that the radio gateway has not acknowledged")
        .with_callback(move |gauge| gauge.observe(watched.load(Ordering::Relaxed), &[]))
        .build();
    loop {
        if let Ok(seconds) = within_deadline(queue::tidy(&pool)).await {
            oldest.store(seconds, Ordering::Relaxed);
        }
        let _ = within_deadline(idempotency::tidy(&pool)).await;
        tokio::time::sleep(UPKEEP).await;
    }
}
