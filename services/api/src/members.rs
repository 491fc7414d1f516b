//! An alert's members and its originator.

use std::collections::HashSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tocsin_database::within_deadline;
use tocsin_http::{Id, Params, Problem};
use tocsin_incidents::spells::{Record, Spell};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::page::{Page, Paging};
use crate::record::people::{self, Person};
use crate::record::reach::{self, DeliveryState, Reach};
use crate::record::time;
use crate::{Api, alerts};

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

impl Member {
    pub fn new(person: Person, reach: &Reach, spell: &Spell) -> Self {
        let (delivered_at, told_of_end_at) = (spell.delivered_at.map(time), spell.told_of_end_at.map(time));
        Self { person, state: reach.state(spell), delivered_at, told_of_end_at }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only those to whom it has been delivered, or only the others.
    delivered: Option<bool>,
    /// Only those who have answered word of its end, or only the others. After the end, this also lists those who had left.
    told_of_end: Option<bool>,
    /// Only those whose ID or name holds this, in any letter case.
    q: Option<String>,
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
    let reach = reach::read(&service.pool, &[id]).await?.remove(&id).ok_or_else(|| alerts::missing(id))?;
    let is_wanted = |it: &&Spell| {
        *it.user > *after
            && filter.delivered.is_none_or(|wanted| wanted == it.delivered_at.is_some())
            && filter.told_of_end.is_none_or(|wanted| wanted == it.told_of_end_at.is_some())
            && (reach::is_owed(it) || (filter.told_of_end.is_some() && reach.record.ended_at.is_some()))
    };
    let spells = reach.record.spells();
    let mut wanted = Vec::from_iter(reach::latest(&spells).filter(is_wanted));
    if let Some(text) = &filter.q {
        let query = sqlx::query_scalar(
            "SELECT member FROM string_to_table($1, ' ') member LEFT JOIN users ON id = member
             WHERE strpos(coalesce(search, lower(member)), (SELECT lower($2))) > 0",
        );
        let query = query.bind(Vec::from_iter(wanted.iter().map(|it| it.user)).join(" ")).bind(text.trim());
        let found = HashSet::<String>::from_iter(within_deadline(query.fetch_all(&service.pool)).await?);
        wanted.retain(|it| found.contains(it.user));
    }
    wanted.truncate(limit + 1);
    let people = people::during(&service, id, &reach.record, &Vec::from_iter(wanted.iter().map(|it| it.user))).await?;
    let members = people.into_iter().zip(wanted).map(|(person, spell)| Member::new(person, &reach, spell));
    Ok(Json(paging.cut(members.collect(), |member| member.person.named.user.clone())?))
}

/// Read who has raised an alert, and where they are or, after its end, last were
#[utoipa::path(get, path = "/v1/alerts/{id}/originator", operation_id = "get_alert_originator", tag = "alerts",
    params(("id" = Uuid, Path)), responses((status = 200, description = "The user", body = Person), Problem))]
pub async fn originator(State(service): State<Arc<Api>>, Id(id): Id<Uuid>) -> Result<Json<Person>, Problem> {
    let query = sqlx::query_as(
        "SELECT originator, (extract(epoch FROM raised_at) * 1e6)::bigint, (extract(epoch FROM cancelled_at) * 1e6)::bigint
         FROM controlling_incidents WHERE id = $1",
    );
    let found = within_deadline(query.bind(id).fetch_optional(&service.pool)).await?;
    let (originator, raised_at, ended_at) = found.ok_or_else(|| alerts::missing(id))?;
    let record = Record { originator, raised_at, ended_at, ..Record::default() };
    people::during(&service, id, &record, &[&record.originator])
        .await?
        .pop()
        .map(Json)
        .ok_or_else(|| alerts::missing(id))
}
