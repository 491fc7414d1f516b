//! A partner affiliates its user to one of our groups, or follows that (TS 24.379 9.2.2.3.3, 9.2.2.3.4).
//!
//! The controlling service decides on the affiliation. The partner's subscription is kept here, with all the others.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{ChangeAffiliation, SipRequest, SipResponse, Wish};
use tocsin_directory::{Partner, View};
use tocsin_mcptt::Warning;
use tocsin_mcptt::presence::{self, Presence};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use super::account::Watched;
use super::fields::{EntityTag, MAX_CLIENT_ID, read_part};
use super::{publication, repository, settle, subscription};
use crate::service::Participating;

const MAX_CLIENTS: usize = 64;

pub async fn answer(
    service: &Arc<Participating>,
    directory: &View,
    partner: &Partner,
    request: &SipRequest,
) -> Result<SipResponse> {
    let own = directory.own()?;
    let Some(function) = request.uri.as_ref().filter(|uri| [&own.controlling, &own.iwf].contains(uri)) else {
        return Ok(SipResponse::new(404).because(format_args!("affiliations go to {}", own.controlling)));
    };
    let (info, body) = match (request.bodies(), read_part(request, presence::CONTENT_TYPE, Presence::parse)) {
        (Ok(bodies), Ok(body)) => (bodies.info.unwrap_or_default(), body),
        (Err(error), _) | (_, Err(error)) => return Ok(error.into()),
    };
    let Some((group, user)) = info.requested_group().zip(info.calling_user_id) else {
        return Ok(SipResponse::new(400).because("mcptt-info needs mcptt-request-uri and mcptt-calling-user-id"));
    };
    if user.domain() != partner.domain || directory.radio_users().await?.contains(&user) {
        return Ok(SipResponse::new(403).because(format_args!("{} speaks only for its own users", partner.domain)));
    }
    let seconds = match publication::checked_expires(request) {
        Err(refusal) if request.method == "PUBLISH" => return Ok(*refusal),
        seconds => seconds.unwrap_or_default(),
    };
    match directory.group(&group).await? {
        None => return Ok(SipResponse::new(403).with_warning(Warning::NoGroupDocument)),
        Some(definition) if !definition.members.contains(&user) => return Ok(Warning::NotAMember.into()),
        Some(_) if request.method == "SUBSCRIBE" => {
            return subscription::start(service, &user, None, request, Watched::Group(group), function).await;
        }
        Some(_) => {}
    }
    let accepted = EntityTag::accept("clients", "", request, seconds).asserting(function);
    if body.is_none() && seconds > 0 {
        return Ok(accepted);
    }
    let tuples =
        body.iter().flat_map(|body| &body.tuples).filter(|(id, _)| seconds > 0 && id.parse().as_ref() == Ok(&user));
    let clients = tuples.flat_map(|(_, entries)| entries).map(|entry| entry.id.chars().take(MAX_CLIENT_ID).collect());
    let clients: Vec<String> = clients.take(MAX_CLIENTS).collect();
    let wish = if clients.is_empty() { Wish::Deaffiliate } else { Wish::Affiliate };
    let change = ChangeAffiliation { group: group.clone(), user: user.clone(), wish, sent_at: request.received_at };
    let response = service.bus.request(&change, WAIT_FOR_SERVICE).await?;
    if !response.is_success() {
        return Ok(response);
    }
    repository::update(service, &user, |account, _| {
        account.partner_clients.insert(group.clone(), clients.clone());
        account.p_id = body.as_ref().and_then(|body| body.p_id.clone());
    })
    .await?;
    settle::later(service, &user);
    Ok(accepted)
}
