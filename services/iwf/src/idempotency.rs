//! A request that the gateway repeats under the same key is one request.

use tocsin_database::{Pool, within_deadline};
use tocsin_http::{IdempotencyKey, Problem, digest};
use tocsin_mcptt::Info;
use tocsin_timing::requests::WAIT_BRIEFLY;
use uuid::Uuid;

use crate::Iwf;

/// The key that the controlling function is given.
pub fn fingerprint(given: &str, info: &Info) -> Uuid {
    digest([given, &info.to_xml()])
}

/// Runs a request unless it has been accepted before. `info` tells it from another under the same key.
///
/// `work` gets a key for the controlling function, which covers a repeat that overlaps the first or follows a crash. An
/// alert makes do with that if the database is away.
pub async fn once(
    service: &Iwf,
    IdempotencyKey(given): IdempotencyKey,
    info: &Info,
    work: impl AsyncFnOnce(Uuid) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let Some(given) = given else { return work(Uuid::new_v4()).await };
    let (key, fingerprint) = (digest([given.as_str()]), fingerprint(&given, info));
    let (directory, pool) = (within_deadline(service.directory.last_view()).await?, service.pool.clone());
    let earlier = sqlx::query_scalar("SELECT fingerprint FROM radio_requests WHERE key = $1").bind(key);
    match within_deadline::<Option<Uuid>, _>(directory.unless_away(earlier.fetch_optional(&pool))).await {
        Ok(Some(earlier)) if earlier == fingerprint => return Ok(()),
        Ok(Some(_)) => return Err(Problem::of_field(422, "Idempotency-Key", "it has been used for another request")),
        Err(error) if info.adhoc_alert_ind.or(info.alert_ind) != Some(true) => return Err(error.into()),
        _ => work(fingerprint).await?,
    }
    let remembering = tokio::spawn(async move {
        let query = sqlx::query("INSERT INTO radio_requests VALUES ($1, $2) ON CONFLICT DO NOTHING");
        if let Err(error) = within_deadline(query.bind(key).bind(fingerprint).execute(&pool)).await {
            tracing::warn!(%error, "cannot store an idempotency key; only the controlling function will know a repeat");
        }
    });
    let _ = tokio::time::timeout(WAIT_BRIEFLY, remembering).await;
    Ok(())
}

pub async fn tidy(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM radio_requests WHERE accepted_at < now() - interval '1 day'").execute(pool).await.map(drop)
}
