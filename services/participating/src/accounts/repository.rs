//! Reads an account in one statement, and commits a change to it in another.

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_bus::BindingsChanged;
use tocsin_database::{Pool, joined, parsed, split};
use tocsin_mcptt::{McpttId, PublicIdentity};

use super::account::{Account, Facts};
use super::{documents, notification, rosters};
use crate::service::Participating;

#[derive(sqlx::FromRow)]
struct Row {
    now: i64,
    version: i64,
    state: Option<String>,
    due_at: Option<i64>,
    standing: Option<String>,
    provisioned: String,
    affiliated: String,
    held: String,
    /// By client.
    keys: Option<Json<serde_json::Value>>,
    topics: Option<Vec<String>>,
    directory_version: i64,
}

const LOAD: &str = "
    WITH provisioned AS (SELECT group_id FROM group_members WHERE user_id = $1 AND affiliated)
    SELECT (extract(epoch FROM now()) * 1e6)::bigint AS now, coalesce(version, 0) AS version, state, topics,
        (SELECT version FROM directory) AS directory_version,
        (extract(epoch FROM due_at) * 1e6)::bigint AS due_at,
        (SELECT public_identity FROM users WHERE id = $1) AS standing,
        (SELECT jsonb_object_agg(client_id, uploaded_key) FROM bindings WHERE user_id = $1) AS keys,
        (SELECT coalesce(string_agg(group_id, ' '), '') FROM provisioned) AS provisioned,
        (SELECT coalesce(string_agg(group_id, ' '), '') FROM (
             SELECT group_id FROM provisioned
             WHERE NOT EXISTS (SELECT FROM controlling_deaffiliations WHERE group_id = provisioned.group_id AND user_id = $1)
             UNION SELECT group_id FROM controlling_affiliations WHERE user_id = $1
             UNION SELECT group_id FROM user_affiliations
             WHERE user_id = $1 AND pending_until IS NULL AND NOT EXISTS (SELECT FROM groups WHERE id = group_id)) every) AS affiliated,
        (SELECT coalesce(string_agg(alias, ' '), '') FROM alias_holders WHERE user_id = $1) AS held
    FROM (SELECT) one LEFT JOIN accounts ON user_id = $1";

const COMMIT: &str = "
    WITH decided AS (
        INSERT INTO accounts AS old (user_id, version, state, due_at, is_bound, topics)
        VALUES ($1, $2 + 1, $3, to_timestamp($4 / 1e6), jsonb_array_length($5) > 0, $6)
        ON CONFLICT (user_id) DO UPDATE
        SET (version, state, due_at, is_bound) = (excluded.version, excluded.state, excluded.due_at, excluded.is_bound),
            topics = excluded.topics, since = CASE WHEN old.is_bound = excluded.is_bound THEN old.since ELSE now() END
        WHERE old.version = $2 RETURNING user_id),
    clients AS (
        SELECT user_id, it->>0 AS id, it->>1 AS identity, (it->2->'is_manual')::boolean AS is_manual,
               to_timestamp((it->2->'at')::bigint / 1e6) AS at, to_timestamp((it->2->'expires_at')::bigint / 1e6) AS until,
               nullif(it->3, 'null') AS key
        FROM decided, jsonb_array_elements($5) it),
    unbound AS (
        DELETE FROM bindings USING decided WHERE bindings.user_id = decided.user_id AND client_id NOT IN (SELECT id FROM clients)),
    bound AS (
        INSERT INTO bindings AS old TABLE clients ON CONFLICT (user_id, client_id) DO UPDATE
        SET (public_identity, is_manual, authorised_at, expires_at, uploaded_key) =
            (excluded.public_identity, excluded.is_manual, excluded.authorised_at, excluded.expires_at, excluded.uploaded_key)
        WHERE old IS DISTINCT FROM excluded)
    SELECT FROM decided";

