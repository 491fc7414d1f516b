//! Connecting and migrating.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use sqlx::PgConnection;
use sqlx::migrate::Migrator;
use tocsin_runtime::Settings;

use crate::servers::Servers;

fn migrator() -> Migrator {
    let mut migrator = sqlx::migrate!("../../migrations");
    // During a rolling upgrade, the database is ahead of some replicas.
    migrator.set_ignore_missing(true);
    migrator
}

/// The version of the schema that this build needs.
pub fn latest_migration() -> i64 {
    migrator().iter().map(|migration| migration.version).max().unwrap_or_default()
}

/// One connection, for a command. It fails at once, with the cause.
pub async fn connect_once(settings: &Settings) -> Result<PgConnection> {
    connect_within(settings, Duration::ZERO, |_| {}).await
}

/// The same, but it waits for so long while no server is there, or has started, or takes writes. `on_waiting` is told each new cause.
pub async fn connect_within(
    settings: &Settings,
    patience: Duration,
    on_waiting: impl Fn(&str),
) -> Result<PgConnection> {
    let (servers, began, mut last_cause) = (Servers::new(settings)?, Instant::now(), String::new());
    loop {
        let is_patient = |may_pass: bool| may_pass && began.elapsed() < patience;
        let cause = match servers.connect(Duration::from_secs(10)).await {
            Ok(connected) if is_patient(connected.is_read_only) => "it takes no writes".into(),
            Ok(connected) => return Ok(connected.connection),
            Err(error) if is_patient(may_pass(&error)) => error.to_string(),
            Err(error) => bail!("cannot use PostgreSQL at {}: {error}", servers.names()),
        };
        if cause != last_cause {
            on_waiting(&format!("Waiting for PostgreSQL at {}: {cause}", servers.names()));
        }
        last_cause = cause;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// A wrong password does not. Class 57 is for a server that starts or stops, and 53 for one that is full.
fn may_pass(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    matches!(error, sqlx::Error::Io(_)) || code.is_some_and(|code| code.starts_with("57") || code.starts_with("53"))
}

/// Whether a server takes writes, and has the schema that this build needs.
pub async fn has_migrations(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let query = "SELECT NOT current_setting('transaction_read_only')::boolean AND coalesce(max(version) >= $1, false)
                 FROM _sqlx_migrations WHERE success";
    sqlx::query_scalar(query).bind(latest_migration()).fetch_one(connection).await
}

/// Applies the migrations that are missing, under a lock, and gives the schema's version.
pub async fn migrate(connection: &mut PgConnection) -> Result<i64> {
    migrator().run(connection).await.map_err(|error| anyhow!("cannot migrate the database: {error}"))?;
    Ok(latest_migration())
}
