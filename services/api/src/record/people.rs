//! What users are called and where they are, or what they were called and where they were during an incident.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use tocsin_bus::WriteTracks;
use tocsin_database::{Pool, within_deadline};
use tocsin_http::Place;
use tocsin_incidents::spells::Record;
use tocsin_incidents::tracks::Tracks;
use tocsin_mcptt::{Fix, Position};
use tocsin_runtime::unix_micros;
use tocsin_timing::{Micros, SECOND};
use utoipa::ToSchema;
use uuid::Uuid;

use super::time;
use crate::Api;

/// By this long after an incident's end, all its positions have been written.
const WRITTEN_WITHIN: Micros = 5 * SECOND;

/// A user, as far as this system knows them.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Named {
    #[serde(default)]
    pub user: String,
    pub name: Option<String>,
    pub role: Option<String>,
    pub organization: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Person {
    #[serde(flatten)]
    pub named: Named,
    /// Where they last reported being, however long ago. Once an incident has ended: where they last were during it.
    pub position: Option<Place>,
    #[schema(format = DateTime)]
    position_at: Option<String>,
    /// How old that position is, or was at the end. An old one keeps a member in an adhoc alert, though they may have left.
    position_age_seconds: Option<u64>,
}

impl Person {
    fn new(named: Named, fix: Option<Fix>, now: Micros) -> Self {
        let (position, position_at) = fix.map(|fix| (fix.position.into(), time(fix.at))).unzip();
        Self {
            named,
            position,
            position_at,
            position_age_seconds: fix.map(|fix| ((now - fix.at).max(0) / SECOND) as u64),
        }
    }
}

/// What these users were called at some time, also those who have been removed since.
pub async fn names(pool: &Pool, users: &[&str], at: Micros) -> anyhow::Result<Vec<Named>> {
    let query = sqlx::query_scalar(
        "SELECT names FROM string_to_table($1, ' ') WITH ORDINALITY listed(member, n), names_at(member, to_timestamp($2 / 1e6)) ORDER BY n",
    );
    let found: Vec<Json<Named>> = within_deadline(query.bind(users.join(" ")).bind(at).fetch_all(pool)).await?;
    Ok(users.iter().zip(found).map(|(user, Json(named))| Named { user: (*user).to_owned(), ..named }).collect())
}

/// These users as they are now.
pub async fn now(pool: &Pool, users: &[&str]) -> anyhow::Result<Vec<Person>> {
    placed_now(pool, users, unix_micros()).await
}

async fn placed_now(pool: &Pool, users: &[&str], named_at: Micros) -> anyhow::Result<Vec<Person>> {
    let query = sqlx::query_as(
        "SELECT latitude, longitude, at FROM string_to_table($1, ' ') WITH ORDINALITY listed(member, n)
             LEFT JOIN determination_positions ON user_id = member ORDER BY n",
    );
    let found: Vec<(Option<i32>, Option<i32>, Option<Micros>)> =
        within_deadline(query.bind(users.join(" ")).fetch_all(pool)).await?;
    let fix = |(latitude, longitude, at): (Option<i32>, Option<i32>, Option<Micros>)| {
        Some(Fix {
            position: Position::from_codes(latitude? as u32, longitude? as u32).filter(|it| it.is_fix())?,
            at: at?,
        })
    };
    let (named, now) = (names(pool, users, named_at).await?, unix_micros());
    Ok(named.into_iter().zip(found).map(|(named, row)| Person::new(named, fix(row), now)).collect())
}

/// The same for an incident. After its end, nothing follows them home.
pub async fn during(service: &Api, id: Uuid, record: &Record, users: &[&str]) -> anyhow::Result<Vec<Person>> {
    let Some(end) = record.ended_at else { return placed_now(&service.pool, users, record.raised_at).await };
    let (texts, named) = (tracks(service, id, record).await?, names(&service.pool, users, record.raised_at).await?);
    let tracks = Tracks::read(texts.iter().map(String::as_str));
    Ok(named
        .into_iter()
        .zip(users)
        .map(|(named, user)| Person::new(named, tracks.of(user).last().copied(), end))
        .collect())
}

/// What has been stored of the positions during an incident, up to this moment.
pub async fn tracks(service: &Api, id: Uuid, record: &Record) -> anyhow::Result<Vec<String>> {
    if record.ended_at.is_none_or(|end| end > unix_micros() - WRITTEN_WITHIN) {
        let _ = service.bus.request(&WriteTracks(id), Duration::from_millis(400)).await;
    }
    let query = sqlx::query_scalar("SELECT fixes FROM determination_tracks WHERE incident_id = $1").bind(id);
    within_deadline(query.fetch_all(&service.pool)).await
}
