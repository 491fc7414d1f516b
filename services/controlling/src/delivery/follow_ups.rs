//! Messages that are worked out after the decision that calls for them.
//!
//! - A *recheck* follows a message that may have arrived after a newer one. Its members are sent the alert's state
//!   again, if that differs from what the message said.
//! - The cancellation of a very large alert is accepted first, and its notifications are written afterwards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sqlx::{Postgres, QueryBuilder};
use tocsin_bus::Template;
use tocsin_database::{joined, parsed, split, within_deadline};
use tocsin_delivery::Destination;
use tocsin_mcptt::{GroupId, Info, McpttId};
use tokio::sync::Notify;
use tokio::time::timeout;
use uuid::Uuid;

use super::messages::{Purpose, Text};
use crate::Controlling;
use crate::alerts::correction;
use crate::decision::{AlertState, Decision, Notice, Topic};
use crate::group::union;
use crate::repository::Scope;
use crate::transaction::{LARGE_DECISION_WITHIN, off_the_runtime};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The members of one commit of a large cancellation. The first are sent to while the next are written.
const MEMBERS_A_COMMIT: usize = 50_000;
/// How long each of those commits, or a round of rechecks, may take before another replica takes over.
const STEP_WITHIN: Duration = Duration::from_secs(10);

pub async fn run(service: Arc<Controlling>) {
    let delivery = &service.delivery;
    tokio::join!(
        keep_doing(&delivery.has_unannounced_end, || announce_an_end(&service)),
        keep_doing(&delivery.has_rechecks, || recheck(&service)),
    );
}

async fn keep_doing<F: Future<Output = Result<()>>>(has_work: &Notify, work: impl Fn() -> F) {
    loop {
        let _ = timeout(LOOK_EVERY, has_work.notified()).await;
        if let Err(error) = work().await {
            tracing::debug!(%error, "a follow-up will be tried again");
        }
    }
}

/// Sends these members the alert's current state, if it differs from the one that they were last `sent`.
pub async fn restate(
    service: &Arc<Controlling>,
    group: &GroupId,
    sent: &AlertState,
    members: &[McpttId],
) -> Result<()> {
    let directory = service.directory.view().await?;
    let restate = |group: &_| Ok(correction::restate(group, sent, members));
    service.transact(&directory, group, Scope::AlertOf(&sent.originator), None, restate).await.map(drop)
}

/// Has that done after a wait, or soon. Many late answers to one alert then cost one decision.
pub async fn recheck_after(
    service: &Controlling,
    wait: Duration,
    group: &GroupId,
    sent: &AlertState,
    members: &[McpttId],
) -> Result<()> {
    let template = Template::new(&service.directory.view().await?.own()?.controlling, Vec::new());
    let text = serde_json::to_string(&Text::new(template, &Destination::Own, Purpose::Alert(sent.clone())))?;
    let query = sqlx::query(
        "INSERT INTO doubts (batch, attempt, group_id, message, members, unreported, due_at)
         VALUES ($1, 0, $2, $3, $4, repeat('1', $5)::varbit, now() + $6)",
    );
    let query = query.bind(Uuid::now_v7()).bind(group.as_str()).bind(text).bind(joined(members));
    query.bind(members.len() as i32).bind(wait).execute(&service.pool).await?;
    service.delivery.has_rechecks.notify_one();
    Ok(())
}

