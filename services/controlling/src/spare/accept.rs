//! Accepts an alert that PostgreSQL cannot store in time.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tocsin_bus::spare::SpareAlert;
use tocsin_bus::{AlertOfInvite, Preview, Whereabouts};
use tocsin_directory::View;
use tocsin_mcptt::{GroupId, McpttId, Position};
use tocsin_timing::requests::{SPARE_AFTER, WAIT_BRIEFLY, WAIT_FOR_SERVICE};
use tokio::time::sleep;

use super::{Stage, accepted, entries};
use crate::Controlling;
use crate::decision::{Decision, Refusal};
use crate::group::{Group, difference, union};
use crate::repository::RequestId;
use crate::transaction::Stale;

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// A request that is older than expected by this much may have lain in a paused process.
const HELD_UP_FOR: Duration = Duration::from_millis(400);
const CATCH_UP_FOR: Duration = Duration::from_millis(200);
/// How often an adhoc alert's criteria are evaluated again.
const EVALUATE_EVERY: Duration = Duration::from_secs(2);
/// So many IDs fit into one reply. Any others are told once PostgreSQL is back.
const MOST_MATCHES: usize = 250_000;

type Outcome = Result<Result<(), Refusal>>;

/// A request to raise an alert.
pub struct Raising<'a> {
    pub service: &'a Arc<Controlling>,
    pub directory: &'a View,
    pub group: &'a GroupId,
    pub request_id: RequestId,
    /// When this replica began to work on it.
    pub began: Instant,
}

impl Raising<'_> {
    /// Waits for `storing`, which runs `procedure` and commits its decision. If that fails or is late, the alert is also
    /// added to the spare stream, and the first success counts.
    pub async fn store_or_keep(
        &self,
        storing: impl Future<Output = Outcome>,
        procedure: impl Fn(&Group) -> Result<Decision, Refusal>,
    ) -> Outcome {
        if !self.service.bus.has_jetstream() {
            return storing.await;
        }
        let mut storing = pin!(async {
            let outcome = storing.await;
            if matches!(outcome, Ok(Ok(()))) {
                accepted::announce(self.service, self.request_id.key).await;
            }
            outcome
        });
        let mut keeping = Box::pin(self.keep(procedure));
        tokio::select! {
            biased;
            outcome = &mut storing => return match outcome {
                Err(error) if !error.is::<Stale>() => keeping.await.map_err(|cause| cause.context(error)),
                outcome => outcome,
            },
            () = self.until_late() => {}
        }
        tokio::select! {
            biased;
            outcome = &mut storing => match outcome {
                Err(error) if !error.is::<Stale>() => keeping.await.map_err(|cause| cause.context(error)),
                outcome => outcome,
            },
            outcome = &mut keeping => match outcome {
                Err(_) => storing.await,
                outcome => outcome,
            },
        }
    }

    /// A replica that is only overloaded would gain nothing from more work.
    async fn until_late(&self) {
        while !(self.service.directory.is_away() || (self.began.elapsed() >= SPARE_AFTER && tocsin_database::is_slow()))
        {
            sleep(LOOK_EVERY).await;
        }
    }

    async fn keep(&self, procedure: impl Fn(&Group) -> Result<Decision, Refusal>) -> Outcome {
        let RequestId { key, received_at, .. } = self.request_id;
        // To a process that has been paused, PostgreSQL seems away, and word that another replica has committed this
        // request is still unread. Its alert may have been cancelled since, so both get a moment to come through.
        let age = tocsin_timing::duration((tocsin_runtime::unix_micros() - received_at).max(0));
        if age > self.began.elapsed().min(SPARE_AFTER) + HELD_UP_FOR {
            sleep(CATCH_UP_FOR).await;
        }
        if [key, AlertOfInvite::other_key(key)].into_iter().any(|key| self.service.spare.accepted.has(key)) {
            return Ok(Ok(()));
        }
        let group = Group::from_memory(self.directory, self.group).await?;
        let mut decision = match procedure(&group) {
            Ok(decision) => decision,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let alert = decision.saved.pop().context("the request raises no alert")?;
        let mut kept = SpareAlert {
            key,
            part: 0,
            generation: 0,
            holder: self.service.spare.id,
            id: alert.id,
            received_at,
            via: decision.cause.as_ref().map_or_else(String::new, |cause| cause.via.clone()),
            origin: decision.adhoc_after(&group).and_then(|adhoc| adhoc.origin),
            group: group.id,
            originator: alert.originator,
            info: alert.info,
            location: alert.location,
            text: alert.text,
            kind: alert.kind,
            receipt: decision.notices.into_iter().map(|notice| notice.info).find(|info| info.is_receipt()),
            members: alert.recipients,
        };
        if kept.is_adhoc() {
            let position = kept.origin.map(|fix| fix.position);
            kept.members = matching(self.service, &kept, position, WAIT_BRIEFLY).await.unwrap_or_default();
        }
        let (originator, recipients) = (kept.originator.clone(), kept.members.len());
        add_in_parts(self.service, kept).await?;
        tracing::warn!(group = %self.group, %originator, recipients, "alert raised, and kept in JetStream until PostgreSQL can store it");
        Ok(Ok(()))
    }
}

