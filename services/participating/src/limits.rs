//! Keeps one faulty client from using up the service.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tocsin_bus::SipResponse;
use tocsin_mcptt::McpttId;
use tocsin_runtime::telemetry::Shed;

/// A user may send their whole allowance at once, and gets it back over this time.
const PERIOD: Duration = Duration::from_secs(60);

/// Each has an allowance of its own, so that a flood of reports leaves a user their alerts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Emergency,
    Cancellation,
    Report,
    Other,
}

pub struct Limits {
    /// The time in which one request is earned back.
    cost: Duration,
    /// When each allowance is whole again. Only users of the directory come here.
    whole_at: Mutex<HashMap<(McpttId, Kind), Instant>>,
    shed: Shed,
}

impl Limits {
    /// 0 is no limit.
    pub fn new(allowance: u32) -> Self {
        Self {
            cost: PERIOD.checked_div(allowance).unwrap_or_default(),
            whole_at: Mutex::default(),
            shed: Shed::new("sender"),
        }
    }

    /// Counts a request, or gives its refusal.
    pub fn refusal(&self, user: &McpttId, kind: Kind) -> Option<SipResponse> {
        (!self.admits(user, kind, Instant::now())).then(|| {
            self.shed.count();
            SipResponse::try_again().because("this user has sent too many requests")
        })
    }

    fn admits(&self, user: &McpttId, kind: Kind, now: Instant) -> bool {
        let mut all = self.whole_at.lock();
        // Those who owe nothing are forgotten before the table grows.
        if all.len() == all.capacity() {
            all.retain(|_, whole_at| *whole_at > now);
            let kept = all.len();
            all.reserve(kept.max(1024));
        }
        let whole_at = all.entry((user.clone(), kind)).or_insert(now);
        let later = (*whole_at).max(now) + self.cost;
        (later <= now + PERIOD).then(|| *whole_at = later).is_some()
    }
}

#[test]
fn an_allowance_is_spent_at_once_and_comes_back_bit_by_bit() {
    let (limits, start, alice) = (Limits::new(200), Instant::now(), "sip:alice@example.org".parse().unwrap());
    let admitted = |seconds| {
        (0..1000).filter(|_| limits.admits(&alice, Kind::Emergency, start + Duration::from_secs(seconds))).count()
    };
    assert_eq!([0, 0, 3, 600].map(admitted), [200, 0, 10, 200]);
}
