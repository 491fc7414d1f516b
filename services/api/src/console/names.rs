//! The names of many users and groups at once.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tocsin_http::{Params, Problem};
use tocsin_runtime::unix_micros;
use utoipa::{IntoParams, ToSchema};

use crate::Api;
use crate::record::people::{self, Named};

const MAX_IDS: usize = 100;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wanted {
    /// Up to 100 IDs of users or groups, separated by blanks.
    ids: String,
}

#[derive(Serialize, ToSchema)]
pub struct Names {
    /// One for each ID, in order. An unknown one has no name.
    items: Vec<Named>,
}

/// Find out what users and groups are called
#[utoipa::path(get, path = "/v1/names", operation_id = "get_names", tag = "console", params(Wanted),
    responses((status = 200, description = "Their names", body = Names), Problem))]
pub async fn get(
    State(service): State<Arc<Api>>,
    Params(Wanted { ids }): Params<Wanted>,
) -> Result<Json<Names>, Problem> {
    let ids = Vec::from_iter(ids.split_whitespace());
    if ids.len() > MAX_IDS {
        return Err(Problem::of_field(400, "ids", format_args!("there are more than {MAX_IDS}")));
    }
    Ok(Json(Names { items: people::names(&service.pool, &ids, unix_micros()).await? }))
}
