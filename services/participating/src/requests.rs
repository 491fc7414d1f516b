//! Tells SIP requests apart, and finds out who sent them.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{EmergencyNotification, Located, SipRequest, SipResponse, ToParticipating};
use tocsin_mcptt::{Bodies, Exchange, Fix, Location, PublicIdentity, Warning};
use tocsin_store::directory::{Profile, View};
use tocsin_store::within_deadline;

use crate::{Participating, emergency, location, partners, registration};

pub async fn answer(service: Arc<Participating>, ToParticipating(request): ToParticipating) -> SipResponse {
    // TS 24.379 12.1.2.1 step 1.
    route(&service, &request).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot handle a request, so its sender is told to try again");
        SipResponse::try_again()
    })
}

async fn route(service: &Arc<Participating>, request: &SipRequest) -> Result<SipResponse> {
    let directory = within_deadline(service.directory.view()).await?;
    // Within a dialog, its identifiers say who the sender is.
    let is_in_dialog = request.method == "CANCEL" || request.within.as_ref().is_some_and(|within| !within.is_initial);
    let claimed = if request.method == "REGISTER" { request.to.as_slice() } else { &request.asserted };
    if !is_in_dialog && !directory.may_assert(request.source, claimed) {
        return Ok(SipResponse::new(403).because("a partner may assert only its own identities"));
    }
    if request.method == "REGISTER" {
        return within_deadline(registration::register(service, &directory, request)).await;
    }
    if let Some(refusal) = misdirected(&directory, request.uri.as_ref()) {
        return Ok(refusal);
    }
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        Err(error) => return Ok(error.into()),
    };
    if bodies.info.is_none() && bodies.location.is_none() && bodies.location_error.is_none() {
        return Ok(SipResponse::nothing_usable("there is no mcptt-info or location body"));
    }
    if let Some(partner) = directory.partner_asserted(&request.asserted, |partner| &partner.controlling) {
        return partners::answer(service, &directory, partner, request, bodies).await;
    }
    // Step 2. What the body says about its sender never counts.
    match within_deadline(directory.bound_user(&request.asserted)).await? {
        Some(sender) => from_client(service, &directory, request, &sender, bodies).await,
        None => Ok(Warning::UserUnknown.into()),
    }
}

/// The answer to a request that is not for this function.
pub fn misdirected(directory: &View, uri: Option<&PublicIdentity>) -> Option<SipResponse> {
    let Some(own) = directory.identities.as_ref().map(|identities| &identities.participating) else {
        return Some(SipResponse::from(Warning::UserUnknown).because("the directory is empty"));
    };
    (uri != Some(own)).then(|| SipResponse::new(404).because(format_args!("this service is {own}")))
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
    let is_adhoc = exchange.is_some() || info.adhoc_alert_ind.is_some();
    if !is_adhoc && info.alert_ind.is_none() {
        return match (bodies.location, bodies.location_error) {
            (Some(report), _) => {
                Ok(location::pass_on(service, vec![location::position(sender, &report, request.received_at)])
                    .await
                    .remove(0))
            }
            (_, Some(error)) => Ok(error.into()),
            _ => Ok(SipResponse::nothing_usable("the mcptt-info body has no alert-ind")),
        };
    }
    let log =
        |error: &_| tracing::warn!(user = %sender.id, %error, "an alert goes out without its unreadable location");
    let location = bodies.location_to_copy().inspect_err(log).unwrap_or_default();
    if let Some(position) = location.as_ref().and_then(Location::position) {
        // The alert does not wait for this.
        let _ =
            service.bus.publish(&Located(vec![(sender.id.clone(), Fix { position, at: request.received_at })])).await;
    }
    let notification = EmergencyNotification::new(request, emergency::vouched_for(info, sender), location);
    match is_adhoc {
        true => emergency::pass_on_adhoc(service, directory, &notification).await,
        false => emergency::pass_on(service, directory, sender, &notification).await,
    }
}
