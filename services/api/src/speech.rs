//! A dispatcher's speech socket.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use tocsin_http::{Caller, Params, Problem};
use tocsin_socket::{Opening, Upgrade};

use crate::{Api, input};

/// Talk and listen in calls, over a WebSocket
///
/// docs/speech.md has the protocol.
#[utoipa::path(get, path = "/v1/speech", operation_id = "open_speech_socket", tag = "calls", params(Opening),
    responses((status = 101, description = "The socket is open"), Problem))]
pub async fn open(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Params(opening): Params<Opening>,
    upgrade: Upgrade,
) -> Result<Response, Problem> {
    let user = input::actor(&service, &caller, opening.user.clone()).await?.user;
    service.sockets.open(upgrade, caller, user, opening).await
}
