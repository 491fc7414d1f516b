//! Connecting and migrating.

use std::time::Duration;

use anyhow::{Result, anyhow};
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
    let servers = Servers::new(settings)?;
    let connected = servers.connect(Duration::from_secs(10)).await;
    Ok(connected.map_err(|error| anyhow!("cannot use PostgreSQL at {}: {error}", servers.names()))?.connection)
}

/// Applies the migrations that are missing, under a lock, and gives the schema's version.
pub async fn migrate(connection: &mut PgConnection) -> Result<i64> {
    migrator().run(connection).await.map_err(|error| anyhow!("cannot migrate the database: {error}"))?;
    Ok(latest_migration())
}
