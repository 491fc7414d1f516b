//! What a browser loads before anyone has signed in.

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Bytes;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_NONE_MATCH, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use serde_json::json;
use tocsin_runtime::Settings;
use url::Url;

/// The build script makes these. They are empty if it could not fetch the libraries.
macro_rules! built {
    ($($name:literal),*) => {
        [$((concat!("/console/", $name), include_str!(concat!(env!("OUT_DIR"), "/built/", $name)))),*]
    };
}

const BUILT: [(&str, &str); 6] =
    built!("main.js", "main.css", "timer.js", "microphone.js", "countries.json", "licences.txt");
const PAGE: &str = include_str!("../../console/index.html");
const ICON: &str = include_str!("../../console/icon.svg");

/// The source from which the browser may load tiles.
fn tile_source(template: &str) -> Option<String> {
    let (scheme, rest) = template.trim().split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))?;
    let host = rest.split('/').next()?.replacen("{s}.", "*.", 1);
    let is_host = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*.-:".contains(&byte));
    (is_host && rest.contains("{z}")).then(|| format!("{scheme}://{host}"))
}

/// The identity server's origin, if people sign in there.
fn issuer_source(settings: &Settings) -> Result<Option<String>> {
    let Some(_) = settings.console_client_id else { return Ok(None) };
    let issuer = settings.idms_issuer.as_deref().filter(|_| settings.idms_jwks.is_some());
    let issuer = issuer.context("TOCSIN_CONSOLE_CLIENT_ID needs TOCSIN_IDMS_ISSUER and TOCSIN_IDMS_JWKS")?;
    let url = Url::parse(issuer).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    Ok(Some(url.context("TOCSIN_CONSOLE_CLIENT_ID needs a URL as TOCSIN_IDMS_ISSUER")?.origin().ascii_serialization()))
}

/// The component library writes styles into the page. The page frames itself to renew a sign-in without a refresh token.
fn policy(settings: &Settings) -> Result<String> {
    let tiles = settings.map_tiles.as_deref().map(|template| {
        tile_source(template).context("TOCSIN_MAP_TILES is not a URL such as https://tiles.example.org/{z}/{x}/{y}.png")
    });
    let (tiles, issuer) = (tiles.transpose()?.unwrap_or_default(), issuer_source(settings)?.unwrap_or_default());
    Ok(format!(
        "default-src 'self'; img-src 'self' data: blob: {tiles}; media-src blob:; style-src 'self' 'unsafe-inline'; \
         connect-src 'self' {issuer}; frame-src 'self' {issuer}; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
    ))
}

fn content_type(path: &str) -> String {
    let kind = match path.rsplit('.').next() {
        Some("css") => "text/css",
        Some("js") => "text/javascript",
        Some("json") => "application/json",
        Some("svg") => "image/svg+xml",
        Some("txt") => "text/plain",
        _ => "text/html",
    };
    format!("{kind}; charset=utf-8")
}

pub fn routes(settings: &Settings) -> Result<Router> {
    if BUILT[0].1.is_empty() {
        tracing::warn!("this program has no console, because its build could not fetch the libraries; the API works");
    }
    let sign_in = settings.console_client_id.as_ref().map(
        |client_id| json!({"issuer": settings.idms_issuer, "client_id": client_id, "scope": settings.console_scope}),
    );
    let fixed = BUILT.into_iter().chain([("/", PAGE), ("/console/icon.svg", ICON)]);
    let files = fixed.map(|(path, text)| (path, Bytes::from(text)));
    let (policy, mut routes) = (policy(settings)?, Router::new());
    for (path, content) in files.chain([("/console/sign-in.json", json!(sign_in).to_string().into())]) {
        let tag = format!("\"{}\"", tocsin_http::digest([str::from_utf8(&content)?, &policy]).simple());
        let headers = [
            (CONTENT_TYPE, content_type(path)),
            (CONTENT_SECURITY_POLICY, policy.clone()),
            (X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
            (REFERRER_POLICY, "strict-origin".into()),
            (CACHE_CONTROL, "no-cache".into()),
            (ETAG, tag.clone()),
        ];
        let serve = async move |asked: HeaderMap| match asked.get(IF_NONE_MATCH).is_some_and(|it| *it == *tag) {
            true => (StatusCode::NOT_MODIFIED, headers, Bytes::new()),
            false => (StatusCode::OK, headers, content),
        };
        routes = routes.route(path, get(serve));
    }
    Ok(routes)
}
