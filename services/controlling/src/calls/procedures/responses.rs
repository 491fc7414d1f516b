//! Responses to our own requests.

use tocsin_bus::SipResponse;
use tocsin_mcptt::{CallKind, Urgency};
use uuid::Uuid;

use super::{Draft, admission};
use crate::calls::leg::{Outcome, OutgoingRequest, Phase, Update};
use crate::decision::{Decision, Topic};
use crate::group::Group;
use crate::notices;

/// Each response comes with the ID of its request. One to a request that is no longer in progress is ignored.
pub fn take(group: &Group, responses: &[(Uuid, &SipResponse)]) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    for (id, response) in responses {
        if let Some(index) = draft.call.legs.iter().position(|leg| leg.sent.as_ref().is_some_and(|sent| sent.id == *id))
        {
            draft.on_response(index, response);
        }
    }
    draft.finish()
}

impl Draft<'_> {
    pub(super) fn on_response(&mut self, index: usize, response: &SipResponse) {
        if response.status < 200 {
            return self.on_provisional(index, response);
        }
        let (group, leg) = (self.group, &mut self.call.legs[index]);
        let (user, is_urgent) = (leg.user.clone(), leg.urgency != Urgency::Normal);
        if leg.phase == Phase::Invited && !response.is_success() {
            // What lies in the way to a callee, or is meant for us, only makes them unavailable to the caller.
            let is_own = matches!(response.status, 400 | 403..=406 | 409..=499 | 600..);
            self.refusals.push((user.clone(), if is_own { response.relayed() } else { SipResponse::new(480) }));
        }
        match leg.take_response(response, group.now, |answer| admission::usable(group, answer).ok()) {
            Outcome::Nothing => {}
            Outcome::Accepted { has_told, outdated, is_usable } => {
                match is_usable {
                    true => {
                        self.take_key_of_first_answer(&user, response);
                        self.on_joined(index, has_told)
                    }
                    false => self.hang_up(index, SipResponse::new(480)),
                }
                if let Some(originator) = outdated {
                    self.fall_back_to_message(&user, Topic::Alert(originator), false);
                }
            }
            Outcome::Unreachable => {
                self.forget(index);
                // It may be an interworking function, which has only the INVITE to learn of the urgency from.
                if is_urgent && group.is_partners(&user) && group.definition.is_some() {
                    self.fall_back_to_message(&user, Topic::Emergency, false);
                }
            }
            Outcome::Over => self.forget(index),
            Outcome::Broken => self.hang_up(index, SipResponse::new(480)),
        }
    }

    /// 17.4.2.2: a member's participating function vouches that its client will answer, so the initiator may talk.
    fn on_provisional(&mut self, index: usize, response: &SipResponse) {
        if response.status == 180 && self.kind().is_private() {
            return self.pass_ringing_on();
        }
        let needs_answer = self.call.session.as_ref().is_some_and(|session| {
            session.attendance.is_some()
                || session.lacks_floor_control
                || matches!(session.kind, CallKind::FirstToAnswer | CallKind::AmbientListening)
        });
        let is_unconfirmed = response.status == 183
            && !needs_answer
            && response.headers("P-Answer-State").any(|state| state.to_ascii_lowercase().starts_with("unconfirmed"));
        let is_first_news = is_unconfirmed
            && self.call.legs[index].phase == Phase::Invited
            && self.call.legs_in(Phase::Joined).next().is_none();
        let caller = self.call.legs.iter().position(|leg| leg.phase == Phase::Calling).filter(|_| is_first_news);
        if let Some((caller, session)) = caller.zip(self.call.session.as_mut()) {
            (session.is_unconfirmed, session.determine_until) = (true, None);
            self.call.legs[caller].received.iter_mut().for_each(|invite| invite.is_unconfirmed = true);
            self.accept(caller);
        }
    }

    fn on_joined(&mut self, index: usize, has_told: bool) {
        let (group, urgency, kind) = (self.group, self.urgency(), self.kind());
        let leg = &mut self.call.legs[index];
        // The urgency has changed while it rang.
        if let Some(session) = self.call.session.as_ref().filter(|_| leg.urgency != urgency) {
            let info = notices::notification(group, &session.initiator);
            let info = std::mem::replace(&mut leg.urgency, urgency).indicate_for(info, false, kind);
            let mut info = urgency.indicate_for(info, true, kind);
            info.alert_ind = (urgency == Urgency::Emergency && kind.carries_alerts()).then_some(false);
            leg.queue.push_back(OutgoingRequest::Reinvite(Update { info: Some(info), location: None }.into()));
        } else if has_told {
            let user = leg.user.clone();
            for fallback in self.call.fallbacks.iter().filter(|fallback| fallback.user == user) {
                if let Topic::Alert(originator) = &fallback.topic {
                    self.decision.reached.push((originator.clone(), user.clone()));
                }
            }
            // Only a MESSAGE reaches the user's other clients.
            if group.with_other_clients.contains(&user) {
                return self.tell_otherwise(index);
            }
            self.call.fallbacks.retain(|fallback| fallback.user != user);
        }
    }
}
