//! Records where an incident's originator and members are while it stands.
//!
//! Twice a second, each replica looks at the incidents whose groups are its share, and writes one row for each that has
//! new positions. An alert waits for none of this.

mod recent;
mod spans;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use sqlx::types::Json;
use tocsin_bus::{MovedDuring, WriteTracks};
use tocsin_database::{column, parsed, within_deadline};
use tocsin_incidents::spells::{Change, Record};
use tocsin_incidents::tracks;
use tocsin_mcptt::{Fix, GroupId, McpttId};
use tocsin_runtime::unix_micros;
use tocsin_timing::{Micros, SECOND};
use uuid::{Builder, Uuid};

use self::recent::{Moves, Recent, Span};
use self::spans::{Spans, Wanted};
use crate::matcher::UserKey;
use crate::{Determination, sharing};

const WRITE_EVERY: Duration = Duration::from_millis(500);
/// An incident has been committed by this long after it got its ID, unless it still stands.
const COMMITTED_WITHIN: Micros = 2 * SECOND;
/// The matcher is locked for so many users at a time.
const AT_ONCE: usize = 1000;
const BYTES_A_STATEMENT: usize = 4 << 20;
/// More than this is dropped while the database is away.
const MOST_UNWRITTEN_BYTES: usize = 256 << 20;
const MOST_ANNOUNCED: usize = 100;

#[derive(Default)]
pub struct Tracks {
    pub recent: Mutex<Recent>,
    recorder: tokio::sync::Mutex<Recorder>,
}

#[derive(Default)]
struct Recorder {
    incidents: HashMap<Uuid, Followed>,
    /// The moves that arrived before this have been gone through.
    done_until: Micros,
    unwritten: Vec<(Uuid, String)>,
}

struct Followed {
    group: GroupId,
    originator: UserKey,
    /// The originator's too.
    spans: Spans,
    has_ended: bool,
    /// The number of the last change of members that has been read.
    last_change: i64,
}

/// An incident, with the changes of its members after some number. Before the first look it also has its members.
#[derive(sqlx::FromRow)]
struct Row {
    id: Uuid,
    originator: String,
    raised_at: Micros,
    ended_at: Option<Micros>,
    recipients: String,
    changes: Json<Vec<(i64, Micros, bool, String)>>,
}

pub async fn run(service: &Determination) {
    loop {
        tokio::time::sleep(WRITE_EVERY).await;
        if let Err(error) = service.tracks.recorder.lock().await.record(service).await {
            tracing::debug!(%error, "cannot record where people are; trying again");
        }
    }
}

pub async fn on_write(service: Arc<Determination>, WriteTracks(incident): WriteTracks) -> Option<bool> {
    let mut recorder = service.tracks.recorder.lock().await;
    let was_ours = recorder.incidents.contains_key(&incident);
    let is_written = recorder.record(&service).await.is_ok();
    let is_alone = service.replicas.borrow().len() < 2;
    (was_ours || is_alone || recorder.incidents.contains_key(&incident)).then_some(is_written)
}

