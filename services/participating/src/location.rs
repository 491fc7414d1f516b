//! Location (TS 24.379 13.2): clients' reports, and the Configuration and Request messages that bring them about.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use tocsin_bus::{Bus, Locate, Located, Part, SipResponse, Template};
use tocsin_mcptt::location::{Purpose, Triggers};
use tocsin_mcptt::{Fix, Info, Location, McpttId, Warning};
use tocsin_store::directory::Profile;
use tocsin_store::within_deadline;
use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;

use crate::{Participating, terminating};

/// Reports that wait to be passed on. More are refused.
const BACKLOG: usize = 2048;
const BATCH: usize = 512;
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// The next batch goes when the last is answered, or after this long.
const TURN: Duration = Duration::from_millis(10);

type Waiting = ((McpttId, Fix), oneshot::Sender<()>);

/// Passes reports to the determination service. Those that come while it is busy go together.
pub struct Reports(mpsc::Sender<Waiting>);

impl Reports {
    pub fn start(bus: &Bus) -> Self {
        let (bus, (sender, mut queue)) = (bus.clone(), mpsc::channel::<Waiting>(BACKLOG));
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while queue.recv_many(&mut batch, BATCH).await > 0 {
                let (bus, (fixes, senders)): (_, (Vec<_>, Vec<_>)) = (bus.clone(), batch.drain(..).unzip());
                let passing = tokio::spawn(async move {
                    match bus.request(&Located(fixes), ANSWER_WITHIN).await {
                        Ok(()) => senders.into_iter().for_each(|sender| sender.send(()).unwrap_or_default()),
                        Err(error) => tracing::debug!(%error, "cannot pass location reports on"),
                    }
                });
                let _ = tokio::time::timeout(TURN, passing).await;
            }
        });
        Self(sender)
    }

    /// The receiver gives `Ok` once the determination service has the report.
    pub fn submit(&self, user: &McpttId, fix: Fix) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        let _ = self.0.try_send(((user.clone(), fix), sender));
        receiver
    }
}

/// 13.2.4.
pub async fn take_report(service: &Participating, sender: &Profile, body: &Location, at: i64) -> SipResponse {
    match (body.purpose(), body.position()) {
        (Purpose::Report, Some(position)) => match service.reports.submit(&sender.id, Fix { position, at }).await {
            Ok(()) => SipResponse::new(200),
            Err(_) => SipResponse::try_again().because("the determination service is busy or away"),
        },
        // A cell alone does not say where a user is.
        (Purpose::Report, None) => SipResponse::new(200),
        (Purpose::Request(_), _) => Warning::LocationRequestNotAllowed.into(),
        (Purpose::Configuration(_), _) => Warning::LocationConfigurationNotAllowed.into(),
        _ => SipResponse::nothing_usable("the location body holds no Report"),
    }
}

/// Tells a client that has just bound when to report (13.2.2).
pub fn configure(service: &Arc<Participating>, user: &McpttId) {
    if service.triggers != Triggers::default() {
        let (service, user) = (service.clone(), user.clone());
        tokio::spawn(
            async move { tell(&service, &user, Location::configuration(service.triggers)).await }.in_current_span(),
        );
    }
}

/// Asks clients for a report (13.2.3).
pub async fn locate(service: Arc<Participating>, Locate(users): Locate) {
    let request = Location::request(&uuid::Uuid::new_v4().simple().to_string());
    futures_util::stream::iter(&users).for_each_concurrent(64, |user| tell(&service, user, request.clone())).await;
}

/// Once only: the next registration, or the next ageing position, brings another.
async fn tell(service: &Participating, user: &McpttId, body: Location) {
    let sending = async {
        let parts = vec![Part::from(&Info::new().request_uri(user)), Part::from(&body)];
        let template = Template::new(&within_deadline(service.directory.view()).await?.own()?.participating, parts);
        terminating::send(service, user, template).await
    };
    match sending.await {
        Ok(response) if response.is_success() => {}
        Ok(response) => tracing::debug!(%user, status = response.status, "a location message was refused"),
        Err(error) => tracing::debug!(%user, %error, "cannot send a location message"),
    }
}
