//! Moves alerts from the spare stream to PostgreSQL. Any step can be repeated, by any replica.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::join_all;
use tocsin_bus::spare::SpareAlert;
use tocsin_delivery::spare::Progress;
use tocsin_delivery::timing::{POLL, TIMER_F, duration};
use tocsin_mcptt::McpttId;
use tokio::time::{sleep, timeout};

use super::{PartId, Stage, accepted, part_id, procedures};
use crate::Controlling;
use crate::delivery::follow_ups;
use crate::group::union;
use crate::repository::{RequestId, Scope};
use crate::transaction::LARGE_DECISION_WITHIN;

const AT_ONCE: usize = 32;
const FINISH_WITHIN: Duration = Duration::from_secs(5);

pub async fn run(service: Arc<Controlling>) {
    let (mut last_trouble, mut stranded) = (None, HashSet::new());
    loop {
        sleep(duration(POLL)).await;
        if service.bus.spare().is_usable() {
            stranded.clear();
        } else if !service.directory.is_away() {
            let _ = timeout(LARGE_DECISION_WITHIN, store_stranded(&service, &mut stranded)).await;
        }
        let mut held = service.spare.held();
        held.sort_by_key(|(alert, _)| (alert.received_at, alert.part));
        for some in held.chunks(AT_ONCE) {
            if service.directory.is_away() {
                break;
            }
            let steps =
                some.iter().map(|(alert, stage)| timeout(LARGE_DECISION_WITHIN, advance(&service, alert, *stage)));
            let errors = join_all(steps).await.into_iter().filter_map(|it| it.unwrap_or_else(|e| Err(e.into())).err());
            let errors = Vec::from_iter(errors.map(|error| error.to_string()));
            if let Some(error) = errors.first().filter(|error| last_trouble.as_ref() != Some(*error)) {
                tracing::warn!(error, "cannot move an alert from JetStream to PostgreSQL yet; trying again");
                last_trouble = Some(error.clone());
            }
            // The others would fail too, as they do while the database is read-only.
            if errors.len() == AT_ONCE {
                break;
            }
        }
    }
}

/// Keeps a process from stopping while it has entries that PostgreSQL may soon take. Another replica would need about four
/// seconds to take them over, and their groups' cancellations are refused meanwhile.
pub async fn finish(service: Arc<Controlling>, shutdown_delay: Duration) {
    sleep(shutdown_delay).await;
    let deadline = Instant::now() + FINISH_WITHIN;
    while !service.spare.held().is_empty() && !service.directory.is_away() && Instant::now() < deadline {
        sleep(duration(POLL) / 4).await;
    }
}

/// Without JetStream nobody can take over from a holder that has died. So each replica stores the alerts that it last saw
/// there, and leaves all of their delivery to the outbox.
async fn store_stranded(service: &Arc<Controlling>, done: &mut HashSet<PartId>) -> Result<()> {
    let contents = service.bus.spare().contents();
    for alert in contents.entries.values().map(|entry| &entry.alert) {
        if alert.holder != service.spare.id && !done.contains(&part_id(alert)) {
            let originator = (alert.part == 0).then_some(&alert.originator);
            let everyone = Progress { owed: union(&alert.members, originator), ..Progress::default() };
            store(service, alert).await?;
            hand_over(service, alert, everyone, true).await?;
            done.insert(part_id(alert));
        }
        // It must not be raised again when JetStream is back, however long that takes.
        service.spare.accepted.renew(alert.key);
    }
    Ok(())
}

/// Takes an entry as far as it can go now.
async fn advance(service: &Arc<Controlling>, alert: &SpareAlert, mut stage: Stage) -> Result<()> {
    let (spare, id) = (&service.spare, part_id(alert));
    loop {
        let known = spare.with_tables(|tables, now| {
            let held = tables.held.get_mut(&id).filter(|held| held.alert.generation == alert.generation)?;
            held.stage = stage;
            match stage {
                Stage::Stored => tables.holder.stop(id),
                Stage::Removed => {
                    held.changed_at = Instant::now();
                    tables.holder.forget(id);
                }
                _ => {}
            }
            let may_remove = !held.has_earlier && tables.holder.may_remove(id, now);
            Some((
                tables.holder.progress(id, now),
                held.may_have_sent,
                may_remove.then_some((held.sequence, held.losses)),
            ))
        });
        stage = match (stage, known) {
            (Stage::OnlyInStream, Some(_)) => store(service, alert).await.map(|()| Stage::Stored)?,
            (Stage::Stored, Some((Some(progress), may_have_sent, _))) => {
                hand_over(service, alert, progress, may_have_sent).await.map(|()| Stage::HandedOver)?
            }
            (Stage::HandedOver, Some((.., Some((sequence, losses))))) => {
                service.bus.spare().remove(sequence, losses).await.map(|()| Stage::Removed)?
            }
            _ => return Ok(()),
        };
    }
}

/// Under its request's key, so nothing changes if the first commit went through after all.
async fn store(service: &Arc<Controlling>, alert: &SpareAlert) -> Result<()> {
    if service.spare.accepted.has(alert.key) {
        return Ok(());
    }
    let directory = service.directory.view().await?;
    let request_id = RequestId {
        key: alert.key,
        received_at: alert.received_at,
        is_second_try: false,
        is_answered: true,
        alert_ind: alert.info.alert_ind,
    };
    let scope = if alert.is_adhoc() { Scope::AllAlerts } else { Scope::AlertOf(&alert.originator) };
    let raise = |group: &_| Ok(procedures::raise(group, alert));
    let _ = service.transact(&directory, &alert.group, scope, Some(request_id), raise).await?;
    accepted::announce(service, alert.key).await;
    Ok(())
}

async fn hand_over(
    service: &Arc<Controlling>,
    alert: &SpareAlert,
    mut progress: Progress,
    may_have_sent: bool,
) -> Result<()> {
    let (directory, outbox) = (service.directory.view().await?, service.delivery.outbox());
    // The cancellation of an earlier alert may have reached them after this one.
    let misled = outbox.sent_an_end(&alert.group, &alert.originator, alert.received_at).await?;
    let is_in_part =
        |it: &McpttId| alert.members.binary_search(it).is_ok() || (*it == alert.originator && alert.part == 0);
    progress.owed.extend(misled.into_iter().filter(is_in_part));
    let follow_up = |group: &_| Ok(procedures::follow_up(group, alert, &progress.owed, may_have_sent));
    let _ = service.transact(&directory, &alert.group, Scope::AlertOf(&alert.originator), None, follow_up).await?;
    if alert.is_adhoc() {
        service.refresh(&alert.group).await?;
    }
    let now = service.spare.clock(Instant::now());
    for (at, members) in &mut progress.answers {
        members.retain(|member| *member != alert.originator);
        *at -= now;
    }
    outbox.note_progress(&alert.group, &alert.originator, &progress).await?;
    // What an earlier holder has left on its way is not known.
    if alert.generation > 0 && !alert.members.is_empty() {
        let sent = procedures::standing(alert);
        follow_ups::recheck_after(service, duration(TIMER_F), &alert.group, &sent, &alert.members).await?;
    }
    Ok(())
}
