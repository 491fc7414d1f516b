//! A decision about a call while it is being made. A procedure says who comes and goes, and `finish` works out what
//! follows: answers, requests and the end of the call.

use tocsin_bus::{Dialog, Party, SipResponse};
use tocsin_mcptt::{CallKind, McpttId, Urgency, Warning};
use tocsin_timing::calls::TELL_OTHERWISE_AFTER;
use uuid::Uuid;

use crate::adhoc;
use crate::calls::leg::{Leg, OutgoingRequest, Phase};
use crate::calls::state::{Call, Membership, MessageFallback, Session};
use crate::decision::{Answer, Decision, Topic};
use crate::group::Group;

pub struct Draft<'a> {
    pub group: &'a Group,
    pub call: Call,
    pub decision: Decision,
    /// Whether this decision has started a session, which it may also have released.
    pub has_opened: bool,
    /// The invitations that this decision has seen refused.
    pub refusals: Vec<(McpttId, SipResponse)>,
}

impl<'a> Draft<'a> {
    /// Goes on from a decision that has been made so far.
    pub fn new(group: &'a Group, mut decision: Decision) -> Self {
        let call = decision.call.take().unwrap_or_else(|| group.call.clone());
        let mut draft = Self { group, call, decision, has_opened: false, refusals: Vec::new() };
        draft.catch_up_with_cancellations();
        draft
    }

    pub fn decide(&mut self, more: impl FnOnce(Decision) -> Decision) {
        self.decision = more(std::mem::take(&mut self.decision));
    }

    pub fn urgency(&self) -> Urgency {
        self.call.urgency(self.decision.in_emergency_after(self.group))
    }

    /// Without a session, that of the calls that the group can have.
    pub fn kind(&self) -> CallKind {
        self.call.session.as_ref().map_or_else(|| self.group.call_kind(), |session| session.kind)
    }

    /// Adds a leg to the session, and gives its index.
    pub fn add_leg(&mut self, user: &McpttId, phase: Phase, dialog: Dialog) -> usize {
        let id = self.call.session.as_mut().map_or(0, |session| {
            session.last_leg += 1;
            session.last_leg
        });
        let mut leg = Leg { urgency: self.urgency(), ..Leg::new(id, user, phase, dialog) };
        leg.sdp.lacks_floor_control = self.call.session.as_ref().is_some_and(|session| session.lacks_floor_control);
        self.call.legs.push(leg);
        self.call.legs.len() - 1
    }

    /// Invites a user who is not in the call. With an alert, that is theirs to be told of, whether or not they join.
    pub fn invite(&mut self, user: &McpttId, membership: Membership, alert: Option<&McpttId>) {
        let has_room = self.group.has_ports && self.has_place();
        let Some(session) = &mut self.call.session else { return };
        // Without room, one who matches stays new, and is invited the next time that the matches are followed.
        if has_room || membership != Membership::Matched {
            session.members.insert(user.clone(), membership);
        }
        if self.group.radio_users.contains(user) {
            return self.invite_by_radio(user, has_room);
        }
        if self.call.legs.iter().any(|leg| leg.user == *user && leg.phase != Phase::Leaving) {
            return;
        }
        if let Some(originator) = alert {
            self.fall_back_to_message(user, Topic::Alert(originator.clone()), has_room);
        }
        if has_room {
            self.ring(user, alert.is_some());
        }
    }

    /// Adds a leg with its first INVITE, and gives its dialog.
    pub(super) fn ring(&mut self, user: &McpttId, with_alert: bool) -> &mut Dialog {
        let [call_id, tag] = [(); 2].map(|()| Uuid::new_v4().simple().to_string());
        let dialog =
            Dialog { call_id, local: Party { uri: String::new(), tag: tag[..16].into() }, ..Dialog::default() };
        let index = self.add_leg(user, Phase::Invited, dialog);
        self.call.legs[index].queue.push_back(OutgoingRequest::Invite { with_alert });
        &mut self.call.legs[index].dialog
    }

    /// Makes sure that a user hears the latest on a topic, by MESSAGE if the INVITE that is `on_its_way` fails.
    pub fn fall_back_to_message(&mut self, user: &McpttId, topic: Topic, on_its_way: bool) {
        let due_at = self.group.now + if on_its_way { TELL_OTHERWISE_AFTER } else { 0 };
        self.call.fallbacks.push(MessageFallback { user: user.clone(), topic, due_at });
    }

    /// Invites those who have come to match, and removes those who were there only because they matched.
    pub fn follow(&mut self, matching: &[McpttId], alert: Option<&McpttId>) {
        let Some(session) = &mut self.call.session else { return };
        let new: Vec<&McpttId> = matching.iter().filter(|user| !session.members.contains_key(user)).collect();
        let is_gone = |user: &McpttId, membership: &mut Membership| {
            *membership == Membership::Matched && matching.binary_search(user).is_err()
        };
        let gone: Vec<McpttId> = session.members.extract_if(.., is_gone).map(|(user, _)| user).collect();
        gone.iter().for_each(|user| self.remove_user(user));
        new.into_iter().for_each(|user| self.invite(user, Membership::Matched, alert));
    }

    pub fn remove_user(&mut self, user: &McpttId) {
        for index in (0..self.call.legs.len()).rev() {
            if self.call.legs[index].user == *user {
                self.hang_up(index, SipResponse::new(480));
            }
        }
    }

