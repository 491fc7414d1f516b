//! The gateway reads its notifications, and acknowledges them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use tocsin_database::{Pool, within_deadline};
use tocsin_http::{Body, Feed, LastEventId, Params, Problem, issued};
use tocsin_mcptt::McpttId;
use utoipa::{IntoParams, ToSchema};

use crate::queue::{self, Notification, Selection};
use crate::{Iwf, radio_user};

const MAX_PAGE: u16 = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// The `id` of the last notification that has been read. Without it, reading starts at the oldest.
    cursor: Option<String>,
    /// Only this user's.
    #[param(value_type = Option<String>)]
    user: Option<McpttId>,
    /// Only those that have not been acknowledged.
    unacknowledged: Option<bool>,
    /// The most in one page.
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    limit: Option<u16>,
}

async fn select(service: &Iwf, Filter { cursor, user, unacknowledged, limit }: Filter) -> Result<Selection, Problem> {
    let limit = limit.unwrap_or(MAX_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Problem::of_field(400, "limit", format_args!("it lies between 1 and {MAX_PAGE}")));
    }
    if let Some(user) = &user {
        let directory = within_deadline(service.directory.view()).await?;
        radio_user("user", user, within_deadline(directory.user(user)).await?.as_deref())?;
    }
    let after = match cursor.filter(|cursor| !cursor.is_empty()) {
        Some(cursor) => issued("cursor", &cursor, within_deadline(queue::last(&service.pool)).await?)?,
        None => 0,
    };
    Ok(Selection { after, user, only_waiting: unacknowledged == Some(true), limit })
}

#[derive(Serialize, ToSchema)]
pub struct Notifications {
    /// The oldest first.
    items: Vec<Notification>,
    /// Where to go on, now or later.
    next_cursor: String,
}

/// List what radio users must be told
#[utoipa::path(get, path = "/v1/iwf/notifications", operation_id = "list_radio_notifications", tag = "iwf", params(Filter),
    responses((status = 200, description = "A page", body = Notifications), Problem))]
pub async fn list(
    State(service): State<Arc<Iwf>>,
    Params(filter): Params<Filter>,
) -> Result<Json<Notifications>, Problem> {
    let selection = select(&service, filter).await?;
    let items = within_deadline(queue::read(&service.pool, &selection)).await?;
    let next_cursor = items.last().map_or_else(|| selection.after.to_string(), |last| last.id.clone());
    Ok(Json(Notifications { items, next_cursor }))
}

/// Follow what radio users must be told
#[utoipa::path(get, path = "/v1/iwf/notifications/stream", operation_id = "follow_radio_notifications", tag = "iwf",
    params(Filter, ("Last-Event-ID" = Option<String>, Header, description = "Takes the place of `cursor`")),
    responses((status = 200, description = "Server-sent events, each a Notification", body = String, content_type = "text/event-stream"), Problem))]
pub async fn stream(
    State(service): State<Arc<Iwf>>,
    LastEventId(resumed): LastEventId,
    Params(filter): Params<Filter>,
) -> Result<Response, Problem> {
    let selection = select(&service, Filter { cursor: resumed.or(filter.cursor), ..filter }).await?;
    service.streams.open(selection.after, Following(service.pool.clone(), selection))
}

struct Following(Pool, Selection);

impl Feed for Following {
    async fn next(&mut self) -> anyhow::Result<Vec<(String, String)>> {
        let Self(pool, selection) = self;
        let items = within_deadline(queue::read(pool, selection)).await?;
        selection.after = items.last().map_or(Ok(selection.after), |last| last.id.parse())?;
        items.iter().map(|item| Ok((item.id.clone(), serde_json::to_string(item)?))).collect()
    }
}

/// Each also stands for the earlier notifications of its user.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledgement {
    ids: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Acknowledged {
    /// How many had not been acknowledged before.
    acknowledged: u64,
}

/// Say that notifications have reached their radios
#[utoipa::path(post, path = "/v1/iwf/acknowledgements", operation_id = "acknowledge_radio_notifications", tag = "iwf",
    request_body = Acknowledgement, responses((status = 200, description = "Stored", body = Acknowledged), Problem))]
pub async fn acknowledge(
    State(service): State<Arc<Iwf>>,
    Body(Acknowledgement { ids }): Body<Acknowledgement>,
) -> Result<Json<Acknowledged>, Problem> {
    let last = within_deadline(queue::last(&service.pool)).await?;
    let ids = ids.iter().enumerate().map(|(index, id)| issued(&format!("ids[{index}]"), id, last));
    let ids: Vec<i64> = ids.collect::<Result<_, _>>()?;
    Ok(Json(Acknowledged { acknowledged: within_deadline(queue::acknowledge(&service.pool, &ids)).await? }))
}
