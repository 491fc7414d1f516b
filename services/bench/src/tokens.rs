//! An identity server's key, and clients that bind with its access tokens (TS 24.379 7.3.3).

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tocsin_mcptt::{Info, info};
use tocsin_sip::{Config, Endpoint, Hop, Part, Request};

use crate::cast::Cast;

const ISSUER: &str = "https://idms.example.org";
const VALID_SECONDS: i64 = 3600;
const AT_ONCE: usize = 16;
/// Services that have only just started may ask a client to try again.
const TRIES: usize = 5;
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Tokens(Ed25519KeyPair);

impl Tokens {
    pub fn new() -> Result<Self> {
        Ed25519KeyPair::generate().map(Self).map_err(|_| anyhow!("cannot make a key"))
    }

    /// Writes the public key into a folder, and gives the settings that make the services trust it.
    pub fn settings(&self, folder: &Path) -> Result<[(&'static str, String); 2]> {
        let key = json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": BASE64.encode(self.0.public_key())});
        let file = folder.join("jwks.json");
        std::fs::write(&file, json!({"keys": [key]}).to_string())?;
        Ok([("TOCSIN_IDMS_JWKS", file.display().to_string()), ("TOCSIN_IDMS_ISSUER", ISSUER.into())])
    }

    fn token(&self, user: &str) -> String {
        let expiry = tocsin_runtime::unix_micros() / 1_000_000 + VALID_SECONDS;
        let claims = json!({"iss": ISSUER, "mcptt_id": user, "scope": "3gpp:mc:ptt_service", "exp": expiry});
        let signed = [json!({"alg": "EdDSA"}), claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode(self.0.sign(signed.as_bytes())))
    }

    /// Each member of each group publishes a token.
    pub async fn bind(&self, cast: &Cast, edge: SocketAddr) -> Result<()> {
        let (endpoint, _requests) = Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into()))?;
        let (edge, to) =
            (Hop::direct(&format!("sip:{edge};transport=tcp"))?, format!("sip:participating@{}", cast.domain));
        let publish = async |(group, member): (usize, usize)| {
            let (token, identity) = (self.token(&cast.user(group, member)), cast.public_identity(group, member));
            let info = Info::new().access_token(token).client_id(uuid::Uuid::new_v4().urn().to_string().as_str());
            let request = Request::new("PUBLISH", &to, &identity, &to)
                .with_header("P-Asserted-Identity", format!("<{identity}>"))
                .with_header("Event", "poc-settings")
                .with_parts(&[Part::new(info::CONTENT_TYPE, info.to_xml())]);
            let mut response = endpoint.request(request.clone(), &edge).await?;
            for _ in 1..TRIES {
                if response.headers.get("Retry-After").is_some() {
                    tokio::time::sleep(RETRY_AFTER).await;
                    response = endpoint.request(request.clone(), &edge).await?;
                }
            }
            ensure!(response.is_success(), "a client cannot bind: {} {}", response.status, response.reason);
            Ok(())
        };
        let members =
            cast.sizes.iter().enumerate().flat_map(|(group, size)| (0..=*size).map(move |member| (group, member)));
        stream::iter(members).map(publish).buffer_unordered(AT_ONCE).try_collect().await
    }
}
