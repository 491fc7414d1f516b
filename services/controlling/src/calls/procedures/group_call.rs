//! An INVITE that starts or joins the call of a prearranged group or a chat group (TS 24.379 10.1.1.4.2, 10.1.2.4.1.1).

use tocsin_bus::SipResponse;
use tocsin_mcptt::{CallKind, Info, Urgency, Warning};

use super::{Draft, Invite, admission, attendance, urgency};
use crate::decision::{Decision, Refusal};
use crate::group::{Group, union};

pub fn start_or_join(group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    let (request, sender) = (&invite.request, &invite.request.sender);
    let offer = admission::check_media_and_tags(group, invite)?;
    let definition = group.definition.as_ref().ok_or(Warning::NoGroupDocument)?;
    if definition.document.disabled {
        return Err(Warning::GroupDisabled.into());
    }
    if definition.document.preconfigured_only {
        return Err(Warning::CallOnPreconfiguredGroup.into());
    }
    // 6.3.5.2. One who names the session need not name its kind.
    let (kind, session) = (definition.call_kind(), group.call.session.as_ref());
    match (CallKind::named_in(&request.info), kind) {
        (CallKind::Chat, _) if !group.has_member(sender) => return Err(Warning::NotAMember.into()),
        (CallKind::Chat, CallKind::Prearranged) => return Err(Warning::GroupIsPrearranged.into()),
        (CallKind::Prearranged, CallKind::Chat) => return Err(Warning::GroupIsChat.into()),
        _ => {}
    }
    let asked = urgency::authorised(group, invite, kind)?;
    let is_broadcast = kind == CallKind::Prearranged && request.info.broadcast_ind == Some(true);
    if is_broadcast && asked == Urgency::Normal && session.is_some_and(|session| !session.is_broadcast()) {
        let mut refusal = SipResponse::from(Warning::NotAllowedByLocalPolicy).because("the group is in a call");
        refusal.status = 486;
        return Err(Refusal::Other(refusal.into()));
    }

    // Only a chat, an emergency, an imminent peril or an alert affiliates a member. A dispatcher need not be affiliated:
    // they would be sent every alert, and without a handset never be reached.
    let mut draft = Draft::new(group, Decision::accept());
    if !group.is_affiliated(sender) {
        let affiliates = kind == CallKind::Chat || Urgency::is_asked_in(&request.info);
        if !group.has_member(sender) || !(affiliates || request.from_dispatcher) {
            return Err(Warning::NotAffiliated.into());
        }
        if !request.from_dispatcher {
            draft.decide(|decision| decision.affiliate(sender));
        }
    }

    let is_new = session.is_none();
    // 6.3.3.3. A call for help waits for nobody.
    if is_new
        && !Urgency::is_asked_in(&request.info)
        && draft.urgency() == Urgency::Normal
        && kind == CallKind::Prearranged
    {
        attendance::check_affiliations(group, &definition.document, sender)?;
    }
    if is_new {
        let mut opening = Info::new();
        // Whoever is still in an emergency must be able to talk.
        opening.broadcast_ind =
            (is_broadcast && group.call.urgent_users.keys().all(|user| user == sender)).then_some(true);
        draft.open_session(invite, &offer, kind, opening);
    }
    let leg = draft.admit(invite, offer, asked)?;
    if !is_new && asked == Urgency::Normal && kind == CallKind::Prearranged {
        warn(&mut draft, leg, Warning::SessionExists);
    }
    let alert = draft.raise_urgency(leg, request, asked).then_some(sender);
    if is_new && kind == CallKind::Prearranged {
        draft.ask_for_attendance(request, alert);
    }
    if is_new {
        let wanted = union(&draft.wanted_members(), [sender]);
        draft.follow(&wanted, alert);
        if !draft.has_place() && draft.call.session.as_ref().is_some_and(|it| it.members.len() < wanted.len()) {
            warn(&mut draft, leg, Warning::TooManyParticipants);
        }
    }
    // Nobody has to answer in a chat.
    if is_new && kind == CallKind::Chat {
        draft.accept(leg);
    }
    Ok(draft.finish())
}

/// Gives a leg's 200 a warning, unless it has one.
fn warn(draft: &mut Draft, leg: usize, warning: Warning) {
    draft.call.legs[leg].received.iter_mut().for_each(|it| _ = it.warning.get_or_insert(warning.text().into()));
}
