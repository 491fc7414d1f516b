//! Alerts, standing and ended.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder};
use tocsin_http::{Id, Params, Place, Problem};
use tocsin_mcptt::{GroupId, Info, Location, McpttId};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::Api;
use crate::members::{self, DeliveryState};
use crate::page::{Page, Paging, push_time, rows};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlertState {
    Active,
    Cancelled,
}

#[derive(Serialize, Deserialize, ToSchema)]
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
    /// Those of them who have been reached. Null for an alert from before that was recorded.
    delivered: Option<usize>,
    organization: Option<String>,
    /// The functional alias under which it was raised.
    alias: Option<String>,
    /// Set for an adhoc alert.
    pub criteria: Option<String>,
    /// Where the originator was at the time.
    position: Option<Place>,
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
        (alert.organization, alert.alias) = (info.mc_org, info.functional_alias.map(|alias| alias.to_string()));
        (alert.criteria, alert.position) = (info.criteria, location.and_then(|it| it.position()).map(Place::from));
        alert
    };
    Ok(found.into_iter().map(complete).collect())
}

pub async fn find(service: &Api, id: Uuid) -> Result<Alert, Problem> {
    let found =
        read(service, |query| _ = query.push("SELECT * FROM controlling_alerts WHERE id = ").push_bind(id)).await?;
    counted(service, found).await?.pop().ok_or_else(|| missing(id))
}

pub fn missing(id: Uuid) -> Problem {
    Problem::of_field(404, "id", format_args!("there is no alert {id}"))
}

pub async fn latest_of(service: &Api, group: &GroupId, originator: &McpttId) -> Result<Option<Alert>, Problem> {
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

/// List alerts, the newest first
#[utoipa::path(get, path = "/v1/alerts", operation_id = "list_alerts", tag = "alerts", params(Filter, Paging),
    responses((status = 200, description = "A page", body = Page<Alert>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Alert>>, Problem> {
    let (before, limit) = (paging.cursor()?.unwrap_or(Uuid::max()), paging.limit()? as i64);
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
        query.push(" LIMIT ").push_bind(limit + 1);
    };
    let mut found = read(&service, select).await?;
    let size =
        found.iter().take(limit as usize).take_while(|Row(.., listed_before)| *listed_before < MAX_LISTED).count();
    let has_more = !found.split_off(size).is_empty();
    let next_cursor = found.last().filter(|_| has_more).map(|row| row.0.id.to_string());
    Ok(Json(Page { items: counted(&service, found).await?, next_cursor }))
}

/// Read an alert
#[utoipa::path(get, path = "/v1/alerts/{id}", operation_id = "get_alert", tag = "alerts", params(("id" = Uuid, Path)),
    responses((status = 200, description = "The alert", body = Alert), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Alert>, Problem> {
    Ok(Json(find(&service, id).await?))
}
