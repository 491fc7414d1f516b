//! Alerts and other incidents, standing and ended.

pub mod list;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::Context;
use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder};
use tocsin_bus::spare::SpareAlert;
use tocsin_database::within_deadline;
use tocsin_directory::{Text, View};
use tocsin_http::{Id, Place, Problem};
use tocsin_incidents::Kind;
use tocsin_incidents::handling::{Outcome, State as Handling};
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::page::rows;
use crate::record::reach::{self, Counts};
use crate::{Api, degraded};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlertState {
    Active,
    Cancelled,
}

/// An incident. Names are those that it began under.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Alert {
    pub id: Uuid,
    pub kind: Kind,
    #[schema(value_type = String)]
    pub group: GroupId,
    pub group_name: Option<String>,
    /// Whether a partner controls the group. Its members are then only those of this system.
    pub on_partners_group: bool,
    #[schema(value_type = String)]
    pub originator: McpttId,
    pub originator_name: Option<String>,
    pub state: AlertState,
    #[schema(format = DateTime)]
    pub raised_at: String,
    /// How often its originator has raised it.
    pub presses: u32,
    /// When they last did.
    #[schema(format = DateTime)]
    pressed_at: String,
    #[schema(format = DateTime)]
    pub cancelled_at: Option<String>,
    pub cancelled_by: Option<String>,
    /// Whether the group is in its in-progress emergency state now.
    in_emergency: bool,
    /// Whether the alert has ended, and the emergency that its group was in then has not.
    emergency_goes_on: bool,
    #[serde(flatten)]
    pub counts: Counts,
    organization: Option<String>,
    /// The functional alias under which it was raised.
    alias: Option<String>,
    /// Set for an adhoc alert.
    pub criteria: Option<String>,
    /// What members are shown with it.
    pub text: Option<String>,
    /// Where the originator was when they last raised it.
    position: Option<Place>,
    /// When that was. It is earlier than `pressed_at` if the last press came without a position.
    #[schema(format = DateTime)]
    position_at: Option<String>,
    /// Where they were when they first raised it.
    pub first_position: Option<Place>,
    pub handling: Handling,
    /// Who is in charge, or was when it was closed.
    pub handler: Option<String>,
    pub handler_name: Option<String>,
    /// Null until a person has closed it.
    pub outcome: Option<Outcome>,
    #[schema(format = DateTime)]
    closed_at: Option<String>,
    /// How many steps of its escalation have been taken.
    escalation_steps: u32,
    /// For the alert of such a step: the incident, whose handling it shares.
    escalation_of: Option<Uuid>,
    /// False while only JetStream has it. Until it is stored, it cannot be handled or cancelled, and its members cannot be listed.
    #[serde(skip_deserializing, default = "yes")]
    pub stored: bool,
}

fn yes() -> bool {
    true
}

impl Alert {
    /// From all the entries that the spare stream has of one user on one group.
    pub async fn unstored(directory: &View, mut parts: Vec<&SpareAlert>) -> anyhow::Result<Self> {
        parts.sort_by_key(|part| part.received_at);
        let (first, last) = parts.first().zip(parts.last()).context("an alert has no entry")?;
        let (group, user) = (directory.group(&first.group).await?, directory.user(&first.originator).await?);
        let name = |text: Option<&Text>| text.map(|text| text.as_str().to_owned());
        let alert = Self {
            id: first.id,
            group: first.group.clone(),
            group_name: name(group.as_ref().and_then(|group| group.document.name.as_ref())),
            originator: first.originator.clone(),
            originator_name: name(user.as_ref().and_then(|user| user.name.as_ref())),
            kind: last.kind,
            on_partners_group: false,
            state: AlertState::Active,
            raised_at: Timestamp::from_microsecond(first.received_at)?.to_string(),
            presses: parts.iter().map(|part| part.key).collect::<HashSet<_>>().len() as u32,
            pressed_at: Timestamp::from_microsecond(last.received_at)?.to_string(),
            cancelled_at: None,
            cancelled_by: None,
            in_emergency: false,
            emergency_goes_on: false,
            counts: Counts::unknown(parts.iter().flat_map(|part| &part.members).collect::<HashSet<_>>().len()),
            organization: None,
            alias: None,
            criteria: None,
            text: last.text.clone(),
            position: None,
            position_at: None,
            first_position: None,
            handling: Handling::New,
            handler: None,
            handler_name: None,
            outcome: None,
            closed_at: None,
            escalation_steps: 0,
            escalation_of: None,
            stored: false,
        };
        Ok(alert.with_bodies(Some(last.info.clone()), [last.location.clone(), first.location.clone()]))
    }

