//! Radio users' positions, by which adhoc criteria match them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use tocsin_bus::Located;
use tocsin_database::within_deadline;
use tocsin_http::{Body, Place, Problem};
use tocsin_mcptt::{Fix, McpttId};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use utoipa::ToSchema;

use crate::{Iwf, radio_user};

/// Where a radio user is now.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RadioPosition {
    #[schema(value_type = String, example = "sip:radio7@example.org")]
    user: McpttId,
    position: Place,
}

/// Report a radio user's position
#[utoipa::path(post, path = "/v1/iwf/positions", operation_id = "report_radio_position", tag = "iwf", request_body = RadioPosition,
    responses((status = 204, description = "The determination service has it"), Problem))]
pub async fn report(
    State(service): State<Arc<Iwf>>,
    Body(RadioPosition { user, position }): Body<RadioPosition>,
) -> Result<StatusCode, Problem> {
    let position = position.try_into().map_err(|cause| Problem::of_field(400, "position", cause))?;
    let fix = Fix { position, at: tocsin_runtime::unix_micros() };
    let directory = within_deadline(service.directory.last_view()).await?;
    radio_user("user", &user, within_deadline(directory.user(&user)).await?.as_deref())?;
    if directory.suspended.has(&user) {
        return Err(Problem::of_field(403, "user", format_args!("{user} is suspended")));
    }
    service.bus.request(&Located(vec![(user, fix)]), WAIT_FOR_SERVICE).await?;
    Ok(StatusCode::NO_CONTENT)
}
