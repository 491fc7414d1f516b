//! Alerts that this controlling function does not have: those on a partner's group, and those that could not go out.

mod rules;

use std::collections::BTreeMap;
use std::sync::Arc;

use sqlx::QueryBuilder;
use sqlx::types::Json;
use tocsin_audit as audit;
use tocsin_bus::{AlertElsewhere, Sighting};
use tocsin_database::{Pool, Statement, column, joined};
use tocsin_incidents::Kind;
use tocsin_mcptt::Location;
use uuid::Uuid;

use self::rules::{Incident, Step, kind_of};
use super::member_changes::{self, MemberChange};
use crate::Controlling;

/// A partner sends a MESSAGE for each of our members, so word of one alert comes many times at once.
pub struct Sighted(AlertElsewhere);

pub async fn on_alert(service: Arc<Controlling>, alert: AlertElsewhere) -> bool {
    let stored = service.incidents.sightings.join(Sighted(alert)).await;
    stored.map(|(_, incident)| incident.into_iter().for_each(|id| service.incidents.note_progress(id))).is_ok()
}

impl Statement for Sighted {
    /// The incident.
    type Output = Option<Uuid>;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Option<Uuid>>> {
        let key = |it: &AlertElsewhere| (it.group.clone(), it.originator.clone(), kind_of(it).as_str());
        let mut by_alert: BTreeMap<_, Vec<&AlertElsewhere>> = BTreeMap::new();
        all.iter().for_each(|Self(it)| by_alert.entry(key(it)).or_default().push(it));
        let mut incidents = BTreeMap::new();
        for (key, mut sightings) in by_alert {
            sightings.sort_by_key(|it| it.at);
            let cancelled_at = note_cancellation(pool, &sightings).await?;
            while let Some(first) = sightings.first() {
                let (step, taken) = rules::take(latest(pool, first).await?, cancelled_at, &sightings, Uuid::now_v7());
                match step {
                    Some(step) if !commit(pool, &step).await? => continue,
                    step => incidents.extend(step.map(|step| (key.clone(), step.incident.id))),
                }
                sightings.drain(..taken);
            }
        }
        Ok(column(all, |Self(it)| incidents.get(&key(it)).copied()))
    }
}

/// Stores when these last say that their alert is over, and gives when that had last been heard before.
async fn note_cancellation(pool: &Pool, sightings: &[&AlertElsewhere]) -> sqlx::Result<Option<i64>> {
    let latest = sightings.iter().filter(|it| !it.stands && !rules::may_be_release(it)).map(|it| it.at).max();
    let query = sqlx::query_scalar(
        "WITH noted AS (
             INSERT INTO partner_cancellations AS old SELECT $1, $2, to_timestamp($3 / 1e6) WHERE $3 IS NOT NULL
             ON CONFLICT (group_id, originator) DO UPDATE SET at = greatest(old.at, excluded.at))
         SELECT (extract(epoch FROM at) * 1e6)::bigint FROM partner_cancellations WHERE group_id = $1 AND originator = $2",
    );
    query
        .bind(sightings[0].group.as_str())
        .bind(sightings[0].originator.as_str())
        .bind(latest)
        .fetch_optional(pool)
        .await
}

async fn latest(pool: &Pool, alert: &AlertElsewhere) -> sqlx::Result<Option<Incident>> {
    let query = sqlx::query_scalar(
        "SELECT json_build_object(
             'id', id, 'version', version, 'recipients', recipients, 'presses', presses, 'cancelled_by', cancelled_by,
             'raised_at', (extract(epoch FROM raised_at) * 1e6)::bigint, 'pressed_at', (extract(epoch FROM pressed_at) * 1e6)::bigint,
             'heard_at', (extract(epoch FROM heard_at) * 1e6)::bigint, 'ended_at', (extract(epoch FROM cancelled_at) * 1e6)::bigint,
             'is_closed', (SELECT state = 'closed' FROM handling WHERE incident_id = id), 'is_order', kind = 'order')
         FROM other_incidents WHERE id = coalesce(
             (SELECT id FROM other_incidents WHERE group_id = $1 AND originator = $2 AND replace(kind, 'order', 'distress') = $3
                  AND cancelled_at IS NULL),
             (SELECT id FROM other_incidents WHERE group_id BETWEEN $1 AND $1 AND originator = $2 AND replace(kind, 'order', 'distress') = $3
              ORDER BY group_id DESC, id DESC LIMIT 1))",
    );
    let query = query.bind(alert.group.as_str()).bind(alert.originator.as_str()).bind(kind_of(alert).as_str());
    Ok(query.fetch_optional(pool).await?.map(|Json(incident)| incident))
}

