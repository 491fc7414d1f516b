//! What word of such an alert does to its incident. Word comes by way of several replicas, and so in any order.

use serde::Deserialize;
use tocsin_audit::{Action, Entry};
use tocsin_bus::{AlertElsewhere, Sighting};
use tocsin_incidents::Kind;
use tocsin_incidents::spells::Cause;
use tocsin_mcptt::McpttId;
use uuid::Uuid;

/// The latest of one user on one group.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
pub struct Incident {
    pub id: Uuid,
    pub version: i32,
    /// Those of our users who are to be told, sorted.
    pub recipients: Vec<McpttId>,
    /// Only our own users' can be counted.
    pub presses: i32,
    pub pressed_at: Option<i64>,
    pub raised_at: i64,
    /// When it was last heard to stand.
    pub heard_at: i64,
    pub ended_at: Option<i64>,
    pub cancelled_by: Option<McpttId>,
    pub is_closed: bool,
    pub is_order: bool,
}

/// What is to be committed.
pub struct Step<'a> {
    pub incident: Incident,
    pub is_new: bool,
    pub latest: &'a AlertElsewhere,
    /// The latest to say that it stands.
    pub raised: Option<&'a AlertElsewhere>,
    pub changes: Vec<(Cause, Vec<McpttId>)>,
    /// Each with whether it was told that the alert stands and, for a radio user, the key of their notification.
    pub answers: Vec<(&'a McpttId, bool, Option<Uuid>)>,
    pub trail: Vec<Entry>,
}

/// One who no longer meets an adhoc alert's criteria gets what all get when its originator cancels it.
pub fn may_be_release(alert: &AlertElsewhere) -> bool {
    alert.info.adhoc_alert_ind.is_some() && alert.info.originated_by.is_none()
}

/// Orders count as calls for help here, because only their sender's word tells them apart.
pub fn kind_of(alert: &AlertElsewhere) -> Kind {
    if matches!(alert.sighting, Sighting::FromSuspended | Sighting::Failed(_)) { Kind::Refused } else { Kind::Distress }
}

impl Incident {
    /// Refusals gather in one incident until that is closed, so a stolen phone cannot fill the list.
    fn is_followed_by(&self, alert: &AlertElsewhere) -> bool {
        match kind_of(alert) {
            Kind::Refused => self.is_closed,
            _ => alert.stands && self.ended_at.is_some_and(|end| end < alert.at),
        }
    }
}

/// Takes as many sightings as are about one incident, the oldest first, and gives how many. A new one gets `id`.
///
/// `cancelled_at` is when such an alert was last heard to be over.
pub fn take<'a>(
    stored: Option<Incident>,
    cancelled_at: Option<i64>,
    all: &[&'a AlertElsewhere],
    id: Uuid,
) -> (Option<Step<'a>>, usize) {
    let first = all[0];
    let (incident, is_new) = match stored.filter(|it| !it.is_followed_by(first)) {
        Some(incident) => (incident, false),
        None if first.stands => {
            let ended_at =
                if kind_of(first) == Kind::Refused { Some(first.at) } else { cancelled_at.filter(|at| *at > first.at) };
            (Incident { id, raised_at: first.at, ended_at, ..Incident::default() }, true)
        }
        None => return (None, 1),
    };
    let (changes, answers, trail) = Default::default();
    let mut step = Step { incident, is_new, latest: first, raised: None, changes, answers, trail };
    let mut taken = 0;
    while let Some(alert) = all.get(taken).filter(|alert| !step.incident.is_followed_by(alert)) {
        step.add(alert);
        taken += 1;
    }
    (Some(step), taken)
}

impl<'a> Step<'a> {
    fn add(&mut self, alert: &'a AlertElsewhere) {
        self.latest = alert;
        let member = match &alert.sighting {
            Sighting::Sent | Sighting::Ordered | Sighting::FromSuspended | Sighting::Failed(_) => None,
            Sighting::Notified(user) => Some(user),
            Sighting::Answered(user) => Some(user).inspect(|user| self.answers.push((user, alert.stands, None))),
            Sighting::StoredForRadio(user, key) => {
                Some(user).inspect(|user| self.answers.push((user, alert.stands, Some(*key))))
            }
        };
        if alert.stands { self.on_raised(alert, member) } else { self.on_cancelled(alert, member) }
    }

    fn on_raised(&mut self, alert: &'a AlertElsewhere, member: Option<&McpttId>) {
        let incident = &mut self.incident;
        (incident.heard_at, self.raised) = (incident.heard_at.max(alert.at), Some(alert));
        match member {
            // They may have been released since.
            Some(_) if matches!(alert.sighting, Sighting::Answered(_)) => {}
            Some(member) => {
                if let (Err(index), false) = (incident.recipients.binary_search(member), *member == alert.originator) {
                    incident.recipients.insert(index, member.clone());
                    self.note(Cause::SentByPartner, member);
                }
            }
            None if incident.pressed_at < Some(alert.at) => {
                (incident.presses, incident.pressed_at) = (incident.presses + 1, Some(alert.at));
                incident.is_order = alert.sighting == Sighting::Ordered && (incident.is_order || incident.presses == 1);
                let entry = Entry::new(Action::AlertRepeated, &alert.by, &alert.via, &alert.group).about(incident.id);
                self.trail.extend((incident.presses > 1).then_some(entry));
            }
            None => {}
        }
    }

