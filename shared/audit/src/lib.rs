//! The audit trail: who raised, cancelled and changed what, and who was refused.

use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use sqlx::{Executor, Postgres, QueryBuilder};
use uuid::Uuid;

use tocsin_database::{Pool, within_deadline};
use tocsin_timing::requests::WAIT_BRIEFLY;

const MAX_TEXT: usize = 1024;
/// The most characters of a note.
pub const MAX_NOTE: usize = 10_000;
/// Beyond so many refusals a second from one process, they are only counted: those about a group, and all others.
const MAX_REFUSALS: [u32; 2] = [100, 10];
const COLUMNS: &str = "action, actor, via, subject, alert_id, detail, at";
const RECORD: &str =
    "entry(action text, actor text, via text, subject text, alert_id uuid, detail text, happened_at bigint)";
const VALUES: &str =
    "action, actor, via, subject, alert_id, detail, coalesce(to_timestamp(happened_at / 1e6), clock_timestamp())";

/// What has happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it")]
pub enum Action {
    AlertRaised,
    AlertRepeated,
    AlertCancelled,
    CriteriaChanged,
    EmergencyBegun,
    EmergencyEnded,
    PerilBegun,
    PerilEnded,
    CallBegun,
    CallEnded,
    DirectoryChanged,
    DirectoryRemoved,
    Refused,
    TextSent,
    BecameCallForHelp,
    IncidentOpened,
    IncidentEnded,
    IncidentTaken,
    IncidentHandedOver,
    IncidentNoted,
    IncidentClosed,
    Escalated,
    EscalationEnded,
    ButtonTestSet,
    ButtonTestUnset,
    UserSuspended,
    SuspensionLifted,
    RecordingPlayed,
    ListeningBegun,
    FloorRequestTriggered,
}

/// As words, such as "alert raised".
impl std::fmt::Display for Action {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&serde_json::json!(self).as_str().unwrap_or_default().replace('_', " "))
    }
}

/// One line of the trail.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Entry {
    /// What has happened.
    pub action: Action,
    actor: String,
    via: String,
    subject: String,
    /// The alert that it is about.
    pub alert_id: Option<Uuid>,
    detail: String,
    /// When it happened, in microseconds of Unix time, if that is not when it is stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub happened_at: Option<i64>,
}

fn storable(text: impl ToString) -> String {
    text.to_string().replace('\0', "\u{FFFD}").chars().take(MAX_TEXT).collect()
}

impl Entry {
    /// `actor` did it, by way of `via`, to the group or the entry `subject`.
    pub fn new(action: Action, actor: impl ToString, via: &str, subject: impl ToString) -> Self {
        let subject = storable(subject);
        // It is the key of an index.
        let subject = subject[..subject.floor_char_boundary(MAX_TEXT)].to_owned();
        let (actor, via) = (storable(actor), storable(via));
        Self { action, actor, via, subject, alert_id: None, detail: String::new(), happened_at: None }
    }

    /// Says more.
    pub fn with_detail(self, detail: impl ToString) -> Self {
        Self { detail: storable(detail), ..self }
    }

    /// Says what a person has written, of which up to [`MAX_NOTE`] characters are kept.
    pub fn with_note(self, note: &str) -> Self {
        Self { detail: note.replace('\0', "\u{FFFD}").chars().take(MAX_NOTE).collect(), ..self }
    }

    /// Names the incident that it is about.
    pub fn about(self, incident: Uuid) -> Self {
        Self { alert_id: Some(incident), ..self }
    }
}

/// Appends a `WITH` item that stores entries if the item named `decided` has a row.
pub fn push_sql(query: &mut QueryBuilder<Postgres>, entries: &[Entry]) {
    push_if(query, &Vec::from_iter(entries), "true");
}

/// The same for the entries of several groups. Each is stored if `decided` has a row whose `group_id` is its subject.
pub fn push_sql_of_groups<'a>(query: &mut QueryBuilder<Postgres>, entries: impl IntoIterator<Item = &'a Entry>) {
    push_if(query, &Vec::from_iter(entries), "group_id = subject");
}

/// The same for the entries of several decisions. Each is stored if `decided` has a row whose `n` is its number.
pub fn push_sql_of_decisions(query: &mut QueryBuilder<Postgres>, entries: &[(i64, &Entry)]) {
    if !entries.is_empty() {
        query.push(format_args!(
            ", audited AS (INSERT INTO audit ({COLUMNS}) SELECT {VALUES} FROM jsonb_array_elements("
        ));
        query.push_bind(Json(entries)).push(format_args!(
            ") each(pair), jsonb_to_record(pair->1) {RECORD} WHERE (pair->0)::bigint IN (SELECT n FROM decided))"
        ));
    }
}

fn push_if(query: &mut QueryBuilder<Postgres>, entries: &[&Entry], condition: &str) {
    if !entries.is_empty() {
        query
            .push(format_args!(", audited AS (INSERT INTO audit ({COLUMNS}) SELECT {VALUES} FROM jsonb_to_recordset("));
        query
            .push_bind(Json(entries))
            .push(format_args!(") {RECORD} WHERE EXISTS (SELECT FROM decided WHERE {condition}))"));
    }
}

/// Stores entries.
pub async fn append<'a>(database: impl Executor<'a, Database = Postgres>, entries: &[Entry]) -> sqlx::Result<()> {
    let query = format!("INSERT INTO audit ({COLUMNS}) SELECT {VALUES} FROM jsonb_to_recordset($1) {RECORD}");
    sqlx::query(sqlx::AssertSqlSafe(query)).bind(Json(entries)).execute(database).await.map(drop)
}

/// Stores a refusal. It stands whether or not that succeeds.
pub async fn refusal(pool: &Pool, mut entry: Entry) {
    /// The start of the present second, the refusals in it, and those that have been left out.
    static RATES: Mutex<[Option<(Instant, u32, u64)>; 2]> = Mutex::new([None; 2]);
    {
        let (mut rates, kind) = (RATES.lock(), usize::from(entry.subject.is_empty()));
        let (start, count, skipped) = rates[kind].get_or_insert((Instant::now(), 0, 0));
        if start.elapsed().as_secs() > 0 {
            (*start, *count) = (Instant::now(), 0);
        }
        if *count == MAX_REFUSALS[kind] {
            return *skipped += 1;
        }
        *count += 1;
        if let skipped @ 1.. = std::mem::take(skipped) {
            entry.detail += &format!(" (after {skipped} refusals that came too fast to be recorded)");
        }
    }
    let pool = pool.clone();
    let storing = tokio::spawn(async move {
        if let Err(error) = within_deadline(append(&pool, &[entry])).await {
            tracing::warn!(%error, "a refusal is missing from the audit trail");
        }
    });
    let _ = tokio::time::timeout(WAIT_BRIEFLY, storing).await;
}
