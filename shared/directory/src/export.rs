//! The directory as a file that an import takes back.

use std::io::Write;

use anyhow::Result;
use sqlx::types::Json;
use sqlx::{Connection, PgConnection};

use crate::files::sheets;
use crate::{Area, Profile};

/// A group as a directory file has it, given its row.
pub const GROUP_JSON: &str = "jsonb_strip_nulls(document) || (
    SELECT jsonb_build_object('members', coalesce(jsonb_agg(user_id ORDER BY user_id), '[]'),
                              'affiliated', coalesce(jsonb_agg(user_id ORDER BY user_id) FILTER (WHERE affiliated), '[]'))
    FROM group_members WHERE group_id = id)";

/// Writes all of it as of one instant, keys and secrets included, with an entry on each line.
pub async fn export_json(connection: &mut PgConnection, mut out: impl Write) -> Result<()> {
    let mut snapshot = connection.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let service: String = sqlx::query_scalar("SELECT service::text FROM directory").fetch_one(&mut *snapshot).await?;
    write!(out, "{{\n\"service\": {service}")?;
    for (section, query) in [
        ("partners", "SELECT jsonb_strip_nulls(entry)::text FROM partners ORDER BY domain"),
        ("users", "SELECT profile::text FROM users ORDER BY id"),
        ("groups", &format!("SELECT ({GROUP_JSON})::text FROM groups ORDER BY id")),
        ("aliases", "SELECT jsonb_strip_nulls(entry)::text FROM aliases ORDER BY id"),
        ("areas", "SELECT area::text FROM areas ORDER BY name"),
        ("webhooks", "SELECT entry::text FROM webhooks ORDER BY id"),
    ] {
        let mut entries: Vec<String> = sqlx::query_scalar(sqlx::AssertSqlSafe(query)).fetch_all(&mut *snapshot).await?;
        // An earlier release does not know this section.
        if section == "webhooks" && entries.is_empty() {
            continue;
        }
        for entry in entries.iter_mut().filter(|_| section == "areas") {
            *entry = serde_json::from_str::<Area>(entry)?.to_feature().to_string();
        }
        write!(out, ",\n\"{section}\": [\n{}\n]", entries.join(",\n"))?;
    }
    writeln!(out, "\n}}")?;
    Ok(out.flush()?)
}

/// Writes the users, without their keys.
pub async fn export_csv(connection: &mut PgConnection, out: impl Write) -> Result<()> {
    let users: Vec<Json<Profile>> =
        sqlx::query_scalar("SELECT profile FROM users ORDER BY id").fetch_all(connection).await?;
    sheets::write(&users.into_iter().map(|Json(user)| user).collect::<Vec<_>>(), out)
}
