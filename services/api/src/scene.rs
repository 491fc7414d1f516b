//! Where an incident's people are, for a map.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tocsin_database::within_deadline;
use tocsin_http::{Id, Problem};
use tocsin_incidents::tracks::Tracks;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::members::Member;
use crate::record::{people, reach};
use crate::report::Sighting;
use crate::{Api, alerts};

const MAX_MAPPED: usize = 20_000;
const MAX_TRACK: usize = 2000;

#[derive(Serialize, ToSchema)]
pub struct Track {
    /// The last 2,000 positions, the oldest first. The report has them all.
    items: Vec<Sighting>,
}

/// Read where an alert's originator has been
#[utoipa::path(get, path = "/v1/alerts/{id}/track", operation_id = "get_alert_track", tag = "alerts",
    params(("id" = Uuid, Path)), responses((status = 200, description = "The track", body = Track), Problem))]
pub async fn track(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Track>, Problem> {
    let query = sqlx::query_as(
        "SELECT originator, ARRAY(
             SELECT line FROM determination_tracks, string_to_table(fixes, chr(10)) line
             WHERE incident_id = $1 AND strpos(fixes, originator || ' ') > 0 AND starts_with(line, originator || ' '))
         FROM controlling_incidents WHERE id = $1",
    );
    let found: Option<(String, Vec<String>)> = within_deadline(query.bind(id).fetch_optional(&service.pool)).await?;
    let (originator, lines) = found.ok_or_else(|| alerts::missing(id))?;
    let tracks = Tracks::read(lines.iter().map(String::as_str));
    let fixes = tracks.of(&originator);
    Ok(Json(Track { items: fixes[fixes.len().saturating_sub(MAX_TRACK)..].iter().map(Sighting::from).collect() }))
}

#[derive(Serialize, ToSchema)]
pub struct Mapped {
    /// Those who have a position.
    items: Vec<Member>,
    /// How many have none.
    without_position: usize,
    /// How many were not looked at, because there are more than 20,000. The unreached are looked at first.
    left_out: usize,
}

/// Read where all of an alert's members are or, after its end, last were
#[utoipa::path(get, path = "/v1/alerts/{id}/positions", operation_id = "get_alert_positions", tag = "alerts",
    params(("id" = Uuid, Path)), responses((status = 200, description = "The members", body = Mapped), Problem))]
pub async fn positions(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Mapped>, Problem> {
    let reach = reach::read(&service.pool, &[id]).await?.remove(&id).ok_or_else(|| alerts::missing(id))?;
    let spells = reach.record.spells();
    let mut owed = Vec::from_iter(reach::latest(&spells).filter(|spell| reach::is_owed(spell)));
    owed.sort_by_key(|spell| spell.delivered_at.is_some());
    let left_out = owed.drain(owed.len().min(MAX_MAPPED)..).count();
    let people = people::during(&service, id, &reach.record, &Vec::from_iter(owed.iter().map(|it| it.user))).await?;
    let placed = people.into_iter().zip(&owed).filter(|(person, _)| person.position.is_some());
    let items = Vec::from_iter(placed.map(|(person, spell)| Member::new(person, &reach, spell)));
    Ok(Json(Mapped { without_position: owed.len() - items.len(), items, left_out }))
}
