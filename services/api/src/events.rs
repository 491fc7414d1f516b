//! The audit trail as a stream that can be resumed.
//!
//! Records commit in no fixed order, so a cursor over them could pass one that is still to come. Each therefore gets
//! its place here, after it has committed. That keeps the lock which this needs off the path of an alert.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;
use tocsin_database::{Pool, within_deadline};
use tocsin_http::{Caller, Feed, LastEventId, Params, Problem};
use utoipa::IntoParams;

use crate::Api;
use crate::audit::RECORD;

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
    let mut known = 0;
    loop {
        let (last, has_more) = within_deadline(place_some(&service.pool)).await.unwrap_or((known, false));
        if std::mem::replace(&mut known, last) != last {
            service.streams.wake();
        }
        if !has_more {
            tokio::time::sleep(POLL).await;
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Resume {
    /// The ID of the last event that has been read, or 0 for all that are kept. Without it, only new ones come.
    cursor: Option<String>,
}

/// Follow what happens
#[utoipa::path(get, path = "/v1/events", operation_id = "follow_events", tag = "audit",
    params(Resume, ("Last-Event-ID" = Option<String>, Header, description = "Takes the place of `cursor`")),
    responses((status = 200, description = "Server-sent events, each a Record", body = String, content_type = "text/event-stream"), Problem))]
pub async fn stream(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    LastEventId(resumed): LastEventId,
    Params(Resume { cursor }): Params<Resume>,
) -> Result<Response, Problem> {
    let last =
        within_deadline(sqlx::query_scalar("SELECT last FROM audit_cursor WHERE singleton").fetch_one(&service.pool))
            .await?;
    let after = resumed.or(cursor).map_or(Ok(last), |text| tocsin_http::issued("cursor", &text, last))?;
    service.streams.open(after, Following { pool: service.pool.clone(), after, caller })
}

struct Following {
    pool: Pool,
    after: i64,
    caller: Caller,
}

impl Feed for Following {
    async fn next(&mut self) -> anyhow::Result<Vec<(String, String)>> {
        anyhow::ensure!(!self.caller.has_expired(), "the token has expired");
        let query = sqlx::AssertSqlSafe(format!(
            "SELECT place, {RECORD}::text FROM audit WHERE place > $1 ORDER BY place LIMIT $2"
        ));
        let events: Vec<(i64, String)> =
            within_deadline(sqlx::query_as(query).bind(self.after).bind(CHUNK).fetch_all(&self.pool)).await?;
        self.after = events.last().map_or(self.after, |(place, _)| *place);
        Ok(events.into_iter().map(|(place, record)| (place.to_string(), record)).collect())
    }
}
