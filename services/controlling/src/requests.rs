//! Requests to the controlling function.

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_bus::{EmergencyNotification, SipResponse, ToControlling};
use tocsin_mcptt::feature;
use tocsin_store::within_deadline;
use uuid::Uuid;

use crate::Controlling;
use crate::procedures::{Request, alert};
use crate::repository::Scope;

/// Our own participating function has vouched for the sender.
pub async fn from_participating(service: Arc<Controlling>, notification: EmergencyNotification) -> SipResponse {
    // TS 24.379 12.1.3.1 step 1. A 200 means stored, so anything less is a 500.
    within_deadline(handle(&service, notification)).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store a request, so its sender is told to try again");
        SipResponse::try_again()
    })
}

/// This function believes `<mcptt-calling-user-id>`, so a client must not reach it.
pub async fn from_edge(_: Arc<Controlling>, _: ToControlling) -> SipResponse {
    SipResponse::new(403).because("only a participating function may address the controlling function")
}

async fn handle(service: &Arc<Controlling>, notification: EmergencyNotification) -> Result<SipResponse> {
    let EmergencyNotification { key, info, location, accept_contact, .. } = notification;
    let (Some(group), Some(sender), Some(_)) = (info.requested_group(), info.calling_user_id.clone(), info.alert_ind)
    else {
        return Ok(
            SipResponse::new(400).because("mcptt-info needs mcptt-request-uri, mcptt-calling-user-id and alert-ind")
        );
    };
    let directory = service.directory.view().await?;
    let request = Request {
        id: Uuid::now_v7(),
        profile: directory.user(&sender).await?,
        sender,
        has_icsi: feature::accepts_icsi(accept_contact.iter().map(String::as_str)),
        info,
        location,
    };
    let scope = Scope::AlertOf(request.originator());
    let outcome =
        service.transact(&directory, &group, scope, Some(key), |group| alert::handle(group, &request)).await?;
    let identity = &directory.identities.as_ref().context("the directory names no domain")?.controlling;
    Ok(outcome.map_or_else(SipResponse::from, |()| SipResponse::new(200)).asserting(identity))
}
