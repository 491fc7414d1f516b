//! A tracker says where users are, such as the vehicles of a fleet.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::Deserialize;
use tocsin_bus::Tracked;
use tocsin_database::within_deadline;
use tocsin_http::{Body, Place, Problem};
use tocsin_mcptt::{Fix, McpttId, Position};
use tocsin_runtime::unix_micros;
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use tocsin_timing::{Micros, SECOND};
use utoipa::ToSchema;

use crate::Api;

const MAX_ITEMS: usize = 10_000;
const MAX_BYTES: usize = 4 << 20;
/// A position from the future would outrank every true one until then. Within this, a clock is only a little fast.
const MAX_AHEAD: Micros = 60 * SECOND;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Positions {
    #[schema(max_items = 10_000)]
    items: Vec<TrackedPosition>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TrackedPosition {
    #[schema(value_type = String, example = "sip:engine7@example.org")]
    user: McpttId,
    position: Place,
    /// When they were there; by default now. Of two positions, the later counts.
    #[schema(value_type = Option<String>, format = DateTime)]
    at: Option<Timestamp>,
}

impl TrackedPosition {
    /// An error has the status, the field and the cause.
    fn fix(&self, is_known: bool, now: Micros) -> Result<Fix, (u16, &'static str, String)> {
        let position = Position::try_from(self.position).map_err(|cause| (400, "position", cause.to_owned()))?;
        match self.at.map_or(now, Timestamp::as_microsecond) {
            _ if !is_known => Err((404, "user", format!("there is no user {}", self.user))),
            ..=0 => Err((400, "at", "it lies before 1970".into())),
            at if at > now + MAX_AHEAD => Err((400, "at", "it lies in the future".into())),
            at => Ok(Fix { position, at: at.min(now) }),
        }
    }
}

/// Report where users are
///
/// An item that names an unknown user, or has an impossible position or time, gets the batch a 400 or a 404. The other items
/// are taken all the same.
#[utoipa::path(post, path = "/v1/positions", operation_id = "report_positions", tag = "positions", request_body = Positions,
    responses((status = 204, description = "All are stored"), Problem))]
pub async fn report(
    State(service): State<Arc<Api>>,
    Body(Positions { items }): Body<Positions, MAX_BYTES>,
) -> Result<StatusCode, Problem> {
    if items.len() > MAX_ITEMS {
        return Err(Problem::of_field(400, "items", format_args!("there are more than {MAX_ITEMS}")));
    }
    let (directory, now) = (within_deadline(service.directory.last_view()).await?, unix_micros());
    let known = within_deadline(directory.addresses(&Vec::from_iter(items.iter().map(|item| &item.user)))).await?;
    let (mut fixes, mut faults) = (Vec::new(), Vec::new());
    for (index, (item, known)) in items.iter().zip(known).enumerate() {
        // Of several without a time, the last in the list is the latest.
        match item.fix(known.is_some(), now - (items.len() - index) as Micros) {
            Ok(fix) => fixes.push((item.user.clone(), fix)),
            Err(fault) => faults.push((index, fault)),
        }
    }
    let taken = fixes.len();
    if taken > 0 && !service.bus.request(&Tracked(fixes), WAIT_FOR_SERVICE).await? {
        return Err(anyhow::anyhow!("the determination service cannot store positions").into());
    }
    let Some((index, (status, field, cause))) = faults.first() else { return Ok(StatusCode::NO_CONTENT) };
    let cause = format!("{cause}; items refused: {}, taken: {taken}", faults.len());
    Err(Problem::of_field(*status, &format!("items[{index}].{field}"), cause))
}
