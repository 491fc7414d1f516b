//! An identity server's key, and clients that bind with its access tokens (TS 24.379 7.3.3).

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};
use tocsin_mcptt::protection::Cipher;
use tocsin_mcptt::{Info, info};
use tocsin_sip::{Config, Endpoint, Hop, Part, Request};

use crate::cast::Cast;
use crate::crowd::Crowd;
use crate::keys::{self, Lab};

const ISSUER: &str = "https://idms.example.org";
const VALID_SECONDS: i64 = 3600;
const AT_ONCE: usize = 16;
/// Services that are busy, or have only just started, ask a client to try again.
const GIVE_UP_AFTER: Duration = Duration::from_secs(900);
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Tokens {
    pair: Ed25519KeyPair,
    /// With one, each client uploads a key.
    lab: Option<Lab>,
}

/// A client's PUBLISH, and what its XML is under from then on.
pub type LogOn = (Request, Option<Cipher>);

impl Tokens {
    pub fn new(with_uploads: bool) -> Result<Self> {
        let pair = Ed25519KeyPair::generate().map_err(|_| anyhow!("cannot make a key"))?;
        Ok(Self { pair, lab: with_uploads.then(Lab::new).transpose()? })
    }

    /// Leaves the binding of every user to a token.
    pub fn adapt(&self, directory: &mut Value) {
        if self.lab.is_some() {
            directory["service"]["security_identity"] = keys::SECURITY_IDENTITY.into();
        }
        for user in directory["users"].as_array_mut().into_iter().flatten() {
            user["public_identity"].take();
            if self.lab.is_some() {
                user["protection"] = "required".into();
            }
        }
    }

    /// Writes the keys into a folder, and gives the settings that make the services use them.
    pub fn settings(&self, folder: &Path) -> Result<Vec<(&'static str, String)>> {
        let key = json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": BASE64.encode(self.pair.public_key())});
        let file = folder.join("jwks.json");
        std::fs::write(&file, json!({"keys": [key]}).to_string())?;
        let of_lab = self.lab.as_ref().map(|lab| lab.settings(folder)).transpose()?.into_iter().flatten();
        Ok(of_lab
            .chain([("TOCSIN_IDMS_JWKS", file.display().to_string()), ("TOCSIN_IDMS_ISSUER", ISSUER.into())])
            .collect())
    }

    fn token(&self, user: &str) -> String {
        let expiry = tocsin_runtime::unix_micros() / 1_000_000 + VALID_SECONDS;
        let claims = json!({"iss": ISSUER, "mcptt_id": user, "scope": "3gpp:mc:ptt_service", "exp": expiry});
        let signed = [json!({"alg": "EdDSA"}), claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode(self.pair.sign(signed.as_bytes())))
    }

    /// Those of a group's first so many members. Uploads take long to make, so every core helps.
    pub fn log_ons(&self, cast: &Cast, group: usize, count: usize) -> Result<Vec<LogOn>> {
        let (members, cores) = (Vec::from_iter(0..count), std::thread::available_parallelism()?.get());
        std::thread::scope(|threads| {
            let make = |some: &[usize]| Vec::from_iter(some.iter().map(|member| self.log_on(cast, group, *member)));
            let all = Vec::from_iter(
                members.chunks(count.div_ceil(cores).max(1)).map(|some| threads.spawn(move || make(some))),
            );
            all.into_iter().flat_map(|thread| thread.join().expect("it does not panic")).collect()
        })
    }

    fn log_on(&self, cast: &Cast, group: usize, member: usize) -> Result<LogOn> {
        let (user, identity, to) = (
            cast.user(group, member),
            cast.public_identity(group, member),
            format!("sip:participating@{}", cast.domain),
        );
        let info =
            Info::new().access_token(self.token(&user)).client_id(uuid::Uuid::new_v4().urn().to_string().as_str());
        let (upload, cipher) = self.lab.as_ref().map(|lab| lab.upload(&user)).transpose()?.unzip();
        let parts = [Part::new(info::CONTENT_TYPE, info.to_xml())].into_iter().chain(upload).collect();
        let request = Request::new("PUBLISH", &to, &identity, &to)
            .with_header("P-Asserted-Identity", format!("<{identity}>"))
            .with_header("Event", "poc-settings");
        Ok((request.with_parts(&keys::protected(parts, cipher.as_ref())), cipher))
    }

    /// Each member of each group publishes a token. The crowd is given their ciphers.
    pub async fn bind(&self, cast: &Cast, crowd: &Crowd, edge: SocketAddr) -> Result<()> {
        let (mut requests, mut ciphers) = (Vec::new(), Vec::new());
        for (group, size) in cast.sizes.iter().enumerate() {
            let (own, keys): (Vec<_>, Vec<_>) = self.log_ons(cast, group, size + 1)?.into_iter().unzip();
            requests.extend(own);
            ciphers.push(keys.into_iter().flatten().collect());
        }
        let _ = crowd.ciphers.set(ciphers);
        send_all(requests, edge, AT_ONCE).await.map(drop)
    }
}

/// Sends each request until it is accepted, so many at a time. Gives how long each took.
pub async fn send_all(requests: Vec<Request>, edge: SocketAddr, at_once: usize) -> Result<Vec<Duration>> {
    let (endpoint, _requests) = Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into()))?;
    let edge = Hop::direct(&format!("sip:{edge};transport=tcp"))?;
    let publish = async |request: Request| {
        let (started, mut response) = (Instant::now(), endpoint.request(request.clone(), &edge).await?);
        while response.headers.get("Retry-After").is_some() && started.elapsed() < GIVE_UP_AFTER {
            tokio::time::sleep(RETRY_AFTER).await;
            response = endpoint.request(request.clone(), &edge).await?;
        }
        ensure!(response.is_success(), "a client cannot bind: {} {}", response.status, response.reason);
        Ok(started.elapsed())
    };
    stream::iter(requests).map(publish).buffer_unordered(at_once).try_collect().await
}
