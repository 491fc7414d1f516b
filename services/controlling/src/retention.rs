//! Removes what is older than `TOCSIN_RETENTION_DAYS`. An incident that nobody has closed stays, without its positions and its speech.
//!
//! So any number of old rows may have to stay. Each table is therefore gone through in order, and from its start only
//! once an hour.

use std::time::{Duration, Instant, SystemTime};

use tocsin_database::Pool;
use tocsin_timing::Micros;
use uuid::{Builder, Uuid};

/// Rows per statement.
const CHUNK: i64 = 2000;
const START_AGAIN_AFTER: Duration = Duration::from_secs(3600);

/// In each statement, `$1` is the age, `$2` the number of rows, and `$3` where to go on. The steps of an escalation go with
/// their incident.
const INCIDENTS: &str = "
    WITH seen AS MATERIALIZED (SELECT id, cancelled_at FROM controlling_incidents WHERE id > $3 AND id < $4 ORDER BY id LIMIT $2),
    old AS MATERIALIZED (SELECT ARRAY(SELECT id FROM seen WHERE cancelled_at < now() - $1)),
    closed AS MATERIALIZED (
        SELECT ARRAY(SELECT id FROM unnest((TABLE old)) id
                     WHERE (SELECT true FROM handling WHERE incident_id = id AND (state <> 'closed' OR handled_at >= now() - $1)) IS NULL
                         AND (SELECT true FROM escalations WHERE alert_id = id) IS NULL)),
    escalated AS (DELETE FROM escalations WHERE incident_id = ANY((TABLE closed)::uuid[]) RETURNING alert_id),
    gone AS MATERIALIZED (SELECT (TABLE closed) || ARRAY(TABLE escalated)),
    own AS (DELETE FROM alerts WHERE id = ANY((TABLE gone)::uuid[])),
    other AS (DELETE FROM other_incidents WHERE id = ANY((TABLE gone)::uuid[])),
    told AS (DELETE FROM deliveries WHERE alert_id = ANY((TABLE gone)::uuid[])),
    handled AS (DELETE FROM handling WHERE incident_id = ANY((TABLE gone)::uuid[])),
    changed AS (DELETE FROM member_changes WHERE incident_id = ANY((TABLE gone)::uuid[])),
    kept AS MATERIALIZED (SELECT ARRAY(SELECT unnest((TABLE old)) EXCEPT SELECT unnest((TABLE gone)))),
    own_unplaced AS (
        UPDATE alerts SET (location, first_location) = (NULL, NULL)
        WHERE id = ANY((TABLE kept)::uuid[]) AND coalesce(location, first_location) IS NOT NULL),
    other_unplaced AS (
        UPDATE other_incidents SET (location, first_location) = (NULL, NULL)
        WHERE id = ANY((TABLE kept)::uuid[]) AND coalesce(location, first_location) IS NOT NULL)
    SELECT (SELECT count(*) FROM seen) = $2, (SELECT id FROM seen ORDER BY id DESC LIMIT 1),
           determination_forget_tracks((TABLE gone) || (TABLE kept))";

/// An incident that stays keeps its own records, and those of its group's calls since it began.
const TRAIL: &str = "
    WITH seen AS MATERIALIZED (
        SELECT at, n, subject, alert_id FROM audit WHERE (at, n) > (to_timestamp($3 / 1e6), $4) AND at < now() - $1 ORDER BY at, n LIMIT $2),
    removed AS (
        DELETE FROM audit WHERE (at, n) IN (SELECT at, n FROM seen WHERE CASE
            WHEN alert_id IS NOT NULL THEN (SELECT true FROM controlling_incidents WHERE id = alert_id)
            ELSE (SELECT raised_at <= at + interval '1 second' FROM controlling_incidents WHERE group_id BETWEEN subject AND subject
                  ORDER BY group_id, id LIMIT 1) END IS NOT TRUE))
    SELECT (SELECT count(*) FROM seen) = $2, (extract(epoch FROM at) * 1e6)::bigint, n FROM seen ORDER BY at DESC, n DESC LIMIT 1";

