//! Speech that no floor divides into bursts. For the record, it is divided by its pauses and by its length.

use std::time::{Duration, Instant};

use tocsin_mcptt::McpttId;

use crate::recording::Tape;

const PAUSE: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(20);

pub struct OpenBurst {
    pub user: McpttId,
    /// In microseconds of Unix time.
    pub since: i64,
    pub tape: Tape,
    began: Instant,
    pub last_heard: Instant,
}

impl OpenBurst {
    pub fn new(user: McpttId, now: Instant) -> Self {
        Self { user, since: tocsin_runtime::unix_micros(), tape: Tape::default(), began: now, last_heard: now }
    }

    pub fn ends_at(&self) -> Instant {
        (self.last_heard + PAUSE).min(self.began + LONGEST)
    }

    /// When its last packet came, in microseconds of Unix time.
    pub fn until(&self) -> i64 {
        self.since + (self.last_heard - self.began).as_micros() as i64
    }
}
