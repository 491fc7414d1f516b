//! A private call, a first-to-answer call or ambient listening (TS 24.379 11.1.1.4, 11.1.6.4).
//!
//! The caller's own system controls it, and so also makes the originating participating function's checks.

use tocsin_bus::SipResponse;
use tocsin_mcptt::{AnswerMode, CallKind, Info, McpttId, Urgency, Warning};

use super::{Draft, Invite, admission, urgency};
use crate::alerts::alert;
use crate::calls::leg::Phase;
use crate::calls::state::{EndToEnd, Membership};
use crate::decision::{Answer, Decision, Refusal};
use crate::group::Group;
use crate::request::Request;
use crate::{authorisation, notices};

/// 11.1.1.3.1.1. Gives those who are to be called, sorted.
pub fn callees(invite: &Invite) -> Result<Vec<McpttId>, Refusal> {
    let (request, kind) = (&invite.request, CallKind::named_in(&invite.request.info));
    let mut callees = invite.list.as_ref().map(|list| list.users()).unwrap_or_default();
    callees.retain(|user| *user != request.sender);
    callees.sort();
    callees.dedup();
    // Step 1.
    if callees.is_empty() || (callees.len() > 1 && kind != CallKind::FirstToAnswer && !invite.names_one_alias) {
        return Err(Warning::NoCalledParty.into());
    }
    // Steps 2 and 5.
    let profile = request.profile.as_ref().filter(|_| !request.is_from_partner).ok_or(Warning::MayNotCallPrivately)?;
    profile.check_private_call(&request.info, invite.answer_mode)?;
    // Step 3.
    let calls_alias = invite.names_one_alias || (invite.follows_redirection && kind == CallKind::Private);
    callees.retain(|user| calls_alias || profile.may_call(user));
    callees.truncate(kind.most_callees());
    match (callees.is_empty(), kind) {
        (true, CallKind::FirstToAnswer) => Err(Warning::MayCallNoneOfThem.into()),
        (true, _) => Err(Warning::MayNotCallThatUser.into()),
        _ => Ok(callees),
    }
}

pub fn start(group: &Group, invite: &Invite, callees: &[McpttId]) -> Result<Decision, Refusal> {
    let (request, kind) = (&invite.request, CallKind::named_in(&invite.request.info));
    if !group.is_private() {
        return Err(Refusal::IdInUse);
    }
    let asked = urgency::authorised_with(group, invite, kind, callees)?;
    // The client calls again, by the ID of the alias's holder.
    if invite.names_one_alias && kind != CallKind::FirstToAnswer {
        return Err(Refusal::Other(SipResponse::new(300).with_part(&Info::new().request_uri(&callees[0])).into()));
    }
    // A caller who calls again has lost the last call, whose format no longer binds.
    let offer = admission::check_media_and_tags(&Group { call: Default::default(), ..group.clone() }, invite)?;
    let mut draft = Draft::new(group, Decision::accept());
    draft.release(&SipResponse::new(480));

    let mut opening = Info::new();
    opening.called_party_id = callees.first().filter(|_| kind != CallKind::FirstToAnswer).cloned();
    opening.ambient_listening_type = (kind == CallKind::AmbientListening)
        .then(|| if request.info.is_caller_heard() { "local-init" } else { "remote-init" }.into());
    draft.open_session(invite, &offer, kind, opening);
    if let Some(session) = &mut draft.call.session {
        session.members.extend(callees.iter().map(|user| (user.clone(), Membership::Listed)));
        session.answer_mode = match kind {
            CallKind::FirstToAnswer => Some(AnswerMode::ForcedManual),
            CallKind::AmbientListening => Some(AnswerMode::ForcedAuto),
            _ => invite.answer_mode,
        };
    }
    let leg = draft.admit(invite, offer, asked)?;
    if kind == CallKind::AmbientListening && !request.info.is_caller_heard() {
        draft.call.legs[leg].received.iter_mut().for_each(|received| received.grants_implicit_request = false);
    }
    let has_alert = draft.raise_urgency(leg, request, asked);
    for user in callees {
        match invite.uncallable.contains(user) {
            true => draft.refusals.push((user.clone(), Warning::MayNotBeCalledPrivately.into())),
            false => draft.invite(user, Membership::Listed, has_alert.then_some(&request.sender)),
        }
    }
    // A radio user hears of an alert only by notification.
    let on_radio = Vec::from_iter(callees.iter().filter(|user| group.radio_users.contains(user)).cloned());
    if let Some(notice) = draft.decision.saved.first().filter(|_| has_alert).map(|it| notices::alert(it, on_radio)) {
        draft.decide(|decision| decision.notify(notice));
    }
    Ok(draft.finish())
}

