//! Which requests are authorised (TS 24.379 6.3.3.1.13).

use tocsin_directory::Group;
use tocsin_mcptt::{GroupPermission, McpttId, Permission};

use crate::request::Request;

pub fn has(request: &Request, permission: Permission) -> bool {
    request.profile.as_ref().is_some_and(|profile| profile.may(permission))
}

/// Without a profile here, a partner's user has the partner's word, which covers the alerts of its own users.
fn has_or_is_vouched_for(request: &Request, permission: Permission, originator: &McpttId) -> bool {
    let is_vouched_for =
        request.profile.is_none() && request.is_from_partner && originator.domain() == request.sender.domain();
    is_vouched_for || has(request, permission)
}

/// 6.3.3.1.13.1.
pub fn may_alert(request: &Request, group: &Group) -> bool {
    let dedicated = request.profile.as_ref().and_then(|profile| profile.alert_group.as_ref());
    has_or_is_vouched_for(request, Permission::ActivateAlert, &request.sender)
        && group.allows(GroupPermission::EmergencyAlert)
        && dedicated.is_none_or(|dedicated| *dedicated == group.document.id)
}

/// Whether a profile's one recipient, if it names one, is all that some users are.
fn are_named(recipient: Option<&McpttId>, users: &[McpttId]) -> bool {
    recipient.is_none_or(|recipient| users.iter().all(|user| user == recipient))
}

/// The same for the alert of a private call.
pub fn may_alert_users(request: &Request, users: &[McpttId]) -> bool {
    may_call(request, Permission::ActivateAlert)
        && are_named(request.profile.as_ref().and_then(|profile| profile.alert_recipient.as_ref()), users)
}

/// 6.3.3.1.13.2, for a private call.
pub fn may_call_in_emergency(request: &Request, users: &[McpttId]) -> bool {
    may_call(request, Permission::EmergencyPrivateCall)
        && are_named(request.profile.as_ref().and_then(|profile| profile.emergency_callee.as_ref()), users)
}

/// 6.3.3.1.13.3. Its permission covers the user's own alert and those of others.
pub fn may_cancel_alert(request: &Request) -> bool {
    has_or_is_vouched_for(request, Permission::CancelAlert, request.originator())
        || may_cancel_as_own(request, request.originator())
}

fn may_cancel_as_own(request: &Request, originator: &McpttId) -> bool {
    request.sender == *originator && has(request, Permission::CancelOwnAlert)
}

/// 6.3.3.1.13.4.
pub fn may_cancel_emergency(request: &Request) -> bool {
    has(request, Permission::CancelGroupEmergency)
}

/// For a call, a partner's participating function has checked its user's profile.
pub fn may_call(request: &Request, permission: Permission) -> bool {
    has_or_is_vouched_for(request, permission, &request.sender)
}

/// 6.3.3.1.13.8.
pub fn may_raise_adhoc_alert(request: &Request) -> bool {
    has(request, Permission::ActivateAdhocAlert)
}

/// 6.3.3.1.13.9.
pub fn may_cancel_adhoc_alert(request: &Request, originator: &McpttId) -> bool {
    has_or_is_vouched_for(request, Permission::CancelAdhocAlert, originator) || may_cancel_as_own(request, originator)
}

/// No permission covers this. New criteria can release every member, so another's alert also needs the right to cancel.
pub fn may_change_criteria(request: &Request, originator: &McpttId) -> bool {
    may_raise_adhoc_alert(request) && (request.sender == *originator || may_cancel_adhoc_alert(request, originator))
}