impl Recorder {
    async fn record(&mut self, service: &Determination) -> Result<()> {
        // Taken before the reading, so that whatever ended before a move is seen to have.
        let now = unix_micros();
        let since = if self.done_until == 0 { now } else { self.done_until };
        let changed = self.find_changed(service, since - COMMITTED_WITHIN).await?;
        let wanted = Vec::from_iter(changed.into_iter().map(|(row, group)| (row.id, self.follow(service, row, group))));
        let earliest = wanted.iter().flat_map(|(_, all)| all).map(|it| it.span.since - SECOND).min();
        let moves = Moves::new(service.tracks.recent.lock().since(earliest.unwrap_or(since).min(since)));
        for (incident, all) in wanted {
            for some in all.chunks(AT_ONCE) {
                let (matcher, mut text) = (service.matcher.lock(), String::new());
                for &Wanted { user, span, newer_than } in some {
                    let until = if span.until == Micros::MAX { now } else { span.until };
                    let fixes = moves.whole_track(user, Span { until, ..span }, matcher.fix_of(user));
                    for fix in fixes.into_iter().filter(|fix| fix.at > newer_than) {
                        tracks::write(&mut text, matcher.id_of(user).as_str(), fix);
                    }
                }
                self.unwritten.extend((!text.is_empty()).then_some((incident, text)));
            }
        }
        let mut announcements = Vec::new();
        for (id, incident) in &mut self.incidents {
            let (mut text, mut latest) = (String::new(), Vec::new());
            for (user, span) in incident.spans.of(&moves) {
                let places = Vec::from_iter(moves.new_places(user, span, since..now));
                let Some(last) = places.iter().max_by_key(|fix| fix.at).copied() else { continue };
                let name = service.matcher.lock().id_of(user).clone();
                places.into_iter().for_each(|fix| tracks::write(&mut text, name.as_str(), fix));
                latest.push((user, name, last));
            }
            incident.spans.prune(now);
            if !text.is_empty() {
                self.unwritten.push((*id, text));
                announcements.push(announcement(*id, incident, latest));
            }
        }
        self.done_until = now;
        for moved in announcements {
            let _ = service.bus.publish(&moved).await;
        }
        self.write(service).await
    }

    /// The incidents of this replica's share that are new, have ended or have other members. It forgets the old ones.
    async fn find_changed(&mut self, service: &Determination, since: Micros) -> Result<Vec<(Row, GroupId)>> {
        // An incident's ID starts with the time at which it began.
        let oldest = Builder::from_unix_timestamp_millis(since as u64 / 1000, &[0; 10]).into_uuid();
        let standing = Vec::from_iter(self.incidents.iter().filter(|(_, it)| !it.has_ended).map(|(id, _)| *id));
        let query = sqlx::query_as(
            "SELECT id, group_id, has_ended,
                    coalesce((SELECT max(number) FROM controlling_member_changes WHERE incident_id = id), 0)
             FROM (SELECT id, group_id, false FROM controlling_incidents WHERE cancelled_at IS NULL
                   UNION ALL SELECT id, group_id, true FROM controlling_incidents WHERE id >= $1 AND cancelled_at IS NOT NULL
                   UNION ALL SELECT id, group_id, true FROM controlling_incidents
                   WHERE id = ANY($2) AND id < $1 AND cancelled_at IS NOT NULL) incident(id, group_id, has_ended)",
        );
        let found: Vec<(Uuid, String, bool, i64)> =
            within_deadline(query.bind(oldest).bind(standing).fetch_all(&service.pool)).await?;
        let (replicas, mut kept, mut wanted) = (service.replicas.borrow().clone(), Vec::new(), HashMap::new());
        for (id, group, has_ended, last_change) in found {
            let group: GroupId = parsed(&group)?;
            if sharing::owner(&replicas, &group).is_some_and(|owner| owner != service.replica) {
                continue;
            }
            kept.push(id);
            match self.incidents.get(&id) {
                Some(known) if known.has_ended || (!has_ended && known.last_change == last_change) => {}
                known => _ = wanted.insert(id, (group, known.map(|known| known.last_change))),
            }
        }
        kept.sort_unstable();
        self.incidents.retain(|id, it| kept.binary_search(id).is_ok() || (it.has_ended && !it.spans.is_empty()));
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let query = sqlx::query_as(
            "SELECT id, originator, (extract(epoch FROM raised_at) * 1e6)::bigint AS raised_at,
                 (extract(epoch FROM cancelled_at) * 1e6)::bigint AS ended_at,
                 CASE WHEN last_change IS NULL THEN array_to_string(recipients, ' ') ELSE '' END AS recipients,
                 (SELECT coalesce(json_agg(json_build_array(number, (extract(epoch FROM at) * 1e6)::bigint, came, members) ORDER BY number), '[]')
                  FROM controlling_member_changes WHERE incident_id = id AND number > coalesce(last_change, 0)) AS changes
             FROM unnest($1::uuid[], $2::bigint[]) each(wanted, last_change),
                 LATERAL (SELECT * FROM controlling_incidents WHERE id = wanted OFFSET 0) incident",
        );
        let (ids, last_changes): (Vec<Uuid>, Vec<Option<i64>>) = wanted.iter().map(|(id, it)| (*id, it.1)).unzip();
        let reading = query.bind(ids).bind(last_changes).fetch_all(&service.pool);
        // A million members take longer than a request may.
        let rows: Vec<Row> = tokio::time::timeout(Duration::from_secs(30), reading).await??;
        Ok(rows.into_iter().filter_map(|row| wanted.remove(&row.id).map(|(group, _)| (row, group))).collect())
    }

