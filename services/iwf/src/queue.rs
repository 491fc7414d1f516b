//! The stored notifications.

use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use tocsin_bus::Slot;
use tocsin_database::{Pool, joined};
use tocsin_mcptt::McpttId;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::cursor::Cursor;
use crate::news::News;

/// What one radio user must be told.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Notification {
    /// Also the cursor for what follows it.
    pub id: String,
    #[schema(value_type = String)]
    user: McpttId,
    #[serde(flatten)]
    news: News,
    #[schema(format = DateTime)]
    stored_at: String,
    #[schema(format = DateTime)]
    acknowledged_at: Option<String>,
}

impl Notification {
    /// One from the spare stream.
    pub fn unstored(id: Cursor, user: &McpttId, news: News, at: jiff::Timestamp) -> Self {
        Self { id: id.to_string(), user: user.clone(), news, stored_at: at.to_string(), acknowledged_at: None }
    }
}

/// Numbers and stores a notification for each row of `owed`. `$1` is the source and `$2` the news.
macro_rules! append {
    ($owed:literal) => {
        concat!(
            "WITH owed AS MATERIALIZED (", $owed, "),
             numbers AS (
                 UPDATE radio_cursor SET last = last + (SELECT count(*) FROM owed) WHERE EXISTS (TABLE owed) RETURNING last),
             stored AS (
                 INSERT INTO radio_notifications (id, user_id, source, news, heard_at)
                 SELECT last + 1 - row_number() OVER (ORDER BY user_id DESC), user_id, $1, $2, heard_at FROM owed, numbers
                 ON CONFLICT (user_id, source) DO NOTHING)
             SELECT ARRAY(SELECT user_id FROM owed)"
        )
    };
}

/// For the members of an outbox row. The lock makes sure that no cancellation has overtaken it, however long this
/// process has been paused. Gives the members for whom it is stored.
pub async fn append_batch(
    pool: &Pool,
    batch: Uuid,
    news: &News,
    members: &[(Slot, McpttId)],
) -> sqlx::Result<Vec<String>> {
    let query = append!(
        "SELECT user_id, NULL::timestamptz AS heard_at FROM (SELECT pending FROM controlling_batches WHERE id = $1 FOR SHARE) batch,
             unnest($3, string_to_array($4, ' ')) member(slot, user_id)
         WHERE get_bit(pending, slot) = 1"
    );
    let slots: Vec<i32> = members.iter().map(|(slot, _)| i32::from(*slot)).collect();
    let users = joined(members.iter().map(|(_, user)| user));
    sqlx::query_scalar(query).bind(batch).bind(Json(news)).bind(slots).bind(users).fetch_one(pool).await
}

/// For news that came by SIP at `received_at`. Gives `false` if later news on the same matter has been stored first.
pub async fn append_one(pool: &Pool, key: Uuid, news: &News, user: &McpttId, received_at: i64) -> sqlx::Result<bool> {
    let query = append!(
        "SELECT $3 AS user_id, to_timestamp($4 / 1e6) AS heard_at WHERE NOT EXISTS (
             SELECT FROM radio_notifications WHERE user_id = $3 AND heard_at > to_timestamp($4 / 1e6) AND source <> $1
                 AND news->'group' = $2::jsonb->'group' AND (
                     (news->>'imminent_peril' IS NOT NULL AND $2::jsonb->>'imminent_peril' IS NOT NULL)
                     OR (news->'originator' = $2::jsonb->'originator' AND news->>'alert' <> $2::jsonb->>'alert')))"
    );
    let query = sqlx::query_scalar(query).bind(key).bind(Json(news)).bind(user.as_str()).bind(received_at);
    query.fetch_one(pool).await.map(|stored: Vec<String>| !stored.is_empty())
}

/// The highest ID that has been given out.
pub async fn last(pool: &Pool) -> sqlx::Result<i64> {
    sqlx::query_scalar("SELECT last FROM radio_cursor WHERE singleton").fetch_one(pool).await
}

/// Which notifications to read.
#[derive(Clone)]
pub struct Selection {
    pub after: Cursor,
    pub user: Option<McpttId>,
    pub only_waiting: bool,
    pub limit: u16,
}

pub async fn read(pool: &Pool, selection: &Selection) -> sqlx::Result<Vec<Notification>> {
    let query = format!(
        "SELECT news || jsonb_build_object('id', id::text, 'user', user_id, 'stored_at', stored_at, 'acknowledged_at', acknowledged_at)
         FROM radio_notifications WHERE id > $1 AND {} AND {} ORDER BY id LIMIT $3",
        if selection.user.is_some() { "user_id = $2" } else { "$2::text IS NULL" },
        if selection.only_waiting { "acknowledged_at IS NULL" } else { "true" },
    );
    let rows: Vec<Json<Notification>> = sqlx::query_scalar(sqlx::AssertSqlSafe(query))
        .bind(selection.after.stored)
        .bind(selection.user.as_ref().map(|user| user.as_str()))
        .bind(i32::from(selection.limit))
        .fetch_all(pool)
        .await?;
    Ok(rows.into_iter().map(|Json(notification)| notification).collect())
}

/// Marks these as delivered, with all that their users were to be told before them. Otherwise a gateway that starts
/// afresh could raise an alert after its cancellation. Gives how many were new.
pub async fn acknowledge(pool: &Pool, ids: &[i64]) -> sqlx::Result<u64> {
    let query = "UPDATE radio_notifications SET acknowledged_at = now() WHERE id IN (
                     SELECT earlier.id FROM radio_notifications named JOIN radio_notifications earlier USING (user_id)
                     WHERE named.id = ANY($1) AND earlier.id <= named.id AND earlier.acknowledged_at IS NULL
                     ORDER BY earlier.id FOR UPDATE OF earlier)";
    Ok(sqlx::query(query).bind(ids).execute(pool).await?.rows_affected())
}

/// Removes what was acknowledged long ago, apart from when that was, and gives the age in seconds of the oldest that is not.
pub async fn tidy(pool: &Pool) -> sqlx::Result<u64> {
    let query = "WITH old AS (
                     DELETE FROM radio_notifications WHERE id IN (
                         SELECT id FROM radio_notifications WHERE acknowledged_at < now() - interval '1 day'
                         LIMIT 10000 FOR UPDATE SKIP LOCKED)
                     RETURNING user_id, source, acknowledged_at),
                 kept AS (INSERT INTO radio_acknowledgements TABLE old ON CONFLICT DO NOTHING)
                 SELECT extract(epoch FROM now() - stored_at)::bigint FROM radio_notifications
                 WHERE acknowledged_at IS NULL ORDER BY id LIMIT 1";
    Ok(sqlx::query_scalar::<_, i64>(query).fetch_optional(pool).await?.unwrap_or(0).max(0) as u64)
}
