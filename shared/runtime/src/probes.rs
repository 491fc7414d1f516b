//! `/healthz`, `/readyz` and `/metrics`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tracing::{Instrument, Span};

use crate::settings::socket_address;
use crate::{Process, Settings, telemetry};

impl Process {
    /// Serves the probes until the process ends, and gives the address that is bound.
    pub async fn serve_probes(&self, settings: &Settings) -> Result<SocketAddr> {
        self.serve_http(settings, Router::new()).await
    }

    /// The same, with the roles' own routes beside the probes.
    pub async fn serve_http(&self, settings: &Settings, others: Router) -> Result<SocketAddr> {
        let address = socket_address("TOCSIN_HTTP_LISTEN", settings.http_listen.as_deref().unwrap_or("0.0.0.0:8080"))?;
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen for HTTP on {address}; choose another with TOCSIN_HTTP_LISTEN"))?;
        let bound = listener.local_addr()?;
        let watched = self.clone();
        telemetry::meter()
            .u64_observable_gauge("tocsin_ready")
            .with_description("Whether the process can do its work")
            .with_callback(move |gauge| gauge.observe(watched.missing().is_empty().into(), &[]))
            .build();
        let metrics = || async { ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], telemetry::metrics_text()) };
        let routes = Router::new()
            .route("/healthz", get(|| async { "alive\n" }))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .with_state(self.clone())
            .merge(others.layer(middleware::from_fn_with_state(self.clone(), finish_before_shutdown)));
        // Speech comes in small pieces, none of which may wait for the next.
        let listener = listener.tap_io(|connection| _ = connection.set_nodelay(true));
        tokio::spawn(async { axum::serve(listener, routes).await });
        Ok(bound)
    }
}

async fn finish_before_shutdown(State(process): State<Process>, request: Request, next: Next) -> Response {
    // Consoles read all the time, which is not worth a trace.
    let span = match request.method().is_safe() {
        true => Span::none(),
        false => tracing::info_span!("http", method = %request.method(), otel.kind = "server"),
    };
    process.work.track_future(next.run(request)).instrument(span).await
}

async fn readiness(State(process): State<Process>) -> (StatusCode, String) {
    match (process.missing().as_slice(), process.excused().as_slice()) {
        ([], []) => (StatusCode::OK, "ready\n".into()),
        ([], excused) => (StatusCode::OK, format!("ready for alerts only, waiting for {}\n", excused.join(", "))),
        (missing, _) => (StatusCode::SERVICE_UNAVAILABLE, format!("waiting for {}\n", missing.join(", "))),
    }
}
