//! An INVITE for a prearranged group call, or to join one (TS 24.379 10.1.1.4.2).

use tocsin_mcptt::{CallKind, Info, Urgency, Warning};

use super::{Draft, Invite, admission, urgency};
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
    let asked = urgency::authorised(group, invite, CallKind::Prearranged)?;

    // Only an emergency, an imminent peril or an alert affiliates a member.
    let mut draft = Draft::new(group, Decision::accept());
    if !group.is_affiliated(sender) {
        if !Urgency::is_asked_in(&request.info) || !group.has_member(sender) {
            return Err(Warning::NotAffiliated.into());
        }
        draft.decide(|decision| decision.affiliate(sender));
    }

    let is_new = group.call.session.is_none();
    if is_new {
        draft.open_session(invite, &offer, CallKind::Prearranged, Info::new());
    }
    let leg = draft.admit(invite, offer, asked)?;
    if let Some(received) = draft.call.legs[leg].received.as_mut().filter(|_| !is_new && asked == Urgency::Normal) {
        received.warning = Some(Warning::SessionExists.text().into());
    }
    let has_alert = draft.raise_urgency(leg, request, asked);
    if is_new {
        draft.follow(&union(&group.affiliated(), [sender]), has_alert.then_some(sender));
    }
    Ok(draft.finish())
}
