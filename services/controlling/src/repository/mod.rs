//! The controlling service's tables. A group is read in one statement, and a decision about it committed in another.

mod commit;
mod load;
mod loaded;

use sqlx::types::Json;
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity};
use tocsin_store::directory::View;
use tocsin_store::{Pool, split};
use uuid::Uuid;

pub use self::commit::Commit;
pub use self::load::{Read, Scope, load};
pub use self::loaded::{Loaded, Stamp};

/// Waits until the standby has an accepted request too, and says whether it is still there. A primary that restarts
/// shows commits that the standby never got.
pub async fn confirm(pool: &Pool, stamp: Stamp) -> sqlx::Result<bool> {
    let done = sqlx::query("UPDATE requests SET key = key WHERE key = $1").bind(stamp.key).execute(pool).await?;
    Ok(done.rows_affected() == 1)
}

/// Some of the groups that have a deadline behind them, or members who may be late for an alert.
pub async fn due_groups(pool: &Pool, directory: &View) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '') FROM (
                     (SELECT group_id FROM group_states WHERE due_at <= now() ORDER BY due_at LIMIT 128)
                     UNION (SELECT group_id FROM group_states WHERE checked_with < $1 LIMIT 128)) due";
    split(&sqlx::query_scalar::<_, String>(query).bind(directory.version).fetch_one(pool).await?)
}

/// The groups on which an alert stands for a user.
pub async fn groups_alerting(pool: &Pool, user: &McpttId) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(DISTINCT group_id, ' '), '') FROM alerts WHERE cancelled_at IS NULL AND $1 = ANY(recipients)";
    split(&sqlx::query_scalar::<_, String>(query).bind(user.as_str()).fetch_one(pool).await?)
}

/// Notes in a batch's message that these clients have it, so that only their users' others are tried again.
pub async fn note_told(pool: &Pool, batch: Uuid, identities: Vec<&PublicIdentity>) -> sqlx::Result<()> {
    let query = "UPDATE outbox SET message = jsonb_set(message::jsonb, '{told}', (
                     SELECT jsonb_agg(DISTINCT it) FROM jsonb_array_elements(coalesce(message::jsonb->'told', '[]') || $2) it))::text
                 WHERE id = $1";
    sqlx::query(query).bind(batch).bind(Json(identities)).execute(pool).await.map(drop)
}

/// A batch's members, if a later message is waiting that cannot overtake it.
pub async fn holding_up_another(pool: &Pool, batch: Uuid) -> sqlx::Result<Option<Vec<McpttId>>> {
    let query =
        "SELECT array_to_string(members, ' ') FROM outbox WHERE id = $1 AND followed AND cardinality(topics) > 1";
    sqlx::query_scalar::<_, String>(query).bind(batch).fetch_optional(pool).await?.as_deref().map(split).transpose()
}

/// The adhoc groups whose latest matches have not been acted on.
pub async fn rematched_groups(pool: &Pool) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '') FROM adhoc_groups JOIN determinations USING (group_id)
                 WHERE adhoc_groups.revision <> determinations.revision";
    split(&sqlx::query_scalar::<_, String>(query).fetch_one(pool).await?)
}

/// Removes requests that are too old to be repeated, and what is left of adhoc groups that are long over.
pub async fn tidy(pool: &Pool) -> sqlx::Result<()> {
    let query = "WITH old AS (DELETE FROM requests WHERE accepted_at < now() - interval '15 minutes')
                 DELETE FROM group_states WHERE forgotten_at < now() - interval '1 minute'
                     AND NOT EXISTS (SELECT FROM outbox WHERE outbox.group_id = group_states.group_id)";
    sqlx::query(query).execute(pool).await.map(drop)
}
