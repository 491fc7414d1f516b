//! Work that no request starts: retries, a dead replica's leases, deadlines, and members who come and go.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::iter;
use tocsin_bus::{Bound, Matched};
use tocsin_mcptt::{GroupId, McpttId};
use tocsin_store::{outbox, within_deadline};
use tokio::time::sleep;
use tracing::Instrument;

use crate::calls::relays;
use crate::{Controlling, courier, history, repository};

const SWEEP: Duration = Duration::from_millis(200);
/// Leaves most of the pool to requests.
const GROUPS_AT_ONCE: usize = 3;

pub async fn run(service: Arc<Controlling>) {
    // The directory's poll reports trouble with the database, and each loop simply goes round again.
    let retries = async {
        loop {
            if let Ok(groups) = within_deadline(outbox::due_groups(&service.pool)).await {
                advance_all(&service, groups).await;
            }
            sleep(SWEEP).await;
        }
    };
    let deadlines = async {
        loop {
            let due =
                async { anyhow::Ok(repository::due_groups(&service.pool, &*service.directory.view().await?).await?) };
            refresh_all(&service, within_deadline(due).await.unwrap_or_default()).await;
            sleep(SWEEP).await;
        }
    };
    let lost_matches = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            refresh_all(
                &service,
                within_deadline(repository::rematched_groups(&service.pool)).await.unwrap_or_default(),
            )
            .await;
        }
    };
    let doubts = async {
        loop {
            sleep(Duration::from_secs(1)).await;
            for doubt in within_deadline(outbox::Doubt::claim(&service.pool)).await.unwrap_or_default() {
                let _ = within_deadline(courier::resolve(&service, &doubt)).await;
            }
        }
    };
    let directory_changes = async {
        let mut versions = service.directory.versions();
        while versions.changed().await.is_ok() {
            hasten(&service, None).await;
        }
    };
    let old_requests = async {
        loop {
            sleep(Duration::from_secs(10)).await;
            let _ = within_deadline(repository::tidy(&service.pool)).await;
        }
    };
    let old_history = async {
        while let Some(age) = service.retention {
            let removed = within_deadline(history::remove_older_than(&service.pool, age)).await;
            let has_more = removed
                .inspect_err(|error| tracing::warn!(%error, "cannot remove old alerts; trying again"))
                .unwrap_or_default();
            sleep(if has_more { SWEEP } else { Duration::from_secs(5) }).await;
        }
    };
    tokio::join!(
        relays::watch(&service),
        service.recent.forget_old_ones(),
        old_history,
        retries,
        deadlines,
        lost_matches,
        doubts,
        directory_changes,
        old_requests
    );
}

async fn advance_all(service: &Controlling, groups: Vec<GroupId>) {
    let advance = |group: GroupId| async move {
        courier::advance(service, &group).await;
    };
    iter(groups).for_each_concurrent(GROUPS_AT_ONCE, advance).await;
}

pub async fn on_matched(service: Arc<Controlling>, Matched(groups): Matched) {
    refresh_all(&service, groups).await;
}

async fn refresh_all(service: &Arc<Controlling>, groups: Vec<GroupId>) {
    let refresh = |group: GroupId| async move {
        let span = tracing::info_span!("refresh", %group);
        if let Err(error) = within_deadline(service.refresh(&group)).instrument(span).await {
            tracing::warn!(%error, %group, "cannot bring a group's members up to date; trying again");
        }
    };
    iter(groups).for_each_concurrent(GROUPS_AT_ONCE, refresh).await;
}

/// When a core restarts, everyone binds at once. So users are gathered for a moment and looked up together.
pub async fn on_bound(service: Arc<Controlling>, Bound { user }: Bound) {
    let is_first = {
        let mut gathered = service.newly_bound.lock();
        gathered.push(user);
        gathered.len() == 1
    };
    if is_first {
        sleep(Duration::from_millis(20)).await;
        let users = std::mem::take(&mut *service.newly_bound.lock());
        hasten(&service, Some(&users)).await;
    }
}

pub async fn hasten(service: &Controlling, users: Option<&[McpttId]>) {
    if let Ok(groups) = within_deadline(outbox::hasten(&service.pool, users)).await {
        advance_all(service, groups).await;
    }
}
