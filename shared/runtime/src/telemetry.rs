//! Logs, trace context and metrics.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use opentelemetry::metrics::Meter;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use prometheus::{Registry, TextEncoder};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::settings::{LogFormat, Settings};

const TRACEPARENT: &str = "traceparent";
/// These libraries narrate what Tocsin reports itself, with the cause and the effect.
const QUIET_LIBRARIES: &str = "async_nats=error,sqlx=error";

static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::new);

/// Sets up logs, traces and metrics, once per process.
pub fn init(settings: &Settings) -> Result<()> {
    let directives = format!("{QUIET_LIBRARIES},{}", settings.log.as_deref().unwrap_or("info"));
    let filter = EnvFilter::try_new(directives).context("TOCSIN_LOG is not a log filter")?;
    let is_terminal = std::io::stderr().is_terminal();
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let logs = match settings.log_format.unwrap_or(if is_terminal { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
        LogFormat::Text => lines.with_ansi(is_terminal).boxed(),
    };
    // Nothing exports spans, so none is recorded. They still get the IDs that travel on the bus.
    let tracer = SdkTracerProvider::builder().with_sampler(Sampler::AlwaysOff).build().tracer("tocsin");
    let traces = tracing_opentelemetry::layer()
        .with_tracer(tracer)
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_context_activation(false)
        .with_filter(filter_fn(|metadata| metadata.is_span() && metadata.target().starts_with("tocsin")));
    tracing_subscriber::registry().with(logs.with_filter(filter)).with(traces).try_init()?;

    let exporter =
        opentelemetry_prometheus::exporter().with_registry(REGISTRY.clone()).without_target_info().build()?;
    opentelemetry::global::set_meter_provider(SdkMeterProvider::builder().with_reader(exporter).build());
    Ok(())
}

/// Makes the instruments that `/metrics` shows. Each needs a description.
pub fn meter() -> Meter {
    opentelemetry::global::meter("tocsin")
}

pub(crate) fn metrics_text() -> String {
    TextEncoder::new().encode_to_string(&REGISTRY.gather()).unwrap_or_default()
}

/// The W3C `traceparent` of the current span.
pub fn traceparent() -> Option<String> {
    let mut fields = HashMap::new();
    TraceContextPropagator::new().inject_context(&Span::current().context(), &mut fields);
    fields.remove(TRACEPARENT)
}

/// Makes a new span the child of a span in another process.
pub fn continue_trace(span: &Span, traceparent: &str) {
    let fields = HashMap::from([(TRACEPARENT.to_owned(), traceparent.to_owned())]);
    let _ = span.set_parent(TraceContextPropagator::new().extract(&fields));
}