/// Any recheck that is not removed is due again after a while.
async fn recheck(service: &Arc<Controlling>) -> Result<()> {
    let query = "UPDATE doubts SET due_at = now() + $1 WHERE batch IN (
                     SELECT batch FROM doubts WHERE due_at <= now() ORDER BY due_at LIMIT 512 FOR UPDATE SKIP LOCKED)
                 RETURNING batch, attempt, group_id, message, members, unreported::text";
    let rows: Vec<(Uuid, i32, String, String, String, String)> =
        within_deadline(sqlx::query_as(query).bind(STEP_WITHIN).fetch_all(&service.pool)).await?;
    type Gathered = (Vec<McpttId>, (Vec<Uuid>, Vec<i32>));
    let mut by_alert: BTreeMap<Option<(GroupId, AlertState)>, Gathered> = BTreeMap::new();
    for (batch, attempt, group, text, members, bits) in rows {
        let sent = match serde_json::from_str::<Text>(&text) {
            Ok(text) if text.destination() == Destination::Radio => None,
            Ok(Text { purpose: Purpose::Alert(sent), .. }) => Some((parsed(&group)?, sent)),
            _ => None,
        };
        let (all, rows) = by_alert.entry(sent).or_default();
        all.extend(split(&members)?.into_iter().zip(bits.bytes()).filter(|(_, bit)| *bit == b'1').map(|(it, _)| it));
        rows.extend([(batch, attempt)]);
    }
    for (sent, (members, (batches, attempts))) in by_alert {
        if let Some((group, sent)) = sent {
            timeout(LARGE_DECISION_WITHIN, restate(service, &group, &sent, &union(&members, []))).await??;
        }
        let query = "DELETE FROM doubts WHERE batch = ANY($1) AND attempt = $2[array_position($1, batch)]";
        within_deadline(sqlx::query(query).bind(batches).bind(attempts).execute(&service.pool)).await?;
    }
    Ok(())
}

/// Appends `WITH` items that store the end of a large alert, if `decided` has a row. The batches that would have raised
/// it, and have not set out yet, are dropped unread.
pub fn push_unannounced_end(query: &mut QueryBuilder<Postgres>, alert: Uuid, originator: &McpttId, info: &Info) {
    query.push(", unannounced AS (INSERT INTO unannounced_ends (alert_id, info) SELECT ").push_bind(alert);
    query.push(", ").push_bind(info.to_xml()).push(
        " FROM decided),
         unsent AS (
             DELETE FROM outbox WHERE id = ANY(ARRAY(
                 SELECT id FROM outbox WHERE group_id = (SELECT group_id FROM decided) AND attempt = 0
                     AND expires_at = 'infinity' AND topics[1] = ",
    );
    query.push_bind(Topic::Alert(originator.clone()).name()).push(" FOR UPDATE SKIP LOCKED)))");
}

/// If this is cut short, any replica goes on from the last commit that was noted.
async fn announce_an_end(service: &Arc<Controlling>) -> Result<()> {
    let query = "WITH taken AS (
                     UPDATE unannounced_ends SET due_at = now() + $1 WHERE alert_id = (
                         SELECT alert_id FROM unannounced_ends WHERE due_at <= now() LIMIT 1 FOR UPDATE SKIP LOCKED)
                     RETURNING alert_id, info, announced)
                 SELECT id, group_id, originator, taken.info, array_to_string(recipients[announced + 1:], ' '), announced
                 FROM taken, LATERAL (SELECT * FROM alerts WHERE id = alert_id OFFSET 0) alert";
    let taking = sqlx::query_as(query).bind(STEP_WITHIN).fetch_optional(&service.pool);
    let row: Option<(Uuid, String, String, String, String, i32)> = timeout(STEP_WITHIN, taking).await??;
    let Some((alert, group, originator, info, recipients, mut announced)) = row else { return Ok(()) };
    let (group, topic, info) = (parsed(&group)?, Topic::Alert(parsed(&originator)?), Info::parse(info.as_bytes())?);
    let recipients: Vec<McpttId> = off_the_runtime(true, || split(&recipients))?;
    for members in recipients.chunks(MEMBERS_A_COMMIT) {
        let notice = Notice::new(members.to_vec(), info.clone()).on(topic.clone());
        let announce = |_: &_| Ok(Decision { ended_alert: Some(alert), ..Decision::accept() }.notify(notice.clone()));
        let directory = within_deadline(service.directory.view()).await?;
        let _ =
            timeout(STEP_WITHIN, service.transact(&directory, &group, Scope::AdhocEnding, None, announce)).await??;
        announced += members.len() as i32;
        let query = "UPDATE unannounced_ends SET (announced, due_at) = ($2, now() + $3) WHERE alert_id = $1";
        within_deadline(sqlx::query(query).bind(alert).bind(announced).bind(STEP_WITHIN).execute(&service.pool))
            .await?;
    }
    let removing = sqlx::query("DELETE FROM unannounced_ends WHERE alert_id = $1").bind(alert);
    within_deadline(removing.execute(&service.pool)).await?;
    service.delivery.has_unannounced_end.notify_one();
    Ok(())
}
