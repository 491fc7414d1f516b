//! Writes directory files to the database, all or nothing.

use anyhow::{Result, bail};
use serde::Serialize;
use sqlx::types::Json;
use sqlx::{Connection, PgConnection, Postgres, Transaction};

use crate::conflicts::find_conflict;
use crate::escalation;
use crate::file::DirectoryFile;
use crate::model::{Group, Service};
use crate::webhook::MAX_WEBHOOKS;
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_database::joined;
use tocsin_database::latest_migration;

/// Entries per statement.
const CHUNK: usize = 10_000;
const MAX_AUDITED: usize = 100;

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
    /// Functional aliases.
    pub aliases: usize,
    /// Webhooks.
    pub webhooks: usize,
    /// Of the users, those who were not there before.
    pub new_users: usize,
    /// Those who were, and differ.
    pub changed_users: usize,
}

impl std::fmt::Display for Imported {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let counted = |(count, noun): (usize, &str)| {
            format!(
                "{count} {noun}{}",
                if count == 1 {
                    ""
                } else if noun.ends_with('s') {
                    "es"
                } else {
                    "s"
                }
            )
        };
        let counts = [
            (self.users, "user"),
            (self.groups, "group"),
            (self.aliases, "alias"),
            (self.partners, "partner"),
            (self.areas, "area"),
            (self.webhooks, "webhook"),
        ];
        let named: Vec<String> = counts.into_iter().filter(|(count, _)| *count > 0).map(counted).collect();
        formatter.write_str(&if named.is_empty() { "no entries".into() } else { named.join(", ") })
    }
}

/// Who changes the directory, for the audit trail.
#[derive(Debug, Clone)]
pub struct Change {
    actor: String,
    via: &'static str,
    is_dry_run: bool,
}

impl Change {
    /// One that `actor` makes by way of `via`.
    pub fn new(actor: &str, via: &'static str) -> Self {
        Self { actor: actor.to_owned(), via, is_dry_run: false }
    }

    /// One that the user who runs this process makes, or only tries.
    pub fn by_command(is_dry_run: bool) -> Self {
        Self { is_dry_run, ..Self::new(&std::env::var("USER").unwrap_or_default(), "command line") }
    }

    /// Records and commits the change. A large one gets one line in the trail, and not one for each entry.
    pub(super) async fn finish(
        &self,
        mut transaction: Transaction<'_, Postgres>,
        action: Action,
        subjects: Vec<String>,
        counts: Imported,
    ) -> Result<Imported> {
        let entry = |subject| Entry::new(action, &self.actor, self.via, subject);
        let mut entries: Vec<Entry> = subjects.into_iter().take(MAX_AUDITED + 1).map(entry).collect();
        if entries.len() > MAX_AUDITED {
            entries = vec![entry("directory".into()).with_detail(counts)];
        }
        audit::append(&mut *transaction, &entries).await?;
        if self.is_dry_run {
            transaction.rollback().await?
        } else {
            transaction.commit().await?
        }
        Ok(counts)
    }
}

/// Whether nothing has ever been imported.
pub async fn is_empty(connection: &mut PgConnection) -> Result<bool> {
    Ok(sqlx::query_scalar("SELECT version = 0 FROM directory").fetch_one(connection).await?)
}

/// Imports files in order. An entry replaces the one of the same ID, and each service setting its earlier value.
pub async fn import(connection: &mut PgConnection, files: &[DirectoryFile]) -> Result<Imported> {
    import_with(connection, files, &Change::by_command(false), |_, _| {}).await
}

/// The same, perhaps only as a trial. `progress` is told how many of how many users have been written.
pub async fn import_with(
    connection: &mut PgConnection,
    files: &[DirectoryFile],
    change: &Change,
    progress: impl Fn(usize, usize),
) -> Result<Imported> {
    let mut transaction = connection.begin().await?;
    let version = begin_change(&mut transaction).await?;
    let (mut imported, all) = (Imported::default(), files.iter().map(|file| file.users.len()).sum());
    for file in files {
        for start in (0..file.users.len()).step_by(CHUNK) {
            progress(imported.users, all);
            let range = start..file.users.len().min(start + CHUNK);
            imported.users += range.len();
            let (users, keys) = (file.users.json(range), file.user_keys.as_deref());
            let (new, changed) = write_users(&mut transaction, &users, keys, version).await?;
            imported.new_users += new as usize;
            imported.changed_users += changed as usize;
        }
        for groups in file.groups.chunks(CHUNK) {
            write_groups(&mut transaction, groups, file.is_document, version).await?;
        }
        write_rest(&mut transaction, file, version).await?;
        imported.groups += file.groups.len();
        imported.aliases += file.aliases.len();
        imported.partners += file.partners.len();
        imported.areas += file.areas.len();
        imported.webhooks += file.webhooks.len();
    }
    progress(imported.users, all);
    let Json(service): Json<Service> =
        sqlx::query_scalar("SELECT service FROM directory").fetch_one(&mut *transaction).await?;
    for file in files {
        if service.domain.is_none() {
            return Err(file.error("service: \"domain\" is required in the first import").into());
        }
        if let Some(cause) = find_conflict(&mut transaction, file).await? {
            return Err(file.error(cause).into());
        }
    }
    let has_steps = |file: &&DirectoryFile| {
        file.service.escalation.is_some() || file.groups.iter().any(|group| group.document.escalation.is_some())
    };
    if let Some(file) = files.iter().rfind(has_steps)
        && let Some((owner, missing)) = escalation::find_dangling(&mut transaction).await?
    {
        let cause = format!("({owner:?}): escalation: a step names {missing}, which is not in the directory");
        return Err(file.error(cause).into());
    }
    change
        .finish(
            transaction,
            Action::DirectoryChanged,
            files.iter().flat_map(|file| file.subjects(MAX_AUDITED + 1)).collect(),
            imported,
        )
        .await
}

