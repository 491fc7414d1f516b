//! A decision about a call while it is being made. A procedure says who comes and goes, and `finish` works out what
//! follows: answers, requests and the end of the call.

use tocsin_bus::{Dialog, Party, SipResponse};
use tocsin_mcptt::{Info, McpttId, Urgency, Warning};
use uuid::Uuid;

use crate::decision::{Answer, Decision, Topic};
use crate::group::Group;
use crate::procedures::adhoc_members;
use crate::talk::{Errand, Leg, Membership, Owed, Phase, SECOND, Sent, Session, Talk};

/// The most legs in one call.
pub const MAX_LEGS: usize = 1000;
/// How often to see that an edge still runs a request.
pub const CHECK_EVERY: i64 = 2 * SECOND;
/// How long a member's client may ring.
const RING_FOR: i64 = 30 * SECOND;
/// A little over Timers B, F and H.
pub const TRANSACTION: i64 = 34 * SECOND;
/// A member who has not answered an INVITE by then is told of its alert by MESSAGE, within the five seconds promised.
const TELL_OTHERWISE_AFTER: i64 = 4 * SECOND;

pub struct Draft<'a> {
    pub group: &'a Group,
    pub talk: Talk,
    pub decision: Decision,
    /// Whether this decision has started a session, which it may also have released.
    pub has_opened: bool,
}

impl<'a> Draft<'a> {
    /// Goes on from a decision that has been made so far.
    pub fn new(group: &'a Group, mut decision: Decision) -> Self {
        Self { group, talk: decision.talk.take().unwrap_or_else(|| group.talk.clone()), decision, has_opened: false }
    }

    pub fn decide(&mut self, more: impl FnOnce(Decision) -> Decision) {
        self.decision = more(std::mem::take(&mut self.decision));
    }

    pub fn urgency(&self) -> Urgency {
        self.talk.urgency(self.decision.in_emergency_after(self.group))
    }

    pub fn is_adhoc(&self) -> bool {
        self.talk.session.as_ref().is_some_and(|session| session.is_adhoc)
    }

    /// Adds a leg to the session, and gives its index.
    pub fn add_leg(&mut self, user: &McpttId, phase: Phase, dialog: Dialog) -> usize {
        let id = self.talk.session.as_mut().map_or(0, |session| {
            session.last_leg += 1;
            session.last_leg
        });
        let leg = Leg { urgency: self.urgency(), ..Leg::new(id, user, phase, dialog) };
        self.talk.legs.push(leg);
        self.talk.legs.len() - 1
    }

    /// Invites a user who is not in the call. With an alert, that is theirs to be told of, whether or not they join.
    pub fn invite(&mut self, user: &McpttId, membership: Membership, alert: Option<&McpttId>) {
        let Some(session) = &mut self.talk.session else { return };
        let has_room = self.group.has_ports && self.talk.legs.len() < MAX_LEGS;
        // Without room, one who matches stays new, and is invited the next time that the matches are followed.
        if has_room || membership != Membership::Matched {
            session.members.insert(user.clone(), membership);
        }
        if self.group.radio_users.contains(user) {
            return self.pass_over(user);
        }
        if self.talk.legs.iter().any(|leg| leg.user == *user && leg.phase != Phase::Leaving) {
            return;
        }
        if let Some(originator) = alert {
            self.owe(user, Topic::Alert(originator.clone()), has_room);
        }
        if has_room {
            let [call_id, tag] = [(); 2].map(|()| Uuid::new_v4().simple().to_string());
            let dialog =
                Dialog { call_id, local: Party { uri: String::new(), tag: tag[..16].into() }, ..Dialog::default() };
            let index = self.add_leg(user, Phase::Invited, dialog);
            self.talk.legs[index].queue.push_back(Errand::Invite { with_alert: alert.is_some() });
        }
    }

    /// Makes sure that a user hears the latest on a topic, by MESSAGE if the INVITE that is `on_its_way` fails.
    pub fn owe(&mut self, user: &McpttId, topic: Topic, on_its_way: bool) {
        let due_at = self.group.now + if on_its_way { TELL_OTHERWISE_AFTER } else { 0 };
        self.talk.owed.push(Owed { user: user.clone(), topic, due_at });
    }

