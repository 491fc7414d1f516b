//! Tells other systems what happens to incidents.
//!
//! Each webhook is a reader of the audit trail, with its place kept in PostgreSQL. So it gets its events in order, after
//! any crash, and however slow it is, no alert and no other webhook waits for it.

mod request;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::types::Json;
use tocsin_database::within_deadline;
use tocsin_directory::Webhook;
use tocsin_http::{Id, Problem};
use tocsin_runtime::telemetry;
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;

pub use self::request::Clients;
use self::request::{ANSWER_WITHIN, Failure};
use crate::audit::{RECORD, Record};
use crate::page::{query, rows};
use crate::{Api, alerts};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// It covers one try, and the statements around it.
const LEASE: Duration = ANSWER_WITHIN.saturating_add(Duration::from_secs(5));
const LONGEST_PAUSE_SECONDS: u64 = 60;

/// Gives each webhook a cursor, and counts them.
const FOLLOW: &str = "
    WITH removed AS (DELETE FROM webhook_cursors WHERE id <> ALL(ARRAY(SELECT id FROM webhooks))),
    added AS (
        INSERT INTO webhook_cursors AS old (id, created_at, version, place)
        SELECT id, created_at, version, coalesce(
            (SELECT place - 1 FROM audit WHERE at >= created_at ORDER BY at, n LIMIT 1), (SELECT last FROM audit_cursor))
        FROM webhooks
        ON CONFLICT (id) DO UPDATE SET (created_at, version, failures, due_at) = (excluded.created_at, excluded.version, 0, now()),
            place = CASE WHEN old.created_at = excluded.created_at THEN old.place ELSE excluded.place END,
            body = CASE WHEN old.created_at = excluded.created_at THEN old.body END
        WHERE old.version <> excluded.version)
    SELECT count(*) FROM webhooks";

const CLAIM: &str = "
    WITH claimed AS (
        UPDATE webhook_cursors SET due_at = now() + $1 WHERE id = ANY(ARRAY(
            SELECT id FROM webhook_cursors WHERE due_at <= now() AND place < (SELECT last FROM audit_cursor) FOR UPDATE SKIP LOCKED))
        RETURNING id, version, place, body, failures)
    SELECT (SELECT count(failing_since) FROM webhook_cursors), (
        SELECT coalesce(json_agg(json_build_object(
            'webhook', entry, 'version', claimed.version, 'place', place, 'body', body, 'failures', failures)), '[]')
        FROM claimed JOIN webhooks USING (id))";

#[derive(Deserialize)]
struct Cursor {
    webhook: Webhook,
    /// Once the webhook has been changed, nothing that this cursor writes counts.
    version: i64,
    place: i64,
    body: Option<String>,
    failures: u32,
}

/// The type of event for an action of the audit trail.
fn event_of(action: &str) -> Option<&'static str> {
    Some(match action {
        "alert_raised" | "incident_opened" | "became_call_for_help" => "alert.raised",
        "alert_repeated" => "alert.repeated",
        "criteria_changed" => "alert.changed",
        "escalated" => "alert.escalated",
        "alert_cancelled" | "incident_ended" => "alert.cancelled",
        "incident_taken" | "incident_handed_over" => "alert.taken",
        "incident_noted" => "alert.noted",
        "incident_closed" => "alert.closed",
        _ => return None,
    })
}

pub async fn run(service: Arc<Api>) {
    let (mut versions, failing) = (service.directory.versions(), Arc::new(AtomicU64::new(0)));
    let watched = failing.clone();
    (telemetry::meter().u64_observable_gauge("tocsin_webhooks_failing"))
        .with_description("Webhooks whose receiver has not taken its next event")
        .with_callback(move |gauge| gauge.observe(watched.load(Ordering::Relaxed), &[]))
        .build();
    loop {
        versions.mark_unchanged();
        // The directory's poll reports trouble with the database.
        match within_deadline(sqlx::query_scalar::<_, i64>(FOLLOW).fetch_one(&service.pool)).await {
            Ok(0) => _ = (failing.store(0, Ordering::Relaxed), versions.changed().await),
            Ok(_) => {
                while !versions.has_changed().unwrap_or(true) {
                    start_due(&service).await.into_iter().for_each(|count| failing.store(count, Ordering::Relaxed));
                    let _ = timeout(LOOK_EVERY, service.has_new_records.notified()).await;
                }
            }
            Err(_) => sleep(LOOK_EVERY).await,
        }
    }
}

/// Gives how many are failing.
async fn start_due(service: &Arc<Api>) -> Result<u64> {
    let (failing, Json(claimed)): (i64, Json<Vec<Cursor>>) =
        within_deadline(sqlx::query_as(CLAIM).bind(LEASE).fetch_one(&service.pool)).await?;
    for mut cursor in claimed {
        let worker = service.clone();
        service.process.spawn(async move {
            if let Err(error) = cursor.catch_up(&worker).await {
                tracing::warn!(%error, webhook = cursor.webhook.id, "cannot read a webhook's events; trying again");
            }
        });
    }
    Ok(failing as u64)
}

