//! Stores matches as they change, and then tells whoever asked.

use std::sync::Arc;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_bus::Matched;
use tocsin_database::{joined, parsed, within_deadline};
use tocsin_mcptt::GroupId;
use tracing::Instrument;

use crate::matcher::Matches;
use crate::{Determination, RETRY, partners, positions};

/// Groups per statement. Whatever changes while one runs goes into the next.
const BATCH: usize = 64;

pub async fn run(service: &Arc<Determination>) {
    loop {
        let (changes, changed_at) = {
            let (mut matcher, mut changed_at) = (service.matcher.lock(), service.changed_at.lock());
            let changes = matcher.take_changes(BATCH);
            (changes, if matcher.has_changes() { *changed_at } else { changed_at.take() })
        };
        if changes.is_empty() {
            service.matches_changed.notified().await;
        } else if let Err(error) = store(service, &changes).instrument(tracing::info_span!("matches")).await {
            tracing::warn!(%error, "cannot store matches, so members are told late");
            service.update(|matcher| changes.into_iter().for_each(|matches| matcher.mark_changed(matches.group)));
            *service.changed_at.lock() = changed_at;
            tokio::time::sleep(RETRY).await;
        } else if let Some(at) = changed_at {
            service.match_lag.observe(at.elapsed().as_secs_f64());
        }
    }
}

async fn store(service: &Arc<Determination>, changes: &[Matches]) -> Result<()> {
    positions::store(service, positions::unsettled(changes.iter().flat_map(|matches| &matches.fixes)), false).await?;
    // A row that has another owner, or that a partner has just given new criteria, is left alone.
    let query = sqlx::query_as(
        "UPDATE determinations SET members = string_to_array(new.members, ' '), anchor = new.anchor, epoch = new.epoch,
                                   revision = nextval('determination_revisions')
         FROM unnest($1, $2, $3, $4) new(group_id, epoch, anchor, members)
         WHERE determinations.group_id = new.group_id AND owner = $5 AND (partner IS NULL OR determinations.epoch = new.epoch)
         RETURNING new.group_id, partner IS NOT NULL",
    )
    .bind(changes.iter().map(|matches| matches.group.as_str()).collect::<Vec<_>>())
    .bind(changes.iter().map(|matches| matches.epoch).collect::<Vec<_>>())
    .bind(changes.iter().map(|matches| matches.anchor.map(Json)).collect::<Vec<_>>())
    .bind(changes.iter().map(|matches| joined(&matches.members)).collect::<Vec<_>>())
    .bind(service.replica);
    let stored: Vec<(String, bool)> = within_deadline(query.fetch_all(&service.pool)).await?;
    let mut ours: Vec<GroupId> = Vec::new();
    for (group, is_partners) in stored {
        if is_partners { partners::report(service, parsed(&group)?) } else { ours.push(parsed(&group)?) }
    }
    if !ours.is_empty() {
        // Should this be lost, the controlling function finds the new revision in the table.
        let _ = service.bus.publish(&Matched(ours)).await;
    }
    Ok(())
}
