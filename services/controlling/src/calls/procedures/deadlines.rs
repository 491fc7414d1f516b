//! What the passing of time does to a call.

use tocsin_bus::{SipResponse, SocketAddress};
use tocsin_mcptt::{CallKind, McpttId, Urgency};
use tocsin_timing::calls::REMIND_EVERY;
use uuid::Uuid;

use super::Draft;
use crate::alerts::correction;
use crate::calls::leg::Elapsed;
use crate::calls::state::MessageFallback;
use crate::decision::{AlertState, Decision, Notice, Topic};
use crate::group::{Group, union};
use crate::{adhoc, notices};

/// The members who are in the call by a dispatcher's socket, and so need not be affiliated.
fn dispatchers(group: &Group) -> impl Iterator<Item = &McpttId> {
    let on_sockets = group.call.legs.iter().filter(|leg| SocketAddress::named_by(&leg.dialog.target).is_some());
    on_sockets.map(|leg| &leg.user).filter(|user| group.has_member(user) && !group.radio_users.contains(user))
}

/// Invites the members who have come, drops those who have gone or are suspended, and acts on the call's deadlines. Members for whom
/// there was no room get another chance too.
pub fn catch_up(group: &Group) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    match &group.adhoc {
        Some(adhoc) => adhoc::members::follow_in_call(&mut draft, adhoc),
        None => draft.follow(&union(&draft.wanted_members(), dispatchers(group)), None),
    }
    let users = draft.call.legs.iter().map(|leg| &leg.user);
    for user in Vec::from_iter(users.filter(|user| group.suspended.contains(user)).cloned()) {
        draft.remove_user(&user);
    }
    draft.keep_radios_in_call();
    draft.pass_time();
    draft.finish()
}

/// The hang timer has run out (6.3.8.1). A call in an emergency stays, however quiet.
pub fn on_inactive(group: &Group, call: Uuid) -> Decision {
    if group.in_emergency { Decision::accept() } else { release(group, call) }
}

/// Ends a call, if it is still the group's.
pub fn release(group: &Group, call: Uuid) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    if group.call.session.as_ref().is_some_and(|session| session.id == call) {
        draft.say_why_listening_ends("administrator-action");
        draft.release(&SipResponse::try_again());
    }
    draft.finish()
}

impl Draft<'_> {
    /// Needs the alerts that the call's fallbacks name to have been read.
    pub fn pass_time(&mut self) {
        let now = self.group.now;
        let is_due = |at: &mut i64| *at <= now;
        for index in (0..self.call.legs.len()).rev() {
            match self.call.legs[index].pass_time(now) {
                Elapsed::Nothing => {}
                Elapsed::TimedOut => self.on_response(index, &SipResponse::new(408)),
                Elapsed::Abandoned => self.hang_up(index, SipResponse::new(480)),
            }
        }
        if let Some(session) = &mut self.call.session {
            session.determine_until.take_if(is_due);
            session.attendance.iter_mut().for_each(|attendance| _ = attendance.tng1.take_if(is_due));
            if session.remind_at <= now {
                session.remind_at = now + REMIND_EVERY;
            }
            if session.tng3.take_if(is_due).is_some() {
                self.say_why_listening_ends("private-call-expiry");
                self.release(&SipResponse::new(480));
            }
        }
        if self.call.tng2.take_if(is_due).is_some() {
            match self.call.urgent_users.keys().next().cloned() {
                // 17.4.2.2 step 14A of later releases.
                _ if self.kind() == CallKind::Adhoc => self.release(&SipResponse::new(480)),
                // 6.3.3.1.16: the call goes on.
                Some(user) => self.end_urgency(&user, None, true),
                None => {}
            }
        }
        let due: Vec<MessageFallback> = self.call.fallbacks.extract_if(.., |fallback| fallback.due_at <= now).collect();
        let mut topics: Vec<&Topic> = Vec::new();
        due.iter().for_each(|fallback| {
            if !topics.contains(&&fallback.topic) {
                topics.push(&fallback.topic)
            }
        });
        for topic in topics {
            let users: Vec<McpttId> =
                due.iter().filter(|fallback| fallback.topic == *topic).map(|fallback| fallback.user.clone()).collect();
            self.tell_by_message(topic, &crate::group::union(&users, []));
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
                let initiator = self.call.session.as_ref().map(|session| &session.initiator);
                let by = self.call.urgent_users.keys().next().or(self.group.emergency_by.as_ref());
                let (urgency, by) = (self.urgency(), by.or(initiator).or(users.first()));
                let info = by.map(|by| {
                    notices::notification(self.group, by)
                        .emergency_ind(urgency == Urgency::Emergency)
                        .imminentperil_ind(self.call.in_peril)
                });
                info.map(|info| Notice::new(users.to_vec(), info).on(Topic::Emergency)).into_iter().collect()
            }
        };
        self.decision.notices.extend(notices);
    }
}
