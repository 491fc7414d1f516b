//! Delivery: claims on the outbox become bus events, and reports settle them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tocsin_bus::{Attempt, Deliver, DeliverToRadio, FanOut, Recipient, Renewal, Report, Slot, Stage};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::outbox::{self, Bits, Claim, Doubt, Finished, Mark, Outcome, PERMIT};
use tocsin_store::within_deadline;
use tracing::Instrument;
use uuid::Uuid;

use crate::Controlling;
use crate::decision::Word;
use crate::letters::{Message, Purpose};
use crate::procedures::{adhoc_members, correction};
use crate::repository::{self, Scope};

/// A larger batch sets out while the next is written, and other groups get a turn.
const SMALL_BATCH: usize = 64;
/// After so many large batches, the rest go in pairs with a pause between. That is still faster than an edge sends
/// them, and a small alert does not find them all ahead of it on the bus.
const BURST: usize = 4;
const PAUSE: Duration = Duration::from_millis(1);

/// All that a replica needs to take a report on an attempt that another one started.
#[derive(Serialize, Deserialize)]
struct Ticket {
    group: GroupId,
    batch: Uuid,
    attempt: i32,
    size: usize,
    purpose: Purpose,
    #[serde(default)]
    alert: Option<Uuid>,
    #[serde(default)]
    is_radio: bool,
}

/// Starts the attempts whose leases were taken no earlier than `leased_at`.
pub async fn dispatch(
    service: &Controlling,
    group: &GroupId,
    claims: impl IntoIterator<Item = Claim>,
    leased_at: SystemTime,
) {
    let mut large = 0;
    for claim in claims.into_iter().filter(|claim| !claim.members.is_empty()) {
        if claim.members.len() > SMALL_BATCH {
            match large {
                0 => {}
                BURST.. if large % 2 == 0 => tokio::time::sleep(PAUSE).await,
                _ => tokio::task::yield_now().await,
            }
            large += 1;
        }
        let mut message = serde_json::from_str::<Message>(&claim.message);
        let span = tracing::info_span!("batch", members = claim.members.len(), attempt = claim.attempt);
        message.iter_mut().filter_map(|message| message.origin.take()).for_each(|origin| origin.adopt(&span));
        let sending = async {
            let Message { template, partner, radio, purpose, alert, told, .. } = message?;
            let ticket = Ticket {
                group: group.clone(),
                batch: claim.batch,
                attempt: claim.attempt,
                size: claim.size,
                purpose,
                alert,
                is_radio: radio,
            };
            let mut attempt = Attempt::new(serde_json::value::to_raw_value(&ticket)?, template, leased_at + PERMIT);
            attempt.told = told;
            if radio {
                let (batch, group, members) = (claim.batch, group.clone(), claim.members);
                return Ok(service.bus.publish(&DeliverToRadio { attempt, batch, group, members }).await?);
            }
            let Some(domain) = partner else {
                return Ok(service.bus.publish(&Deliver { attempt, members: claim.members }).await?);
            };
            // A partner's participating function is addressed directly (TS 24.379 6.3.3.1.11).
            let directory = within_deadline(service.directory.view()).await?;
            let partner = directory.partner(&domain).context("the partner is no longer in the directory")?;
            let protection = directory.partner_protection(partner, &attempt.template.from);
            let recipients = claim.members.into_iter().map(|(slot, user)| {
                let mut recipient = Recipient::function(&partner.participating, partner.next_hop.as_deref());
                (recipient.slot, recipient.user) = (slot, user);
                recipient.protected(protection.clone())
            });
            anyhow::Ok(service.bus.publish(&FanOut { attempt, recipients: recipients.collect() }).await?)
        };
        if let Err(error) = sending.instrument(span.clone()).await {
            span.in_scope(|| tracing::warn!(%error, %group, "cannot hand a batch on; it will be retried"));
        }
    }
}

/// Starts an attempt at each of a group's batches that is due or has stopped waiting.
pub async fn advance(service: &Controlling, group: &GroupId) {
    let leased_at = SystemTime::now();
    match within_deadline(outbox::claim_due(&service.pool, group)).await {
        Ok(claims) => dispatch(service, group, claims, leased_at).await,
        Err(error) => tracing::warn!(%error, %group, "cannot read the outbox; it will be read again"),
    }
}

/// Tells these members what holds now, unless that is what was `said`.
async fn restate(service: &Arc<Controlling>, group: &GroupId, said: &Word, members: &[McpttId]) -> Result<()> {
    let (directory, restate) =
        (service.directory.view().await?, |group: &_| Ok(correction::restate(group, said, members)));
    service.transact(&directory, group, Scope::AlertOf(&said.originator), None, restate).await.map(drop)
}

