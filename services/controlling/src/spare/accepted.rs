//! The keys of the alerts that PostgreSQL has stored lately.
//!
//! A core may repeat a request after its alert has been cancelled. A replica that cannot ask PostgreSQL would raise
//! that again, so the replicas tell each other. Whatever one has missed, it reads from the table.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tocsin_bus::spare::Accepted;
use tocsin_database::within_deadline;
use tocsin_timing::requests::{REPEATS_WITHIN, WORK};
use tokio::time::sleep;
use uuid::Uuid;

use crate::{Controlling, repository};

const READ_EVERY: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(200);

/// Each with the instant until which a request with that key is a repeat.
#[derive(Default)]
pub struct AcceptedKeys(Mutex<HashMap<Uuid, Instant>>);

impl AcceptedKeys {
    pub fn has(&self, key: Uuid) -> bool {
        self.0.lock().get(&key).is_some_and(|until| *until > Instant::now())
    }

    /// Remembers a key for longer, if it is known.
    pub fn renew(&self, key: Uuid) {
        self.0.lock().entry(key).and_modify(|until| *until = Instant::now() + REPEATS_WITHIN);
    }

    fn note(&self, key: Uuid, age: Duration) {
        self.0.lock().entry(key).or_insert_with(|| Instant::now() + REPEATS_WITHIN.saturating_sub(age));
    }
}

/// To be called before the request is answered, and so before its alert can be cancelled.
pub async fn announce(service: &Controlling, key: Uuid) {
    service.spare.accepted.note(key, Duration::ZERO);
    let _ = service.bus.publish(&Accepted(key)).await;
}

pub async fn on_accepted(service: Arc<Controlling>, Accepted(key): Accepted) {
    service.spare.accepted.note(key, Duration::ZERO);
}

pub async fn follow(service: Arc<Controlling>) {
    let (keys, mut read_at) = (&service.spare.accepted, None::<Instant>);
    // Whatever is committed after the first reading must then be announced to this replica too.
    service.bus.flush().await;
    loop {
        // A request's row has the time at which its statement began.
        let (began, within) = (Instant::now(), read_at.map_or(REPEATS_WITHIN, |at| at.elapsed() + WORK));
        keys.0.lock().retain(|_, until| *until > began);
        if service.bus.has_jetstream()
            && let Ok(found) = within_deadline(missed(&service, within)).await
        {
            found.into_iter().for_each(|(key, age)| keys.note(key, age));
            read_at = Some(began);
        }
        sleep(if read_at.is_some() { READ_EVERY } else { RETRY }).await;
    }
}

/// A commit can be seen before the standby has it. Its alert must then still go out from the spare stream.
async fn missed(service: &Controlling, within: Duration) -> sqlx::Result<Vec<(Uuid, Duration)>> {
    let mut found = repository::accepted_within(&service.pool, within).await?;
    found.retain(|(key, _)| !service.spare.accepted.has(*key));
    // The standby gets commits in their order, so one write confirms all that could be seen before it.
    if let Some((newest, _)) = found.iter().min_by_key(|(_, age)| *age)
        && !repository::confirm(&service.pool, *newest).await?
    {
        return Err(sqlx::Error::RowNotFound);
    }
    Ok(found)
}
