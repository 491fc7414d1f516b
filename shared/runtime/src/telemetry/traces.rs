//! Trace context, which travels with events and stored work, and the spans that are exported.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use opentelemetry::Context;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{TraceContextExt, TracerProvider};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use serde::{Deserialize, Serialize};
use tracing::{Span, Subscriber};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::registry::LookupSpan;

use super::exporter::keyword;

const TRACEPARENT: &str = "traceparent";
const MAX_CALL_ID: usize = 256;

static EXPORTING: OnceLock<SdkTracerProvider> = OnceLock::new();

pub fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(exporter: Option<SpanExporter>) -> impl Layer<S> {
    let (mut resource, provider) = (Resource::builder(), SdkTracerProvider::builder());
    let is_named = keyword("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|attributes| attributes.contains("service.name="));
    if !is_named && keyword("OTEL_SERVICE_NAME").is_none() {
        resource = resource.with_service_name("tocsin");
    }
    let tracer = match exporter {
        // It has a thread of its own behind a bounded queue, and drops what finds no room there.
        Some(exporter) => {
            let provider = provider.with_resource(resource.build()).with_batch_exporter(exporter);
            EXPORTING.get_or_init(|| provider.build()).tracer("tocsin")
        }
        // Spans still get the IDs that logs and events carry.
        None => provider.with_sampler(Sampler::AlwaysOff).build().tracer("tocsin"),
    };
    tracing_opentelemetry::layer()
        .with_tracer(tracer)
        .with_location(false)
        .with_threads(false)
        .with_tracked_inactivity(false)
        .with_context_activation(false)
        .with_filter(filter_fn(|metadata| metadata.is_span() && metadata.target().starts_with("tocsin")))
}

/// Whether spans go anywhere.
pub fn is_exporting() -> bool {
    EXPORTING.get().is_some()
}

/// Waits a moment for the last spans to leave, before the process ends.
pub async fn flush() {
    if let Some(provider) = EXPORTING.get() {
        let _ = tokio::task::spawn_blocking(|| provider.shutdown_with_timeout(Duration::from_secs(1))).await;
    }
}

/// Every span inherits it from its parent.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct CallId(Arc<str>);

impl CallId {
    fn new(text: &str) -> Self {
        if text.len() <= MAX_CALL_ID && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Self(text.into());
        }
        Self(text.chars().filter(char::is_ascii_graphic).take(MAX_CALL_ID).collect::<String>().into())
    }
}

/// What has led to some work: a span, and the SIP request that began its trace.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Origin {
    traceparent: String,
    call_id: Option<CallId>,
}

impl Origin {
    /// One that another process has sent.
    pub fn new(traceparent: &str, call_id: Option<&str>) -> Self {
        Self { traceparent: traceparent.into(), call_id: call_id.map(CallId::new) }
    }

    /// The current span, if there is one.
    pub fn current() -> Option<Self> {
        let context = Span::current().context();
        let span = context.span();
        let ids = Some(span.span_context()).filter(|ids| ids.is_valid())?;
        let traceparent = format!("00-{}-{}-0{}", ids.trace_id(), ids.span_id(), u8::from(ids.is_sampled()));
        Some(Self { traceparent, call_id: context.get().cloned() })
    }

    /// In the form of the W3C header.
    pub fn traceparent(&self) -> &str {
        &self.traceparent
    }

    /// In hexadecimal.
    pub fn trace_id(&self) -> Option<&str> {
        self.traceparent.split('-').nth(1)
    }

    /// Up to 256 visible characters of it.
    pub fn call_id(&self) -> Option<&str> {
        self.call_id.as_ref().map(|id| &*id.0)
    }

    /// Makes a new span its child.
    pub fn adopt(self, span: &Span) {
        let context = self.call_id.into_iter().fold(Context::new(), |context, id| context.with_value(id));
        let _ =
            span.set_parent(TraceContextPropagator::new().extract_with_context(&context, &Carrier(self.traceparent)));
    }
}

struct Carrier(String);

impl Extractor for Carrier {
    fn get(&self, key: &str) -> Option<&str> {
        (key == TRACEPARENT).then_some(&self.0)
    }

    fn keys(&self) -> Vec<&str> {
        vec![TRACEPARENT]
    }
}

/// Makes a new span the root of the trace of a SIP request.
pub fn begin_trace(span: &Span, call_id: &str) {
    let _ = span.set_parent(Context::new().with_value(CallId::new(call_id)));
}

/// The W3C `traceparent` of the current span.
pub fn traceparent() -> Option<String> {
    Origin::current().map(|origin| origin.traceparent)
}

/// Makes a new span the child of a span in another process.
pub fn continue_trace(span: &Span, traceparent: &str) {
    Origin::new(traceparent, None).adopt(span);
}
