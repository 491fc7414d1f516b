//! Who may use a route.

use std::sync::Arc;

use anyhow::{Result, ensure};
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};
use tocsin_runtime::Settings;

use crate::Problem;

/// What a route needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Right {
    /// To speak for the radio side.
    Gateway,
}

/// Whose token a request has. [`Gate::guard`] leaves it in the request's extensions.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Caller {
    /// A name for the audit trail.
    pub name: String,
    rights: &'static [Right],
}

/// The tokens that are configured. Without any, nothing is open.
pub struct Gate {
    /// By hash, so that the time of a comparison says nothing about a token.
    fixed: Vec<([u8; 32], Caller)>,
}

impl Gate {
    /// Reads the settings.
    pub fn new(settings: &Settings) -> Result<Arc<Self>> {
        let mut fixed = Vec::new();
        for (variable, token, name, rights) in [
            ("TOCSIN_API_TOKEN", &settings.api_token, "the API token", &[Right::Gateway]),
            ("TOCSIN_IWF_TOKEN", &settings.iwf_token, "the gateway's token", &[Right::Gateway]),
        ] {
            // A secret that is mounted from a file often ends in a line break.
            let Some(token) = token.as_deref().map(str::trim) else { continue };
            let is_usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
            ensure!(is_usable, "{variable} must be ASCII without blanks");
            fixed.push((Sha256::digest(token).into(), Caller { name: name.into(), rights }));
        }
        if fixed.is_empty() {
            tracing::warn!("no token is configured, so every request under /v1 is refused; set TOCSIN_API_TOKEN");
        }
        Ok(Arc::new(Self { fixed }))
    }

    /// A middleware that lets only callers with this right through.
    pub async fn guard(
        State((gate, right)): State<(Arc<Self>, Right)>,
        mut request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let field = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = field.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")).map(|(_, token)| token.trim());
        let caller = gate.identify(token.ok_or_else(|| Problem::new(401, "there is no bearer token"))?)?;
        if !caller.rights.contains(&right) {
            return Err(Problem::new(403, format!("{} does not allow this", caller.name)));
        }
        request.extensions_mut().insert(caller);
        Ok(next.run(request).await)
    }

    fn identify(&self, token: &str) -> Result<Caller, Problem> {
        let hash: [u8; 32] = Sha256::digest(token).into();
        let known = self.fixed.iter().find(|(known, _)| *known == hash);
        known.map(|(_, caller)| caller.clone()).ok_or_else(|| Problem::new(401, "the token is not accepted"))
    }
}
