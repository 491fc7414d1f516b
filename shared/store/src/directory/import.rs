//! Writes directory files to the database, all or nothing.

use anyhow::{Result, bail};
use serde::Serialize;
use sqlx::types::Json;
use sqlx::{Connection, PgConnection};

use super::file::DirectoryFile;
use super::model::Service;
use crate::joined;

/// Entries per statement.
const CHUNK: usize = 10_000;

/// How many entries were added or replaced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Users.
    pub users: usize,
    /// Groups.
    pub groups: usize,
    /// Partner systems.
    pub partners: usize,
    /// Areas.
    pub areas: usize,
}

impl std::fmt::Display for Imported {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let counted = |(count, noun): (usize, &str)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let counts = [(self.users, "user"), (self.groups, "group"), (self.partners, "partner"), (self.areas, "area")];
        let named: Vec<String> = counts.into_iter().filter(|(count, _)| *count > 0).map(counted).collect();
        formatter.write_str(&if named.is_empty() { "no entries".into() } else { named.join(", ") })
    }
}

/// Whether nothing has ever been imported.
pub async fn is_empty(connection: &mut PgConnection) -> Result<bool> {
    Ok(sqlx::query_scalar("SELECT version = 0 FROM directory").fetch_one(connection).await?)
}

/// Imports files in order. An entry replaces the one of the same ID, and each service setting its earlier value.
pub async fn import(connection: &mut PgConnection, files: &[DirectoryFile]) -> Result<Imported> {
    let mut transaction = connection.begin().await?;
    // The row lock puts concurrent imports in order.
    let version = sqlx::query_scalar("UPDATE directory SET version = version + 1 RETURNING version");
    let version: i64 = match version.fetch_one(&mut *transaction).await {
        Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42P01") => {
            bail!("the database has no tables yet; run `tocsin migrate` first")
        }
        version => version?,
    };
    let mut imported = Imported::default();
    for file in files {
        write(&mut transaction, file, version).await?;
        imported.users += file.users.len();
        imported.groups += file.groups.len();
        imported.partners += file.partners.len();
        imported.areas += file.areas.len();
    }
    for file in files {
        if let Some(cause) = find_conflict(&mut transaction, file).await? {
            return Err(file.error(cause).into());
        }
    }
    transaction.commit().await?;
    Ok(imported)
}

fn json(value: impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(&value)?)
}

async fn write(connection: &mut PgConnection, file: &DirectoryFile, version: i64) -> Result<()> {
    sqlx::query("UPDATE directory SET service = service || jsonb_strip_nulls($1::jsonb)")
        .bind(json(&file.service)?)
        .execute(&mut *connection)
        .await?;
    sqlx::query(
        "INSERT INTO partners SELECT entry->>'domain', entry FROM jsonb_array_elements($1::jsonb) entry
         ON CONFLICT (domain) DO UPDATE SET entry = excluded.entry",
    )
    .bind(json(&file.partners)?)
    .execute(&mut *connection)
    .await?;
    for area in &file.areas {
        sqlx::query("INSERT INTO areas VALUES ($1, $2::json, $3) ON CONFLICT (name) DO UPDATE SET area = $2::json, version = $3")
            .bind(area.key())
            .bind(json(area)?)
            .bind(version)
            .execute(&mut *connection)
            .await?;
    }
    for users in file.users.chunks(CHUNK) {
        sqlx::query(
            "INSERT INTO users (id, public_identity, profile, version)
             SELECT profile->>'id', profile->>'public_identity', profile, $2
             FROM jsonb_array_elements(jsonb_strip_nulls($1::jsonb)) profile
             ON CONFLICT (id) DO UPDATE
             SET public_identity = excluded.public_identity, profile = excluded.profile, version = excluded.version
             WHERE users.profile <> excluded.profile",
        )
        .bind(json(users)?)
        .bind(version)
        .execute(&mut *connection)
        .await?;
    }
    for groups in file.groups.chunks(CHUNK) {
        let ids: Vec<&str> = groups.iter().map(|group| group.document.id.as_str()).collect();
        sqlx::query("DELETE FROM group_members WHERE group_id = ANY($1)").bind(&ids).execute(&mut *connection).await?;
        let rows: Vec<_> = (groups.iter())
            .map(|group| {
                let others = group.members.iter().filter(|member| !group.affiliates(member));
                (&group.document, joined(&group.affiliated), joined(others))
            })
            .collect();
        sqlx::query(
            "WITH entry AS (SELECT e->0->>'id' AS id, e FROM jsonb_array_elements($1::jsonb) e),
             documents AS (
                 INSERT INTO groups (id, document, version) SELECT id, e->0, $2 FROM entry
                 ON CONFLICT (id) DO UPDATE SET document = excluded.document, version = excluded.version)
             INSERT INTO group_members (group_id, user_id, affiliated)
             SELECT id, string_to_table(e->>1, ' '), true FROM entry
             UNION ALL SELECT id, string_to_table(e->>2, ' '), false FROM entry",
        )
        .bind(json(rows)?)
        .bind(version)
        .execute(&mut *connection)
        .await?;
        // An affiliation ends with the membership, and must not come back with a later one.
        for table in ["user_affiliations", "group_affiliations"] {
            let query = format!(
                "DELETE FROM {table} ended WHERE group_id = ANY($1)
                 AND NOT EXISTS (SELECT FROM group_members WHERE group_id = ended.group_id AND user_id = ended.user_id)"
            );
            sqlx::query(sqlx::AssertSqlSafe(query)).bind(&ids).execute(&mut *connection).await?;
        }
    }
    Ok(())
}

