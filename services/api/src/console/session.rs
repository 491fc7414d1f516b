//! Who is signed in.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use tocsin_http::{Caller, Problem, Right};
use utoipa::ToSchema;

use crate::Api;

#[derive(Serialize, ToSchema)]
pub struct Session {
    /// Whose token it is.
    name: String,
    /// The user in whose name it acts by default.
    user: Option<String>,
    may_dispatch: bool,
    may_administer: bool,
    /// Whether it may fetch recordings.
    may_listen: bool,
    /// The URL template of the map's tiles.
    tiles: Option<String>,
    /// The credit that their provider asks for.
    tiles_credit: Option<String>,
    /// Whether `/v1/map` has a file.
    has_map_file: bool,
}

/// Find out what a token may do
#[utoipa::path(get, path = "/v1/session", operation_id = "get_session", tag = "console",
    responses((status = 200, description = "The token's rights, and the console's settings", body = Session), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Extension(caller): Extension<Caller>) -> Json<Session> {
    Json(Session {
        may_dispatch: caller.may(Right::Dispatch),
        may_administer: caller.may(Right::Administer),
        may_listen: caller.may(Right::Listen),
        user: caller.user.map(|user| user.to_string()),
        name: caller.name,
        tiles: service.settings.map_tiles.clone(),
        tiles_credit: service.settings.map_credit.clone(),
        has_map_file: service.settings.map_file.is_some(),
    })
}
