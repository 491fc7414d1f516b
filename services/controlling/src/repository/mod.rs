//! The controlling service's tables. A group is read in one statement, and a decision about it committed in another.

mod commit;
mod load;
mod loaded;

use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::directory::View;
use tocsin_store::{MOST_MEMBERS_TOGETHER, Pool, Statement, Together, split};

pub use self::commit::Commit;
pub use self::load::{Read, Scope, load};
pub use self::loaded::{Loaded, Stamp};

/// From this many members on, work on a group takes long enough to be kept out of everybody's way.
pub const LARGE: usize = 20_000;

/// Sends the statements about several alerts together, keeping those of small groups apart from those of bigger ones.
pub struct Batchers<S: Statement>([Together<S>; 2]);

impl<S: Statement> Batchers<S> {
    pub fn new(pool: &Pool) -> Self {
        Self([Together::new(pool), Together::new(pool)])
    }

    async fn run(&self, work: S, members: usize) -> anyhow::Result<(S, S::Output)> {
        match members {
            ..=MOST_MEMBERS_TOGETHER => self.0[0].join(work).await,
            LARGE.. => self.0[1].run(work, members).await,
            _ => self.0[1].join(work).await,
        }
    }
}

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
                     AND NOT EXISTS (SELECT FROM outbox WHERE outbox.group_id = group_states.group_id)
                     AND NOT EXISTS (SELECT FROM unannounced_ends)";
    sqlx::query(query).execute(pool).await.map(drop)
}
