//! Responses to our own requests.

use tocsin_bus::SipResponse;
use tocsin_mcptt::Urgency;
use uuid::Uuid;

use super::{Draft, TimerHeaders, admission, session_timer};
use crate::decision::{Decision, Topic};
use crate::group::Group;
use crate::procedures::notices;
use crate::talk::{Errand, Phase, SECOND, Sent, SessionTimer, Update};

const MAX_RETRIES: u8 = 5;

/// Each response comes with the ID of its request. One to a request that is no longer in progress is ignored.
pub fn take(group: &Group, responses: &[(Uuid, &SipResponse)]) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    for (id, response) in responses {
        if let Some(index) = draft.talk.legs.iter().position(|leg| leg.sent.as_ref().is_some_and(|sent| sent.id == *id))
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
        let (leg, now) = (&mut self.talk.legs[index], self.group.now);
        let Some(Sent { errand, outdated, .. }) = leg.sent.take() else { return };
        let timer = TimerHeaders::read(&response.headers);
        let is_first = matches!(errand, Errand::Invite { .. });
        let retry_after = match response.status {
            _ if leg.phase == Phase::Leaving || leg.retries >= MAX_RETRIES => None,
            422 => timer.min_seconds.map(|_| 0),
            // It is still ringing for an edge that has died, so it is called afresh.
            482 if is_first => Some(0),
            // RFC 3261 14.1: the owner of the Call-ID waits longer. The clock's microseconds serve as chance.
            491 if leg.is_outbound => Some(21 * SECOND / 10 + now % 190 * 10_000),
            491 => Some(now % 200 * 10_000),
            500 if !is_first => Some(SECOND),
            _ => None,
        };
        if let Some(wait) = retry_after {
            leg.min_session_seconds = timer.min_seconds.or(leg.min_session_seconds);
            if response.status == 482 {
                leg.dialog.call_id = Uuid::new_v4().simple().to_string();
            }
            (leg.retries, leg.not_before) = (leg.retries + 1, (wait > 0).then_some(now + wait));
            return leg.queue.push_front(errand);
        }
        leg.retries = 0;
        let has_news = is_first || matches!(&errand, Errand::Reinvite(update) if update.info.is_some());
        let was_moving = !matches!(errand, Errand::Info(_))
            && !leg.queue.iter().any(|next| matches!(next, Errand::Reinvite(_)))
            && std::mem::take(&mut leg.is_moving);
        match (errand, response.status) {
            (Errand::Invite { .. } | Errand::Reinvite(_), 200..300) => {
                let user = leg.user.clone();
                self.on_accepted(index, response, session_timer::adopt(&timer, now), is_first, has_news);
                outdated.into_iter().for_each(|originator| self.owe(&user, Topic::Alert(originator), false));
            }
            // It may be an interworking function, which has only the INVITE to learn of the urgency from.
            (Errand::Invite { .. }, 408 | 500..600)
                if self.group.is_partners(&leg.user) && leg.urgency != Urgency::Normal =>
            {
                let user = leg.user.clone();
                self.forget(index);
                if self.group.definition.is_some() {
                    self.owe(&user, Topic::Emergency, false);
                }
            }
            (Errand::Invite { .. } | Errand::Bye, _) | (_, 481) => self.forget(index),
            // RFC 3261 12.2.1.2, RFC 4028 section 10.
            (_, 408 | 503) => self.hang_up(index, SipResponse::new(480)),
            // It would stay in the call without speech.
            _ if was_moving => self.hang_up(index, SipResponse::new(480)),
            // Any other refusal leaves the session as it was.
            _ => leg.timer = leg.timer.or(Some(session_timer::adopt(&TimerHeaders::default(), now))),
        }
    }

    /// 17.4.2.2: a member's participating function vouches that its client will answer, so the initiator may talk.
    fn on_provisional(&mut self, index: usize, response: &SipResponse) {
        let is_unconfirmed = response.status == 183
            && response.headers("P-Answer-State").any(|state| state.to_ascii_lowercase().starts_with("unconfirmed"));
        let is_first_news = is_unconfirmed
            && self.talk.legs[index].phase == Phase::Invited
            && self.talk.legs_in(Phase::Joined).next().is_none();
        let caller = self.talk.legs.iter().position(|leg| leg.phase == Phase::Calling).filter(|_| is_first_news);
        if let Some((caller, session)) = caller.zip(self.talk.session.as_mut()) {
            (session.is_unconfirmed, session.determine_until) = (true, None);
            self.talk.legs[caller].received.iter_mut().for_each(|invite| invite.is_unconfirmed = true);
            self.accept(caller);
        }
    }

    fn on_accepted(
        &mut self,
        index: usize,
        response: &SipResponse,
        timer: SessionTimer,
        is_first: bool,
        has_news: bool,
    ) {
        let (group, urgency, is_adhoc) = (self.group, self.urgency(), self.is_adhoc());
        let leg = &mut self.talk.legs[index];
        match &response.within {
            Some(within) if is_first => {
                leg.dialog = within.dialog.clone();
                if leg.dialog.target.is_empty() {
                    leg.dialog.target.clone_from(&within.dialog.remote.uri);
                }
            }
            Some(within) => leg.dialog.refresh_target(&within.dialog),
            None => {}
        }
        // The 200 has crossed our CANCEL.
        if leg.phase == Phase::Leaving {
            return leg.queue = [Errand::Bye].into();
        }
        (leg.phase, leg.timer) = (Phase::Joined, Some(timer));
        let answer =
            response.bodies().ok().and_then(|bodies| bodies.sdp).map(|sdp| admission::usable(group, &sdp.ok()?).ok());
        match answer {
            Some(Some(answer)) => leg.remote = Some(answer),
            None if !is_first => {}
            // RFC 3261 13.2.2.4.
            _ => return self.hang_up(index, SipResponse::new(480)),
        }
        // The urgency has changed while it rang.
        if let Some(session) = self.talk.session.as_ref().filter(|_| leg.urgency != urgency) {
            let info = std::mem::replace(&mut leg.urgency, urgency).indicate(
                notices::notification(group, &session.initiator),
                false,
                is_adhoc,
            );
            let mut info = urgency.indicate(info, true, is_adhoc);
            info.alert_ind = (urgency == Urgency::Emergency && !is_adhoc).then_some(false);
            leg.queue.push_back(Errand::Reinvite(Update { info: Some(info), location: None }.into()));
        }
        if has_news
            && !leg.queue.iter().any(|errand| matches!(errand, Errand::Reinvite(update) if update.info.is_some()))
        {
            let user = leg.user.clone();
            for owed in self.talk.owed.iter().filter(|owed| owed.user == user) {
                if let Topic::Alert(originator) = &owed.topic {
                    self.decision.reached.push((originator.clone(), user.clone()));
                }
            }
            // Only a MESSAGE reaches the user's other clients.
            if group.with_other_clients.contains(&user) {
                return self.tell_otherwise(index);
            }
            self.talk.owed.retain(|owed| owed.user != user);
        }
    }
}
