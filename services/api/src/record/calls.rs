//! The calls that went on during an incident.

use serde::Serialize;
use sqlx::types::Json;
use tocsin_database::{Pool, within_deadline};
use tocsin_incidents::spells::Record;
use tocsin_timing::Micros;
use utoipa::ToSchema;
use uuid::Uuid;

use super::time;
use crate::recordings::{RECORDING, Recording};

/// Who has joined, left, talked or been recorded.
#[derive(sqlx::FromRow)]
pub struct Row {
    call: Uuid,
    pub at: Micros,
    pub until: Option<Micros>,
    pub what: String,
    pub members: String,
    pub recording: Option<Json<Recording>>,
}

#[derive(Serialize, ToSchema)]
pub struct Stretch {
    pub user: String,
    #[schema(format = DateTime)]
    pub from: String,
    /// Null for one who is still in the call.
    #[schema(format = DateTime)]
    pub until: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CallRecord {
    id: Uuid,
    /// One who has left and joined again is listed twice.
    pub participants: Vec<Stretch>,
    /// Who had the floor when.
    talk: Vec<Stretch>,
    /// What they said. A burst that is not here has not been recorded.
    pub recordings: Vec<Recording>,
}

/// The rows of each call on these groups that went on while the incident stood, the oldest first. A call can outlast it,
/// and is part of it until `closed_at`. After that, only the leaving of those who were in it counts.
pub async fn read(
    pool: &Pool,
    groups: &[&str],
    record: &Record,
    closed_at: Option<Micros>,
) -> anyhow::Result<Vec<Row>> {
    let query = sqlx::query_as(sqlx::AssertSqlSafe(format!(
        "WITH span AS MATERIALIZED (SELECT to_timestamp($2 / 1e6) AS since, coalesce(to_timestamp($3 / 1e6), now()) + interval '50 ms' AS ended),
         touched AS MATERIALIZED (
             SELECT call FROM span, controlling_call_records WHERE group_id = ANY($1) AND at BETWEEN since AND ended
             UNION
             SELECT (SELECT call FROM controlling_call_records WHERE group_id BETWEEN named AND named AND at < since
                     ORDER BY group_id DESC, at DESC LIMIT 1)
             FROM span, unnest($1) named)
         SELECT call, (extract(epoch FROM at) * 1e6)::bigint AS at, (extract(epoch FROM until) * 1e6)::bigint AS until, what, members, recording
         FROM (SELECT call, at, until, what, members, NULL::json AS recording FROM controlling_call_records
               UNION ALL SELECT call, at, until, 'recorded', talker, {RECORDING} FROM controlling_recordings) each
         WHERE call = ANY(ARRAY(TABLE touched)) ORDER BY 2",
    )));
    let mut rows: Vec<Row> =
        within_deadline(query.bind(groups).bind(record.raised_at).bind(record.ended_at).fetch_all(pool)).await?;
    rows.retain(|row| row.what == "left" || closed_at.is_none_or(|closed_at| row.at <= closed_at));
    let ongoing = Vec::from_iter(calls(&rows, record.raised_at).into_iter().map(|call| call.id));
    rows.retain(|row| ongoing.contains(&row.call));
    Ok(rows)
}

/// Leaves out what was over before `since`.
pub fn calls(rows: &[Row], since: Micros) -> Vec<CallRecord> {
    let mut calls: Vec<CallRecord> = Vec::new();
    for row in rows {
        let index = calls.iter().position(|call| call.id == row.call).unwrap_or_else(|| {
            calls.push(CallRecord { id: row.call, participants: Vec::new(), talk: Vec::new(), recordings: Vec::new() });
            calls.len() - 1
        });
        let CallRecord { participants, talk, recordings, .. } = &mut calls[index];
        recordings.extend(row.recording.as_ref().filter(|_| row.until >= Some(since)).map(|Json(it)| it.clone()));
        for user in row.members.split_ascii_whitespace() {
            let stretch = || Stretch { user: user.into(), from: time(row.at), until: row.until.map(time) };
            let present = || participants.iter().rposition(|it| it.user == user && it.until.is_none());
            match (row.what.as_str(), (row.what == "left").then(present).flatten()) {
                ("joined", _) => participants.push(stretch()),
                ("talked", _) if row.until >= Some(since) => talk.push(stretch()),
                (_, Some(index)) if row.at < since => _ = participants.remove(index),
                (_, Some(index)) => participants[index].until = Some(time(row.at)),
                _ => {}
            }
        }
    }
    calls.retain(|call| !call.participants.is_empty());
    calls
}
