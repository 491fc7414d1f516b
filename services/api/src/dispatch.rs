//! A dispatcher raises or cancels an alert, which goes the way of a client's request, or ends an emergency or a call.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::Deserialize;
use tocsin_bus::{Actor, Dispatched, EmergencyNotification, EndByDispatcher};
use tocsin_database::{joined, within_deadline};
use tocsin_http::{Body, Caller, Id, IdempotencyKey, Place, Problem, digest};
use tocsin_mcptt::body::MAX_TEXT;
use tocsin_mcptt::{GroupId, Info, Location, McpttId, Position};
use tocsin_timing::requests::{REPEATS_WITHIN, WAIT_AT_ENTRY};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Api;
use crate::alerts::{self, Alert, AlertState};
use crate::input::{self, ByUser};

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
    /// Where the user is or, for an order, where its `near:` is measured from.
    position: Option<Place>,
    kind: Option<NewKind>,
    /// What members are shown with it.
    #[schema(max_length = 1000)]
    text: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NewKind {
    /// A call for help, which is the default.
    Distress,
    /// An instruction. It does not escalate, and its `near:` does not follow the user.
    Order,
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

async fn send(service: &Api, request: EmergencyNotification) -> Result<(), Problem> {
    let group = request.info.request_uri.as_ref().map_or("an adhoc group", |group| group.as_str());
    let subject = format!("{} on {group}", joined(&request.info.calling_user_id));
    let response = service.bus.request(&Dispatched(request), WAIT_AT_ENTRY).await?;
    if response.is_success() { Ok(()) } else { Err(Problem::of_refusal(&subject, &response)) }
}

/// Raise an alert as a dispatcher
#[utoipa::path(post, path = "/v1/alerts", operation_id = "raise_alert", tag = "alerts", request_body = NewAlert,
    params(("Idempotency-Key" = Option<String>, Header, max_length = 256, description = "The same for every repeat within 15 minutes")),
    responses((status = 201, description = "Stored", body = Alert), (status = 202, description = "A partner has accepted it for its group"), Problem))]
pub async fn raise(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    IdempotencyKey(key): IdempotencyKey,
    Body(NewAlert { user, group, criteria, position, kind, text }): Body<NewAlert>,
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
    let (text, user) = (input::text("text", text, MAX_TEXT)?, input::actor(&service, &caller, user).await?.user);
    let info = info.calling_user_id(&user);
    let key = key
        .map_or_else(Uuid::new_v4, |given| digest([given.as_str(), &info.to_xml()].into_iter().chain(text.as_deref())));
    let location = position.filter(|it| it.is_fix()).map(Location::emergency_report);
    let mut request = EmergencyNotification::of_api(key, info, location, &caller.name);
    (request.text, request.is_order) = (text, kind == Some(NewKind::Order));
    send(&service, request).await?;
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
/// For an emergency or a peril without an alert, it ends that. The answer shows what has ended: a user may have the right to end only the alert, or only the emergency.
#[utoipa::path(post, path = "/v1/alerts/{id}/cancellation", operation_id = "cancel_alert", tag = "alerts", params(("id" = Uuid, Path)),
    request_body = Cancellation, responses((status = 200, description = "The alert as it is now", body = Alert), Problem))]
pub async fn cancel(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
    Body(Cancellation { user, end_emergency }): Body<Cancellation>,
) -> Result<Json<Alert>, Problem> {
    let (actor, alert) = (input::actor(&service, &caller, user).await?, alerts::find(&service, id).await?);
    if alert.kind.is_urgency() {
        if alert.state == AlertState::Active {
            end(&service, alert.group, None, actor).await?;
        }
        return Ok(Json(alerts::find(&service, id).await?));
    }
    let (user, mut info) = (&actor.user, Info::new().request_uri(&alert.group).calling_user_id(&actor.user));
    info.emergency_ind = (end_emergency == Some(true) && alert.criteria.is_none()).then_some(false);
    // A repeat must not end a later alert of the same user.
    if alert.state == AlertState::Active {
        info.originated_by = Some(alert.originator.clone()).filter(|originator| originator != user);
        info = if alert.criteria.is_some() { info.adhoc_alert_ind(false) } else { info.alert_ind(false) };
    } else if info.emergency_ind.is_none() {
        return Ok(Json(alert));
    }
    send(&service, EmergencyNotification::of_api(Uuid::new_v4(), info, None, &caller.name)).await?;
    let mut now = alerts::find(&service, id).await?;
    // What a partner has accepted is recorded a moment later.
    for pause in [20, 100, 400].map(Duration::from_millis).into_iter().filter(|_| alert.on_partners_group) {
        if now.state == AlertState::Active {
            tokio::time::sleep(pause).await;
            now = alerts::find(&service, id).await?;
        }
    }
    Ok(Json(now))
}

async fn end(service: &Api, group: GroupId, call: Option<Uuid>, actor: Actor) -> Result<StatusCode, Problem> {
    let subject = format!("{} on {group}", actor.user);
    let response = service.bus.request(&EndByDispatcher { group, call, actor }, WAIT_AT_ENTRY).await?;
    if response.is_success() { Ok(StatusCode::NO_CONTENT) } else { Err(Problem::of_refusal(&subject, &response)) }
}

/// End a group's emergency or imminent peril
///
/// Its alerts and its call go on. The user needs the permission that their client would.
#[utoipa::path(post, path = "/v1/groups/{id}/emergency-cancellation", operation_id = "cancel_group_emergency", tag = "calls",
    params(("id" = String, Path)), request_body = ByUser, responses((status = 204, description = "The group is in neither"), Problem))]
pub async fn end_emergency(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(group): Id<GroupId>,
    Body(ByUser { user }): Body<ByUser>,
) -> Result<StatusCode, Problem> {
    let actor = input::actor(&service, &caller, user).await?;
    let query =
        sqlx::query("SELECT FROM groups WHERE id = $1 UNION ALL SELECT FROM controlling_groups WHERE group_id = $1");
    match within_deadline(query.bind(group.as_str()).fetch_optional(&service.pool)).await? {
        Some(_) => end(&service, group, None, actor).await,
        None => Err(Problem::of_field(404, "id", format_args!("this system controls no group {group}"))),
    }
}

/// End a call for everyone
///
/// Its alerts go on, and so does the emergency of a group of the directory.
#[utoipa::path(post, path = "/v1/calls/{id}/release", operation_id = "release_call", tag = "calls",
    params(("id" = Uuid, Path)), request_body = ByUser, responses((status = 204, description = "Released"), Problem))]
pub async fn release(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(call): Id<Uuid>,
    Body(ByUser { user }): Body<ByUser>,
) -> Result<StatusCode, Problem> {
    let actor = input::actor(&service, &caller, user).await?;
    let query = sqlx::query_scalar("SELECT group_id FROM controlling_calls WHERE session = $1").bind(call);
    let group: Option<String> = within_deadline(query.fetch_optional(&service.pool)).await?;
    let group =
        group.ok_or_else(|| Problem::of_field(404, "id", format_args!("there is no call {call} in progress")))?;
    end(&service, group.parse()?, Some(call), actor).await
}
