//! Implicit affiliation, as it counts towards N2 (TS 24.379 9.2.2.2.11 to 9.2.2.2.14).

use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::Pool;
use tocsin_store::directory::Profile;
use uuid::Uuid;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Affiliated,
    /// The controlling function's answer will decide.
    Affiliating,
    /// The user has N2 other affiliations.
    TooMany,
}

/// 9.2.2.2.11 and 9.2.2.2.12. Should this replica die before it settles the affiliation, that expires.
///
/// Two requests at the same instant can both take the last place, which 12.1.2.1 note 4 allows in an emergency.
pub async fn begin(pool: &Pool, user: &Profile, group: &GroupId, request: Uuid) -> sqlx::Result<Standing> {
    let (is_affiliated, has_room): (bool, bool) = sqlx::query_as(
        "WITH held AS (
             SELECT group_id, true AS is_complete FROM group_members WHERE user_id = $1 AND affiliated
             UNION ALL
             SELECT group_id, pending_until IS NULL FROM user_affiliations
             WHERE user_id = $1 AND coalesce(pending_until > now(), true)),
         standing AS (
             SELECT coalesce(bool_or(group_id = $2 AND is_complete), false) AS is_affiliated,
                    coalesce(count(DISTINCT group_id) FILTER (WHERE group_id <> $2) < $3, true) AS has_room
             FROM held),
         begun AS (
             INSERT INTO user_affiliations (user_id, group_id, request, pending_until)
             SELECT $1, $2, $4, now() + interval '30 seconds' FROM standing WHERE has_room AND NOT is_affiliated
             ON CONFLICT (user_id, group_id) DO UPDATE SET request = $4, pending_until = excluded.pending_until
             WHERE user_affiliations.pending_until IS NOT NULL)
         SELECT * FROM standing",
    )
    .bind(user.id.as_str())
    .bind(group.as_str())
    .bind(user.max_affiliations.map(i64::from))
    .bind(request)
    .fetch_one(pool)
    .await?;
    Ok(match (is_affiliated, has_room) {
        (true, _) => Standing::Affiliated,
        (false, true) => Standing::Affiliating,
        (false, false) => Standing::TooMany,
    })
}

/// Completes the affiliation (9.2.2.2.13), or undoes it (9.2.2.2.14) unless another request has taken it over.
pub async fn settle(
    pool: &Pool,
    user: &McpttId,
    group: &GroupId,
    request: Uuid,
    is_accepted: bool,
) -> sqlx::Result<()> {
    let query = if is_accepted {
        sqlx::query(
            "INSERT INTO user_affiliations (user_id, group_id) VALUES ($1, $2)
             ON CONFLICT (user_id, group_id) DO UPDATE SET request = NULL, pending_until = NULL",
        )
        .bind(user.as_str())
        .bind(group.as_str())
    } else {
        sqlx::query("DELETE FROM user_affiliations WHERE user_id = $1 AND group_id = $2 AND request = $3")
            .bind(user.as_str())
            .bind(group.as_str())
            .bind(request)
    };
    query.execute(pool).await.map(drop)
}

pub async fn remove_expired(pool: &Pool) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM user_affiliations WHERE pending_until < now()").execute(pool).await.map(drop)
}
