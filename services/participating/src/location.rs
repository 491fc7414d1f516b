//! Location (TS 24.379 13.2): clients' reports, and the Configuration and Request messages that bring them about.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tocsin_bus::{Keyed, Locate, Located, LocationReport, LocationReports, Part, SipRequest, SipResponse, Template};
use tocsin_database::within_deadline;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::location::{Purpose, Triggers};
use tocsin_mcptt::{Fix, Info, Location, McpttId, Warning, body};
use tracing::Instrument;
use uuid::Uuid;

use crate::limits::Kind;
use crate::service::{Participating, misdirected};
use crate::{delivery, suspensions};

const ANSWER_WITHIN: Duration = Duration::from_secs(1);

/// Takes a batch of reports (13.2.4).
pub async fn take_reports(
    service: Arc<Participating>,
    LocationReports(reports): LocationReports<Keyed<LocationReport>>,
) -> Vec<SipResponse> {
    let reading = async {
        let directory = service.directory.last_view().await?;
        let senders = directory
            .bound_users(&reports.iter().map(|report| report.content.asserted.as_slice()).collect::<Vec<_>>())
            .await?;
        service.signs_of_life.note_located(senders.iter().flatten().map(|sender| &sender.id));
        anyhow::Ok(
            reports.iter().zip(senders).map(|(report, sender)| read(&service, &directory, report, sender)).collect(),
        )
    };
    match within_deadline(reading).await {
        Ok(outcomes) => pass_on(&service, outcomes).await,
        Err(_) => vec![SipResponse::try_again(); reports.len()],
    }
}

/// A user's position, or else the answer to their request.
pub type Reading = Result<(McpttId, Keyed<Fix>), Box<SipResponse>>;

fn read(
    service: &Participating,
    directory: &View,
    report: &Keyed<LocationReport>,
    sender: Option<Arc<Profile>>,
) -> Reading {
    let Keyed { key, content: report } = report;
    if let Some(refusal) = misdirected(directory, report.uri.as_ref()) {
        return Err(refusal.into());
    }
    let sender = sender.filter(|_| directory.may_assert(Some(report.source), &report.asserted));
    let sender = sender.ok_or_else(|| SipResponse::from(Warning::UserUnknown))?;
    if directory.suspended.has(&sender.id) {
        return Err(suspensions::refusal().into());
    }
    if let Some(refusal) = service.limits.refusal(&sender.id, Kind::Report) {
        return Err(refusal.into());
    }
    let mut part = std::borrow::Cow::Borrowed(&report.body);
    if let Some(protection) = directory.known_protection_at(&sender, &report.asserted) {
        let mut parts = vec![part.into_owned()];
        Part::open_all(&mut parts, Some(&protection)).map_err(SipResponse::from)?;
        part = std::borrow::Cow::Owned(parts.remove(0));
    }
    let body = body::recoded(&part.content_type, &part.content).and_then(|body| Location::parse(&body));
    position(&sender, &body.map_err(SipResponse::from)?, report.received_at, *key)
        .inspect_err(|_| service.signs_of_life.note(&sender.id))
}

pub fn position(sender: &Profile, body: &Location, at: i64, key: Option<Uuid>) -> Reading {
    Err(Box::new(match (body.purpose(), body.position()) {
        (Purpose::Report, Some(position)) => {
            return Ok((sender.id.clone(), Keyed { key, content: Fix { position, at } }));
        }
        // A cell alone does not say where a user is, and nor does 0/0.
        (Purpose::Report, None) => SipResponse::new(200),
        (Purpose::Request(_), _) => Warning::LocationRequestNotAllowed.into(),
        (Purpose::Configuration(_), _) => Warning::LocationConfigurationNotAllowed.into(),
        _ => SipResponse::nothing_usable("the location body holds no Report"),
    }))
}

/// A 200 means that the determination service has the position.
pub async fn pass_on(service: &Participating, readings: Vec<Reading>) -> Vec<SipResponse> {
    let fixes = Located(readings.iter().flatten().cloned().collect());
    let answer = match fixes.0.is_empty() || service.bus.request(&fixes, ANSWER_WITHIN).await.is_ok() {
        true => SipResponse::new(200),
        false => SipResponse::try_again().because("the determination service is busy or away"),
    };
    readings.into_iter().map(|reading| reading.map_or_else(|own| *own, |_| answer.clone())).collect()
}

/// Takes the position beside an alert or a call, which does not wait for it.
pub async fn note(service: &Participating, user: &McpttId, request: &SipRequest, body: Option<&Location>) {
    let Some(position) = body.and_then(Location::position) else { return };
    let fix = Keyed { key: Some(request.key), content: Fix { position, at: request.received_at } };
    let _ = service.bus.publish(&Located(vec![(user.clone(), fix)])).await;
}

/// Tells a client that has just bound when to report (13.2.2).
pub fn configure(service: &Arc<Participating>, user: &McpttId) {
    if service.triggers != Triggers::default() {
        let (service, user) = (service.clone(), user.clone());
        let body = Location::configuration_with_emergency(service.triggers, service.emergency_triggers);
        tokio::spawn(async move { tell(&service, &user, body).await }.in_current_span());
    }
}

/// Asks clients for a report (13.2.3).
pub async fn locate(service: Arc<Participating>, Locate(users): Locate) {
    let request = Location::request(&Uuid::new_v4().simple().to_string());
    futures_util::stream::iter(&users).for_each_concurrent(64, |user| tell(&service, user, request.clone())).await;
}

/// Once only: the next registration, or the next ageing position, brings another.
async fn tell(service: &Participating, user: &McpttId, body: Location) {
    let sending = async {
        let parts = vec![Part::from(&Info::new().request_uri(user)), Part::from(&body)];
        let template = Template::new(&within_deadline(service.directory.view()).await?.own()?.participating, parts);
        delivery::send(service, user, template).await
    };
    match sending.await {
        Ok(response) if response.is_success() => {}
        Ok(response) => tracing::debug!(%user, status = response.status, "a location message was refused"),
        Err(error) => tracing::debug!(%user, %error, "cannot send a location message"),
    }
}
