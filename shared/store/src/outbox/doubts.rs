//! Attempts that ended without a report. Nobody knows whether their messages arrived, nor when.

use tocsin_mcptt::{GroupId, McpttId};

use crate::{Pool, parsed, split};

/// One such attempt, so long ago that its messages can no longer be on their way.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Doubt {
    id: i64,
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
        let query = "UPDATE doubts SET due_at = now() + interval '10 s' WHERE id IN (
                         SELECT id FROM doubts WHERE due_at <= now() ORDER BY due_at LIMIT 128 FOR UPDATE SKIP LOCKED)
                     RETURNING id, group_id, message, members";
        let rows: Vec<(i64, String, String, String)> = sqlx::query_as(query).fetch_all(pool).await?;
        let read = |(id, group, message, members): (_, String, _, String)| {
            Ok(Self { id, group: parsed(&group)?, message, members: split(&members)? })
        };
        rows.into_iter().map(read).collect()
    }

    /// It has been dealt with.
    pub async fn dismiss(&self, pool: &Pool) -> sqlx::Result<()> {
        sqlx::query("DELETE FROM doubts WHERE id = $1").bind(self.id).execute(pool).await.map(drop)
    }
}
