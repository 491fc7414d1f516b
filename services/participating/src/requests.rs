//! Tells SIP requests apart, and finds out who sent them.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse, ToParticipating};
use tocsin_mcptt::Warning;
use tocsin_store::within_deadline;

use crate::{Participating, emergency, registration};

pub async fn answer(service: Arc<Participating>, ToParticipating(request): ToParticipating) -> SipResponse {
    // TS 24.379 12.1.2.1 step 1.
    route(&service, &request).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot handle a request, so its sender is told to try again");
        SipResponse::try_again()
    })
}

async fn route(service: &Participating, request: &SipRequest) -> Result<SipResponse> {
    let directory = within_deadline(service.directory.view()).await?;
    if request.method == "REGISTER" {
        return within_deadline(registration::register(service, &directory, request)).await;
    }
    let Some(identities) = &directory.identities else {
        return Ok(SipResponse::from(Warning::UserUnknown).because("the directory is empty"));
    };
    if request.uri.as_ref() != Some(&identities.participating) {
        return Ok(SipResponse::new(404).because(format_args!("this service is {}", identities.participating)));
    }
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        Err(error) => return Ok(error.into()),
    };
    let Some(info) = bodies.info else { return Ok(SipResponse::nothing_usable("there is no mcptt-info body")) };
    // Step 2. What the body says about its sender never counts.
    let Some(sender) = within_deadline(directory.bound_user(&request.asserted)).await? else {
        return Ok(Warning::UserUnknown.into());
    };
    if info.alert_ind_rcvd.is_some() {
        return Ok(SipResponse::new(403).because("only a controlling function sends receipts"));
    }
    if info.alert_ind.is_none() {
        return Ok(SipResponse::nothing_usable("the mcptt-info body has no alert-ind"));
    }
    if let Some(error) = bodies.location_error {
        tracing::warn!(user = %sender.id, %error, "an alert goes out without its unreadable location");
    }
    emergency::pass_on(service, &directory, request, &sender, info, bodies.location).await
}
