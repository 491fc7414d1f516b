use std::fmt;
use std::time::Duration;

/// Durations, shown by their percentiles.
#[derive(Default)]
pub struct Samples(pub Vec<Duration>);

impl fmt::Display for Samples {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        let Some(last) = sorted.len().checked_sub(1) else { return out.write_str("no samples") };
        let at = |share: f64| sorted[(last as f64 * share).ceil() as usize].as_secs_f64() * 1e3;
        write!(out, "p50 {:.2} ms, p99 {:.2} ms, max {:.1} ms, of {}", at(0.5), at(0.99), at(1.0), sorted.len())
    }
}
