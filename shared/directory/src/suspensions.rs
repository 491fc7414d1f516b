//! Users who are cut off, as after the loss of a phone. That is kept apart from their profiles, so no import lifts it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use sqlx::QueryBuilder;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_database::{Pool, parsed};
use tocsin_mcptt::{McpttId, PublicIdentity};

/// An SQL expression that differs whenever the suspended users do.
pub(crate) const VERSION: &str =
    "(SELECT ARRAY[count(*), coalesce(sum(number), 0)]::bigint[] FROM suspensions WHERE number > 0)";

/// Who is suspended.
#[derive(Debug, Default)]
pub struct Suspensions {
    pub(crate) version: Vec<i64>,
    /// The users.
    pub users: Arc<HashSet<McpttId>>,
    by_identity: HashMap<PublicIdentity, McpttId>,
}

impl Suspensions {
    /// Whether a user is.
    pub fn has(&self, user: &McpttId) -> bool {
        !self.users.is_empty() && self.users.contains(user)
    }

    /// The one whom a token had bound to any of these identities.
    pub fn once_at(&self, identities: &[PublicIdentity]) -> Option<&McpttId> {
        identities.iter().find_map(|identity| self.by_identity.get(identity))
    }

    pub(crate) async fn read(pool: &Pool, version: Vec<i64>) -> sqlx::Result<Self> {
        let query = sqlx::query_as("SELECT user_id, identities FROM suspensions WHERE number > 0");
        let rows: Vec<(String, Vec<String>)> = query.fetch_all(pool).await?;
        let (mut users, mut by_identity) = (HashSet::new(), HashMap::new());
        for (user, identities) in rows {
            let user: McpttId = parsed(&user)?;
            by_identity.extend(identities.iter().filter_map(|identity| Some((identity.parse().ok()?, user.clone()))));
            users.insert(user);
        }
        Ok(Self { version, users: users.into(), by_identity })
    }
}

/// Suspends a user. If they are already, only the reason changes.
pub async fn suspend(pool: &Pool, user: &McpttId, reason: &str, caller: &str) -> sqlx::Result<()> {
    let mut query = QueryBuilder::new(
        "WITH decided AS (INSERT INTO suspensions AS old (user_id, reason, suspended_by, identities) VALUES (",
    );
    query.separated(", ").push_bind(user.as_str()).push_bind(reason).push_bind(caller);
    query.push(
        ", ARRAY(SELECT public_identity FROM participating_bindings WHERE user_id = $1))
         ON CONFLICT (user_id) DO UPDATE SET reason = excluded.reason WHERE old.reason <> excluded.reason RETURNING user_id)",
    );
    audit::push_sql(&mut query, &[Entry::new(Action::UserSuspended, caller, "api", user).with_detail(reason)]);
    query.push(" SELECT").build().execute(pool).await.map(drop)
}

/// Gives whether the user was suspended.
pub async fn lift_suspension(pool: &Pool, user: &McpttId, caller: &str) -> sqlx::Result<bool> {
    let mut query = QueryBuilder::new("WITH decided AS (DELETE FROM suspensions WHERE user_id = ");
    query.push_bind(user.as_str()).push(" RETURNING user_id)");
    audit::push_sql(&mut query, &[Entry::new(Action::SuspensionLifted, caller, "api", user)]);
    Ok(query.push(" SELECT FROM decided").build().fetch_optional(pool).await?.is_some())
}