    /// Invites those who have come to match, and removes those who were there only because they matched.
    pub fn follow(&mut self, matching: &[McpttId], alert: Option<&McpttId>) {
        let Some(session) = &mut self.talk.session else { return };
        let new: Vec<&McpttId> = matching.iter().filter(|user| !session.members.contains_key(user)).collect();
        let is_gone = |user: &McpttId, membership: &mut Membership| {
            *membership == Membership::Matched && matching.binary_search(user).is_err()
        };
        let gone: Vec<McpttId> = session.members.extract_if(.., is_gone).map(|(user, _)| user).collect();
        gone.iter().for_each(|user| self.remove_user(user));
        new.into_iter().for_each(|user| self.invite(user, Membership::Matched, alert));
    }

    pub fn remove_user(&mut self, user: &McpttId) {
        for index in (0..self.talk.legs.len()).rev() {
            if self.talk.legs[index].user == *user {
                self.hang_up(index, SipResponse::new(480));
            }
        }
    }

    /// Takes a leg out of the call. One that still waits for our answer gets `refusal`.
    pub fn hang_up(&mut self, index: usize, refusal: SipResponse) {
        let (leg, now) = (&mut self.talk.legs[index], self.group.now);
        let (phase, is_ringing) = (std::mem::replace(&mut leg.phase, Phase::Leaving), leg.is_ringing());
        (leg.ports, leg.timer, leg.not_before) = (None, None, None);
        match (phase, &mut leg.sent) {
            (Phase::Leaving, _) => return,
            (Phase::Joined, sent) => (*sent, leg.queue) = (None, [Errand::Bye].into()),
            // It is cancelled now, and again at each check, in case its INVITE had not gone out yet.
            (Phase::Invited, Some(sent)) if is_ringing => {
                (sent.check_at, sent.give_up_at) = (now + SECOND / 4, now + TRANSACTION)
            }
            _ => {
                self.refuse_caller(index, refusal);
                return self.forget(index);
            }
        }
        self.tell_otherwise(index);
    }

    /// Drops a leg whose dialog is over.
    pub fn forget(&mut self, index: usize) {
        self.tell_otherwise(index);
        self.talk.legs.remove(index);
    }

    pub(super) fn tell_otherwise(&mut self, index: usize) {
        let user = &self.talk.legs[index].user;
        self.talk.owed.iter_mut().filter(|owed| owed.user == *user).for_each(|owed| owed.due_at = self.group.now);
    }

    /// Answers a leg's INVITE with 200.
    pub fn accept(&mut self, index: usize) {
        self.talk.session.iter_mut().for_each(|session| session.is_urgency_tentative = false);
        let (leg, now) = (&mut self.talk.legs[index], self.group.now);
        leg.phase = Phase::Joined;
        if let Some(invite) = leg.received.as_mut().filter(|received| !received.is_update) {
            invite.ack_by = Some(now + TRANSACTION);
            self.decision.answers.push((invite.key, Answer::Acceptance));
        }
    }

    /// Ends the call for everyone (6.3.8, 17.4.3.1.1.1).
    pub fn release(&mut self, refusal: &SipResponse) {
        let Some(Session { is_adhoc, initiator, is_urgency_tentative, .. }) = self.talk.session.take() else { return };
        (0..self.talk.legs.len()).rev().for_each(|index| self.hang_up(index, refusal.clone()));
        if !is_adhoc && !is_urgency_tentative {
            return;
        }
        // The urgency ends with an adhoc call, and with one that has failed. An adhoc group goes unless its alert stands.
        self.decision.emergency = self.decision.in_emergency_after(self.group).then(|| (false, initiator.clone()));
        (self.talk.in_peril, self.talk.tng2) = (false, None);
        self.talk.urgent_users.clear();
        if !is_adhoc {
            self.withdraw_urgency(&initiator);
        }
        let alert_stands = self.group.adhoc_alert().is_some() && self.decision.cleared.is_none();
        if let Some(adhoc) = self.decision.adhoc_after(self.group).filter(|_| !alert_stands) {
            self.decision.queries = adhoc_members::stop_determining(self.group, adhoc).queries;
            self.decide(Decision::forget_group);
        }
    }

