//! Finds the incidents whose time has come, and acts on them. Any replica can, and any step can be repeated.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::iter;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_database::{column, parsed, within_deadline};
use tocsin_directory::View;
use tocsin_incidents::Kind;
use tocsin_incidents::escalation::{Next, Reach, Standing};
use tocsin_incidents::handling::State;
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use tocsin_timing::delivery::POLL;
use tocsin_timing::{Micros, SECOND, duration};
use tokio::time::{sleep, timeout};
use tracing::Instrument;
use uuid::Uuid;

use super::escalation::{self, Source, StepTaken};
use super::{button_test, emergencies};
use crate::Controlling;
use crate::repository::Scope;
use crate::transaction::LARGE_DECISION_WITHIN;

/// An incident that a replica has taken up and not dealt with is due again after this.
const LEASE: Duration = Duration::from_secs(2);
/// Leaves most of the pool to requests.
const AT_ONCE: usize = 3;

/// Leases the due incidents that stand, or have failed. The others need no more looks. It also finds the steps to be ended.
const TAKE_DUE: &str = "
    WITH due AS MATERIALIZED (
        SELECT incident_id, (SELECT cancelled_at IS NULL OR has_failed FROM controlling_incidents WHERE id = incident_id) AS stands
        FROM handling WHERE due_at <= now() ORDER BY due_at LIMIT 256 FOR UPDATE SKIP LOCKED),
    ended AS (UPDATE handling SET due_at = NULL WHERE incident_id = ANY(ARRAY(SELECT incident_id FROM due WHERE stands IS NOT TRUE))),
    taken AS (
        UPDATE handling SET due_at = now() + $1 WHERE incident_id = ANY(ARRAY(SELECT incident_id FROM due WHERE stands))
        RETURNING incident_id, state, since)
    SELECT (extract(epoch FROM now()) * 1e6)::bigint, (SELECT count(*) FROM due) = 256, (
        SELECT coalesce(json_agg(json_build_object(
            'id', id, 'kind', kind, 'group', group_id, 'originator', originator, 'info', info, 'location', location, 'text', text,
            'is_own_alert', is_own_alert, 'has_failed', has_failed, 'state', state, 'since', (extract(epoch FROM since) * 1e6)::bigint,
            'steps_taken', (SELECT count(*) FROM escalations WHERE incident_id = id))), '[]')
        FROM taken, LATERAL (SELECT * FROM controlling_incidents WHERE id = incident_id OFFSET 0) incident), (
        SELECT coalesce(json_agg(json_build_array(alert_id, by)), '[]')
        FROM escalations, LATERAL (
            SELECT coalesce(cancelled_by, originator) AS by FROM controlling_incidents
            WHERE id = incident_id AND cancelled_at IS NOT NULL AND (
                NOT has_failed OR (SELECT state = 'closed' FROM handling WHERE incident_id = id)) OFFSET 0) incident
        WHERE NOT is_over)";

/// Whether an alert has members, whether one has it, and whether every batch that tells them of it has failed.
const REACH: &str = "
    SELECT cardinality(recipients) > 0,
        (SELECT true FROM deliveries WHERE alert_id = alerts.id AND stands AND (radio_batch IS NULL OR EXISTS (
             SELECT FROM string_to_table(members, ' ') member WHERE iwf_acknowledged_at(member, radio_batch, at) IS NOT NULL))
         LIMIT 1) IS NOT NULL,
        (SELECT coalesce(bool_and(failures > 0), false) FROM outbox
         WHERE group_id = alerts.group_id AND topics[1] = 'alert/' || originator AND strpos(message, alerts.id::text) > 0)
    FROM alerts WHERE id = $1";

#[derive(Deserialize)]
struct Due {
    id: Uuid,
    kind: String,
    group: GroupId,
    originator: McpttId,
    info: Option<Info>,
    location: Option<Location>,
    text: Option<String>,
    is_own_alert: bool,
    has_failed: bool,
    state: State,
    since: Micros,
    steps_taken: usize,
}

pub async fn run(service: Arc<Controlling>) {
    let polling = async {
        loop {
            // The directory's poll reports trouble with the database.
            if !poll(&service).await.unwrap_or_default() {
                sleep(duration(POLL)).await;
            }
        }
    };
    // A group may have been given steps.
    let following_the_directory = async {
        let mut versions = service.directory.versions();
        let query = "UPDATE handling SET due_at = now() WHERE incident_id = ANY(ARRAY(
                         SELECT incident_id FROM handling
                         WHERE incident_id = ANY(ARRAY(SELECT id FROM controlling_incidents WHERE cancelled_at IS NULL))
                         ORDER BY incident_id FOR UPDATE))";
        while versions.changed().await.is_ok() {
            while within_deadline(sqlx::query(query).execute(&service.pool)).await.is_err() {
                sleep(LEASE).await;
            }
        }
    };
    tokio::join!(polling, following_the_directory);
}

/// The alert of a step whose incident is over, with its originator.
type Over = (Uuid, McpttId);

