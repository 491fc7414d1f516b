//! How delivery is going, and what is open. It is read from the tables afterwards, and so costs an alert nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use opentelemetry::KeyValue;
use parking_lot::Mutex;
use tocsin_database::{Pool, within_deadline};
use tocsin_runtime::telemetry::{self, Histogram};
use tokio::time::sleep;
use uuid::Uuid;

use crate::Controlling;
use crate::delivery::store::RAISES;

const READ_EVERY: Duration = Duration::from_secs(5);
/// Of more alerts than this at once, the rest are not timed.
const MOST_TIMED: usize = 1000;
const TIMED_FOR: Duration = Duration::from_secs(300);

/// Times the alerts that this replica has raised.
pub struct Timing {
    /// When each began to be timed, and whether its first member has been counted.
    open: Mutex<HashMap<Uuid, (Instant, bool)>>,
    first: Histogram,
    last: Histogram,
}

impl Timing {
    pub fn new() -> Result<Self> {
        Ok(Self {
            open: Mutex::default(),
            first: telemetry::seconds(
                "tocsin_alert_first_member",
                "From storing an alert to the report of its first answer",
                &[],
            )?,
            last: telemetry::seconds(
                "tocsin_alert_last_member",
                "From storing an alert to the report that every member has answered",
                &[],
            )?,
        })
    }

    pub fn begin(&self, alert: Uuid) {
        let mut open = self.open.lock();
        if open.len() < MOST_TIMED {
            open.insert(alert, (Instant::now(), false));
        }
    }

    async fn read(&self, pool: &Pool) -> sqlx::Result<()> {
        self.open.lock().retain(|_, (since, _)| since.elapsed() < TIMED_FOR);
        let alerts: Vec<Uuid> = self.open.lock().keys().copied().collect();
        let query = "
            SELECT id, extract(epoch FROM first - raised_at)::float8, cancelled_at IS NOT NULL,
                CASE WHEN told >= cardinality(recipients) AND (cancelled_at IS NOT NULL OR NOT EXISTS (
                    SELECT FROM outbox WHERE group_id = alerts.group_id AND topics[1] = 'alert/' || originator
                        AND strpos(message, alerts.id::text) > 0 AND bit_count(pending) > 0))
                THEN extract(epoch FROM last - raised_at)::float8 END
            FROM alerts, LATERAL (
                SELECT min(at) AS first, max(at) AS last, sum(octet_length(members) - octet_length(replace(members, ' ', '')) + 1) AS told
                FROM deliveries WHERE alert_id = id AND stands) answers
            WHERE id = ANY($1)";
        let rows: Vec<(Uuid, Option<f64>, bool, Option<f64>)> =
            sqlx::query_as(query).bind(alerts).fetch_all(pool).await?;
        let mut open = self.open.lock();
        for (alert, first, is_over, last) in rows {
            let Some((_, is_counted)) = open.get_mut(&alert) else { continue };
            first
                .filter(|_| !std::mem::replace(is_counted, true))
                .into_iter()
                .for_each(|seconds| self.first.observe(seconds));
            last.into_iter().for_each(|seconds| self.last.observe(seconds));
            if is_over || last.is_some() {
                open.remove(&alert);
            }
        }
        Ok(())
    }
}

/// Each replica shows these for the whole system. Their order is that of [`read_state`].
const GAUGES: [(&str, &str); 11] = [
    ("tocsin_alerts_unheard", "Alerts that have stood for over 5 s without reaching anybody, also for want of members"),
    ("tocsin_alerts_active", "Alerts that stand"),
    ("tocsin_calls", "Calls in progress"),
    ("tocsin_unreached_members", "Members who have not answered a standing alert, counted once for each alert"),
    ("tocsin_oldest_undelivered_age_seconds", "For how long the longest-waiting of them has been owed it"),
    ("tocsin_oldest_untaken_age_seconds", "For how long the oldest call for help that stands has been taken by nobody"),
    ("tocsin_incidents_open", "Incidents that nobody has closed, whether or not their alert stands"),
    ("tocsin_private_calls", "Those of the calls in progress that are private"),
    ("tocsin_button_tests", "Users whose next alert is a test"),
    ("tocsin_suspended_users", "Users who are suspended"),
    ("tocsin_removals_waiting", "What a sync has left out, but an incident or a call still needs"),
];

/// The gauges, and then the outbox's rows.
async fn read_state(pool: &Pool) -> sqlx::Result<Vec<i64>> {
    let query = format!(
        "SELECT ARRAY[
            (SELECT count(*) FROM alerts WHERE cancelled_at IS NULL AND is_tracked AND raised_at < now() - interval '5 s'
                AND kind <> 'test' AND (SELECT 1 FROM deliveries WHERE alert_id = id AND stands LIMIT 1) IS NULL),
            (SELECT count(*) FROM alerts WHERE cancelled_at IS NULL), (SELECT count(session) FROM calls),
            coalesce(sum(bit_count(pending)), 0), coalesce(extract(epoch FROM now() - min(created_at)), 0),
            (SELECT coalesce(extract(epoch FROM now() - min((SELECT since FROM handling WHERE incident_id = id AND state = 'new'))), 0)
             FROM controlling_incidents WHERE cancelled_at IS NULL AND kind NOT IN ('order', 'test')),
            (SELECT count(*) FROM handling WHERE state <> 'closed'),
            (SELECT count(session) FROM calls WHERE group_id LIKE 'sip:private-%'), (SELECT count(*) FROM controlling_button_tests),
            (SELECT count(*) FROM suspensions), (SELECT count(*) FROM pending_removals),
            (SELECT count(*) FROM outbox)]::bigint[]
        FROM outbox
        WHERE {RAISES} AND bit_count(pending) > 0"
    );
    sqlx::query_scalar(sqlx::AssertSqlSafe(query)).fetch_one(pool).await
}

pub async fn run(service: Arc<Controlling>) {
    // Empty while the database is out of reach, so that nothing stale is shown.
    let state: Arc<Mutex<Vec<i64>>> = Arc::default();
    for (index, (name, description)) in GAUGES.into_iter().enumerate() {
        let state = state.clone();
        (telemetry::meter().i64_observable_gauge(name).with_description(description))
            .with_callback(move |gauge| {
                state.lock().get(index).into_iter().for_each(|value| gauge.observe(*value, &[]))
            })
            .build();
    }
    let watched = state.clone();
    telemetry::watch_queue("outbox", move || watched.lock().get(GAUGES.len()).map(|rows| *rows as usize));
    ["raised", "cancelled"].into_iter().for_each(|change| service.changes.add(0, &[KeyValue::new("change", change)]));
    loop {
        let read = within_deadline(read_state(&service.pool)).await;
        *state.lock() = read.unwrap_or_default();
        let _ = within_deadline(service.timing.read(&service.pool)).await;
        sleep(READ_EVERY).await;
    }
}
