//! Who may use a route.

use std::sync::Arc;

use anyhow::{Result, ensure};
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};
use tocsin_audit::{self as audit, Action, Entry};
use tocsin_database::Pool;
use tocsin_idms::Idms;
use tocsin_mcptt::McpttId;
use tocsin_runtime::{Settings, unix_micros};

use crate::Problem;
use crate::problem::Unaudited;

/// What a route needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Right {
    /// To speak for the radio side.
    Gateway,
    /// To see alerts, calls, the directory and the audit trail.
    Read,
    /// To raise, cancel and handle alerts in one's own name, and to suspend users.
    Dispatch,
    /// To change the directory, and to act in any user's name.
    Administer,
    /// To say where any user is.
    Track,
    /// To listen to recordings.
    Listen,
}

use Right::{Administer, Dispatch, Gateway, Listen, Read, Track};

/// What the identity server's scopes or roles grant.
const GRANTS: [(&str, &[Right]); 6] = [
    ("tocsin:read", &[Read]),
    ("tocsin:dispatch", &[Read, Dispatch]),
    ("tocsin:track", &[Track]),
    ("tocsin:listen", &[Read, Listen]),
    ("tocsin:admin", &[Read, Dispatch, Administer, Track, Listen]),
    ("tocsin:gateway", &[Gateway]),
];

/// Whose token a request has. [`Gate::guard`] leaves it in the request's extensions.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Caller {
    /// A name for the audit trail.
    pub name: String,
    /// The token's `mcptt_id`.
    pub user: Option<McpttId>,
    rights: Vec<Right>,
    /// In seconds of Unix time.
    expires_at: f64,
}

impl Caller {
    /// Whether it has a right.
    pub fn may(&self, right: Right) -> bool {
        self.rights.contains(&right)
    }

    /// For a response that goes on and on.
    pub fn has_expired(&self) -> bool {
        self.expires_at * 1e6 < unix_micros() as f64
    }
}

/// The tokens that are accepted. Without any configured, nothing is open.
pub struct Gate {
    /// By hash, so that the time of a comparison says nothing about a token.
    fixed: Vec<([u8; 32], Caller)>,
    idms: Option<Idms>,
    pool: Pool,
}

impl Gate {
    /// Reads the settings. The pool is for the audit trail.
    pub fn new(settings: &Settings, pool: &Pool) -> Result<Arc<Self>> {
        let (mut fixed, idms) = (Vec::new(), Idms::new(settings)?);
        for (variable, token, name, rights) in [
            (
                "TOCSIN_API_TOKEN",
                &settings.api_token,
                "API token",
                vec![Gateway, Read, Dispatch, Administer, Track, Listen],
            ),
            ("TOCSIN_IWF_TOKEN", &settings.iwf_token, "gateway token", vec![Gateway]),
        ] {
            // A secret that is mounted from a file often ends in a line break.
            let Some(token) = token.as_deref().map(str::trim) else { continue };
            let is_usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(is_usable, "{variable} must be ASCII without blanks");
            fixed.push((
                Sha256::digest(token).into(),
                Caller { name: name.into(), user: None, rights, expires_at: f64::INFINITY },
            ));
        }
        if fixed.is_empty() && idms.is_none() {
            tracing::warn!("no token is configured, so every request under /v1 is refused; set TOCSIN_API_TOKEN");
        }
        Ok(Arc::new(Self { fixed, idms, pool: pool.clone() }))
    }

    /// A middleware that lets only callers with this right through, and records what they are forbidden.
    pub async fn guard(
        State((gate, right)): State<(Arc<Self>, Right)>,
        mut request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let caller = gate.identify(request.headers()).await?;
        let entry = Entry::new(Action::Refused, &caller.name, "api", "");
        let asked = format!("{} {}", request.method(), request.uri().path());
        let response = if caller.may(right) {
            request.extensions_mut().insert(caller);
            next.run(request).await
        } else {
            let needed = GRANTS.iter().find(|(_, rights)| rights.contains(&right)).map_or("", |(scope, _)| scope);
            Problem::new(403, format_args!("the token lacks the scope {needed}")).into_response()
        };
        if let Some(detail) = response.extensions().get().map(|Unaudited(cause)| format!("{asked}: {cause}")) {
            audit::refusal(&gate.pool, entry.with_detail(detail)).await;
        }
        Ok(response)
    }

    async fn identify(&self, headers: &HeaderMap) -> Result<Caller, Problem> {
        let field = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = field.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")).map(|(_, token)| token.trim());
        // A browser can give a WebSocket no other header field.
        let protocols = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|value| value.to_str().ok());
        let token =
            token.or(protocols.flat_map(|list| list.split(',')).find_map(|it| it.trim().strip_prefix("bearer.")));
        let token = token.ok_or_else(|| Problem::new(401, "there is no bearer token"))?;
        let hash: [u8; 32] = Sha256::digest(token).into();
        if let Some((_, caller)) = self.fixed.iter().find(|(known, _)| *known == hash) {
            return Ok(caller.clone());
        }
        let Some(idms) = &self.idms else { return Err(Problem::new(401, "the token is not accepted")) };
        let claims = idms.check(token).await?.map_err(|cause| Problem::new(401, cause))?;
        let granted = GRANTS.iter().filter(|(scope, _)| claims.has_scope(scope) || claims.has_role(scope));
        Ok(Caller {
            rights: granted.flat_map(|(_, rights)| rights.iter().copied()).collect(),
            user: claims.mcptt_id.as_deref().and_then(|id| id.parse().ok()),
            expires_at: claims.exp,
            name: claims.mcptt_id.or(claims.sub).unwrap_or_else(|| "a token without a subject".into()),
        })
    }
}