/// One of the two comes back by the session identity, in place of a dialog that they have lost.
pub fn rejoin(group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    let (request, mut draft) = (&invite.request, Draft::new(group, Decision::accept()));
    if group.call.legs_in(Phase::Joined).all(|leg| leg.user != request.sender) {
        return Err(Refusal::explained(Warning::NotAllowedByLocalPolicy, "nobody can join a private call"));
    }
    let offer = admission::check_media_and_tags(group, invite)?;
    let asked = urgency::authorised(group, invite, draft.kind())?;
    let leg = draft.admit(invite, offer, asked)?;
    draft.raise_urgency(leg, request, asked);
    Ok(draft.finish())
}

/// The alert of a private call that cannot carry it.
pub fn alert_alone(group: &Group, request: &Request, callees: Vec<McpttId>) -> Result<Decision, Refusal> {
    if !group.is_private()
        || !CallKind::named_in(&request.info).carries_alerts()
        || !authorisation::may_alert_users(request, &callees)
    {
        return Err(Refusal::AlertNotAllowed);
    }
    let (alert, others) = alert::raised_to(group, request, callees);
    Ok(Decision::accept().notify(notices::alert(&alert, others)).save(alert).notify(alert::receipt(group, request)))
}

/// Any other call to or from the user who is heard ends ambient listening (11.1.6.4.3).
pub fn give_way(group: &Group, caller: Option<&McpttId>, parties: &[McpttId]) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    if let Some(heard) =
        group.call.session.as_ref().and_then(|it| it.heard_user()).filter(|heard| parties.contains(heard))
    {
        let how = if caller == Some(heard) { "initiated-by" } else { "for" };
        draft.say_why_listening_ends(&format!("call-request-{how}-listened-to-client"));
        draft.release(&SipResponse::new(480));
    }
    draft.finish()
}

impl Draft<'_> {
    /// A callee's client rings. Of a first-to-answer call, the caller learns only that it is in progress.
    pub(super) fn pass_ringing_on(&mut self) {
        let status = if self.kind() == CallKind::FirstToAnswer { 183 } else { 180 };
        let waiting = self.call.legs_in(Phase::Calling).filter_map(|leg| leg.received.as_ref());
        self.decision.answers.extend(waiting.map(|invite| (invite.key, Answer::Ringing(status))));
    }

    /// The caller of a first-to-answer call does not know whom to make a key for, so it comes with the answer.
    pub(super) fn take_key_of_first_answer(&mut self, user: &McpttId, response: &SipResponse) {
        let is_first = self.call.legs_in(Phase::Joined).count() == 1;
        if let Some(session) = self.call.session.as_mut().filter(|it| is_first && it.kind == CallKind::FirstToAnswer)
            && let Some(Ok((_, security))) = response.bodies().ok().and_then(|bodies| bodies.any_sdp)
            && security.key_management.is_some()
        {
            session.protection = Some(EndToEnd { security, key_of: user.clone() });
        }
    }

    /// The first 200 wins, and the others are cancelled or hung up on.
    pub(super) fn keep_first_to_answer(&mut self) {
        let Some(session) = self.call.session.as_mut().filter(|session| session.kind == CallKind::FirstToAnswer) else {
            return;
        };
        let winner = self.call.legs.iter().find(|leg| leg.phase == Phase::Joined && leg.user != session.initiator);
        let opening = session.opening.info.as_mut().filter(|opening| opening.called_party_id.is_none());
        let Some((winner, opening)) = winner.map(|leg| leg.user.clone()).zip(opening) else { return };
        opening.called_party_id = Some(winner.clone());
        let losers =
            Vec::from_iter(session.members.extract_if(.., |user, _| ![&winner, &session.initiator].contains(&user)));
        for (user, _) in losers {
            let own = self.call.legs.iter_mut().filter(|leg| leg.user == user);
            own.for_each(|leg| leg.release_reason = Some("not selected for call".into()));
            self.remove_user(&user);
        }
    }

    /// What the caller is told when nobody is left to answer.
    pub(super) fn private_refusal(&self) -> SipResponse {
        let own = self.refusals.last().filter(|_| self.kind() == CallKind::Private);
        own.map_or_else(|| SipResponse::new(480), |(_, refusal)| refusal.clone())
    }

    /// The listener of an ambient listening call learns why it ends (11.1.6.4.3).
    pub(super) fn say_why_listening_ends(&mut self, reason: &str) {
        let heard = self.call.session.as_ref().and_then(|session| session.heard_user());
        let listeners = self.call.legs.iter_mut().filter(|leg| heard.is_some_and(|heard| *heard != leg.user));
        listeners.for_each(|leg| leg.release_reason = Some(reason.into()));
    }

    /// Everyone in a private call but this user.
    pub(super) fn parties_beside(&self, user: &McpttId) -> Vec<McpttId> {
        self.call.session.iter().flat_map(|session| session.members.keys()).filter(|it| *it != user).cloned().collect()
    }
}

/// Whether a private call of some kind can be so urgent. There is no private imminent peril.
pub fn can_have(kind: CallKind, urgency: Urgency) -> bool {
    urgency == Urgency::Normal || (urgency == Urgency::Emergency && kind != CallKind::AmbientListening)
}
