//! The alerts that this replica has decided on lately, each with its group as the decision left it.
//!
//! The next request about such an alert, such as its cancellation, is decided without reading the group again. If the
//! group has changed after all, the commit fails, and the group is read.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tocsin_mcptt::{GroupId, McpttId};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use crate::repository::Loaded;

/// A cancellation can arrive before the edge has reported that the alert was delivered. Waiting this long for that
/// report lets the cancellation start with its commit, which saves several statements.
const WAIT_FOR_REPORTS: Duration = Duration::from_millis(10);
/// Later than this, some member is slow.
const REPORTS_WITHIN: Duration = Duration::from_secs(1);
const KEPT_FOR: Duration = Duration::from_secs(300);
/// The newest are kept, up to so many members in all. An alert's own texts count for a hundred.
const MOST_MEMBERS: usize = 100_000;

#[derive(Default)]
pub struct GroupCache(Mutex<Tables>);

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
    /// How many of the decision's batches are still in the outbox, as far as this replica knows.
    unfinished: watch::Receiver<usize>,
    group: Option<Loaded>,
    since: Instant,
}

impl GroupCache {
    pub fn note(&self, key: (GroupId, McpttId), batches: Vec<Uuid>, group: Option<Loaded>, directory_version: i64) {
        let (mut tables, (count, unfinished), since) = (self.0.lock(), watch::channel(batches.len()), Instant::now());
        if std::mem::replace(&mut tables.directory_version, directory_version) != directory_version {
            tables.alerts.clear();
        }
        tables.batches.extend(batches.into_iter().map(|batch| (batch, (count.clone(), since))));
        tables.alerts.insert(key, Entry { unfinished, group, since });
    }

    /// An attempt is over, and has perhaps finished its batch.
    pub fn note_end(&self, batch: Uuid, is_finished: bool) {
        if let Some((count, _)) = self.0.lock().batches.remove(&batch).filter(|_| is_finished) {
            count.send_modify(|count| *count -= 1);
        }
    }

    /// Waits a moment for the reports on the last decision, and gives the group as that has left it, if it is known.
    pub async fn take(&self, key: &(GroupId, McpttId), directory_version: i64) -> Option<Loaded> {
        let mut entry = {
            let mut tables = self.0.lock();
            tables.alerts.remove(key).filter(|_| tables.directory_version == directory_version)?
        };
        let _ = timeout(WAIT_FOR_REPORTS, entry.unfinished.wait_for(|count| *count == 0)).await;
        entry.group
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
                tables.alerts.retain(|_, entry| entry.since > too_old);
            }
        }
    }
}

impl Entry {
    fn members(&self) -> usize {
        let definition = self.group.as_ref().and_then(|loaded| loaded.group.definition.as_ref());
        100 + definition.map_or(0, |definition| definition.members.len())
    }
}
