//! Users' clients: where they are bound, and their functional aliases.

use sqlx::types::Json;
use tocsin_mcptt::protection::{Key, Octets};
use tocsin_mcptt::{McpttId, PublicIdentity, Uri};

use crate::{Alias, View};
use tocsin_database::{joined, parsed, split};

/// A client that an access token or the upload of a key has bound (TS 24.379 7.3). A standing binding is in the profile instead.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// Its user.
    pub user: McpttId,
    /// Its client ID.
    pub client: String,
    /// Where it is reached.
    pub identity: PublicIdentity,
    /// Whether its user answers calls by hand.
    pub is_manual: bool,
    /// The CSK that it has uploaded.
    pub key: Option<Key>,
}

impl View {
    /// These users' bindings, the latest first, as PostgreSQL has them now.
    pub async fn bindings<'a>(&self, users: impl IntoIterator<Item = &'a McpttId>) -> sqlx::Result<Vec<Binding>> {
        let query = "SELECT user_id, client_id, public_identity, is_manual, uploaded_key FROM participating_bindings
                     WHERE user_id = ANY(string_to_array($1, ' ')) AND expires_at > now() ORDER BY authorised_at DESC";
        type Row = (String, String, String, bool, Option<Json<Key>>);
        let rows: Vec<Row> = sqlx::query_as(query).bind(joined(users)).fetch_all(&self.pool).await?;
        let binding = |(user, client, identity, is_manual, key): Row| {
            Ok(Binding {
                user: parsed(&user)?,
                client,
                identity: parsed(&identity)?,
                is_manual,
                key: key.map(|it| it.0),
            })
        };
        rows.into_iter().map(binding).collect()
    }

    /// Those of these users who are bound to more than one public identity.
    pub async fn with_several_clients<'a>(
        &self,
        users: impl IntoIterator<Item = &'a McpttId>,
    ) -> sqlx::Result<Vec<McpttId>> {
        let query = "SELECT coalesce(string_agg(id, ' '), '') FROM (
                         SELECT id FROM participating_bindings JOIN users ON id = user_id
                         WHERE user_id = ANY(string_to_array($1, ' ')) AND expires_at > now() GROUP BY id
                         HAVING count(DISTINCT participating_bindings.public_identity) > 1 OR bool_or(participating_bindings.public_identity <> users.public_identity)) several";
        split(&sqlx::query_scalar::<_, String>(query).bind(joined(users)).fetch_one(&self.pool).await?)
    }

    /// The users who have a key of this ID.
    pub async fn owners_of_key(&self, id: Octets<4>) -> sqlx::Result<Vec<McpttId>> {
        let query = "SELECT coalesce(string_agg(user_id, ' '), '') FROM user_keys WHERE id = $1";
        split(&sqlx::query_scalar::<_, String>(query).bind(String::from(id)).fetch_one(&self.pool).await?)
    }

    /// A functional alias.
    pub async fn alias(&self, id: &Uri) -> sqlx::Result<Option<Alias>> {
        let entry = sqlx::query_scalar("SELECT entry FROM aliases WHERE id = $1").bind(id.as_str());
        Ok(entry.fetch_optional(&self.pool).await?.map(|Json(alias)| alias))
    }

    /// Those of these IDs that are functional aliases, each with its holders.
    pub async fn alias_holders<'a, T: std::ops::Deref<Target = Uri> + 'a>(
        &self,
        ids: impl IntoIterator<Item = &'a T>,
    ) -> sqlx::Result<Vec<(Uri, Vec<McpttId>)>> {
        let query =
            "SELECT id, coalesce(string_agg(user_id, ' '), '') FROM aliases LEFT JOIN participating_alias_holders ON alias = id
                     WHERE id = ANY(string_to_array($1, ' ')) GROUP BY id";
        let rows: Vec<(String, String)> = sqlx::query_as(query).bind(joined(ids)).fetch_all(&self.pool).await?;
        rows.iter().map(|(alias, holders)| Ok((parsed(alias)?, split(holders)?))).collect()
    }

    /// The alias that a user has named, if it is active for them. Only then is it passed on.
    pub async fn if_active(&self, user: &McpttId, alias: Option<Uri>) -> sqlx::Result<Option<Uri>> {
        let Some(alias) = alias else { return Ok(None) };
        let query = sqlx::query("SELECT FROM participating_alias_holders WHERE alias = $1 AND user_id = $2")
            .bind(alias.as_str())
            .bind(user.as_str());
        let is_held = self.unless_away(query.fetch_optional(&self.pool)).await.map(|row| row.is_some());
        Ok(is_held.unwrap_or_else(|_| self.known_holders(&alias).contains(user)).then_some(alias))
    }
}
