//! Someone has the client of a user who is down ask for the floor of their emergency call (TS 24.379 clause 18).

use std::sync::Arc;

use anyhow::Result;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::{Actor, Part, SipResponse, Template, TriggerFloorRequest};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::info::FLOOR_REQUEST_TRIGGER;
use tocsin_mcptt::{Bodies, Info, McpttId, Permission, Warning};

use crate::service::Participating;
use crate::{delivery, routing};

pub async fn from_client(
    service: &Participating,
    directory: &View,
    sender: &McpttId,
    bodies: Bodies,
) -> Result<SipResponse> {
    let Ok([user]) = <[McpttId; 1]>::try_from(bodies.list.map(|list| list.users()).unwrap_or_default()) else {
        return Ok(Warning::NoCalledParty.into());
    };
    let (actor, group) =
        (Actor { user: sender.clone(), via: "sip".into() }, bodies.info.and_then(|it| it.requested_group()));
    pass_on(service, directory, TriggerFloorRequest { actor, user, group }).await
}

pub async fn from_api(service: Arc<Participating>, request: TriggerFloorRequest) -> SipResponse {
    let (sender, via) = (request.actor.user.clone(), request.actor.via.clone());
    let passing = async { pass_on(&service, &*within_deadline(service.directory.view()).await?, request).await };
    routing::conclude(&service, passing.await, sender.as_str(), &via, "remote floor request").await
}

/// The client decides whether its user is in such a call, and its answer goes back.
async fn pass_on(service: &Participating, directory: &View, request: TriggerFloorRequest) -> Result<SipResponse> {
    let TriggerFloorRequest { actor, user, group } = request;
    if !within_deadline(directory.user(&actor.user)).await?.is_some_and(|it| it.may(Permission::TriggerFloorRequest)) {
        return Ok(Warning::MayNotTriggerFloorRequest.into());
    }
    // It opens a microphone, so it is not sent unless it is on record.
    let call =
        group.as_ref().filter(|group| !group.is_of_private_call()).map_or("a private call", |group| group.as_str());
    let entry =
        Entry::new(Action::FloorRequestTriggered, &actor.user, &actor.via, &user).with_detail(format!("in {call}"));
    within_deadline(audit::append(&service.pool, &[entry])).await?;
    let mut info = Info::new().request_uri(&user).calling_user_id(&actor.user).req_type(FLOOR_REQUEST_TRIGGER);
    info.calling_group_id = group.filter(|group| !group.is_of_private_call());
    let template = Template::new(&directory.own()?.controlling, vec![Part::from(&info)]);
    let response = delivery::send(service, &user, template).await?;
    // RFC 4320 forbids a 408 here, and a 503 would say that this function is out of service.
    Ok(if matches!(response.status, 408 | 503) { SipResponse::new(480) } else { response.relayed() })
}
