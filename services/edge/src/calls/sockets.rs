//! To the services a speech socket is one more client. Its requests and theirs pass through an edge, but over the bus.

use std::sync::Arc;

use tocsin_bus::{
    BusError, Contact, Dialog, FromSocket, Outgoing, Party, SOCKET_HOST, SipRequest, SipResponse, SocketAddress,
    ToSocket, Within,
};
use tocsin_timing::requests::WAIT_AT_ENTRY;

use super::{invitations, requests};
use crate::inbound::admission::Turn;
use crate::{Edge, inbound};

/// The tag of the side that is called. The Call-ID alone tells these dialogs apart.
const CALLED: &str = "called";

fn target(contact: Option<&Contact>) -> String {
    contact.map(|contact| format!("sip:{}@{SOCKET_HOST}", contact.user)).unwrap_or_default()
}

/// The request as its recipient sees it.
fn received(sent: &Outgoing) -> SipRequest {
    let (Dialog { call_id, local, remote, .. }, mut request) = (sent.dialog.clone(), SipRequest::default());
    let is_initial = remote.tag.is_empty();
    let own = if is_initial { Party { tag: CALLED.into(), ..remote } } else { remote };
    let dialog =
        Dialog { call_id, local: own, remote: local, target: target(sent.contact.as_ref()), routes: Vec::new() };
    (request.key, request.received_at, request.uri) =
        (sent.id, tocsin_runtime::unix_micros(), sent.dialog.target.parse().ok());
    (request.method, request.headers, request.parts) = (sent.method.clone(), sent.headers.clone(), sent.parts.clone());
    request.within = Some(Within { dialog, sequence: sent.sequence, is_initial });
    request
}

/// The response as the request's sender sees it.
fn answered(sent: Outgoing, mut response: SipResponse) -> SipResponse {
    let mut dialog = Dialog { target: target(response.contact.take().as_ref()), ..sent.dialog };
    if dialog.remote.tag.is_empty() {
        dialog.remote.tag = CALLED.into();
    }
    (response.within, response.protection) =
        (Some(Within { dialog, sequence: sent.sequence, is_initial: false }.into()), None);
    response
}

/// A service's request to a socket.
pub async fn send(edge: &Edge, address: SocketAddress, request: Outgoing) -> SipResponse {
    let response = ask(edge, address, received(&request)).await;
    answered(request, response)
}

/// A socket whose replica is gone has no dialogs any more.
pub async fn ask(edge: &Edge, address: SocketAddress, request: SipRequest) -> SipResponse {
    match edge.bus.at(address.replica).request(&ToSocket(request), WAIT_AT_ENTRY).await {
        Err(BusError::NobodyThere(_)) => SipResponse::new(481),
        reply => inbound::or_try_again(reply),
    }
}

pub async fn on_request(edge: Arc<Edge>, FromSocket { request, user }: FromSocket) -> SipResponse {
    let Some(user) = user else { return requests::send_to_the_end(&edge, request).await };
    let mut event = received(&request);
    event.socket_user = Some(user);
    let mut reply = match event.method.as_str() {
        "INVITE" => invitations::wait_for_answer(&edge, &event, Turn::urgent(), drop).await,
        _ => inbound::ask(&edge, event.clone()).await,
    };
    if let Some(onward) = reply.forward.take() {
        reply = Box::pin(requests::forward(&edge, event.clone(), *onward, None)).await;
    }
    if event.method == "INVITE" && reply.is_success() {
        (event.method, event.parts) = ("ACK".into(), Vec::new());
        event.within.iter_mut().for_each(|within| within.is_initial = false);
        let acknowledger = edge.clone();
        edge.process.spawn(async move { invitations::store_ack(&acknowledger, event).await });
    }
    answered(request, reply)
}
