//! What makes an incident of an alert. The rules are in `tocsin_incidents`.
//!
//! | Module | Does |
//! |---|---|
//! | `handling` | Takes, notes and closes; ends a call or an emergency for a dispatcher |
//! | `deadlines` | Finds the incidents whose time has come |
//! | `escalation`, `button_test` | What then happens to them |
//! | `emergencies`, `elsewhere` | The incidents that are no alert of ours |
//! | `member_changes`, `call_records` | Add to the record, in the commit of each change |

mod button_test;
pub mod call_records;
mod deadlines;
mod elsewhere;
pub mod emergencies;
pub mod escalation;
mod handling;
pub mod member_changes;
mod recordings;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tocsin_bus::{Bus, DeliveryProgressed};
use tocsin_database::{Pool, StatementBatcher};
use uuid::Uuid;

use crate::Controlling;

const TELL_OF_PROGRESS_EVERY: Duration = Duration::from_millis(250);

pub struct Incidents {
    sightings: StatementBatcher<elsewhere::Sighted>,
    bursts: StatementBatcher<call_records::Burst>,
    /// The alerts whose counts have changed since the API was last told.
    progressed: Mutex<HashSet<Uuid>>,
    /// The same since the readers of participant lists were.
    unlisted: Mutex<HashSet<Uuid>>,
}

impl Incidents {
    pub fn new(pool: &Pool) -> Self {
        Self {
            sightings: StatementBatcher::new(pool),
            bursts: StatementBatcher::new(pool),
            progressed: Mutex::default(),
            unlisted: Mutex::default(),
        }
    }

    pub fn note_progress(&self, alert: Uuid) {
        self.progressed.lock().insert(alert);
    }
}

pub async fn start(service: &Arc<Controlling>, bus: &Bus) -> Result<()> {
    bus.serve(service, handling::on_handle).await?;
    bus.serve(service, handling::on_end).await?;
    bus.serve(service, button_test::on_set).await?;
    bus.serve(service, elsewhere::on_alert).await?;
    bus.serve(service, call_records::on_talked).await?;
    bus.serve(service, recordings::on_recorded).await?;
    service.process.spawn_loop(deadlines::run(service.clone()));
    let watched = service.clone();
    let unlisted = move || std::mem::take(&mut *watched.incidents.unlisted.lock());
    service.process.spawn_loop(crate::adhoc::participants::run(service.clone(), unlisted));
    service.process.spawn_loop(tell_of_progress(service.clone()));
    Ok(())
}

async fn tell_of_progress(service: Arc<Controlling>) {
    loop {
        tokio::time::sleep(TELL_OF_PROGRESS_EVERY).await;
        let alerts = Vec::from_iter(service.incidents.progressed.lock().drain());
        if !alerts.is_empty() {
            service.incidents.unlisted.lock().extend(&alerts);
            let _ = service.bus.publish(&DeliveryProgressed(alerts)).await;
        }
    }
}
