//! Asks a key management server for its certificate, and for the server's own keys (TS 33.180 D.2).

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, Url};
use serde::Deserialize;
use tocsin_idms::web;
use tocsin_keys::Time;
use tocsin_runtime::Settings;
use zeroize::Zeroizing;

use super::material::{Document, keys_in};

const SCOPE: &str = "3gpp:mc:ptt_key_management_service";
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

pub struct Kms {
    http: Client,
    root: String,
    /// Without one, no token is shown.
    login: Option<Login>,
}

/// For the client credentials grant (RFC 6749 4.4).
struct Login {
    http: Client,
    endpoint: Url,
    client_id: String,
    secret: Zeroizing<String>,
}

/// Secrets cross it.
fn secure_url(name: &str, text: &str) -> Result<Url> {
    let url = Url::parse(text.trim()).with_context(|| format!("{name} is not a URL"))?;
    ensure!(url.scheme() == "https" || web::is_loopback(&url), "{name} must begin with https://");
    Ok(url)
}

impl Kms {
    /// Nothing if none is configured.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let Some(url) = &settings.kms_url else { return Ok(None) };
        let url = secure_url("TOCSIN_KMS_URL", url)?;
        let login = |client_id: &String| {
            let given = settings.idms_token_endpoint.as_ref().zip(settings.kms_client_secret.clone());
            let (endpoint, secret) =
                given.context("TOCSIN_KMS_CLIENT_ID needs TOCSIN_KMS_CLIENT_SECRET and TOCSIN_IDMS_TOKEN_ENDPOINT")?;
            let endpoint = secure_url("TOCSIN_IDMS_TOKEN_ENDPOINT", endpoint)?;
            let http = web::client(&endpoint, settings.idms_ca.as_deref(), ANSWER_WITHIN)?;
            anyhow::Ok(Login { http, endpoint, client_id: client_id.clone(), secret: secret.into() })
        };
        Ok(Some(Self {
            http: web::client(&url, settings.kms_ca.as_deref(), ANSWER_WITHIN)
                .context("cannot set up HTTPS for TOCSIN_KMS_URL")?,
            root: format!("{}/keymanagement/identity/v1", url.as_str().trim_end_matches('/')),
            login: settings.kms_client_id.as_ref().map(login).transpose()?,
        }))
    }

    /// Its own certificate, and the keys of the last, the present and the next period. It need not have the first or the last.
    pub async fn fetch(&self, own: &str, now: Time) -> Result<Vec<Document>> {
        let token = match &self.login {
            Some(login) => Some(login.token().await.context("the identity server gives no token")?),
            None => None,
        };
        let ask = async |path: String| {
            let request = self.http.post(format!("{}/{path}", self.root));
            let request = token.iter().fold(request, |request, token| request.bearer_auth(token.as_str()));
            let document = (format!("the answer to {path}"), web::body_of(request).await.context(path)?.into());
            keys_in([&document]).map(|keys| (document, keys))
        };
        let (init, keys) = ask("init".into()).await?;
        // As a failure, this would leave the keys in use that were fetched before.
        if keys.certificates().is_empty() && keys.has_revoked_certificate() {
            return Ok(vec![init]);
        }
        let root = keys.certificates().first().context("the answer to init has no certificate")?;
        let at = |time: Time| {
            format!("keyprov/{}/{:08X}00000000", utf8_percent_encode(own, NON_ALPHANUMERIC), time.0 as u32)
        };
        let (mut documents, number) = (vec![init, ask(at(now)).await?.0], root.period_at(now));
        for path in [number.saturating_sub(1), number + 1].map(|number| at(root.start_of(number))) {
            documents.extend(ask(path).await.ok().map(|(document, _)| document));
        }
        Ok(documents)
    }
}

impl Login {
    async fn token(&self) -> Result<Zeroizing<String>> {
        #[derive(Deserialize)]
        struct Answer {
            access_token: String,
        }
        // RFC 6749 2.3.1.
        let [name, secret] = [&self.client_id, &*self.secret].map(|it| utf8_percent_encode(it, NON_ALPHANUMERIC));
        let request = self.http.post(self.endpoint.clone()).basic_auth(name, Some(secret));
        let body = web::body_of(request.form(&[("grant_type", "client_credentials"), ("scope", SCOPE)])).await?;
        serde_json::from_slice(&body)
            .ok()
            .map(|it: Answer| it.access_token.into())
            .context("its answer has no access_token")
    }
}