    /// Takes a leg out of the call. One that still waits for our answer gets `refusal`.
    pub fn hang_up(&mut self, index: usize, refusal: SipResponse) {
        let leg = &mut self.call.legs[index];
        let was_leaving = leg.phase == Phase::Leaving;
        if !leg.hang_up(self.group.now) {
            self.refuse_caller(index, refusal);
            self.forget(index);
        } else if !was_leaving {
            self.tell_otherwise(index);
        }
    }

    /// Drops a leg whose dialog is over.
    pub fn forget(&mut self, index: usize) {
        self.tell_otherwise(index);
        self.call.legs.remove(index);
    }

    pub(super) fn tell_otherwise(&mut self, index: usize) {
        let user = &self.call.legs[index].user;
        self.call
            .fallbacks
            .iter_mut()
            .filter(|fallback| fallback.user == *user)
            .for_each(|fallback| fallback.due_at = self.group.now);
    }

    /// Answers a leg's INVITE with 200.
    pub fn accept(&mut self, index: usize) {
        self.call.session.iter_mut().for_each(|session| session.is_urgency_tentative = false);
        let invite = self.call.legs[index].accept(self.group.now);
        self.decision.answers.extend(invite.map(|key| (key, Answer::Acceptance)));
    }

    /// Ends the call for everyone (6.3.8, 17.4.3.1.1.1).
    pub fn release(&mut self, refusal: &SipResponse) {
        let Some(Session { kind, initiator, is_urgency_tentative, .. }) = self.call.session.take() else {
            return;
        };
        (0..self.call.legs.len()).rev().for_each(|index| self.hang_up(index, refusal.clone()));
        if kind.has_lasting_group() && !is_urgency_tentative {
            return;
        }
        // The urgency ends with an adhoc call, and with one that has failed. An adhoc group goes unless its alert stands.
        self.decision.emergency = self.decision.in_emergency_after(self.group).then(|| (false, initiator.clone()));
        (self.call.in_peril, self.call.tng2) = (false, None);
        self.call.urgent_users.clear();
        if kind.has_lasting_group() {
            self.withdraw_urgency(&initiator);
        }
        let alert_stands = self.group.adhoc.as_ref().is_some_and(|adhoc| self.alert_stands(&adhoc.originator));
        if let Some(adhoc) = self.decision.adhoc_after(self.group).filter(|_| !alert_stands) {
            self.decision.queries = adhoc::members::stop_determining(self.group, adhoc).queries;
            self.decide(Decision::forget_group);
        }
    }

    pub fn finish(mut self) -> Decision {
        self.answer_or_release();
        self.tell_radio_of_new_call();
        self.unsay_ended_alerts();
        self.send_requests();
        // A MESSAGE of this decision says the latest.
        let is_told = |fallback: &MessageFallback| {
            self.decision.notices.iter().any(|it| it.topics.contains(&fallback.topic) && it.to.contains(&fallback.user))
        };
        self.call.fallbacks.retain(|fallback| !is_told(fallback));
        Decision { call: (self.call != self.group.call).then_some(self.call), ..self.decision }
    }

    /// Narrows the call's codec modes to those that everyone can take, and starts each leg's next request.
    fn send_requests(&mut self) {
        let (now, urgency, Call { session, legs, .. }) = (self.group.now, self.urgency(), &mut self.call);
        let Some(Session { format, .. }) = session else {
            return legs.iter_mut().for_each(|leg| leg.send_next(now, urgency));
        };
        for remote in legs.iter().filter(|leg| leg.phase != Phase::Leaving).filter_map(|leg| leg.sdp.remote()) {
            *format = remote.formats.first().and_then(|theirs| format.narrowed_to(theirs)).unwrap_or(format.clone());
        }
        for leg in legs {
            leg.describe(format);
            leg.ask_for_modes(format);
            leg.send_next(now, urgency);
            leg.describe(format);
        }
    }

    /// Whether the only one who may talk has hung up or vanished.
    fn is_mute_broadcast(&self) -> bool {
        let is_there =
            |user: &McpttId| self.call.legs.iter().any(|leg| leg.user == *user && leg.phase != Phase::Leaving);
        self.call.session.as_ref().is_some_and(|session| session.is_broadcast() && !is_there(&session.initiator))
    }

    fn answer_or_release(&mut self) {
        // 6.3.8.1.
        if self.is_mute_broadcast() {
            return self.release(&SipResponse::new(480));
        }
        self.keep_first_to_answer();
        if self.waits_for_attendance() {
            return;
        }
        let [invited, joined] = [Phase::Invited, Phase::Joined].map(|phase| self.call.legs_in(phase).count());
        let calling = self.call.legs.iter().position(|leg| leg.phase == Phase::Calling);
        let Some(session) = &mut self.call.session else { return };
        session.is_unconfirmed &= joined < 2;
        session.has_had_company |= joined > 1;
        let needs_company = match session.kind {
            CallKind::Adhoc => session.is_unconfirmed,
            // Whoever joins it first waits for the others.
            CallKind::Chat => session.has_had_company,
            _ => true,
        };
        match calling {
            // 17.4.2.2: on the first member's 200.
            Some(index) if joined > 0 => {
                session.determine_until = None;
                self.accept(index);
            }
            Some(_) if invited > 0 || session.determine_until.is_some() => {}
            Some(_) if session.kind == CallKind::Adhoc && session.members.len() < 2 => {
                self.release(&Warning::CannotDetermineParticipants.into())
            }
            Some(_) if session.kind.is_private() => self.release(&self.private_refusal()),
            // 6.3.8.1. An adhoc call goes on with one participant, as others may come to match.
            _ if joined == 0 || (joined == 1 && invited == 0 && needs_company) => self.release(&SipResponse::new(480)),
            _ => {}
        }
    }
}
