//! Who could be told of an alert just now, and which groups have nobody.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder};
use tocsin_http::{Params, Problem};
use tocsin_mcptt::{GroupId, McpttId};
use utoipa::{IntoParams, ToSchema};

use crate::Api;
use crate::page::{Page, Paging, rows};

/// How a row of `users` can be reached, or null.
const BINDING: &str = "CASE
    WHEN (SELECT true FROM suspensions WHERE user_id = users.id) THEN NULL
    WHEN profile->>'home' = 'iwf' THEN 'radio'
    WHEN (SELECT true FROM participating_bindings WHERE user_id = users.id AND expires_at > now() LIMIT 1) THEN 'token'
    WHEN public_identity IS NOT NULL THEN 'directory'
    WHEN (SELECT true FROM partners WHERE domain = substring(users.id FROM '@([^:;]*)')) THEN 'partner' END";

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Binding {
    /// A client has logged on.
    Token,
    /// The directory names their phone, which may be off.
    Directory,
    /// Through the radio gateway.
    Radio,
    /// Through their own system.
    Partner,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Suspension {
    reason: String,
    by: String,
    #[schema(format = DateTime)]
    since: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Readiness {
    user: String,
    name: Option<String>,
    role: Option<String>,
    organization: Option<String>,
    /// Whether there is a way to tell them.
    bound: bool,
    binding: Option<Binding>,
    /// When their client last sent a request, or their radio a position. Null if it never has.
    #[schema(format = DateTime)]
    last_heard_at: Option<String>,
    #[schema(format = DateTime)]
    position_at: Option<String>,
    position_age_seconds: Option<u64>,
    suspension: Option<Suspension>,
    /// Until then, their next alert is a test.
    #[schema(format = DateTime)]
    button_test_until: Option<String>,
}

/// It goes on with a condition on `users`.
fn select_users() -> QueryBuilder<Postgres> {
    QueryBuilder::new(format!(
        "SELECT json_build_object(
             'user', id, 'name', profile->'name', 'role', profile->'role', 'organization', profile->'organization',
             'bound', binding IS NOT NULL, 'binding', binding, 'position_at', to_timestamp(at / 1e6),
             'position_age_seconds', CASE WHEN at IS NOT NULL THEN greatest(floor(extract(epoch FROM now()) - at / 1e6), 0)::bigint END,
             'last_heard_at', greatest(to_timestamp(reported_at / 1e6), (SELECT at FROM participating_last_requests WHERE user_id = id)),
             'suspension', (SELECT json_build_object('reason', reason, 'by', suspended_by, 'since', since) FROM suspensions WHERE user_id = id),
             'button_test_until', (SELECT until FROM controlling_button_tests WHERE user_id = id))
         FROM users CROSS JOIN LATERAL (SELECT {BINDING} AS binding OFFSET 0) reach
             LEFT JOIN LATERAL (SELECT * FROM determination_positions WHERE user_id = id OFFSET 0) position ON true
         WHERE "
    ))
}

pub async fn of_user(service: &Api, user: &McpttId) -> Result<Json<Readiness>, Problem> {
    let mut query = select_users();
    query.push("id = ").push_bind(user.as_str());
    let found = rows(&service.pool, query).await?.pop();
    found.map(Json).ok_or_else(|| Problem::of_field(404, "id", format_args!("there is no user {user}")))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UserFilter {
    /// Only its members.
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
    /// Only those who are, or only the others.
    bound: Option<bool>,
    /// Only those who are, or only the others.
    suspended: Option<bool>,
    /// Only those whose ID or name holds this, in any letter case.
    q: Option<String>,
}

/// List the users with their readiness, by ID
#[utoipa::path(get, path = "/v1/readiness/users", operation_id = "list_user_readiness", tag = "readiness", params(UserFilter, Paging),
    responses((status = 200, description = "A page", body = Page<Readiness>), Problem))]
