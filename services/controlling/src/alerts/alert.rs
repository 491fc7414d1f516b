//! A request for emergency notification (TS 24.379 12.1.3.1, TS 29.379 12.2.1).

use tocsin_incidents::Kind;
use tocsin_mcptt::{Info, McpttId, Warning};

use super::{cancellation, iwf};
use crate::decision::{Decision, Notice, Refusal, Topic};
use crate::group::{Alert, Group, difference, union};
use crate::request::Request;
use crate::{authorisation, notices};

/// Step 1, the 500 under overload, falls to the caller.
pub fn handle(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    // Step 2.
    if !request.has_icsi {
        return Err(Refusal::NoIcsi);
    }
    // The alert of a private call outlasts that call, and so has to be cancelled without it.
    if group.is_private() && request.info.alert_ind == Some(false) {
        return cancellation::cancel(group, request);
    }
    let definition = group.definition.as_ref().ok_or(Warning::NoGroupDocument)?;
    let is_iwfs_own = iwf::is_own(definition, request);
    // Step 3. It comes before the next test, so that an alert can still be ended on a group that has changed.
    if request.info.alert_ind == Some(false) {
        return if is_iwfs_own { Ok(iwf::cancel(group, request)) } else { cancellation::cancel(group, request) };
    }
    // Added after Release 13.
    if definition.document.disabled {
        return Err(Warning::GroupDisabled.into());
    }
    if definition.document.preconfigured_only {
        return Err(Warning::AlertOnPreconfiguredGroup.into());
    }
    // Step 4a.
    if !is_iwfs_own && !authorisation::may_alert(request, definition) {
        return Err(Refusal::AlertNotAllowed);
    }
    let is_another = |alert: &Alert| alert.kind != Kind::Order || alert.text != request.text;
    if request.is_order && group.alert_of(&request.sender).is_some_and(is_another) {
        return Err(Refusal::OwnAlertStands);
    }

    // Step 4b i: a member is eligible for implicit affiliation (9.2.2.3.6, 9.2.2.3.7).
    let (sender, mut decision) = (&request.sender, Decision::accept());
    if !group.is_affiliated(sender) {
        if !group.has_member(sender) {
            return Err(Warning::NotAffiliated.into());
        }
        decision = decision.affiliate(sender);
    }

    let (alert, others) = raised_to(group, request, group.affiliated());
    Ok(decision
        // Step 4b ii.
        .notify(notices::alert(&alert, others))
        // Step 4b iii D.
        .save(alert)
        // Steps 4b v and vi.
        .notify(receipt(group, request)))
}

/// Tells the sender that their alert stands. If a private call has failed, only this names what they can cancel.
pub fn receipt(group: &Group, request: &Request) -> Notice {
    let mut notice = notices::receipt(request, Info::new().alert_ind(true));
    notice.info.calling_group_id = group.is_private().then(|| group.id.clone());
    notice.on(Topic::Alert(request.sender.clone()))
}

/// The sender's alert, and the others among `members`, who are sorted. A user who alerts again still has one alert.
pub fn raised_to(group: &Group, request: &Request, members: Vec<McpttId>) -> (Alert, Vec<McpttId>) {
    let sender = &request.sender;
    let (earlier, kind) = (group.alert_of(sender), request.kind_on(group));
    let mut others = if kind == Kind::Test { Vec::new() } else { members };
    others.retain(|member| member != sender);
    let alert = Alert {
        id: earlier.map_or(request.id, |alert| alert.id),
        kind,
        originator: sender.clone(),
        info: notices::alert_info(group, request),
        location: request.location.clone(),
        // Those who have yet to get an order still must, when its sender calls for help.
        text: request.text.clone().or_else(|| earlier?.text.clone()),
        recipients: union(&others, earlier.iter().flat_map(|alert| &alert.recipients)),
        former: earlier.map(|alert| difference(&alert.former, &others)).unwrap_or_default(),
    };
    (alert, others)
}
