//! What `/metrics` shows. No label holds a user or a group.

use std::sync::LazyLock;

use anyhow::Result;
use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Meter};
use opentelemetry_sdk::metrics::SdkMeterProvider;
pub use prometheus::Histogram;
use prometheus::{HistogramOpts, Registry, TextEncoder};

const BUCKETS: [f64; 16] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 120.0];

static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::new);

pub fn init() -> Result<()> {
    let exporter =
        opentelemetry_prometheus::exporter().with_registry(REGISTRY.clone()).without_target_info().build()?;
    opentelemetry::global::set_meter_provider(SdkMeterProvider::builder().with_reader(exporter).build());
    Ok(())
}

/// Makes the instruments that `/metrics` shows. Each needs a description.
pub fn meter() -> Meter {
    opentelemetry::global::meter("tocsin")
}

pub fn metrics_text() -> String {
    TextEncoder::new().encode_to_string(&REGISTRY.gather()).unwrap_or_default()
}

/// A histogram of durations. Unlike the meter's it is shown while empty, so that a rate includes its first value.
pub fn seconds(name: &str, description: &str, labels: &[(&str, &str)]) -> Result<Histogram> {
    let options = HistogramOpts::new(format!("{name}_seconds"), description).buckets(BUCKETS.into());
    let histogram =
        Histogram::with_opts(labels.iter().fold(options, |all, (name, value)| all.const_label(*name, *value)))?;
    match REGISTRY.register(Box::new(histogram.clone())) {
        // A service that is started twice in one process shows only its first.
        Ok(()) | Err(prometheus::Error::AlreadyReg) => Ok(histogram),
        Err(error) => Err(error.into()),
    }
}

/// Shows how much is in a queue, whenever that is known.
pub fn watch_queue(name: impl Into<String>, depth: impl Fn() -> Option<usize> + Send + Sync + 'static) {
    let labels = [KeyValue::new("queue", name.into())];
    (meter().u64_observable_gauge("tocsin_queue_depth").with_description("What waits or is in progress"))
        .with_callback(move |gauge| depth().into_iter().for_each(|depth| gauge.observe(depth as u64, &labels)))
        .build();
}

/// Counts what is refused because a queue is full.
pub struct Shed(Counter<u64>, [KeyValue; 1]);

impl Shed {
    /// Starts at zero.
    pub fn new(queue: &'static str) -> Self {
        let counter = meter().u64_counter("tocsin_shed").with_description("Work refused under overload").build();
        let labels = [KeyValue::new("queue", queue)];
        counter.add(0, &labels);
        Self(counter, labels)
    }

    /// One more.
    pub fn count(&self) {
        self.0.add(1, &self.1);
    }
}
