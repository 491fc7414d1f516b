//! Positions: taken from reports, passed to the other replicas, written behind, and aged.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tocsin_bus::{Keyed, Locate, Located, Moved, Tracked, Whereabouts};
use tocsin_database::{parsed, within_deadline};
use tocsin_mcptt::{Fix, McpttId, Position};
use tocsin_runtime::unix_micros;
use tokio::time::sleep;

use crate::Determination;

const WRITE_BEHIND: Duration = Duration::from_millis(200);
/// How often the table is read for reports whose broadcast this replica has missed.
const CATCH_UP: Duration = Duration::from_secs(3);
/// Clients that matter are asked for a report when this share of the maximum age has passed.
const ASK_AT: f64 = 0.75;

pub async fn on_located(service: Arc<Determination>, Located(mut reports): Located<Keyed<Fix>>) {
    let fixes = take_new(&service, &mut reports);
    fixes.iter().for_each(|(_, fix)| service.position_lag.observe((unix_micros() - fix.at).max(0) as f64 / 1e6));
    keep_for_writing(&service, fixes.into_iter());
    let _ = service.bus.publish(&Moved { replica: service.replica, fixes: reports }).await;
}

/// These are stored before the reply, because a tracker may never send them again.
pub async fn on_tracked(service: Arc<Determination>, Tracked(mut fixes): Tracked) -> bool {
    fixes.retain(|(_, fix)| fix.position.is_fix());
    fixes.sort_by_key(|(_, fix)| fix.at);
    fixes.chunks(1000).for_each(|fixes| apply(&service, fixes));
    let moved = Moved { replica: service.replica, fixes };
    let _ = service.bus.publish(&moved).await;
    store(&service, moved.fixes, false).await.is_ok()
}

pub async fn on_moved(service: Arc<Determination>, Moved { replica, mut fixes }: Moved<Keyed<Fix>>) {
    if replica != service.replica {
        take_new(&service, &mut fixes);
    }
}

/// Drops the repeats and whatever is no fix. Applies the rest, and gives them.
fn take_new(service: &Determination, reports: &mut Vec<(McpttId, Keyed<Fix>)>) -> Vec<(McpttId, Fix)> {
    let (mut recent, now) = (service.recent_reports.lock(), unix_micros());
    reports.retain(|(_, it)| it.content.position.is_fix() && it.key.is_none_or(|key| recent.is_new(key, now)));
    drop(recent);
    let fixes: Vec<_> = reports.iter().map(|(user, report)| (user.clone(), report.content)).collect();
    apply(service, &fixes);
    fixes
}

/// However old the position is: an alert around it is better than none.
pub async fn whereabouts(service: Arc<Determination>, Whereabouts(user): Whereabouts) -> Option<Fix> {
    let known = service.matcher.lock().whereabouts(&user);
    if known.is_some() {
        return known;
    }
    // This replica may still be starting. In any case, a report would help now.
    let stored = within_deadline(read(&service, "user_id = $1", user.as_str())).await.ok()?.pop();
    if stored.as_ref().is_none_or(|(_, fix)| fix.at < ago(&service, 1.0)) {
        let _ = service.bus.publish(&Locate(vec![user])).await;
    }
    stored.map(|(_, fix)| fix)
}

/// The instant that lies this share of the maximum age back.
fn ago(service: &Determination, share: f64) -> i64 {
    unix_micros() - (service.max_age.as_micros() as f64 * share) as i64
}

fn apply(service: &Determination, fixes: &[(McpttId, Fix)]) {
    service.update(|matcher| {
        let (mut recent, now) = (service.tracks.recent.lock(), unix_micros());
        for (user, fix) in fixes {
            let key = matcher.key(user);
            recent.add(key, matcher.fix_of(key), *fix, now);
            matcher.locate(user, *fix);
        }
    });
}

/// Those of these fixes that may not be in the table yet, because they are so recent.
pub fn unsettled<'a>(fixes: impl Iterator<Item = &'a (McpttId, Fix)>) -> Vec<(McpttId, Fix)> {
    let since = unix_micros() - 2 * CATCH_UP.as_micros() as i64;
    fixes.filter(|(_, fix)| fix.at > since).cloned().collect()
}

fn keep_for_writing(service: &Determination, fixes: impl Iterator<Item = (McpttId, Fix)>) {
    let mut unwritten = service.unwritten.lock();
    for (user, fix) in fixes {
        let kept = unwritten.entry(user).or_insert(fix);
        *kept = if kept.at < fix.at { fix } else { *kept };
    }
}

