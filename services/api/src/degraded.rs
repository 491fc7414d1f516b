//! The alerts that can be shown while PostgreSQL is away: those of the spare stream, and those that stood before.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tocsin_bus::spare::SpareAlert;
use tocsin_mcptt::{GroupId, McpttId};
use tokio::time::sleep;

use crate::Api;
use crate::alerts::{self, Alert};

const REMEMBER_EVERY: Duration = Duration::from_secs(1);

/// Keeps the standing alerts, so that they do not vanish from a console with the database.
pub async fn keep_remembering(service: Arc<Api>) {
    loop {
        if service.bus.has_jetstream() {
            let known = service.standing.lock().clone().unwrap_or_default();
            if let Ok(standing) = alerts::standing(&service, &known).await {
                *service.standing.lock() = Some(standing);
            }
        }
        sleep(REMEMBER_EVERY).await;
    }
}

/// The alerts that only the spare stream has. `afresh` includes one that has only just been accepted.
pub async fn unstored(service: &Api, afresh: bool) -> Result<Vec<Alert>> {
    let spare = service.bus.spare();
    let contents = if afresh && service.bus.has_jetstream() { spare.read().await.ok() } else { None };
    let contents = contents.unwrap_or_else(|| spare.contents());
    // They have been stored without JetStream.
    if contents.is_outdated() && !service.directory.is_away() {
        return Ok(Vec::new());
    }
    // A user who alerts twice has one alert, and a large one has several parts.
    let mut by_user: BTreeMap<(&GroupId, &McpttId), Vec<&SpareAlert>> = BTreeMap::new();
    for alert in contents.entries.values().map(|entry| &entry.alert) {
        by_user.entry((&alert.group, &alert.originator)).or_default().push(alert);
    }
    let mut alerts = Vec::new();
    for parts in by_user.into_values() {
        alerts.push(Alert::unstored(&*service.directory.last_view().await?, parts).await?);
    }
    Ok(alerts)
}

/// Every alert that is known to stand, the newest first; nothing if that would hide some.
pub async fn known(service: &Api) -> Result<Option<Vec<Alert>>> {
    let mut alerts = unstored(service, true).await?;
    let Some(earlier) = service.standing.lock().clone().filter(|_| service.bus.spare().is_usable()) else {
        return Ok(None);
    };
    alerts.retain(|alert| !earlier.iter().any(|other| other.is_same_as(alert)));
    alerts.extend(earlier);
    alerts.sort_by_key(|alert| std::cmp::Reverse(alert.id));
    Ok(Some(alerts))
}
