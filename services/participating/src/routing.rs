//! Tells SIP requests apart, and finds out who sent them.

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::{
    Dispatched, EmergencyNotification, Sighting, SipRequest, SipResponse, ToControlling, ToParticipating,
};
use tocsin_database::{joined, within_deadline};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{Bodies, Exchange, Info, McpttId, Urgency, Warning};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use crate::limits::Kind;
use crate::service::{Participating, misdirected};
use crate::{accounts, b2bua, calls, emergency, floor_trigger, location, partners, refused, registration, suspensions};

pub async fn answer(service: Arc<Participating>, ToParticipating(request): ToParticipating) -> SipResponse {
    let (method, sender) = (
        request.method.clone(),
        joined(if request.method == "REGISTER" { request.to.as_slice() } else { &request.asserted }),
    );
    conclude(&service, route(&service, request).await, &sender, "sip", &method).await
}

/// From step 3 on, a dispatcher's request is like a client's.
pub async fn dispatched(service: Arc<Participating>, Dispatched(request): Dispatched) -> SipResponse {
    let user = request.info.calling_user_id.as_ref();
    let passing = async {
        let directory = within_deadline(service.directory.last_view()).await?;
        match within_deadline(directory.user(user.context("the request names no user")?)).await? {
            Some(sender) => pass_on(&service, &directory, &sender, &request).await,
            None => Ok(Warning::UserUnknown.into()),
        }
    };
    conclude(&service, passing.await, &joined(user), &request.via(), "alert or cancellation").await
}

pub async fn conclude(
    service: &Participating,
    outcome: Result<SipResponse>,
    sender: &str,
    via: &str,
    asked: &str,
) -> SipResponse {
    // TS 24.379 12.1.2.1 step 1.
    let mut response = outcome.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot handle a request, so its sender is told to try again");
        SipResponse::try_again()
    });
    if let Some(cause) = response.take_refusal_to_audit() {
        let entry = Entry::new(Action::Refused, sender, via, "").with_detail(format_args!("{asked}: {cause}"));
        audit::refusal(&service.pool, entry).await;
    }
    response
}

