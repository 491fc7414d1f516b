//! Requests from peers: the checks of RFC 3261 8.2, and then the service that the Request-URI names.

pub mod admission;
pub mod location_reports;
pub mod trust;

use std::future::ready;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use opentelemetry::KeyValue;
use tocsin_bus::{BusError, CallFrom, SipRequest, SipResponse, SocketAddress, ToControlling, ToIwf, ToParticipating};
use tocsin_mcptt::{McpttId, PublicIdentity, info, location};
use tocsin_runtime::telemetry;
use tocsin_sip::{Incoming, Request, Responder, Response};
use tocsin_timing::requests::SECOND_TRIES;
use tocsin_timing::requests::WAIT_AT_ENTRY;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::field::Empty;
use tracing::{Instrument, Span};

use self::admission::Turn;
use self::location_reports::Reports;
use crate::calls::invitations;
use crate::{Edge, calls, convert};

pub const ALLOWED: [&str; 12] = [
    "INVITE",
    "ACK",
    "CANCEL",
    "BYE",
    "PRACK",
    "UPDATE",
    "INFO",
    "MESSAGE",
    "OPTIONS",
    "REGISTER",
    "PUBLISH",
    "SUBSCRIBE",
];
const KNOWN: [&str; 2] = ["REFER", "NOTIFY"];
/// The option tags that a request may require.
const SUPPORTED: [&str; 4] = ["100rel", "timer", "resource-priority", "recipient-list-invite"];
/// If more are unanswered than this, the cause is overload, which second tries would add to.
pub const MAX_SECOND_TRIES: usize = 256;

pub async fn serve(edge: Arc<Edge>, reports: Arc<Reports>, mut requests: mpsc::Receiver<Incoming>) {
    while let Some(incoming) = requests.recv().await {
        if edge.certified.oversteps(&incoming.request, &incoming.responder) {
            edge.respond(
                incoming.responder,
                &Response::new(403).because("the certificate is not trusted for that identity"),
            );
            continue;
        }
        if location_reports::is_report(&incoming.request)
            && !edge.process.is_stopping()
            && screen(&edge, &incoming.request).is_none()
        {
            reports.submit(incoming);
            continue;
        }
        let Incoming { request, mut responder } = incoming;
        // A balancer keeps a core's connection on this edge to the last, and a 503 would stand for all edges there.
        let is_too_late = match request.method.as_str() {
            "ACK" => false,
            "INVITE" | "OPTIONS" => edge.process.is_stopping(),
            _ => edge.process.is_closed(),
        };
        let seat = if is_too_late { Err(admission::out_of_service()) } else { edge.admission.seat(&request) };
        let seat = match seat {
            Ok(seat) => seat,
            Err(refusal) => {
                edge.respond(responder, &refusal);
                continue;
            }
        };
        let call_id = request.headers.get("Call-ID").unwrap_or_default();
        let span = tracing::info_span!("sip", method = request.method, call_id, otel.kind = "server", status = Empty);
        telemetry::begin_trace(&span, call_id);
        let answerer = edge.clone();
        let work = async move {
            let response = match answerer.admission.turn(&seat, &request, &responder).await {
                _ if request.method == "ACK" => return invitations::pass_ack(&answerer, &request).await,
                Ok(turn) => answer(&answerer, &request, &mut responder, turn).await,
                Err(refusal) => return answerer.respond(responder, &refusal),
            };
            if !response.is_success() {
                let (status, warning) = (response.status, response.warning());
                tracing::info!(status, reason = response.reason, warning, source = %responder.source(), "refused");
            }
            Span::current().record("status", response.status);
            answerer.respond(responder, &response);
        };
        edge.process.spawn(work.instrument(span));
    }
}

