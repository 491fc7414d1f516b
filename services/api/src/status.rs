//! What is down, and what that means for the control room.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use futures_util::future::join_all;
use serde::Serialize;
use tocsin_bus::IsServing;
use tocsin_database::{MIGRATED, WRITABLE};
use tocsin_http::Problem;
use tocsin_runtime::unix_micros;
use tokio::sync::Mutex;
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::Api;
use crate::record::time;

/// With the console's own pause between questions, these tell of a fault within 3 s.
const ANSWER_WITHIN: Duration = Duration::from_millis(900);
const SHARED_FOR: Duration = Duration::from_millis(300);

const NO_BUS: &str = "No alert can be raised, delivered or cancelled, and no call can begin.";
const NO_DATABASE: &str = "No alert can be raised, delivered or cancelled, and no call can begin.";
const ONLY_SPARE: &str = "New alerts still go out and are listed. None can be taken or cancelled, who has been reached is \
                          not known, and no call can begin.";
const ROLES: [(&str, &str); 6] = [
    ("edge", "No phone can raise an alert or be told of one, and no call can begin."),
    ("participating", "No alert can be raised or delivered, and no call can begin."),
    ("controlling", "No alert can be raised, delivered, taken or cancelled, and no call can begin."),
    ("determination", "Positions stand still, and alerts by place or role reach nobody new. Group alerts work."),
    ("media", "Nobody can talk. Alerts work."),
    ("iwf", "Radio users cannot raise an alert or be told of one."),
];

#[derive(Clone, Serialize, ToSchema)]
pub struct Fault {
    /// `nats`, `postgresql`, or a role of `tocsin serve`.
    part: &'static str,
    /// What does not work meanwhile.
    effect: &'static str,
}

#[derive(Serialize, ToSchema)]
pub struct Status {
    /// The server's time.
    #[schema(format = DateTime)]
    now: String,
    /// Empty while all is well.
    down: Vec<Fault>,
    /// The ID of the latest event. A stream that stays behind it is stuck on the way.
    last_event: i64,
}

/// The latest finding, which all the consoles of a control room share.
#[derive(Default)]
pub struct Findings(Mutex<Option<(Instant, Vec<Fault>)>>);

/// Find out what is down
#[utoipa::path(get, path = "/v1/status", operation_id = "get_status", tag = "console",
    responses((status = 200, description = "What this replica finds just now", body = Status), Problem))]
pub async fn get(State(service): State<Arc<Api>>) -> Json<Status> {
    let mut latest = service.findings.0.lock().await;
    let down = match &*latest {
        Some((at, down)) if at.elapsed() < SHARED_FOR => down.clone(),
        _ => {
            let down = faults(&service).await;
            latest.insert((Instant::now(), down)).1.clone()
        }
    };
    Json(Status { now: time(unix_micros()), down, last_event: service.last_event.load(Ordering::Relaxed) })
}

async fn faults(service: &Api) -> Vec<Fault> {
    let is_serving = async |role: &str| service.bus.request(&IsServing(role.into()), ANSWER_WITHIN).await.is_ok();
    let query = sqlx::query("SELECT FROM users WHERE profile->>'home' = 'iwf' LIMIT 1");
    let (serving, has_bus, radio_user) = tokio::join!(
        join_all(ROLES.map(|(role, _)| is_serving(role))),
        service.bus.answers_within(ANSWER_WITHIN),
        timeout(ANSWER_WITHIN, query.fetch_optional(&service.pool)),
    );
    let lacking = [service.process.missing(), service.process.excused()].concat();
    let has_database = matches!(radio_user, Ok(Ok(_))) && !lacking.contains(&MIGRATED) && !lacking.contains(&WRITABLE);
    let (has_spare, mut down) = (has_bus && service.bus.spare().is_usable(), Vec::new());
    down.extend((!has_bus).then_some(("nats", NO_BUS)));
    down.extend((!has_database).then_some(("postgresql", if has_spare { ONLY_SPARE } else { NO_DATABASE })));
    // Without these the services cannot answer, which would say nothing new.
    if has_bus && (has_database || has_spare) {
        let is_needed = |role: &str| role != "iwf" || matches!(radio_user, Ok(Ok(Some(_))));
        down.extend(
            ROLES.into_iter().zip(serving).filter(|((role, _), is_up)| !is_up && is_needed(role)).map(|it| it.0),
        );
    }
    down.into_iter().map(|(part, effect)| Fault { part, effect }).collect()
}
