//! Implicit affiliation, as it counts towards N2 (TS 24.379 9.2.2.2.11 to 9.2.2.2.14).

use anyhow::Result;
use tocsin_bus::{Affiliated, AffiliatedImplicitly, SipResponse};
use tocsin_database::{Pool, within_deadline};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{GroupId, McpttId, Warning};
use tocsin_timing::requests::WAIT_BRIEFLY;
use tokio::time::timeout;
use uuid::Uuid;

use crate::service::Participating;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Standing {
    Affiliated,
    /// The controlling function's answer will decide.
    Affiliating,
    /// The user has N2 other affiliations.
    TooMany,
}

/// Passes a request on, and affiliates its sender to the group if it is accepted. A user at N2 gets 486/102 instead.
pub async fn implicitly(
    service: &Participating,
    directory: &View,
    user: &Profile,
    group: &GroupId,
    key: Uuid,
    passing: impl Future<Output = Result<SipResponse>>,
) -> Result<SipResponse> {
    let definition = within_deadline(directory.group(group)).await?;
    let standing = match &definition {
        Some(definition) if definition.affiliates(&user.id) => Standing::Affiliated,
        // An emergency does not wait for the database to count towards N2 (12.1.2.1 note 4).
        _ if service.bus.has_jetstream() => {
            directory.briefly(begin(&service.pool, user, group, key)).await.unwrap_or(Standing::Affiliating)
        }
        _ => within_deadline(begin(&service.pool, user, group, key)).await?,
    };
    let response = match standing {
        Standing::Affiliated => return passing.await,
        Standing::TooMany => return Ok(Warning::TooManyAffiliations.into()),
        Standing::Affiliating => passing.await,
    };
    // An INVITE that is on its way to a partner is settled with its response.
    if response.as_ref().is_ok_and(|response| response.forward.is_some()) {
        return response;
    }
    // A user may cancel on a group without being its member.
    let is_eligible = definition.is_none_or(|definition| definition.members.contains(&user.id));
    let is_accepted = is_eligible && response.as_ref().is_ok_and(|response| response.status < 300);
    let _ = timeout(WAIT_BRIEFLY, tokio::spawn(conclude(service, &user.id, group, key, is_accepted))).await;
    response
}

pub fn conclude(
    service: &Participating,
    user: &McpttId,
    group: &GroupId,
    key: Uuid,
    is_accepted: bool,
) -> impl Future<Output = ()> + use<> {
    let (pool, bus, user, group) = (service.pool.clone(), service.bus.clone(), user.clone(), group.clone());
    async move {
        match within_deadline(settle(&pool, &user, &group, key, is_accepted)).await {
            Ok(()) if is_accepted => {
                let _ = bus.publish(&Affiliated(group)).await;
                let _ = bus.publish(&AffiliatedImplicitly(user)).await;
            }
            Ok(()) => {}
            Err(error) => tracing::warn!(%error, %user, %group, "an implicit affiliation is left to expire"),
        }
    }
}

/// Notes what a controlling function has made of a PUBLISH.
pub async fn record(service: &Participating, user: &McpttId, group: &GroupId, is_affiliated: bool) -> sqlx::Result<()> {
    if is_affiliated {
        settle(&service.pool, user, group, Uuid::nil(), true).await?;
    } else {
        let query = sqlx::query("DELETE FROM user_affiliations WHERE user_id = $1 AND group_id = $2");
        query.bind(user.as_str()).bind(group.as_str()).execute(&service.pool).await?;
    }
    let _ = service.bus.publish(&Affiliated(group.clone())).await;
    Ok(())
}

/// 9.2.2.2.11 and 9.2.2.2.12. Should this replica die before it settles the affiliation, that expires.
///
/// Two requests at the same instant can both take the last place, which 12.1.2.1 note 4 allows in an emergency.
async fn begin(pool: &Pool, user: &Profile, group: &GroupId, request: Uuid) -> sqlx::Result<Standing> {
    let (is_affiliated, has_room): (bool, bool) = sqlx::query_as(
        "WITH held AS (
             SELECT group_id, true AS is_complete FROM group_members WHERE user_id = $1 AND affiliated
                 AND NOT EXISTS (SELECT FROM controlling_deaffiliations WHERE group_id = group_members.group_id AND user_id = $1)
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
async fn settle(pool: &Pool, user: &McpttId, group: &GroupId, request: Uuid, is_accepted: bool) -> sqlx::Result<()> {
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
