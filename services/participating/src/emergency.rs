//! A served client raises or cancels an emergency alert (TS 24.379 12.1.2.1, 12.1A.2.1).

use anyhow::Result;
use tocsin_bus::{EmergencyNotification, Recipient, SipRequest, SipResponse};
use tocsin_database::within_deadline;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{Bodies, CallKind, Exchange, GroupId, Info, McpttId, Permission, Warning};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use crate::affiliation;
use crate::service::Participating;

/// Steps 8 and 9: the client's body, with nothing in it that this function cannot vouch for.
pub async fn vouched_for(directory: &View, mut info: Info, sender: &Profile) -> Result<Info> {
    info.access_token = None;
    info.functional_alias = within_deadline(directory.if_active(&sender.id, info.functional_alias)).await?;
    Ok(info.calling_user_id(&sender.id))
}

fn no_group() -> SipResponse {
    SipResponse::new(400).because("mcptt-info names no group in mcptt-request-uri")
}

/// 12.1.2.1 steps 3 to 12, and the handling of the response. Steps 1 and 2 have found the sender.
pub async fn pass_on(
    service: &Participating,
    directory: &View,
    sender: &Profile,
    request: &EmergencyNotification,
) -> Result<SipResponse> {
    let Some(group) = request.info.requested_group() else { return Ok(no_group()) };
    let passing = async {
        match within_deadline(directory.group(&group)).await? {
            Some(_) => to_ours(service, request).await,
            None => to_owner(service, directory, &group, request).await,
        }
    };
    if group.is_of_private_call() {
        return passing.await;
    }
    // Steps 3 and 4. The response goes back with the controlling function's asserted identity.
    affiliation::implicitly(service, directory, sender, &group, request.key, passing).await
}

/// An INVITE has failed. If it asks for an alert, that is passed on as if it had come by MESSAGE.
pub async fn pass_on_without_call(
    service: &Participating,
    directory: &View,
    sender: &Profile,
    invite: &SipRequest,
    bodies: &Bodies,
) -> Result<()> {
    let Some(asked) = bodies.info.as_ref().filter(|info| info.alert_ind == Some(true)) else { return Ok(()) };
    let mut info = Info::new().alert_ind(true);
    (info.request_uri, info.client_id) = (asked.request_uri.clone(), asked.client_id.clone());
    info.functional_alias.clone_from(&asked.functional_alias);
    let (name, callees) = private_call(directory, sender, invite, bodies).unzip();
    info.request_uri = name.as_ref().map(Into::into).or(info.request_uri);
    let location = bodies.location_to_copy().unwrap_or_default();
    let mut alert = EmergencyNotification::new(invite, vouched_for(directory, info, sender).await?, location);
    alert.callees = callees.unwrap_or_default();
    let response = pass_on(service, directory, sender, &alert).await?;
    anyhow::ensure!(response.status < 500, "the alert of a failed call has not been stored");
    Ok(())
}

/// If an INVITE is of a private call: its name, and the others in it.
fn private_call(
    directory: &View,
    sender: &Profile,
    invite: &SipRequest,
    bodies: &Bodies,
) -> Option<(GroupId, Vec<McpttId>)> {
    if let Some(within) = invite.in_dialog() {
        let (_, name) = directory.known_leg(&within.dialog.call_id).filter(|(_, name)| name.is_of_private_call())?;
        let others = directory.known_parties(&name).into_iter().filter(|user| *user != sender.id).collect();
        return Some((name, others));
    }
    let kind = Some(CallKind::of(bodies)).filter(|kind| kind.is_private() && kind.carries_alerts())?;
    let mut callees = bodies.list.as_ref().filter(|_| sender.may(Permission::PrivateCall))?.users();
    let alias = bodies.info.as_ref()?.called_functional_alias.as_ref().filter(|_| kind == CallKind::Private);
    let holders = alias.map(|alias| directory.known_holders(alias)).unwrap_or_default();
    callees.retain(|user| *user != sender.id && (sender.may_call(user) || holders.contains(user)));
    callees.truncate(kind.most_callees());
    Some((GroupId::of_private_call(directory.service.domain.as_deref()?, kind, &sender.id, &callees).ok()?, callees))
}

/// 12.1A.2.1. Nobody affiliates to an adhoc group, and a new one is always ours.
pub async fn pass_on_adhoc(
    service: &Participating,
    directory: &View,
    request: &EmergencyNotification,
) -> Result<SipResponse> {
    if request.info.adhoc_alert_ind == Some(true) && Exchange::of(&request.info).is_none() {
        return to_ours(service, request).await;
    }
    match request.info.requested_group() {
        Some(group) => to_owner(service, directory, &group, request).await,
        None => Ok(no_group()),
    }
}

async fn to_ours(service: &Participating, request: &EmergencyNotification) -> Result<SipResponse> {
    Ok(service.bus.request(request, WAIT_FOR_SERVICE).await?)
}

/// Steps 5 to 12: the group's domain says whose controlling function it has.
async fn to_owner(
    service: &Participating,
    directory: &View,
    group: &GroupId,
    request: &EmergencyNotification,
) -> Result<SipResponse> {
    if directory.service.domain.as_deref() == Some(group.domain()) {
        return to_ours(service, request).await;
    }
    let Some(partner) = directory.partner_of(group) else { return Ok(Warning::NoControllingFunction.into()) };
    if let Some(refusal) = beyond_own_alert(directory, &request.info).await? {
        return Ok(refusal);
    }
    let own = &directory.own()?.participating;
    let function = Recipient::function(&partner.controlling, partner.next_hop.as_deref());
    Ok(request.send_to(&service.bus, own, function.protected(directory.partner_protection(partner, own))).await?)
}

/// A partner does not have our user's profile, so it cannot know that they may cancel no alert but their own.
pub async fn beyond_own_alert(directory: &View, info: &Info) -> Result<Option<SipResponse>> {
    let (Some(user), Some(originator)) = (&info.calling_user_id, &info.originated_by) else { return Ok(None) };
    let (needed, standing) = match (info.adhoc_alert_ind, info.alert_ind) {
        (Some(false), _) => (Permission::CancelAdhocAlert, Info::new().adhoc_alert_ind(true)),
        (None, Some(false)) => (Permission::CancelAlert, Info::new().alert_ind(true)),
        _ => return Ok(None),
    };
    let profile = within_deadline(directory.user(user)).await?;
    let is_beyond =
        user != originator && profile.is_some_and(|it| it.may(Permission::CancelOwnAlert) && !it.may(needed));
    Ok(is_beyond.then(|| SipResponse::new(403).with_part(&standing)))
}