pub async fn run(service: &Determination) {
    let writing = async {
        loop {
            sleep(WRITE_BEHIND).await;
            let _ = write(service).await;
        }
    };
    let catching_up = async {
        // The first comes soon, for what other replicas had not yet written when this one started.
        sleep(2 * WRITE_BEHIND).await;
        loop {
            let _ = read_new(service).await;
            sleep(CATCH_UP).await;
        }
    };
    let ageing = async {
        let mut asked_up_to = ago(service, 1.0);
        loop {
            sleep((service.max_age / 8).min(Duration::from_secs(1))).await;
            let period = std::mem::replace(&mut asked_up_to, ago(service, ASK_AT))..asked_up_to;
            let fading = service.update(|matcher| {
                matcher.expire(ago(service, 1.0));
                matcher.end_returns(unix_micros());
                matcher.seen_in_regions(period)
            });
            for users in fading.chunks(512) {
                let _ = service.bus.publish(&Locate(users.to_vec())).await;
            }
        }
    };
    tokio::join!(writing, catching_up, ageing);
}

pub async fn write(service: &Determination) -> Result<()> {
    let fixes = service.unwritten.lock().drain().collect();
    store(service, fixes, true).await
}

/// Those that are reported `by_client`, and cannot be written, are kept for the next turn.
pub async fn store(service: &Determination, mut fixes: Vec<(McpttId, Fix)>, by_client: bool) -> Result<()> {
    if fixes.is_empty() {
        return Ok(());
    }
    // Replicas that lock rows in the same order cannot deadlock.
    fixes.sort_unstable_by(|(one, first), (other, second)| one.cmp(other).then(second.at.cmp(&first.at)));
    fixes.dedup_by(|(one, _), (other, _)| one == other);
    let query = sqlx::query(
        "INSERT INTO positions AS old (user_id, latitude, longitude, at, reported_at)
         SELECT *, CASE WHEN $5 THEN at END FROM unnest($1, $2, $3, $4) fix(user_id, latitude, longitude, at)
         ON CONFLICT (user_id) DO UPDATE
         SET latitude = CASE WHEN old.at < excluded.at THEN excluded.latitude ELSE old.latitude END,
             longitude = CASE WHEN old.at < excluded.at THEN excluded.longitude ELSE old.longitude END,
             at = greatest(old.at, excluded.at), reported_at = greatest(old.reported_at, excluded.reported_at), written_at = now()
         WHERE old.at < excluded.at OR coalesce(old.reported_at, 0) < excluded.reported_at",
    )
    .bind(fixes.iter().map(|(user, _)| user.as_str()).collect::<Vec<_>>())
    .bind(fixes.iter().map(|(_, fix)| fix.position.codes().0 as i32).collect::<Vec<_>>())
    .bind(fixes.iter().map(|(_, fix)| fix.position.codes().1 as i32).collect::<Vec<_>>())
    .bind(fixes.iter().map(|(_, fix)| fix.at).collect::<Vec<_>>())
    .bind(by_client);
    let written = within_deadline(query.execute(&service.pool)).await;
    written.map(drop).inspect_err(|_| keep_for_writing(service, fixes.into_iter().filter(|_| by_client)))
}

/// The stored positions that meet a condition on `$1`. Old ones are among them, because they keep members in.
async fn read(service: &Determination, condition: &'static str, value: &str) -> sqlx::Result<Vec<(McpttId, Fix)>> {
    let query = format!("SELECT user_id, latitude, longitude, at FROM positions WHERE {condition}");
    let rows: Vec<(String, i32, i32, i64)> =
        sqlx::query_as(sqlx::AssertSqlSafe(query)).bind(value).fetch_all(&service.pool).await?;
    let fix = |(user, latitude, longitude, at): (String, i32, i32, i64)| {
        let position = Position::from_codes(latitude as u32, longitude as u32).filter(|it| it.is_fix())?;
        Some((parsed(&user).ok()?, Fix { position, at }))
    };
    Ok(rows.into_iter().filter_map(fix).collect())
}

/// Reads what has been written since this replica last looked.
pub async fn read_new(service: &Determination) -> Result<()> {
    service.position_reader.lock().await.read(service).await
}

#[derive(Default)]
pub struct Reader {
    since: Option<String>,
    had_company: bool,
}

impl Reader {
    async fn read(&mut self, service: &Determination) -> Result<()> {
        // A second allows for a write that had begun and not yet committed.
        let query = "SELECT (now() - interval '1 second')::text, EXISTS (SELECT FROM determiners WHERE id <> $1)";
        let (now, has_company): (String, bool) =
            within_deadline(sqlx::query_as(query).bind(service.replica).fetch_one(&service.pool)).await?;
        // A replica that is alone has seen everything that it wrote.
        if self.since.is_none() || has_company || self.had_company {
            let reading = read(service, "written_at > $1::timestamptz", self.since.as_deref().unwrap_or("-infinity"));
            let fixes = tokio::time::timeout(Duration::from_secs(60), reading).await??;
            if self.since.is_none() {
                service.update(|matcher| matcher.expire(ago(service, 1.0)));
            }
            fixes.chunks(1000).for_each(|fixes| apply(service, fixes));
        }
        (self.since, self.had_company) = (Some(now), has_company);
        Ok(())
    }
}