/// Gives `false` if another replica has changed the incident, or opened it, first.
async fn commit(pool: &Pool, step: &Step<'_>) -> sqlx::Result<bool> {
    let Step { incident, is_new, latest, raised, changes, answers, trail } = step;
    let (detail, has_failed) = match &latest.sighting {
        Sighting::FromSuspended => ("the user is suspended", false),
        Sighting::Failed(cause) => (cause.as_str(), true),
        _ => ("", false),
    };
    let mut query = QueryBuilder::new(
        "WITH decided AS (
             INSERT INTO other_incidents AS old (id, kind, group_id, originator, info, location, text, presses, cancelled_by, version,
                                                 via, detail, has_failed, recipients, raised_at, pressed_at, heard_at, cancelled_at) VALUES (",
    );
    (query.separated(", "))
        .push_bind(incident.id)
        .push_bind(if incident.is_order { Kind::Order } else { kind_of(latest) }.as_str())
        .push_bind(latest.group.as_str())
        .push_bind(latest.originator.as_str())
        .push_bind(raised.map(|it| it.info.to_xml()))
        .push_bind(raised.and_then(|it| it.location.as_ref()).map(Location::to_xml))
        .push_bind(raised.and_then(|it| it.text.as_deref()))
        .push_bind(incident.presses)
        .push_bind(incident.cancelled_by.as_ref().map(|user| user.as_str()))
        .push_bind(incident.version + 1)
        .push_bind(&latest.via)
        .push_bind(detail)
        .push_bind(has_failed);
    query.push(", string_to_array(").push_bind(joined(&incident.recipients)).push(", ' ')");
    for time in [Some(incident.raised_at), incident.pressed_at, Some(incident.heard_at), incident.ended_at] {
        query.push(", to_timestamp(").push_bind(time).push(" / 1e6)");
    }
    query.push(match is_new {
        true => ") ON CONFLICT DO NOTHING RETURNING 1::bigint AS n)",
        false => {
            ") ON CONFLICT (id) DO UPDATE SET (presses, cancelled_by, version, via, recipients, pressed_at, heard_at, cancelled_at) =
                 (excluded.presses, excluded.cancelled_by, excluded.version, excluded.via, excluded.recipients, excluded.pressed_at,
                  excluded.heard_at, excluded.cancelled_at),
                 kind = excluded.kind, first_location = coalesce(old.first_location, nullif(old.location, excluded.location)),
                 location = coalesce(excluded.location, old.location), text = coalesce(excluded.text, old.text)
             WHERE old.version = excluded.version - 1 RETURNING 1::bigint AS n)"
        }
    });
    let changes =
        Vec::from_iter(changes.iter().filter_map(|(cause, users)| MemberChange::new(incident.id, *cause, users)));
    member_changes::push_sql(&mut query, &Vec::from_iter(changes.iter().map(|change| (1, change))));
    query.push(
        ", answered AS (
            INSERT INTO deliveries (alert_id, stands, radio_batch, members)
            SELECT $1, stands, source, string_agg(member, ' ' ORDER BY member COLLATE \"C\") FROM decided, unnest(",
    );
    (query.separated(", "))
        .push_bind(column(answers, |(_, stands, _)| *stands))
        .push_bind(column(answers, |(.., source)| *source))
        .push_bind(column(answers, |(user, ..)| user.as_str()));
    query.push(") each(stands, source, member) GROUP BY stands, source)");
    if raised.is_some_and(|it| it.sighting == Sighting::Sent) {
        // A partner knows of no test, so this was their next alert, and a real one.
        query.push(", tested AS (DELETE FROM button_tests WHERE user_id = $4)");
    }
    audit::push_sql(&mut query, trail);
    Ok(query.push(" SELECT FROM decided").build().fetch_optional(pool).await?.is_some())
}
