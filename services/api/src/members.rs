//! Whom an alert has reached, and when.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tocsin_database::{Pool, within_deadline};
use tocsin_http::{Id, Params, Place, Problem};
use tocsin_mcptt::{McpttId, Position};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::page::{Page, Paging, query, rows};
use crate::{Api, alerts};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    /// No client has answered.
    Unreached,
    /// A radio gateway has yet to acknowledge it.
    AtGateway,
    Delivered,
    /// The alert is from before deliveries were recorded.
    Unknown,
}

/// Members who answered together. Without a time, they wait at a gateway.
struct Answer {
    stands: bool,
    is_after_end: bool,
    at: Option<String>,
    members: String,
}

pub struct Reach {
    pub is_tracked: bool,
    /// Sorted.
    recipients: String,
    /// Members of the group whose affiliation has ended meanwhile, perhaps only because they are out of reach.
    unaffiliated: String,
    /// The oldest first.
    answers: Vec<Answer>,
}

pub struct Standing<'a> {
    user: &'a str,
    pub state: DeliveryState,
    delivered_at: Option<&'a str>,
    told_of_end_at: Option<&'a str>,
}

impl Reach {
    pub fn members(&self) -> Vec<Standing<'_>> {
        let state = if self.is_tracked { DeliveryState::Unreached } else { DeliveryState::Unknown };
        let unreached = |user| Standing { user, state, delivered_at: None, told_of_end_at: None };
        let mut members: Vec<Standing> = self.recipients.split_ascii_whitespace().map(unreached).collect();
        let unaffiliated: HashSet<&str> = self.unaffiliated.split_ascii_whitespace().collect();
        if !unaffiliated.is_empty() {
            members.extend(unaffiliated.iter().copied().map(unreached));
            members.sort_by_key(|member| member.user);
        }
        for Answer { stands, is_after_end, at, members: users } in &self.answers {
            let mut next = 0;
            for user in users.split_ascii_whitespace() {
                // A batch is in the same order, so the next place is nearly always the one.
                let is_next = members.get(next).is_some_and(|member| member.user == user);
                let Ok(index) =
                    (if is_next { Ok(next) } else { members.binary_search_by_key(&user, |member| member.user) })
                else {
                    continue;
                };
                let member = &mut members[index];
                next = index + 1;
                match (stands, at.as_deref()) {
                    (true, None) if member.delivered_at.is_none() => member.state = DeliveryState::AtGateway,
                    (true, at) => {
                        (member.state, member.delivered_at) = (DeliveryState::Delivered, member.delivered_at.or(at))
                    }
                    (false, at) if *is_after_end => member.told_of_end_at = at,
                    // They had left an adhoc group, and have come to match again.
                    (false, _) => *member = unreached(member.user),
                }
            }
        }
        members.retain(|member| member.state == DeliveryState::Unreached || !unaffiliated.contains(member.user));
        members
    }
}

pub async fn reach_of(pool: &Pool, alerts: &[Uuid]) -> anyhow::Result<HashMap<Uuid, Reach>> {
    let query = "SELECT id, is_tracked, array_to_string(recipients, ' '), (
                     SELECT coalesce(string_agg(user_id, ' '), '') FROM group_members
                     WHERE group_id = controlling_alerts.group_id AND user_id = ANY(former))
                 FROM controlling_alerts WHERE id = ANY($1)";
    let found: Vec<(Uuid, bool, String, String)> =
        within_deadline(sqlx::query_as(query).bind(alerts).fetch_all(pool)).await?;
    let reach = |(id, is_tracked, recipients, unaffiliated)| {
        (id, Reach { is_tracked, recipients, unaffiliated, answers: Vec::new() })
    };
    let mut reaches: HashMap<Uuid, Reach> = found.into_iter().map(reach).collect();
    // A radio user's notification is removed only long after it is acknowledged.
    let query = "
        SELECT alert_id, stands, coalesce(at >= cancelled_at, false), to_json(answered)#>>'{}', members FROM (
            SELECT alert_id, stands, at, at AS answered, members FROM controlling_deliveries WHERE alert_id = ANY($1) AND radio_batch IS NULL
            UNION ALL
            SELECT alert_id, stands, at, CASE WHEN id IS NULL THEN at ELSE acknowledged_at END, member
            FROM controlling_deliveries CROSS JOIN string_to_table(members, ' ') member
                LEFT JOIN iwf_notifications ON user_id = member AND source = radio_batch
            WHERE alert_id = ANY($1) AND radio_batch IS NOT NULL) answers JOIN controlling_alerts ON id = alert_id
        ORDER BY at";
    let answers: Vec<(Uuid, bool, bool, Option<String>, String)> =
        within_deadline(sqlx::query_as(query).bind(alerts).fetch_all(pool)).await?;
    for (id, stands, is_after_end, at, members) in answers {
        reaches.entry(id).and_modify(|reach| reach.answers.push(Answer { stands, is_after_end, at, members }));
    }
    Ok(reaches)
}

