//! The timers that depend on each other, with their relations. A relation that does not hold fails the build.

pub mod calls;
pub mod delivery;
pub mod replicas;
pub mod requests;

use std::time::Duration;

/// A length of time, or an instant on some clock, in microseconds.
pub type Micros = i64;

/// One millisecond.
pub const MILLISECOND: Micros = 1000;
/// One second.
pub const SECOND: Micros = 1000 * MILLISECOND;

/// The same as a [`Duration`]. A negative length is none.
pub const fn duration(length: Micros) -> Duration {
    Duration::from_micros(if length > 0 { length as u64 } else { 0 })
}

/// How long SIP tries a request, and so how long a next hop may keep one (RFC 3261 17.1.2.2).
pub const TIMER_F: Micros = 32 * SECOND;

const fn is_rising(lengths: &[Duration]) -> bool {
    match lengths {
        [first, second, ..] => first.as_micros() < second.as_micros() && is_rising(lengths.split_at(1).1),
        _ => true,
    }
}
