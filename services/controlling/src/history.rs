//! What the audit trail and the log say of each decision.

use opentelemetry::KeyValue;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::SipResponse;
use tocsin_incidents::Kind;
use tocsin_mcptt::{Info, McpttId};
use uuid::Uuid;

use crate::Controlling;
use crate::decision::Decision;
use crate::group::{Adhoc, Alert, Group};

/// Whether a decision saves an alert because its sender has raised it once more.
pub fn is_repeat(group: &Group, decision: &Decision, alert: &Alert) -> bool {
    decision.cause.is_some() && group.adhoc.is_none() && group.alert_of(&alert.originator).is_some()
}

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
        let (earlier, criteria) =
            (group.alert_of(&alert.originator), alert.info.criteria.as_deref().unwrap_or_default());
        let of_alert = |action, actor| entry(action, actor, Some(alert.id));
        if earlier.is_some_and(|earlier| earlier.kind != alert.kind && alert.kind == Kind::Distress) {
            entries.push(by_sender(Action::BecameCallForHelp).about(alert.id));
        }
        let (action, actor) = match (earlier, &decision.cause, &decision.step) {
            (None, _, Some(step)) => {
                let detail = format!("step {}, because {}: {criteria}", step.number, step.reason.as_str());
                entries.push(by_sender(Action::Escalated).about(step.incident).with_detail(detail));
                continue;
            }
            (None, ..) => (Action::AlertRaised, &alert.originator),
            _ if is_repeat(group, decision, alert) => (Action::AlertRepeated, &alert.originator),
            (_, Some(cause), _) => (Action::CriteriaChanged, &cause.sender),
            _ => continue,
        };
        entries.push(of_alert(action, actor).with_detail(if alert.kind == Kind::Test {
            "a button test"
        } else {
            criteria
        }));
        let text = alert.text.as_ref().filter(|text| earlier.is_none_or(|it| it.text.as_ref() != Some(text)));
        entries.extend(text.map(|text| of_alert(Action::TextSent, actor).with_note(text)));
    }
    if let Some((originator, by)) = &decision.cleared {
        let alert = group.alert_of(originator);
        let is_step = alert.is_some_and(|alert| alert.kind == Kind::Escalation);
        let action = if is_step { Action::EscalationEnded } else { Action::AlertCancelled };
        entries.push(entry(action, by, alert.map(|it| it.id)).with_detail(format_args!("the alert of {originator}")));
    }
    let (before, after) = (&group.call, decision.call.as_ref().unwrap_or(&group.call));
    let criteria = |adhoc: Option<&Adhoc>| Some(adhoc?.criteria.as_ref()?.as_str().to_owned());
    let (old, new) = (criteria(group.adhoc.as_ref()), criteria(decision.adhoc_after(group)));
    let has_new_criteria = new.is_some() && new != old && entries.is_empty();
    let opened = after.session.as_ref().filter(|new| before.session.as_ref().is_none_or(|old| old.id != new.id));
    let listening = opened.and_then(|session| Some((session.heard_user()?, &session.members)));
    if let Some((heard, members)) = listening {
        let listener = members.keys().find(|user| *user != heard).map_or("", |user| user.as_str());
        entries.push(
            Entry::new(Action::ListeningBegun, sender, via, heard)
                .with_detail(format_args!("{listener} hears {heard}")),
        );
    }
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
        decision
            .saved
            .iter()
            .filter(|it| group.alert_of(&it.originator).is_some())
            .for_each(|it| self.incidents.note_progress(it.id));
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
        incident: Option<Uuid>,
    ) -> SipResponse {
        if let Some(cause) = response.take_refusal_to_audit() {
            let subject = info.request_uri.as_ref().map_or("", |uri| uri.as_str());
            let mut entry =
                Entry::new(Action::Refused, sender, via, subject).with_detail(format_args!("{asked}: {cause}"));
            entry.alert_id = incident;
            audit::refusal(&self.pool, entry).await;
        }
        response
    }
}
