//! Which requests are authorised (TS 24.379 6.3.3.1.13).

use tocsin_mcptt::{GroupPermission, Permission};
use tocsin_store::directory::Group;

use super::Request;

fn has(request: &Request, permission: Permission) -> bool {
    request.profile.as_ref().is_some_and(|profile| profile.may(permission))
}

/// 6.3.3.1.13.1.
pub fn may_alert(request: &Request, group: &Group) -> bool {
    let dedicated = request.profile.as_ref().and_then(|profile| profile.alert_group.as_ref());
    has(request, Permission::ActivateAlert)
        && group.allows(GroupPermission::EmergencyAlert)
        && dedicated.is_none_or(|dedicated| *dedicated == group.document.id)
}

/// 6.3.3.1.13.3. One permission covers the user's own alert and those of others.
pub fn may_cancel_alert(request: &Request) -> bool {
    has(request, Permission::CancelAlert)
}

/// 6.3.3.1.13.4.
pub fn may_cancel_emergency(request: &Request) -> bool {
    has(request, Permission::CancelGroupEmergency)
}
