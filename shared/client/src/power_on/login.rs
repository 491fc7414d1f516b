//! Logs in at the identity server: OpenID Connect's code flow with PKCE (TS 33.180 B.4.2, RFC 7636).

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reqwest::header::LOCATION;
use reqwest::{Client, Url};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tocsin_mcptt::McpttId;

use super::{cause, form, text_of};
use crate::Secret;

const SCOPE: &str =
    "openid 3gpp:mc:ptt_service 3gpp:mc:ptt_config_management_service 3gpp:mc:ptt_group_management_service";
/// The most pages and redirections in one login.
const MAX_STEPS: usize = 16;

/// Who logs in.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Login {
    /// The user's name at the identity server.
    pub name: String,
    /// Their password there.
    pub password: Secret,
    /// What the identity server calls this program. By default `tocsin-client`.
    pub client_id: String,
    /// The redirect URI that it has for it. Nothing listens there. By default `http://127.0.0.1/tocsin-client`.
    pub redirect_uri: String,
}

/// The identity server's two endpoints.
#[derive(Debug)]
pub struct Endpoints {
    pub authorization: Url,
    pub token: Url,
}

impl Login {
    /// One with the defaults.
    pub fn new(name: &str, password: &str) -> Self {
        let (client_id, redirect_uri) = ("tocsin-client".into(), "http://127.0.0.1/tocsin-client".into());
        Self { name: name.into(), password: password.into(), client_id, redirect_uri }
    }

    /// Gives an access token.
    pub(super) async fn perform(&self, http: &Client, at: &Endpoints) -> Result<Secret, String> {
        let verifier = [(); 2].map(|()| uuid::Uuid::new_v4().simple().to_string()).concat();
        let code =
            self.code(http, &at.authorization, &BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(&verifier))).await?;
        let request = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("code_verifier", &verifier),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.redirect_uri),
        ];
        let answer = text_of(http.post(at.token.clone()).form(&request).send().await.map_err(cause)?).await?;
        let answer: Value = serde_json::from_str(&answer).map_err(|_| "the token endpoint does not answer in JSON")?;
        let refusal = || format!("the token endpoint says {} ({})", answer["error"], answer["error_description"]);
        answer["access_token"].as_str().map(Secret::from).ok_or_else(refusal)
    }

    /// Goes through the server's pages until it redirects with a code.
    async fn code(&self, http: &Client, endpoint: &Url, challenge: &str) -> Result<String, String> {
        let (mut url, state, mut has_given_password) = (endpoint.clone(), tocsin_sip::token(), false);
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &self.redirect_uri),
            ("scope", SCOPE),
            ("state", &state),
            ("acr_values", "3gpp:acr:password"),
            ("code_challenge", challenge),
            ("code_challenge_method", "S256"),
        ]);
        let mut request = http.get(url);
        for _ in 0..MAX_STEPS {
            let response = request.send().await.map_err(cause)?;
            let (status, here) = (response.status(), response.url().clone());
            if let Some(next) = response.headers().get(LOCATION).and_then(|it| here.join(it.to_str().ok()?).ok()) {
                if next.as_str().starts_with(&self.redirect_uri) {
                    let given =
                        |name| next.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
                    let code = given("code").filter(|_| given("state").as_ref() == Some(&state));
                    let refusal = given("error_description").or(given("error")).unwrap_or("no code".into());
                    return code.ok_or(format!("the identity server says {refusal:?}"));
                }
                request = http.get(next);
                continue;
            }
            let form = form::fill(&text_of(response).await?, &self.name, self.password.expose());
            let form = form.ok_or_else(|| format!("the identity server answers {status} with no form; does it know the client {:?} and its redirect URI?", self.client_id))?;
            let action = here.join(&form.action).ok().filter(|action| action.origin() == endpoint.origin());
            let action =
                action.ok_or("the identity server's form leads to another host, which is not given the password")?;
            if form.asks_for_password && std::mem::replace(&mut has_given_password, true) {
                return Err("the identity server does not take this name and password".into());
            }
            request = http.post(action).form(&form.fields);
        }
        Err("the identity server's pages do not come to an end".into())
    }
}

/// Whom a token names. The server checks that; the client needs it only to find its profile.
pub fn user_in(token: &Secret) -> Option<McpttId> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.expose().split('.').nth(1)?).ok()?;
    serde_json::from_slice::<Value>(&claims).ok()?["mcptt_id"].as_str()?.parse().ok()
}
