//! A dispatcher takes an incident, adds notes and closes it.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use tocsin_audit::MAX_NOTE;
use tocsin_bus::{Actor, Handle, Handled};
use tocsin_http::{Body, Caller, Id, IdempotencyKey, Problem, digest};
use tocsin_incidents::handling::{Action, Conflict, Outcome};
use tocsin_mcptt::McpttId;
use tocsin_runtime::unix_micros;
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::alerts::{self, Alert};
use crate::record::people;
use crate::{Api, input};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledgement {
    /// Who acts. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    /// Whether to take it although someone else has it.
    take_over: Option<bool>,
    /// Hands it over to this user instead.
    #[schema(value_type = Option<String>)]
    to: Option<McpttId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Note {
    /// Who acts. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    #[schema(max_length = 10_000)]
    text: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Closure {
    /// Who acts. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    user: Option<McpttId>,
    outcome: Outcome,
    /// A last note.
    #[schema(max_length = 10_000)]
    text: Option<String>,
    /// Closes an alert on a partner's group although the partner has not said that it is over.
    give_up: Option<bool>,
}

/// Gives the incident as it is afterwards.
async fn send(service: &Api, key: Uuid, incident: Uuid, actor: Actor, action: Action) -> Result<Json<Alert>, Problem> {
    let cause = match service.bus.request(&Handle { key, incident, actor, action }, WAIT_FOR_SERVICE).await? {
        Handled::Done => return Ok(Json(alerts::find(service, incident).await?)),
        Handled::Unknown => {
            return Err(alerts::find(service, incident).await.map_or_else(|it| it, |_| alerts::not_stored()));
        }
        Handled::Failed => return Err(anyhow::anyhow!("the controlling service cannot store it").into()),
        Handled::Declined(Conflict::TakenBy(user)) => {
            let name =
                people::names(&service.pool, &[user.as_str()], unix_micros()).await?.pop().and_then(|it| it.name);
            format!(
                "{} has taken it; set take_over to take it from them",
                name.map_or(user.to_string(), |it| format!("{it} ({user})"))
            )
        }
        Handled::Declined(Conflict::Stands) => "it still stands; cancel it first".into(),
        Handled::Declined(Conflict::Closed) => "it is closed already".into(),
    };
    Err(Problem::new(409, cause))
}

/// Take charge of an incident, or hand it over
#[utoipa::path(post, path = "/v1/alerts/{id}/acknowledgement", operation_id = "take_alert", tag = "alerts", params(("id" = Uuid, Path)),
    request_body = Acknowledgement, responses((status = 200, description = "The incident as it is now", body = Alert), Problem))]
pub async fn take(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
    Body(Acknowledgement { user, take_over, to }): Body<Acknowledgement>,
) -> Result<Json<Alert>, Problem> {
    let actor = input::actor(&service, &caller, user).await?;
    if let Some(to) = &to {
        input::able_user(&service, "to", to).await?;
    }
    let action = Action::Take { handler: to.unwrap_or(actor.user.clone()), takes_over: take_over == Some(true) };
    send(&service, Uuid::now_v7(), id, actor, action).await
}

/// Add a note to an incident's timeline
#[utoipa::path(post, path = "/v1/alerts/{id}/notes", operation_id = "add_alert_note", tag = "alerts", request_body = Note,
    params(("id" = Uuid, Path), ("Idempotency-Key" = Option<String>, Header, max_length = 256, description = "The same for every repeat within 15 minutes")),
    responses((status = 201, description = "The incident as it is now", body = Alert), Problem))]
pub async fn note(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
    IdempotencyKey(key): IdempotencyKey,
    Body(Note { user, text }): Body<Note>,
) -> Result<(StatusCode, Json<Alert>), Problem> {
    let text =
        input::text("text", Some(text), MAX_NOTE)?.ok_or_else(|| Problem::of_field(400, "text", "it is empty"))?;
    let actor = input::actor(&service, &caller, user).await?;
    let key = key.map_or_else(Uuid::now_v7, |key| digest([key.as_str(), &id.to_string(), actor.user.as_str(), &text]));
    Ok((StatusCode::CREATED, send(&service, key, id, actor, Action::Note(text)).await?))
}

/// Close an incident that has ended
#[utoipa::path(post, path = "/v1/alerts/{id}/closure", operation_id = "close_alert", tag = "alerts", params(("id" = Uuid, Path)),
    request_body = Closure, responses((status = 200, description = "The incident as it is now", body = Alert), Problem))]
pub async fn close(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Id(id): Id<Uuid>,
    Body(Closure { user, outcome, text, give_up }): Body<Closure>,
) -> Result<Json<Alert>, Problem> {
    let action = Action::Close { outcome, text: input::text("text", text, MAX_NOTE)?, gives_up: give_up == Some(true) };
    send(&service, Uuid::now_v7(), id, input::actor(&service, &caller, user).await?, action).await
}
