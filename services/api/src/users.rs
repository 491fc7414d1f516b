//! What the control room does to one user: a test of their button, their suspension, and a floor request for them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use tocsin_bus::{Bound, SetButtonTest, TriggerFloorRequest};
use tocsin_database::within_deadline;
use tocsin_directory as directory;
use tocsin_http::{Body, Caller, Id, Problem};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_timing::replicas::POLL_DIRECTORY_EVERY;
use tocsin_timing::requests::{WAIT_AT_ENTRY, WAIT_FOR_SERVICE};
use utoipa::ToSchema;

use crate::readiness::{self, Readiness};
use crate::{Api, input};

const MAX_REASON: usize = 1000;
const DEFAULT_TEST_SECONDS: u32 = 120;
const MAX_TEST_SECONDS: u32 = 600;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSuspension {
    #[schema(max_length = 1000, example = "lost on Tuesday")]
    reason: Option<String>,
    /// Who acts, for the audit trail. By default whoever has the token.
    #[schema(value_type = Option<String>)]
    user: Option<McpttId>,
}

/// Waits until every replica has asked for the suspensions again, so that the answer means "in force".
async fn until_known() {
    tokio::time::sleep(2 * POLL_DIRECTORY_EVERY).await;
}

/// Suspend a user, as after the loss of their phone
#[utoipa::path(put, path = "/v1/users/{id}/suspension", operation_id = "suspend_user", tag = "readiness", params(("id" = String, Path)),
    request_body = NewSuspension, responses((status = 200, description = "The user as they are now", body = Readiness), Problem))]
pub async fn suspend(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<McpttId>,
    Body(NewSuspension { reason, user }): Body<NewSuspension>,
) -> Result<Json<Readiness>, Problem> {
    let reason = input::text("reason", reason, MAX_REASON)?.unwrap_or_default();
    input::own_user(&service, "id", &id).await?;
    let by = if user.is_some() { input::actor(&service, &caller, user).await?.user.to_string() } else { caller.name };
    within_deadline(directory::suspend(&service.pool, &id, &reason, &by)).await?;
    until_known().await;
    readiness::of_user(&service, &id).await
}

/// Lift a user's suspension
#[utoipa::path(delete, path = "/v1/users/{id}/suspension", operation_id = "lift_suspension", tag = "readiness", params(("id" = String, Path)),
    responses((status = 204, description = "They are not suspended"), Problem))]
pub async fn lift(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<McpttId>,
) -> Result<StatusCode, Problem> {
    if !within_deadline(directory::lift_suspension(&service.pool, &id, &caller.name)).await? {
        return input::own_user(&service, "id", &id).await.map(|()| StatusCode::NO_CONTENT);
    }
    until_known().await;
    // Should this be lost, what they are owed waits for its next retry.
    let _ = service.bus.publish(&Bound { user: id }).await;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ButtonTest {
    /// How long the user has to press it.
    #[schema(minimum = 1, maximum = 600, default = 120)]
    seconds: Option<u32>,
}

async fn set_test(service: &Api, caller: Caller, user: &McpttId, seconds: u32) -> Result<(), Problem> {
    input::own_user(service, "id", user).await?;
    let request = SetButtonTest { user: user.clone(), seconds, caller: caller.name };
    let is_stored = service.bus.request(&request, WAIT_FOR_SERVICE).await?;
    if is_stored { Ok(()) } else { Err(anyhow::anyhow!("the controlling service cannot store it").into()) }
}

/// Make a user's next alert a test
///
/// It goes only to the control room. Unless they cancel it within 30 s, it becomes a real one.
#[utoipa::path(put, path = "/v1/users/{id}/button-test", operation_id = "begin_button_test", tag = "readiness", params(("id" = String, Path)),
    request_body = ButtonTest, responses((status = 200, description = "The user as they are now", body = Readiness), Problem))]
pub async fn begin_test(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<McpttId>,
    Body(ButtonTest { seconds }): Body<ButtonTest>,
) -> Result<Json<Readiness>, Problem> {
    match seconds.unwrap_or(DEFAULT_TEST_SECONDS) {
        seconds @ 1..=MAX_TEST_SECONDS => set_test(&service, caller, &id, seconds).await?,
        _ => return Err(Problem::of_field(400, "seconds", format_args!("it lies between 1 and {MAX_TEST_SECONDS}"))),
    }
    readiness::of_user(&service, &id).await
}

/// Make a user's next alert a real one again
#[utoipa::path(delete, path = "/v1/users/{id}/button-test", operation_id = "end_button_test", tag = "readiness", params(("id" = String, Path)),
    responses((status = 204, description = "It will be"), Problem))]
pub async fn end_test(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<McpttId>,
) -> Result<StatusCode, Problem> {
    set_test(&service, caller, &id, 0).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FloorRequest {
    /// In whose name. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    /// The group of the emergency call.
    #[schema(value_type = Option<String>)]
    group: Option<GroupId>,
}

/// Have a user's client ask for the floor of their emergency call
///
/// It is for someone who is down and cannot press anything. The audit trail says who has asked.
#[utoipa::path(post, path = "/v1/users/{id}/floor-request", operation_id = "trigger_floor_request", tag = "calls", params(("id" = String, Path)),
    request_body = FloorRequest, responses((status = 204, description = "Their client has agreed"), Problem))]
pub async fn trigger_floor_request(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<McpttId>,
    Body(FloorRequest { user, group }): Body<FloorRequest>,
) -> Result<StatusCode, Problem> {
    input::own_user(&service, "id", &id).await?;
    let request = TriggerFloorRequest { actor: input::actor(&service, &caller, user).await?, user: id.clone(), group };
    match service.bus.request(&request, WAIT_AT_ENTRY).await? {
        response if response.is_success() => Ok(StatusCode::NO_CONTENT),
        response => Err(Problem::of_refusal(id.as_str(), &response)),
    }
}
