//! Adhoc groups, and a preview of whom criteria would match.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tocsin_bus::{Preview, PreviewNearest};
use tocsin_database::within_deadline;
use tocsin_http::{Body, Id, Params, Place, Problem};
use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Criteria, Fix, GroupId, McpttId, Position};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Api;
use crate::page::{Page, Paging, query, rows};
use crate::record::people::{self, Person};

const MAX_PREVIEWED: usize = 1000;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AdhocGroup {
    id: String,
    originator: String,
    /// Null for a call by list, and once its members are no longer determined.
    criteria: Option<String>,
    /// The alert that stands on it.
    alert: Option<Uuid>,
    /// Those whom its alert is for, or else who are in its call.
    members: Vec<String>,
    /// The circles that its criteria name, with `near:` where the originator was last seen.
    #[serde(default)]
    circles: Vec<Circle>,
    /// The names of the areas that they name.
    #[serde(default)]
    areas: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Circle {
    centre: Place,
    metres: f64,
}

#[derive(Deserialize)]
struct Row(AdhocGroup, Option<Fix>);

const SELECT: &str = "
    SELECT json_build_array(json_build_object(
        'id', it.group_id, 'originator', it.originator, 'criteria', it.criteria, 'alert', controlling_alerts.id,
        'members', coalesce(recipients, ARRAY(SELECT user_id FROM controlling_call_legs WHERE group_id = it.group_id AND user_id IS NOT NULL ORDER BY 1))),
        coalesce(nullif(anchor, 'null'), origin))
    FROM controlling_adhoc_groups it LEFT JOIN determination_matches USING (group_id) LEFT JOIN controlling_alerts ON controlling_alerts.group_id = it.group_id AND cancelled_at IS NULL
    WHERE it.group_id ";

fn with_regions(Row(mut group, anchor): Row) -> AdhocGroup {
    let criteria = group.criteria.as_deref().and_then(|text| text.parse::<Criteria>().ok());
    for term in criteria.iter().flat_map(Criteria::terms) {
        match (term, anchor.map(|fix| fix.position)) {
            (&Term::Near(metres), Some(centre)) | (&Term::Circle(centre, metres), _) => {
                group.circles.push(Circle { centre: centre.into(), metres })
            }
            (Term::Area(name), _) => group.areas.push(name.clone()),
            _ => {}
        }
    }
    group
}

/// List the adhoc groups that exist now
#[utoipa::path(get, path = "/v1/adhoc-groups", operation_id = "list_adhoc_groups", tag = "adhoc", params(Paging),
    responses((status = 200, description = "A page", body = Page<AdhocGroup>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AdhocGroup>>, Problem> {
    let mut select = query(&format!("{SELECT} > "), paging.cursor::<String>()?.unwrap_or_default());
    select.push(" ORDER BY it.group_id");
    let Page { items, next_cursor } = paging.fetch(&service.pool, select, |row: &Row| row.0.id.clone()).await?;
    Ok(Json(Page { items: items.into_iter().map(with_regions).collect(), next_cursor }))
}

/// Read an adhoc group
#[utoipa::path(get, path = "/v1/adhoc-groups/{id}", operation_id = "get_adhoc_group", tag = "adhoc", params(("id" = String, Path)),
    responses((status = 200, description = "The group", body = AdhocGroup), Problem))]
pub async fn get(State(service): State<Arc<Api>>, Id(id): Id<GroupId>) -> Result<Json<AdhocGroup>, Problem> {
    let found = rows(&service.pool, query(&format!("{SELECT} = "), &id)).await?.pop();
    found
        .map(with_regions)
        .map(Json)
        .ok_or_else(|| Problem::of_field(404, "id", format_args!("there is no adhoc group {id}")))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    #[schema(example = "role:medic and near:3000")]
    criteria: String,
    /// Who would raise the alert. They never match, and `near:` is measured from where they were last seen.
    #[schema(value_type = Option<String>)]
    originator: Option<McpttId>,
    /// Where `near:` is measured from instead.
    position: Option<Place>,
}

#[derive(Serialize, ToSchema)]
pub struct Matching {
    /// How many of this system's users match. Partners are not asked.
    count: usize,
    /// The nearest 1,000 of them, the nearest first. Those without a distance come last.
    items: Vec<Match>,
    /// What may be a mistake in the criteria, such as a role that nobody has.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Match {
    #[serde(flatten)]
    person: Person,
    /// From `position`, or else from the originator or the centre of the first circle. Null if either end is unknown or too old.
    distance_metres: Option<u32>,
}

/// Find out whom some criteria would match now
#[utoipa::path(post, path = "/v1/previews", operation_id = "preview_criteria", tag = "adhoc", request_body = Question,
    responses((status = 200, description = "The matches", body = Matching), Problem))]
pub async fn preview(
    State(service): State<Arc<Api>>,
    Body(question): Body<Question>,
) -> Result<Json<Matching>, Problem> {
    let position = question
        .position
        .map(Position::try_from)
        .transpose()
        .map_err(|cause| Problem::of_field(400, "position", cause))?;
    let directory = within_deadline(service.directory.view()).await?;
    let criteria = within_deadline(directory.criteria(&question.criteria))
        .await?
        .map_err(|cause| Problem::of_field(400, "criteria", cause))?;
    let preview = Preview { criteria, originator: question.originator, position, most: MAX_PREVIEWED };
    let Some(found) = service.bus.request(&PreviewNearest(preview), Duration::from_secs(4)).await? else {
        return Err(Problem::new(503, "the determination service cannot read the directory; try again"));
    };
    if found.lacks_position {
        return Err(Problem::of_field(400, "position", "near: needs one, or an originator who has reported theirs"));
    }
    let people =
        people::now(&service.pool, &Vec::from_iter(found.nearest.iter().map(|(user, _)| user.as_str()))).await?;
    let distances = found.nearest.iter().map(|(_, metres)| metres.map(|metres| metres.round() as u32));
    let items = people.into_iter().zip(distances).map(|(person, distance_metres)| Match { person, distance_metres });
    Ok(Json(Matching { count: found.count, items: items.collect(), warnings: found.warnings }))
}
