//! A peer's requests within a call's dialog, and its CANCEL (RFC 3261 sections 9, 12, 14 and 15, RFC 3311).

use tocsin_bus::{SipResponse, Within};
use tocsin_mcptt::sdp::{Description, SdpError, Security};
use tocsin_mcptt::{CallKind, Urgency};

use super::{Draft, Invite, adhoc_modification, admission, urgency};
use crate::calls::leg::{Phase, Received, session_timer};
use crate::calls::state::Membership;
use crate::decision::{Decision, Refusal};
use crate::group::Group;

fn status(code: u16) -> Refusal {
    Refusal::Other(SipResponse::new(code).into())
}

/// The request's leg.
pub fn find(group: &Group, within: &Within) -> Result<usize, Refusal> {
    group.call.legs.iter().position(|leg| leg.dialog.is(&within.dialog)).ok_or_else(|| status(481))
}

/// Finds the leg, and refuses a request that is out of order (12.2.2).
fn take<'a>(group: &'a Group, within: &Within) -> Result<(Draft<'a>, usize), Refusal> {
    let (index, mut draft) = (find(group, within)?, Draft::new(group, Decision::accept()));
    if draft.call.legs[index].remote_sequence.replace(within.sequence).is_some_and(|last| within.sequence < last) {
        return Err(Refusal::Other(SipResponse::new(500).because("CSeq is lower than an earlier one").into()));
    }
    Ok((draft, index))
}

/// Whichever is stored first wins: this, or the answer that makes it too late.
pub fn cancel(group: &Group, within: &Within) -> Result<Decision, Refusal> {
    let (index, mut draft) = (find(group, within)?, Draft::new(group, Decision::accept()));
    let leg = &group.call.legs[index];
    if leg.received.as_ref().is_none_or(|invite| invite.sequence != within.sequence) {
        return Err(status(481));
    }
    if leg.phase == Phase::Calling {
        draft.hang_up(index, SipResponse::new(487));
    }
    Ok(draft.finish())
}

pub fn ack(
    group: &Group,
    within: &Within,
    answer: Option<&Result<(Description, Security), SdpError>>,
) -> Result<Decision, Refusal> {
    let (index, mut draft) = (find(group, within)?, Draft::new(group, Decision::accept()));
    let leg = &mut draft.call.legs[index];
    let Some(invite) = leg.received.as_mut().filter(|invite| invite.sequence == within.sequence) else {
        return Ok(Decision::accept());
    };
    invite.ack_by = None;
    leg.sdp.receive_ack(answer.and_then(|answer| admission::usable(group, answer.as_ref().ok()?).ok()));
    // The offer was ours, and without an answer there is no speech (RFC 3261 13.2.2.4).
    if leg.phase == Phase::Joined && leg.sdp.remote().is_none() {
        draft.hang_up(index, SipResponse::new(480));
    }
    Ok(draft.finish())
}

/// A user leaves, and stays a member (17.2.4), or with the Reason of 17.2.3.1.1 releases an adhoc call for everyone.
pub fn bye(group: &Group, within: &Within, releases: bool) -> Result<Decision, Refusal> {
    let (mut draft, index) = take(group, within)?;
    let leg = &group.call.legs[index];
    if leg.phase == Phase::Calling {
        draft.hang_up(index, SipResponse::new(487))
    } else {
        draft.forget(index)
    }
    if let Some(session) =
        draft.call.session.as_mut().filter(|session| session.kind == CallKind::Adhoc && leg.phase != Phase::Leaving)
    {
        session.members.insert(leg.user.clone(), Membership::Left);
        if releases {
            draft.release(&SipResponse::new(480));
        }
    }
    Ok(draft.finish())
}

/// No package is taken, and an INFO without one only shows that the dialog exists (RFC 6086).
pub fn info(group: &Group, within: &Within, has_package: bool) -> Result<Decision, Refusal> {
    let (draft, _) = take(group, within)?;
    if has_package {
        Err(Refusal::Other(SipResponse::new(469).with_header("Recv-Info", "").into()))
    } else {
        Ok(draft.finish())
    }
}

/// Whether a re-INVITE asks for an alert that does not stand yet, and has not been overtaken by a later request.
pub fn raises_new_alert(group: &Group, invite: &Invite) -> bool {
    let (request, within) = (&invite.request, &invite.within);
    request.info.alert_ind == Some(true)
        && urgency::to_be_ended(group, &request.info).is_none()
        && group.alert_of(&request.sender).is_none()
        && find(group, within).is_ok_and(|index| group.call.legs[index].remote_sequence <= Some(within.sequence))
}

/// A re-INVITE or an UPDATE: new media, a refresh of the session and, for a re-INVITE, what its other bodies ask.
pub fn modify(group: &Group, invite: &Invite, is_update: bool) -> Result<Decision, Refusal> {
    let (mut draft, index) = take(group, &invite.within)?;
    let (leg, kind) = (&group.call.legs[index], draft.kind());
    let negotiates = !is_update || invite.sdp.is_some();
    match leg.phase {
        Phase::Leaving => return Err(status(481)),
        // RFC 3261 14.2: our own offer is unanswered, or the peer's last INVITE is.
        _ if negotiates && leg.sdp.would_cross() => return Err(status(491)),
        Phase::Calling | Phase::Invited => return Err(Refusal::Other(SipResponse::try_again().into())),
        Phase::Joined => {}
    }
    let offer = admission::offer_in(group, invite)?;
    let asks_for_floor =
        offer.as_ref().and_then(|offer| offer.floor.as_ref()).is_some_and(|floor| floor.implicit_request);

    let leg = &mut draft.call.legs[index];
    leg.dialog.refresh_target(&invite.within.dialog);
    leg.timer = Some(session_timer::negotiate(&invite.timer, group.now)?);
    leg.sdp.receive_request(offer);
    // A new request shows that the last 200 has arrived.
    leg.received = Some(Received { is_update, ..Received::of(invite) });
    draft.accept(index);
    if is_update {
        return Ok(draft.finish());
    }

    let (request, asked) = (&invite.request, urgency::authorised(group, invite, kind)?);
    // A refresh repeats the indicators of the INVITE before it.
    let is_news = (asked != Urgency::Normal && group.call.urgent_users.get(&request.sender) != Some(&asked))
        || (raises_new_alert(group, invite) && kind.carries_alerts());
    if is_news {
        draft.raise_urgency(index, request, asked);
        let leg = &mut draft.call.legs[index];
        leg.implicit_requests += u32::from(asks_for_floor);
        leg.received.iter_mut().for_each(|received| received.grants_implicit_request = asks_for_floor);
    } else if let Some(urgency) = urgency::to_be_ended(group, &request.info) {
        draft.end_by_reinvite(index, invite, urgency)?;
    }
    adhoc_modification::modify(draft, invite)
}
