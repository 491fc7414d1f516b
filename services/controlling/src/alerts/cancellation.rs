//! A request to cancel an emergency alert, and perhaps the group's emergency with it (TS 24.379 12.1.3.2).
//!
//! On a group that the interworking function controls, TS 29.379 12.2.2 has the same steps under the same numbers.

use tocsin_incidents::Kind;
use tocsin_mcptt::{CallKind, Info, Urgency};

use crate::calls::procedures::{Draft, urgency};
use crate::decision::{Decision, Notice, Refusal, Topic};
use crate::group::{Group, union};
use crate::request::Request;
use crate::{authorisation, notices};

pub fn cancel(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    let asks_to_end = request.info.emergency_ind == Some(false);
    let may_end = asks_to_end
        && if group.is_private() {
            may_end_private_emergency(group, request)
        } else {
            authorisation::may_cancel_emergency(request)
        };
    let ends_emergency = may_end && group.in_emergency;
    let emergency_stands = asks_to_end && !may_end && group.in_emergency;
    match (authorisation::may_cancel_alert(request), ends_emergency) {
        // Step 1a.
        (false, false) => Err(Refusal::AlertStands { emergency_stands }),
        // Step 1b, with the receipt of vii to ix.
        (false, true) => {
            let outcome = Info::new().alert_ind(true).emergency_ind(false);
            Ok(end_emergency_alone(group, request).notify(notices::receipt(request, outcome)))
        }
        // Step 2.
        (true, _) => {
            // Steps 2g to 2k.
            let mut outcome = Info::new().alert_ind(false);
            outcome.emergency_ind = if may_end { Some(false) } else { emergency_stands.then_some(true) };
            let mut receipt = notices::receipt(request, outcome);
            if *request.originator() == request.sender {
                receipt = receipt.on(Topic::Alert(request.sender.clone()));
            }
            Ok(clear_alert(group, request, ends_emergency).notify(receipt))
        }
    }
}

/// Only one of the two can, or the control room.
fn may_end_private_emergency(group: &Group, request: &Request) -> bool {
    (request.from_api || group.call.legs.iter().any(|leg| leg.user == request.sender))
        && urgency::check_may_end(request, Urgency::Emergency, CallKind::Private).is_ok()
}

/// Steps 1b i to iv: a re-INVITE to each member who has joined the call, and a MESSAGE to the others.
fn end_emergency_alone(group: &Group, request: &Request) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    draft.end_urgency(&request.sender, None, request.is_news_to_own_client(group));
    draft.finish()
}

/// Steps 2a to 2d.
pub fn clear_alert(group: &Group, request: &Request, ends_emergency: bool) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    match group.alert_of(request.originator()) {
        // Steps 2a and 2b.
        Some(alert) => draft.decide(|decision| decision.clear_alert(&alert.originator, &request.sender)),
        // The members have heard that it is over. Only its sender missed the answer.
        None if !ends_emergency => return Decision::accept(),
        None => {}
    }
    if ends_emergency {
        // Step 2d.
        draft.end_urgency(&request.sender, Some(notice(group, request, true)), request.is_news_to_own_client(group));
    } else {
        // Step 2c. Those in the call are told too, or they would show the alert for ever.
        draft.decide(|decision| decision.notify(notice(group, request, false)));
    }
    draft.finish()
}

/// That an alert is over. Whoever was told of it is told of its end, even if they have since left.
pub fn notice(group: &Group, request: &Request, ends_emergency: bool) -> Notice {
    let alert = group.alert_of(request.originator());
    let told =
        alert.into_iter().flat_map(|alert| alert.recipients.iter().chain(&alert.former).chain([&alert.originator]));
    // The group has not heard of a button test.
    let is_unknown = alert.is_some_and(|alert| alert.kind == Kind::Test) && !ends_emergency;
    let affiliated = if is_unknown { Vec::new() } else { group.affiliated() };
    let mut info = notices::notification(group, &request.sender).alert_ind(false);
    info.originated_by.clone_from(&request.info.originated_by);
    Notice::new(union(&affiliated, told), info).on(Topic::Alert(request.originator().clone()))
}
