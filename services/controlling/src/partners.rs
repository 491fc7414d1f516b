//! SIP requests to the controlling function. It believes `<mcptt-calling-user-id>`, so only a partner may send one,
//! and only about its own users.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{EmergencyNotification, SipRequest, SipResponse, ToControlling};
use tocsin_database::joined;
use tocsin_directory::{Partner, View};
use tocsin_mcptt::{Exchange, Info, McpttId, Warning};

use crate::alerts::requests;
use crate::repository::{RequestId, Scope};
use crate::{Controlling, adhoc, calls};

pub async fn from_edge(service: Arc<Controlling>, ToControlling(request): ToControlling) -> SipResponse {
    let (method, asserted) = (request.method.clone(), joined(&request.asserted));
    let response = requests::or_try_again(route(&service, request)).await;
    service.audited(response, &asserted, "sip", &method, &Info::new(), None).await
}

async fn route(service: &Arc<Controlling>, request: SipRequest) -> Result<SipResponse> {
    let directory = service.directory.last_view().await?;
    if let Some(within) = request.in_dialog() {
        return calls::requests::within_dialog(service, &directory, &request, within).await;
    }
    let Some(partner) =
        sender(&directory, &request).await?.filter(|_| directory.may_assert(request.source, &request.asserted))
    else {
        return Ok(SipResponse::new(403)
            .because("only a partner's participating function may address the controlling function"));
    };
    let (own, iwf) = (&directory.own()?.controlling, &directory.own()?.iwf);
    if !request.uri.as_ref().is_some_and(|uri| uri == own || uri == iwf) && request.session().is_none() {
        return Ok(SipResponse::new(404).because(format_args!("this service is {own}")));
    }
    let protection = directory.partner_protection(partner, if request.uri.as_ref() == Some(iwf) { iwf } else { own });
    Ok(answer(service, &directory, partner, &request.decrypted(protection.as_deref())).await?.protected(protection))
}

async fn answer(
    service: &Arc<Controlling>,
    directory: &View,
    partner: &Partner,
    request: &SipRequest,
) -> Result<SipResponse> {
    let bodies = match request.bodies() {
        Ok(bodies) => bodies,
        Err(error) => return Ok(error.into()),
    };
    let location = bodies.location_to_copy().unwrap_or_default();
    let Some(info) = bodies.info else { return Ok(SipResponse::nothing_usable("there is no mcptt-info body")) };
    let not_its_own =
        || Ok(SipResponse::new(403).because(format_args!("{} speaks only for its own users", partner.domain)));

    let radio = directory.radio_users().await?;
    let is_its_own = |user: &McpttId| user.domain() == partner.domain && !radio.contains(user);

    if request.method == "INVITE" {
        return match info.calling_user_id.as_ref().filter(|user| is_its_own(user)) {
            Some(caller) => calls::requests::start(service, directory, caller, request).await,
            None => not_its_own(),
        };
    }
    match Exchange::of(&info) {
        Some(exchange @ (Exchange::Answer | Exchange::Add | Exchange::Remove)) => {
            if directory.participating_partner(&request.asserted).is_none() {
                return not_its_own();
            }
            let Some(id) = info.requested_group() else { return Ok(Warning::CannotDetermineGroup.into()) };
            // An answer without a list says that nobody matches.
            let Some(list) = bodies.list.or((exchange == Exchange::Answer).then(Default::default)) else {
                return Ok(Warning::CannotDetermineParticipants.into());
            };
            let (users, strangers): (Vec<_>, Vec<_>) = list.users().into_iter().partition(is_its_own);
            if let Some(example) = strangers.first() {
                tracing::warn!(partner = partner.domain, %example, "a partner listed users who are not its own; they are left out");
            }
            let request_id = Some(RequestId::of(request));
            let take = |group: &_| adhoc::members::take_list(group, &partner.domain, &info, &users);
            requests::respond(
                directory,
                None,
                service.transact(directory, &id, Scope::AllAlerts, request_id, take).await?,
            )
            .await
        }
        Some(Exchange::Ask | Exchange::Stop) => {
            Ok(SipResponse::new(403).because("determination is the participating function's"))
        }
        _ if info.calling_user_id.as_ref().is_some_and(|user| !is_its_own(user)) => not_its_own(),
        _ => {
            let mut notification = EmergencyNotification::new(request, info, location);
            notification.text = bodies.text;
            requests::handle(service, directory, notification).await
        }
    }
}

/// A partner asserts its participating function or, in older releases, its user's public identity.
async fn sender<'a>(directory: &'a View, request: &SipRequest) -> Result<Option<&'a Partner>> {
    if let Some(partner) = directory.participating_partner(&request.asserted) {
        return Ok(Some(partner));
    }
    let is_named = |partner: &&Partner| {
        request.asserted.iter().any(|identity| *identity != partner.controlling && partner.owns(identity))
    };
    let Some(partner) = directory.partners.iter().find(is_named) else { return Ok(None) };
    // One of our own clients is no partner, whatever its domain.
    Ok(directory
        .bound_user(&request.asserted)
        .await?
        .is_none_or(|user| user.id.domain() == partner.domain)
        .then_some(partner))
}
