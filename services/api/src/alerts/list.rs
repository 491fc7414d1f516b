//! The list of alerts, with those that only the spare stream has.

use std::cmp::Reverse;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder};
use tocsin_http::{Params, Problem};
use tocsin_incidents::Kind;
use tocsin_incidents::handling::State as Handling;
use tocsin_mcptt::GroupId;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::{Alert, AlertState, NEWEST_FIRST, Row, counted, read_in_order, unless_away};
use crate::page::{Page, Paging, push_time};
use crate::{Api, degraded};

/// A page ends early once its alerts' lists of members, which have to be gone through, take this many bytes.
const MAX_LISTED: usize = 4 << 20;

const LAST_ENDED_FIRST: &str = "cancelled_at DESC, id DESC";

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// The newest first, which is the default.
    Raised,
    /// Only those that have ended, the last of them first.
    Ended,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(value_type = Option<String>)]
    group: Option<GroupId>,
    #[param(inline)]
    state: Option<AlertState>,
    #[param(inline)]
    handling: Option<Handling>,
    /// The alerts of an escalation are listed only if this or `group` asks for them.
    #[param(inline)]
    kind: Option<Kind>,
    /// Only those raised from this time on.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// Only those raised before this time.
    #[param(value_type = Option<String>, format = DateTime)]
    until: Option<Timestamp>,
    /// Only those with this, in any letter case, in their text or in the ID or present name of their originator or group.
    q: Option<String>,
    #[param(inline)]
    order: Option<Order>,
}

impl Filter {
    /// For an alert that stands.
    fn admits(&self, alert: &Alert) -> bool {
        let raised_at = alert.raised_at.parse::<Timestamp>().ok();
        let names = [&alert.originator_name, &alert.group_name, &alert.text].into_iter().flatten().map(String::as_str);
        let mut texts = names.chain([alert.originator.as_str(), alert.group.as_str()]).map(str::to_lowercase);
        self.state != Some(AlertState::Cancelled)
            && self.order != Some(Order::Ended)
            && self.q.as_ref().is_none_or(|wanted| texts.any(|text| text.contains(&wanted.trim().to_lowercase())))
            && self.handling.is_none_or(|handling| handling == alert.handling)
            && self.kind.map_or(self.group.is_some() || alert.kind != Kind::Escalation, |kind| kind == alert.kind)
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
        Err(problem) if filter.order == Some(Order::Ended) => return Err(problem),
        Err(problem) => {
            let known = degraded::known(&service).await?.ok_or(problem)?.into_iter().filter(is_wanted).collect();
            let Page { items, next_cursor } = paging.cut(known, |alert: &Alert| alert.id.to_string())?;
            return Ok(Json(Alerts { items, next_cursor, degraded: true }));
        }
    };
    let end = items.last().filter(|_| next_cursor.is_some()).map(|last| last.id);
    unstored.retain(|alert| is_wanted(alert) && Some(alert.id) > end && !items.iter().any(|it| it.is_same_as(alert)));
    if !unstored.is_empty() {
        items.extend(unstored);
        items.sort_by_key(|alert| Reverse(alert.id));
    }
    let page = paging.cut(items, |alert| alert.id.to_string())?;
    Ok(Json(Alerts { items: page.items, next_cursor: page.next_cursor.or(next_cursor), degraded }))
}

async fn stored(service: &Api, filter: &Filter, before: Uuid, limit: usize) -> Result<Page<Alert>, Problem> {
    let select = |query: &mut QueryBuilder<Postgres>| {
        let is_open = filter.handling.filter(|handling| *handling != Handling::Closed);
        match (filter.state, is_open) {
            // Apart, or the few that stand would be looked for among all that ever were.
            (Some(AlertState::Active), _) => query.push(
                "WITH it AS MATERIALIZED (SELECT * FROM controlling_incidents WHERE cancelled_at IS NULL) SELECT * FROM it WHERE",
            ),
            // So would those that are open. The state is a constant, so that the partial index can be chosen.
            (_, Some(state)) => query.push(format_args!(
                "SELECT it.* FROM controlling_handling, LATERAL (SELECT * FROM controlling_incidents WHERE id = incident_id OFFSET 0) it
                 WHERE state = '{}' AND",
                state.as_str()
            )),
            _ => query.push("SELECT * FROM controlling_incidents WHERE"),
        };
        if filter.state == Some(AlertState::Cancelled) {
            query.push(" cancelled_at IS NOT NULL AND");
        }
        if let Some(handling) = filter.handling {
            query.push(
                " kind <> 'escalation' AND coalesce((SELECT state FROM controlling_handling WHERE incident_id = id), 'closed') = ",
            );
            query.push_bind(handling.as_str()).push(" AND");
        }
        match filter.kind {
            Some(kind) => _ = query.push(" kind = ").push_bind(kind.as_str()).push(" AND"),
            None if filter.group.is_none() => _ = query.push(" kind <> 'escalation' AND"),
            None => {}
        }
        for (comparison, bound) in [(" raised_at >= ", filter.from), (" raised_at < ", filter.until)] {
            if let Some(bound) = bound {
                push_time(query, comparison, bound.as_microsecond());
                query.push(" AND");
            }
        }
        if let Some(text) = &filter.q {
            push_search(query, text.trim());
        }
        match &filter.group {
            group if filter.order == Some(Order::Ended) => {
                if let Some(group) = group {
                    query.push(" group_id = ").push_bind(group.as_str()).push(" AND");
                }
                if !before.is_max() {
                    query.push(" (cancelled_at, id) < (SELECT cancelled_at, id FROM controlling_incidents WHERE id = ");
                    query.push_bind(before).push(") AND");
                }
                query.push(format_args!(" cancelled_at IS NOT NULL ORDER BY {LAST_ENDED_FIRST}"))
            }
            group if is_open.is_some() && filter.state != Some(AlertState::Active) => {
                query.push(" group_id = coalesce(").push_bind(group.as_ref().map(|group| group.as_str()));
                query.push(", group_id) AND incident_id < ").push_bind(before).push(" ORDER BY incident_id DESC")
            }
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
    let order = if filter.order == Some(Order::Ended) { LAST_ENDED_FIRST } else { NEWEST_FIRST };
    let mut found = read_in_order(service, order, select).await?;
    let size = found.iter().take(limit).take_while(|Row(.., listed_before)| *listed_before < MAX_LISTED).count();
    let has_more = !found.split_off(size).is_empty();
    let next_cursor = found.last().filter(|_| has_more).map(|row| row.0.id.to_string());
    Ok(Page { items: counted(service, found).await?, next_cursor })
}

/// The text is given as subqueries, so that nothing is worked out again for each row.
fn push_search(query: &mut QueryBuilder<Postgres>, text: &str) {
    for before in [
        " (strpos(lower(concat(originator, ' ', group_id, ' ', text) COLLATE \"default\"), (SELECT lower(",
        "))) > 0 OR originator IN (SELECT users.id FROM users WHERE strpos(search, (SELECT lower(",
        "))) > 0) OR group_id IN (SELECT groups.id FROM groups WHERE strpos(lower(document->>'name'), (SELECT lower(",
    ] {
        query.push(before).push_bind(text);
    }
    query.push("))) > 0)) AND");
}
