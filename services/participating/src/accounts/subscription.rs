//! Subscriptions to service settings, affiliations and functional aliases (TS 24.379 7.3.6,
//! 9.2.2.2.4, 9A.2.2.2.4; RFC 6665).

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::presence::ALIAS_REQUEST;
use tocsin_mcptt::{McpttId, Permission, PublicIdentity, Warning};

use super::account::{PendingTask, SECOND, Subscription, Watched};
use super::fields::{decoded, expires};
use super::notification::{PREFIX, contact};
use super::{repository, settle};
use crate::service::Participating;

/// RFC 3856 6.4.
const DEFAULT_SECONDS: u32 = 3600;
/// A further one takes the place of the oldest. A partner needs one for each group.
const MAX_SUBSCRIPTIONS: usize = 64;

fn accepted(user: &McpttId, seconds: u32) -> SipResponse {
    let mut response = SipResponse::new(200).with_header("Expires", seconds.to_string());
    response.contact = contact(user);
    response
}

/// A client's SUBSCRIBE that makes a dialog.
pub async fn subscribe(
    service: &Arc<Participating>,
    directory: &View,
    request: &SipRequest,
    sender: &Profile,
) -> Result<SipResponse> {
    let info = match request.bodies() {
        Ok(bodies) => bodies.info.unwrap_or_default(),
        Err(error) => return Ok(error.into()),
    };
    let (watched, permission) = match info.request_type.as_deref() {
        Some(ALIAS_REQUEST) => (Watched::Aliases, Permission::QueryAliasOfOthers),
        _ => (Watched::Groups, Permission::RequestAffiliatedGroups),
    };
    let user = info.requested_user().unwrap_or_else(|| sender.id.clone());
    if user != sender.id && (!sender.may(permission) || super::event_of(request) == "poc-settings") {
        return Ok(SipResponse::new(403).because("the sender may not follow another user"));
    }
    if directory.user(&user).await?.is_none() || directory.partner_of(&user).is_some() {
        return Ok(Warning::UserUnknown.into());
    }
    start(service, &user, Some(&sender.id).filter(|by| **by != user), request, watched, &directory.own()?.participating)
        .await
}

pub async fn start(
    service: &Arc<Participating>,
    user: &McpttId,
    by: Option<&McpttId>,
    request: &SipRequest,
    watched: Watched,
    own: &PublicIdentity,
) -> Result<SipResponse> {
    start_following(service, user, by, request, (watched, Vec::new()), own).await
}

/// The same for a user's own subscription to documents or to a roster.
pub async fn follow(
    service: &Arc<Participating>,
    user: &McpttId,
    request: &SipRequest,
    resources: Vec<String>,
    own: &PublicIdentity,
) -> Result<SipResponse> {
    start_following(service, user, None, request, (Watched::Groups, resources), own).await
}

async fn start_following(
    service: &Arc<Participating>,
    user: &McpttId,
    by: Option<&McpttId>,
    request: &SipRequest,
    (watched, resources): (Watched, Vec<String>),
    own: &PublicIdentity,
) -> Result<SipResponse> {
    let dialog = &request.within.as_ref().context("no dialog")?.dialog;
    if dialog.target.is_empty() {
        return Ok(SipResponse::new(400).because("the SUBSCRIBE has no Contact"));
    }
    let seconds = expires(request).unwrap_or(DEFAULT_SECONDS);
    repository::update(service, user, |account, facts| {
        if !account.is_first_time(request.key) {
            return;
        }
        account.subscriptions.retain(|other| !other.dialog.is(dialog));
        account.subscriptions.drain(..(account.subscriptions.len() + 1).saturating_sub(MAX_SUBSCRIPTIONS));
        account.subscriptions.push(Subscription {
            dialog: dialog.clone(),
            watched: watched.clone(),
            resources: resources.clone(),
            event: request.headers("Event").next().unwrap_or_default().chars().take(256).collect(),
            subscriber: request.asserted.first().cloned(),
            by: by.cloned(),
            sequence: 0,
            expires_at: facts.now + i64::from(seconds) * SECOND,
            told: None,
            task: PendingTask::new(),
        });
    })
    .await?;
    settle::later(service, user);
    Ok(accepted(user, seconds).asserting(own))
}

/// A SUBSCRIBE within its dialog, whose identifiers say who has sent it.
pub async fn refresh(
    service: &Arc<Participating>,
    request: &SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let named = request.uri.as_ref().and_then(|uri| decoded(uri.user().strip_prefix(PREFIX)?)?.parse().ok());
    let Some(user) = named.or(sender.map(|sender| sender.id.clone())) else { return Ok(SipResponse::new(481)) };
    let (dialog, seconds) =
        (&request.within.as_ref().context("no dialog")?.dialog, expires(request).unwrap_or(DEFAULT_SECONDS));
    let is_known = repository::update(service, &user, |account, facts| {
        let live = account.subscriptions.iter_mut().find(|it| it.dialog.is(dialog) && it.expires_at > facts.now);
        live.map(|subscription| {
            subscription.dialog.refresh_target(dialog);
            (subscription.expires_at, subscription.told) = (facts.now + i64::from(seconds) * SECOND, None);
            subscription.task = PendingTask::new();
        })
    })
    .await?;
    settle::later(service, &user);
    Ok(is_known.map_or_else(|| SipResponse::new(481), |()| accepted(&user, seconds)))
}