/// A call goes as a whole, once its last row is old.
const CALLS: &str = "
    WITH seen AS MATERIALIZED (SELECT call, group_id, at FROM call_records WHERE at > to_timestamp($3 / 1e6) AND at < now() - $1 ORDER BY at LIMIT $2),
    over AS MATERIALIZED (
        SELECT call FROM (SELECT DISTINCT call, group_id FROM seen) it, LATERAL (SELECT max(at) AS last FROM call_records WHERE call = it.call OFFSET 0) span
        WHERE last < now() - $1 AND (SELECT true FROM calls WHERE session = it.call) IS NULL AND (
            SELECT raised_at <= last FROM controlling_incidents WHERE group_id BETWEEN it.group_id AND it.group_id
            ORDER BY group_id, id LIMIT 1) IS NOT TRUE),
    removed AS (DELETE FROM call_records WHERE call = ANY(ARRAY(TABLE over)))
    SELECT count(*) = $2, (extract(epoch FROM max(at)) * 1e6)::bigint FROM seen";

/// `$1` is the ID that a recording of that age would have.
const RECORDINGS: &str =
    "DELETE FROM recordings WHERE id = ANY(ARRAY(SELECT id FROM recordings WHERE id < $1 ORDER BY id LIMIT $2))";

const NAMES: &str = "
    WITH needed AS MATERIALIZED (SELECT least(now() - $1, (SELECT raised_at FROM controlling_incidents ORDER BY id LIMIT 1))),
    removed AS (
        DELETE FROM former_names WHERE ctid = ANY(ARRAY(SELECT ctid FROM former_names WHERE until < (TABLE needed) LIMIT $2))
        RETURNING until)
    SELECT (SELECT count(*) FROM removed) = $2, iwf_forget_acknowledgements((TABLE needed), $2)";

/// How far each table has been gone through.
pub struct Removal {
    began: Instant,
    incident: Uuid,
    record: (Micros, i64),
    call: Micros,
}

impl Removal {
    pub fn new() -> Self {
        Self { began: Instant::now(), incident: Uuid::nil(), record: (0, 0), call: 0 }
    }

    /// Removes some of what is older than `age`, and gives whether more is left.
    pub async fn go_on(&mut self, pool: &Pool, age: Duration) -> sqlx::Result<bool> {
        // An incident's ID starts with the time at which it began.
        let then = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(age);
        let newest: Uuid = Builder::from_unix_timestamp_millis(then.as_millis() as u64, &[0; 10]).into_uuid();
        let query = sqlx::query_as(INCIDENTS).bind(age).bind(CHUNK).bind(self.incident).bind(newest);
        let (has_more, last): (bool, Option<Uuid>) = query.fetch_one(pool).await?;
        self.incident = last.unwrap_or(self.incident);
        if has_more {
            return Ok(true);
        }

        let query = sqlx::query_as(TRAIL).bind(age).bind(CHUNK).bind(self.record.0).bind(self.record.1);
        let (has_records, at, n) = query.fetch_optional(pool).await?.unwrap_or((false, self.record.0, self.record.1));
        self.record = (at, n);
        let (has_calls, last): (bool, Option<Micros>) =
            sqlx::query_as(CALLS).bind(age).bind(CHUNK).bind(self.call).fetch_one(pool).await?;
        self.call = last.unwrap_or(self.call);
        let has_names: bool = sqlx::query_scalar(NAMES).bind(age).bind(CHUNK).fetch_one(pool).await?;
        let removed = sqlx::query(RECORDINGS).bind(newest).bind(CHUNK).execute(pool).await?.rows_affected();
        let has_more = has_records || has_calls || has_names || removed == CHUNK as u64;
        if !has_more && self.began.elapsed() > START_AGAIN_AFTER {
            *self = Self::new();
        }
        Ok(has_more)
    }
}
