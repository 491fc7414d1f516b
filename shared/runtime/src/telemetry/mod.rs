//! Logs, traces and metrics.

mod exporter;
mod logs;
mod metrics;
mod traces;

use anyhow::Result;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

pub(crate) use self::metrics::metrics_text;
pub use self::metrics::{Histogram, Shed, meter, seconds, watch_queue};
pub use self::traces::{Origin, begin_trace, continue_trace, flush, is_exporting, traceparent};
use crate::Settings;

/// Sets up logs, traces and metrics, once per process.
pub fn init(settings: &Settings) -> Result<()> {
    let exporter = exporter::from_variables();
    let trouble = exporter.as_ref().err().map(|error| format!("{error:#}"));
    tracing_subscriber::registry()
        .with(logs::layer(settings)?)
        .with(traces::layer(exporter.ok().flatten()))
        .try_init()?;
    // Such settings are often made for a whole cluster, and must not keep an emergency server from starting.
    trouble.into_iter().for_each(|cause| tracing::error!(cause, "traces are not exported"));
    metrics::init()
}
