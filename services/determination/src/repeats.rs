//! Tells the repeat of a report from a new one. No I/O and no clock.
//!
//! A report is dated by its arrival. A SIP core that fails over sends it again, perhaps to another edge and after a
//! newer one, and that copy must not move its sender back.

use std::collections::HashSet;
use std::time::Duration;

use uuid::Uuid;

/// Twice as long as a SIP request is tried (RFC 3261 17.1.2.2).
const REMEMBERED_FOR: Duration = Duration::from_secs(64);

/// The keys of the requests that brought positions, for between one and two times [`REMEMBERED_FOR`].
#[derive(Default)]
pub struct RecentReports {
    newer: HashSet<u64>,
    older: HashSet<u64>,
    /// When `newer` was begun, in microseconds of Unix time.
    since: i64,
}

impl RecentReports {
    /// Remembers a request, and says whether it is the first with its key.
    pub fn is_new(&mut self, key: Uuid, now: i64) -> bool {
        if now - self.since >= REMEMBERED_FOR.as_micros() as i64 {
            self.older = std::mem::take(&mut self.newer);
            self.since = now;
        }
        // A key is a hash, so half of it is enough.
        let (key, _) = key.as_u64_pair();
        !self.older.contains(&key) && self.newer.insert(key)
    }
}

#[test]
fn a_repeat_is_known_for_a_minute_and_forgotten_in_time() {
    let mut recent = RecentReports::default();
    let mut is_new = |key, second: i64| recent.is_new(Uuid::from_u64_pair(key, 0), second * 1_000_000);
    assert!(is_new(1, 63));
    assert!(!is_new(1, 63));
    assert!(is_new(2, 64));
    assert!(!is_new(1, 127));
    assert!(is_new(1, 128));
}