/// A user, as far as this system knows them.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Person {
    #[schema(value_type = String)]
    pub user: McpttId,
    name: Option<String>,
    role: Option<String>,
    organization: Option<String>,
    /// Where they last reported being, however long ago.
    position: Option<Place>,
    #[schema(format = DateTime)]
    position_at: Option<String>,
    /// How old that position is. An old one keeps a member in an adhoc alert, though they may have left.
    position_age_seconds: Option<u64>,
}

/// In the order of the IDs, which are separated by blanks.
pub async fn people(pool: &Pool, users: &str) -> anyhow::Result<Vec<Person>> {
    let mut select = query(
        "SELECT json_build_array(json_build_object('user', member, 'name', profile->'name', 'role', profile->'role',
             'organization', profile->'organization', 'position_at', to_timestamp(at / 1e6),
             'position_age_seconds', greatest(floor(extract(epoch FROM now()) - at / 1e6), 0)::bigint),
             latitude, longitude)
         FROM string_to_table(",
        users,
    );
    select.push(", ' ') WITH ORDINALITY listed(member, n) LEFT JOIN users ON id = member LEFT JOIN determination_positions ON user_id = member ORDER BY n");
    let found: Vec<(Person, Option<u32>, Option<u32>)> = rows(pool, select).await?;
    let placed = |(person, latitude, longitude): (Person, Option<u32>, Option<u32>)| {
        let position = latitude.zip(longitude).and_then(|codes| Position::from_codes(codes.0, codes.1));
        match position.filter(|it| it.is_fix()) {
            Some(position) => Person { position: Some(position.into()), ..person },
            None => Person { position_at: None, position_age_seconds: None, ..person },
        }
    };
    Ok(found.into_iter().map(placed).collect())
}

#[derive(Serialize, ToSchema)]
pub struct Member {
    #[serde(flatten)]
    person: Person,
    state: DeliveryState,
    /// When their first client answered.
    #[schema(format = DateTime)]
    delivered_at: Option<String>,
    /// When one answered the cancellation.
    #[schema(format = DateTime)]
    told_of_end_at: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only those to whom it has been delivered, or only the others.
    delivered: Option<bool>,
}

/// List an alert's members, with the state of its delivery to each
#[utoipa::path(get, path = "/v1/alerts/{id}/members", operation_id = "list_alert_members", tag = "alerts",
    params(("id" = Uuid, Path), Filter, Paging), responses((status = 200, description = "A page", body = Page<Member>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Id(id): Id<Uuid>,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Member>>, Problem> {
    let (after, limit): (String, _) = (paging.cursor()?.unwrap_or_default(), paging.limit()?);
    let reach = reach_of(&service.pool, &[id]).await?.remove(&id);
    let reach = reach.ok_or_else(|| alerts::missing(id))?;
    let is_wanted = |it: &Standing| {
        *it.user > *after && filter.delivered.is_none_or(|wanted| wanted == (it.state == DeliveryState::Delivered))
    };
    let wanted: Vec<Standing> = reach.members().into_iter().filter(is_wanted).take(limit + 1).collect();
    let people = people(&service.pool, &wanted.iter().map(|it| it.user).collect::<Vec<_>>().join(" ")).await?;
    let members =
        people.into_iter().zip(wanted).map(|(person, Standing { state, delivered_at, told_of_end_at, .. })| Member {
            person,
            state,
            delivered_at: delivered_at.map(Into::into),
            told_of_end_at: told_of_end_at.map(Into::into),
        });
    Ok(Json(paging.cut(members.collect(), |member| member.person.user.to_string())?))
}

/// Read who has raised an alert, and where they are now
#[utoipa::path(get, path = "/v1/alerts/{id}/originator", operation_id = "get_alert_originator", tag = "alerts",
    params(("id" = Uuid, Path)), responses((status = 200, description = "The user", body = Person), Problem))]
pub async fn originator(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Person>, Problem> {
    let query = sqlx::query_scalar("SELECT originator FROM controlling_alerts WHERE id = $1").bind(id);
    let user: Option<String> = within_deadline(query.fetch_optional(&service.pool)).await?;
    people(&service.pool, &user.unwrap_or_default()).await?.pop().map(Json).ok_or_else(|| alerts::missing(id))
}