/// Gives whether more are due.
async fn poll(service: &Arc<Controlling>) -> Result<bool> {
    // A replica that cannot act, as before its migrations, must not take incidents away from those that can.
    within_deadline(service.directory.view()).await?;
    let taking = sqlx::query_as(TAKE_DUE).bind(LEASE).fetch_one(&service.pool);
    let (now, has_more, Json(due), Json(over)): (Micros, bool, Json<Vec<Due>>, Json<Vec<Over>>) =
        within_deadline(taking).await?;
    // Again, since it may be a change to the directory that has made these due.
    let directory = &within_deadline(service.directory.view()).await?;
    let log = |error: &anyhow::Error| tracing::warn!(%error, "cannot escalate an incident, or end its escalation; trying again");
    let acting = due.into_iter().map(|incident| async move {
        let acting = timeout(LARGE_DECISION_WITHIN, act(service, directory, &incident, now));
        let outcome = acting.instrument(tracing::info_span!("escalation", group = %incident.group)).await;
        outcome.unwrap_or_else(|late| Err(late.into())).inspect_err(log).ok().map(|next| (incident.id, next))
    });
    let looked_at: Vec<(Uuid, Option<Micros>)> =
        iter(Vec::from_iter(acting)).buffer_unordered(AT_ONCE).filter_map(std::future::ready).collect().await;
    if !looked_at.is_empty() {
        // One that has been made due again meanwhile stays so.
        let query = sqlx::query(
            "UPDATE handling SET due_at = to_timestamp($2[array_position($1, incident_id)] / 1e6) WHERE incident_id = ANY(ARRAY(
                 SELECT incident_id FROM handling WHERE incident_id = ANY($1)
                     AND (extract(epoch FROM due_at - $4) * 1e6)::bigint = $3 FOR UPDATE SKIP LOCKED))",
        );
        let query = query.bind(column(&looked_at, |(id, _)| *id)).bind(column(&looked_at, |(_, next)| *next));
        within_deadline(query.bind(now).bind(LEASE).execute(&service.pool)).await?;
    }
    let ending = |(alert, by)| async move {
        drop(within_deadline(end_step(service, directory, alert, by)).await.inspect_err(log))
    };
    iter(over).for_each_concurrent(AT_ONCE, ending).await;
    Ok(has_more)
}

/// Gives when to look at it again.
async fn act(service: &Arc<Controlling>, directory: &View, incident: &Due, now: Micros) -> Result<Option<Micros>> {
    let definition = directory.group(&incident.group).await?;
    // A partner's control room sees to its own users on its own groups.
    let is_ours = incident.is_own_alert || definition.is_some() || directory.partner_of(&incident.originator).is_none();
    let steps = if is_ours { directory.service.escalation_on(definition.as_deref()) } else { &[] };
    let delays = column(steps, |step| Micros::from(step.after_seconds) * SECOND);
    let Due { id, since, steps_taken, .. } = *incident;
    let mut standing = Standing {
        kind: incident.kind.parse().unwrap_or_default(),
        is_taken: incident.state != State::New,
        since,
        steps_taken,
        reach: if incident.has_failed { Reach::Nobody } else { Reach::Somebody },
    };
    if standing.kind == Kind::Emergency && emergencies::end_if_over(&service.pool, id).await? {
        return Ok(None);
    }
    if incident.is_own_alert && steps_taken == 0 && standing.next(&delays, now) != Next::Nothing {
        standing.reach = match sqlx::query_as(REACH).bind(id).fetch_one(&service.pool).await? {
            (_, true, _) => Reach::Somebody,
            (false, ..) if definition.is_some() => Reach::NoMembers,
            (false, ..) => Reach::NoMatches,
            (.., true) => Reach::Nobody,
            _ => Reach::NotYet,
        };
    }
    match standing.next(&delays, now) {
        Next::Nothing => return Ok(None),
        Next::LookAgainAt(time) => return Ok(Some(time)),
        Next::EndTest => {
            let scope = if definition.is_some() { Scope::AlertOf(&incident.originator) } else { Scope::AllAlerts };
            let make_real = |group: &_| Ok(button_test::make_real(group, id));
            let _ = service.transact(directory, &incident.group, scope, None, make_real).await?;
        }
        Next::Step(index, reason) => {
            let step = StepTaken { incident: id, number: index as i32 + 1, reason, alert: Uuid::now_v7() };
            let Due { originator, info, location, text, .. } = incident;
            let (originator, info, location, text) = (originator.clone(), info.clone(), location.clone(), text.clone());
            let source = Source { originator, info, location, text, at: since };
            let take = |group: &_| Ok(escalation::take(group, step, &steps[index].criteria, &source));
            let _ = service.transact(directory, &directory.adhoc_id(step.key())?, Scope::AllAlerts, None, take).await?;
        }
    }
    Ok(Some(now))
}

/// Ends the alert of a step, because `by` has ended its incident.
async fn end_step(service: &Arc<Controlling>, directory: &View, alert: Uuid, by: McpttId) -> Result<()> {
    let group: Option<String> = sqlx::query_scalar("SELECT group_id FROM alerts WHERE id = $1")
        .bind(alert)
        .fetch_optional(&service.pool)
        .await?;
    if let Some(group) = group {
        let end = |group: &_| Ok(escalation::end(group, &by));
        let _ = service.transact(directory, &parsed(&group)?, Scope::AdhocEnding, None, end).await?;
    }
    sqlx::query("UPDATE escalations SET is_over = true WHERE alert_id = $1").bind(alert).execute(&service.pool).await?;
    Ok(())
}