/// A message that may have come after its successor is put right, as one is that is known to have.
pub async fn resolve(service: &Arc<Controlling>, doubt: &Doubt) -> Result<()> {
    // The interworking function keeps the order by itself.
    if let Ok(Message { purpose: Purpose::Word(word), radio: false, .. }) = serde_json::from_str(&doubt.message) {
        restate(service, &doubt.group, &word, &doubt.members).await?;
    }
    Ok(doubt.dismiss(&service.pool).await?)
}

pub async fn on_report(service: Arc<Controlling>, report: Report) -> Option<Renewal> {
    let log =
        |error: &anyhow::Error| tracing::warn!(%error, "cannot record a delivery report, so members may be told twice");
    within_deadline(settle(service, report)).await.inspect_err(log).ok()?
}

async fn settle(service: Arc<Controlling>, report: Report) -> Result<Option<Renewal>> {
    let ticket: Ticket = serde_json::from_str(report.ticket.get())?;
    let bits = |slots: &[Slot]| Bits::from_slots(ticket.size.min(outbox::BATCH_SIZE), slots);
    let mut outcome = Outcome {
        batch: ticket.batch,
        attempt: ticket.attempt,
        is_running: report.stage == Stage::Running,
        reached: bits(&report.reached),
        settled: bits(&report.settled),
        held: bits(&report.held),
    };
    match &ticket.purpose {
        Purpose::Word(word) if !report.reached_late.is_empty() => {
            restate(&service, &ticket.group, word, &report.reached_late).await?;
        }
        Purpose::Ask(partner, criteria) if !report.refused.is_empty() => {
            tracing::warn!(partner, group = %ticket.group, "a partner refuses the criteria; it will be asked again");
            let take = |group: &_| Ok(adhoc_members::take_refusal(group, partner, criteria));
            let directory = service.directory.view().await?;
            let _ = service.transact(&directory, &ticket.group, Scope::Everything, None, take).await?;
            outcome.reached = bits(&report.refused);
        }
        Purpose::Stop if !report.refused.is_empty() => outcome.reached = bits(&report.refused),
        _ => {}
    }
    if !report.reached_in_part.is_empty() {
        repository::note_told(&service.pool, ticket.batch, report.reached_in_part.iter().map(|(_, to)| to).collect())
            .await?;
    }
    // A client that stays away must not keep its user's others from the next message.
    let in_part: Vec<Slot> =
        report.reached_in_part.iter().map(|(slot, _)| *slot).chain(report.told.iter().copied()).collect();
    if !in_part.is_empty()
        && let Some(members) = repository::holding_up_another(&service.pool, ticket.batch).await?
    {
        // It is owed the word on the alert alone, which holds nothing up.
        if let Purpose::Word(word) = &ticket.purpose {
            let users: Vec<_> =
                bits(&in_part).slots().filter_map(|slot| members.get(usize::from(slot)).cloned()).collect();
            restate(&service, &ticket.group, &Word { stands: !word.stands, ..word.clone() }, &users).await?;
        }
        outcome.reached = bits(&[&report.reached[..], &in_part].concat());
    }
    let mark = match (&ticket.purpose, ticket.alert) {
        (Purpose::Word(word), Some(alert)) => {
            let answered: Vec<Slot> =
                report.reached_in_part.iter().map(|(slot, _)| slot).chain(&report.reached).copied().collect();
            Some(Mark { alert, stands: word.stands, is_radio: ticket.is_radio, answered: bits(&answered) })
        }
        _ => None,
    };
    let (turn, is_large) = (service.turns.of(&ticket.group).read().await, ticket.size > SMALL_BATCH);
    let settled = match Finished::of(&outcome, mark.as_ref()) {
        Some(finished) if is_large => service.large_finished.join(finished).await?.1,
        Some(finished) => service.finished.join(finished).await?.1,
        None => None,
    };
    let is_finished = settled.is_some();
    let settled = match settled {
        Some(settled) => settled,
        None => {
            let _seat = if is_large { Some(service.large_reports.acquire().await?) } else { None };
            outbox::settle_in_place(&service.pool, &outcome, report.held_revision, mark.as_ref()).await?
        }
    };
    drop(turn);
    if !outcome.is_running {
        service.recent.end(ticket.batch, is_finished);
    }
    if settled.frees_others {
        let process = service.process.clone();
        process.spawn(async move { advance(&service, &ticket.group).await }.in_current_span());
    }
    Ok(Some(Renewal { wanted: settled.wanted, milliseconds: PERMIT.as_millis() as u64 }))
}
