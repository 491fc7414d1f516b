//! What the routes under `/v1` share: tokens, bodies, problem documents, event streams and the OpenAPI document.

mod access;
mod extract;
mod ignored;
mod place;
mod problem;
mod stream;

use axum::routing::get;
use axum::{Json, Router, middleware};
use utoipa::PartialSchema;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Info, OpenApi};
use uuid::Uuid;

pub use access::{Caller, Gate, Right};
pub use extract::{Body, Id, IdempotencyKey, MAX_BODY, Params};
pub use place::Place;
pub use problem::Problem;
pub use stream::{Feed, LastEventId, Streams, issued};

/// Completes the roles' routes with `/openapi.json`, and with problem documents for whatever they lack.
pub fn site(routes: Router, descriptions: impl IntoIterator<Item = OpenApi>) -> Router {
    let mut document = OpenApi::new(Info::new("Tocsin", env!("CARGO_PKG_VERSION")), utoipa::openapi::Paths::new());
    descriptions.into_iter().for_each(|description| document.merge(description));
    let bearer = SecurityScheme::Http(HttpBuilder::new().scheme(HttpAuthScheme::Bearer).build());
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("token", bearer);
    components.schemas.insert("Problem".into(), Problem::schema());
    document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    routes
        .layer(middleware::from_fn_with_state(ignored::Known::of(&document), ignored::name))
        .route("/openapi.json", get(async || Json(document)))
        .method_not_allowed_fallback(async || Problem::new(405, "the route does not take this method"))
        .fallback(async || Problem::new(404, "this process has no such route; /openapi.json lists those of each role"))
}

/// A UUID that is the same for the same pieces.
pub fn digest<'a>(pieces: impl IntoIterator<Item = &'a str>) -> Uuid {
    use sha2::{Digest, Sha256};
    let hash = pieces.into_iter().fold(Sha256::new(), |hash, piece| hash.chain_update(piece).chain_update([0xFF]));
    uuid::Builder::from_custom_bytes(*hash.finalize().first_chunk().expect("SHA-256 has 32 bytes")).into_uuid()
}
