//! The calls that this system controls, and who is talking.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tocsin_bus::{Relay, WhoTalks};
use tocsin_http::{Params, Problem};
use tocsin_mcptt::GroupId;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::Api;
use crate::page::{Page, Paging, query};

/// A media replica that is away does not hold the list up.
const TALKER_WITHIN: Duration = Duration::from_millis(300);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Call {
    id: Uuid,
    group: String,
    initiator: String,
    adhoc: bool,
    /// `prearranged`, `chat`, `adhoc`, `private`, `first_to_answer` or `ambient_listening`.
    kind: Option<String>,
    emergency: bool,
    imminent_peril: bool,
    /// Those who have joined.
    participants: Vec<String>,
    /// Those whose clients are ringing.
    invited: Vec<String>,
    /// Who has the floor.
    talker: Option<String>,
}

#[derive(Deserialize)]
struct Leg {
    id: u32,
    user: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
}

const SELECT: &str = r#"
    SELECT json_build_array(json_build_object(
        'id', session, 'group', group_id, 'initiator', stored#>'{session,initiator}', 'adhoc', stored#>'{session,is_adhoc}',
        'kind', stored#>'{session,kind}', 'emergency', in_emergency, 'imminent_peril', stored->'in_peril',
        'participants', jsonb_path_query_array(stored, '$.legs[*] ? (@.phase == "joined" || @.phase == "calling").user'),
        'invited', jsonb_path_query_array(stored, '$.legs[*] ? (@.phase == "invited").user')), stored#>'{session,relay}', stored->'legs')
    FROM controlling_calls JOIN controlling_groups USING (group_id), LATERAL (SELECT state::jsonb AS stored OFFSET 0) parsed
    WHERE session IS NOT NULL AND group_id > "#;

/// List the calls in progress
#[utoipa::path(get, path = "/v1/calls", operation_id = "list_calls", tag = "calls", params(Filter, Paging),
    responses((status = 200, description = "A page", body = Page<Call>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Call>>, Problem> {
    type Row = (Call, Option<Relay>, Vec<Leg>);
    let mut select = query(SELECT, paging.cursor::<String>()?.unwrap_or_default());
    if let Some(group) = filter.group {
        select.push(" AND group_id = ").push_bind(group.to_string());
    }
    select.push(" ORDER BY group_id");
    let Page { items, next_cursor } = paging.fetch(&service.pool, select, |row: &Row| row.0.group.clone()).await?;
    let with_talker = |(call, relay, legs): Row| {
        let bus = relay.map(|relay| service.bus.at(relay.replica));
        async move {
            let Some(bus) = bus else { return call };
            let talking = bus.request(&WhoTalks(call.id), TALKER_WITHIN).await.ok().flatten();
            Call { talker: legs.into_iter().find(|leg| Some(leg.id) == talking).map(|leg| leg.user), ..call }
        }
    };
    Ok(Json(Page { items: join_all(items.into_iter().map(with_talker).collect::<Vec<_>>()).await, next_cursor }))
}
