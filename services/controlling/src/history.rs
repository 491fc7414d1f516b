//! What is kept of the past: the audit trail and the log, and the removal of what is old.

use std::time::{Duration, SystemTime};

use opentelemetry::KeyValue;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::SipResponse;
use tocsin_database::Pool;
use tocsin_mcptt::{Info, McpttId};
use uuid::{Builder, Uuid};

use crate::Controlling;
use crate::decision::Decision;
use crate::group::{Adhoc, Group};

/// Rows per statement of a removal.
const CHUNK: i64 = 2000;

/// The audit trail of a decision.
pub fn entries(group: &Group, decision: &Decision) -> Vec<Entry> {
    let via = decision.cause.as_ref().map_or("server", |cause| &cause.via);
    let sender = decision.cause.as_ref().map_or("", |cause| cause.sender.as_str());
    let by_sender = |action| Entry::new(action, sender, via, &group.id);
    let entry = |action, actor: &McpttId, alert_id| {
        let mut entry = Entry::new(action, actor, via, &group.id);
        (entry.alert_id, entry.happened_at) = (alert_id, decision.happened_at);
        entry
    };
    let mut entries = Vec::new();
    for alert in &decision.saved {
        let (action, actor) = match (group.alert_of(&alert.originator), &decision.cause) {
            (None, _) => (Action::AlertRaised, &alert.originator),
            (Some(_), Some(cause)) if group.adhoc.is_some() => (Action::CriteriaChanged, &cause.sender),
            (Some(_), Some(_)) => (Action::AlertRepeated, &alert.originator),
            _ => continue,
        };
        entries
            .push(entry(action, actor, Some(alert.id)).with_detail(alert.info.criteria.as_deref().unwrap_or_default()));
    }
    if let Some((originator, by)) = &decision.cleared {
        let id = group.alert_of(originator).map(|alert| alert.id);
        entries.push(entry(Action::AlertCancelled, by, id).with_detail(format_args!("the alert of {originator}")));
    }
    let (before, after) = (&group.call, decision.call.as_ref().unwrap_or(&group.call));
    let criteria = |adhoc: Option<&Adhoc>| Some(adhoc?.criteria.as_ref()?.as_str().to_owned());
    let (old, new) = (criteria(group.adhoc.as_ref()), criteria(decision.adhoc_after(group)));
    let has_new_criteria = new.is_some() && new != old && entries.is_empty();
    match (&before.session, &after.session) {
        (None, Some(_)) => entries.push(by_sender(Action::CallBegun).with_detail(new.unwrap_or_default())),
        (Some(_), None) => entries.push(by_sender(Action::CallEnded)),
        (Some(_), _) if has_new_criteria => {
            entries.push(by_sender(Action::CriteriaChanged).with_detail(new.unwrap_or_default()))
        }
        _ => {}
    }
    for (was_on, is_on, begun, ended) in [
        (group.in_emergency, decision.in_emergency_after(group), Action::EmergencyBegun, Action::EmergencyEnded),
        (before.in_peril, after.in_peril, Action::PerilBegun, Action::PerilEnded),
    ] {
        entries.extend((was_on != is_on).then(|| by_sender(if is_on { begun } else { ended })));
    }
    entries
}

impl Controlling {
    /// Logs and counts what has been committed.
    pub fn record(&self, group: &Group, decision: &Decision) {
        for alert in decision.saved.iter().filter(|alert| group.alert_of(&alert.originator).is_none()) {
            tracing::info!(group = %group.id, originator = %alert.originator, recipients = alert.recipients.len(), "alert raised");
            self.changes.add(1, &[KeyValue::new("change", "raised")]);
            self.timing.begin(alert.id);
        }
        if let Some((originator, by)) = &decision.cleared {
            tracing::info!(group = %group.id, %originator, %by, "alert cancelled");
            self.changes.add(1, &[KeyValue::new("change", "cancelled")]);
        }
        if let Some((in_progress, by)) = &decision.emergency {
            tracing::info!(group = %group.id, %by, "emergency {}", if *in_progress { "begun" } else { "ended" });
        }
        match (&group.call.session, decision.call.as_ref().map(|call| &call.session)) {
            (None, Some(Some(session))) => {
                tracing::info!(group = %group.id, initiator = %session.initiator, "call begun")
            }
            (Some(_), Some(None)) => tracing::info!(group = %group.id, "call released"),
            (Some(before), Some(Some(after))) if before.relay != after.relay => {
                tracing::info!(group = %group.id, "call moved to another media replica")
            }
            _ => {}
        }
    }

    /// Adds a response to the audit trail if it refuses what the sender has asked for.
    pub async fn audited(
        &self,
        mut response: SipResponse,
        sender: &(impl std::fmt::Display + Sync),
        via: &str,
        asked: &str,
        info: &Info,
    ) -> SipResponse {
        if let Some(cause) = response.take_refusal_to_audit() {
            let subject = info.request_uri.as_ref().map_or("", |uri| uri.as_str());
            let entry = Entry::new(Action::Refused, sender, via, subject).with_detail(format_args!("{asked}: {cause}"));
            audit::refusal(&self.pool, entry).await;
        }
        response
    }
}

/// Removes some of the alerts that ended, and of the trail that was written, so long ago. Gives whether more is left.
pub async fn remove_older_than(pool: &Pool, age: Duration) -> sqlx::Result<bool> {
    // An alert's ID starts with the time at which it was raised.
    let then = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(age);
    let newest: Uuid = Builder::from_unix_timestamp_millis(then.as_millis() as u64, &[0; 10]).into_uuid();
    let query = "
        WITH ended AS (
            DELETE FROM alerts WHERE id IN (
                SELECT id FROM alerts WHERE id < $1 AND cancelled_at < now() - $2 ORDER BY id LIMIT $3 FOR UPDATE SKIP LOCKED)
            RETURNING id),
        told AS (DELETE FROM deliveries WHERE alert_id IN (TABLE ended)),
        trail AS (
            DELETE FROM audit WHERE (at, n) IN (
                SELECT at, n FROM audit WHERE at < now() - $2
                    AND NOT EXISTS (SELECT FROM alerts WHERE id = alert_id AND cancelled_at >= now() - $2)
                    AND NOT EXISTS (SELECT FROM alerts WHERE group_id = subject AND cancelled_at IS NULL AND raised_at <= at)
                ORDER BY at LIMIT $3 FOR UPDATE SKIP LOCKED)
            RETURNING n)
        SELECT greatest((SELECT count(*) FROM ended), (SELECT count(*) FROM trail)) = $3";
    sqlx::query_scalar(query).bind(newest).bind(age).bind(CHUNK).fetch_one(pool).await
}