async fn route(service: &Arc<Participating>, mut request: SipRequest) -> Result<SipResponse> {
    let directory = within_deadline(service.directory.last_view()).await?;
    let is_about_clients = matches!(request.method.as_str(), "PUBLISH" | "SUBSCRIBE");
    // Within a dialog, its identifiers say who the sender is.
    if let Some(within) = request.in_dialog().filter(|_| !is_about_clients) {
        return match within_deadline(b2bua::within_dialog(service, &directory, &request, within)).await? {
            Some(response) => Ok(response),
            None => to_controlling(service, &request).await,
        };
    }
    if let Some(user) = &request.socket_user {
        return Box::pin(from_socket(service, &directory, &user.id, &request)).await;
    }
    let claimed = if request.method == "REGISTER" { request.to.as_slice() } else { &request.asserted };
    let is_refresh = request.method == "SUBSCRIBE" && claimed.is_empty();
    if !is_refresh && !directory.may_assert(request.source, claimed) {
        return Ok(SipResponse::new(403).because("a partner may assert only its own identities"));
    }
    if request.method == "REGISTER" {
        return within_deadline(Box::pin(registration::register(service, &directory, &request))).await;
    }
    // Step 2. What the body says about its sender never counts.
    let partner = directory.controlling_partner(claimed).or(directory.participating_partner(claimed));
    let found = if partner.is_some() { None } else { within_deadline(directory.sender(claimed)).await? };
    // A token may be that of the device's next user, under their key.
    let is_opened_later = accounts::may_have_token(&request);
    let has_token = is_opened_later && request.method == "PUBLISH";
    if let Some(found) = found.as_ref().filter(|found| !claimed.contains(&found.identity)) {
        // From here on, a client is known by the identity of its binding. A token binds the one that is asserted.
        request.asserted.insert(if has_token { request.asserted.len() } else { 0 }, found.identity.clone());
    }
    let (sender, claimed) = (found.map(|found| found.profile), &request.asserted);
    let user = sender.as_ref().map(|sender| &sender.id).or_else(|| directory.suspended.once_at(claimed));
    if let Some(user) = user.filter(|user| directory.suspended.has(user) && !has_token)
        && let Some(user) = within_deadline(directory.user(user)).await?
    {
        return suspensions::refuse(service, &directory, &user, &request);
    }
    sender.iter().for_each(|sender| service.signs_of_life.note(&sender.id));
    let protection = match (partner.zip(request.uri.as_ref()), &sender) {
        (Some((partner, own)), _) => directory.partner_protection(partner, own),
        (_, Some(sender)) => within_deadline(directory.protection_at(sender, claimed)).await?,
        _ => None,
    };
    // A wrong signature takes the XML away.
    let unopened = protection.as_ref().filter(|_| !is_about_clients).map(|_| request.clone());
    let request = request.decrypted(protection.as_deref().filter(|_| !is_opened_later));
    // A handset that has lost its key, or whose upload has failed, may be calling for help.
    let report_unreadable = |cause: &str| match &sender {
        Some(sender) if !request.is_second_try && refused::may_ask_for_help(unopened.as_ref().unwrap_or(&request)) => {
            let sighting = Sighting::Failed(format!("it may be a call for help, but {cause}"));
            refused::report(service, &directory, &sender.id, request.received_at, &Bodies::default(), sighting)
        }
        _ => Ok(()),
    };
    if let Err(error) = request.check_signatures() {
        report_unreadable("its signature is wrong or missing")?;
        return Ok(error.into());
    }
    if is_about_clients {
        if let Some(refusal) = sender.as_ref().and_then(|sender| service.limits.refusal(&sender.id, Kind::Other)) {
            return Ok(refusal);
        }
        return within_deadline(Box::pin(accounts::answer(service, &directory, request, sender.as_deref()))).await;
    }
    let response = out_of_dialog(service, &directory, &request, sender.as_deref()).await?;
    if response.warning.as_ref().is_some_and(|it| it.starts_with(Warning::UnableToDecrypt.text())) {
        report_unreadable("it cannot be decrypted")?;
    }
    Ok(response.protected(protection))
}

/// The INVITE of a dispatcher's speech socket. `api` has found out who they are.
async fn from_socket(
    service: &Participating,
    directory: &View,
    user: &McpttId,
    request: &SipRequest,
) -> Result<SipResponse> {
    let Some(sender) = within_deadline(directory.user(user)).await? else { return Ok(Warning::UserUnknown.into()) };
    if directory.suspended.has(user) {
        return suspensions::refuse(service, directory, &sender, request);
    }
    let bodies = request.bodies()?;
    let kind = if bodies.info.as_ref().is_some_and(Urgency::is_asked_in) { Kind::Emergency } else { Kind::Other };
    match service.limits.refusal(user, kind) {
        Some(refusal) => Ok(refusal),
        None => calls::originate(service, directory, &sender, request, bodies).await,
    }
}

