//! Attempts that ended without a report. Nobody knows whether their messages arrived, nor when.

use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use super::Bits;
use crate::{Pool, parsed};

/// Such attempts at one batch, so long ago that their messages can no longer be on their way.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Doubt {
    batch: Uuid,
    attempt: i32,
    /// The group.
    pub group: GroupId,
    /// The letter's message.
    pub message: String,
    /// Those to whom it may have gone.
    pub members: Vec<McpttId>,
}

impl Doubt {
    /// Some that are due. Any that is not dismissed is due again after a while.
    pub async fn claim(pool: &Pool) -> sqlx::Result<Vec<Self>> {
        let query = "UPDATE doubts SET due_at = now() + interval '10 s' WHERE batch IN (
                         SELECT batch FROM doubts WHERE due_at <= now() ORDER BY due_at LIMIT 128 FOR UPDATE SKIP LOCKED)
                     RETURNING batch, attempt, group_id, message, members, unreported::text";
        let rows: Vec<(Uuid, i32, String, String, String, Bits)> = sqlx::query_as(query).fetch_all(pool).await?;
        let read = |(batch, attempt, group, message, members, unreported): (_, _, String, _, String, Bits)| {
            let members = members.split(' ').enumerate().filter(|(slot, _)| unreported.has(*slot));
            let members = members.map(|(_, member)| parsed(member)).collect::<sqlx::Result<_>>()?;
            Ok(Self { batch, attempt, group: parsed(&group)?, message, members })
        };
        rows.into_iter().map(read).collect()
    }

    /// It has been dealt with.
    pub async fn dismiss(&self, pool: &Pool) -> sqlx::Result<()> {
        let query = "DELETE FROM doubts WHERE batch = $1 AND attempt = $2";
        sqlx::query(query).bind(self.batch).bind(self.attempt).execute(pool).await.map(drop)
    }
}
