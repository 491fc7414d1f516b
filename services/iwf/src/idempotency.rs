//! A request that the gateway repeats under the same key is one request.

use tocsin_database::{Pool, within_deadline};
use tocsin_http::{IdempotencyKey, Problem, digest};
use uuid::Uuid;

/// Runs a request unless it has been accepted before. `content` tells it from another under the same key.
///
/// `work` gets a key for the controlling function, which covers a repeat that overlaps the first or follows a crash.
pub async fn once(
    pool: &Pool,
    IdempotencyKey(given): IdempotencyKey,
    content: &str,
    work: impl AsyncFnOnce(Uuid) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let Some(given) = given else { return work(Uuid::new_v4()).await };
    let (key, fingerprint) = (digest([given.as_str()]), digest([given.as_str(), content]));
    let earlier = sqlx::query_scalar("SELECT fingerprint FROM radio_requests WHERE key = $1").bind(key);
    match within_deadline::<Option<Uuid>, _>(earlier.fetch_optional(pool)).await? {
        Some(earlier) if earlier == fingerprint => return Ok(()),
        Some(_) => return Err(Problem::of_field(422, "Idempotency-Key", "it has been used for another request")),
        None => work(fingerprint).await?,
    }
    let remember =
        sqlx::query("INSERT INTO radio_requests VALUES ($1, $2) ON CONFLICT DO NOTHING").bind(key).bind(fingerprint);
    if let Err(error) = within_deadline(remember.execute(pool)).await {
        tracing::warn!(%error, "cannot store an idempotency key; only the controlling function will know a repeat");
    }
    Ok(())
}

pub async fn tidy(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM radio_requests WHERE accepted_at < now() - interval '1 day'").execute(pool).await.map(drop)
}
