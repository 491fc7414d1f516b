//! Work that no request starts: deadlines, members who come and go, and the removal of what is old or has left the directory.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::iter;
use tocsin_bus::Matched;
use tocsin_database::within_deadline;
use tocsin_mcptt::GroupId;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use crate::adhoc::alert_areas;
use crate::calls::relays;
use crate::transaction::LARGE_DECISION_WITHIN;
use crate::{Controlling, repository, retention};

const SWEEP: Duration = tocsin_timing::duration(tocsin_timing::delivery::POLL);
/// Leaves most of the pool to requests.
const GROUPS_AT_ONCE: usize = 3;

pub async fn run(service: Arc<Controlling>) {
    // The directory's poll reports trouble with the database, and each loop simply goes round again.
    let deadlines = async {
        loop {
            let due =
                async { anyhow::Ok(repository::due_groups(&service.pool, &*service.directory.view().await?).await?) };
            bring_up_to_date(&service, within_deadline(due).await.unwrap_or_default()).await;
            sleep(SWEEP).await;
        }
    };
    let lost_matches = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            let mut groups = within_deadline(repository::rematched_groups(&service.pool)).await.unwrap_or_default();
            // Most likely it is being acted on just now, and reading a very large group once more takes a second.
            groups.retain(|group| !service.locks.is_busy_with(group));
            refresh_all(&service, groups).await;
        }
    };
    let old_requests = async {
        loop {
            sleep(Duration::from_secs(10)).await;
            let _ = within_deadline(repository::tidy(&service.pool)).await;
        }
    };
    let old_history = async {
        let mut removal = retention::Removal::new();
        while let Some(age) = service.retention {
            let removed = within_deadline(removal.go_on(&service.pool, age)).await;
            let has_more = removed
                .inspect_err(|error| tracing::warn!(%error, "cannot remove old alerts; trying again"))
                .unwrap_or_default();
            sleep(if has_more { SWEEP } else { Duration::from_secs(5) }).await;
        }
    };
    let leavers = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            if let Ok(Err(error)) = timeout(LARGE_DECISION_WITHIN, service.directory.remove_pending()).await
                && !service.directory.is_away()
            {
                tracing::warn!(%error, "cannot remove those whom a sync has left out; trying again");
            }
        }
    };
    let alert_areas = async {
        let mut followed = None;
        loop {
            let following = async {
                let directory = service.directory.view().await?;
                if followed != Some(directory.version) {
                    service.refresh(&alert_areas::group_id(&directory.service)?).await?;
                }
                anyhow::Ok(directory.version)
            };
            followed = within_deadline(following).await.ok();
            sleep(Duration::from_millis(500)).await;
        }
    };
    tokio::join!(relays::watch(&service), alert_areas, leavers, old_history, deadlines, lost_matches, old_requests);
}

pub async fn on_matched(service: Arc<Controlling>, Matched(groups): Matched) {
    refresh_all(&service, groups).await;
}

async fn refresh_all(service: &Arc<Controlling>, groups: Vec<GroupId>) {
    bring_up_to_date(service, groups.into_iter().map(|group| (group, true)).collect()).await;
}

/// Each group comes with whether its members may have changed, or only a deadline has come.
async fn bring_up_to_date(service: &Arc<Controlling>, groups: Vec<(GroupId, bool)>) {
    let refresh = |(group, has_other_members): (GroupId, bool)| async move {
        let span = tracing::info_span!("refresh", %group);
        let work =
            async { if has_other_members { service.refresh(&group).await } else { service.pass_time(&group).await } };
        let refreshing = timeout(LARGE_DECISION_WITHIN, work).instrument(span);
        if let Err(error) = refreshing.await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            tracing::warn!(%error, %group, "cannot bring a group's members up to date; trying again");
        }
    };
    iter(groups).for_each_concurrent(GROUPS_AT_ONCE, refresh).await;
}
