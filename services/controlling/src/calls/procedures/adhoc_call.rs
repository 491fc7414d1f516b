//! An INVITE for an adhoc group call (TS 24.379 17.4.2.2), or to rejoin one (17.4.4.1.1).

use tocsin_mcptt::sdp::Description;
use tocsin_mcptt::{CallKind, Info, Permission, Urgency, Warning};
use tocsin_timing::calls::DETERMINE_FOR;

use super::{Draft, Invite, admission, urgency};
use crate::adhoc::alert_areas;
use crate::calls::state::Membership;
use crate::decision::{Decision, Refusal};
use crate::group::{Adhoc, Group};
use crate::{adhoc, authorisation};

/// `group` is the alert's if the INVITE names one, and otherwise a new one. Step 1 falls to the caller.
pub fn start(group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    let (request, info) = (&invite.request, &invite.request.info);
    // Steps 2 and 3.
    let offer = admission::check_media_and_tags(group, invite)?;
    // Steps 3A to 3D of later releases.
    let asked = urgency::authorised(group, invite, CallKind::Adhoc)?;
    if alert_areas::is_their_group(group) {
        return Err(Warning::CannotDetermineParticipants.into());
    }
    // Step 4.
    let is_on_alert = info.adhoc_alert_group_ind == Some(true);
    if !authorisation::may_call(request, Permission::AdhocCall)
        || (is_on_alert && !authorisation::may_call(request, Permission::CallOnAdhocAlertGroup))
    {
        return Err(Warning::MayNotStartAdhocCall.into());
    }
    // Step 5.
    if group.service.adhoc_calls != Some(true) {
        return Err(Warning::AdhocCallsNotSupported.into());
    }
    // Step 6.
    let listed = invite.list.as_ref().map(|list| list.users());
    if listed
        .as_ref()
        .zip(group.service.adhoc_max_participants)
        .is_some_and(|(users, most)| users.len() > most as usize)
    {
        return Err(Warning::AdhocListTooLong.into());
    }
    // Steps 7 and 7a.
    if (listed.is_some() && invite.criteria.is_some()) || (is_on_alert && group.adhoc.is_none()) {
        return Err(Warning::CannotDetermineParticipants.into());
    }
    if invite.names_vacant_aliases {
        return Err(Warning::NoCalledParty.into());
    }
    // Step 7B of later releases.
    if is_on_alert && group.call.session.is_some() {
        return join(group, invite, offer, asked);
    }
    // Step 10.
    if !is_on_alert && group.is_in_use {
        return Err(Refusal::IdInUse);
    }
    // Step 11.
    let mut opening = Info::new();
    if info.end_to_end_security == Some(true) {
        let cause = "end-to-end security needs a preconfigured group, and there is none";
        let preconfigured =
            invite.preconfigured_group.clone().ok_or(Refusal::explained(Warning::NotAllowedByLocalPolicy, cause))?;
        opening = opening.end_to_end_security(true).preconfigured_group_id(preconfigured);
    }
    let mut adhoc = group.adhoc.clone().unwrap_or_else(|| Adhoc::of(&request.sender));
    if let Some(checked) = invite.criteria.as_ref().filter(|_| !is_on_alert) {
        opening = opening.criteria(adhoc::members::set_criteria(group, &mut adhoc, checked)?.as_str());
    }

    // Steps 8, 9, 13 and 14.
    let mut draft = Draft::new(group, Decision::accept());
    draft.open_session(invite, &offer, CallKind::Adhoc, opening);
    let caller = draft.admit(invite, offer, asked)?;
    draft.raise_urgency(caller, request, asked);
    // Steps 12, 15 and 16: by list, or as the criteria or the alert's members are determined.
    for user in listed.iter().flatten().chain(is_on_alert.then_some(&adhoc.originator)) {
        draft.invite(user, Membership::Listed, None);
    }
    if let Some(session) = draft.call.session.as_mut().filter(|_| adhoc.criteria.is_some()) {
        session.determine_until = Some(group.now + DETERMINE_FOR);
    }
    // Step 17 follows from the stored call.
    Ok(adhoc::members::update_with(draft, adhoc, group.adhoc_alert().cloned()))
}

/// An INVITE to the session identity.
pub fn rejoin(group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    let offer = admission::check_media_and_tags(group, invite)?;
    join(group, invite, offer, urgency::authorised(group, invite, CallKind::Adhoc)?)
}

fn join(group: &Group, invite: &Invite, offer: Option<Description>, asked: Urgency) -> Result<Decision, Refusal> {
    let (request, session) = (&invite.request, group.call.session.as_ref().ok_or(Warning::NoSuchCall)?);
    let membership = session.members.get(&request.sender);
    // The control room handles an incident wherever it is, so a dispatcher need not meet its criteria.
    let is_incident = group.has_had_alerts || group.in_emergency || group.call.in_peril;
    let is_guest = membership.is_none() && request.from_dispatcher && is_incident;
    if !(is_guest || membership.is_some_and(|membership| *membership != Membership::Removed))
        || (request.sender != session.initiator
            && !authorisation::may_call(request, Permission::AdhocCallParticipation))
    {
        return Err(Warning::MayNotJoinAdhocCall.into());
    }
    let mut draft = Draft::new(group, Decision::accept());
    if let Some(session) = draft.call.session.as_mut().filter(|_| is_guest) {
        session.members.insert(request.sender.clone(), Membership::Listed);
    }
    let leg = draft.admit(invite, offer, asked)?;
    draft.raise_urgency(leg, request, asked);
    Ok(draft.finish())
}
