//! What comes back from the edges: reports on attempts, room in the window, and check-ins.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tocsin_bus::{CheckIn, Released, Renewal, Report, Slot, Stage};
use tocsin_database::within_deadline;
use tocsin_delivery::timing::{MILLISECOND, Micros};
use tocsin_delivery::{self as rules, Destination, Reservation, Slots, Work};

use super::messages::Purpose;
use super::sender::{Ticket, is_overtaken};
use super::store::Told;
use super::{Delivery, follow_ups};
use crate::decision::AlertState;
use crate::repository::Scope;
use crate::{Controlling, adhoc};

pub async fn on_check_in(service: Arc<Controlling>, CheckIn { edge, reported_until, .. }: CheckIn) -> Option<Micros> {
    within_deadline(service.delivery.outbox.check_in(edge, reported_until)).await.ok()
}

pub async fn on_released(service: Arc<Controlling>, released: Released) {
    let not_partners = if released.is_radio { Destination::Radio } else { Destination::Own };
    let destination = released.partner.map_or(not_partners, Destination::Partner);
    service.delivery.with_scheduler(|scheduler, _| {
        scheduler.refund(&destination, released.reached_by_retry);
        scheduler.release(Reservation(released.reservation));
    });
}

pub async fn on_report(service: Arc<Controlling>, report: Report) -> Option<Renewal> {
    let log =
        |error: &anyhow::Error| tracing::warn!(%error, "cannot record a delivery report, so members may be told twice");
    within_deadline(take(&service, report)).await.inspect_err(log).ok().map(answer)
}

/// As it goes to the edge.
pub fn answer(renewal: rules::Renewal) -> Renewal {
    Renewal { wanted: renewal.wanted.iter().collect(), milliseconds: (renewal.length / MILLISECOND) as u64 }
}

fn slots(ticket: &Ticket, slots: &[Slot]) -> Slots {
    slots.iter().copied().collect::<Slots>() & Slots::all(ticket.size)
}

/// A report as the rules take it.
pub fn outcome(ticket: &Ticket, report: &Report) -> rules::Report {
    rules::Report {
        stage: if report.stage == Stage::Running { rules::Stage::Running } else { rules::Stage::Over },
        reached: slots(ticket, &report.reached),
        settled: slots(ticket, &report.settled),
        at_next_hop: slots(ticket, &report.held),
        revision: report.held_revision,
    }
}

async fn take(service: &Arc<Controlling>, report: Report) -> Result<rules::Renewal> {
    let (ticket, delivery): (Ticket, _) = (serde_json::from_str(report.ticket.get())?, &service.delivery);
    let owner = ticket.owner.filter(|_| report.stage == Stage::Over);
    // The next batch need not wait for this one's report to be stored.
    if let Some((_, reservation)) = owner.filter(|(replica, _)| *replica == delivery.replica) {
        delivery.release(Reservation(reservation));
    }
    let mut outcome = outcome(&ticket, &report);
    let answered = outcome.reached | report.reached_in_part.iter().map(|(slot, _)| *slot).collect();
    outcome.reached = outcome.reached
        | act_on_refusal(service, &ticket, slots(&ticket, &report.refused)).await?
        | act_on_several_clients(service, &ticket, &report).await?;
    let mut told = None;
    if let Purpose::Alert(state) = &ticket.purpose {
        // The interworking function keeps the order by itself.
        if !report.reached_late.is_empty() && !ticket.is_radio {
            follow_ups::recheck_after(service, Duration::ZERO, &ticket.group, state, &report.reached_late).await?;
        }
        told = ticket.alert.map(|alert| Told {
            alert,
            stands: state.stands,
            is_radio: ticket.is_radio,
            members: answered,
        });
    }
    let mut renewal = store(delivery, &ticket, &outcome, told).await?;
    told.into_iter().filter(|it| !it.members.is_empty()).for_each(|it| service.incidents.note_progress(it.alert));
    if !renewal.wanted.is_empty() && is_overtaken(service, &ticket.group, &ticket.purpose) {
        renewal.wanted = Slots::NONE;
    }
    if let Some((replica, reservation)) = owner {
        let mut released = Released::new(reservation);
        released.reached_by_retry = ticket.reached_by_retry(&outcome);
        (released.partner, released.is_radio) = (ticket.partner, ticket.is_radio);
        match replica == delivery.replica {
            true => on_released(service.clone(), released).await,
            // Should this be lost, the room comes back when the lease would have run out.
            false => _ = service.bus.at(replica).publish(&released).await,
        }
    }
    Ok(renewal)
}