/// Gives the directory's new version. The row lock puts concurrent changes in order.
pub(super) async fn begin_change(connection: &mut PgConnection) -> Result<i64> {
    let query =
        "UPDATE directory SET version = version + 1 RETURNING version, (SELECT max(version) FROM _sqlx_migrations)";
    match sqlx::query_as::<_, (i64, i64)>(query).fetch_one(connection).await {
        Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42P01") => {
            bail!("the database has no tables yet; run `tocsin migrate` first")
        }
        Ok((_, migration)) if migration < latest_migration() => {
            bail!("the database lacks migrations; run `tocsin migrate` first")
        }
        row => Ok(row?.0),
    }
}

fn json(value: impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(&value)?)
}

/// Gives how many are new, and how many have changed. With `keys`, a known user keeps their others.
async fn write_users(
    connection: &mut PgConnection,
    users: &str,
    keys: Option<&[&str]>,
    version: i64,
) -> Result<(i64, i64)> {
    let query = "
        WITH entry AS (
            SELECT users.id IS NULL AS is_new, coalesce(
                (users.profile - $3::text[]) || (given - ARRAY(SELECT jsonb_object_keys(given) EXCEPT SELECT unnest($3))), given) AS profile
            FROM jsonb_array_elements(jsonb_strip_nulls($1::jsonb)) given LEFT JOIN users ON users.id = given->>'id'),
        written AS (
            INSERT INTO users (id, public_identity, profile, version)
            SELECT profile->>'id', profile->>'public_identity', profile, $2 FROM entry
            ON CONFLICT (id) DO UPDATE
            SET public_identity = excluded.public_identity, profile = excluded.profile, version = excluded.version
            WHERE users.profile <> excluded.profile RETURNING id, profile->'keys' AS keys),
        listed AS (SELECT DISTINCT key->>'id' AS id, written.id AS user_id FROM written, jsonb_array_elements(keys) key),
        withdrawn AS (
            DELETE FROM user_keys USING written WHERE user_id = written.id AND (user_keys.id, user_id) NOT IN (TABLE listed)),
        indexed AS (INSERT INTO user_keys TABLE listed ON CONFLICT DO NOTHING)
        SELECT count(*), (SELECT count(*) FROM written) - count(*) FROM entry WHERE is_new";
    Ok(sqlx::query_as(query).bind(users).bind(version).bind(keys).fetch_one(connection).await?)
}

/// With `is_document`, a known group keeps its side and its escalation, and its members whether they start out affiliated.
async fn write_groups(connection: &mut PgConnection, groups: &[Group], is_document: bool, version: i64) -> Result<()> {
    let ids: Vec<&str> = groups.iter().map(|group| group.document.id.as_str()).collect();
    let rows: Vec<_> = (groups.iter())
        .map(|group| {
            let others = group.members.iter().filter(|member| !group.affiliates(member));
            (&group.document, joined(&group.affiliated), joined(others))
        })
        .collect();
    let query = "
        WITH entry AS (SELECT e->0->>'id' AS id, e FROM jsonb_array_elements($1::jsonb) e),
        documents AS (
            INSERT INTO groups AS old (id, document, version) SELECT id, e->0, $2 FROM entry
            ON CONFLICT (id) DO UPDATE SET version = excluded.version,
                document = excluded.document || CASE WHEN $3 THEN jsonb_strip_nulls(
                    jsonb_build_object('home', old.document->'home', 'escalation', old.document->'escalation')) ELSE '{}' END),
        member AS (
            SELECT id, string_to_table(e->>1, ' ') AS user_id, true FROM entry
            UNION ALL SELECT id, string_to_table(e->>2, ' '), false FROM entry),
        gone AS (
            DELETE FROM group_members old WHERE group_id = ANY($4)
            AND NOT EXISTS (SELECT FROM member WHERE id = group_id AND member.user_id = old.user_id))
        INSERT INTO group_members AS old TABLE member
        ON CONFLICT (group_id, user_id) DO UPDATE SET affiliated = excluded.affiliated WHERE NOT $3 AND old.affiliated <> excluded.affiliated";
    sqlx::query(query).bind(json(rows)?).bind(version).bind(is_document).bind(&ids).execute(&mut *connection).await?;
    let query = "SELECT participating_wake(ARRAY(
                     SELECT participating_drop_former_members($1) UNION SELECT controlling_drop_former_members($1)))";
    sqlx::query(query).bind(&ids).execute(&mut *connection).await?;
    Ok(())
}

async fn write_rest(connection: &mut PgConnection, file: &DirectoryFile, version: i64) -> Result<()> {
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
        anyhow::ensure!(
            count <= MAX_WEBHOOKS,
            file.error(format_args!("webhooks: there would be over {MAX_WEBHOOKS}"))
        );
    }
    for area in &file.areas {
        sqlx::query("INSERT INTO areas VALUES ($1, $2::json, $3) ON CONFLICT (name) DO UPDATE SET area = $2::json, version = $3")
            .bind(area.key())
            .bind(json(area)?)
            .bind(version)
            .execute(&mut *connection)
            .await?;
    }
    Ok(())
}
