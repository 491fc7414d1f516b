//! Alerts, standing and ended.

use std::cmp::Reverse;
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
use tocsin_http::{Id, Params, Place, Problem};
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::members::{self, DeliveryState};
use crate::page::{Page, Paging, push_time, rows};
use crate::{Api, degraded};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlertState {
    Active,
    Cancelled,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Alert {
    pub id: Uuid,
    #[schema(value_type = String)]
    pub group: GroupId,
    group_name: Option<String>,
    #[schema(value_type = String)]
    pub originator: McpttId,
    originator_name: Option<String>,
    pub state: AlertState,
    #[schema(format = DateTime)]
    pub raised_at: String,
    #[schema(format = DateTime)]
    cancelled_at: Option<String>,
    cancelled_by: Option<String>,
    /// Whether the group is in its in-progress emergency state now.
    in_emergency: bool,
    /// The members who are to be told, the originator aside.
    #[serde(default)]
    recipients: usize,
    /// Those of them who have been reached. Null for an alert from before that was recorded, and while that is not known.
    delivered: Option<usize>,
    organization: Option<String>,
    /// The functional alias under which it was raised.
    alias: Option<String>,
    /// Set for an adhoc alert.
    pub criteria: Option<String>,
    /// Where the originator was at the time.
    position: Option<Place>,
    /// False while only JetStream has it. Until it is stored, it cannot be cancelled and its members cannot be listed.
    #[serde(skip_deserializing, default = "yes")]
    stored: bool,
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
            state: AlertState::Active,
            raised_at: Timestamp::from_microsecond(first.received_at)?.to_string(),
            cancelled_at: None,
            cancelled_by: None,
            in_emergency: false,
            recipients: parts.iter().flat_map(|part| &part.members).collect::<HashSet<_>>().len(),
            delivered: None,
            organization: None,
            alias: None,
            criteria: None,
            position: None,
            stored: false,
        };
        Ok(alert.with_bodies(last.info.clone(), last.location.clone()))
    }

    fn with_bodies(self, info: Info, location: Option<Location>) -> Self {
        Self {
            organization: info.mc_org,
            alias: info.functional_alias.map(|alias| alias.to_string()),
            criteria: info.criteria,
            position: location.and_then(|it| it.position()).map(Place::from),
            ..self
        }
    }

    /// A user has one standing alert on a group.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.id == other.id
            || (&self.group, &self.originator, self.state) == (&other.group, &other.originator, other.state)
    }
}

#[derive(Deserialize)]
struct Row(Alert, Info, Option<Location>, usize);

/// A page ends early once its alerts' lists of members, which have to be gone through, take this many bytes.
const MAX_LISTED: usize = 4 << 20;

/// Completes a query for rows of `alerts`, and gives them newest first.
async fn read(service: &Api, select: impl FnOnce(&mut QueryBuilder<Postgres>)) -> anyhow::Result<Vec<Row>> {
    let mut query = QueryBuilder::new("WITH found AS MATERIALIZED (");
    select(&mut query);
    query.push(
        ") SELECT json_build_array(json_build_object(
             'id', id, 'group', group_id, 'originator', originator, 'raised_at', raised_at, 'cancelled_at', cancelled_at,
             'state', CASE WHEN cancelled_at IS NULL THEN 'active' ELSE 'cancelled' END, 'cancelled_by', cancelled_by,
             'group_name', (SELECT document->'name' FROM groups WHERE id = group_id),
             'originator_name', (SELECT profile->'name' FROM users WHERE id = originator),
             'in_emergency', EXISTS (SELECT FROM controlling_groups WHERE group_id = found.group_id AND in_emergency)),
             info, location, sum(pg_column_size(recipients)) OVER (ORDER BY id DESC) - pg_column_size(recipients))
         FROM found ORDER BY id DESC",
    );
    rows(&service.pool, query).await
}

async fn counted(service: &Api, found: Vec<Row>) -> Result<Vec<Alert>, Problem> {
    let reach = members::reach_of(&service.pool, &found.iter().map(|row| row.0.id).collect::<Vec<_>>()).await?;
    let complete = |Row(mut alert, info, location, _)| {
        if let Some(reach) = reach.get(&alert.id) {
            let members = reach.members();
            alert.recipients = members.len();
            alert.delivered =
                reach.is_tracked.then(|| members.iter().filter(|it| it.state == DeliveryState::Delivered).count());
        }
        alert.with_bodies(info, location)
    };
    Ok(found.into_iter().map(complete).collect())
}

