//! SSRCs for protected floor control. Two streams under one key must never have the same, on whichever replica and
//! after whichever restart, so PostgreSQL hands them out.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tocsin_timing::requests::WAIT_BRIEFLY;

use crate::Bus;

/// Asks for a block of numbers that nobody has had. The reply is the first of them.
#[derive(Debug, Serialize, Deserialize)]
pub struct AllotSsrcs {}

impl AllotSsrcs {
    /// How many there are in a block.
    pub const BLOCK: u32 = 1024;
}

/// Those that one process has been allotted, and has not used.
#[derive(Default)]
pub struct Ssrcs(Mutex<Vec<u32>>);

impl Ssrcs {
    /// Left over for whoever takes some at the same time.
    const SPARE: usize = 256;

    /// Gets more, if there may not be so many. Gives whether there are: if not, the caller's next try does it again.
    pub async fn stock(&self, bus: &Bus, count: usize) -> bool {
        while count > 0 && self.0.lock().len() < count + Self::SPARE {
            let Ok(Some(first)) = bus.request(&AllotSsrcs {}, WAIT_BRIEFLY).await else {
                tracing::warn!("cannot get SSRCs from the controlling service, which protected floor control needs");
                return self.0.lock().len() >= count;
            };
            self.0.lock().extend((first..first + AllotSsrcs::BLOCK).filter(|number| *number > 0));
        }
        true
    }

    /// One that is never given again.
    pub fn take(&self) -> Option<u32> {
        self.0.lock().pop()
    }
}
