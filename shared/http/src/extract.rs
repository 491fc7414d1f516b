//! The parts of a request, read so that a mistake gets a problem document that names the field.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use tocsin_runtime::in_plain_words;

use crate::Problem;

/// The largest body, in bytes, unless a route has its own limit.
pub const MAX_BODY: usize = 256 * 1024;
const BODY_WITHIN: Duration = Duration::from_secs(30);
const MAX_KEY: usize = 256;

/// A JSON object in UTF-8 or UTF-16, whatever its Content-Type.
pub struct Body<T, const LIMIT: usize = MAX_BODY>(pub T);

impl<S: Sync, T: DeserializeOwned, const LIMIT: usize> FromRequest<S> for Body<T, LIMIT> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let bytes = tokio::time::timeout(BODY_WITHIN, axum::body::to_bytes(request.into_body(), LIMIT))
            .await
            .map_err(|_| Problem::new(408, "the body has not arrived in time"))?
            .map_err(|_| Problem::new(413, format_args!("the body is cut off, or larger than {LIMIT} bytes")))?;
        let not_json =
            |cause: &dyn std::fmt::Display| Problem::new(400, format_args!("the body is not a JSON object: {cause}"));
        let text = tocsin_mcptt::xml::decode(&bytes, None).map_err(|error| not_json(&error))?;
        let object: serde_json::Map<_, _> = serde_json::from_str(&text).map_err(|error| not_json(&error))?;
        serde_path_to_error::deserialize(serde_json::Value::Object(object)).map(Self).map_err(|error| {
            let (path, cause) = (error.path().to_string(), error.inner().to_string());
            match cause.strip_prefix("missing field `").and_then(|name| name.strip_suffix('`')) {
                Some(name) => {
                    Problem::of_field(400, format!("{path}.{name}").trim_start_matches('.'), "it is required")
                }
                None => Problem::of_field(400, &path, in_plain_words(&cause)),
            }
        })
    }
}

/// The query string.
pub struct Params<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        // PostgreSQL takes no text with one.
        if let Some((name, _)) =
            parts.uri.query().and_then(|query| query.split('&').find(|pair| pair.contains("%00"))?.split_once('='))
        {
            return Err(Problem::of_field(400, name, "it holds a NUL character"));
        }
        Query::try_from_uri(&parts.uri).map(|Query(params)| Self(params)).map_err(|rejection| {
            let text = rejection.body_text();
            match text.splitn(3, ": ").collect::<Vec<_>>()[..] {
                [_, field, cause] => Problem::of_field(400, field, cause),
                _ => Problem::new(400, text),
            }
        })
    }
}

/// The route's one parameter.
pub struct Id<T>(pub T);

impl<S: Send + Sync, T: std::str::FromStr<Err: std::fmt::Display>> FromRequestParts<S> for Id<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let text = Path::<String>::from_request_parts(parts, state).await.ok().filter(|text| !text.contains('\0'));
        let text = text.ok_or_else(|| Problem::of_field(400, "id", "it is not a text in UTF-8"))?;
        text.parse().map(Self).map_err(|error| Problem::of_field(400, "id", error))
    }
}

/// The `Idempotency-Key` header field, if there is one.
pub struct IdempotencyKey(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for IdempotencyKey {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let Some(value) = parts.headers.get("Idempotency-Key") else { return Ok(Self(None)) };
        if value.len() > MAX_KEY {
            return Err(Problem::of_field(400, "Idempotency-Key", format_args!("it is longer than {MAX_KEY} bytes")));
        }
        let key = value.as_bytes().trim_ascii();
        Ok(Self((!key.is_empty()).then(|| key.escape_ascii().to_string())))
    }
}