    fn on_cancelled(&mut self, alert: &AlertElsewhere, member: Option<&McpttId>) {
        if self.incident.ended_at.is_some() || alert.at < self.incident.raised_at {
            return;
        }
        if let Some(member) = member.filter(|_| may_be_release(alert)) {
            let Ok(index) = self.incident.recipients.binary_search(member) else { return };
            if self.incident.recipients.len() > 1 {
                self.incident.recipients.remove(index);
                return self.note(Cause::ReleasedByPartner, member);
            }
        } else if alert.at < self.incident.heard_at {
            return;
        }
        (self.incident.ended_at, self.incident.cancelled_by) = (Some(alert.at), Some(alert.by.clone()));
    }

    fn note(&mut self, cause: Cause, member: &McpttId) {
        match self.changes.last_mut().filter(|(last, _)| *last == cause) {
            Some((_, members)) => members.push(member.clone()),
            None => self.changes.push((cause, vec![member.clone()])),
        }
    }
}

#[cfg(test)]
mod tests {
    use tocsin_mcptt::Info;

    use super::*;

    fn id(name: &str) -> McpttId {
        format!("sip:{name}@example.org").parse().unwrap()
    }

    fn sighted(at: i64, info: Info, sighting: Sighting) -> AlertElsewhere {
        let group = "sip:theirs@partner.example".parse().unwrap();
        AlertElsewhere::of(group, &info.calling_user_id(id("alice")), at, "sip", sighting).unwrap()
    }

    /// The incidents that come of these, taken one by one.
    fn incidents(all: &[AlertElsewhere]) -> Vec<Incident> {
        let mut stored: Vec<Incident> = Vec::new();
        for step in all.iter().map(|it| [it]) {
            if let (Some(step), _) = take(stored.last().cloned(), None, &step, Uuid::nil()) {
                stored.truncate(stored.len() - usize::from(!step.is_new));
                stored.push(step.incident);
            }
        }
        stored
    }

    #[test]
    fn word_that_comes_late_does_not_open_an_alert_again_but_a_new_press_does() {
        let said = |at, stands, sighting| sighted(at, Info::new().alert_ind(stands), sighting);
        let found = incidents(&[
            said(2, true, Sighting::Notified(id("bob"))),
            said(1, true, Sighting::Sent),
            said(4, false, Sighting::Notified(id("bob"))),
            said(3, true, Sighting::Notified(id("carol"))),
            said(6, true, Sighting::Sent),
            said(5, false, Sighting::Answered(id("bob"))),
        ]);
        let found = Vec::from_iter(found.iter().map(|it| (it.presses, it.recipients.len(), it.ended_at)));
        assert_eq!(found, [(1, 2, Some(4)), (1, 0, None)]);
    }

    #[test]
    fn an_adhoc_alert_stands_for_us_until_our_last_member_is_released() {
        let said = |at, stands, name| sighted(at, Info::new().adhoc_alert_ind(stands), Sighting::Notified(id(name)));
        let all = [
            said(1, true, "bob"),
            said(2, true, "carol"),
            said(3, false, "bob"),
            said(4, false, "bob"),
            said(5, false, "carol"),
        ];
        assert_eq!([4, 5].map(|count| incidents(&all[..count])[0].ended_at), [None, Some(5)]);
    }

    #[test]
    fn an_alert_whose_cancellation_came_first_is_opened_as_ended() {
        let raised = sighted(5, Info::new().alert_ind(true), Sighting::Sent);
        let ended_at =
            |cancelled_at| take(None, Some(cancelled_at), &[&raised], Uuid::nil()).0.unwrap().incident.ended_at;
        assert_eq!([4, 6].map(ended_at), [None, Some(6)]);
    }

    #[test]
    fn an_order_stays_one_until_its_sender_calls_for_help() {
        let all = [Sighting::Notified(id("bob")), Sighting::Ordered, Sighting::Sent, Sighting::Ordered];
        let all = Vec::from_iter((1..).zip(all).map(|(at, it)| sighted(at, Info::new().alert_ind(true), it)));
        assert_eq!([1, 2, 3, 4].map(|count| incidents(&all[..count])[0].is_order), [false, true, false, false]);
    }

    #[test]
    fn refusals_gather_in_one_incident() {
        let all = [1, 2, 2].map(|at| sighted(at, Info::new().alert_ind(true), Sighting::FromSuspended));
        assert!(matches!(incidents(&all)[..], [Incident { presses: 2, ended_at: Some(1), .. }]));
    }
}
