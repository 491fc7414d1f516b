//! The identity server's keys (RFC 7517), from a file or a URL, followed as they are rotated.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header};
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::web;

/// A key that has been withdrawn is refused after this long.
const URL_MAX_AGE: Duration = Duration::from_secs(60);
const FILE_MAX_AGE: Duration = Duration::from_millis(500);
/// Tokens with unknown keys cannot make for more readings than this.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Key {
    pub key: DecodingKey,
    jwk: Jwk,
}

impl Key {
    pub fn may_have_signed(&self, header: &Header) -> bool {
        let (stated, id) = (&self.jwk.common.key_algorithm, &self.jwk.common.key_id);
        self.key.family() == header.alg.family()
            && id.as_ref().zip(header.kid.as_ref()).is_none_or(|(own, named)| own == named)
            && stated.as_ref().is_none_or(|stated| serde_json::json!(stated) == serde_json::json!(header.alg))
    }
}

enum Source {
    File(PathBuf),
    Url(reqwest::Client, reqwest::Url),
}

#[derive(Clone)]
struct Reading {
    /// From the last reading that succeeded.
    keys: Option<Arc<[Key]>>,
    has_failed: bool,
    ended: Instant,
}

pub struct Keys {
    source: Source,
    last: std::sync::Mutex<Option<Reading>>,
    turn: Mutex<()>,
}

impl Keys {
    pub fn new(source: &str, authorities: Option<&Path>) -> Result<Self> {
        let source = match reqwest::Url::parse(source).ok().filter(|url| url.scheme().starts_with("http")) {
            None => Source::File(source.trim_start_matches("file://").into()),
            Some(url) => {
                let client = web::client(&url, authorities, FETCH_TIMEOUT);
                Source::Url(client.context("cannot set up HTTPS for TOCSIN_IDMS_JWKS")?, url)
            }
        };
        Ok(Self { source, last: Default::default(), turn: Mutex::default() })
    }

    fn last(&self) -> Option<Reading> {
        self.last.lock().ok()?.clone()
    }

    /// While the source is away the known keys stay in use, but nothing is refused for want of a fresh one.
    pub async fn get(&self, wants_fresh: bool) -> Result<Arc<[Key]>> {
        let (asked, max_age) =
            (Instant::now(), if matches!(self.source, Source::File(_)) { FILE_MAX_AGE } else { URL_MAX_AGE });
        if let Some(keys) =
            self.last().filter(|last| !wants_fresh && last.ended.elapsed() < max_age).and_then(|last| last.keys)
        {
            return Ok(keys);
        }
        let _turn = self.turn.lock().await;
        let reading = match self.last() {
            Some(last) if last.ended > asked => last,
            last => {
                if let Some(last) = &last {
                    sleep_until(last.ended + MIN_INTERVAL).await;
                }
                let log = |error: &anyhow::Error| {
                    tracing::warn!(error = format!("{error:#}"), "cannot read TOCSIN_IDMS_JWKS")
                };
                let keys = self.read().await.inspect_err(log).ok();
                Reading {
                    has_failed: keys.is_none(),
                    keys: keys.or(last.and_then(|last| last.keys)),
                    ended: Instant::now(),
                }
            }
        };
        self.last.lock().iter_mut().for_each(|last| **last = Some(reading.clone()));
        reading
            .keys
            .filter(|_| !(wants_fresh && reading.has_failed))
            .context("the identity server's keys cannot be read")
    }

    async fn read(&self) -> Result<Arc<[Key]>> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<serde_json::Value>,
        }
        let bytes = match &self.source {
            Source::File(path) => tokio::fs::read(path).await?,
            Source::Url(client, url) => web::body_of(client.get(url.clone())).await?,
        };
        let Set { keys } =
            serde_json::from_str(&tocsin_mcptt::xml::decode(&bytes, None)?).context("it is not a JWKS")?;
        // A key of an unknown kind does not spoil the others.
        let known = keys.into_iter().filter_map(|key| serde_json::from_value::<Jwk>(key).ok());
        let signing =
            known.filter(|jwk| jwk.common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature));
        Ok(signing.filter_map(|jwk| Some(Key { key: DecodingKey::from_jwk(&jwk).ok()?, jwk })).collect())
    }
}
