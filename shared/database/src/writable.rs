//! A process is ready only while its database takes writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tocsin_runtime::Process;
use tocsin_timing::replicas::{CHECK_WRITES_EVERY, WRITE_CHECK_VALID_FOR};

use crate::{Pool, within_deadline};

/// What a process that cannot reach its database says that it is waiting for.
pub const MIGRATED: &str = "a migrated PostgreSQL";
/// And one that cannot write to it.
pub const WRITABLE: &str = "a PostgreSQL that takes writes";

/// In checks. This one makes a temporary file, which some servers log.
const SPACE_CHECK_EVERY: u32 = 3;
const RECHECK_AFTER: Duration = Duration::from_millis(200);

/// Checks for as long as the process runs. While `is_reachable` says no, another requirement names the trouble.
pub fn require_writable(
    pool: Pool,
    process: &Process,
    is_reachable: impl Fn() -> bool + Clone + Send + Sync + 'static,
) {
    let written_at: Arc<Mutex<Option<Instant>>> = Arc::default();
    let (watched, is_relevant) = (written_at.clone(), is_reachable.clone());
    process.require(WRITABLE, move || {
        !is_relevant() || watched.lock().is_some_and(|at| at.elapsed() < WRITE_CHECK_VALID_FOR)
    });
    process.spawn_loop(async move {
        let mut refusal = None;
        for number in (0..SPACE_CHECK_EVERY).cycle() {
            let check = sqlx::query("SELECT check_writable($1)").bind(number == 0 || refusal.is_some());
            let Err(error) = within_deadline(check.execute(&pool)).await else {
                *written_at.lock() = Some(Instant::now());
                refusal.take().inspect(|_| tracing::info!("PostgreSQL takes writes again"));
                tokio::time::sleep(CHECK_WRITES_EVERY).await;
                continue;
            };
            if let Some(sqlx::Error::Database(error)) = error.downcast_ref().filter(|_| is_reachable()) {
                *written_at.lock() = None;
                let code = error.code().map(String::from);
                if refusal.replace(code.clone()) != Some(code) {
                    tracing::error!(%error, "PostgreSQL takes no writes; what needs them is refused until it does");
                }
            }
            tokio::time::sleep(RECHECK_AFTER).await;
        }
    });
}
