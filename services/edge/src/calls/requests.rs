//! The requests of calls and subscriptions, from the services to peers.

use std::sync::Arc;
use std::time::Duration;

use tocsin_bus::{
    Abandon, Contact, Forwarded, IsRunning, Outgoing, Part, Progressed, SendMessage, SendRequest, SendRequests,
    SipRequest, SipResponse, SocketAddress, Ticket, Ticketed,
};
use tocsin_sip::{Failure, Responder, Response};
use tocsin_timing::requests::WAIT_AT_ENTRY;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tracing::Instrument;
use uuid::Uuid;

use super::early_answers::EarlyAnswers;
use super::{invitations, sockets};
use crate::{Edge, convert, inbound};

const RESPONSES_PER_EVENT: usize = 32;

/// A response, and what is dropped once the controlling function has it.
pub type Reported = ((Ticket, SipResponse), oneshot::Sender<()>);

/// Marks a transaction as running here.
struct Running {
    edge: Arc<Edge>,
    id: Uuid,
    abandoned: Arc<Notify>,
}

impl Running {
    /// Nothing if it is running already.
    fn start(edge: &Arc<Edge>, id: Uuid) -> Option<Self> {
        let mut running = edge.running.lock();
        (!running.contains_key(&id)).then(|| Self {
            edge: edge.clone(),
            id,
            abandoned: running.entry(id).or_default().clone(),
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.edge.running.lock().remove(&self.id);
    }
}

pub async fn is_running(edge: Arc<Edge>, IsRunning(id): IsRunning) -> Option<bool> {
    edge.running.lock().contains_key(&id).then_some(true)
}

pub async fn abandon(edge: Arc<Edge>, Abandon(id): Abandon) {
    edge.running.lock().get(&id).iter().for_each(|abandoned| abandoned.notify_one());
}

pub async fn send_all(edge: Arc<Edge>, SendRequests(requests): SendRequests) {
    for Ticketed { ticket, request } in requests {
        let Some(running) = Running::start(&edge, request.id) else { continue };
        let work = async move {
            let report = |response: SipResponse| {
                let (sender, receiver) = oneshot::channel();
                let _ = running.edge.progress.send(((ticket.clone(), response), sender));
                receiver
            };
            // Of the provisional responses to a group call, only an unconfirmed answer changes anything (RFC 4964).
            let reports_ringing = request.reports_ringing;
            let on_provisional = |response: &Response| {
                if response.headers.get("P-Answer-State").is_some() || (reports_ringing && response.status == 180) {
                    report(convert::response_to_bus(response));
                }
            };
            let response = run(&running, request, on_provisional).await;
            // It counts as running until a while after its outcome is stored, or it would be sent again.
            let _ = report(response).await;
            tokio::spawn(async move {
                sleep(Duration::from_secs(2)).await;
                drop(running);
            });
        };
        edge.process.spawn(work.in_current_span());
    }
}

pub async fn send_one(edge: Arc<Edge>, SendRequest(request): SendRequest) -> SipResponse {
    let Some(running) = Running::start(&edge, request.id) else { return SipResponse::try_again() };
    tokio::time::timeout(SendMessage::PATIENCE, run(&running, request, |_| {}))
        .await
        .unwrap_or_else(|_| SipResponse::new(408))
}

/// However long the peer takes.
pub async fn send_to_the_end(edge: &Arc<Edge>, request: Outgoing) -> SipResponse {
    let Some(running) = Running::start(edge, request.id) else { return SipResponse::try_again() };
    run(&running, request, |_| {}).await
}

/// Responses that come while the last are being stored go together.
pub async fn report_all(edge: Arc<Edge>, mut reported: mpsc::UnboundedReceiver<Reported>) {
    let mut batch = Vec::new();
    while reported.recv_many(&mut batch, RESPONSES_PER_EVENT).await > 0 {
        let (edge, (responses, waiting)): (_, (Vec<_>, Vec<_>)) = (edge.clone(), batch.drain(..).unzip());
        let storing = async move {
            let (event, started) = (Progressed(responses), Instant::now());
            while !matches!(edge.bus.request(&event, WAIT_AT_ENTRY).await, Ok(true))
                && started.elapsed() < tocsin_sip::TIMEOUT
            {
                sleep(Duration::from_millis(250)).await;
            }
            drop(waiting);
        };
        let storing = tokio::spawn(storing.instrument(tracing::info_span!("responses")));
        let _ = tokio::time::timeout(Duration::from_millis(20), storing).await;
    }
}

/// Sends a request on for the participating function, and gives the response to pass back.
pub async fn forward(
    edge: &Arc<Edge>,
    request: SipRequest,
    onward: Outgoing,
    responder: Option<&Responder>,
) -> SipResponse {
    // The same request has come by two ways (RFC 3261 8.2.2.2).
    let Some(running) = Running::start(edge, onward.id) else { return SipResponse::new(482) };
    let mut ringing = SipResponse::new(180);
    ringing.contact =
        onward.contact.clone().filter(|_| onward.reports_ringing).map(|it| Contact { is_focus: false, ..it });
    let on_provisional = |response: &Response| {
        let responder = responder.filter(|_| response.status == 180);
        responder.into_iter().for_each(|responder| invitations::tell_of_ringing(&request, responder, &ringing));
    };
    let response = run(&running, onward, on_provisional).await;
    let (event, started) = (Forwarded { request, response }, Instant::now());
    loop {
        // The far side is in the call already, so its 200 is not given up at the first failure.
        let back = inbound::or_try_again(edge.bus.request(&event, WAIT_AT_ENTRY).await);
        if back.status != 500 || !event.response.is_success() || started.elapsed() > tocsin_sip::TIMEOUT / 2 {
            return back;
        }
        sleep(Duration::from_millis(250)).await;
    }
}

/// Runs one transaction to its final response.
async fn run(running: &Running, outgoing: Outgoing, on_provisional: impl Fn(&Response)) -> SipResponse {
    if let Some(socket) = SocketAddress::of_own(&outgoing.dialog.target) {
        return Box::pin(sockets::send(&running.edge, socket, outgoing)).await;
    }
    let (edge, Outgoing { method, dialog, sequence, next_hop, contact, headers, parts, protection, .. }) =
        (&running.edge, outgoing);
    let mut last_sequence = sequence;
    let sending = async {
        let unusable = |error: tocsin_sip::HopError| Failure::Transport(error.to_string());
        let proxy = next_hop
            .as_deref()
            .map(|uri| edge.next_hop(uri))
            .transpose()
            .map_err(unusable)?
            .or_else(|| edge.core.clone());
        let dialog = convert::dialog_from_bus(dialog);
        let (hop, mut request) =
            (dialog.next_hop(proxy.as_ref()).map_err(unusable)?, dialog.request(&method, sequence));
        if let Some(contact) = contact {
            let (address, transport) = edge.endpoint.way_towards(&hop).await?;
            request.headers.push("Contact", convert::contact(&contact, &address, transport));
            request.headers.push("Allow", inbound::ALLOWED.join(", "));
        }
        headers.into_iter().for_each(|(name, value)| request.headers.push(name, value));
        let request = request.with_parts(&convert::parts_from_bus(Part::protect_all(parts, protection.as_deref())));
        if method != "INVITE" {
            return edge.endpoint.request(request, &hop).await;
        }
        let request =
            if request.headers.tag("To").is_none() { request.with_header("Supported", "100rel") } else { request };
        let (mut invitation, mut early) =
            (edge.endpoint.invite(request, &hop, proxy.as_ref()).await, EarlyAnswers::default());
        loop {
            tokio::select! {
                response = invitation.next() => match response? {
                    response if response.status < 200 => {
                        early.note(&response);
                        on_provisional(&response);
                    }
                    response => {
                        last_sequence = invitation.last_sequence();
                        invitation.linger();
                        return Ok(early.complete(response));
                    }
                },
                () = running.abandoned.notified() => invitation.cancel(),
            }
        }
    };
    let mut response = convert::outcome_to_bus(sending.await, protection.as_deref());
    response.within.iter_mut().for_each(|within| within.sequence = last_sequence);
    response
}
