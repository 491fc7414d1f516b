//! Delivery: notices become letters in the outbox, claims become bus events, and reports settle them.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tocsin_bus::{Attempt, Deliver, Renewal, Report, Stage, Template};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::directory::View;
use tocsin_store::outbox::{self, Bits, Claim, Letter, Outcome, PERMIT};
use tocsin_store::within_deadline;
use tracing::Instrument;
use uuid::Uuid;

use crate::Controlling;
use crate::decision::{Notice, Topic};
use crate::procedures::correction;
use crate::repository::Scope;

/// A letter's message, as the outbox stores it.
#[derive(Serialize, Deserialize)]
struct Message {
    template: Template,
    /// Whose alert it tells of, and whether that stands.
    word: Option<(McpttId, bool)>,
}

/// All that a replica needs to take a report on an attempt that another one started.
#[derive(Serialize, Deserialize)]
struct Ticket {
    group: GroupId,
    batch: Uuid,
    attempt: i32,
    size: usize,
    word: Option<(McpttId, bool)>,
}

pub fn letters(service: &Controlling, directory: &View, notices: &[Notice]) -> Result<Vec<Letter>> {
    let letter = |notice: &Notice| {
        let from = &directory.identities.as_ref().context("the directory names no domain")?.controlling;
        let message = Message {
            template: Template::to_members(from, &notice.info, notice.location.as_ref()),
            word: notice.word(),
        };
        Ok(Letter {
            topics: notice.topics.iter().map(Topic::name).collect(),
            message: serde_json::to_string(&message)?.into(),
            members: notice.to.clone(),
            // An alert is retried for as long as it stands, which is until its cancellation overtakes it.
            lifetime: (!matches!(message.word, Some((_, true)))).then_some(service.retry_for),
        })
    };
    notices.iter().map(letter).collect()
}

/// Starts the attempts whose leases were taken no earlier than `leased_at`.
pub async fn dispatch(
    service: &Controlling,
    group: &GroupId,
    claims: impl IntoIterator<Item = Claim>,
    leased_at: SystemTime,
) {
    for claim in claims.into_iter().filter(|claim| !claim.members.is_empty()) {
        let sending = async {
            let Message { template, word } = serde_json::from_str(&claim.message)?;
            let ticket =
                Ticket { group: group.clone(), batch: claim.batch, attempt: claim.attempt, size: claim.size, word };
            let attempt = Attempt::new(serde_json::value::to_raw_value(&ticket)?, template, leased_at + PERMIT);
            anyhow::Ok(service.bus.publish(&Deliver { attempt, members: claim.members }).await?)
        };
        if let Err(error) = sending.await {
            tracing::warn!(%error, %group, "cannot hand a batch on; it will be retried");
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

pub async fn on_report(service: Arc<Controlling>, report: Report) -> Option<Renewal> {
    let log =
        |error: &anyhow::Error| tracing::warn!(%error, "cannot record a delivery report, so members may be told twice");
    within_deadline(settle(service, report)).await.inspect_err(log).ok()?
}

async fn settle(service: Arc<Controlling>, report: Report) -> Result<Option<Renewal>> {
    let ticket: Ticket = serde_json::from_str(report.ticket.get())?;
    let bits = |slots| Bits::from_slots(ticket.size.min(outbox::BATCH_SIZE), slots);
    let outcome = Outcome {
        batch: ticket.batch,
        attempt: ticket.attempt,
        is_running: report.stage == Stage::Running,
        reached: bits(&report.reached),
        settled: bits(&report.settled),
        held: bits(&report.held),
    };
    if let Some((originator, stands)) = ticket.word.as_ref().filter(|_| !report.reached_late.is_empty()) {
        let restate = |group: &_| Ok(correction::restate(group, originator, *stands, &report.reached_late));
        let directory = service.directory.view().await?;
        let _ = service.transact(&directory, &ticket.group, Scope::AlertOf(originator), None, restate).await?;
    }
    let turn = service.turns.of(&ticket.group).read().await;
    let settled = outbox::settle(&service.pool, &outcome).await?;
    drop(turn);
    if settled.frees_others {
        let process = service.process.clone();
        process.spawn(async move { advance(&service, &ticket.group).await }.in_current_span());
    }
    Ok(outcome.is_running.then(|| Renewal { wanted: settled.wanted, milliseconds: PERMIT.as_millis() as u64 }))
}