    pub fn finish(mut self) -> Decision {
        self.answer_or_release();
        self.tell_radio_of_new_call();
        if let Some((originator, _)) = self.decision.cleared.clone() {
            self.unsay_alert(&originator);
        }
        let (now, urgency) = (self.group.now, self.urgency());
        for leg in &mut self.talk.legs {
            // Nothing goes out while the peer's INVITE is unfinished (RFC 3261 14.1, 15).
            let is_free = leg.sent.is_none() && leg.ack_by().is_none() && leg.not_before.is_none();
            if let Some(errand) = leg.queue.pop_front_if(|_| is_free) {
                let is_first = matches!(errand, Errand::Invite { .. });
                leg.local_sequence += 1;
                leg.sdp_version += u32::from(matches!(errand, Errand::Reinvite(_)));
                leg.urgency = if is_first { urgency } else { leg.urgency };
                let give_up_at = now + if is_first { RING_FOR } else { TRANSACTION };
                leg.sent = Some(Sent {
                    id: Uuid::new_v4(),
                    errand,
                    check_at: now + CHECK_EVERY,
                    checks: 0,
                    give_up_at,
                    outdated: None,
                });
            }
        }
        // A MESSAGE of this decision says the latest.
        let is_told = |owed: &Owed| {
            self.decision.notices.iter().any(|it| it.topics.contains(&owed.topic) && it.to.contains(&owed.user))
        };
        self.talk.owed.retain(|owed| !is_told(owed));
        Decision { talk: (self.talk != self.group.talk).then_some(self.talk), ..self.decision }
    }

    /// No INVITE may raise an alert after its cancellation. One that is on its way is followed up when it is answered.
    fn unsay_alert(&mut self, originator: &McpttId) {
        let opened_by_them = self.talk.session.as_ref().is_some_and(|session| session.initiator == *originator);
        let unsay = |errand: &mut Errand| match errand {
            Errand::Invite { with_alert } => opened_by_them && std::mem::take(with_alert),
            Errand::Reinvite(update) => {
                let raises = |info: &&mut Info| {
                    info.alert_ind == Some(true) && info.calling_user_id.as_ref() == Some(originator)
                };
                update
                    .info
                    .as_mut()
                    .filter(raises)
                    .map(|info| (info.alert_ind, info.mc_org) = (Some(false), None))
                    .is_some()
            }
            _ => false,
        };
        for leg in &mut self.talk.legs {
            leg.queue.iter_mut().for_each(|errand| _ = unsay(errand));
            if let Some(sent) = &mut leg.sent
                && unsay(&mut sent.errand)
            {
                sent.outdated = Some(originator.clone());
            }
        }
    }

    fn answer_or_release(&mut self) {
        let [invited, joined] = [Phase::Invited, Phase::Joined].map(|phase| self.talk.legs_in(phase).count());
        let calling = self.talk.legs.iter().position(|leg| leg.phase == Phase::Calling);
        let Some(session) = &mut self.talk.session else { return };
        session.is_unconfirmed &= joined < 2;
        let needs_company = !session.is_adhoc || session.is_unconfirmed;
        match calling {
            // 17.4.2.2: on the first member's 200.
            Some(index) if joined > 0 => {
                session.determine_until = None;
                self.accept(index);
            }
            Some(_) if invited > 0 || session.determine_until.is_some() => {}
            Some(_) if session.is_adhoc && session.members.len() < 2 => {
                self.release(&Warning::CannotDetermineParticipants.into())
            }
            // 6.3.8.1. An adhoc call goes on with one participant, as others may come to match.
            _ if joined == 0 || (joined == 1 && invited == 0 && needs_company) => self.release(&SipResponse::new(480)),
            _ => {}
        }
    }
}
