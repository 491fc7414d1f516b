//! The audit trail as a stream that can be resumed.
//!
//! Records commit in no fixed order, so a cursor over them could pass one that is still to come. Each therefore gets
//! its place here, after it has committed. That keeps the lock which this needs off the path of an alert.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;
use serde_json::Value;
use tocsin_database::{Pool, within_deadline};
use tocsin_http::{Caller, Feed, LastEventId, Params, Problem};
use tocsin_runtime::unix_micros;
use tokio::sync::broadcast::{self, error::TryRecvError};
use utoipa::IntoParams;

use crate::audit::{Cursor, RECORD};
use crate::page::push_time;
use crate::{Api, input};

const POLL: Duration = Duration::from_millis(100);
const CHUNK: i64 = 1000;

/// Gives the last place that has been given, and whether more records wait.
async fn place_some(pool: &Pool) -> sqlx::Result<(i64, bool)> {
    let query = "
        WITH new AS MATERIALIZED (SELECT at, n FROM audit WHERE place IS NULL ORDER BY place, at, n LIMIT $1 FOR UPDATE),
        taken AS (UPDATE audit_cursor SET last = last + (SELECT count(*) FROM new) WHERE EXISTS (TABLE new) RETURNING last),
        placed AS (
            UPDATE audit SET place = last + 1 - back
            FROM taken, (SELECT at, n, row_number() OVER (ORDER BY at DESC, n DESC) AS back FROM new) ranked
            WHERE (audit.at, audit.n) = (ranked.at, ranked.n))
        SELECT coalesce((TABLE taken), last), (SELECT count(*) FROM new) = $1 FROM audit_cursor WHERE singleton";
    sqlx::query_as(query).bind(CHUNK).fetch_one(pool).await
}

pub async fn give_places(service: Arc<Api>) {
    loop {
        let known = service.last_event.load(Ordering::Relaxed);
        let (last, has_more) = within_deadline(place_some(&service.pool)).await.unwrap_or((known, false));
        if service.last_event.swap(last, Ordering::Relaxed) != last {
            service.streams.wake();
            service.has_new_records.notify_one();
        }
        if !has_more {
            tokio::time::sleep(POLL).await;
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Resume {
    /// The ID of the last event that has been read, or the `id` of its record, or 0 for all that are kept. Without it, only new ones come.
    cursor: Option<String>,
}

/// Follow what happens
#[utoipa::path(get, path = "/v1/events", operation_id = "follow_events", tag = "audit",
    params(Resume, ("Last-Event-ID" = Option<String>, Header, description = "Takes the place of `cursor`")),
    responses((status = 200, description = "Server-sent events, each a Record. Those of `delivery_progressed` also have `counts`, and those of `moved` have `positions`", body = String, content_type = "text/event-stream"), Problem))]
pub async fn stream(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    LastEventId(resumed): LastEventId,
    Params(Resume { cursor }): Params<Resume>,
) -> Result<Response, Problem> {
    let last =
        within_deadline(sqlx::query_scalar("SELECT last FROM audit_cursor WHERE singleton").fetch_one(&service.pool))
            .await?;
    let after = match resumed.or(cursor) {
        None => last,
        Some(text) => match text.trim().parse() {
            Ok(record) => place_of(&service.pool, record).await?,
            // An event that is not stored has the place of the record before it, a dot and more.
            Err(_) => tocsin_http::issued("cursor", text.split('.').next().unwrap_or_default(), last)?,
        },
    };
    service.streams.open(after, Following { live: service.live.subscribe(), service: service.clone(), after, caller })
}

/// For a record that is gone, the place before the first that is newer.
async fn place_of(pool: &Pool, Cursor(micros, number): Cursor) -> Result<i64, Problem> {
    // It may have been read from the list before it had a place.
    within_deadline(place_some(pool)).await?;
    let mut query = sqlx::QueryBuilder::new("SELECT place - (n <> ");
    query.push_bind(number).push(")::int FROM audit WHERE (at, n) >= (");
    push_time(&mut query, "", micros);
    query.push(", $1) ORDER BY at, n LIMIT 1");
    match within_deadline(query.build_query_scalar().fetch_optional(pool)).await? {
        Some(Some(place)) => Ok(place),
        Some(None) => Err(Problem::new(503, "that record has yet to be put into the stream; try again")),
        None => Err(Problem::of_field(409, "cursor", "it is ahead of this database; start without a cursor")),
    }
}

struct Following {
    service: Arc<Api>,
    after: i64,
    live: broadcast::Receiver<Arc<Value>>,
    caller: Caller,
}

impl Feed for Following {
    async fn next(&mut self) -> anyhow::Result<Vec<(String, String)>> {
        anyhow::ensure!(!self.caller.has_expired(), "the token has expired");
        anyhow::ensure!(!input::is_suspended(&self.service, &self.caller).await, "the token's user is suspended");
        let query = sqlx::AssertSqlSafe(format!(
            "SELECT place, {RECORD}::text FROM audit WHERE place > $1 ORDER BY place LIMIT $2"
        ));
        let records: Vec<(i64, String)> =
            within_deadline(sqlx::query_as(query).bind(self.after).bind(CHUNK).fetch_all(&self.service.pool)).await?;
        self.after = records.last().map_or(self.after, |(place, _)| *place);
        let mut events = Vec::from_iter(records.into_iter().map(|(place, record)| (place.to_string(), record)));
        loop {
            match self.live.try_recv() {
                Ok(event) => {
                    let mut record = Value::clone(&event);
                    record["id"] = format!("{}.{}{:03}", self.after, unix_micros(), events.len()).into();
                    events.push((self.after.to_string(), record.to_string()));
                }
                Err(TryRecvError::Lagged(_)) => {}
                Err(_) => return Ok(events),
            }
        }
    }
}
