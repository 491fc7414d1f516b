//! Starts the attempts of the entries that this replica holds, and takes their reports.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tocsin_bus::{Released, Renewal, Report, Stage};
use tocsin_delivery::Reservation;
use tocsin_delivery::spare::Started;
use tocsin_delivery::timing::{POLL, duration};
use tokio::time::timeout;

use super::{PartId, Tables};
use crate::Controlling;
use crate::delivery::messages::Text;
use crate::delivery::reports;
use crate::delivery::sender::{self, Leased, Source, Ticket};

pub async fn run(service: Arc<Controlling>) {
    let (spare, mut polled_at) = (&service.spare, Instant::now());
    loop {
        let is_idle = spare.tables.lock().holder.count() == 0;
        let _ = timeout(if is_idle { Duration::MAX } else { duration(POLL) }, spare.may_have_work.notified()).await;
        if polled_at.elapsed() >= duration(POLL) {
            polled_at = Instant::now();
            spare.tables.lock().holder.poll(spare.clock(polled_at));
        }
        while let Some((Started { work, members, claim, reservation, .. }, text)) = next(&service) {
            let leased = Leased { work: &work, members: &members, claim, reservation, source: Source::Spare(spare.id) };
            sender::dispatch(&service, leased, Ok(text)).await;
        }
    }
}

fn next(service: &Controlling) -> Option<(Started<PartId>, Text)> {
    let (spare, mut tables) = (&service.spare, service.spare.tables.lock());
    let Tables { holder, held } = &mut *tables;
    loop {
        let started = holder.next(spare.clock(Instant::now()))?;
        // Once PostgreSQL has the alert, its cancellation may have been accepted before this entry was added.
        match held.get_mut(&started.key).filter(|held| !spare.accepted.has(held.alert.key)) {
            Some(held) => {
                held.may_have_sent = true;
                let text = held.texts[&started.work.batch].clone();
                return Some((started, text));
            }
            None => {
                holder.stop(started.key);
                holder.scheduler.release(started.reservation);
            }
        }
    }
}

pub async fn on_released(service: Arc<Controlling>, released: Released) {
    service.spare.with_tables(|tables, _| tables.holder.scheduler.release(Reservation(released.reservation)));
}

pub async fn on_report(service: Arc<Controlling>, report: Report) -> Option<Renewal> {
    let ticket: Ticket = serde_json::from_str(report.ticket.get()).ok()?;
    let outcome = reports::outcome(&ticket, &report);
    let renewal = service.spare.with_tables(|Tables { holder, held }, now| {
        if let Some((_, reservation)) = ticket.owner.filter(|_| report.stage == Stage::Over) {
            holder.scheduler.release(Reservation(reservation));
            holder.scheduler.refund(&ticket.destination(), ticket.reached_by_retry(&outcome));
        }
        // Only the other clients of these users are tried again.
        if !report.reached_in_part.is_empty() {
            for text in held.values_mut().filter_map(|held| held.texts.get_mut(&ticket.batch)) {
                let new = report.reached_in_part.iter().map(|(_, to)| to).filter(|to| !text.told.contains(to));
                text.told.extend(Vec::from_iter(new.cloned()));
            }
        }
        holder.report(ticket.batch, ticket.attempt, &outcome, now)
    });
    match renewal {
        Some(renewal) => Some(reports::answer(renewal)),
        // The alert has been handed over, and a late answer may call for a correction.
        None => reports::on_report(service, report).await,
    }
}