/// Applies a change, again if another replica commits first. An account that stays as it was is not written.
pub async fn update<T>(
    service: &Participating,
    user: &McpttId,
    change: impl Fn(&mut Account, &Facts) -> T,
) -> Result<T> {
    loop {
        let row: Row = sqlx::query_as(LOAD).bind(user.as_str()).fetch_one(&service.pool).await?;
        let mut facts = Facts {
            user: user.clone(),
            now: row.now,
            standing: row.standing.as_deref().map(parsed).transpose()?,
            provisioned: split(&row.provisioned)?.into_iter().collect(),
            affiliated: split(&row.affiliated)?.into_iter().collect(),
            held: split(&row.held)?.into_iter().collect(),
            rosters: Default::default(),
            documents: None,
            topics: Default::default(),
        };
        let mut before: Account = row.state.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
        // A key that is sealed under one which is gone must not keep its client from uploading another.
        for (id, client) in &mut before.clients {
            client.key = row.keys.as_ref().and_then(|keys| Deserialize::deserialize(&keys[id]).ok());
        }
        rosters::load(service, &before, &mut facts).await?;
        documents::load(service, &before, row.directory_version, &mut facts).await?;
        let mut account = before.clone();
        account.expire(&facts);
        let outcome = change(&mut account, &facts);
        let due_at = account.due_at().into_iter().chain(notification::due_at(&account, &facts)).min();
        // The tasks that a dead replica had begun are due when its lease ends.
        let due_at = due_at.map(|at| at.max(account.leased_until));
        let is_spuriously_due = row.due_at.is_some_and(|at| at <= row.now) && due_at.is_none_or(|at| at > row.now);
        let follows = account.subscriptions.iter().any(|subscription| !subscription.resources.is_empty());
        let topics = follows.then(|| Vec::from_iter(facts.topics.iter().cloned()));
        if account == before && !is_spuriously_due && topics == row.topics {
            return Ok(outcome);
        }
        let commit = sqlx::query(COMMIT)
            .bind(user.as_str())
            .bind(row.version)
            .bind(serde_json::to_string(&account)?)
            .bind(due_at)
            .bind(Json(Vec::from_iter(
                account.authorised().map(|(id, at, terms)| (id, at, terms, &account.clients[id].key)),
            )))
            .bind(topics);
        if commit.fetch_optional(&service.pool).await?.is_some() {
            if before.authorised().next().is_some() != account.authorised().next().is_some() {
                let _ = service.bus.publish(&BindingsChanged).await;
            }
            return Ok(outcome);
        }
    }
}

/// Has an account looked at again, because its facts have changed.
pub async fn wake(pool: &Pool, user: &McpttId) -> sqlx::Result<()> {
    let query = "UPDATE accounts SET due_at = now(), version = version + 1 WHERE user_id = $1";
    sqlx::query(query).bind(user.as_str()).execute(pool).await.map(drop)
}

/// Some of the accounts that have a deadline behind them. Of many, they are drawn by lot, or all replicas would work on the same.
pub async fn due(pool: &Pool) -> sqlx::Result<Vec<McpttId>> {
    let query = "SELECT coalesce(string_agg(user_id, ' '), '') FROM (
                     SELECT * FROM (SELECT user_id FROM accounts WHERE due_at <= now() ORDER BY due_at LIMIT 2048) oldest
                     ORDER BY random() LIMIT 128) due";
    split(&sqlx::query_scalar::<_, String>(query).fetch_one(pool).await?)
}

/// The users whom tokens have bound to any of these identities.
pub async fn users_at(pool: &Pool, identities: &[PublicIdentity]) -> sqlx::Result<Vec<McpttId>> {
    let query = "SELECT coalesce(string_agg(DISTINCT user_id, ' '), '') FROM bindings WHERE public_identity = ANY(string_to_array($1, ' '))";
    split(&sqlx::query_scalar::<_, String>(query).bind(joined(identities)).fetch_one(pool).await?)
}
