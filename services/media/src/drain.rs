//! A replica that has been told to stop asks for each of its calls to be moved, between two talk bursts if it can.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tocsin_bus::HandOver;
use tokio::time::{Instant, sleep};

use crate::Media;

const LOOK_EVERY: Duration = Duration::from_millis(50);
const ASK_EVERY: Duration = Duration::from_secs(1);
/// With so little time left, a talker is cut off rather than the call.
const LAST_CHANCE: Duration = Duration::from_secs(3);

pub async fn run(media: Arc<Media>, within: Duration) {
    let (deadline, mut asked_at) = (Instant::now() + within, HashMap::new());
    while Instant::now() < deadline {
        // This also gives NATS the time to stop sending new calls here.
        sleep(LOOK_EVERY).await;
        let calls = media.calls.lock().clone();
        // A bridge cannot be moved, so it is given all of the time.
        if calls.is_empty() && media.bridges.lock().is_empty() {
            return;
        }
        for (id, call) in calls {
            let may_move = call.talker().is_none() || Instant::now() + LAST_CHANCE > deadline;
            let is_due = asked_at.get(&id).is_none_or(|at: &Instant| at.elapsed() > ASK_EVERY);
            if let Some(group) = call.group().filter(|_| may_move && is_due) {
                asked_at.insert(id, Instant::now());
                let _ = media.bus.publish(&HandOver { group, replica: media.relay.replica }).await;
            }
        }
    }
    if let calls @ 1.. = media.calls.lock().len() {
        tracing::warn!(calls, "stopping with calls that no other replica has taken");
    }
}