    fn with_bodies(self, info: Option<Info>, locations: [Option<Location>; 2]) -> Self {
        let [latest, first] = locations.map(|location| location?.position().map(Place::from));
        let info = info.unwrap_or_default();
        Self {
            organization: info.mc_org,
            alias: info.functional_alias.map(|alias| alias.to_string()),
            criteria: info.criteria,
            position: latest.or(first),
            position_at: latest.map(|_| self.pressed_at.clone()).or(first.map(|_| self.raised_at.clone())),
            first_position: first.or(latest),
            ..self
        }
    }

    /// A user has one standing alert on a group.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let are_alerts = !self.kind.is_urgency() && !other.kind.is_urgency();
        self.id == other.id
            || (are_alerts
                && (&self.group, &self.originator, self.state) == (&other.group, &other.originator, other.state))
    }
}

#[derive(Deserialize)]
struct Row(Alert, Option<Info>, [Option<Location>; 2], usize);

const NEWEST_FIRST: &str = "id DESC";

/// Completes a query for rows of `controlling_incidents`, and gives them newest first.
async fn read(service: &Api, select: impl FnOnce(&mut QueryBuilder<Postgres>)) -> anyhow::Result<Vec<Row>> {
    read_in_order(service, NEWEST_FIRST, select).await
}

async fn read_in_order(
    service: &Api,
    order: &str,
    select: impl FnOnce(&mut QueryBuilder<Postgres>),
) -> anyhow::Result<Vec<Row>> {
    let mut query = QueryBuilder::new("WITH found AS MATERIALIZED (");
    select(&mut query);
    query.push(format_args!(
        ") SELECT json_build_array(json_build_object(
             'id', id, 'kind', kind, 'group', group_id, 'originator', originator, 'raised_at', raised_at, 'cancelled_at', cancelled_at,
             'state', CASE WHEN cancelled_at IS NULL THEN 'active' ELSE 'cancelled' END, 'cancelled_by', cancelled_by,
             'presses', greatest(presses, 1), 'pressed_at', coalesce(pressed_at, raised_at), 'text', text,
             'on_partners_group', NOT is_own_alert AND kind IN ('distress', 'order'),
             'group_name', (SELECT names->'name' FROM names_at(group_id, raised_at)),
             'originator_name', (SELECT names->'name' FROM names_at(originator, raised_at)),
             'in_emergency', in_emergency,
             'emergency_goes_on', CASE WHEN in_emergency AND kind = 'distress' AND cancelled_at IS NOT NULL THEN (
                 SELECT true FROM audit WHERE subject = group_id AND at > cancelled_at AND action = 'emergency_begun' LIMIT 1) IS NULL ELSE false END,
             'handling', coalesce(state, 'closed'), 'handler', handler, 'outcome', outcome, 'closed_at', closed_at,
             'handler_name', CASE WHEN handler IS NOT NULL THEN (SELECT names->'name' FROM names_at(handler, raised_at)) END,
             'escalation_of', part_of, 'escalation_steps', (SELECT count(*) FROM controlling_escalations WHERE incident_id = id)),
             info, ARRAY[location, first_location], sum(pg_column_size(recipients)) OVER (ORDER BY {order}) - pg_column_size(recipients))
         FROM found CROSS JOIN LATERAL (
                 SELECT (SELECT incident_id FROM controlling_escalations WHERE alert_id = id) AS part_of,
                     (SELECT true FROM controlling_groups WHERE group_id = found.group_id AND in_emergency) IS NOT NULL AS in_emergency OFFSET 0) step
             LEFT JOIN LATERAL (SELECT * FROM controlling_handling WHERE incident_id = coalesce(part_of, id) OFFSET 0) handled ON true
         ORDER BY {order}",
    ));
    rows(&service.pool, query).await
}

async fn counted(service: &Api, found: Vec<Row>) -> Result<Vec<Alert>, Problem> {
    let reach = reach::read(&service.pool, &found.iter().map(|row| row.0.id).collect::<Vec<_>>()).await?;
    let complete = |Row(alert, info, location, _)| {
        let counts = reach.get(&alert.id).map(|reach| reach.counts()).unwrap_or_default();
        Alert { counts, ..alert }.with_bodies(info, location)
    };
    Ok(found.into_iter().map(complete).collect())
}

