//! The gateway reads its notifications, and acknowledges them.

use std::sync::Arc;

use anyhow::anyhow;
use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use tocsin_database::within_deadline;
use tocsin_http::{Body, Feed, LastEventId, Params, Problem};
use tocsin_mcptt::McpttId;
use utoipa::{IntoParams, ToSchema};

use crate::cursor::Cursor;
use crate::queue::{self, Notification, Selection};
use crate::{Iwf, radio_user, spare};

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
        let directory = within_deadline(service.directory.last_view()).await?;
        radio_user("user", user, within_deadline(directory.user(user)).await?.as_deref())?;
    }
    let after = match cursor.filter(|cursor| !cursor.is_empty()) {
        Some(cursor) => Cursor::read("cursor", &cursor, unless_away(service, queue::last(&service.pool)).await?)?,
        None => Cursor::default(),
    };
    Ok(Selection { after, user, only_waiting: unacknowledged == Some(true), limit })
}

/// Gives nothing if PostgreSQL is away, and the spare stream can stand in for it.
async fn unless_away<T>(service: &Iwf, work: impl Future<Output = sqlx::Result<T>>) -> anyhow::Result<Option<T>> {
    if !service.bus.spare().is_usable() {
        return within_deadline(work).await.map(Some);
    }
    match within_deadline(service.directory.last_view().await?.unless_away(work)).await {
        Err(_) if service.directory.is_away() => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Stored notifications come first, because they may be about earlier alerts.
async fn read(service: &Iwf, selection: &Selection) -> anyhow::Result<Notifications> {
    let stored = unless_away(service, queue::read(&service.pool, selection)).await?;
    let (degraded, mut items) = (stored.is_none(), stored.unwrap_or_default());
    if items.is_empty() {
        items = spare::read(service, selection).await?;
    }
    let next_cursor = items.last().map_or_else(|| selection.after.to_string(), |last| last.id.clone());
    Ok(Notifications { items, next_cursor, degraded })
}

#[derive(Serialize, ToSchema)]
pub struct Notifications {
    /// The oldest first.
    items: Vec<Notification>,
    /// Where to go on, now or later.
    next_cursor: String,
    /// Set while PostgreSQL is away. Only the alerts that have been raised meanwhile can be read then.
    degraded: bool,
}

/// List what radio users must be told
#[utoipa::path(get, path = "/v1/iwf/notifications", operation_id = "list_radio_notifications", tag = "iwf", params(Filter),
    responses((status = 200, description = "A page", body = Notifications), Problem))]
pub async fn list(
    State(service): State<Arc<Iwf>>,
    Params(filter): Params<Filter>,
) -> Result<Json<Notifications>, Problem> {
    Ok(Json(read(&service, &select(&service, filter).await?).await?))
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
    service.streams.open_at(selection.after.to_string(), Following(service.clone(), selection))
}

struct Following(Arc<Iwf>, Selection);

impl Feed for Following {
    async fn next(&mut self) -> anyhow::Result<Vec<(String, String)>> {
        let Self(service, selection) = self;
        let Notifications { items, next_cursor, .. } = read(service, selection).await?;
        selection.after = Cursor::read("cursor", &next_cursor, None).map_err(|it| anyhow!("{}", it.detail()))?;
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
    let last = unless_away(&service, queue::last(&service.pool)).await?;
    let ids = ids.iter().enumerate().map(|(index, id)| Cursor::read(&format!("ids[{index}]"), id, last));
    // Those from the spare stream come again once they are stored, and are acknowledged then.
    let ids = ids.collect::<Result<Vec<_>, _>>()?.into_iter().filter(Cursor::is_stored);
    let ids = Vec::from_iter(ids.map(|id| id.stored));
    if ids.is_empty() {
        return Ok(Json(Acknowledged { acknowledged: 0 }));
    }
    Ok(Json(Acknowledged { acknowledged: within_deadline(queue::acknowledge(&service.pool, &ids)).await? }))
}