impl Edge {
    pub fn respond(&self, responder: Responder, response: &Response) {
        let status = KeyValue::new("status", i64::from(response.status));
        if response.status >= 400 {
            // Only the number, since the text may name a user.
            let number = response.warning().and_then(|text| text.get(..3)?.parse::<u16>().ok());
            self.refused
                .add(1, &[status.clone(), KeyValue::new("warning", number.map_or("none".into(), |it| it.to_string()))]);
        }
        self.answered.add(1, &[status]);
        responder.respond(response);
    }
}

async fn answer(edge: &Arc<Edge>, request: &Request, responder: &mut Responder, turn: Turn) -> Response {
    if let Some(response) = screen(edge, request) {
        return response;
    }
    let mut event = match convert::request_to_bus(request) {
        Ok(event) => event,
        Err(error) => return Response::new(400).because(&error.to_string()),
    };
    event.source = Some(responder.source().ip());
    if let Some(may_assert) = edge.certified.limit(responder) {
        event.associated.retain(may_assert);
    }
    // Behind a core, a REGISTER's Contact is the core's own.
    if request.method == "REGISTER" && edge.core.is_none() {
        event.contacts = convert::contacts(&request.headers);
    }
    event.within.iter().for_each(|within| responder.set_tag(&within.dialog.local.tag));
    let mut reply = match request.method.as_str() {
        "INVITE" => invitations::answer(edge, &event, responder, turn).await,
        "CANCEL" => invitations::cancel(edge, &event).await,
        "MESSAGE" if !turn.is_ordinary() && !matches!(function_for(edge, &event), Function::Interworking) => {
            hedged_request(edge, &event, 0).await
        }
        "BYE" => hedged_request(edge, &event, MAX_SECOND_TRIES / 2).await,
        _ => turn.take(ask(edge, event.clone())).await,
    };
    if let Some(onward) = reply.forward.take() {
        reply = calls::requests::forward(edge, event, *onward, Some(responder)).await;
    }
    if let Some(contact) = reply.contact.take() {
        let contact = convert::contact(&contact, &responder.local_address(), Some(responder.transport()));
        reply = reply.with_header("Contact", contact).with_header("Allow", ALLOWED.join(", "));
    }
    convert::response_from_bus(reply, &edge.host)
}

/// Gives the answer to the first try, or an acceptance of a later one. It leaves `spared` second tries to others.
async fn hedged_request(edge: &Edge, event: &SipRequest, spared: usize) -> SipResponse {
    let again = |after| async move {
        sleep(after).await;
        let _seat = edge.second_tries.try_acquire().ok().filter(|_| edge.second_tries.available_permits() >= spared)?;
        let mut copy = event.clone();
        copy.is_second_try = true;
        Some(ask(edge, copy).await).filter(|reply| reply.is_success() || reply.forward.is_some())
    };
    let mut accepted = pin!(FuturesUnordered::from_iter(SECOND_TRIES.map(again)).filter_map(ready));
    tokio::select! {
        biased;
        answer = ask(edge, event.clone()) => answer,
        Some(answer) = accepted.next() => answer,
    }
}

/// Asks the service that the Request-URI names.
pub async fn ask(edge: &Edge, event: SipRequest) -> SipResponse {
    or_try_again(match function_for(edge, &event) {
        Function::Participating => edge.bus.request(&ToParticipating(event), WAIT_AT_ENTRY).await,
        Function::Controlling => edge.bus.request(&ToControlling(event), WAIT_AT_ENTRY).await,
        Function::Interworking => edge.bus.request(&ToIwf(event), WAIT_AT_ENTRY).await,
        Function::ControllingFor(user) => edge.bus.request(&CallFrom { user, request: event }, WAIT_AT_ENTRY).await,
        Function::Socket(address) => Ok(Box::pin(calls::sockets::ask(edge, address, event)).await),
    })
}

pub fn or_try_again(reply: Result<SipResponse, BusError>) -> SipResponse {
    reply.unwrap_or_else(|error| match error {
        BusError::TooLarge(_) => SipResponse::new(513),
        error => {
            tracing::warn!(%error, "a service did not answer, so the sender is told to try again");
            SipResponse::try_again()
        }
    })
}

