//! Tells the controlling function who has sent a request, so that whatever they are owed is tried at once.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use tocsin_bus::{Bus, HeardFrom};
use tocsin_mcptt::McpttId;

/// Each time, the controlling function looks through everyone who is unreached.
const PASS_ON_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SignsOfLife(Mutex<HashSet<McpttId>>);

impl SignsOfLife {
    pub fn note<'a>(&self, users: impl IntoIterator<Item = &'a McpttId>) {
        self.0.lock().extend(users.into_iter().cloned());
    }

    pub async fn keep_passing_on(&self, bus: &Bus) {
        loop {
            tokio::time::sleep(PASS_ON_EVERY).await;
            let users: Vec<McpttId> = std::mem::take(&mut *self.0.lock()).into_iter().collect();
            if !users.is_empty() {
                // Should this be lost, they wait for their next retry.
                let _ = bus.publish(&HeardFrom(users)).await;
            }
        }
    }
}
