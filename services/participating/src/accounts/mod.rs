//! What this function knows of a user beyond the directory: their clients (TS 24.379 7.3), what those have published
//! (9.2, 9A), and who has subscribed to that.
//!
//! A request only changes the stored [`Account`]. `settle` then tells controlling functions and subscribers, and
//! tries again until they know.

mod account;
mod aliases;
pub mod authorisation;
mod documents;
pub mod fields;
mod groups;
mod notification;
pub mod opening;
mod partners;
mod publication;
pub mod repository;
pub mod rosters;
pub mod settle;
mod subscription;

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{Warning, conference, xcap};

use crate::service::{Participating, misdirected};

/// The event package that a request names.
pub fn event_of(request: &SipRequest) -> String {
    account::package(request.headers("Event").next().unwrap_or_default())
}

/// Whether a request may show a token. It is then not yet known whose keys it is under: they may be a device's next user's.
pub fn may_have_token(request: &SipRequest) -> bool {
    let is_initial = request.within.as_ref().is_none_or(|within| within.is_initial);
    match request.method.as_str() {
        "PUBLISH" => event_of(request) == "poc-settings",
        "SUBSCRIBE" => is_initial && event_of(request) == xcap::EVENT,
        _ => false,
    }
}

/// A PUBLISH or a SUBSCRIBE whose asserted identity can be believed.
pub async fn answer(
    service: &Arc<Participating>,
    directory: &Arc<View>,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let (event, is_publish) = (event_of(&request), request.method == "PUBLISH");
    let known = &["presence", "poc-settings", xcap::EVENT, conference::EVENT][..if is_publish { 2 } else { 4 }];
    if !known.contains(&event.as_str()) {
        return Ok(SipResponse::new(489).with_header("Allow-Events", known.join(", ")));
    }
    if !is_publish && request.within.as_ref().is_some_and(|within| !within.is_initial) {
        return subscription::refresh(service, &request, sender).await;
    }
    // A client may know another identity for the server of its documents, and a call has its own.
    match event.as_str() {
        xcap::EVENT => return documents::subscribe(service, directory, request, sender).await,
        conference::EVENT => return rosters::subscribe(service, directory, &request, sender).await,
        _ => {}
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
