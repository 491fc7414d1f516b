//! What our user may ask of a partner's call. The partner does not have their profile, and takes our word.

use anyhow::Result;
use tocsin_bus::SipResponse;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{CallKind, Info, Permission, Urgency, Warning};

use crate::emergency;

/// Refuses what the profile does not cover (17.3.2.1.1 step 9, 6.3.3.1.13).
pub fn unauthorised(user: &Profile, kind: CallKind, info: &Info, is_in_call: bool) -> Option<SipResponse> {
    if kind == CallKind::Adhoc
        && !is_in_call
        && !(user.may(Permission::AdhocCall) && user.may(Permission::CallOnAdhocAlertGroup))
    {
        return Some(Warning::MayNotStartAdhocCall.into());
    }
    let refusal = || SipResponse::new(403).with_part(&Urgency::most_in(info).indicate_for(Info::new(), false, kind));
    allowed_urgency(user, kind, info).is_none().then(refusal)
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
    kind.carries_alerts()
        && user.may(Permission::ActivateAlert)
        && allowed_urgency(user, kind, info) != Some(Urgency::Emergency)
}
