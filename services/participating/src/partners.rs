//! Requests from a partner's controlling function.

use anyhow::Result;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_bus::{
    AlertElsewhere, Determine, Part, Sighting, SipRequest, SipResponse, StopDetermining, Template, ToIwf,
};
use tocsin_database::{joined, within_deadline};
use tocsin_directory::{Partner, View};
use tocsin_mcptt::{Bodies, Exchange, Info, Location};
use tocsin_timing::requests::WAIT_FOR_SERVICE;

use crate::service::Participating;
use crate::{b2bua, delivery};

pub async fn answer(
    service: &Participating,
    directory: &View,
    partner: &Partner,
    request: &SipRequest,
    bodies: Bodies,
) -> Result<SipResponse> {
    let location = bodies.location_to_copy().unwrap_or_default();
    let Some(info) = bodies.info.clone() else { return Ok(SipResponse::nothing_usable("there is no mcptt-info body")) };
    if !within_deadline(directory.is_on_own_group(partner, &request.method, &info)).await? {
        return Ok(SipResponse::new(403).because(format_args!("the request names no group of {}", partner.domain)));
    }
    let (exchange, group) = (Exchange::of(&info).filter(|it| *it != Exchange::ChangeCriteria), info.requested_group());
    // A partner need not know which of our users are on the radio side.
    if let Some(user) = info.requested_user().filter(|_| exchange.is_none())
        && within_deadline(directory.user(&user)).await?.is_some_and(|user| user.is_on_radio())
    {
        return Ok(service.bus.request(&ToIwf(request.clone()), WAIT_FOR_SERVICE).await?);
    }
    if request.method == "INVITE" {
        return match info.requested_user() {
            Some(user) => within_deadline(b2bua::to_client(service, directory, partner, request, &bodies, &user)).await,
            None => Ok(no_user()),
        };
    }
    let partner_domain = partner.domain.clone();
    Ok(match exchange.zip(group) {
        // TS 24.379 12.1A.2.4.
        Some((Exchange::Ask, group)) => {
            let criteria = info.criteria.unwrap_or_default();
            service
                .bus
                .request(&Determine { key: request.key, partner: partner_domain, group, criteria }, WAIT_FOR_SERVICE)
                .await?
        }
        // 12.1A.2.5.
        Some((Exchange::Stop, group)) => {
            service.bus.request(&StopDetermining { partner: partner_domain, group }, WAIT_FOR_SERVICE).await?
        }
        Some(_) => SipResponse::new(400).because("a list of users goes to the controlling function"),
        None => pass_on(service, partner, request, &info, location.as_ref(), bodies.text.as_deref()).await?,
    })
}

fn no_user() -> SipResponse {
    SipResponse::new(400).because("mcptt-info names no user in mcptt-request-uri")
}

/// A notification or a receipt for one of our users (12.1.2.2, 12.1.2.3, 12.1A.2.2, 12.1A.2.3).
///
/// The client's own answer goes back, so the duty to try again stays with the partner.
async fn pass_on(
    service: &Participating,
    partner: &Partner,
    request: &SipRequest,
    info: &Info,
    location: Option<&Location>,
    text: Option<&str>,
) -> Result<SipResponse> {
    // Step 2.
    let Some(user) = info.requested_user() else { return Ok(no_user()) };
    if info.triggers_floor_request() {
        let entry = Entry::new(Action::FloorRequestTriggered, joined(&info.calling_user_id), "sip", &user);
        within_deadline(audit::append(&service.pool, &[entry.with_detail(format!("by way of {}", partner.domain))]))
            .await?;
    }
    // Step 4.
    let parts = [Part::from(info)].into_iter().chain(location.map(Part::from));
    let template = Template::new(&partner.controlling, parts.collect())
        .with_text(text)
        .with_headers("Accept-Contact", request.headers("Accept-Contact"))
        .with_headers("Reject-Contact", request.headers("Reject-Contact"));
    let report = |sighting| {
        let group = info.calling_group_id.clone();
        let alert = group.and_then(|group| AlertElsewhere::of(group, info, request.received_at, "sip", sighting));
        alert.into_iter().for_each(|alert| alert.with(location, text).report(&service.bus));
    };
    report(Sighting::Notified(user.clone()));
    let response = delivery::send(service, &user, template).await?;
    if response.is_success() {
        report(Sighting::Answered(user));
    }
    // RFC 4320 forbids a 408 here, and a 503 would say that this function is out of service.
    let mut relayed = if matches!(response.status, 408 | 503) { SipResponse::new(480) } else { response.relayed() };
    // A client that is away has refused nobody, and the partner tries again and again.
    relayed.is_audited = true;
    Ok(relayed)
}
