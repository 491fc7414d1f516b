//! What every Tocsin process has: settings, telemetry, probes and an orderly end.

mod media_ports;
mod plain;
mod probes;
mod process;
pub mod settings;
pub mod telemetry;

pub use media_ports::MediaPorts;
pub use plain::in_plain_words;
pub use process::{Process, termination};
pub use settings::Settings;

/// The wall clock, in microseconds of Unix time.
pub fn unix_micros() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

/// Lets this process open as many sockets as the system allows it.
pub fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}