/// Those that stand, without their deliveries. Counting members takes long, so `known` ones keep their count.
pub async fn standing(service: &Api, known: &[Alert]) -> anyhow::Result<Vec<Alert>> {
    let found =
        read(service, |query| _ = query.push("SELECT * FROM controlling_alerts WHERE cancelled_at IS NULL")).await?;
    let mut counts: HashMap<Uuid, usize> =
        known.iter().filter(|it| it.recipients > 0).map(|it| (it.id, it.recipients)).collect();
    let new = Vec::from_iter(found.iter().map(|row| row.0.id).filter(|id| !counts.contains_key(id)));
    if !new.is_empty() {
        let query = sqlx::query_as("SELECT id, cardinality(recipients) FROM controlling_alerts WHERE id = ANY($1)");
        let counted: Vec<(Uuid, i32)> = within_deadline(query.bind(new).fetch_all(&service.pool)).await?;
        counts.extend(counted.into_iter().map(|(id, count)| (id, count as usize)));
    }
    let complete = |Row(alert, info, location, _)| {
        Alert { recipients: counts.get(&alert.id).copied().unwrap_or_default(), ..alert }.with_bodies(info, location)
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

async fn find_stored(service: &Api, id: Uuid) -> Result<Option<Alert>, Problem> {
    let found =
        read(service, |query| _ = query.push("SELECT * FROM controlling_alerts WHERE id = ").push_bind(id)).await?;
    Ok(counted(service, found).await?.pop())
}

pub fn missing(id: Uuid) -> Problem {
    Problem::of_field(404, "id", format_args!("there is no alert {id}"))
}

/// A user's alert that has just been accepted, wherever that is kept.
pub async fn latest_of(service: &Api, group: &GroupId, originator: &McpttId) -> Result<Option<Alert>, Problem> {
    let is_meant = |alert: &Alert| (&alert.group, &alert.originator) == (group, originator);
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
        query.push("SELECT * FROM controlling_alerts WHERE group_id = ").push_bind(group.as_str());
        query
            .push(" AND originator = ")
            .push_bind(originator.as_str())
            .push(" ORDER BY group_id DESC, id DESC LIMIT 1");
    };
    Ok(counted(service, read(service, select).await?).await?.pop())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
    #[param(inline)]
    state: Option<AlertState>,
    /// Only those raised from this time on.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// Only those raised before this time.
    #[param(value_type = Option<String>, format = DateTime)]
    until: Option<Timestamp>,
}

impl Filter {
    /// For an alert that stands.
    fn admits(&self, alert: &Alert) -> bool {
        let raised_at = alert.raised_at.parse::<Timestamp>().ok();
        self.state != Some(AlertState::Cancelled)
            && self.group.as_ref().is_none_or(|group| *group == alert.group)
            && self.from.is_none_or(|from| raised_at >= Some(from))
            && self.until.is_none_or(|until| raised_at < Some(until))
    }
}

#[derive(Serialize, ToSchema)]
pub struct Alerts {
    items: Vec<Alert>,
    /// Pass it as `cursor` for the next page. Null on the last.
    next_cursor: Option<String>,
    /// Set while PostgreSQL is away or takes no writes, and until it has every alert. Alerts still go out, but none can
    /// be cancelled. The list may lack those that have ended.
    degraded: bool,
}

/// List alerts, the newest first
#[utoipa::path(get, path = "/v1/alerts", operation_id = "list_alerts", tag = "alerts", params(Filter, Paging),
    responses((status = 200, description = "A page", body = Alerts), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Alerts>, Problem> {
    let (before, limit) = (paging.cursor()?.unwrap_or(Uuid::max()), paging.limit()?);
    let is_wanted = |alert: &Alert| alert.id < before && filter.admits(alert);
    // The stream is read first, so that an alert which is moving to PostgreSQL is in one of the two.
    let mut unstored = degraded::unstored(&service, false).await?;
    let degraded = !unstored.is_empty() || !service.process.excused().is_empty();
    let Page { mut items, next_cursor } = match unless_away(&service, stored(&service, &filter, before, limit)).await {
        Ok(page) => page,
        Err(problem) => {
            let known = degraded::known(&service).await?.ok_or(problem)?.into_iter().filter(is_wanted).collect();
            let Page { items, next_cursor } = paging.cut(known, |alert: &Alert| alert.id.to_string())?;
            return Ok(Json(Alerts { items, next_cursor, degraded: true }));
        }
    };
    let end = items.last().filter(|_| next_cursor.is_some()).map(|last| last.id);
    unstored.retain(|alert| is_wanted(alert) && Some(alert.id) > end && !items.iter().any(|it| it.is_same_as(alert)));
    items.extend(unstored);
    items.sort_by_key(|alert| Reverse(alert.id));
    let page = paging.cut(items, |alert| alert.id.to_string())?;
    Ok(Json(Alerts { items: page.items, next_cursor: page.next_cursor.or(next_cursor), degraded }))
}

async fn stored(service: &Api, filter: &Filter, before: Uuid, limit: usize) -> Result<Page<Alert>, Problem> {
    let select = |query: &mut QueryBuilder<Postgres>| {
        query.push(match filter.state {
            // Apart, or the few that stand would be looked for among all that ever were.
            Some(AlertState::Active) => {
                "WITH it AS MATERIALIZED (SELECT * FROM controlling_alerts WHERE cancelled_at IS NULL) SELECT * FROM it WHERE"
            }
            Some(AlertState::Cancelled) => "SELECT * FROM controlling_alerts WHERE cancelled_at IS NOT NULL AND",
            None => "SELECT * FROM controlling_alerts WHERE",
        });
        for (comparison, bound) in [(" raised_at >= ", filter.from), (" raised_at < ", filter.until)] {
            if let Some(bound) = bound {
                push_time(query, comparison, bound.as_microsecond());
                query.push(" AND");
            }
        }
        match &filter.group {
            // Written as a range, so that only the index by group can give the order.
            Some(group) => {
                query
                    .push(" group_id >= ")
                    .push_bind(group.as_str())
                    .push(" AND (group_id, id) < (")
                    .push_bind(group.as_str());
                query.push(", ").push_bind(before).push(") ORDER BY group_id DESC, id DESC")
            }
            None => query.push(" id < ").push_bind(before).push(" ORDER BY id DESC"),
        };
        query.push(" LIMIT ").push_bind(limit as i64 + 1);
    };
    let mut found = read(service, select).await?;
    let size = found.iter().take(limit).take_while(|Row(.., listed_before)| *listed_before < MAX_LISTED).count();
    let has_more = !found.split_off(size).is_empty();
    let next_cursor = found.last().filter(|_| has_more).map(|row| row.0.id.to_string());
    Ok(Page { items: counted(service, found).await?, next_cursor })
}

/// Read an alert
#[utoipa::path(get, path = "/v1/alerts/{id}", operation_id = "get_alert", tag = "alerts", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The alert", body = Alert), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Alert>, Problem> {
    Ok(Json(find(&service, id).await?))
}