impl Cursor {
    /// Sends events until one fails or none is left, and then gives the lease back.
    async fn catch_up(&mut self, service: &Api) -> Result<()> {
        let reading = format!(
            "SELECT last, (SELECT coalesce(json_agg(json_build_array(place, {RECORD}) ORDER BY place), '[]') FROM (
                 SELECT * FROM audit WHERE place > $1 ORDER BY place LIMIT 500) audit) FROM audit_cursor"
        );
        let reading = sqlx::query_as(sqlx::AssertSqlSafe(reading)).bind(self.place).fetch_one(&service.pool);
        let (last, Json(records)): (i64, Json<Vec<(i64, Record)>>) = within_deadline(reading).await?;
        let mut passed = self.place;
        for (place, record) in &records {
            if let Some(body) = self.body_for(service, record).await? {
                let sending = request::send(&service.webhook_clients, &self.webhook, &record.id, &body);
                let outcome = tokio::select! {
                    outcome = sending => outcome,
                    () = service.process.stopping() => return self.advance(service, passed, Duration::ZERO).await.map(drop),
                };
                if let Err(failure) = outcome {
                    return self.fail(service, passed, &body, &failure).await;
                }
                if !self.advance(service, *place, LEASE).await? {
                    return Ok(());
                }
            }
            passed = *place;
        }
        self.advance(service, if records.is_empty() { last } else { passed }, Duration::ZERO).await?;
        service.has_new_records.notify_one();
        Ok(())
    }

    /// Nothing if it is not for this webhook. A retry has the body of the first try.
    async fn body_for(&mut self, service: &Api, record: &Record) -> Result<Option<String>> {
        let (event, tried) = (event_of(&record.action).filter(|event| self.webhook.wants(event)), self.body.take());
        let Some((event, id)) = event.zip(record.alert) else { return Ok(None) };
        if tried.is_some() {
            return Ok(tried);
        }
        let alert =
            alerts::find_stored(service, id).await.map_err(|problem| anyhow::anyhow!("{}", problem.detail()))?;
        Ok(alert
            .map(|alert| json!({"type": event, "timestamp": record.at, "data": alert, "record": record}).to_string()))
    }

    /// Gives `false` if another replica has taken over, or the webhook has been changed or removed.
    async fn advance(&mut self, service: &Api, place: i64, due_after: Duration) -> Result<bool> {
        let query = sqlx::query(
            "UPDATE webhook_cursors SET (place, body, failures, failing_since, last_error, due_at) = ($3, NULL, 0, NULL, NULL, now() + $4)
             WHERE id = $1 AND place = $2 AND version = $5",
        );
        let query = query.bind(&self.webhook.id).bind(self.place).bind(place).bind(due_after).bind(self.version);
        let is_ours = within_deadline(query.execute(&service.pool)).await?.rows_affected() == 1;
        (self.place, self.failures) = (place, 0);
        Ok(is_ours)
    }

    async fn fail(&self, service: &Api, passed: i64, body: &str, failure: &Failure) -> Result<()> {
        let (id, error) = (&self.webhook.id, failure.to_string());
        if self.failures == 0 || *failure == Failure::Gone {
            tracing::warn!(
                webhook = id,
                error,
                "a webhook's receiver has not taken an event, and the later ones wait for it"
            );
        }
        let pause = (*failure != Failure::Gone)
            .then(|| Duration::from_secs((1 << self.failures.min(6)).min(LONGEST_PAUSE_SECONDS)));
        let query = sqlx::query(
            "UPDATE webhook_cursors SET (place, body, last_error, failures) = ($3, $4, $5, failures + 1),
                 failing_since = coalesce(failing_since, now()), due_at = coalesce(now() + $6, 'infinity')
             WHERE id = $1 AND place = $2 AND version = $7",
        );
        let query = query.bind(id).bind(self.place).bind(passed).bind(body).bind(error).bind(pause).bind(self.version);
        within_deadline(query.execute(&service.pool)).await.map(drop)
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct WebhookStatus {
    /// Null unless its next event has been tried and not taken.
    #[schema(format = DateTime)]
    failing_since: Option<String>,
    last_error: Option<String>,
    /// Whether its receiver has answered 410. It is tried again once its entry has been put again.
    stopped: bool,
}

/// Read whether a webhook's receiver takes its events
#[utoipa::path(get, path = "/v1/webhooks/{id}/status", operation_id = "get_webhook_status", tag = "directory", params(("id" = String, Path)),
    responses((status = 200, description = "The status", body = WebhookStatus), Problem))]
pub async fn status(State(service): State<Arc<Api>>, Id(id): Id<String>) -> Result<axum::Json<WebhookStatus>, Problem> {
    let select = query(
        "SELECT json_build_object('failing_since', failing_since, 'last_error', last_error, 'stopped', coalesce(due_at = 'infinity', false))
         FROM webhooks LEFT JOIN webhook_cursors USING (id) WHERE id = ",
        id.trim().to_lowercase(),
    );
    let found = rows(&service.pool, select).await?.pop();
    found.map(axum::Json).ok_or_else(|| Problem::of_field(404, "id", format_args!("{id} is not among the webhooks")))
}
