//! All that has happened in one incident, in order.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tocsin_database::{Pool, within_deadline};
use tocsin_http::{Id, Problem};
use tocsin_incidents::spells::Cause;
use tocsin_timing::Micros;
use utoipa::ToSchema;
use uuid::Uuid;

use super::reach::{self, Reach};
use super::{calls, people, time};
use crate::{Api, alerts};

/// Of more people than this, an entry names the first. The report's members are all there.
const MOST_NAMED: usize = 10;

#[derive(Default, Serialize, ToSchema)]
pub struct Entry {
    #[serde(skip)]
    micros: Micros,
    #[schema(format = DateTime)]
    pub at: String,
    /// An action of the audit trail, or `first_reached`, `last_reached`, `members_came`, `members_left`, `joined_call`,
    /// `left_call`, `talked` or `recording_missing`. `last_reached` is when all of its first members had it. Later releases may add more.
    pub action: String,
    /// Who did it, or the one whom it is about. Empty if that is nobody, or several.
    pub actor: String,
    pub actor_name: Option<String>,
    pub via: String,
    /// Such as a note's text.
    pub detail: String,
    /// How many people it is about, if it is about members or participants.
    pub count: Option<usize>,
    /// The first ten of them.
    pub users: Vec<String>,
}

impl Entry {
    /// Its detail, and whom it is about if they are several.
    pub fn described(&self) -> String {
        let Some(count) = self.count.filter(|count| *count > 1) else { return self.detail.clone() };
        let more =
            if count > self.users.len() { format!(" and {} more", count - self.users.len()) } else { String::new() };
        let cause = if self.detail.is_empty() { "" } else { ": " };
        format!("{}{cause}{}{more}", self.detail, self.users.join(", "))
    }

    fn of_people(micros: Micros, action: &str, members: &str, detail: &str) -> Self {
        let (count, users) =
            (members.split(' ').count(), members.split(' ').take(MOST_NAMED).map(String::from).collect());
        let (actor, detail) = (if count == 1 { members.into() } else { String::new() }, detail.into());
        Self {
            micros,
            action: action.into(),
            actor,
            via: "server".into(),
            detail,
            count: Some(count),
            users,
            ..Self::default()
        }
    }
}

/// An incident with the alerts of its escalation, and its calls.
pub struct Whole {
    /// The incident's own comes first, as step 0.
    pub alerts: Vec<(Uuid, Reach)>,
    pub calls: Vec<calls::Row>,
    closed_at: Option<Micros>,
}

impl Whole {
    pub async fn read(pool: &Pool, id: Uuid) -> Result<Self, Problem> {
        let query =
            sqlx::query_scalar("SELECT alert_id FROM controlling_escalations WHERE incident_id = $1 ORDER BY step");
        let mut ids: Vec<Uuid> = within_deadline(query.bind(id).fetch_all(pool)).await?;
        ids.insert(0, id);
        let mut found = reach::read(pool, &ids).await?;
        let alerts = Vec::from_iter(ids.iter().filter_map(|id| found.remove_entry(id)));
        let own = alerts.first().filter(|(first, _)| *first == id).ok_or_else(|| alerts::missing(id))?;
        let groups = Vec::from_iter(alerts.iter().map(|(_, reach)| reach.group.as_str()));
        let query = sqlx::query_scalar(
            "SELECT (extract(epoch FROM closed_at) * 1e6)::bigint FROM controlling_handling WHERE incident_id = $1",
        );
        let closed_at = within_deadline(query.bind(id).fetch_optional(pool)).await?.unwrap_or(own.1.record.ended_at);
        Ok(Self { calls: calls::read(pool, &groups, &own.1.record, closed_at).await?, alerts, closed_at })
    }

    pub fn own(&self) -> &Reach {
        &self.alerts[0].1
    }

