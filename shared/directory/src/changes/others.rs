//! Writes the service's settings, partners, aliases, webhooks and areas.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::Value;
use sqlx::PgConnection;
use sqlx::types::Json;

use super::references::Resolved;
use super::report::{Difference, Differences, Verb};
use super::{Imported, json};
use crate::DirectoryFile;
use crate::webhook::MAX_WEBHOOKS;

pub async fn write(
    connection: &mut PgConnection,
    files: &[Resolved<'_>],
    version: i64,
    imported: &mut Imported,
    differences: &mut Differences,
) -> Result<()> {
    let before = if differences.are_wanted() { Some(entries(connection).await?) } else { None };
    let mut areas = BTreeMap::new();
    for file in files {
        write_entries(connection, file, version).await?;
        areas.extend(file.file.areas.iter().map(|area| (area.key(), area)));
        imported.groups += file.groups.len();
        imported.aliases += file.aliases.len();
        imported.partners += file.partners.len();
        imported.areas += file.areas.len();
        imported.webhooks += file.webhooks.len();
    }
    let has_domain: bool =
        sqlx::query_scalar("SELECT service ? 'domain' FROM directory").fetch_one(&mut *connection).await?;
    if let Some(file) = files.first().filter(|_| !has_domain) {
        let advice = r#"add a file with {"service": {"domain": "example.org"}}"#;
        return Err(file.error(format_args!("service: \"domain\" is required in the first import; {advice}")).into());
    }
    if let Some(before) = before {
        let between = |((kind, id), new): ((&'static str, String), Value)| {
            Difference::between(kind, &id, before.get(&(kind, id.clone())).unwrap_or_default(), &new)
        };
        differences.extend(entries(connection).await?.into_iter().filter_map(between));
    }
    for (key, area) in areas {
        let query = "INSERT INTO areas AS old VALUES ($1, $2::json, $3)
                     ON CONFLICT (name) DO UPDATE SET area = excluded.area, version = $3 WHERE old.area::text <> $2::text
                     RETURNING NOT EXISTS (SELECT FROM areas WHERE name = $1)";
        let is_new: Option<bool> = sqlx::query_scalar(query)
            .bind(&key)
            .bind(json(area)?)
            .bind(version)
            .fetch_optional(&mut *connection)
            .await?;
        let verb = is_new.map(|is_new| if is_new { Verb::Add } else { Verb::Change });
        differences.extend(verb.map(|verb| Difference::new(verb, "area", format_args!("area:{key}"))));
    }
    Ok(())
}

/// All of them but the areas, by kind and ID.
async fn entries(connection: &mut PgConnection) -> sqlx::Result<BTreeMap<(&'static str, String), Value>> {
    let mut all = BTreeMap::new();
    for (kind, query) in [
        ("service", "SELECT 'service', service FROM directory"),
        ("partner", "SELECT domain, entry FROM partners"),
        ("alias", "SELECT id, entry FROM aliases"),
        ("webhook", "SELECT 'webhook:' || id, entry FROM webhooks"),
    ] {
        let rows: Vec<(String, Json<Value>)> = sqlx::query_as(query).fetch_all(&mut *connection).await?;
        all.extend(rows.into_iter().map(|(id, Json(entry))| ((kind, id), entry)));
    }
    Ok(all)
}

async fn write_entries(connection: &mut PgConnection, file: &DirectoryFile, version: i64) -> Result<()> {
    let query = "
        WITH settings AS (UPDATE directory SET service = service || jsonb_strip_nulls($1::jsonb)),
        others AS (
            INSERT INTO partners SELECT entry->>'domain', entry FROM jsonb_array_elements($2::jsonb) entry
            ON CONFLICT (domain) DO UPDATE SET entry = excluded.entry)
        INSERT INTO aliases SELECT entry->>'id', entry FROM jsonb_array_elements($3::jsonb) entry
        ON CONFLICT (id) DO UPDATE SET entry = excluded.entry RETURNING id";
    let query = sqlx::query_scalar(query).bind(json(&file.service)?).bind(json(&file.partners)?);
    let aliases: Vec<String> = query.bind(json(&file.aliases)?).fetch_all(&mut *connection).await?;
    let query = "SELECT participating_wake(ARRAY(SELECT participating_drop_former_holders($1)))";
    sqlx::query(query).bind(aliases).execute(&mut *connection).await?;
    if !file.webhooks.is_empty() {
        let query = "INSERT INTO webhooks (id, entry, version)
                     SELECT entry->>'id', entry, $2 FROM jsonb_array_elements(jsonb_strip_nulls($1::jsonb)) entry
                     ON CONFLICT (id) DO UPDATE SET (entry, version) = (excluded.entry, excluded.version)";
        sqlx::query(query).bind(json(&file.webhooks)?).bind(version).execute(&mut *connection).await?;
        let count: i64 = sqlx::query_scalar("SELECT count(*) FROM webhooks").fetch_one(&mut *connection).await?;
        ensure!(count <= MAX_WEBHOOKS, file.error(format_args!("webhooks: there would be over {MAX_WEBHOOKS}")));
    }
    Ok(())
}
