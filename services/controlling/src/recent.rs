//! The alerts that this replica has decided on lately, each with its group as the decision left it.
//!
//! If every member's answer is reported here, the next word on the alert, such as its cancellation, is decided without
//! reading the group again. That commits only if the group's version is the same and its outbox empty.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tocsin_mcptt::{GroupId, McpttId};
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use crate::repository::Loaded;

/// A word that overtakes the reports on the last one would have to be stored as waiting, and claimed later.
const WAIT_FOR_REPORTS: Duration = Duration::from_millis(10);
/// Later than this, a report has gone to another replica, or some member is slow.
const REPORTS_WITHIN: Duration = Duration::from_secs(1);
const KEPT_FOR: Duration = Duration::from_secs(300);
/// The newest are kept, up to so many members in all. An alert's own texts count for a hundred.
const MOST_MEMBERS: usize = 100_000;

#[derive(Default)]
pub struct Recent(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    /// That of every outcome, which holds on to parts of the directory.
    directory_version: i64,
    /// By group and originator.
    alerts: HashMap<(GroupId, McpttId), Entry>,
    /// Each batch with the count that it is part of.
    batches: HashMap<Uuid, (watch::Sender<usize>, Instant)>,
}

struct Entry {
    /// Keeps the words that wait for reports in the order in which they came.
    queue: Arc<tokio::sync::Mutex<()>>,
    decided: Option<Decided>,
    since: Instant,
}

struct Decided {
    /// How many of its batches are still in the outbox, as far as this replica knows.
    unfinished: watch::Receiver<usize>,
    /// The group without them.
    outcome: Option<Loaded>,
}

impl Recent {
    pub fn note(
        &self,
        group: &GroupId,
        originator: &McpttId,
        batches: Vec<Uuid>,
        outcome: Option<Loaded>,
        directory_version: i64,
    ) {
        let (mut tables, (count, unfinished), since) = (self.0.lock(), watch::channel(batches.len()), Instant::now());
        if std::mem::replace(&mut tables.directory_version, directory_version) != directory_version {
            tables.alerts.values_mut().for_each(|entry| entry.decided = None);
        }
        tables.batches.extend(batches.into_iter().map(|batch| (batch, (count.clone(), since))));
        let key = (group.clone(), originator.clone());
        let queue = tables.alerts.remove(&key).map(|entry| entry.queue).unwrap_or_default();
        tables.alerts.insert(key, Entry { queue, decided: Some(Decided { unfinished, outcome }), since });
    }

    /// An attempt is over, and has perhaps finished its batch.
    pub fn end(&self, batch: Uuid, is_finished: bool) {
        if let Some((count, _)) = self.0.lock().batches.remove(&batch).filter(|_| is_finished) {
            count.send_modify(|count| *count -= 1);
        }
    }

    /// Waits a moment for the last word's reports, and gives the group as that word has left it, if it is known. Later
    /// words stay behind while the guard is held.
    pub async fn take(
        &self,
        group: &GroupId,
        originator: &McpttId,
        directory_version: i64,
    ) -> Option<(OwnedMutexGuard<()>, Option<Loaded>)> {
        let (key, until) = ((group.clone(), originator.clone()), Instant::now() + WAIT_FOR_REPORTS);
        let queue = self.0.lock().alerts.get(&key)?.queue.clone();
        let place = queue.lock_owned().await;
        let known = async {
            let mut decided = {
                let mut tables = self.0.lock();
                tables.alerts.get_mut(&key)?.decided.take().filter(|_| tables.directory_version == directory_version)?
            };
            timeout_at(until, decided.unfinished.wait_for(|count| *count == 0)).await.ok()?.ok()?;
            decided.outcome
        };
        Some((place, known.await))
    }

    pub async fn forget_old_ones(&self) {
        loop {
            tokio::time::sleep(REPORTS_WITHIN / 2).await;
            let mut tables = self.0.lock();
            tables.batches.retain(|_, (_, since)| since.elapsed() < REPORTS_WITHIN);
            let mut ages = Vec::from_iter(tables.alerts.values().map(|entry| (entry.since, entry.members())));
            ages.sort_unstable();
            let mut members = 0;
            let too_old = ages.into_iter().rfind(|(since, more)| {
                members += more;
                members > MOST_MEMBERS || since.elapsed() > KEPT_FOR
            });
            if let Some((too_old, _)) = too_old {
                tables.alerts.retain(|_, entry| entry.since > too_old || Arc::strong_count(&entry.queue) > 1);
            }
        }
    }
}

impl Entry {
    fn members(&self) -> usize {
        let group = self.decided.as_ref().and_then(|decided| Some(&decided.outcome.as_ref()?.group));
        100 + group.and_then(|group| group.definition.as_ref()).map_or(0, |definition| definition.members.len())
    }
}
