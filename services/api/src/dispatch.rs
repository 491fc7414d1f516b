//! A dispatcher raises or cancels an alert. It goes the way of a client's request, in that user's name.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::Deserialize;
use tocsin_bus::{Dispatched, EmergencyNotification};
use tocsin_database::within_deadline;
use tocsin_http::{Body, Caller, Id, IdempotencyKey, Place, Problem, Right, digest};
use tocsin_mcptt::{GroupId, Info, Location, McpttId, Position};
use tocsin_timing::requests::{REPEATS_WITHIN, WAIT_AT_ENTRY};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Api;
use crate::alerts::{self, Alert, AlertState};

/// It needs either a group or criteria.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAlert {
    /// In whose name. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    #[schema(value_type = Option<String>, example = "sip:crew@example.org")]
    group: Option<GroupId>,
    criteria: Option<String>,
    position: Option<Place>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Cancellation {
    /// In whose name. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    /// Whether to end the group's in-progress emergency too.
    end_emergency: Option<bool>,
}

async fn acting_user(service: &Api, caller: &Caller, named: Option<McpttId>) -> Result<McpttId, Problem> {
    let user = named
        .or(caller.user.clone())
        .ok_or_else(|| Problem::of_field(400, "user", "it is required, because the token names no user"))?;
    if caller.user.as_ref() != Some(&user) && !caller.may(Right::Administer) {
        return Err(Problem::of_field(403, "user", "only an administrator may act for another user"));
    }
    let directory = within_deadline(service.directory.last_view()).await?;
    match within_deadline(directory.user(&user)).await? {
        Some(_) if directory.partner_of(&user).is_none() => Ok(user),
        _ => Err(Problem::of_field(404, "user", format_args!("there is no user {user}"))),
    }
}

/// Gives the key under which the request is stored.
async fn send(
    service: &Api,
    caller: &Caller,
    given: Option<String>,
    user: &McpttId,
    info: Info,
    position: Option<Position>,
) -> Result<Uuid, Problem> {
    let subject = format!("{user} on {}", info.request_uri.as_ref().map_or("an adhoc group", |group| group.as_str()));
    let info = info.calling_user_id(user);
    let key = given.map_or_else(Uuid::new_v4, |given| digest([given.as_str(), &info.to_xml()]));
    let location = position.filter(|it| it.is_fix()).map(Location::emergency_report);
    let request = EmergencyNotification::of_api(key, info, location, &caller.name);
    let response = service.bus.request(&Dispatched(request), WAIT_AT_ENTRY).await?;
    if response.is_success() { Ok(key) } else { Err(Problem::of_refusal(&subject, &response)) }
}

/// Raise an alert as a dispatcher
#[utoipa::path(post, path = "/v1/alerts", operation_id = "raise_alert", tag = "alerts", request_body = NewAlert,
    params(("Idempotency-Key" = Option<String>, Header, max_length = 256, description = "The same for every repeat within 15 minutes")),
    responses((status = 201, description = "Stored", body = Alert), (status = 202, description = "A partner has accepted it for its group"), Problem))]
pub async fn raise(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    IdempotencyKey(key): IdempotencyKey,
    Body(NewAlert { user, group, criteria, position }): Body<NewAlert>,
) -> Result<Response, Problem> {
    let position =
        position.map(Position::try_from).transpose().map_err(|cause| Problem::of_field(400, "position", cause))?;
    let directory = within_deadline(service.directory.last_view()).await?;
    let info = match (&group, criteria) {
        (Some(group), None) => Info::new().request_uri(group).alert_ind(true),
        (None, Some(criteria)) => match within_deadline(directory.criteria(&criteria)).await? {
            Ok(_) => Info::new().adhoc_alert_ind(true).criteria(criteria),
            Err(cause) => return Err(Problem::of_field(400, "criteria", cause)),
        },
        _ => return Err(Problem::of_field(400, "group", "give either a group or criteria")),
    };
    let user = acting_user(&service, &caller, user).await?;
    let key = send(&service, &caller, key, &user, info, position).await?;
    Ok(match alerts::latest_of(&service, &group.map_or_else(|| directory.adhoc_id(key), Ok)?, &user).await? {
        // An adhoc group's ID follows from the key, so an old key would raise nothing.
        Some(alert)
            if alert.state == AlertState::Cancelled
                && alert.raised_at.parse::<Timestamp>()? < Timestamp::now() - REPEATS_WITHIN =>
        {
            return Err(Problem::of_field(
                409,
                "Idempotency-Key",
                "it is that of an alert which has ended; use a new one",
            ));
        }
        Some(alert) => (StatusCode::CREATED, Json(alert)).into_response(),
        None => StatusCode::ACCEPTED.into_response(),
    })
}

/// Cancel an alert as a dispatcher
///
/// The answer shows what has ended: a user may have the right to end only the alert, or only the emergency.
#[utoipa::path(post, path = "/v1/alerts/{id}/cancellation", operation_id = "cancel_alert", tag = "alerts", params(("id" = Uuid, Path)),
    request_body = Cancellation, responses((status = 200, description = "The alert as it is now", body = Alert), Problem))]
pub async fn cancel(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
    Body(Cancellation { user, end_emergency }): Body<Cancellation>,
) -> Result<Json<Alert>, Problem> {
    let (user, alert) = (acting_user(&service, &caller, user).await?, alerts::find(&service, id).await?);
    let mut info = Info::new().request_uri(&alert.group);
    info.emergency_ind = (end_emergency == Some(true) && alert.criteria.is_none()).then_some(false);
    // A repeat must not end a later alert of the same user.
    if alert.state == AlertState::Active {
        info.originated_by = Some(alert.originator.clone()).filter(|originator| *originator != user);
        info = if alert.criteria.is_some() { info.adhoc_alert_ind(false) } else { info.alert_ind(false) };
    } else if info.emergency_ind.is_none() {
        return Ok(Json(alert));
    }
    send(&service, &caller, None, &user, info, None).await?;
    Ok(Json(alerts::find(&service, id).await?))
}
