//! Giving up on work that takes too long, and saying whose fault that is.

use anyhow::Result;
use parking_lot::Mutex;
use tocsin_timing::replicas::SLOW_STATEMENT;
use tocsin_timing::requests::WORK;
use tokio::time::{Instant, timeout};

/// When this process last found PostgreSQL slow.
static SLOW_AT: Mutex<Option<Instant>> = Mutex::new(None);

/// Why work has run out of time.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Late {
    /// The server is slow or away.
    #[error("PostgreSQL is not answering in time")]
    Database,
    /// This process is.
    #[error("this replica is overloaded: PostgreSQL answers, but the work waited too long for its turn")]
    Overloaded,
}

impl Late {
    fn now() -> Self {
        if is_slow() { Self::Database } else { Self::Overloaded }
    }
}

/// Whether this process has lately waited half a second or more for PostgreSQL itself.
pub fn is_slow() -> bool {
    SLOW_AT.lock().is_some_and(|at| at.elapsed() < WORK)
}

/// Gives up on work that waits too long, for the database or behind other work.
pub fn within_deadline<T, E: Into<anyhow::Error>>(
    work: impl Future<Output = Result<T, E>>,
) -> impl Future<Output = Result<T>> {
    // Otherwise each request's state has room for three copies of the largest work that it might do.
    let work = Box::pin(work);
    async move {
        match timeout(WORK, work).await.map_err(|_| Late::now())?.map_err(Into::into) {
            Err(error) if matches!(error.downcast_ref(), Some(sqlx::Error::PoolTimedOut)) => Err(Late::now().into()),
            outcome => outcome,
        }
    }
}

/// Waits for the server, and notes it if that takes long.
pub(crate) async fn from_server<T>(answer: impl Future<Output = T>) -> T {
    let mut answer = std::pin::pin!(answer);
    loop {
        match timeout(SLOW_STATEMENT, &mut answer).await {
            Ok(answer) => return answer,
            Err(_) => *SLOW_AT.lock() = Some(Instant::now()),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn postgresql_is_blamed_only_if_a_statement_has_waited_for_it() {
    let never = std::future::pending::<sqlx::Result<()>>;
    let cause = |outcome: Result<()>| outcome.unwrap_err().downcast::<Late>().unwrap();
    assert_eq!(cause(within_deadline(never()).await), Late::Overloaded);
    assert_eq!(cause(within_deadline(async { Err(sqlx::Error::PoolTimedOut) }).await), Late::Overloaded);
    assert_eq!(cause(within_deadline(from_server(never())).await), Late::Database);
}