    pub async fn timeline(&self, pool: &Pool) -> anyhow::Result<Vec<Entry>> {
        let (mut entries, since) = (self.trail(pool).await?, self.own().record.raised_at);
        for change in self.alerts.iter().flat_map(|(_, reach)| &reach.record.changes) {
            let (action, cause) =
                (if change.came { "members_came" } else { "members_left" }, change.cause.map(Cause::as_str));
            entries.push(Entry::of_people(change.at, action, &change.members, cause.unwrap_or_default()));
        }
        let spells = self.own().record.spells();
        let reached = || spells.iter().filter_map(|spell| Some((spell.delivered_at?, spell.user)));
        let began = spells.iter().map(|spell| spell.since).min();
        let first_members = spells.iter().filter(|spell| Some(spell.since) == began);
        let times: Option<Vec<_>> = first_members.map(|spell| Some((spell.delivered_at?, spell.user))).collect();
        let last = times.filter(|times| times.len() > 1).and_then(|times| times.into_iter().max());
        for (action, reached) in [("first_reached", reached().min()), ("last_reached", last)] {
            entries.extend(reached.map(|(at, user)| Entry::of_people(at, action, user, "")));
        }
        let span = since..=self.closed_at.unwrap_or(Micros::MAX);
        for row in
            self.calls.iter().filter(|row| span.contains(&row.at) || row.until.is_some_and(|it| span.contains(&it)))
        {
            if let Some(recording) = &row.recording {
                let missing = recording.missing.iter();
                entries.extend(missing.map(|what| Entry::of_people(row.at, "recording_missing", &row.members, what)));
                continue;
            }
            let action = if row.what == "talked" { row.what.clone() } else { format!("{}_call", row.what) };
            let length = row.until.map(|until| format!("for {:.1} s", (until - row.at) as f64 / 1e6));
            entries.push(Entry::of_people(row.at, &action, &row.members, &length.unwrap_or_default()));
        }
        entries.sort_by_key(|entry| entry.micros);

        let actors = BTreeSet::from_iter(
            entries.iter().map(|it| it.actor.as_str()).filter(|it| it.contains(':') && !it.contains(' ')),
        );
        let named = people::names(pool, &Vec::from_iter(actors), since).await?;
        let names: HashMap<String, Option<String>> = named.into_iter().map(|it| (it.user, it.name)).collect();
        for entry in &mut entries {
            (entry.at, entry.actor_name) = (time(entry.micros), names.get(&entry.actor).cloned().flatten());
        }
        Ok(entries)
    }

    /// Its own records of the audit trail, and those of its groups' calls and emergencies while it or its calls went on.
    /// It also has each time that its originator's microphone was opened before it was closed.
    async fn trail(&self, pool: &Pool) -> anyhow::Result<Vec<Entry>> {
        let record = &self.own().record;
        let has_call = calls::calls(&self.calls, record.raised_at)
            .iter()
            .flat_map(|it| &it.participants)
            .any(|it| it.until.is_none());
        let end = record.ended_at.filter(|_| !has_call).map(|end| self.calls.last().map_or(end, |row| row.at.max(end)));
        let end = end.into_iter().chain(self.closed_at).min();
        let query = sqlx::query_as(
            "WITH span AS MATERIALIZED (
                 SELECT to_timestamp($3 / 1e6) AS since, ended, greatest(ended,
                     (SELECT max(greatest(cancelled_at, pressed_at)) FROM controlling_incidents WHERE id = ANY($1)),
                     (SELECT max(handled_at) FROM controlling_handling WHERE incident_id = ANY($1))) AS last
                 FROM coalesce(to_timestamp($4 / 1e6) + interval '50 ms', now()) ended)
             SELECT (extract(epoch FROM at) * 1e6)::bigint, action, actor, via, detail FROM (
             SELECT audit.* FROM span, audit
             WHERE subject = ANY($2) AND at BETWEEN since - interval '10 s' AND last + interval '3 minutes' AND (alert_id = ANY($1)
                 OR (alert_id IS NULL AND action NOT IN ('refused', 'directory_changed') AND at BETWEEN since AND ended))
             UNION ALL SELECT audit.* FROM span, audit
             WHERE subject = $5 AND action IN ('listening_begun', 'floor_request_triggered')
                 AND at BETWEEN since AND coalesce(to_timestamp($6::bigint / 1e6), now())) own
             ORDER BY at, n",
        );
        let (ids, groups): (Vec<Uuid>, Vec<&str>) = self.alerts.iter().map(|(id, it)| (*id, it.group.as_str())).unzip();
        let rows: Vec<(Micros, String, String, String, String)> = within_deadline(
            query
                .bind(ids)
                .bind(groups)
                .bind(record.raised_at)
                .bind(end)
                .bind(&record.originator)
                .bind(self.closed_at)
                .fetch_all(pool),
        )
        .await?;
        let entry =
            |(micros, action, actor, via, detail)| Entry { micros, action, actor, via, detail, ..Entry::default() };
        let mut entries = Vec::from_iter(rows.into_iter().map(entry));
        // Its beginning is recorded a moment after the time that it counts from.
        let first = entries.iter_mut().find(|it| matches!(it.action.as_str(), "alert_raised" | "incident_opened"));
        first.into_iter().for_each(|entry| entry.micros = entry.micros.min(record.raised_at));
        Ok(entries)
    }
}

#[derive(Serialize, ToSchema)]
pub struct Timeline {
    /// All of it, the oldest first.
    items: Vec<Entry>,
}

/// Read an incident's timeline
#[utoipa::path(get, path = "/v1/alerts/{id}/timeline", operation_id = "get_alert_timeline", tag = "alerts",
    params(("id" = Uuid, Path)), responses((status = 200, description = "The timeline", body = Timeline), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Timeline>, Problem> {
    Ok(Json(Timeline { items: Whole::read(&service.pool, id).await?.timeline(&service.pool).await? }))
}
