//! Access tokens of the identity management server (TS 33.180 annex B, RFC 7519).

mod keys;
pub mod web;

use anyhow::{Context, Result};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{AlgorithmFamily, Validation};
use serde::Deserialize;
use tocsin_runtime::Settings;

use crate::keys::Keys;

/// For clocks that disagree, in seconds.
const LEEWAY: u64 = 30;

/// What a valid token says.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Claims {
    /// The MCPTT ID, unread.
    pub mcptt_id: Option<String>,
    /// The subject.
    pub sub: Option<String>,
    /// When the token expires, in seconds of Unix time.
    pub exp: f64,
    #[serde(default)]
    scope: serde_json::Value,
    #[serde(default)]
    scp: serde_json::Value,
    #[serde(default)]
    roles: serde_json::Value,
    #[serde(default)]
    realm_access: serde_json::Value,
    /// By client.
    #[serde(default)]
    resource_access: serde_json::Value,
}

impl Claims {
    /// Whether `scope` or `scp`, as a text or as a list, includes this.
    pub fn has_scope(&self, wanted: &str) -> bool {
        includes(&self.scope, wanted) || includes(&self.scp, wanted)
    }

    /// Whether the `roles` claim does (RFC 9068 2.2.3.1), or the realm roles or client roles that Keycloak writes.
    pub fn has_role(&self, wanted: &str) -> bool {
        let clients = self.resource_access.as_object().into_iter().flat_map(|clients| clients.values());
        includes(&self.roles, wanted) || clients.chain([&self.realm_access]).any(|it| includes(&it["roles"], wanted))
    }

    /// Whoever runs another client of the identity server can name its roles as they like.
    fn for_audience(mut self, audience: Option<&String>) -> Self {
        if let Some((clients, audience)) = self.resource_access.as_object_mut().zip(audience) {
            clients.retain(|client, _| client == audience);
        }
        self
    }
}

fn includes(claim: &serde_json::Value, wanted: &str) -> bool {
    let texts = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    texts.iter().filter_map(|text| text.as_str()).flat_map(str::split_ascii_whitespace).any(|item| item == wanted)
}

/// Checks tokens.
pub struct Idms {
    keys: Keys,
    issuer: String,
    requires_issuer: bool,
    audience: Option<String>,
}

impl Idms {
    /// Nothing if no identity server is configured.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let Some(source) = &settings.idms_jwks else { return Ok(None) };
        let issuer = settings.idms_issuer.clone().context("TOCSIN_IDMS_JWKS needs TOCSIN_IDMS_ISSUER")?;
        let keys = Keys::new(source.trim(), settings.idms_ca.as_deref())?;
        Ok(Some(Self {
            keys,
            issuer,
            requires_issuer: !settings.idms_issuer_optional,
            audience: settings.idms_audience.clone(),
        }))
    }

    /// The claims, or why the token is refused. An error means that the keys cannot be had.
    pub async fn check(&self, token: &str) -> Result<Result<Claims, &'static str>> {
        let header = match jsonwebtoken::decode_header(token) {
            // Anyone who can check such a signature can also make one.
            Ok(header) if header.alg.family() == AlgorithmFamily::Hmac => {
                return Ok(Err("the token's algorithm is not accepted"));
            }
            Ok(header) => header,
            Err(_) => return Ok(Err("the token is not a signed JWT")),
        };
        let mut validation = Validation::new(header.alg);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) = (LEEWAY, true, self.audience.is_some());
        validation.set_issuer(&[&self.issuer]);
        validation.set_required_spec_claims(if self.requires_issuer { &["exp", "iss"] } else { &["exp"] });
        if let Some(audience) = &self.audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".into());
        }
        // A signature that no known key explains may be that of a new one.
        for wants_fresh in [false, true] {
            for key in self.keys.get(wants_fresh).await?.iter().filter(|key| key.may_have_signed(&header)) {
                let error = match jsonwebtoken::decode::<Claims>(token, &key.key, &validation) {
                    Ok(token) => return Ok(Ok(token.claims.for_audience(self.audience.as_ref()))),
                    Err(error) => error,
                };
                return Ok(Err(match error.kind() {
                    ErrorKind::ExpiredSignature => "the token has expired",
                    ErrorKind::ImmatureSignature => "the token is not valid yet",
                    ErrorKind::InvalidIssuer => "the token has another issuer",
                    ErrorKind::InvalidAudience => "the token has another audience",
                    ErrorKind::MissingRequiredClaim(claim) if claim == "iss" => "the token names no issuer",
                    ErrorKind::MissingRequiredClaim(_) | ErrorKind::Json(_) => {
                        "the token lacks a claim that is required"
                    }
                    _ => continue,
                }));
            }
        }
        Ok(Err("the token is not signed by the identity server"))
    }
}
