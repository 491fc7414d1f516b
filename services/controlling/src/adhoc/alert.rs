//! An adhoc group emergency alert is raised, or gets new criteria (TS 24.379 12.1A.3.1, 12.1A.1.4).

use tocsin_incidents::Kind;
use tocsin_mcptt::{Exchange, Info, Warning};

use super::members::Checked;
use crate::decision::{Decision, Refusal, Topic};
use crate::group::{Adhoc, Alert, Group};
use crate::request::Request;
use crate::{adhoc, authorisation, notices};

/// `group` is new, and its ID is the adhoc group's.
pub fn raise(group: &Group, request: &Request, checked: &Checked) -> Result<Decision, Refusal> {
    if !request.has_icsi {
        return Err(Refusal::NoIcsi);
    }
    if !authorisation::may_raise_adhoc_alert(request) {
        return Err(Refusal::AdhocAlertNotAllowed);
    }
    let mut adhoc = Adhoc::of(&request.sender);
    let criteria = adhoc::members::set_criteria(group, &mut adhoc, checked)?;
    // The ID comes from the request, so this is a repeat that is too old to have been recognised.
    if group.has_had_alerts {
        return Ok(Decision::accept());
    }

    // Nobody has to match yet. Members are added as they are determined.
    let mut info = notices::alert_info(group, request).adhoc_alert_ind(true).criteria(criteria.as_str());
    (info.alert_ind, info.additional_information) = (None, request.info.additional_information.clone());
    let (originator, location) = (request.sender.clone(), request.location.clone());
    let (id, kind, text) = (request.id, request.kind_on(group), request.text.clone());
    let alert = Alert { id, kind, originator, info, location, text, recipients: Vec::new(), former: Vec::new() };
    // A button test has no members.
    adhoc.criteria.take_if(|_| kind == Kind::Test);
    let receipt = notices::adhoc_receipt(group, request, Info::new().adhoc_alert_ind(true).criteria(criteria.as_str()));
    Ok(adhoc::members::update(group, adhoc, Some(alert)).notify(receipt.on(Topic::Alert(request.sender.clone()))))
}

/// Those who no longer match are released, and those who now match are alerted, once they have been determined.
pub fn change_criteria(group: &Group, request: &Request, checked: &Checked) -> Result<Decision, Refusal> {
    if !request.has_icsi {
        return Err(Refusal::NoIcsi);
    }
    let (mut adhoc, mut alert) =
        group.adhoc.clone().zip(group.adhoc_alert().cloned()).ok_or(Warning::CannotDetermineGroup)?;
    if !authorisation::may_change_criteria(request, &alert.originator) {
        return Err(Refusal::AdhocAlertStands);
    }
    let criteria = adhoc::members::set_criteria(group, &mut adhoc, checked)?;

    alert.info.criteria = Some(criteria.to_string());
    if alert.kind == Kind::Test {
        alert.kind = Kind::Distress;
    }
    if request.sender == alert.originator && request.location.is_some() {
        alert.location.clone_from(&request.location);
    }
    let outcome = Info::new().adhoc_alert_ind(true).criteria(criteria.as_str()).resp_type(Exchange::ChangeCriteria);
    let mut receipt = notices::adhoc_receipt(group, request, outcome);
    // For anyone else, it would take the place of the alert itself.
    receipt.topics.extend((request.sender == alert.originator).then(|| Topic::Alert(request.sender.clone())));
    Ok(adhoc::members::update(group, adhoc, Some(alert)).notify(receipt))
}
