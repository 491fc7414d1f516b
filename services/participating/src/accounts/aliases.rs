//! Who gets a functional alias (TS 24.379 9A.2.2.3.3). Only this system's own aliases are known.

use anyhow::Result;
use tocsin_bus::Affiliated;
use tocsin_database::{Pool, parsed};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{McpttId, Permission, Uri};

use super::account::Outcome;
use super::repository;
use crate::service::Participating;

/// Whether the user's profile lists each alias, or each alias the user.
pub async fn may_change(directory: &View, user: &Profile, aliases: &[Uri]) -> Result<bool> {
    for alias in aliases.iter().filter(|alias| !user.aliases.iter().flatten().any(|listed| listed == *alias)) {
        if !directory.alias(alias).await?.is_some_and(|alias| alias.users.contains(&user.id)) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub async fn change(
    service: &Participating,
    directory: &View,
    user: &McpttId,
    id: &Uri,
    is_wanted: bool,
    takes_over: bool,
) -> Result<Outcome> {
    let alias = directory.alias(id).await?.filter(|alias| is_wanted && alias.users.contains(user));
    let outcome =
        match alias {
            None => {
                let query = sqlx::query("DELETE FROM alias_holders WHERE alias = $1 AND user_id = $2");
                query.bind(id.as_str()).bind(user.as_str()).execute(&service.pool).await?;
                if is_wanted { Outcome::Refused } else { Outcome::Done }
            }
            Some(alias) if take_seat(&service.pool, id, user, alias.max_activations).await? => Outcome::Done,
            Some(alias)
                if alias.take_over
                    && directory.user(user).await?.is_some_and(|it| it.may(Permission::TakeOverAlias)) =>
            {
                if takes_over { take_over(&service.pool, id, user).await? } else { Outcome::Contested }
            }
            Some(_) => Outcome::Refused,
        };
    let _ = service.bus.publish(&Affiliated(id.clone().into())).await;
    Ok(outcome)
}

/// Gives whether the user holds the alias now.
async fn take_seat(pool: &Pool, alias: &Uri, user: &McpttId, most: Option<u32>) -> sqlx::Result<bool> {
    let query = "
        WITH holders AS (SELECT user_id, seat FROM alias_holders WHERE alias = $1),
        room AS (SELECT coalesce(count(*) < $3, true) AS has_room, coalesce(bool_or(user_id = $2), false) AS holds, count(*) FROM holders),
        taken AS (
            INSERT INTO alias_holders (alias, user_id, seat)
            SELECT $1, $2, (SELECT min(free) FROM generate_series(0, count) free
                            WHERE $3 IS NOT NULL AND NOT EXISTS (SELECT FROM holders WHERE seat = free))
            FROM room WHERE has_room AND NOT holds ON CONFLICT DO NOTHING RETURNING seat)
        SELECT holds OR EXISTS (TABLE taken), has_room FROM room";
    loop {
        let query = sqlx::query_as(query).bind(alias.as_str()).bind(user.as_str()).bind(most.map(i64::from));
        match query.fetch_one(pool).await? {
            // Someone else has just taken that seat.
            (false, true) => {}
            (holds, _) => return Ok(holds),
        }
    }
}

/// From whoever has held it longest.
async fn take_over(pool: &Pool, alias: &Uri, user: &McpttId) -> Result<Outcome> {
    let query = "UPDATE alias_holders new SET user_id = $2, since = now()
                 FROM (SELECT user_id FROM alias_holders WHERE alias = $1 ORDER BY since LIMIT 1 FOR UPDATE) old
                 WHERE alias = $1 AND new.user_id = old.user_id RETURNING old.user_id";
    let loser: Option<String> =
        sqlx::query_scalar(query).bind(alias.as_str()).bind(user.as_str()).fetch_optional(pool).await?;
    let Some(loser) = loser else { return Ok(Outcome::Failed) };
    repository::wake(pool, &parsed(&loser)?).await?;
    Ok(Outcome::Done)
}
