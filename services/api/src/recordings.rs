//! The recordings of talk bursts.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::QueryBuilder;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_database::within_deadline;
use tocsin_http::{Caller, Id, Params, Problem};
use tocsin_mcptt::GroupId;
use tocsin_speech::{Decoder, Speech, wav};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::Api;
use crate::page::{Page, Paging, push_time};

/// One talk burst.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Recording {
    pub id: Uuid,
    pub group: String,
    pub call: Uuid,
    pub user: String,
    #[schema(format = DateTime)]
    pub from: String,
    #[schema(format = DateTime)]
    pub until: String,
    /// Null if it is whole. Otherwise what is missing, and why.
    pub missing: Option<String>,
}

/// A row of `controlling_recordings` as a [`Recording`].
pub const RECORDING: &str = "json_build_object('id', id, 'group', group_id, 'call', call, 'user', talker, 'from', at, 'until', until, 'missing', missing)";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
    call: Option<Uuid>,
    /// Only those that went on at or after this time.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// Only those that began before this time.
    #[param(value_type = Option<String>, format = DateTime)]
    until: Option<Timestamp>,
}

/// List recordings, the newest first
#[utoipa::path(get, path = "/v1/recordings", operation_id = "list_recordings", tag = "calls", params(Filter, Paging),
    responses((status = 200, description = "A page", body = Page<Recording>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(Filter { group, call, from, until }): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Recording>>, Problem> {
    let mut query = QueryBuilder::new(format!("SELECT {RECORDING} FROM controlling_recordings WHERE id < "));
    query.push_bind(paging.cursor::<Uuid>()?.unwrap_or(Uuid::max()));
    if let Some(group) = &group {
        query.push(" AND group_id = ").push_bind(group.as_str());
    }
    if let Some(call) = call {
        query.push(" AND call = ").push_bind(call);
    }
    for (comparison, bound) in [(" AND until >= ", from), (" AND at < ", until)] {
        bound.into_iter().for_each(|bound| push_time(&mut query, comparison, bound.as_microsecond()));
    }
    query.push(" ORDER BY id DESC");
    Ok(Json(paging.fetch(&service.pool, query, |it: &Recording| it.id.to_string()).await?))
}

#[derive(sqlx::FromRow)]
struct Stored {
    group_id: String,
    talker: String,
    speech: Option<Vec<u8>>,
    missing: Option<String>,
}

/// Listen to a recording
///
/// The audit trail says who has.
#[utoipa::path(get, path = "/v1/recordings/{id}", operation_id = "get_recording", tag = "calls", params(("id" = Uuid, Path)),
    responses((status = 200, description = "One channel of 16-bit samples at 16 kHz", content_type = "audio/wav"), Problem))]
pub async fn get(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
) -> Result<Response, Problem> {
    let query = sqlx::query_as("SELECT group_id, talker, speech, missing FROM controlling_recordings WHERE id = $1");
    let found: Option<Stored> = within_deadline(query.bind(id).fetch_optional(&service.pool)).await?;
    let Stored { group_id: group, talker, speech, missing } =
        found.ok_or_else(|| Problem::of_field(404, "id", format_args!("there is no recording {id}")))?;
    let speech =
        speech.ok_or_else(|| Problem::new(410, format_args!("the recording lacks {}", missing.unwrap_or_default())))?;
    let entry =
        Entry::new(Action::RecordingPlayed, &caller.name, "api", group).with_detail(format_args!("{id}, of {talker}"));
    within_deadline(audit::append(&service.pool, &[entry])).await?;
    let _turn = service.decoders.acquire().await?;
    let decode = move || Speech::from_file(&speech).map(|speech| wav::write(&Decoder::default().decode(&speech)));
    let file = tokio::task::spawn_blocking(decode).await??;
    let name = format!("inline; filename=recording-{id}.wav");
    Ok(([(CONTENT_TYPE, "audio/wav"), (CACHE_CONTROL, "no-store"), (CONTENT_DISPOSITION, &name)], file).into_response())
}
