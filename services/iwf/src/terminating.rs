//! Notifications for radio users, from our controlling service and from partners (TS 29.379 12.1). A 200, or a
//! report that they are reached, means stored for the gateway.

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_bus::{
    AlertElsewhere, BusError, DeliverToRadio, Determine, DetermineAsIwf, RadioNews, Report, Sighting, SipRequest,
    SipResponse, SocketAddress, Stage, StopDetermining, ToControlling, ToIwf, ToSocket,
};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::{Bodies, CallKind, Exchange, Info, McpttId, Warning};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use crate::news::News;
use crate::{Iwf, queue};

pub async fn from_controlling(
    service: Arc<Iwf>,
    DeliverToRadio { attempt, batch, group, mut members }: DeliverToRadio,
) {
    let storing = async {
        let parts = attempt.template.parts.iter();
        let bodies = Bodies::read(parts.map(|part| (part.content_type.as_str(), part.content.as_slice())))?;
        let info = bodies.info.context("the notification has no mcptt-info")?;
        let mut report = Report::default();
        report.settled = members.iter().map(|(slot, _)| *slot).collect();
        report.reached.clone_from(&report.settled);
        // They stay unreached, and so get what still holds once their suspension is lifted.
        let suspended = within_deadline(service.directory.last_view()).await?.suspended.clone();
        members.retain(|(_, user)| !suspended.has(user));
        if let Some(news) =
            News::of_message(&info, bodies.location.as_ref(), members.first().map(|(_, user)| (user, &group)))
        {
            let news = news.with_text(bodies.text.as_deref());
            let stored = within_deadline(queue::append_batch(&service.pool, batch, &news, &members)).await?;
            report.reached = members
                .iter()
                .filter(|(_, user)| stored.iter().any(|it| it == user.as_str()))
                .map(|(slot, _)| *slot)
                .collect();
            let _ = service.bus.publish(&RadioNews).await;
        }
        (report.ticket, report.stage) = (attempt.ticket, Stage::Over);
        anyhow::Ok(service.bus.request(&report, WAIT_FOR_SERVICE).await?)
    };
    if let Err(error) = storing.await {
        tracing::warn!(%error, %group, "cannot store notifications for the radio side; they will be retried");
    }
}

pub async fn from_peer(service: Arc<Iwf>, ToIwf(request): ToIwf) -> SipResponse {
    route(&service, request).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot handle a request, so its sender is told to try again");
        SipResponse::try_again()
    })
}

/// Both roles have one identity, so the body says which is meant.
async fn route(service: &Iwf, as_sent: SipRequest) -> Result<SipResponse> {
    let directory = within_deadline(service.directory.view()).await?;
    let (own, partner) = (directory.own()?, directory.controlling_partner(&as_sent.asserted));
    let protection = partner
        .or(directory.participating_partner(&as_sent.asserted))
        .and_then(|it| directory.partner_protection(it, &own.iwf));
    // What is passed on is checked again there, under the keys of whoever that takes for the sender.
    let request = as_sent.clone().decrypted(protection.as_deref());
    if let Err(error) = request.check_signatures() {
        return Ok(error.into());
    }
    let bodies = request.bodies().unwrap_or_default();
    let info = bodies.info.clone().unwrap_or_default();
    if let Some(socket) =
        request.in_dialog().and(request.uri.as_ref()).and_then(|uri| SocketAddress::named_by(uri.as_str()))
    {
        return within_deadline(reinvite(service, &directory, socket, &as_sent, info, &bodies)).await;
    }
    if request.in_dialog().is_some() || !is_for_participating_role(&directory, &info).await? {
        return Ok(service.bus.request(&ToControlling(as_sent), WAIT_FOR_SERVICE).await?);
    }
    if !request.uri.as_ref().is_some_and(|uri| *uri == own.iwf || *uri == own.participating) {
        return Ok(SipResponse::new(404).because(format_args!("this service is {}", own.iwf)));
    }
    let Some(partner) = partner.filter(|_| directory.may_assert(request.source, &request.asserted)) else {
        return Ok(SipResponse::new(403).because("only a partner's controlling function may notify radio users"));
    };
    if !within_deadline(directory.is_on_own_group(partner, &request.method, &info)).await? {
        return Ok(SipResponse::new(403).because(format_args!("the request names no group of {}", partner.domain)));
    }
    let partner = partner.domain.clone();
    let response = match Exchange::of(&info).zip(info.requested_group()) {
        // TS 24.379 12.1A.2.4 and 12.1A.2.5.
        Some((Exchange::Ask, group)) => {
            let question = Determine { key: request.key, partner, group, criteria: info.criteria.unwrap_or_default() };
            service.bus.request(&DetermineAsIwf(question), WAIT_FOR_SERVICE).await?
        }
        Some((Exchange::Stop, group)) => {
            service.bus.request(&StopDetermining { partner, group }, WAIT_FOR_SERVICE).await?
        }
        Some((exchange, _)) if exchange != Exchange::ChangeCriteria => {
            SipResponse::new(400).because("a list of users goes to the controlling function")
        }
        _ => within_deadline(notify(service, &directory, &request, &info, &bodies)).await?,
    };
    Ok(response.asserting(&own.iwf))
}

