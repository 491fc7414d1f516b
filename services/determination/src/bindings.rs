//! Follows which users an access token has bound. A user who cannot be told is not admitted.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tocsin_bus::BindingsChanged;
use tocsin_database::split;
use tocsin_runtime::unix_micros;
use tokio::time::{sleep, timeout};

use crate::Determination;

/// A lost event costs this long.
const RECHECK: Duration = Duration::from_secs(2);
/// When a shift begins, many log on at once.
const PAUSE: Duration = Duration::from_millis(50);

/// Reads what has changed since the last reading.
pub async fn read(service: &Determination) -> Result<()> {
    let mut since = service.bindings_read_at.lock().await;
    // The margin allows for a change that had begun and not yet committed.
    let query =
        "SELECT (now() - interval '4 seconds')::text, coalesce(string_agg(user_id, ' ') FILTER (WHERE is_bound), ''),
                        coalesce(string_agg(user_id, ' ') FILTER (WHERE NOT is_bound), '')
                 FROM participating_accounts WHERE since > $1::timestamptz";
    let reading = sqlx::query_as(query).bind(since.as_deref().unwrap_or("-infinity")).fetch_one(&service.pool);
    let (now, bound, unbound): (String, String, String) = timeout(Duration::from_secs(20), reading).await??;
    let (bound, unbound) = (split(&bound)?, split(&unbound)?);
    service.update(|matcher| {
        matcher.set_bound(&bound, true, unix_micros());
        matcher.set_bound(&unbound, false, unix_micros());
    });
    *since = Some(now);
    Ok(())
}

pub async fn run(service: &Determination) {
    loop {
        let _ = timeout(RECHECK, service.bindings_changed.notified()).await;
        let _ = read(service).await;
        sleep(PAUSE).await;
    }
}

pub async fn on_changed(service: Arc<Determination>, _: BindingsChanged) {
    service.bindings_changed.notify_one();
}
