//! The services' connections.
//!
//! sqlx's own pool pings each connection that it gets back, which doubles the round trips of a one-statement
//! change, and waits for ever on one whose server has vanished. This one keeps a connection only if its statement
//! ran to the end, and closes any other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgQueryResult, PgRow, PgSeverity, PgStatement, PgTypeInfo};
use sqlx::{ConnectOptions, Connection, Either, Execute, Executor, PgConnection, Postgres, SqlStr};
use tocsin_runtime::{Settings, telemetry};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tracing::{Instrument, Span};

use crate::connection::{SYNCHRONOUS_COMMIT, options};

/// The services' statements all go by index. Planning them anew costs more than running them, and a plan that was
/// made while the outbox was empty has to suit a full one.
const FIXED_PLANS: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off; \
    SET max_parallel_workers_per_gather = 0";
/// A connection that was in use more recently than this is not worth a round trip to test.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// A caller who has waited longer would run out of time during its statement, and so close the connection.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const CONNECT_WITHIN: Duration = Duration::from_secs(5);

/// Runs each statement on some connection. It connects on first use, and again after any failure. Cheap to clone.
#[derive(Clone)]
pub struct Pool(Arc<Inner>);

struct Inner {
    options: PgConnectOptions,
    seats: Arc<Semaphore>,
    idle: Mutex<Vec<(PgConnection, Instant)>>,
}

/// Leaves out the password.
impl std::fmt::Debug for Pool {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Pool")
    }
}

impl Pool {
    /// A pool without connections yet.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let seats = Arc::new(Semaphore::new(settings.database_connections as usize));
        let (watched, all) = (seats.clone(), seats.available_permits());
        telemetry::watch_queue("statements", move || Some(all - watched.available_permits()));
        Ok(Self(Arc::new(Inner { options: options(settings)?, seats, idle: Mutex::default() })))
    }

    async fn take(&self) -> sqlx::Result<(PgConnection, OwnedSemaphorePermit)> {
        let seat = timeout(LONGEST_WAIT, self.0.seats.clone().acquire_owned()).await;
        let seat = seat.map_err(|_| sqlx::Error::PoolTimedOut)?.map_err(|_| sqlx::Error::PoolClosed)?;
        let next_idle = || self.0.idle.lock().pop();
        while let Some((mut connection, since)) = next_idle() {
            if since.elapsed() < TRUSTED_FOR || connection.ping().await.is_ok() {
                return Ok((connection, seat));
            }
        }
        // It is finished even if this caller gives up. Otherwise a backlog of late callers would never get one made.
        let (pool, (sender, made)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            let connection = timeout(CONNECT_WITHIN, pool.connect()).await.unwrap_or(Err(sqlx::Error::PoolTimedOut));
            if let Err(Ok((connection, _seat))) = sender.send(connection.map(|connection| (connection, seat))) {
                pool.0.idle.lock().push((connection, Instant::now()));
            }
        });
        made.await.map_err(|_| sqlx::Error::PoolClosed)?
    }

    async fn connect(&self) -> sqlx::Result<PgConnection> {
        let mut connection = self.0.options.connect().await?;
        connection.execute(SYNCHRONOUS_COMMIT).await?;
        connection.execute(FIXED_PLANS).await?;
        Ok(connection)
    }

    fn give_back<T>(&self, connection: PgConnection, outcome: sqlx::Result<T>) -> sqlx::Result<T> {
        let severity =
            |error: &sqlx::Error| Some(error.as_database_error()?.try_downcast_ref::<PgDatabaseError>()?.severity());
        if outcome.as_ref().err().is_none_or(|error| severity(error) == Some(PgSeverity::Error)) {
            self.0.idle.lock().push((connection, Instant::now()));
        }
        outcome
    }
}

/// That of a statement. A poll, which nothing has caused, is left out of the traces.
pub(crate) fn span() -> Span {
    match telemetry::is_exporting() && !Span::current().is_none() {
        true => tracing::info_span!("postgresql", otel.kind = "client", db.system.name = "postgresql"),
        false => Span::none(),
    }
}

impl<'p> Executor<'p> for &Pool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, sqlx::Result<Either<PgQueryResult, PgRow>>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let (pool, span) = (self.clone(), span());
        let all = async move {
            let (mut connection, _seat) = pool.take().await?;
            let outcome = connection.fetch_many(query).try_collect::<Vec<_>>().await;
            pool.give_back(connection, outcome)
        };
        all.instrument(span).map_ok(|rows| stream::iter(rows).map(Ok)).try_flatten_stream().boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<PgRow>>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let mut rows = self.fetch(query);
        async move { rows.try_next().await }.boxed()
    }

    fn prepare_with<'e>(self, sql: SqlStr, parameters: &'e [PgTypeInfo]) -> BoxFuture<'e, sqlx::Result<PgStatement>>
    where
        'p: 'e,
    {
        let pool = self.clone();
        Box::pin(async move {
            let (mut connection, _seat) = pool.take().await?;
            let outcome = connection.prepare_with(sql, parameters).await;
            pool.give_back(connection, outcome)
        })
    }

    fn describe<'e>(self, _: SqlStr) -> BoxFuture<'e, sqlx::Result<sqlx::Describe<Postgres>>> {
        Box::pin(async { Err(sqlx::Error::InvalidArgument("only sqlx's query macros describe statements".into())) })
    }
}
