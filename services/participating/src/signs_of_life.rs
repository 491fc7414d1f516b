//! Who has been heard from. The controlling function then tries at once whatever they are owed, and the control room sees when.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::Mutex;
use tocsin_bus::{Bus, HeardFrom};
use tocsin_database::{Pool, joined, within_deadline};
use tocsin_mcptt::McpttId;
use tokio::time::sleep;

/// Each time, the controlling function looks through everyone who is unreached.
const PASS_ON_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SignsOfLife {
    to_pass_on: Mutex<HashSet<McpttId>>,
    to_store: Mutex<HashSet<McpttId>>,
}

impl SignsOfLife {
    /// For those who have reported a position, which is stored with its time anyway.
    pub fn note_located<'a>(&self, users: impl IntoIterator<Item = &'a McpttId>) {
        self.to_pass_on.lock().extend(users.into_iter().cloned());
    }

    pub fn note(&self, user: &McpttId) {
        self.note_located([user]);
        self.to_store.lock().insert(user.clone());
    }

    pub async fn keep_passing_on(&self, bus: &Bus, pool: &Pool) {
        // Should either be lost, a user waits for their next retry, or seems to have been silent for longer.
        let passing_on = async {
            loop {
                sleep(PASS_ON_EVERY).await;
                let users = Vec::from_iter(std::mem::take(&mut *self.to_pass_on.lock()));
                if !users.is_empty() {
                    let _ = bus.publish(&HeardFrom(users)).await;
                }
            }
        };
        let storing = async {
            // Replicas that lock rows in the same order cannot deadlock.
            let query =
                "INSERT INTO last_requests SELECT user_id, now() FROM string_to_table($1, ' ') user_id ORDER BY 1
                         ON CONFLICT (user_id) DO UPDATE SET at = now()";
            loop {
                sleep(PASS_ON_EVERY).await;
                let users = joined(&std::mem::take(&mut *self.to_store.lock()));
                if !users.is_empty() {
                    let _ = within_deadline(sqlx::query(query).bind(users).execute(pool)).await;
                }
            }
        };
        tokio::join!(passing_on, storing);
    }
}