async fn store(
    delivery: &Delivery,
    ticket: &Ticket,
    report: &rules::Report,
    told: Option<Told>,
) -> Result<rules::Renewal> {
    if report.finishes(ticket.size) {
        let reported_at = Instant::now();
        delivery.wait_for_other_batches(&ticket.group).await;
        if let Some(freed) =
            delivery.outbox.remove_if_finished_at(ticket.batch, ticket.attempt, told, reported_at).await?
        {
            delivery.schedule(freed.into_iter().map(Work::at_once));
            return Ok(rules::Renewal::default());
        }
    }
    while let Some(stored) = delivery.outbox.read(ticket.batch, false).await? {
        let (reading, state) = (&stored.reading, &stored.reading.batch.state);
        let settled = rules::settle(&reading.batch, ticket.attempt, report, reading.now);
        let told = told.map(|told| Told { members: told.members & (state.pending | state.in_flight), ..told });
        if delivery.outbox.write(&stored, Vec::from_iter(settled.write), told).await? {
            let newer = reading.newer().filter(|_| settled.frees_newer).map(|batch| batch.work().at_once());
            delivery.schedule(newer.chain(settled.next));
            return Ok(settled.renewal);
        }
    }
    Ok(rules::Renewal::default())
}

/// A partner's 403 or 404 answers a question about its members. Gives whoever is not to be asked again.
async fn act_on_refusal(service: &Arc<Controlling>, ticket: &Ticket, refused: Slots) -> Result<Slots> {
    match &ticket.purpose {
        Purpose::Ask(partner, criteria) if !refused.is_empty() => {
            tracing::warn!(partner, group = %ticket.group, "a partner refuses the criteria; it will be asked again");
            let take = |group: &_| Ok(adhoc::members::take_refusal(group, partner, criteria));
            let directory = service.directory.view().await?;
            let _ = service.transact(&directory, &ticket.group, Scope::AllAlerts, None, take).await?;
            Ok(refused)
        }
        Purpose::Stop => Ok(refused),
        _ => Ok(Slots::NONE),
    }
}

/// Some members have answered on only some of their clients. Gives those who are owed this message no longer.
async fn act_on_several_clients(service: &Arc<Controlling>, ticket: &Ticket, report: &Report) -> Result<Slots> {
    let outbox = &service.delivery.outbox;
    if !report.reached_in_part.is_empty() {
        outbox.note_clients_told(ticket.batch, report.reached_in_part.iter().map(|(_, to)| to).collect()).await?;
    }
    let in_part: Slots = report.reached_in_part.iter().map(|(slot, _)| slot).chain(&report.told).copied().collect();
    if in_part.is_empty() {
        return Ok(Slots::NONE);
    }
    // A client that stays away must not keep its user's others from the next message.
    let Some(members) = outbox.members_if_holding_up_another(ticket.batch).await? else { return Ok(Slots::NONE) };
    // So that client is now owed the alert's state alone, which holds nothing up.
    if let Purpose::Alert(state) = &ticket.purpose {
        let users: Vec<_> = in_part.iter().filter_map(|slot| members.get(usize::from(slot)).cloned()).collect();
        follow_ups::restate(service, &ticket.group, &AlertState { stands: !state.stands, ..state.clone() }, &users)
            .await?;
    }
    Ok(in_part & Slots::all(ticket.size))
}
