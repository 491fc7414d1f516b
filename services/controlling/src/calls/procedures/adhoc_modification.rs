//! A re-INVITE that changes who is in an adhoc call (TS 24.379 17.4.5.1.1).

use tocsin_mcptt::{CallKind, Permission, Warning};

use super::{Draft, Invite};
use crate::calls::state::Membership;
use crate::decision::{Decision, Refusal};
use crate::{adhoc, authorisation};

/// Finishes the draft, with whatever the re-INVITE's list and criteria ask for.
pub fn modify(mut draft: Draft, invite: &Invite) -> Result<Decision, Refusal> {
    let (group, request) = (draft.group, &invite.request);
    let Some((session, mut adhoc)) =
        draft.call.session.as_mut().filter(|session| session.kind == CallKind::Adhoc).zip(group.adhoc.clone())
    else {
        return Ok(draft.finish());
    };
    // Clients repeat the criteria in each re-INVITE.
    let opening = session.opening.info.get_or_insert_default();
    let criteria = invite.criteria.as_ref().filter(|_| {
        request.info.criteria != opening.criteria && request.info.criteria != adhoc.criteria.clone().map(String::from)
    });
    let entries = invite.list.as_ref().map_or(&[][..], |list| &list.0);
    if invite.names_vacant_aliases {
        return Err(Warning::NoCalledParty.into());
    }
    if criteria.is_none() && entries.is_empty() {
        return Ok(draft.finish());
    }
    // While an alert stands, the criteria are the alert's, and change with it.
    if !authorisation::has(request, Permission::ModifyAdhocCallParticipants)
        || (criteria.is_some() && group.adhoc_alert().is_some())
    {
        return Err(Warning::MayNotModifyAdhocCall.into());
    }
    if let Some(checked) = criteria {
        opening.criteria = Some(adhoc::members::set_criteria(group, &mut adhoc, checked)?.into());
    }
    for entry in entries {
        session
            .members
            .insert(entry.user.clone(), if entry.removes { Membership::Removed } else { Membership::Listed });
    }
    let others = session
        .members
        .iter()
        .filter(|(user, membership)| **membership == Membership::Listed && **user != session.initiator);
    if group.service.adhoc_max_participants.is_some_and(|most| others.count() > most as usize)
        && entries.iter().any(|entry| !entry.removes)
    {
        return Err(Warning::AdhocListTooLong.into());
    }
    for entry in entries {
        match entry.removes {
            // 17.4.3.1.2.
            true => draft.remove_user(&entry.user),
            false => draft.invite(&entry.user, Membership::Listed, None),
        }
    }
    Ok(adhoc::members::update_with(draft, adhoc, group.adhoc_alert().cloned()))
}
