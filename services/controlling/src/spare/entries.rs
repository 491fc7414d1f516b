//! Which entries of the spare stream this replica holds.
//!
//! To take an entry over, a replica adds a copy with the next generation. JetStream takes only the first such copy.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::iter;
use tocsin_bus::spare::{CanStore, Contents, Entry, SpareAlert};
use tocsin_delivery::Destination;
use tocsin_delivery::spare::Standing;
use tocsin_delivery::timing::{LEASE, READ_SPARE_EVERY, duration};
use tokio::time::sleep;
use uuid::Uuid;

use super::{Held, PartId, Stage, part_id, procedures};
use crate::Controlling;
use crate::delivery::messages;
use crate::group::Group;

const AT_ONCE: usize = 32;
/// A holder that cannot reach PostgreSQL loses its entries once another replica has been able to for this long.
const CUT_OFF_FOR: Duration = Duration::from_secs(3);

/// Adds an entry that this replica is to hold.
pub async fn add(service: &Controlling, alert: SpareAlert, is_heir: bool) -> Result<()> {
    let (asked_at, losses) = (Instant::now(), service.bus.spare().contents().losses);
    let Some(sequence) = service.bus.spare().add(&alert).await? else { return Ok(()) };
    let id = part_id(&alert);
    hold(service, alert, sequence, losses).await?;
    if !is_heir {
        service.spare.with_tables(|tables, _| tables.holder.see(id, service.spare.clock(asked_at)));
    }
    Ok(())
}

async fn hold(service: &Controlling, alert: SpareAlert, sequence: u64, losses: u64) -> Result<()> {
    let directory = service.directory.last_view().await?;
    let group = Group::from_memory(&directory, &alert.group).await?;
    let mut rows =
        messages::rows(&directory, &group, &BTreeMap::new(), &procedures::notices(&alert), service.retry_for)?;
    // The interworking function reads the stream itself.
    rows.retain(|row| row.batch.message.destination != Destination::Radio);
    let texts = rows.iter().map(|row| Ok((row.batch.id, serde_json::from_str(&row.text)?))).collect::<Result<_>>()?;
    let (id, is_new_heir, stage, changed_at) =
        (part_id(&alert), alert.generation > 0, Stage::OnlyInStream, Instant::now());
    let held = Held {
        alert: alert.into(),
        sequence,
        stage,
        changed_at,
        losses,
        is_new_heir,
        has_earlier: is_new_heir,
        may_have_sent: is_new_heir,
        texts,
    };
    service.spare.with_tables(|tables, now| {
        if tables.held.get(&id).is_none_or(|known| known.alert.generation < held.alert.generation) {
            tables.holder.forget(id);
            tables.holder.hold(id, rows.into_iter().map(|row| row.batch).collect(), now);
            tables.held.insert(id, held);
        }
    });
    Ok(())
}

pub async fn run(service: Arc<Controlling>) {
    let following = async {
        let mut readings = service.bus.spare().readings();
        while readings.changed().await.is_ok() {
            let contents = readings.borrow_and_update().clone();
            follow(&service, &contents).await;
        }
    };
    let watching_others = async {
        let mut could_store_since = Instant::now();
        loop {
            sleep(duration(READ_SPARE_EVERY)).await;
            if service.directory.is_away() {
                could_store_since = Instant::now();
            }
            if service.directory.is_loaded() {
                take_over_orphans(&service, could_store_since.elapsed() > CUT_OFF_FOR).await;
            }
        }
    };
    tokio::join!(following, watching_others);
}

/// The entries of each part, the latest generation last.
fn by_part(contents: &Contents) -> HashMap<PartId, Vec<&Entry>> {
    let mut parts: HashMap<PartId, Vec<&Entry>> = HashMap::new();
    contents.entries.values().for_each(|entry| parts.entry(part_id(&entry.alert)).or_default().push(entry));
    parts.values_mut().for_each(|entries| entries.sort_by_key(|entry| entry.alert.generation));
    parts
}

/// What a reading calls for, beyond the tables.
enum Task {
    /// The stream has lost it.
    AddAgain(Arc<SpareAlert>),
    RemoveEarlier(PartId, Vec<u64>),
}

