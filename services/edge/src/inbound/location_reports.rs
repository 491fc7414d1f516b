//! Location reports, which far outnumber all other requests.
//!
//! They have a queue and a subject of their own, so that an alert never waits behind them, and they cross the bus
//! in batches, with one span each.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use memchr::memmem::Finder;
use opentelemetry::KeyValue;
use tocsin_bus::{Keyed, LocationReport, LocationReports, Part, SipResponse};
use tocsin_mcptt::body::is_location;
use tocsin_mcptt::location;
use tocsin_runtime::telemetry::{self, Shed};
use tocsin_sip::{Incoming, Request, Responder, Response};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::admission;
use crate::{Edge, convert};

/// Reports that wait for their turn. More are refused.
const BACKLOG: usize = 4096;
const BATCH: usize = 128;
/// Keeps a full batch small. A larger report goes the way of other requests.
const MAX_BODY: usize = 2048;
const ANSWER_WITHIN: Duration = Duration::from_millis(1500);
/// The next batch goes when the last is answered, but no sooner and no later than these.
const SHORTEST_TURN: Duration = Duration::from_millis(4);
const LONGEST_TURN: Duration = Duration::from_millis(20);

pub fn is_report(request: &Request) -> bool {
    request.method == "MESSAGE"
        && request.body.len() <= MAX_BODY
        && request.headers.get("Content-Type").is_some_and(is_location)
}

type Waiting = (Keyed<LocationReport>, Responder);

pub struct Reports {
    queue: mpsc::Sender<Waiting>,
    shed: Shed,
}

impl Reports {
    /// The receiver is for [`pass_all_on`].
    pub fn new() -> (Arc<Self>, mpsc::Receiver<Waiting>) {
        let (queue, waiting) = mpsc::channel(BACKLOG);
        let watched = queue.clone();
        telemetry::watch_queue("reports", move || Some(BACKLOG - watched.capacity()));
        (Arc::new(Self { queue, shed: Shed::new("reports") }), waiting)
    }

    /// While the queue is full, refuses what is plainly a report. In a flood there is no time to parse them all.
    pub fn shed_unparsed(&self, raw: &[u8]) -> Option<Response> {
        static TYPE: LazyLock<Finder> =
            LazyLock::new(|| Finder::new(&format!("\nContent-Type: {}", location::CONTENT_TYPE)).into_owned());
        static BLANK_LINE: LazyLock<Finder> = LazyLock::new(|| Finder::new("\r\n\r\n"));
        let is_shed = self.queue.capacity() == 0
            && raw.starts_with(b"MESSAGE ")
            && TYPE.find(&raw[..BLANK_LINE.find(raw)?]).is_some();
        is_shed.then(|| self.refusal())
    }

    fn refusal(&self) -> Response {
        self.shed.count();
        admission::overloaded()
    }

    pub fn submit(&self, Incoming { request, responder }: Incoming) {
        let report = LocationReport {
            source: responder.source().ip(),
            uri: request.uri.parse().ok(),
            asserted: convert::identities(&request.headers, "P-Asserted-Identity"),
            received_at: tocsin_runtime::unix_micros(),
            body: Part::new(request.headers.get("Content-Type").unwrap_or_default(), &request.body[..]),
        };
        let report = Keyed { key: Some(convert::key(&request, &report.asserted)), content: report };
        if let Err(full) = self.queue.try_send((report, responder)) {
            full.into_inner().1.respond(&self.refusal());
        }
    }
}

pub async fn pass_all_on(edge: Arc<Edge>, mut waiting: mpsc::Receiver<Waiting>) {
    let mut batch = Vec::new();
    while waiting.recv_many(&mut batch, BATCH).await > 0 {
        let pause = sleep(if batch.len() < BATCH { SHORTEST_TURN } else { Duration::ZERO });
        let span = tracing::info_span!("location reports", count = batch.len());
        let (passing, (done, is_done)) = (pass_on(edge.clone(), std::mem::take(&mut batch)), oneshot::channel::<()>());
        edge.process.spawn(async move { drop((passing.await, done)) }.instrument(span));
        let _ = tokio::join!(pause, timeout(LONGEST_TURN, is_done));
    }
}

async fn pass_on(edge: Arc<Edge>, batch: Vec<Waiting>) {
    let (reports, responders): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let answers = edge.bus.request(&LocationReports(reports), ANSWER_WITHIN).await;
    let mut answers = answers
        .inspect_err(|error| tracing::warn!(%error, "location reports are refused"))
        .unwrap_or_default()
        .into_iter();
    let mut accepted = 0;
    for responder in responders {
        let response = convert::response_from_bus(answers.next().unwrap_or_else(SipResponse::try_again), &edge.host);
        if response.status == 200 {
            accepted += 1;
            responder.respond(&response);
        } else {
            tracing::debug!(
                status = response.status,
                reason = response.reason,
                warning = response.warning(),
                "refused"
            );
            edge.respond(responder, &response);
        }
    }
    edge.answered.add(accepted, &[KeyValue::new("status", 200)]);
}

#[test]
fn only_reports_are_shed_unparsed_and_only_while_the_queue_is_full() {
    let (reports, _waiting) = Reports::new();
    let report = format!("MESSAGE sip:a@b SIP/2.0\r\nContent-Type: {}\r\n\r\n", location::CONTENT_TYPE);
    let alert = format!("MESSAGE sip:a@b SIP/2.0\r\nContent-Type: multipart/mixed\r\n\r\n{report}");
    let statuses = || [&report, &alert].map(|raw| Some(reports.shed_unparsed(raw.as_bytes())?.status));
    assert_eq!(statuses(), [None, None]);
    let _full = reports.queue.try_reserve_many(BACKLOG).unwrap();
    assert_eq!(statuses(), [Some(500), None]);
}