/// Those that stand, without their deliveries. Counting members takes long, so `known` ones keep their count.
pub async fn standing(service: &Api, known: &[Alert]) -> anyhow::Result<Vec<Alert>> {
    let found =
        read(service, |query| _ = query.push("SELECT * FROM controlling_incidents WHERE cancelled_at IS NULL")).await?;
    let mut counts: HashMap<Uuid, usize> =
        known.iter().filter(|it| it.counts.recipients > 0).map(|it| (it.id, it.counts.recipients)).collect();
    let new = Vec::from_iter(found.iter().map(|row| row.0.id).filter(|id| !counts.contains_key(id)));
    if !new.is_empty() {
        let query = sqlx::query_as("SELECT id, cardinality(recipients) FROM controlling_incidents WHERE id = ANY($1)");
        let counted: Vec<(Uuid, i32)> = within_deadline(query.bind(new).fetch_all(&service.pool)).await?;
        counts.extend(counted.into_iter().map(|(id, count)| (id, count as usize)));
    }
    let complete = |Row(alert, info, location, _)| {
        Alert { counts: Counts::unknown(counts.get(&alert.id).copied().unwrap_or_default()), ..alert }
            .with_bodies(info, location)
    };
    Ok(found.into_iter().map(complete).collect())
}

/// Waits for a reading of the tables, unless PostgreSQL is away and there is something else to show.
async fn unless_away<T>(service: &Api, reading: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    match service.bus.spare().is_usable() {
        true => service.directory.last_view().await?.unless_away(async { Ok(reading.await) }).await?,
        false => reading.await,
    }
}

pub async fn find(service: &Api, id: Uuid) -> Result<Alert, Problem> {
    let (unstored, is_meant) = (degraded::unstored(service, false).await?, |alert: &Alert| alert.id == id);
    match unless_away(service, find_stored(service, id)).await {
        Ok(Some(alert)) => Ok(alert),
        Ok(None) => unstored.into_iter().find(is_meant).ok_or_else(|| missing(id)),
        Err(problem) => degraded::known(service).await?.into_iter().flatten().find(is_meant).ok_or(problem),
    }
}

pub async fn find_stored(service: &Api, id: Uuid) -> Result<Option<Alert>, Problem> {
    let found =
        read(service, |query| _ = query.push("SELECT * FROM controlling_incidents WHERE id = ").push_bind(id)).await?;
    Ok(counted(service, found).await?.pop())
}

/// For what needs PostgreSQL to have it.
pub async fn stored(service: &Api, id: Uuid) -> Result<Alert, Problem> {
    Some(find(service, id).await?).filter(|alert| alert.stored).ok_or_else(not_stored)
}

pub fn not_stored() -> Problem {
    Problem::new(503, "only JetStream has the alert so far; try again")
}

pub fn missing(id: Uuid) -> Problem {
    Problem::of_field(404, "id", format_args!("there is no alert {id}"))
}

/// A user's alert that has just been accepted, wherever that is kept.
pub async fn latest_of(service: &Api, group: &GroupId, originator: &McpttId) -> Result<Option<Alert>, Problem> {
    let is_meant = |it: &Alert| {
        (&it.group, &it.originator) == (group, originator) && !it.kind.is_urgency() && !it.on_partners_group
    };
    let unstored = degraded::unstored(service, true).await?.into_iter().find(is_meant);
    match (unless_away(service, latest_stored(service, group, originator)).await, unstored) {
        (Ok(Some(stored)), _) if stored.state == AlertState::Active => Ok(Some(stored)),
        (Ok(stored), unstored) => Ok(unstored.or(stored)),
        (Err(problem), unstored) => {
            let known = degraded::known(service).await?.into_iter().flatten().find(is_meant);
            known.or(unstored).map(Some).ok_or(problem)
        }
    }
}

async fn latest_stored(service: &Api, group: &GroupId, originator: &McpttId) -> Result<Option<Alert>, Problem> {
    let select = |query: &mut QueryBuilder<Postgres>| {
        query.push("SELECT * FROM controlling_incidents WHERE is_own_alert AND group_id = ").push_bind(group.as_str());
        query
            .push(" AND originator = ")
            .push_bind(originator.as_str())
            .push(" ORDER BY group_id DESC, id DESC LIMIT 1");
    };
    Ok(counted(service, read(service, select).await?).await?.pop())
}

/// Read an alert
#[utoipa::path(get, path = "/v1/alerts/{id}", operation_id = "get_alert", tag = "alerts", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The alert", body = Alert), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Alert>, Problem> {
    Ok(Json(find(&service, id).await?))
}
