//! The services' connections.
//!
//! sqlx's own pool pings each connection that it gets back, which doubles the round trips of a one-statement
//! change, and waits for ever on one whose server has vanished. This one keeps a connection only if its statement
//! ran to the end, and closes any other.
//!
//! A server does not notice a closed connection while its statement waits for a lock or a standby. So each new
//! connection first ends the sessions of those that it replaces, and the pool's size holds at the server too.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use sqlx::postgres::{PgDatabaseError, PgQueryResult, PgRow, PgSeverity, PgStatement, PgTypeInfo};
use sqlx::{Connection, Either, Execute, Executor, PgConnection, Postgres, SqlStr};
use tocsin_runtime::{Settings, telemetry};
use tocsin_timing::replicas::POLL_DIRECTORY_EVERY;
use tocsin_timing::requests::WAIT_FOR_CONNECTION;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tracing::{Instrument, Span};

use crate::column;
use crate::deadline::from_server;
use crate::servers::{Connected, Servers};

/// The services' statements all go by index. Planning them anew costs more than running them, and a plan that was
/// made while the outbox was empty has to suit a full one.
const FIXED_PLANS: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off; \
    SET max_parallel_workers_per_gather = 0";
/// A connection that was in use more recently than this is not worth a round trip to test. The polls come sooner.
const TRUSTED_FOR: Duration = POLL_DIRECTORY_EVERY.saturating_mul(2);
const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// A session that began read-only may stay so after its server takes writes again.
const READ_ONLY_KEPT_FOR: Duration = Duration::from_millis(500);
/// The SQLSTATE of a write to a read-only server.
const READ_ONLY: &str = "25006";

/// Runs each statement on some connection. It connects on first use, and again after any failure. Cheap to clone.
#[derive(Clone)]
pub struct Pool(Arc<Inner>, Purposes);

/// A bit for each kind of statement that prefers its own connections.
type Purposes = u64;

struct Inner {
    servers: Servers,
    seats: Arc<Semaphore>,
    idle: Mutex<Vec<(Link, Instant)>>,
    abandoned: Arc<Mutex<Vec<Session>>>,
    purposes: AtomicU32,
}

/// A process of the server: its ID, and when it started, since IDs are used again.
#[derive(Clone, PartialEq, sqlx::FromRow)]
struct Session {
    pid: i32,
    started: String,
}

/// A connection. When it is dropped, its session is noted as one that may still be running.
struct Link {
    connection: PgConnection,
    session: Session,
    expires_at: Option<Instant>,
    used_for: Purposes,
    abandoned: Arc<Mutex<Vec<Session>>>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.abandoned.lock().push(self.session.clone());
    }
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
        let servers = Servers::new(settings)?;
        let (idle, abandoned, purposes) = Default::default();
        Ok(Self(Arc::new(Inner { servers, seats, idle, abandoned, purposes }), 0))
    }

    /// The same pool, for one kind of statement. It prefers the connections that have planned that already.
    pub(crate) fn for_one_purpose(&self) -> Self {
        Self(self.0.clone(), 1 << (self.0.purposes.fetch_add(1, Relaxed) % Purposes::BITS))
    }

    fn next_idle(&self) -> Option<(Link, Instant)> {
        let mut idle = self.0.idle.lock();
        let preferred = idle.iter().rposition(|(link, _)| link.used_for & self.1 != 0);
        preferred.map(|index| idle.remove(index)).or_else(|| idle.pop())
    }

    async fn take(&self) -> sqlx::Result<(Link, OwnedSemaphorePermit)> {
        let seat = timeout(WAIT_FOR_CONNECTION, self.0.seats.clone().acquire_owned()).await;
        let seat = seat.map_err(|_| sqlx::Error::PoolTimedOut)?.map_err(|_| sqlx::Error::PoolClosed)?;
        while let Some((mut link, since)) = self.next_idle() {
            if link.expires_at.is_none_or(|at| at > Instant::now())
                && (since.elapsed() < TRUSTED_FOR || from_server(link.connection.ping()).await.is_ok())
            {
                return Ok((link, seat));
            }
        }
        // It is finished even if this caller gives up. Otherwise a backlog of late callers would never get one made.
        let (pool, (sender, made)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            let link = from_server(pool.connect()).await;
            if let Err(Ok((link, _seat))) = sender.send(link.map(|link| (link, seat))) {
                pool.0.idle.lock().push((link, Instant::now()));
            }
        });
        made.await.map_err(|_| sqlx::Error::PoolClosed)?
    }

    async fn connect(&self) -> sqlx::Result<Link> {
        let Connected { mut connection, is_read_only } = self.0.servers.connect(CONNECT_WITHIN).await?;
        let session = timeout(CONNECT_WITHIN, self.prepare_session(&mut connection)).await;
        let session = session.map_err(|elapsed| sqlx::Error::Io(elapsed.into()))??;
        let expires_at = is_read_only.then(|| Instant::now() + READ_ONLY_KEPT_FOR);
        Ok(Link { connection, session, expires_at, used_for: 0, abandoned: self.0.abandoned.clone() })
    }

    async fn prepare_session(&self, connection: &mut PgConnection) -> sqlx::Result<Session> {
        let abandoned = self.0.abandoned.lock().clone();
        let query = "SELECT pid, backend_start::text AS started, (
                         SELECT count(pg_terminate_backend(old.pid))
                         FROM unnest($1, $2) old(pid, started), pg_stat_get_activity(old.pid) running
                         WHERE running.backend_start::text = old.started)
                     FROM pg_stat_get_activity(pg_backend_pid())";
        let query = sqlx::query_as(query).bind(column(&abandoned, |it| it.pid));
        let session = query.bind(column(&abandoned, |it| it.started.as_str())).fetch_one(&mut *connection).await?;
        self.0.abandoned.lock().retain(|session| !abandoned.contains(session));
        connection.execute(FIXED_PLANS).await?;
        Ok(session)
    }

    fn give_back<T>(&self, mut link: Link, outcome: sqlx::Result<T>) -> sqlx::Result<T> {
        link.used_for |= self.1;
        let is_harmless = |error: &PgDatabaseError| {
            // Another server may take writes now.
            error.severity() == PgSeverity::Error && (error.code() != READ_ONLY || link.expires_at.is_some())
        };
        let refusal = |error: &sqlx::Error| error.as_database_error()?.try_downcast_ref().map(is_harmless);
        if outcome.as_ref().err().is_none_or(|error| refusal(error) == Some(true)) {
            self.0.idle.lock().push((link, Instant::now()));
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
            let (mut link, _seat) = pool.take().await?;
            let outcome = from_server(link.connection.fetch_many(query).try_collect::<Vec<_>>()).await;
            pool.give_back(link, outcome)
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
            let (mut link, _seat) = pool.take().await?;
            let outcome = from_server(link.connection.prepare_with(sql, parameters)).await;
            pool.give_back(link, outcome)
        })
    }

    fn describe<'e>(self, _: SqlStr) -> BoxFuture<'e, sqlx::Result<sqlx::Describe<Postgres>>> {
        Box::pin(async { Err(sqlx::Error::InvalidArgument("only sqlx's query macros describe statements".into())) })
    }
}
