//! What the passing of time does to a call.

use tocsin_bus::SipResponse;
use tocsin_mcptt::{McpttId, Urgency};
use uuid::Uuid;

use super::Draft;
use super::admission::REMIND_EVERY;
use super::draft::CHECK_EVERY;
use crate::decision::{AlertState, Decision, Notice, Topic};
use crate::group::Group;
use crate::procedures::{correction, notices};
use crate::talk::{Errand, Owed, Phase};

/// The hang timer has run out (6.3.8.1). A call in an emergency stays, however quiet.
pub fn on_inactive(group: &Group, call: Uuid) -> Decision {
    if group.in_emergency { Decision::accept() } else { release(group, call) }
}

/// Ends a call, if it is still the group's.
pub fn release(group: &Group, call: Uuid) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    if group.talk.session.as_ref().is_some_and(|session| session.id == call) {
        draft.release(&SipResponse::try_again());
    }
    draft.finish()
}

impl Draft<'_> {
    /// Needs every alert of the group to have been loaded.
    pub fn pass_time(&mut self) {
        let now = self.group.now;
        let is_due = |at: &mut i64| *at <= now;
        (0..self.talk.legs.len()).rev().for_each(|index| self.pass_time_for(index));
        if let Some(session) = &mut self.talk.session {
            session.determine_until.take_if(is_due);
            if session.remind_at <= now {
                session.remind_at = now + REMIND_EVERY;
            }
            if session.tng3.take_if(is_due).is_some() {
                self.release(&SipResponse::new(480));
            }
        }
        if self.talk.tng2.take_if(is_due).is_some() {
            match self.talk.urgent_users.keys().next().cloned() {
                // 17.4.2.2 step 14A of later releases.
                _ if self.is_adhoc() => self.release(&SipResponse::new(480)),
                // 6.3.3.1.16: the call goes on.
                Some(user) => self.end_urgency(&user, None, true),
                None => {}
            }
        }
        let due: Vec<Owed> = self.talk.owed.extract_if(.., |owed| owed.due_at <= now).collect();
        let mut topics: Vec<&Topic> = Vec::new();
        due.iter().for_each(|owed| {
            if !topics.contains(&&owed.topic) {
                topics.push(&owed.topic)
            }
        });
        for topic in topics {
            let users: Vec<McpttId> =
                due.iter().filter(|owed| owed.topic == *topic).map(|owed| owed.user.clone()).collect();
            self.tell_by_message(topic, &crate::group::union(&users, []));
        }
    }

    fn pass_time_for(&mut self, index: usize) {
        let (leg, now) = (&mut self.talk.legs[index], self.group.now);
        leg.not_before.take_if(|at| *at <= now);
        // RFC 3261 13.3.1.4.
        let is_unacknowledged =
            leg.received.as_mut().and_then(|invite| invite.ack_by.take_if(|at| *at <= now)).is_some();
        let timer = leg.timer.take_if(|timer| timer.due_at <= now);
        let is_overdue = leg.sent.as_ref().is_some_and(|sent| sent.give_up_at <= now);
        if is_unacknowledged
            || timer.is_some_and(|timer| !timer.we_refresh)
            || (is_overdue && leg.phase == Phase::Invited)
        {
            return self.hang_up(index, SipResponse::new(480));
        }
        if let Some(timer) = timer {
            leg.session_seconds = timer.seconds;
            leg.queue.push_back(Errand::Reinvite(Box::default()));
        }
        match &mut leg.sent {
            Some(_) if is_overdue => self.on_response(index, &SipResponse::new(408)),
            Some(sent) if sent.check_at <= now => (sent.check_at, sent.checks) = (now + CHECK_EVERY, sent.checks + 1),
            _ => {}
        }
    }

    pub(super) fn tell_by_message(&mut self, topic: &Topic, users: &[McpttId]) {
        let notices = match topic {
            Topic::Alert(originator) => {
                let stands = self.group.alert_of(originator).is_some();
                correction::restate(
                    self.group,
                    &AlertState { originator: originator.clone(), stands: !stands, is_adhoc: false },
                    users,
                )
                .notices
            }
            _ => {
                let initiator = self.talk.session.as_ref().map(|session| &session.initiator);
                let by = self.talk.urgent_users.keys().next().or(self.group.emergency_by.as_ref());
                let (urgency, by) = (self.urgency(), by.or(initiator).or(users.first()));
                let info = by.map(|by| {
                    notices::notification(self.group, by)
                        .emergency_ind(urgency == Urgency::Emergency)
                        .imminentperil_ind(self.talk.in_peril)
                });
                info.map(|info| Notice::new(users.to_vec(), info).on(Topic::Emergency)).into_iter().collect()
            }
        };
        self.decision.notices.extend(notices);
    }
}
