//! Shares the standing criteria among the live replicas.
//!
//! Each replica works out its own share by rendezvous hashing, so when one comes or goes only that one's share
//! moves. Taking a group over names the new owner in its row, which shuts the old owner out.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use sqlx::types::Json;
use tocsin_bus::{BusError, CriteriaChanged, IsAlive};
use tocsin_database::{joined, parsed, split, within_deadline};
use tocsin_mcptt::{Criteria, Fix, GroupId};
use tocsin_timing::replicas::{DETERMINER_HEARTBEAT, DETERMINER_LEASE};
use tokio::time::{Instant, sleep, timeout_at};
use uuid::Uuid;

use crate::matcher::Standing;
use crate::{Determination, following, positions};

/// How often all criteria are read, in case an event about them was lost.
const SWEEP: Duration = Duration::from_secs(1);

pub async fn on_criteria_changed(service: Arc<Determination>, CriteriaChanged(group): CriteriaChanged) {
    service.nudged.lock().insert(group);
    service.nudge.notify_one();
}

pub async fn run(service: &Determination) {
    let (replicas, mut live) = (&service.replicas, service.replicas.subscribe());
    let beating = async {
        let mut have_answered = HashSet::new();
        loop {
            if let Ok(leased) = within_deadline(heartbeat(service)).await {
                let now_live = on_the_bus(service, leased, &mut have_answered).await;
                if replicas.send_if_modified(|known| std::mem::replace(known, now_live) != *known) {
                    service.nudge.notify_one();
                }
            }
            sleep(DETERMINER_HEARTBEAT).await;
        }
    };
    let taking = async {
        let mut next_sweep = Instant::now() + SWEEP;
        loop {
            let _ = timeout_at(next_sweep, service.nudge.notified()).await;
            let nudged: Vec<GroupId> = service.nudged.lock().drain().collect();
            let sweeps = Instant::now() >= next_sweep || live.has_changed().unwrap_or_default();
            if sweeps {
                next_sweep = Instant::now() + SWEEP;
            }
            let replicas = live.borrow_and_update().clone();
            // The directory's poll reports trouble with the database, and the next sweep makes up for this one.
            if let Err(error) = take_share(service, &replicas, (!sweeps).then_some(&nudged)).await {
                tracing::debug!(%error, "cannot read the standing criteria");
            }
        }
    };
    tokio::join!(beating, taking);
}

/// Renews this replica's lease, and gives every live replica.
async fn heartbeat(service: &Determination) -> sqlx::Result<Vec<Uuid>> {
    sqlx::query_scalar(
        "WITH renewed AS (
             INSERT INTO determiners VALUES ($1, now() + $2) ON CONFLICT (id) DO UPDATE SET leased_until = now() + $2),
         buried AS (DELETE FROM determiners WHERE id <> $1 AND leased_until < now() - interval '10 seconds')
         SELECT id FROM determiners WHERE leased_until > now() UNION SELECT $1 ORDER BY 1",
    )
    .bind(service.replica)
    .bind(DETERMINER_LEASE)
    .fetch_all(&service.pool)
    .await
}

/// Leaves out the replicas that NATS says are gone, which it knows long before their leases run out. One of an earlier
/// release never answers, so only its lease counts.
async fn on_the_bus(service: &Determination, mut leased: Vec<Uuid>, have_answered: &mut HashSet<Uuid>) -> Vec<Uuid> {
    have_answered.retain(|replica| leased.contains(replica));
    let ask =
        async |replica: Uuid| (replica, service.bus.at(replica).request(&IsAlive, DETERMINER_HEARTBEAT / 2).await);
    let others = Vec::from_iter(leased.iter().copied().filter(|replica| *replica != service.replica).map(ask));
    for (replica, answer) in join_all(others).await {
        match answer {
            Ok(()) => _ = have_answered.insert(replica),
            Err(BusError::NobodyThere(_)) if have_answered.contains(&replica) => leased.retain(|it| *it != replica),
            Err(_) => {}
        }
    }
    leased
}

/// Hands this replica's share on without waiting for its lease to run out.
pub async fn leave(service: &Determination) -> sqlx::Result<()> {
    let query = "UPDATE determiners SET leased_until = now() WHERE id = $1";
    sqlx::query(query).bind(service.replica).execute(&service.pool).await.map(drop)
}

