//! The routes of the directory. Every section has the same four.

mod entries;
mod section;
mod upload;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde_json::{Value, json};
use sqlx::QueryBuilder;
use tocsin_http::{Body, Caller, Id, Params, Problem};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::entries::{Alias, Area, Group, Partner, Service, User, Webhook};
use self::section::{Search, Section};
use crate::Api;
use crate::page::{Page, Paging, rows};

/// Room for a group of 100,000 members, or an area of 100,000 corners.
const MAX_ENTRY: usize = 16 << 20;

macro_rules! sections {
    ($($section:ident: $entry:ident at $all:literal, $one:literal with $list:ident, $get:ident, $put:ident, $remove:ident;)*) => {
        $(
            /// List the entries of a section, by ID
            #[utoipa::path(get, path = $all, tag = "directory", params(Search, Paging),
                responses((status = 200, description = "A page", body = Page<$entry>), Problem))]
            async fn $list(State(service): State<Arc<Api>>, Params(search): Params<Search>, Params(paging): Params<Paging>) -> Result<Json<Page<Value>>, Problem> {
                Section::$section.list(&service, search, paging).await.map(Json)
            }

            /// Read an entry
            #[utoipa::path(get, path = $one, tag = "directory", params(("id" = String, Path)),
                responses((status = 200, description = "The entry", body = $entry), Problem))]
            async fn $get(State(service): State<Arc<Api>>, Id(id): Id<String>) -> Result<Json<Value>, Problem> {
                Section::$section.get(&service, &id).await.map(Json)
            }

            /// Add an entry, or replace it
            #[utoipa::path(put, path = $one, tag = "directory", params(("id" = String, Path)), request_body = $entry,
                responses((status = 200, description = "The entry as it is stored", body = $entry), Problem))]
            async fn $put(
                State(service): State<Arc<Api>>,
                Extension(caller): Extension<Caller>,
                Id(id): Id<String>,
                Body(entry): Body<$entry, MAX_ENTRY>,
            ) -> Result<Json<Value>, Problem> {
                Section::$section.put(&service, &caller, &id, json!(entry)).await.map(Json)
            }

            /// Remove an entry, unless something still needs it
            #[utoipa::path(delete, path = $one, tag = "directory", params(("id" = String, Path)),
                responses((status = 204, description = "Removed"), Problem))]
            async fn $remove(State(service): State<Arc<Api>>, Extension(caller): Extension<Caller>, Id(id): Id<String>) -> Result<StatusCode, Problem> {
                Section::$section.remove(&service, &caller, &id).await.map(|()| StatusCode::NO_CONTENT)
            }
        )*
    };
}

sections! {
    Users: User at "/v1/users", "/v1/users/{id}" with list_users, get_user, put_user, remove_user;
    Groups: Group at "/v1/groups", "/v1/groups/{id}" with list_groups, get_group, put_group, remove_group;
    Aliases: Alias at "/v1/aliases", "/v1/aliases/{id}" with list_aliases, get_alias, put_alias, remove_alias;
    Partners: Partner at "/v1/partners", "/v1/partners/{id}" with list_partners, get_partner, put_partner, remove_partner;
    Areas: Area at "/v1/areas", "/v1/areas/{id}" with list_areas, get_area, put_area, remove_area;
    Webhooks: Webhook at "/v1/webhooks", "/v1/webhooks/{id}" with list_webhooks, get_webhook, put_webhook, remove_webhook;
}

/// A router with a path for each of these lists of operations.
macro_rules! router {
    ($([$($operation:ident),+])*) => { OpenApiRouter::new()$(.routes(routes!($($operation),+)))* };
}

pub fn reading() -> OpenApiRouter<Arc<Api>> {
    router! {
        [get_service] [list_users] [get_user] [list_groups] [get_group] [list_aliases] [get_alias] [list_partners] [get_partner]
        [list_areas] [get_area]
    }
}

/// Even a webhook's URL may hold a secret, so only an administrator reads those.
pub fn administering() -> OpenApiRouter<Arc<Api>> {
    router! {
        [change_service] [put_user, remove_user] [put_group, remove_group] [put_alias, remove_alias] [put_partner, remove_partner]
        [put_area, remove_area] [list_webhooks] [get_webhook, put_webhook, remove_webhook]
    }
    .routes(routes!(upload::import))
    .routes(routes!(upload::sync))
}

/// Read the service's settings
#[utoipa::path(get, path = "/v1/service", tag = "directory", responses((status = 200, description = "The settings", body = Service), Problem))]
async fn get_service(State(service): State<Arc<Api>>) -> Result<Json<Value>, Problem> {
    Ok(Json(rows(&service.pool, QueryBuilder::new("SELECT service FROM directory")).await?.pop().unwrap_or_default()))
}

/// Change some of the service's settings
#[utoipa::path(patch, path = "/v1/service", tag = "directory", request_body = Service,
    responses((status = 200, description = "The settings as they are stored", body = Service), Problem))]
async fn change_service(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Body(settings): Body<Service>,
) -> Result<Json<Value>, Problem> {
    section::import(&service, &caller, async { Ok(json!({"service": settings})) }).await?;
    get_service(State(service)).await
}
