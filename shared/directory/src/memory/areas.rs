//! Every area.

use std::collections::HashMap;

use anyhow::Result;
use parking_lot::RwLock;
use sqlx::types::Json;
use tocsin_database::{Pool, within_deadline};

use crate::Area;

#[derive(Default)]
pub struct Areas {
    /// The directory's version up to which all changes have been read.
    pub version: Option<i64>,
    /// By [`Area::key`].
    pub entries: HashMap<String, Area>,
}

pub async fn read(pool: &Pool, key: &str) -> sqlx::Result<Option<Area>> {
    let area = sqlx::query_scalar("SELECT area FROM areas WHERE name = $1").bind(key).fetch_optional(pool).await?;
    Ok(area.map(|Json(area)| area))
}

/// Reads those that have changed up to this version of the directory. One can take megabytes, so they are read singly.
pub async fn catch_up(areas: &RwLock<Areas>, pool: &Pool, version: i64) -> Result<()> {
    let known = areas.read().version.unwrap_or_default();
    let query = sqlx::query_scalar("SELECT coalesce(json_object_agg(name, version), '{}') FROM areas WHERE name >= ''");
    let Json(versions): Json<HashMap<String, i64>> = within_deadline(query.fetch_one(pool)).await?;
    for (key, _) in versions.iter().filter(|(_, version)| **version > known) {
        let area = within_deadline(read(pool, key)).await?;
        areas.write().entries.extend(area.map(|area| (key.clone(), area)));
    }
    let mut areas = areas.write();
    areas.entries.retain(|key, _| versions.contains_key(key));
    areas.version = Some(version);
    Ok(())
}
