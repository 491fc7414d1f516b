//! Reads an incident's record.

pub mod calls;
pub mod people;
pub mod reach;
pub mod timeline;

use jiff::Timestamp;
use jiff::tz::Offset;
use tocsin_timing::Micros;

/// As RFC 3339 has it. All have the same length, so that they sort as texts.
pub fn time(at: Micros) -> String {
    format!("{:.6}", Timestamp::from_microsecond(at).unwrap_or_default().display_with_offset(Offset::UTC))
}
