//! The read-only XCAP root (RFC 4825), for the bearers of access tokens (RFC 6750).

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use opentelemetry::KeyValue;
use tocsin_database::within_deadline;
use tocsin_directory::Served;
use tocsin_mcptt::xcap::Document;
use tocsin_runtime::telemetry;

use super::{CONFIGURATION_SCOPE, Found, GROUP_SCOPE, ROOT};
use crate::service::Participating;
use crate::tokens::{self, Unfit};

pub fn routes(service: &Arc<Participating>) -> Router {
    let meter = telemetry::meter();
    let answers = meter.u64_counter("tocsin_documents_answered");
    let answers = answers.with_description("Handsets' requests for documents, by status").build();
    let count =
        move |by: u64, status: StatusCode| answers.add(by, &[KeyValue::new("status", i64::from(status.as_u16()))]);
    count(0, StatusCode::SERVICE_UNAVAILABLE);
    let counting = map_response(move |response: Response| {
        count(1, response.status());
        std::future::ready(response)
    });
    Router::new().route(&format!("{ROOT}{{*path}}"), get(fetch).layer(counting)).with_state(service.clone())
}

async fn fetch(State(service): State<Arc<Participating>>, uri: Uri, headers: HeaderMap) -> Response {
    within_deadline(answer(&service, &uri, &headers)).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot serve a configuration document");
        (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "2")], "try again in a moment\n").into_response()
    })
}

fn field<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

async fn answer(service: &Participating, uri: &Uri, headers: &HeaderMap) -> Result<Response> {
    let Some(wanted) = uri.path().strip_prefix(ROOT).and_then(Document::at) else {
        return Ok((StatusCode::NOT_FOUND, "no document has this path\n").into_response());
    };
    let directory = service.directory.last_view().await?;
    if wanted == Document::InitialConfiguration {
        let mut addresses = service.addresses.clone();
        if addresses.root.is_empty() {
            let scheme = field(headers, "x-forwarded-proto").filter(|it| *it == "https").unwrap_or("http");
            let host = uri.authority().map(|it| it.as_str()).or(field(headers, "host")).unwrap_or("localhost");
            addresses.root = format!("{scheme}://{host}{ROOT}");
        }
        return Ok(served(&wanted, &*directory.initial_configuration(&addresses)?, headers));
    }
    let challenge = |status, value, cause: &str| {
        (status, [(header::WWW_AUTHENTICATE, value)], format!("{cause}\n")).into_response()
    };
    let credentials = field(headers, "authorization").and_then(|value| value.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")) else {
        return Ok(challenge(StatusCode::UNAUTHORIZED, "Bearer", "this document needs an access token"));
    };
    let scope = if matches!(wanted, Document::Group(_)) { GROUP_SCOPE } else { CONFIGURATION_SCOPE };
    let user = match tokens::bearer(service, &directory, token.trim(), &[scope]).await? {
        Ok(user) => user,
        Err(Unfit::Token(cause)) => {
            return Ok(challenge(StatusCode::UNAUTHORIZED, r#"Bearer error="invalid_token""#, &cause));
        }
        Err(Unfit::Scope(cause)) => {
            return Ok(challenge(StatusCode::FORBIDDEN, r#"Bearer error="insufficient_scope""#, &cause));
        }
        Err(Unfit::User(cause)) => return Ok((StatusCode::FORBIDDEN, format!("{cause}\n")).into_response()),
    };
    Ok(match super::find(&directory, &service.addresses, &user, &wanted).await? {
        Found::Document(document) => served(&wanted, &document, headers),
        Found::AnothersDocument => {
            (StatusCode::FORBIDDEN, "a user gets only their own profile and groups\n").into_response()
        }
        Found::Nothing => (StatusCode::NOT_FOUND, "there is no such group\n").into_response(),
    })
}

fn served(kind: &Document, document: &Served, request: &HeaderMap) -> Response {
    let held =
        request.get_all(header::IF_NONE_MATCH).iter().filter_map(|it| it.to_str().ok()).flat_map(|it| it.split(','));
    // A tag from an xcap-diff document has no quotation marks, and may be sent as it is.
    let is_held =
        held.map(|it| it.trim().trim_start_matches("W/").trim_matches('"')).any(|it| it == "*" || it == document.tag);
    let fields = [(header::ETAG, format!("\"{}\"", document.tag)), (header::CACHE_CONTROL, "private, no-cache".into())];
    match is_held {
        true => (StatusCode::NOT_MODIFIED, fields).into_response(),
        false => (fields, [(header::CONTENT_TYPE, kind.content_type())], document.xml.clone()).into_response(),
    }
}
