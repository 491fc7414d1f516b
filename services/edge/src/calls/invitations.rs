//! INVITEs from peers, whose answer may take a while, with their ACK and their CANCEL.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tocsin_bus::{Acknowledged, AlertOfInvite, Answer, SipRequest, SipResponse};
use tocsin_sip::{Request, Responder, Response};
use tocsin_timing::calls::HOLD_INVITE_FOR;
use tocsin_timing::duration;
use tocsin_timing::requests::{SPARE_AFTER, WAIT_AT_ENTRY};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::inbound::admission::Turn;
use crate::{Edge, convert, inbound};

/// How often a service is asked again, in case its answer was lost.
const ASK_EVERY: Duration = Duration::from_secs(1);

pub async fn answer(edge: &Edge, invite: &SipRequest, responder: &Responder, turn: Turn) -> SipResponse {
    responder.proceed(&Response::new(100));
    wait_for_answer(edge, invite, turn, |progress| tell_of_ringing(invite, responder, &progress)).await
}

/// Passes a 180 or a 183 on. They are not sent reliably, so a caller who requires that gets none (RFC 3262 section 3).
pub fn tell_of_ringing(invite: &SipRequest, responder: &Responder, progress: &SipResponse) {
    let is_reliable = invite.headers("Require").any(|tags| tags.to_ascii_lowercase().contains("100rel"));
    if let Some(contact) = progress.contact.as_ref().filter(|_| !is_reliable) {
        let contact = convert::contact(contact, &responder.local_address(), Some(responder.transport()));
        responder.proceed(&Response::new(progress.status).with_header("Contact", contact));
    }
}

pub async fn wait_for_answer(
    edge: &Edge,
    invite: &SipRequest,
    turn: Turn,
    on_progress: impl Fn(SipResponse),
) -> SipResponse {
    let (sender, mut answers) = mpsc::channel(4);
    edge.unanswered.lock().insert(invite.key, sender);
    let (mut reply, started) = (ask_first(edge, invite, turn).await, Instant::now());
    let protection = reply.protection.clone();
    while reply.status == 100 {
        let asking_again = async {
            sleep(ASK_EVERY).await;
            let reply = inbound::ask(edge, invite.clone()).await;
            // Once a call is gone its service no longer knows why, so the answer that says so gets a head start.
            sleep(Duration::from_millis(if reply.status >= 300 { 200 } else { 0 })).await;
            // The call is stored, so a service that is away for a moment does not end it.
            if reply.status == 500 { SipResponse::new(100) } else { reply }
        };
        reply = tokio::select! {
            Some(answer) = answers.recv() => answer,
            reply = asking_again => reply,
        };
        if (101..200).contains(&reply.status) {
            on_progress(std::mem::replace(&mut reply, SipResponse::new(100)));
        }
        if reply.status == 100 && started.elapsed() > duration(HOLD_INVITE_FOR) {
            reply = SipResponse::try_again();
        }
    }
    edge.unanswered.lock().remove(&invite.key);
    reply.protected(protection)
}

/// A call needs PostgreSQL. Where there is a spare stream, the alert in it does not, and is raised apart if the call is stuck.
async fn ask_first(edge: &Edge, invite: &SipRequest, turn: Turn) -> SipResponse {
    let may_alert = !turn.is_ordinary() && !invite.parts.is_empty() && edge.bus.has_jetstream();
    let mut asking = pin!(turn.take(inbound::ask(edge, invite.clone())));
    if !may_alert {
        return asking.await;
    }
    let reply = timeout(SPARE_AFTER, &mut asking).await.ok();
    // A 500 with a cause is a decision, which has seen to the alert.
    if reply.as_ref().is_none_or(|reply| reply.status == 500 && reply.cause.is_none()) {
        let _ = edge.bus.publish(&AlertOfInvite(invite.clone())).await;
    }
    match reply {
        Some(reply) => reply,
        None => asking.await,
    }
}

/// Only this edge can answer a caller who has had its 100, so it stays for as long as a call may ring.
pub async fn finish(edge: Arc<Edge>, after: Duration) {
    sleep(after).await;
    let (waiting, started) = (edge.unanswered.lock().keys().copied().collect::<Vec<_>>(), Instant::now());
    while waiting.iter().any(|key| edge.unanswered.lock().contains_key(key)) && started.elapsed() < tocsin_sip::TIMEOUT
    {
        sleep(Duration::from_millis(50)).await;
    }
}

pub async fn on_answer(edge: Arc<Edge>, Answer(key, response): Answer) {
    if let Some(waiting) = edge.unanswered.lock().get(&key) {
        let _ = waiting.try_send(response);
    }
}

/// The service decides the race between a CANCEL and a 200. The CANCEL may even overtake its INVITE on the way there.
pub async fn cancel(edge: &Edge, cancel: &SipRequest) -> SipResponse {
    let asking = async {
        let mut reply = inbound::ask(edge, cancel.clone()).await;
        for pause in [20, 80, 300, 600] {
            if reply.status != 481 {
                break;
            }
            sleep(Duration::from_millis(pause)).await;
            reply = inbound::ask(edge, cancel.clone()).await;
        }
        reply
    };
    timeout(WAIT_AT_ENTRY, asking).await.unwrap_or_else(|_| SipResponse::try_again())
}

/// Another edge may have sent the 2xx. And a call whose service never hears of the ACK would be ended.
pub async fn pass_ack(edge: &Edge, ack: &Request) {
    let Ok(event) = convert::request_to_bus(ack) else { return };
    let Some(within) = event.within.as_ref().filter(|within| !within.is_initial) else { return };
    let _ = edge.bus.publish(&Acknowledged(within.dialog.call_id.clone(), within.sequence)).await;
    store_ack(edge, event).await;
}

pub async fn store_ack(edge: &Edge, event: SipRequest) {
    let started = Instant::now();
    while inbound::ask(edge, event.clone()).await.status == 500 && started.elapsed() < tocsin_sip::TIMEOUT {
        sleep(ASK_EVERY).await;
    }
}

pub async fn on_acknowledged(edge: Arc<Edge>, Acknowledged(call_id, sequence): Acknowledged) {
    edge.endpoint.acknowledged(&call_id, sequence);
}
