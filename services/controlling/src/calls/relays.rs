//! Watches the media replicas, and moves the calls of one that stops or falls silent.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::iter;
use tocsin_bus::{HandOver, WhoTalks};
use tocsin_database::within_deadline;
use tocsin_mcptt::GroupId;
use tocsin_timing::replicas::{ASK_MEDIA_EVERY, MEDIA_MAY_MISS};
use tokio::time::sleep;
use uuid::Uuid;

use super::procedures::relocation;
use super::tables;
use crate::Controlling;

const CALLS_AT_ONCE: usize = 4;

pub async fn watch(service: &Arc<Controlling>) {
    let mut missed: HashMap<Uuid, u32> = HashMap::new();
    loop {
        let next_round = sleep(ASK_MEDIA_EVERY);
        let ask = async |replica| {
            let is_silent = service.bus.at(replica).request(&WhoTalks(Uuid::nil()), ASK_MEDIA_EVERY).await.is_err();
            (is_silent && service.process.missing().is_empty())
                .then(|| (replica, missed.get(&replica).unwrap_or(&0) + 1))
        };
        let replicas = within_deadline(tables::relays(&service.pool)).await.unwrap_or_default();
        missed = join_all(replicas.into_iter().map(ask).collect::<Vec<_>>()).await.into_iter().flatten().collect();
        for (replica, count) in missed.clone() {
            if count >= MEDIA_MAY_MISS {
                let groups = within_deadline(tables::groups_at(&service.pool, replica)).await.unwrap_or_default();
                iter(groups).for_each_concurrent(CALLS_AT_ONCE, |group| leave(service, group, replica)).await;
            }
        }
        next_round.await;
    }
}

pub async fn on_hand_over(service: Arc<Controlling>, HandOver { group, replica }: HandOver) {
    leave(&service, group, replica).await;
}

async fn leave(service: &Arc<Controlling>, group: GroupId, replica: Uuid) {
    let _ = service.decide_on_call(&group, |group| relocation::leave(group, replica)).await;
}
