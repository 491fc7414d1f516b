//! Follows which users an access token has bound. A user who cannot be told does not match.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tocsin_bus::BindingsChanged;
use tocsin_store::split;
use tokio::time::{sleep, timeout};

use crate::Determination;

/// A lost event costs this long.
const RECHECK: Duration = Duration::from_secs(2);
/// When a shift begins, many log on at once.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Reader {
    since: Option<String>,
}

impl Reader {
    /// The margin allows for a change that had begun and not yet committed.
    pub async fn read(&mut self, service: &Determination) -> Result<()> {
        let query = "SELECT (now() - interval '4 seconds')::text, coalesce(string_agg(user_id, ' ') FILTER (WHERE is_bound), ''),
                            coalesce(string_agg(user_id, ' ') FILTER (WHERE NOT is_bound), '')
                     FROM accounts WHERE since > $1::timestamptz";
        let reading = sqlx::query_as(query).bind(self.since.as_deref().unwrap_or("-infinity")).fetch_one(&service.pool);
        let (now, bound, unbound): (String, String, String) = timeout(Duration::from_secs(20), reading).await??;
        let (bound, unbound) = (split(&bound)?, split(&unbound)?);
        service.update(|matcher| {
            [(&bound, true), (&unbound, false)].map(|(users, is_bound)| matcher.set_bound(users, is_bound))
        });
        self.since = Some(now);
        Ok(())
    }
}

pub async fn run(service: &Determination, mut reader: Reader) {
    loop {
        let _ = timeout(RECHECK, service.bindings_changed.notified()).await;
        let _ = reader.read(service).await;
        sleep(PAUSE).await;
    }
}

pub async fn on_changed(service: Arc<Determination>, _: BindingsChanged) {
    service.bindings_changed.notify_one();
}
