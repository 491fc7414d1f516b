//! What every Tocsin process has: settings, telemetry, probes and an orderly end.

mod probes;
mod process;
pub mod settings;
pub mod telemetry;

pub use process::{Process, termination};
pub use settings::Settings;
