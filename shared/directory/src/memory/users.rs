//! Every user. Most of a profile is the same for many users, and is kept once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::Result;
use parking_lot::RwLock;
use tocsin_database::{Pool, parsed, split, within_deadline};
use tocsin_mcptt::{McpttId, PublicIdentity};

use super::table::{Row, Table};
use crate::{Profile, Text};

const PAGE: i64 = 2000;
const ID: usize = 0;
const IDENTITY: usize = 1;
const NAME: usize = 2;

/// A profile apart from its user's own texts. It is nothing if this release cannot read it.
type Rest = Arc<Option<Profile>>;

#[derive(Default)]
pub struct Users {
    /// The directory's version up to which all changes have been read.
    pub version: Option<i64>,
    pub on_radio: Arc<HashSet<McpttId>>,
    table: Table<Rest, 2>,
    /// By their JSON.
    rests: HashMap<String, Rest>,
}

/// What sending to a user takes of their profile.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Address {
    /// Their standing binding.
    pub identity: Option<PublicIdentity>,
    /// The profile, if it has keys or requires protection.
    pub with_keys: Option<Arc<Profile>>,
}

impl Address {
    pub(crate) fn of(profile: Arc<Profile>) -> Self {
        Self { identity: profile.public_identity.clone(), with_keys: is_protected(&profile).then_some(profile) }
    }
}

impl Users {
    pub fn profile(&self, id: &McpttId) -> sqlx::Result<Option<Arc<Profile>>> {
        self.table.find(ID, id.as_str()).next().map(|row| profile(id.clone(), row)).transpose()
    }

    /// Nothing also for a user whose profile cannot be read, so that they keep nobody else from being told.
    pub fn address(&self, id: &McpttId) -> Option<Address> {
        let row = self.table.find(ID, id.as_str()).next()?;
        match is_protected(row.value.as_ref().as_ref()?) {
            true => profile(id.clone(), row).ok().map(Address::of),
            false => Some(Address { identity: optional(row.text(IDENTITY)).ok()?, with_keys: None }),
        }
    }

    /// The user whom the directory binds to an identity.
    pub fn at(&self, identity: &str) -> Option<McpttId> {
        self.table.find(IDENTITY, identity).next()?.text(ID).parse().ok()
    }

    /// Every standing binding, with its user.
    pub fn bindings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.table.rows().map(|row| (row.text(IDENTITY), row.text(ID)))
    }

    fn remove(&mut self, id: &McpttId) {
        self.table.remove(id.as_str());
        if self.on_radio.contains(id) {
            Arc::make_mut(&mut self.on_radio).remove(id);
        }
    }

    fn set(&mut self, id: McpttId, identity: &str, name: &str, rest: String) {
        self.remove(&id);
        let rest = self.rests.entry(rest).or_insert_with_key(|json| Arc::new(read_rest(&id, json))).clone();
        if rest.as_ref().as_ref().is_some_and(Profile::is_on_radio) {
            Arc::make_mut(&mut self.on_radio).insert(id.clone());
        }
        self.table.insert([id.as_str(), identity, name], rest);
    }
}

fn is_protected(profile: &Profile) -> bool {
    profile.keys.is_some() || profile.requires_protection()
}

fn optional(identity: &str) -> sqlx::Result<Option<PublicIdentity>> {
    (!identity.is_empty()).then(|| parsed(identity)).transpose()
}

fn profile(id: McpttId, row: &Row<Rest>) -> sqlx::Result<Arc<Profile>> {
    let unreadable = || sqlx::Error::Decode(format!("this release cannot read the profile of {id}").into());
    let rest = Option::clone(&row.value).ok_or_else(unreadable)?;
    let name = Some(row.text(NAME)).filter(|name| !name.is_empty()).and_then(|it| Text::try_from(it.to_owned()).ok());
    Ok(Arc::new(Profile { public_identity: optional(row.text(IDENTITY))?, id, name, ..rest }))
}

fn read_rest(id: &McpttId, json: &str) -> Option<Profile> {
    let mut fields: serde_json::Map<_, _> = serde_json::from_str(json).ok()?;
    fields.insert("id".into(), id.as_str().into());
    let profile = serde_json::from_value(fields.into()).ok();
    if profile.is_none() {
        tracing::error!(user = %id, "this release cannot read a user's profile, nor any like it; finish the upgrade");
    }
    profile
}

/// The users who have been removed since a version of the directory.
pub async fn removed_since(pool: &Pool, version: i64) -> Result<Vec<McpttId>> {
    let query = "SELECT coalesce(string_agg(id, ' '), '') FROM removed_users WHERE version > $1";
    Ok(split(&within_deadline::<String, _>(sqlx::query_scalar(query).bind(version).fetch_one(pool)).await?)?)
}

/// Reads what has changed up to this version of the directory, a page at a time.
pub async fn catch_up(users: &RwLock<Users>, pool: &Pool, version: i64) -> Result<()> {
    let known = users.read().version;
    // First, because a user may have been added again since.
    for id in removed_since(pool, known.unwrap_or(i64::MAX)).await? {
        users.write().remove(&id);
    }
    let mut after = (known.unwrap_or_default() + 1, String::new());
    loop {
        let query = sqlx::query_as(
            "SELECT version, id, coalesce(public_identity, ''), coalesce(profile->>'name', ''),
                    (profile - '{id, public_identity, name}'::text[])::text
             FROM users WHERE (version, id) > ($1, $2) ORDER BY version, id LIMIT $3",
        );
        let page: Vec<(i64, String, String, String, String)> =
            within_deadline(query.bind(after.0).bind(&after.1).bind(PAGE).fetch_all(pool)).await?;
        let (is_last, mut users) = (page.len() < PAGE as usize, users.write());
        for (version, id, identity, name, rest) in page {
            users.set(parsed(&id)?, &identity, &name, rest);
            after = (version, id);
        }
        if is_last {
            users.rests.retain(|_, rest| Arc::strong_count(rest) > 1);
            users.version = Some(version);
            return Ok(());
        }
    }
}
