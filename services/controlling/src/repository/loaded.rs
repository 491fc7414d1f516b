//! A group as it was read, and what a request and its decision make of it.

use std::collections::BTreeMap;

use tocsin_bus::SipRequest;
use tocsin_runtime::telemetry::Origin;
use tocsin_store::directory::View;
use uuid::Uuid;

use super::{LARGE, Scope};
use crate::decision::Decision;
use crate::group::Group;

/// By this many microseconds after a request came, its sender has been told to try again.
const ABANDONED_AFTER: i64 = 4_000_000;

/// Tells one request from another, and from its own repeats.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub key: Uuid,
    /// When it reached an edge.
    pub received_at: i64,
    pub is_second_try: bool,
    /// Whether it raises or cancels a group alert.
    pub alert_ind: Option<bool>,
}

impl Stamp {
    pub fn of(request: &SipRequest) -> Self {
        Self {
            key: request.key,
            received_at: request.received_at,
            is_second_try: request.is_second_try,
            alert_ind: None,
        }
    }
}

/// A group as it was read.
pub struct Loaded {
    pub group: Group,
    /// What led to each of its alerts.
    pub origins: BTreeMap<Uuid, Origin>,
    /// Whether the request has been accepted before.
    pub is_repeat: bool,
    /// When the latest accepted request reached an edge. In the scope of one alert, those about others' are left out.
    pub heard_at: i64,
    /// The same for the latest cancellation of an alert.
    pub cancellation_at: i64,
    pub checked_with: Option<i64>,
    /// Rises with every decision.
    pub version: i64,
    /// Rises with every decision that is not [about one alert](Self::is_about_one_alert).
    pub version_apart_from_alerts: i64,
    /// Rises with every decision that is about just the alert in scope.
    pub alert_version: i64,
    /// Whether it was not read after all, but worked out from the last decision.
    pub is_from_cache: bool,
}

impl Loaded {
    /// Whether a request may have lain in a paused process while its sender, told to try again, went on to the next.
    /// An edge's second try may be too. One that raises a new alert need not give way to other people's.
    pub fn outdates(&self, stamp: Stamp) -> bool {
        let is_new_alert = stamp.alert_ind == Some(true) && self.group.alerts.is_empty();
        let latest = if is_new_alert { self.cancellation_at } else { self.heard_at };
        (stamp.is_second_try && stamp.received_at < latest)
            || stamp.received_at < self.heard_at.min(self.group.now - ABANDONED_AFTER)
    }

    pub fn heard_after(&self, stamp: Option<Stamp>) -> i64 {
        self.heard_at.max(stamp.map_or(0, |stamp| stamp.received_at))
    }

    pub fn cancellation_after(&self, decision: &Decision, stamp: Option<Stamp>) -> i64 {
        let cancels = decision.cleared.is_some() || stamp.is_some_and(|stamp| stamp.alert_ind == Some(false));
        // A request within a call has no stamp.
        let at = stamp.map_or(self.group.now, |stamp| stamp.received_at);
        self.cancellation_at.max(if cancels { at } else { 0 })
    }

    pub fn is_large(&self) -> bool {
        let Group { alerts, matches, definition, .. } = &self.group;
        let recipients: usize = alerts.iter().map(|alert| alert.recipients.len()).sum();
        let members = definition.as_ref().map_or(0, |it| it.members.len());
        recipients + members + matches.as_ref().map_or(0, |it| it.members.len()) >= LARGE
    }

    /// Whether a decision in the scope of one alert changes nothing else. It then commutes with those about other alerts.
    pub fn is_about_one_alert(&self, decision: &Decision) -> bool {
        decision.is_only_about_alerts() && decision.emergency.is_none() && self.group.definition.is_some()
    }

    /// What will be read once such a decision has been committed.
    pub fn after(mut self, decision: Decision, checked_with: Option<i64>, stamp: Stamp) -> Self {
        self.group.alerts.retain(|_| decision.saved.is_empty() && decision.cleared.is_none());
        for alert in decision.saved {
            Origin::current().into_iter().for_each(|origin| _ = self.origins.entry(alert.id).or_insert(origin));
            self.group.alerts.push(alert);
        }
        self.origins.retain(|id, _| self.group.alerts.iter().any(|alert| alert.id == *id));
        Self {
            version: self.version + 1,
            alert_version: self.alert_version + 1,
            heard_at: self.heard_after(Some(stamp)),
            cancellation_at: self.cancellation_at.max(stamp.received_at),
            checked_with,
            is_from_cache: true,
            ..self
        }
    }

    /// The directory version up to which no member will be late for an alert or a call, after this decision.
    pub fn checked_after(&self, decision: &Decision, scope: Scope, directory: &View) -> Option<i64> {
        let has_call = decision.talk.as_ref().unwrap_or(&self.group.talk).session.is_some();
        let standing = self.group.alerts.len() + decision.saved.len() - usize::from(decision.cleared.is_some());
        match (scope, self.checked_with) {
            (Scope::Everything | Scope::AdhocEnding, _) => (standing > 0 || has_call).then_some(directory.version),
            (_, Some(_)) if decision.changes_members() => Some(0),
            (_, Some(version)) => Some(version.min(directory.version)),
            (_, None) => (!decision.saved.is_empty() || has_call).then_some(directory.version),
        }
    }
}
