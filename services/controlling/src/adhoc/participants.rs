//! Those who may know are told whom an adhoc alert is for, and whom it has not reached (TS 24.379 6.3.3.1.24).

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tocsin_database::{parsed, split, within_deadline};
use tocsin_mcptt::info::{ALERTED, UNACKNOWLEDGED};
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use crate::decision::{Decision, Notice, Topic};
use crate::group::{Group, difference, union};
use crate::repository::Scope;
use crate::{Controlling, notices};

/// Changes are gathered for this long.
const TELL_EVERY: Duration = Duration::from_secs(1);
/// Every so many times, all alerts are looked at, because the replica that knew of a change may have died.
const ALL_EVERY: usize = 10;
/// A longer list is cut, and marked as partial.
const MAX_LISTED: usize = 500;
/// No list is made for an alert whose members take more bytes than this, compressed. That is tens of thousands.
const MAX_STORED: i32 = 256 << 10;

/// Each is sorted.
struct Lists {
    originator: McpttId,
    readers: Vec<McpttId>,
    alerted: Vec<McpttId>,
    reached: Vec<McpttId>,
}

fn tell(group: &Group, Lists { originator, readers, alerted, reached }: &Lists) -> Decision {
    if !group.alerting.contains(originator) {
        return Decision::accept();
    }
    let unreached = difference(alerted, reached);
    let mut info = notices::notification(group, originator)
        .with_users(ALERTED, alerted.iter().take(MAX_LISTED))
        .with_users(UNACKNOWLEDGED, unreached.iter().take(MAX_LISTED));
    info.partial_list = (alerted.len() > MAX_LISTED).then_some(true);
    Decision::accept().notify(Notice::new(readers.clone(), info).on(Topic::Participants))
}

/// Those of some alerts, or of all, whose readers have not been told. Each comes with its digest.
async fn read(service: &Controlling, alerts: Option<Vec<Uuid>>) -> Result<Vec<(GroupId, Lists, String)>> {
    let query = "
        WITH allowed AS MATERIALIZED (
            SELECT id FROM users WHERE profile->'allow' ? 'to-recv-adhoc-group-emergency-alert-participants-info' AND profile->>'home' <> 'iwf'),
        lists AS MATERIALIZED (
            SELECT group_id, originator, listed, readers, array_to_string(recipients, ' ') AS alerted, (
                SELECT coalesce(string_agg(DISTINCT member, ' '), '') FROM deliveries, string_to_table(members, ' ') member
                WHERE alert_id = alerts.id AND stands AND member <> originator) AS reached
            FROM alerts JOIN adhoc_groups USING (group_id, originator), LATERAL (
                SELECT string_agg(allowed.id, ' ' ORDER BY allowed.id) AS readers FROM allowed
                WHERE allowed.id IN (SELECT unnest(recipients || CASE WHEN kind <> 'escalation' THEN originator END))) it
            WHERE EXISTS (TABLE allowed) AND ($1::uuid[] IS NULL OR alerts.id = ANY($1)) AND cancelled_at IS NULL
                AND pg_column_size(recipients) <= $2 AND readers IS NOT NULL)
        SELECT group_id, originator, readers, alerted, reached, digest FROM lists, md5(concat_ws('|', readers, alerted, reached)) digest
        WHERE listed IS DISTINCT FROM digest";
    let rows: Vec<(String, String, String, String, String, String)> =
        sqlx::query_as(query).bind(alerts).bind(MAX_STORED).fetch_all(&service.pool).await?;
    let sorted = |users: &str| anyhow::Ok(union(&split::<McpttId>(users)?, []));
    let lists = rows.into_iter().map(|(group, originator, readers, alerted, reached, digest)| {
        let (readers, alerted, reached) = (sorted(&readers)?, sorted(&alerted)?, sorted(&reached)?);
        Ok((parsed(&group)?, Lists { originator: parsed(&originator)?, readers, alerted, reached }, digest))
    });
    lists.collect()
}

async fn tell_all(service: &Arc<Controlling>, alerts: Option<Vec<Uuid>>) -> Result<()> {
    let directory = within_deadline(service.directory.view()).await?;
    for (group, lists, digest) in within_deadline(read(service, alerts)).await? {
        let _ =
            within_deadline(service.transact(&directory, &group, Scope::CALL, None, |it| Ok(tell(it, &lists)))).await?;
        let noting =
            sqlx::query("UPDATE adhoc_groups SET listed = $2 WHERE group_id = $1").bind(group.as_str()).bind(digest);
        within_deadline(noting.execute(&service.pool)).await?;
    }
    Ok(())
}

/// `changed` gives the alerts whose members or deliveries have changed since it was last called.
pub async fn run(service: Arc<Controlling>, changed: impl Fn() -> HashSet<Uuid>) {
    for round in (0..ALL_EVERY).cycle() {
        tokio::time::sleep(TELL_EVERY).await;
        let alerts = Some(Vec::from_iter(changed())).filter(|_| round > 0);
        if alerts.as_ref().is_none_or(|alerts| !alerts.is_empty()) {
            let _ = tell_all(&service, alerts).await;
        }
    }
}