async fn follow(service: &Controlling, contents: &Contents) {
    let (Some(read_at), parts, spare) = (contents.read_at, by_part(contents), &service.spare) else { return };
    // An entry may be there although its acknowledgement was lost.
    for entry in parts.values().filter_map(|entries| entries.last()).filter(|it| it.alert.holder == spare.id) {
        let id = part_id(&entry.alert);
        if spare.tables.lock().held.get(&id).is_none_or(|held| held.alert.generation < entry.alert.generation) {
            let _ = hold(service, entry.alert.clone(), entry.sequence, contents.losses).await;
        }
    }
    let mut tasks = Vec::new();
    spare.with_tables(|tables, _| {
        tables.held.retain(|id, held| {
            let found = parts.get(id).map_or(&[][..], Vec::as_slice);
            let (own, generations) =
                (held.alert.generation, Vec::from_iter(found.iter().map(|it| it.alert.generation)));
            match Standing::of(own, &generations, held.is_new_heir) {
                _ if read_at < held.changed_at => {}
                _ if held.stage == Stage::Removed => return false,
                _ if found.is_empty() && held.losses != contents.losses => {
                    tasks.push(Task::AddAgain(held.alert.clone()))
                }
                Standing::Sole => {
                    (held.sequence, held.losses, held.has_earlier) = (found[0].sequence, contents.losses, false);
                    tables.holder.see(*id, spare.clock(read_at));
                }
                Standing::BesideEarlier => {
                    held.is_new_heir = false;
                    let earlier = found.iter().filter(|it| it.alert.generation < own);
                    tasks.push(Task::RemoveEarlier(*id, earlier.map(|it| it.sequence).collect()));
                }
                Standing::TakenOver => {
                    tables.holder.forget(*id);
                    return false;
                }
                Standing::StoredByAnother => {
                    (held.is_new_heir, held.has_earlier) = (false, false);
                    tables.holder.stop(*id);
                }
            }
            true
        });
    });
    // Whatever fails here is found again in the next reading.
    iter(tasks)
        .for_each_concurrent(AT_ONCE, |task| async { drop(carry_out(service, task, contents.losses).await) })
        .await;
}

async fn carry_out(service: &Controlling, task: Task, losses: u64) -> Result<()> {
    match task {
        Task::AddAgain(alert) => {
            tracing::error!(group = %alert.group, "JetStream has lost an alert; adding it again");
            service.bus.spare().add(&alert).await?;
        }
        Task::RemoveEarlier(id, sequences) => {
            for sequence in sequences {
                // Noted first, in case the answer is lost.
                service.spare.with_tables(|tables, now| tables.holder.take_over(id, now));
                service.bus.spare().remove(sequence, losses).await?;
            }
            service.spare.with_tables(|tables, now| tables.holder.take_over(id, now));
        }
    }
    Ok(())
}

pub async fn can_store(service: Arc<Controlling>, _: CanStore) -> bool {
    !service.directory.is_away()
}

async fn take_over_orphans(service: &Controlling, can_store: bool) {
    let holders = service.bus.spare().contents().entries.values().map(|it| it.alert.holder).collect::<HashSet<Uuid>>();
    for holder in holders.into_iter().filter(|holder| *holder != service.spare.id) {
        match service.bus.at(holder).request(&CanStore, duration(LEASE) / 2).await {
            Ok(can) if can || !can_store => continue,
            _ => {}
        }
        let Ok(contents) = service.bus.spare().read().await else { return };
        let latest = by_part(&contents).into_values().filter_map(|entries| entries.last().copied());
        let inherit = |Entry { alert, .. }: &Entry| SpareAlert {
            generation: alert.generation + 1,
            holder: service.spare.id,
            ..alert.clone()
        };
        let copies = Vec::from_iter(latest.filter(|entry| entry.alert.holder == holder).map(inherit));
        if !copies.is_empty() {
            tracing::warn!(entries = copies.len(), "taking over alerts from a replica that is gone or cut off");
        }
        iter(copies).for_each_concurrent(AT_ONCE, |copy| async { drop(add(service, copy, true).await) }).await;
    }
}