pub async fn users(
    State(service): State<Arc<Api>>,
    Params(filter): Params<UserFilter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Readiness>>, Problem> {
    let mut query = select_users();
    query.push("id > ").push_bind(paging.cursor::<String>()?.unwrap_or_default());
    if let Some(group) = &filter.group {
        query
            .push(" AND id = ANY(ARRAY(SELECT user_id FROM group_members WHERE group_id = ")
            .push_bind(group.as_str())
            .push("))");
    }
    if let Some(text) = &filter.q {
        query.push(" AND strpos(search, (SELECT lower(").push_bind(text.trim()).push("))) > 0");
    }
    if let Some(bound) = filter.bound {
        query.push(" AND (binding IS NOT NULL) = ").push_bind(bound);
    }
    if let Some(suspended) = filter.suspended {
        query
            .push(if suspended { " AND id = ANY" } else { " AND id <> ALL" })
            .push("(ARRAY(SELECT user_id FROM suspensions))");
    }
    query.push(" ORDER BY id");
    Ok(Json(paging.fetch(&service.pool, query, |it: &Readiness| it.user.clone()).await?))
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupReadiness {
    group: String,
    name: Option<String>,
    members: u32,
    affiliated: u32,
    /// Those of the affiliated who are bound, or are a partner's.
    reachable: u32,
    /// Whether some member's alert would go to nobody. So it would with only one who is reachable.
    nobody_to_tell: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GroupFilter {
    /// Only those that have nobody, or only the others.
    nobody_to_tell: Option<bool>,
}

/// List the groups that allow alerts, with how many members one could reach
#[utoipa::path(get, path = "/v1/readiness/groups", operation_id = "list_group_readiness", tag = "readiness", params(GroupFilter, Paging),
    responses((status = 200, description = "A page", body = Page<GroupReadiness>), Problem))]
pub async fn groups(
    State(service): State<Arc<Api>>,
    Params(filter): Params<GroupFilter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<GroupReadiness>>, Problem> {
    let members = format!(
        "SELECT is_affiliated, is_affiliated AND coalesce((SELECT {BINDING} IS NOT NULL FROM users WHERE users.id = member), true) AS is_reachable
         FROM (SELECT user_id AS member, CASE
                   WHEN (SELECT true FROM controlling_affiliations WHERE group_id = it.id AND user_id = listed.user_id) THEN true
                   ELSE affiliated AND (SELECT true FROM controlling_deaffiliations
                                        WHERE group_id = it.id AND user_id = listed.user_id) IS NULL END AS is_affiliated
               FROM group_members listed WHERE group_id = it.id OFFSET 0) each OFFSET 0"
    );
    let mut query = QueryBuilder::new(
        "WITH page AS MATERIALIZED (SELECT id, document FROM groups it WHERE document->'allow' ? 'emergency-alert' AND id > ",
    );
    query.push_bind(paging.cursor::<String>()?.unwrap_or_default());
    if let Some(wanted) = filter.nobody_to_tell {
        // It stops at the second who is reachable.
        query.push(format_args!(
            " AND ((SELECT true FROM ({members}) members WHERE is_reachable OFFSET 1 LIMIT 1) IS NULL) = "
        ));
        query.push_bind(wanted);
    }
    query.push(" ORDER BY id LIMIT ").push_bind(paging.limit()? as i64 + 1).push(format_args!(
        ") SELECT json_build_object('group', id, 'name', document->'name', 'members', members, 'affiliated', affiliated,
                                    'reachable', reachable, 'nobody_to_tell', reachable < 2)
         FROM page it, LATERAL (
             SELECT count(*) AS members, count(*) FILTER (WHERE is_affiliated) AS affiliated, count(*) FILTER (WHERE is_reachable) AS reachable
             FROM ({members}) members) counted
         ORDER BY id"
    ));
    Ok(Json(paging.fetch(&service.pool, query, |it: &GroupReadiness| it.group.clone()).await?))
}
