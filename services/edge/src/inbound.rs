//! Requests from peers: the checks of RFC 3261 8.2, and then the service that the Request-URI names.

use std::sync::Arc;
use std::time::Duration;

use opentelemetry::KeyValue;
use tocsin_bus::{BusError, SipRequest, SipResponse, ToControlling, ToParticipating};
use tocsin_mcptt::{info, location};
use tocsin_sip::{Incoming, Request, Response};
use tokio::sync::{Semaphore, mpsc};
use tracing::Instrument;

use crate::reports::{self, Reports};
use crate::{Edge, convert};

const ALLOWED: [&str; 5] = ["MESSAGE", "OPTIONS", "REGISTER", "CANCEL", "ACK"];
const KNOWN: [&str; 9] = ["INVITE", "BYE", "UPDATE", "INFO", "PRACK", "REFER", "PUBLISH", "SUBSCRIBE", "NOTIFY"];
/// A request that cannot be stored is refused within five seconds.
const ANSWER_WITHIN: Duration = Duration::from_millis(4500);
/// Requests that wait for a service. More are refused.
const MAX_WAITING: usize = 8192;

pub async fn serve(edge: Arc<Edge>, mut requests: mpsc::Receiver<Incoming>) {
    let room = Arc::new(Semaphore::new(MAX_WAITING));
    let reports = Reports::start(&edge);
    while let Some(incoming) = requests.recv().await {
        if reports::is_report(&incoming.request)
            && !edge.process.is_stopping()
            && screen(&edge, &incoming.request).is_none()
        {
            reports.submit(incoming);
            continue;
        }
        let Incoming { request, responder } = incoming;
        let seat = room.clone().try_acquire_owned().ok().filter(|_| !edge.process.is_stopping());
        let call_id = request.headers.get("Call-ID").unwrap_or_default();
        let span = tracing::info_span!("sip", method = request.method, call_id);
        let answerer = edge.clone();
        let work = async move {
            let response = match &seat {
                Some(_) => answer(&answerer, &request).await,
                // 503 makes a core try another edge.
                None => Response::new(503).with_header("Retry-After", "1"),
            };
            if !response.is_success() {
                let (status, warning) = (response.status, response.warning());
                tracing::info!(status, reason = response.reason, warning, source = %responder.source(), "refused");
            }
            answerer.answered.add(1, &[KeyValue::new("status", i64::from(response.status))]);
            responder.respond(&response);
        };
        edge.process.spawn(work.instrument(span));
    }
}

async fn answer(edge: &Edge, request: &Request) -> Response {
    if let Some(response) = screen(edge, request) {
        return response;
    }
    let mut event = match convert::request_to_bus(request) {
        Ok(event) => event,
        Err(error) => return Response::new(400).because(&error.to_string()),
    };
    // Behind a core, a REGISTER's Contact is the core's own.
    if request.method == "REGISTER" && edge.core.is_none() {
        event.contacts = convert::contacts(&request.headers);
    }
    let reply = if is_for_controlling(edge, &event) {
        edge.bus.request(&ToControlling(event), ANSWER_WITHIN).await
    } else {
        edge.bus.request(&ToParticipating(event), ANSWER_WITHIN).await
    };
    let response = reply.unwrap_or_else(|error| match error {
        BusError::TooLarge(_) => SipResponse::new(513),
        error => {
            tracing::warn!(%error, "a service did not answer, so the sender is told to try again");
            SipResponse::try_again()
        }
    });
    convert::response_from_bus(response, &edge.host)
}

/// The answer, if no service needs to be asked.
fn screen(edge: &Edge, request: &Request) -> Option<Response> {
    let method = request.method.as_str();
    let with_allow = |status| Response::new(status).with_header("Allow", ALLOWED.join(", "));
    if !ALLOWED.contains(&method) {
        return Some(with_allow(if KNOWN.contains(&method) { 405 } else { 501 }));
    }
    // Only an INVITE can be cancelled, and none is ever pending.
    if method == "CANCEL" {
        return Some(Response::new(481));
    }
    let scheme = request.uri.split(':').next().unwrap_or_default();
    if !["sip", "sips", "tel"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
        return Some(Response::new(416));
    }
    let required: Vec<&str> = request.headers.all("Require").filter(|tags| !tags.is_empty()).collect();
    if !required.is_empty() {
        return Some(Response::new(420).with_header("Unsupported", required.join(", ")));
    }
    if request.headers.all("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Some(Response::new(415).with_header("Accept-Encoding", "identity"));
    }
    // A core probes with OPTIONS, and should not send to an edge that cannot work (RFC 3261 11.2).
    (method == "OPTIONS").then(|| {
        let accepted = format!("{}, {}, multipart/mixed", info::CONTENT_TYPE, location::CONTENT_TYPE);
        with_allow(if edge.process.missing().is_empty() { 200 } else { 503 }).with_header("Accept", accepted)
    })
}

/// The edge does not know the domain. The service checks the whole of the identity.
fn is_for_controlling(edge: &Edge, request: &SipRequest) -> bool {
    let is_named = |uri: &tocsin_mcptt::PublicIdentity| {
        edge.controlling.as_ref().map_or(uri.user() == "controlling", |psi| psi == uri)
    };
    request.method != "REGISTER" && request.uri.as_ref().is_some_and(is_named)
}
