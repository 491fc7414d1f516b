//! Errors, as RFC 9457 problem documents.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tocsin_bus::SipResponse;
use utoipa::openapi::{self, RefOr};
use utoipa::{IntoResponses, ToSchema};

const CONTENT_TYPE: &str = "application/problem+json";
const MAX_DETAIL: usize = 2000;

/// Why a request has failed (RFC 9457). One with status 503 can be repeated.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Problem {
    status: u16,
    title: &'static str,
    /// The cause.
    detail: String,
    /// The field or parameter at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// The number of the MCPTT warning (TS 24.379 4.4) with which a controlling function has refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<u16>,
    /// Whether another service has put it into the audit trail.
    #[serde(skip)]
    is_audited: bool,
}

impl Problem {
    /// One with this status and cause.
    pub fn new(status: u16, detail: impl ToString) -> Self {
        let title = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or("Error");
        Self { status, title, detail: shortened(detail), field: None, warning: None, is_audited: false }
    }

    /// One that a field has caused.
    pub fn of_field(status: u16, field: &str, cause: impl std::fmt::Display) -> Self {
        Self { field: Some(shortened(field)), ..Self::new(status, format_args!("{field}: {cause}")) }
    }

    /// A controlling function's refusal of what `subject` names.
    pub fn of_refusal(subject: &str, response: &SipResponse) -> Self {
        let info = response.bodies().ok().and_then(|bodies| bodies.info).unwrap_or_default();
        let standing = match (info.alert_ind.or(info.adhoc_alert_ind), info.emergency_ind) {
            (Some(true), Some(true)) => Some("the user may end neither the alert nor the emergency"),
            (Some(true), _) => Some("the user may not cancel the alert"),
            (Some(false), _) => Some("the user's profile or the group does not allow the alert"),
            (_, Some(true)) => Some("the user may not end the emergency"),
            _ => None,
        };
        let causes: Vec<&str> =
            [response.warning.as_deref(), response.cause.as_deref(), standing].into_iter().flatten().collect();
        let cause = if causes.is_empty() { format!("SIP status {}", response.status) } else { causes.join("; ") };
        let status = match response.status {
            404 | 410 | 604 => 404,
            409 => 409,
            500..600 => 503,
            _ => 403,
        };
        let warning = response.warning.as_deref().and_then(|text| text.split(' ').next()?.parse().ok());
        Self { warning, is_audited: response.is_audited, ..Self::new(status, format_args!("{subject}: {cause}")) }
    }

    /// The cause.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

/// In a response's extensions: the cause of a 403 that belongs in the audit trail.
#[derive(Clone)]
pub(crate) struct Unaudited(pub String);

fn shortened(text: impl ToString) -> String {
    text.to_string().chars().take(MAX_DETAIL).collect()
}

/// Any other error is trouble with PostgreSQL or NATS, whose details are for the log.
impl<E: Into<anyhow::Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        tracing::warn!(error = %error.into(), "cannot handle an HTTP request, so its sender is told to try again");
        Self::new(503, "the database or another service is busy or away; try again")
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let unaudited = (self.status == 403 && !self.is_audited).then(|| Unaudited(self.detail.clone()));
        let mut response = (status, [(header::CONTENT_TYPE, CONTENT_TYPE)], Json(self)).into_response();
        if let Some(unaudited) = unaudited {
            response.extensions_mut().insert(unaudited);
        }
        response.headers_mut().extend(match status.as_u16() {
            401 => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            503 => Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
            _ => None,
        });
        response
    }
}

/// In `responses(...)`: every status of failure.
impl IntoResponses for Problem {
    fn responses() -> BTreeMap<String, RefOr<openapi::Response>> {
        let described = |(statuses, meaning): (&str, &str)| {
            let content = openapi::Content::new(Some(openapi::Ref::from_schema_name("Problem")));
            let response = openapi::ResponseBuilder::new().description(meaning).content(CONTENT_TYPE, content);
            (statuses.to_owned(), response.build().into())
        };
        [("4XX", "Refused"), ("503", "Not possible just now; repeat it")].map(described).into()
    }
}
