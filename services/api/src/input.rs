//! What several routes check of a request.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use serde::Deserialize;
use tocsin_bus::Actor;
use tocsin_database::within_deadline;
use tocsin_http::{Caller, Problem, Right};
use tocsin_mcptt::McpttId;
use utoipa::ToSchema;

use crate::Api;

/// A body that says only who acts.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ByUser {
    /// In whose name. By default the token's `mcptt_id`; only an administrator may name another.
    #[schema(value_type = Option<String>, example = "sip:dana@example.org")]
    pub user: Option<McpttId>,
}

/// Who acts: the user whom the body names, or else the token's.
pub async fn actor(service: &Api, caller: &Caller, named: Option<McpttId>) -> Result<Actor, Problem> {
    let user = named
        .or(caller.user.clone())
        .ok_or_else(|| Problem::of_field(400, "user", "it is required, because the token names no user"))?;
    if caller.user.as_ref() != Some(&user) && !caller.may(Right::Administer) {
        return Err(Problem::of_field(403, "user", "only an administrator may act for another user"));
    }
    able_user(service, "user", &user).await?;
    Ok(Actor { user, via: format!("api ({})", caller.name) })
}

/// Fails unless a field names one of this system's users.
pub async fn own_user(service: &Api, field: &str, user: &McpttId) -> Result<(), Problem> {
    let directory = within_deadline(service.directory.last_view()).await?;
    match within_deadline(directory.user(user)).await? {
        Some(_) if directory.partner_of(user).is_none() => Ok(()),
        _ => Err(Problem::of_field(404, field, format_args!("there is no user {user}"))),
    }
}

/// The same, and they must not be suspended.
pub async fn able_user(service: &Api, field: &str, user: &McpttId) -> Result<(), Problem> {
    own_user(service, field, user).await?;
    match within_deadline(service.directory.last_view()).await?.suspended.has(user) {
        true => Err(Problem::of_field(403, field, format_args!("{user} is suspended"))),
        false => Ok(()),
    }
}

/// A middleware. A lost phone may hold a token that is still good.
pub async fn refuse_suspended(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    match is_suspended(&service, &caller).await {
        true => Err(Problem::new(403, "the token's user is suspended")),
        false => Ok(next.run(request).await),
    }
}

pub async fn is_suspended(service: &Api, caller: &Caller) -> bool {
    let Some(user) = &caller.user else { return false };
    within_deadline(service.directory.last_view()).await.is_ok_and(|directory| directory.suspended.has(user))
}

/// A person's text, which is kept exactly as it is or refused. A blank one counts as none.
pub fn text(field: &str, text: Option<String>, most: usize) -> Result<Option<String>, Problem> {
    match text.filter(|text| !text.trim().is_empty()) {
        Some(text) if text.contains('\0') => Err(Problem::of_field(400, field, "it holds a NUL character")),
        Some(text) if text.chars().count() > most => {
            Err(Problem::of_field(400, field, format_args!("it is longer than {most} characters")))
        }
        text => Ok(text),
    }
}
