//! A group as it was read, and what a request and its decision make of it.

use std::collections::BTreeMap;

use tocsin_bus::SipRequest;
use tocsin_directory::View;
use tocsin_mcptt::McpttId;
use tocsin_runtime::telemetry::Origin;
use uuid::Uuid;

use super::{LARGE, Scope};
use crate::calls::tables::CallVersion;
use crate::decision::Decision;
use crate::group::Group;

/// By this many microseconds after a request came, its sender has been told to try again.
const ABANDONED_AFTER: i64 = tocsin_timing::requests::WAIT_FOR_SERVICE.as_micros() as i64;

/// Tells one request from another, and from its own repeats.
#[derive(Debug, Clone, Copy)]
pub struct RequestId {
    pub key: Uuid,
    /// When it reached an edge.
    pub received_at: i64,
    pub is_second_try: bool,
    /// Whether its sender has had a 200 already, because the spare stream has kept it.
    pub is_answered: bool,
    /// Whether it raises or cancels a group alert.
    pub alert_ind: Option<bool>,
}

impl RequestId {
    pub fn of(request: &SipRequest) -> Self {
        Self {
            key: request.key,
            received_at: request.received_at,
            is_second_try: request.is_second_try,
            is_answered: false,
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
    /// When the latest accepted request reached an edge.
    pub heard_at: i64,
    /// The same for the latest cancellation of an alert.
    pub cancellation_at: i64,
    /// The same for the latest request about one user's alert, if only that was read.
    pub alert_heard_at: Option<i64>,
    pub checked_with: Option<i64>,
    /// Rises with every decision.
    pub version: i64,
    /// Rises with every decision that [changes the group itself](Decision::changes_group).
    pub own_version: i64,
    /// That of each alert that the scope names or the call mentions, by originator.
    pub alert_versions: BTreeMap<McpttId, i64>,
    /// Set if the call was read, and has a row.
    pub call_version: Option<CallVersion>,
    /// A group of the directory has one only while it has a call.
    pub has_deadline: bool,
}

impl Loaded {
    /// Whether a request may have lain in a paused process while its sender, told to try again, went on to the next.
    /// An edge's second try may be too, but need not give way to requests about other people's alerts.
    pub fn outdates(&self, request_id: RequestId) -> bool {
        if request_id.is_answered {
            return false;
        }
        let is_new_alert = request_id.alert_ind == Some(true) && self.group.alerts.is_empty();
        let latest = self.alert_heard_at.unwrap_or(if is_new_alert { self.cancellation_at } else { self.heard_at });
        (request_id.is_second_try && request_id.received_at < latest)
            || request_id.received_at < self.heard_at.min(self.group.now - ABANDONED_AFTER)
    }

    /// The time of a decision that cancels an alert, and that of one that raises or cancels one. Otherwise they are 0.
    pub fn alert_times(&self, decision: &Decision, request_id: Option<RequestId>) -> (i64, i64) {
        let asked = request_id.and_then(|request_id| request_id.alert_ind);
        let cancels = decision.cleared.is_some() || asked == Some(false);
        let raises = asked == Some(true) || (!decision.saved.is_empty() && decision.cause.is_some());
        // A request within a call has no ID.
        let at = request_id.map_or(self.group.now, |request_id| request_id.received_at);
        (if cancels { at } else { 0 }, if cancels || raises { at } else { 0 })
    }

    pub fn is_large(&self) -> bool {
        let Group { alerts, matches, definition, .. } = &self.group;
        let recipients: usize = alerts.iter().map(|alert| alert.recipients.len()).sum();
        let members = definition.as_ref().map_or(0, |it| it.members.len());
        recipients + members + matches.as_ref().map_or(0, |it| it.members.len()) >= LARGE
    }

    /// What the call's row becomes with the next decision. Earlier releases number a call's states by its group's
    /// version, and the media service takes only a higher number, so this one never falls behind that.
    pub fn next_call_version(&self) -> CallVersion {
        let CallVersion { id, version } =
            self.call_version.unwrap_or_else(|| CallVersion { id: Uuid::now_v7(), version: 0 });
        CallVersion { id, version: version.max(self.version) + 1 }
    }

    /// The directory version up to which no member will be late for an alert, and the call will have followed, after this decision.
    pub fn checked_after(&self, decision: &Decision, scope: Scope, directory: &View) -> Option<i64> {
        let has_call = decision.call.as_ref().unwrap_or(&self.group.call).session.is_some();
        let standing = self.group.alerts.len() + decision.saved.len() - usize::from(decision.cleared.is_some());
        match (scope, self.checked_with) {
            (Scope::AllAlerts | Scope::AdhocEnding, _) => (standing > 0 || has_call).then_some(directory.version),
            (_, Some(_)) if decision.changes_members() => Some(0),
            (_, Some(version)) => Some(version.min(directory.version)),
            (_, None) => (!decision.saved.is_empty() || has_call).then_some(directory.version),
        }
    }
}
