//! What our user may ask of a partner's call. The partner does not have their profile, and takes our word.

use anyhow::Result;
use tocsin_bus::SipResponse;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{CallKind, Info, McpttId, Permission, Urgency, Warning};

use super::Relayed;
use crate::emergency;

/// Refuses what the profile does not cover (17.3.2.1.1 step 9, 6.3.3.1.13).
pub(super) fn unauthorised(user: &Profile, kind: CallKind, info: &Info, call: Option<&Relayed>) -> Option<SipResponse> {
    if let Some(private) = call.and_then(|call| call.private.as_ref()) {
        return beyond_private_rights(user, &private.caller, info).map(|truth| SipResponse::new(403).with_part(&truth));
    }
    if kind == CallKind::Adhoc
        && call.is_none()
        && !(user.may(Permission::AdhocCall) && user.may(Permission::CallOnAdhocAlertGroup))
    {
        return Some(Warning::MayNotStartAdhocCall.into());
    }
    let refusal = || SipResponse::new(403).with_part(&Urgency::most_in(info).indicate_for(Info::new(), false, kind));
    allowed_urgency(user, kind, info).is_none().then(refusal)
}

/// What a refusal in a private call says (11.1.1.4.3, 11.1.1.4.4).
fn beyond_private_rights(user: &Profile, other: &McpttId, info: &Info) -> Option<Info> {
    if Urgency::most_in(info) == Urgency::Normal {
        let is_refused = info.emergency_ind == Some(false) && !user.may(Permission::CancelPrivateEmergency);
        return is_refused.then(|| Info::new().emergency_ind(true));
    }
    let is_allowed =
        user.may(Permission::EmergencyPrivateCall) && user.emergency_callee.as_ref().is_none_or(|it| it == other);
    (!is_allowed).then(|| Info::new().emergency_ind(false).alert_ind(false))
}

fn allowed_urgency(user: &Profile, kind: CallKind, info: &Info) -> Option<Urgency> {
    Urgency::readings(info).find(|urgency| match urgency.permission_for(kind) {
        Some(permission) => user.may(permission),
        None => Urgency::most_in(info) == Urgency::Normal || user.may(Permission::ActivateAlert),
    })
}

/// The call goes ahead without an alert that the user may not raise. Indicators that have several readings are
/// replaced by the one that the user is allowed, because the partner cannot know which that is.
pub async fn vouched_for(directory: &View, mut info: Info, user: &Profile, kind: CallKind) -> Result<Info> {
    let has_alert = info.alert_ind == Some(true) && user.may(Permission::ActivateAlert);
    match allowed_urgency(user, kind, &info) {
        Some(Urgency::Emergency) => {
            info = Urgency::Emergency.indicate_for(info, true, kind);
            (info.imminentperil_ind, info.alert_ind) = (None, kind.carries_alerts().then_some(has_alert));
        }
        Some(Urgency::ImminentPeril) => {
            (info.emergency_ind, info.adhoc_emergency_ind, info.alert_ind) = (None, None, None)
        }
        _ if has_alert => info.alert_ind = None,
        _ => info.alert_ind = info.alert_ind.map(|_| false),
    }
    emergency::vouched_for(directory, info, user).await
}

/// Only an emergency call can carry an alert (6.3.3.1.17). Beside any other, it has to go by MESSAGE.
pub fn has_alert_apart(user: &Profile, kind: CallKind, info: &Info) -> bool {
    kind.has_lasting_group()
        && user.may(Permission::ActivateAlert)
        && allowed_urgency(user, kind, info) != Some(Urgency::Emergency)
}