/// Replicas of different releases have to agree on this, so it is a fixed function: FNV-1a, and a final mix.
fn weight(replica: &Uuid, group: &GroupId) -> u64 {
    let bytes = group.as_str().bytes().chain(replica.into_bytes());
    let hash =
        bytes.fold(0xCBF2_9CE4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3));
    (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// The replica whose share a group is.
pub fn owner(replicas: &[Uuid], group: &GroupId) -> Option<Uuid> {
    replicas.iter().max_by_key(|replica| weight(replica, group)).copied()
}

/// Brings the matcher in line with this replica's share of some groups, or of all.
async fn take_share(service: &Determination, replicas: &[Uuid], only: Option<&Vec<GroupId>>) -> Result<()> {
    let query = match only {
        Some(groups) => sqlx::query_as(
            "SELECT group_id, wanted.epoch, owner FROM standing_criteria wanted LEFT JOIN determinations USING (group_id)
             WHERE group_id = ANY(string_to_array($1, ' '))",
        )
        .bind(joined(groups)),
        None => sqlx::query_as(
            "WITH stopped AS (
                 DELETE FROM determinations WHERE partner IS NULL AND NOT EXISTS (
                     SELECT FROM controlling_adhoc_groups WHERE group_id = determinations.group_id AND criteria IS NOT NULL))
             SELECT group_id, wanted.epoch, owner FROM standing_criteria wanted LEFT JOIN determinations USING (group_id)",
        ),
    };
    let wanted: Vec<(String, i32, Option<Uuid>)> = within_deadline(query.fetch_all(&service.pool)).await?;
    let mut watched: HashMap<GroupId, i32> = service.matcher.lock().watched();
    watched.retain(|group, _| only.is_none_or(|only| only.contains(group)));
    let (mut to_take, mut inherits) = (Vec::new(), false);
    for (group, epoch, owner) in wanted {
        let group: GroupId = parsed(&group)?;
        let is_ours = self::owner(replicas, &group) == Some(service.replica);
        if is_ours && (watched.remove(&group) != Some(epoch) || owner != Some(service.replica)) {
            to_take.push(group);
            inherits |= owner.is_some_and(|owner| owner != service.replica);
        }
    }
    service.update(|matcher| watched.keys().for_each(|group| matcher.unwatch(group)));
    let mut taken = Vec::new();
    for groups in to_take.chunks(64) {
        taken.extend(take(service, groups).await?);
    }
    // Another replica's matches may rest on reports that this one has missed, and would be undone without them.
    if inherits {
        positions::read_new(service).await?;
    }
    if taken.is_empty() { Ok(()) } else { follow(service, taken).await }
}

#[derive(sqlx::FromRow)]
struct Taken {
    group_id: String,
    criteria: String,
    epoch: i32,
    originator: Option<String>,
    origin: Option<Json<Fix>>,
    anchor: Option<Json<Fix>>,
    members: String,
}

async fn take(service: &Determination, groups: &[GroupId]) -> Result<Vec<Taken>> {
    let query = sqlx::query_as(
        "WITH wanted AS (SELECT * FROM standing_criteria WHERE group_id = ANY(string_to_array($1, ' '))),
         ours AS (
             INSERT INTO determinations (group_id, owner, epoch)
             SELECT group_id, $2, epoch FROM wanted WHERE partner IS NULL ORDER BY group_id
             ON CONFLICT (group_id) DO UPDATE SET owner = $2 RETURNING group_id, anchor, members),
         partners AS (
             UPDATE determinations SET owner = $2 WHERE group_id IN (SELECT group_id FROM wanted WHERE partner IS NOT NULL)
             RETURNING group_id, anchor, members)
         SELECT group_id, criteria, epoch, originator, origin, anchor, array_to_string(members, ' ') AS members
         FROM wanted JOIN (TABLE ours UNION ALL TABLE partners) taken USING (group_id)",
    );
    within_deadline(query.bind(joined(groups)).bind(service.replica).fetch_all(&service.pool)).await
}

async fn follow(service: &Determination, taken: Vec<Taken>) -> Result<()> {
    let mut standing = Vec::new();
    for row in taken {
        let Ok(criteria) = row.criteria.parse::<Criteria>() else {
            tracing::error!(group = row.group_id, "this release cannot read a group's criteria; finish the upgrade");
            continue;
        };
        let anchor = row.origin.into_iter().chain(row.anchor).map(|Json(fix)| fix).max_by_key(|fix| fix.at);
        let (originator, members) = (row.originator.as_deref().map(parsed).transpose()?, split(&row.members)?);
        standing.push((
            parsed::<GroupId>(&row.group_id)?,
            Standing { criteria, epoch: row.epoch, originator, anchor, members },
        ));
    }
    let terms: Vec<_> = standing.iter().flat_map(|(_, standing)| standing.criteria.terms()).cloned().collect();
    let versions = service.directory.versions();
    following::read_named(service, &terms).await?;
    for (group, standing) in standing {
        service.update(|matcher| matcher.watch(&group, standing));
    }
    // An import in between was followed without these terms.
    if versions.has_changed()? {
        following::read_named(service, &terms).await?;
    }
    Ok(())
}