/// Checks a file's entries against the whole directory as it would be.
async fn find_conflict(connection: &mut PgConnection, file: &DirectoryFile) -> Result<Option<String>> {
    let Json(service): Json<Service> =
        sqlx::query_scalar("SELECT service FROM directory").fetch_one(&mut *connection).await?;
    if service.domain.is_none() {
        return Ok(Some("service: \"domain\" is required in the first import".into()));
    }
    let users: Vec<&str> = file.users.iter().map(|user| user.id.as_str()).collect();
    let groups: Vec<&str> = file.groups.iter().map(|group| group.document.id.as_str()).collect();
    let partners: Vec<&str> = file.partners.iter().map(|partner| partner.domain.as_str()).collect();
    // Each query gives the index of the first entry at fault, and the cause.
    let checks = [
        (
            "users",
            &users,
            "SELECT n - 1, format('public_identity: %s also belongs to %s', public_identity, other.id)
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN users USING (id) JOIN users other USING (public_identity)
             WHERE other.id <> entry.id",
        ),
        (
            "users",
            &users,
            "SELECT n - 1, 'a group has the same id'
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN groups USING (id)",
        ),
        (
            "groups",
            &groups,
            "SELECT n - 1, 'a user has the same id'
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN users USING (id)",
        ),
        (
            "groups",
            &groups,
            "SELECT n - 1, format('members: %s is not a known user or of a partner', user_id)
             FROM unnest($1) WITH ORDINALITY entry(id, n) JOIN group_members ON group_id = id
             WHERE NOT EXISTS (SELECT FROM users WHERE users.id = user_id)
               AND coalesce(substring(user_id FROM '@([^:;]*)'), '') NOT IN (SELECT domain FROM partners)",
        ),
        (
            "partners",
            &partners,
            "SELECT n - 1, 'that is this system''s own domain'
             FROM unnest($1) WITH ORDINALITY given(domain, n) JOIN directory ON service->>'domain' = domain",
        ),
        (
            "partners",
            &partners,
            "SELECT n - 1, format('it shares a service identity with %s', other.domain)
             FROM unnest($1) WITH ORDINALITY given(domain, n) JOIN partners USING (domain) JOIN partners other
               ON other.domain <> given.domain
              AND ARRAY[other.entry->>'participating', other.entry->>'controlling', other.entry->>'iwf']
                  && ARRAY[partners.entry->>'participating', partners.entry->>'controlling', partners.entry->>'iwf']",
        ),
    ];
    for (section, ids, query) in checks {
        let query = sqlx::AssertSqlSafe(format!(
            "WITH faults AS MATERIALIZED ({query}) SELECT * FROM faults ORDER BY 1 LIMIT 1"
        ));
        let fault: Option<(i64, String)> = sqlx::query_as(query).bind(ids).fetch_optional(&mut *connection).await?;
        if let Some((index, cause)) = fault {
            return Ok(Some(format!("{section}[{index}] (\"{}\"): {cause}", ids[index as usize])));
        }
    }
    Ok(None)
}
