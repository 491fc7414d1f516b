//! Calls from served clients (TS 24.379 10.1.1.3, 17.3.2.1).

use anyhow::Result;
use tocsin_bus::{CallFrom, SipRequest, SipResponse};
use tocsin_database::within_deadline;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{Bodies, CallKind, Urgency, Warning};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use crate::invitations::is_busy;
use crate::service::Participating;
use crate::{affiliation, b2bua, emergency, location};

/// An INVITE from a client that is bound (17.3.2.1.1).
pub async fn originate(
    service: &Participating,
    directory: &View,
    sender: &Profile,
    request: &SipRequest,
    bodies: Bodies,
) -> Result<SipResponse> {
    let (kind, info) = (CallKind::of(&bodies), bodies.info.clone().unwrap_or_default());
    let (rejoins, urgency) = (request.session().is_some() || b2bua::named(request).is_some(), Urgency::most_in(&info));
    location::note(service, &sender.id, request, bodies.location.as_ref()).await;
    if !rejoins && kind == CallKind::Other {
        emergency::pass_on_without_call(service, directory, sender, request, &bodies).await?;
        return Ok(SipResponse::from(Warning::NotAllowedByLocalPolicy).because("the session-type is not a known one"));
    }
    let call_id = request.within.as_ref().map_or("", |within| &within.dialog.call_id);
    // N6 counts group calls.
    if urgency == Urgency::Normal
        && !kind.is_private()
        && within_deadline(is_busy(&service.pool, sender, call_id, info.requested_group().as_ref(), request.session()))
            .await?
    {
        emergency::pass_on_without_call(service, directory, sender, request, &bodies).await?;
        return Ok(Warning::TooManyCalls.into());
    }
    // A new adhoc group is always ours, and so is our user's private call.
    let group = info.requested_group().filter(|_| {
        !rejoins && (kind.has_lasting_group() || (kind == CallKind::Adhoc && info.adhoc_alert_group_ind == Some(true)))
    });
    let is_ours = match &group {
        Some(group) => {
            directory.service.domain.as_deref() == Some(group.domain())
                || within_deadline(directory.group(group)).await?.is_some()
        }
        None => b2bua::named(request).is_none(),
    };
    let passing = async {
        if is_ours {
            return Ok(service
                .bus
                .request(&CallFrom { user: sender.id.clone(), request: request.clone() }, WAIT_FOR_SERVICE)
                .await?);
        }
        within_deadline(b2bua::to_partner(service, directory, sender, request, bodies, group.as_ref())).await
    };
    // Our controlling function lets a dispatcher in without affiliating them.
    let affiliates =
        (kind == CallKind::Chat || Urgency::is_asked_in(&info)) && !(is_ours && request.is_from_dispatcher());
    match group.as_ref().filter(|_| kind.has_lasting_group() && affiliates) {
        Some(group) => affiliation::implicitly(service, directory, sender, group, request.key, passing).await,
        None => passing.await,
    }
}