async fn out_of_dialog(
    service: &Participating,
    directory: &View,
    request: &SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let rejoins = request.method == "INVITE" && request.session().or(b2bua::named(request)).is_some();
    if rejoins && directory.participating_partner(&request.asserted).is_some() {
        return to_controlling(service, request).await;
    }
    if let Some(refusal) = misdirected(directory, request.uri.as_ref()).filter(|_| !rejoins) {
        return Ok(refusal);
    }
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        Err(error) => return Ok(error.into()),
    };
    if request.method != "INVITE"
        && bodies.info.is_none()
        && bodies.location.is_none()
        && bodies.location_error.is_none()
    {
        return Ok(SipResponse::nothing_usable("there is no mcptt-info or location body"));
    }
    // Only our own controlling function is sure to take a repeat for what it is.
    let partner = directory.controlling_partner(&request.asserted);
    let group = bodies.info.as_ref().and_then(Info::requested_group);
    if request.is_second_try && (partner.is_some() || group.is_some_and(|group| directory.partner_of(&group).is_some()))
    {
        return Ok(SipResponse::new(100));
    }
    if let Some(partner) = partner {
        return partners::answer(service, directory, partner, request, bodies).await;
    }
    let kind = match (request.method.as_str(), &bodies.info) {
        ("INVITE", Some(info)) if Urgency::is_asked_in(info) => Kind::Emergency,
        ("INVITE", _) => Kind::Other,
        (_, Some(info)) if info.adhoc_alert_ind.or(info.alert_ind) == Some(false) => Kind::Cancellation,
        (_, Some(info)) if is_about_an_emergency(info) => Kind::Emergency,
        (_, Some(info)) if info.triggers_floor_request() => Kind::Other,
        _ => Kind::Report,
    };
    let counted = sender.filter(|_| !request.is_second_try);
    if let Some(refusal) = counted.and_then(|sender| service.limits.refusal(&sender.id, kind)) {
        return Ok(refusal);
    }
    match sender {
        Some(sender) if request.method == "INVITE" => {
            calls::originate(service, directory, sender, request, bodies).await
        }
        Some(sender) if bodies.info.as_ref().is_some_and(Info::triggers_floor_request) => {
            floor_trigger::from_client(service, directory, &sender.id, bodies).await
        }
        Some(sender) => from_client(service, directory, request, sender, bodies).await,
        None => Ok(Warning::UserUnknown.into()),
    }
}

async fn to_controlling(service: &Participating, request: &SipRequest) -> Result<SipResponse> {
    Ok(service.bus.request(&ToControlling(request.clone()), WAIT_FOR_SERVICE).await?)
}

fn is_about_an_emergency(info: &Info) -> bool {
    Exchange::of(info).is_some() || info.adhoc_alert_ind.or(info.alert_ind).is_some() || info.ends_urgency()
}

async fn from_client(
    service: &Participating,
    directory: &View,
    request: &SipRequest,
    sender: &Profile,
    bodies: Bodies,
) -> Result<SipResponse> {
    let (info, exchange) = (bodies.info.clone().unwrap_or_default(), bodies.info.as_ref().and_then(Exchange::of));
    if info.is_receipt() || exchange.is_some_and(|exchange| exchange != Exchange::ChangeCriteria) {
        return Ok(SipResponse::new(403).because("only a controlling function sends receipts or asks for users"));
    }
    if !is_about_an_emergency(&info) {
        return match (bodies.location, bodies.location_error) {
            (Some(report), _) => Ok(location::pass_on(
                service,
                vec![location::position(sender, &report, request.received_at, Some(request.key))],
            )
            .await
            .remove(0)),
            (_, Some(error)) => Ok(error.into()),
            _ => Ok(SipResponse::nothing_usable("the mcptt-info body has no alert-ind")),
        };
    }
    let log =
        |error: &_| tracing::warn!(user = %sender.id, %error, "an alert goes out without its unreadable location");
    let location = bodies.location_to_copy().inspect_err(log).unwrap_or_default();
    location::note(service, &sender.id, request, location.as_ref()).await;
    let notification =
        EmergencyNotification::new(request, emergency::vouched_for(directory, info, sender).await?, location);
    pass_on(service, directory, sender, &notification).await
}

async fn pass_on(
    service: &Participating,
    directory: &View,
    sender: &Profile,
    request: &EmergencyNotification,
) -> Result<SipResponse> {
    match Exchange::of(&request.info).is_some() || request.info.adhoc_alert_ind.is_some() {
        true => emergency::pass_on_adhoc(service, directory, request).await,
        false => emergency::pass_on(service, directory, sender, request).await,
    }
}
