//! Alerts while PostgreSQL is away: the shell around the rules of [`tocsin_delivery::spare`].
//!
//! | Module | Does |
//! |---|---|
//! | `accept` | Authorises an alert from memory and adds it to the spare stream, if its commit fails or is late |
//! | `accepted` | Remembers the alerts that PostgreSQL has, so that a repeated request does not raise one again |
//! | `entries` | Follows the stream, and takes over the entries of a replica that has died |
//! | `sender` | Delivers the entries that this replica holds |
//! | `hand_over` | Stores them in PostgreSQL once that is back, and removes them |
//! | `procedures` | The decisions of that, as pure functions |

pub mod accept;
pub mod accepted;
mod entries;
mod hand_over;
mod procedures;
mod sender;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tocsin_bus::Bus;
use tocsin_bus::spare::SpareAlert;
use tocsin_delivery::spare::Holder;
use tocsin_delivery::timing::Micros;
use tocsin_mcptt::McpttId;
use tokio::sync::Notify;
use uuid::Uuid;

use self::accepted::AcceptedKeys;
use crate::Controlling;
use crate::delivery::messages::Text;

/// A request's key, and a part of its members.
type PartId = (Uuid, u32);

fn part_id(alert: &SpareAlert) -> PartId {
    (alert.key, alert.part)
}

/// One replica's part.
pub struct Spare {
    /// Its name as a holder.
    id: Uuid,
    /// The holder's clock starts here.
    started: Instant,
    tables: Mutex<Tables>,
    accepted: AcceptedKeys,
    /// Wakes the task that starts attempts.
    may_have_work: Notify,
}

#[derive(Default)]
struct Tables {
    holder: Holder<PartId>,
    held: BTreeMap<PartId, Held>,
}

/// An entry of this replica's.
struct Held {
    alert: Arc<SpareAlert>,
    sequence: u64,
    stage: Stage,
    /// A reading of the stream that began before this says nothing about it.
    changed_at: Instant,
    /// How often the stream had been lost when it was added.
    losses: u64,
    is_new_heir: bool,
    /// Set while an earlier holder's entry may still be there, which this one has to outlast.
    has_earlier: bool,
    /// Whether this replica or an earlier holder may have sent it to anybody.
    may_have_sent: bool,
    /// By batch.
    texts: HashMap<Uuid, Text>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    OnlyInStream,
    /// PostgreSQL has the alert.
    Stored,
    /// It also has all that is known of its delivery.
    HandedOver,
    Removed,
}

impl Spare {
    pub fn new() -> Self {
        let (tables, accepted, may_have_work) = Default::default();
        Self { id: Uuid::new_v4(), started: Instant::now(), tables, accepted, may_have_work }
    }

    fn clock(&self, instant: Instant) -> Micros {
        instant.saturating_duration_since(self.started).as_micros() as Micros
    }

    fn with_tables<T>(&self, change: impl FnOnce(&mut Tables, Micros) -> T) -> T {
        let outcome = change(&mut self.tables.lock(), self.clock(Instant::now()));
        self.may_have_work.notify_one();
        outcome
    }

    /// The entries that are still in the stream, as far as this replica knows.
    fn held(&self) -> Vec<(Arc<SpareAlert>, Stage)> {
        let tables = self.tables.lock();
        tables.held.values().filter(|it| it.stage != Stage::Removed).map(|it| (it.alert.clone(), it.stage)).collect()
    }

    /// A sign of life ends a member's wait for the next retry.
    pub fn hear_from(&self, users: &[McpttId]) {
        if self.tables.lock().holder.count() > 0 {
            self.with_tables(|tables, _| tables.holder.hear_from(users));
        }
    }
}

pub async fn start(service: &Arc<Controlling>, bus: &Bus, shutdown_delay: Duration) -> Result<()> {
    bus.spare().keep_entries();
    let own = bus.at(service.spare.id);
    own.serve(service, sender::on_report).await?;
    own.serve(service, sender::on_released).await?;
    own.serve(service, entries::can_store).await?;
    // Not only once the directory is loaded, or the keys since the first reading of the table would be missed.
    bus.once(|| true).serve(service, accepted::on_accepted).await?;
    service.process.spawn_loop(accepted::follow(service.clone()));
    service.process.spawn_loop(accept::keep_adding_members(service.clone()));
    service.process.spawn_loop(entries::run(service.clone()));
    service.process.spawn_loop(sender::run(service.clone()));
    service.process.spawn_loop(hand_over::run(service.clone()));
    service.process.before_stopping(hand_over::finish(service.clone(), shutdown_delay));
    Ok(())
}