    /// Takes an incident's news, and gives the positions that this calls for.
    fn follow(&mut self, service: &Determination, row: Row, group: GroupId) -> Vec<Wanted> {
        let Row { id, originator, raised_at, ended_at, recipients, changes: Json(changes) } = row;
        let last_change = changes.last().map(|change| change.0);
        let changes =
            changes.into_iter().map(|(_, at, came, members)| Change { at, came, cause: None, members }).collect();
        let record = Record { originator, raised_at, recipients, changes, ..Record::default() };
        let mut named: Vec<(&str, bool, Micros)> = Vec::new();
        if self.incidents.contains_key(&id) {
            named.extend(record.changes.iter().flat_map(|it| it.members.split(' ').map(|user| (user, it.came, it.at))));
        } else {
            named.push((&record.originator, true, raised_at));
            for spell in record.memberships() {
                named.push((spell.user, true, spell.since));
                named.extend(spell.has_left.then_some((spell.user, false, spell.left_at.unwrap_or(spell.since))));
            }
        }
        let mut keyed = Vec::with_capacity(named.len());
        for some in named.chunks(AT_ONCE) {
            let users = Vec::from_iter(
                some.iter().filter_map(|(user, came, at)| Some((user.parse::<McpttId>().ok()?, *came, *at))),
            );
            let mut matcher = service.matcher.lock();
            keyed.extend(users.iter().map(|(user, came, at)| (matcher.key(user), *came, *at)));
        }
        let (originator, spans) = (keyed.first().map_or(0, |(key, ..)| *key), Spans::default());
        let incident =
            self.incidents.entry(id).or_insert(Followed { group, originator, spans, has_ended: false, last_change: 0 });
        (incident.last_change, incident.has_ended) = (last_change.unwrap_or(incident.last_change), ended_at.is_some());
        incident.spans.update(keyed, ended_at)
    }

    async fn write(&mut self, service: &Determination) -> Result<()> {
        let fitting = |rows: &[(Uuid, String)], room: usize| {
            let sizes = rows.iter().scan(0, |size, (_, text)| Some(std::mem::replace(size, *size + text.len())));
            sizes.take_while(|before| *before < room).count()
        };
        self.unwritten.truncate(fitting(&self.unwritten, MOST_UNWRITTEN_BYTES));
        while !self.unwritten.is_empty() {
            let rows = &self.unwritten[..fitting(&self.unwritten, BYTES_A_STATEMENT)];
            let query = sqlx::query("INSERT INTO tracks SELECT * FROM unnest($1::uuid[], $2::text[])");
            let query = query.bind(column(rows, |(id, _)| *id)).bind(column(rows, |(_, text)| text.as_str()));
            within_deadline(query.execute(&service.pool)).await?;
            self.unwritten.drain(..rows.len());
        }
        Ok(())
    }
}

fn announcement(incident: Uuid, followed: &Followed, mut latest: Vec<(UserKey, McpttId, Fix)>) -> MovedDuring {
    latest.sort_by_key(|(user, ..)| *user != followed.originator);
    let fixes = latest.iter().take(MOST_ANNOUNCED).map(|(_, user, fix)| (user.clone(), *fix)).collect();
    MovedDuring { incident, group: followed.group.clone(), count: latest.len(), fixes }
}
