//! A radio gateway's speech socket.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use tocsin_http::{Caller, Params, Problem};
use tocsin_socket::{Opening, Sockets, Upgrade};

/// Talk and listen in calls, over a WebSocket
///
/// docs/speech.md has the protocol.
#[utoipa::path(get, path = "/v1/iwf/speech", operation_id = "open_radio_speech_socket", tag = "iwf", params(Opening),
    responses((status = 101, description = "The socket is open"), Problem))]
pub async fn open(
    State(sockets): State<Arc<Sockets>>,
    Extension(caller): Extension<Caller>,
    Params(opening): Params<Opening>,
    upgrade: Upgrade,
) -> Result<Response, Problem> {
    let user = opening.user.clone().ok_or_else(|| Problem::of_field(400, "user", "it is required"))?;
    sockets.open(upgrade, caller, user, opening).await
}
