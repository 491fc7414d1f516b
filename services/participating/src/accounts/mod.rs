//! What this function knows of a user beyond the directory: their clients (TS 24.379 7.3), what those have published
//! (9.2, 9A), and who has subscribed to that.
//!
//! A request only changes the stored [`Account`]. `settle` then tells controlling functions and subscribers, and
//! tries again until they know.

mod account;
mod aliases;
pub mod authorisation;
pub mod fields;
mod groups;
mod notification;
mod partners;
mod publication;
pub mod repository;
pub mod settle;
mod subscription;

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::Warning;

use crate::service::{Participating, misdirected};

/// The event package that a request names.
pub fn event_of(request: &SipRequest) -> String {
    let event = request.headers("Event").next().and_then(|value| value.split(';').next()).unwrap_or_default();
    event.trim().to_ascii_lowercase()
}

/// A PUBLISH or a SUBSCRIBE whose asserted identity can be believed.
pub async fn answer(
    service: &Arc<Participating>,
    directory: &View,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let (event, is_publish) = (event_of(&request), request.method == "PUBLISH");
    if event != "presence" && event != "poc-settings" {
        return Ok(SipResponse::new(489).with_header("Allow-Events", "presence, poc-settings"));
    }
    if !is_publish && request.within.as_ref().is_some_and(|within| !within.is_initial) {
        return subscription::refresh(service, &request, sender).await;
    }
    if let Some(partner) = directory.participating_partner(&request.asserted).filter(|_| event == "presence") {
        return partners::answer(service, directory, partner, &request).await;
    }
    if let Some(refusal) = misdirected(directory, request.uri.as_ref()) {
        return Ok(refusal);
    }
    match sender {
        _ if is_publish && event == "poc-settings" => authorisation::publish(service, directory, request, sender).await,
        Some(sender) if is_publish => publication::publish(service, directory, &request, sender).await,
        Some(sender) => subscription::subscribe(service, directory, &request, sender).await,
        None => Ok(Warning::UserUnknown.into()),
    }
}
