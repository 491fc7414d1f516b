//! Every group. Its members are kept as text until the group is first used.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use parking_lot::RwLock;
use sqlx::types::Json;
use tocsin_database::{Pool, joined, parsed, split, within_deadline};
use tocsin_mcptt::{GroupId, McpttId};

use super::users::removed_since;
use crate::Group;

const PAGE: usize = 200;

#[derive(Default)]
pub struct Groups {
    /// The directory's version up to which all changes have been read.
    pub version: Option<i64>,
    pub entries: HashMap<GroupId, Arc<Entry>>,
}

#[derive(sqlx::FromRow)]
pub struct Entry {
    id: String,
    version: i64,
    document: Json<Box<serde_json::value::RawValue>>,
    affiliated: String,
    others: String,
    #[sqlx(skip)]
    group: OnceLock<Arc<Group>>,
}

impl Entry {
    pub fn group(&self) -> sqlx::Result<Arc<Group>> {
        if let Some(group) = self.group.get() {
            return Ok(group.clone());
        }
        let document = serde_json::from_str(self.document.get()).map_err(|error| sqlx::Error::Decode(error.into()))?;
        let mut affiliated: Vec<McpttId> = split(&self.affiliated)?;
        affiliated.sort_unstable();
        let members = affiliated.iter().cloned().chain(split(&self.others)?).collect();
        Ok(self.group.get_or_init(|| Arc::new(Group { document, members, affiliated })).clone())
    }

    fn has_any_of(&self, users: &HashSet<&str>) -> bool {
        !users.is_empty() && self.affiliated.split(' ').chain(self.others.split(' ')).any(|it| users.contains(it))
    }
}

pub async fn read(pool: &Pool, ids: &[GroupId]) -> sqlx::Result<Vec<Entry>> {
    let query = sqlx::query_as(
        "SELECT id, version, document, coalesce(affiliated, '') AS affiliated, coalesce(others, '') AS others FROM groups, LATERAL (
             SELECT string_agg(user_id, ' ') FILTER (WHERE affiliated) AS affiliated,
                    string_agg(user_id, ' ') FILTER (WHERE NOT affiliated) AS others
             FROM group_members WHERE group_id = id) members
         WHERE id = ANY(string_to_array($1, ' '))",
    );
    query.bind(joined(ids)).fetch_all(pool).await
}

/// Reads the groups that have changed, or have lost a member, up to this version of the directory.
pub async fn catch_up(groups: &RwLock<Groups>, pool: &Pool, version: i64) -> Result<()> {
    let known = groups.read().version;
    let removed = removed_since(pool, known.unwrap_or(i64::MAX)).await?;
    let removed: HashSet<&str> = removed.iter().map(|user| user.as_str()).collect();
    let query = sqlx::query_scalar("SELECT coalesce(json_object_agg(id, version), '{}') FROM groups WHERE id > ''");
    let Json(versions): Json<HashMap<GroupId, i64>> = within_deadline(query.fetch_one(pool)).await?;
    let is_stale = |id: &GroupId| {
        groups.read().entries.get(id).is_none_or(|entry| entry.version != versions[id] || entry.has_any_of(&removed))
    };
    let stale: Vec<GroupId> = versions.keys().filter(|id| is_stale(id)).cloned().collect();
    for ids in stale.chunks(PAGE) {
        for entry in within_deadline(read(pool, ids)).await? {
            groups.write().entries.insert(parsed(&entry.id)?, Arc::new(entry));
        }
    }
    let mut groups = groups.write();
    groups.entries.retain(|id, _| versions.contains_key(id));
    groups.version = Some(version);
    Ok(())
}