/// Who meets an adhoc alert's criteria now. Without a `position`, `near:` is measured from its originator's latest.
async fn matching(
    service: &Controlling,
    alert: &SpareAlert,
    position: Option<Position>,
    patience: Duration,
) -> Option<Vec<McpttId>> {
    let (criteria, originator) = (alert.info.criteria.as_ref()?.parse().ok()?, Some(alert.originator.clone()));
    let preview = Preview { criteria, originator, position, most: MOST_MATCHES };
    Some(service.bus.request(&preview, patience).await.ok()??.first)
}

/// Adds as many entries as its members need, numbered from its `part` on.
async fn add_in_parts(service: &Arc<Controlling>, mut alert: SpareAlert) -> Result<()> {
    let mut members = std::mem::take(&mut alert.members).into_iter().peekable();
    let room = service.bus.spare().room_beside(&alert);
    loop {
        let mut size = 0;
        // Each has its quotation marks and a comma.
        let mut fits = |member: &McpttId| {
            size += member.as_str().len() + 3;
            size <= room
        };
        let part = SpareAlert { members: std::iter::from_fn(|| members.next_if(&mut fits)).collect(), ..alert.clone() };
        ensure!(!part.members.is_empty() || members.peek().is_none(), "the alert is larger than NATS's max_payload");
        entries::add(service, part, false).await.context("JetStream cannot keep it either")?;
        if members.peek().is_none() {
            return Ok(());
        }
        (alert.part, alert.receipt) = (alert.part + 1, None);
    }
}

/// People go on moving. Whoever comes to match is added, and nobody is released before PostgreSQL is back.
pub async fn keep_adding_members(service: Arc<Controlling>) {
    loop {
        sleep(EVALUATE_EVERY).await;
        for (first, stage) in service.spare.held() {
            if first.part == 0 && first.is_adhoc() && stage == Stage::OnlyInStream {
                let _ = add_new_members(&service, &first).await;
            }
        }
    }
}

async fn add_new_members(service: &Arc<Controlling>, first: &SpareAlert) -> Result<()> {
    let reported = service.bus.request(&Whereabouts(first.originator.clone()), WAIT_BRIEFLY).await.ok().flatten();
    let position = first.origin.into_iter().chain(reported).max_by_key(|fix| fix.at).map(|fix| fix.position);
    let matches = matching(service, first, position, WAIT_FOR_SERVICE).await.unwrap_or_default();
    let contents = service.bus.spare().read().await?;
    let parts = || contents.entries.values().map(|entry| &entry.alert).filter(|alert| alert.key == first.key);
    let members = difference(&matches, &union(parts().flat_map(|part| &part.members), []));
    match parts().map(|alert| alert.part).max() {
        Some(last) if !members.is_empty() && !service.spare.accepted.has(first.key) => {
            add_in_parts(service, SpareAlert { part: last + 1, generation: 0, receipt: None, members, ..first.clone() })
                .await
        }
        _ => Ok(()),
    }
}

impl Controlling {
    /// Fails while an alert of the group is only in the spare stream, so that nothing which ends it can overtake it.
    pub async fn ensure_all_is_stored(&self, group: &GroupId) -> Result<()> {
        let is_waiting = self.bus.spare().has_alert_of(group, |alert| self.spare.accepted.has(alert.key)).await;
        ensure!(!is_waiting, "an alert of {group} has yet to be stored in PostgreSQL");
        Ok(())
    }
}