/// The answer, if no service needs to be asked.
fn screen(edge: &Edge, request: &Request) -> Option<Response> {
    let method = request.method.as_str();
    let with_allow = |status| Response::new(status).with_header("Allow", ALLOWED.join(", "));
    if !ALLOWED.contains(&method) {
        return Some(with_allow(if KNOWN.contains(&method) { 405 } else { 501 }));
    }
    if method == "CANCEL" {
        return None;
    }
    // Our only provisional response is 100, which is never sent reliably (RFC 3262 section 3).
    if method == "PRACK" {
        return Some(Response::new(481));
    }
    let scheme = request.uri.split(':').next().unwrap_or_default();
    if !["sip", "sips", "tel"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
        return Some(Response::new(416));
    }
    let required: Vec<&str> = (request.headers.all("Require").flat_map(|tags| tags.split(',')).map(str::trim))
        .filter(|tag| !tag.is_empty() && !SUPPORTED.iter().any(|known| known.eq_ignore_ascii_case(tag)))
        .collect();
    if !required.is_empty() {
        return Some(Response::new(420).with_header("Unsupported", required.join(", ")));
    }
    if request.headers.all("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Some(Response::new(415).with_header("Accept-Encoding", "identity"));
    }
    // A core probes with OPTIONS, and should not send to an edge that cannot work (RFC 3261 11.2).
    (method == "OPTIONS").then(|| {
        let accepted = format!("{}, {}, application/sdp, multipart/mixed", info::CONTENT_TYPE, location::CONTENT_TYPE);
        // An advertised address may be that of all edges, which one that is leaving must not take out of service.
        let is_still_serving = edge.is_advertised && edge.process.is_leaving() && !edge.process.is_stopping();
        with_allow(if is_still_serving || edge.process.missing().is_empty() { 200 } else { 503 })
            .with_header("Accept", accepted)
    })
}

enum Function {
    Participating,
    Controlling,
    Interworking,
    /// For a radio user's INVITE, which the interworking function has vouched for.
    ControllingFor(McpttId),
    Socket(SocketAddress),
}

/// The edge does not know the domain. The service checks the whole of the identity.
fn function_for(edge: &Edge, request: &SipRequest) -> Function {
    match (&request.socket_user, request.in_dialog()) {
        (Some(user), _) if !user.is_radio => return Function::Participating,
        (Some(user), None) => return Function::ControllingFor(user.id.clone()),
        (Some(_), Some(_)) => return Function::Controlling,
        (None, Some(within)) if !within.is_initial => {
            if let Some(address) = request.uri.as_ref().and_then(|uri| SocketAddress::named_by(uri.as_str())) {
                // A re-INVITE may tell of an alert, which has to be stored for the gateway too.
                return if request.method == "INVITE" { Function::Interworking } else { Function::Socket(address) };
            }
        }
        (None, _) => {}
    }
    // Bindings and affiliations are the participating service's, whichever function a partner addresses.
    let is_about_clients = matches!(request.method.as_str(), "REGISTER" | "PUBLISH" | "SUBSCRIBE");
    let names = |set: &Option<PublicIdentity>, default: &str| {
        let uri = request.uri.as_ref().filter(|_| !is_about_clients);
        uri.is_some_and(|uri| set.as_ref().map_or(uri.user() == default, |psi| psi == uri))
    };
    // Whoever joins a session has to get past the participating function first.
    let is_in_session = request.session().is_some() && request.within.as_ref().is_some_and(|within| !within.is_initial);
    match names(&edge.iwf, "iwf") {
        true => Function::Interworking,
        false if (is_in_session && !is_about_clients) || names(&edge.controlling, "controlling") => {
            Function::Controlling
        }
        false => Function::Participating,
    }
}
