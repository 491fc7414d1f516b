//! A request to cancel an emergency alert, and perhaps the group's emergency with it (TS 24.379 12.1.3.2).

use tocsin_mcptt::Info;

use super::{Request, authorisation, notices};
use crate::decision::{Decision, Notice, Refusal, Topic};
use crate::group::{Group, union};

pub fn cancel(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    let asks_to_end = request.info.emergency_ind == Some(false);
    let may_end = asks_to_end && authorisation::may_cancel_emergency(request);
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

/// Steps 1b i to iv.
fn end_emergency_alone(group: &Group, request: &Request) -> Decision {
    let info = notices::notification(group, &request.sender).emergency_ind(false);
    Decision::accept().end_emergency(&request.sender).notify(Notice::new(group.affiliated(), info).on(Topic::Emergency))
}

/// Steps 2a to 2d.
fn clear_alert(group: &Group, request: &Request, ends_emergency: bool) -> Decision {
    let (originator, mut decision) = (request.originator(), Decision::accept());
    let mut audience = group.affiliated();
    match group.alert_of(originator) {
        // Steps 2a and 2b. Whoever was told of the alert is told of its end, even if they have since left.
        Some(alert) => {
            decision = decision.clear_alert(originator, &request.sender);
            audience = union(&audience, alert.recipients.iter().chain(&alert.former).chain([originator]));
        }
        // The members have heard that it is over. Only its sender missed the answer.
        None if !ends_emergency => return decision,
        None => {}
    }
    // Step 2c, or step 2d iv.
    let mut info = notices::notification(group, &request.sender).alert_ind(false);
    info.originated_by.clone_from(&request.info.originated_by);
    let mut notice = Notice::new(audience, info).on(Topic::Alert(originator.clone()));
    if ends_emergency {
        // Steps 2d i, ii and iv E.
        decision = decision.end_emergency(&request.sender);
        notice.info.emergency_ind = Some(false);
        notice = notice.on(Topic::Emergency);
    }
    decision.notify(notice)
}