async fn is_for_participating_role(directory: &View, info: &Info) -> Result<bool> {
    let is_for_our_group = match info.requested_group() {
        Some(group) => within_deadline(directory.group(&group)).await?.is_some(),
        None => false,
    };
    Ok(match Exchange::of(info) {
        Some(Exchange::Ask | Exchange::Stop) => true,
        _ => !is_for_our_group && (info.calling_group_id.is_some() || info.is_receipt()),
    })
}

async fn notify(
    service: &Iwf,
    directory: &View,
    request: &SipRequest,
    info: &Info,
    bodies: &Bodies,
) -> Result<SipResponse> {
    let Some(user) = info.requested_user() else {
        return Ok(SipResponse::new(400).because("mcptt-info names no user in mcptt-request-uri"));
    };
    let Some(profile) = directory.user(&user).await?.filter(|profile| profile.is_on_radio()) else {
        return Ok(SipResponse::from(Warning::UserUnknown).because("there is no such radio user"));
    };
    let kind = CallKind::named_in(info);
    if let Some(Err(refusal)) = kind.is_private().then(|| profile.check_called_by(info.calling_user_id.as_ref(), kind))
    {
        return Ok(refusal.into());
    }
    if directory.suspended.has(&user) {
        return Ok(SipResponse::new(480).because("the user is suspended"));
    }
    let news = match request.method.as_str() {
        "INVITE" => News::of_invitation(info, bodies.location.as_ref()),
        _ => News::of_message(info, bodies.location.as_ref(), None),
    };
    store(service, request, &user, news, info, bodies).await?;
    match info.calling_group_id.as_ref() {
        _ if request.method != "INVITE" => Ok(SipResponse::new(200)),
        Some(group) => tocsin_socket::invite_radio(&service.bus, &service.pool, &user, group, request.clone()).await,
        None => Ok(SipResponse::new(400).because("mcptt-info names no group in mcptt-calling-group-id")),
    }
}

/// A partner tells a user who is in its call only by re-INVITE (TS 29.379 12.2.2 steps 1b and 2d). The socket knows whether the dialog is real.
async fn reinvite(
    service: &Iwf,
    directory: &View,
    socket: SocketAddress,
    request: &SipRequest,
    mut info: Info,
    bodies: &Bodies,
) -> Result<SipResponse> {
    let response = match service.bus.at(socket.replica).request(&ToSocket(request.clone()), WAIT_FOR_SERVICE).await {
        Err(BusError::NobodyThere(_)) => SipResponse::new(481),
        reply => reply?,
    };
    let is_partners = info.calling_group_id.as_ref().is_some_and(|group| directory.partner_of(group).is_some());
    let radio_users = directory.radio_users().await?;
    if let Some(user) =
        info.requested_user().filter(|user| response.is_success() && is_partners && radio_users.contains(user))
    {
        // TS 24.379 6.3.3.1.6: beside an emergency that begins, `false` says only that it has no alert.
        info.alert_ind = info.alert_ind.filter(|stands| *stands || info.emergency_ind != Some(true));
        let news =
            News::of_message(&info, bodies.location.as_ref(), None).filter(|_| info.adhoc_emergency_ind.is_none());
        store(service, request, &user, news, &info, bodies).await?;
    }
    Ok(response)
}

async fn store(
    service: &Iwf,
    request: &SipRequest,
    user: &McpttId,
    news: Option<News>,
    info: &Info,
    bodies: &Bodies,
) -> Result<()> {
    if let Some(news) = news.map(|news| news.with_text(bodies.text.as_deref())) {
        let is_stored = queue::append_one(&service.pool, request.key, &news, user, request.received_at).await?;
        // Its sender tries again if it still holds.
        anyhow::ensure!(is_stored, "a later notification for {user} has overtaken this one");
        let _ = service.bus.publish(&RadioNews).await;
        let (at, sighting) = (request.received_at, Sighting::StoredForRadio(user.clone(), request.key));
        let alert =
            info.calling_group_id.clone().and_then(|group| AlertElsewhere::of(group, info, at, "sip", sighting));
        if let Some(alert) =
            alert.filter(|alert| alert.stands || request.method != "INVITE" || request.in_dialog().is_some())
        {
            let location = bodies.location_to_copy().unwrap_or_default();
            alert.with(location.as_ref(), bodies.text.as_deref()).report(&service.bus);
        }
    }
    Ok(())
}
