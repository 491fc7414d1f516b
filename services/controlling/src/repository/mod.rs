//! The controlling service's tables. A group is read in one statement, and a decision about it committed in another.

mod commit;
mod load;
mod loaded;
mod scope;
mod writes;

use std::time::Duration;

use tocsin_database::{MOST_MEMBERS_TO_SHARE, Pool, Statement, StatementBatcher, parsed, split};
use tocsin_directory::View;
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_timing::requests::REPEATS_WITHIN;
use uuid::Uuid;

pub use self::commit::Commit;
pub use self::load::{Readers, load};
pub use self::loaded::{Loaded, RequestId};
pub use self::scope::Scope;

/// From this many members on, work on a group takes long enough to be kept out of everybody's way.
pub const LARGE: usize = 20_000;

/// Sends the statements about several alerts together, keeping those of small groups apart from those of bigger ones.
pub struct Batchers<S: Statement>([StatementBatcher<S>; 2]);

impl<S: Statement> Batchers<S> {
    pub fn new(pool: &Pool) -> Self {
        Self([StatementBatcher::new(pool), StatementBatcher::new(pool)])
    }

    async fn run(&self, work: S, members: usize) -> anyhow::Result<(S, S::Output)> {
        match members {
            ..=MOST_MEMBERS_TO_SHARE => self.0[0].join(work).await,
            LARGE.. => self.0[1].run(work, members).await,
            _ => self.0[1].join(work).await,
        }
    }
}

/// Waits until the standby has an accepted request too, and says whether it is still there. A primary that restarts
/// shows commits that the standby never got.
pub async fn confirm(pool: &Pool, key: Uuid) -> sqlx::Result<bool> {
    let done = sqlx::query("UPDATE requests SET key = key WHERE key = $1").bind(key).execute(pool).await?;
    Ok(done.rows_affected() == 1)
}

/// The key of each request that has been accepted so lately, with its age.
pub async fn accepted_within(pool: &Pool, length: Duration) -> sqlx::Result<Vec<(Uuid, Duration)>> {
    let query = "SELECT key, (extract(epoch FROM now() - accepted_at) * 1e6)::bigint FROM requests
                 WHERE accepted_at > now() - $1 * interval '1 microsecond'";
    let rows: Vec<(Uuid, i64)> = sqlx::query_as(query).bind(length.as_micros() as i64).fetch_all(pool).await?;
    Ok(rows.into_iter().map(|(key, age)| (key, tocsin_timing::duration(age))).collect())
}

/// Some of the groups that have a deadline behind them, or members who may be late for an alert. Each comes with
/// whether that is so of its members.
pub async fn due_groups(pool: &Pool, directory: &View) -> sqlx::Result<Vec<(GroupId, bool)>> {
    let query = "SELECT group_id, coalesce(checked_with < $1, false) FROM (
                     (SELECT group_id, checked_with FROM group_states WHERE due_at <= now() ORDER BY due_at LIMIT 128)
                     UNION (SELECT group_id, checked_with FROM group_states WHERE checked_with < $1 LIMIT 128)) due";
    let rows: Vec<(String, bool)> = sqlx::query_as(query).bind(directory.version).fetch_all(pool).await?;
    rows.into_iter().map(|(group, is_late)| Ok((parsed(&group)?, is_late))).collect()
}

/// The alerts that stand for a user: each group, with their originators.
pub async fn alerts_addressed_to(pool: &Pool, user: &McpttId) -> sqlx::Result<Vec<(GroupId, Vec<McpttId>)>> {
    let query = "SELECT group_id, string_agg(originator, ' ') FROM alerts
                 WHERE cancelled_at IS NULL AND $1 = ANY(recipients) GROUP BY group_id";
    let rows: Vec<(String, String)> = sqlx::query_as(query).bind(user.as_str()).fetch_all(pool).await?;
    rows.into_iter().map(|(group, originators)| Ok((parsed(&group)?, split(&originators)?))).collect()
}

/// The ID of a user's standing alert or, without a user, of an adhoc group's.
pub async fn standing_alert(pool: &Pool, group: &GroupId, originator: Option<&McpttId>) -> sqlx::Result<Option<Uuid>> {
    let query = "SELECT id FROM alerts WHERE group_id = $1 AND originator = coalesce($2, originator) AND cancelled_at IS NULL LIMIT 1";
    sqlx::query_scalar(query).bind(group.as_str()).bind(originator.map(|it| it.as_str())).fetch_optional(pool).await
}

/// The adhoc groups whose latest matches have not been acted on.
pub async fn rematched_groups(pool: &Pool) -> sqlx::Result<Vec<GroupId>> {
    let query =
        "SELECT coalesce(string_agg(group_id, ' '), '') FROM adhoc_groups JOIN determination_matches USING (group_id)
                 WHERE adhoc_groups.revision <> determination_matches.revision";
    split(&sqlx::query_scalar::<_, String>(query).fetch_one(pool).await?)
}

/// Removes requests that are too old to be repeated, and what is left of adhoc groups that are long over.
pub async fn tidy(pool: &Pool) -> sqlx::Result<()> {
    let query = "WITH old AS (DELETE FROM requests WHERE accepted_at < now() - $1),
                 overtaken AS (DELETE FROM partner_cancellations WHERE at < now() - $1),
                 forgotten AS (
                     DELETE FROM group_states WHERE forgotten_at < now() - interval '1 minute'
                         AND NOT EXISTS (SELECT FROM outbox WHERE outbox.group_id = group_states.group_id)
                         AND NOT EXISTS (SELECT FROM unannounced_ends)
                     RETURNING group_id)
                 DELETE FROM alert_versions WHERE group_id = ANY(ARRAY(TABLE forgotten))";
    sqlx::query(query).bind(REPEATS_WITHIN).execute(pool).await?;
    sqlx::query("SELECT forget_ended_legs()").execute(pool).await.map(drop)
}
