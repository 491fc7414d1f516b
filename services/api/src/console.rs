//! The console's files, which hold no data, and the route that tells it who is signed in.

use std::sync::Arc;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde::Serialize;
use tocsin_http::{Caller, Problem, Right};
use tocsin_runtime::Settings;
use utoipa::ToSchema;

use crate::Api;

macro_rules! own {
    ($name:literal) => {
        (concat!("/console/", $name), include_str!(concat!("../console/", $name)))
    };
}
/// These are empty if the build had no npm.
macro_rules! fetched {
    ($name:literal) => {
        (concat!("/console/vendor/", $name), include_str!(concat!(env!("OUT_DIR"), "/", $name)))
    };
}

const FILES: [(&str, &str); 16] = [
    ("/", own!("index.html").1),
    own!("console.css"),
    own!("icon.svg"),
    own!("main.js"),
    own!("api.js"),
    own!("dom.js"),
    own!("list.js"),
    own!("detail.js"),
    own!("map.js"),
    fetched!("leaflet.js"),
    fetched!("leaflet.css"),
    fetched!("leaflet.txt"),
    fetched!("topojson.js"),
    fetched!("topojson.txt"),
    fetched!("countries.json"),
    fetched!("countries.txt"),
];

/// The source from which the browser may load tiles.
fn tile_source(template: &str) -> Option<String> {
    let (scheme, rest) = template.trim().split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))?;
    let host = rest.split('/').next()?.replacen("{s}.", "*.", 1);
    let is_host = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*.-:".contains(&byte));
    (is_host && rest.contains("{z}")).then(|| format!("{scheme}://{host}"))
}

pub fn routes(settings: &Settings) -> Result<Router> {
    let tiles = settings.map_tiles.as_deref().map(|template| {
        tile_source(template).context("TOCSIN_MAP_TILES is not a URL such as https://tiles.example.org/{z}/{x}/{y}.png")
    });
    let tiles = tiles.transpose()?.unwrap_or_default();
    let policy = format!(
        "default-src 'self'; img-src 'self' data: {tiles}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    Ok(FILES.into_iter().fold(Router::new(), |routes, (path, text)| {
        let kind = match path.rsplit('.').next() {
            Some("css") => "text/css",
            Some("js") => "text/javascript",
            Some("json") => "application/json",
            Some("svg") => "image/svg+xml",
            Some("txt") => "text/plain",
            _ => "text/html",
        };
        let headers = [
            (CONTENT_TYPE, format!("{kind}; charset=utf-8")),
            (CONTENT_SECURITY_POLICY, policy.clone()),
            (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
            (CACHE_CONTROL, "no-cache".into()),
        ];
        routes.route(path, get(async move || (headers, text)))
    }))
}

#[derive(Serialize, ToSchema)]
pub struct Session {
    /// Whose token it is.
    name: String,
    /// The user in whose name it acts by default.
    user: Option<String>,
    may_dispatch: bool,
    may_administer: bool,
    /// The URL template of the map's tiles.
    tiles: Option<String>,
    /// The credit that their provider asks for.
    tiles_credit: Option<String>,
}

/// Find out what a token may do
#[utoipa::path(get, path = "/v1/session", operation_id = "get_session", tag = "console",
    responses((status = 200, description = "The token's rights, and the console's settings", body = Session), Problem))]
pub async fn session(State(service): State<Arc<Api>>, Extension(caller): Extension<Caller>) -> Json<Session> {
    Json(Session {
        may_dispatch: caller.may(Right::Dispatch),
        may_administer: caller.may(Right::Administer),
        user: caller.user.map(|user| user.to_string()),
        name: caller.name,
        tiles: service.settings.map_tiles.clone(),
        tiles_credit: service.settings.map_credit.clone(),
    })
}
