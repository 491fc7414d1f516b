//! Connecting and migrating.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use sqlx::migrate::Migrator;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, PgConnection};
use tocsin_runtime::Settings;

/// How long a service works on one request before it gives up, so that the client hears within five seconds.
const DEADLINE: Duration = Duration::from_secs(3);

/// A 200 means stored, whatever the server's default. A stronger default, such as `remote_apply`, stays.
pub(crate) const SYNCHRONOUS_COMMIT: &str = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') IN ('off', 'local')";

fn migrator() -> Migrator {
    let mut migrator = sqlx::migrate!("../../migrations");
    // During a rolling upgrade, the database is ahead of some replicas.
    migrator.set_ignore_missing(true);
    migrator
}

pub(crate) fn latest_migration() -> i64 {
    migrator().iter().map(|migration| migration.version).max().unwrap_or_default()
}

pub(crate) fn options(settings: &Settings) -> Result<PgConnectOptions> {
    let url = settings.database_url.as_deref().context("TOCSIN_DATABASE_URL is not set")?;
    // The parser's own message may quote the password.
    let options = url.parse::<PgConnectOptions>().ok().filter(|_| url.starts_with("postgres"));
    let options = options.context("TOCSIN_DATABASE_URL is not a URL such as postgres://USER:PASSWORD@HOST/DATABASE")?;
    Ok(options.application_name("tocsin").disable_statement_logging())
}

/// One connection, for a command. It fails at once, with the cause.
pub async fn connect_once(settings: &Settings) -> Result<PgConnection> {
    let options = options(settings)?;
    let connecting = tokio::time::timeout(Duration::from_secs(10), options.connect());
    let mut connection = (connecting.await.unwrap_or_else(|elapsed| Err(sqlx::Error::Io(elapsed.into()))))
        .map_err(|error| anyhow!("cannot use PostgreSQL at {}:{}: {error}", options.get_host(), options.get_port()))?;
    sqlx::query(SYNCHRONOUS_COMMIT).execute(&mut connection).await?;
    Ok(connection)
}

/// Applies the migrations that are missing, under a lock, and gives the schema's version.
pub async fn migrate(connection: &mut PgConnection) -> Result<i64> {
    migrator().run(connection).await.map_err(|error| anyhow!("cannot migrate the database: {error}"))?;
    Ok(latest_migration())
}

/// Gives up on work that waits too long for the database.
pub async fn within_deadline<T, E: Into<anyhow::Error>>(work: impl Future<Output = Result<T, E>>) -> Result<T> {
    tokio::time::timeout(DEADLINE, work).await.context("PostgreSQL is not answering in time")?.map_err(Into::into)
}
