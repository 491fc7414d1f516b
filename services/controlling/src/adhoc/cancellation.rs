//! A request to cancel an adhoc group emergency alert (TS 24.379 12.1A.3.2).

use std::collections::BTreeMap;

use tocsin_incidents::Kind;
use tocsin_mcptt::{Info, McpttId, Warning};

use crate::decision::{Decision, Notice, Refusal, Topic};
use crate::group::{Adhoc, Alert, Group, union};
use crate::request::Request;
use crate::{adhoc, authorisation, notices};

/// Step 1, the 500 under overload, falls to the caller.
pub fn cancel(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    // Step 2.
    if !request.has_icsi {
        return Err(Refusal::NoIcsi);
    }
    // The group has one alert, and steps 4a, 4d and 4h end it whomever the request names.
    let standing = group.adhoc.as_ref().zip(group.adhoc_alert());
    let originator = standing.map_or(request.originator(), |(_, alert)| &alert.originator);
    // Step 3: the refusal tells the client that the alert still stands.
    if !authorisation::may_cancel_adhoc_alert(request, originator) {
        return Err(Refusal::AdhocAlertStands);
    }
    // Step 4g.
    let receipt =
        notices::adhoc_receipt(group, request, Info::new().adhoc_alert_ind(false)).on(Topic::Alert(originator.clone()));
    let Some((adhoc, alert)) = standing else {
        // The members have heard that it is over. Only its sender missed the answer.
        let was_adhoc = group.has_had_alerts;
        return if was_adhoc {
            Ok(Decision::accept().notify(Notice { topics: Vec::new(), ..receipt }))
        } else {
            Err(Warning::CannotDetermineGroup.into())
        };
    };

    Ok(end(group, adhoc, alert, &request.sender, request.info.originated_by.is_some()).notify(receipt))
}

/// Steps 4a to 4d, and 4h.
pub fn end(group: &Group, adhoc: &Adhoc, alert: &Alert, by: &McpttId, names_originator: bool) -> Decision {
    let originator = &alert.originator;
    // Step 4d. A client finds the alert by its originator, so that is named whenever it is not the sender.
    let mut info = notices::notification(group, by).adhoc_alert_ind(false);
    info.originated_by = (names_originator || originator != by).then(|| originator.clone());
    // The originator's client has never heard of an escalation.
    let members = union(&alert.recipients, Some(originator).filter(|_| alert.kind != Kind::Escalation));
    // Step 4a.
    let for_unread_recipients = group.has_unread_recipients.then(|| info.clone());
    let decision = Decision { for_unread_recipients, ..adhoc::members::stop_determining(group, adhoc) }
        // Steps 4b and 4c.
        .clear_alert(originator, by)
        .notify(Notice::new(members, info).on(Topic::Alert(originator.clone())));
    // Step 4h. A call keeps the group, and the members that it has now.
    match group.call.session {
        Some(_) => decision.save_group(Adhoc { criteria: None, partners: BTreeMap::new(), ..adhoc.clone() }),
        None => decision.forget_group(),
    }
}
