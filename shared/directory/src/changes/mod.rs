//! Changes to the directory in the database. Each is one transaction, with its lines in the audit trail.

mod conflicts;
mod groups;
pub mod import;
mod leavers;
mod others;
pub mod pending;
pub mod references;
pub mod remove;
pub mod report;
mod users;

use anyhow::{Result, bail};
use serde::Serialize;
use sqlx::{PgConnection, Postgres, Transaction};
use tocsin_audit::{self as audit, Action, Entry};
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

    /// The same, perhaps only as a trial.
    pub fn with_dry_run(self, is_dry_run: bool) -> Self {
        Self { is_dry_run, ..self }
    }

    /// A large change gets one line in the trail, and not one for each entry.
    async fn record(
        &self,
        connection: &mut PgConnection,
        action: Action,
        subjects: Vec<String>,
        counts: Imported,
    ) -> Result<()> {
        let entry = |subject| Entry::new(action, &self.actor, self.via, subject);
        let mut entries: Vec<Entry> = subjects.into_iter().take(MAX_AUDITED + 1).map(entry).collect();
        if entries.len() > MAX_AUDITED {
            entries = vec![entry("directory".into()).with_detail(counts)];
        }
        audit::append(connection, &entries).await?;
        Ok(())
    }

    async fn finish(&self, transaction: Transaction<'_, Postgres>) -> sqlx::Result<()> {
        if self.is_dry_run { transaction.rollback().await } else { transaction.commit().await }
    }
}

/// Whether nothing has ever been imported.
pub async fn is_empty(connection: &mut PgConnection) -> Result<bool> {
    Ok(sqlx::query_scalar("SELECT version = 0 FROM directory").fetch_one(connection).await?)
}

/// Gives the directory's new version. The row lock puts concurrent changes in order.
async fn begin_change(connection: &mut PgConnection) -> Result<i64> {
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
