//! One signed request, as the Standard Webhooks specification has it.

use std::collections::HashMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use parking_lot::Mutex;
use reqwest::redirect::Policy;
use reqwest::{Client, StatusCode};
use sha2::Sha256;
use tocsin_directory::Webhook;
use tocsin_runtime::unix_micros;
use url::{Host, Url};

pub const ANSWER_WITHIN: Duration = Duration::from_secs(15);

/// It never quotes the URL, which may hold a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("it answered 410, so nothing more is sent until its entry is put again")]
    Gone,
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("{0}")]
    Other(String),
}

/// By whether the URL is an https one, and whether it names this host.
#[derive(Default)]
pub struct Clients(Mutex<HashMap<(bool, bool), Client>>);

impl Clients {
    fn for_url(&self, url: &Url) -> reqwest::Result<Client> {
        let is_local = url.host().is_some_and(|host| match host {
            Host::Domain(name) => name == "localhost",
            Host::Ipv4(address) => address.is_loopback(),
            Host::Ipv6(address) => address.is_loopback(),
        });
        let (key, mut known) = ((url.scheme() == "https", is_local), self.0.lock());
        if let Some(client) = known.get(&key) {
            return Ok(client.clone());
        }
        let mut builder = Client::builder().redirect(Policy::none()).timeout(ANSWER_WITHIN).user_agent("Tocsin");
        // Plain HTTP also works on a machine without certificate authorities.
        builder = if key.0 { builder } else { builder.tls_certs_only([]) };
        builder = if is_local { builder.no_proxy() } else { builder };
        Ok(known.entry(key).or_insert(builder.build()?).clone())
    }
}

fn signature(key: &[u8], id: &str, timestamp: &str, body: &str) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    format!("v1,{}", BASE64_STANDARD.encode(mac.chain_update([id, timestamp, body].join(".")).finalize().into_bytes()))
}

/// `record` is the ID of the event's record, which makes the same `webhook-id` for each try.
pub async fn send(clients: &Clients, webhook: &Webhook, record: &str, body: &str) -> Result<(), Failure> {
    let unusable = || Failure::Other("its URL or its secret cannot be read".into());
    let (url, key) = Url::parse(&webhook.url).ok().zip(webhook.key()).ok_or_else(unusable)?;
    let (id, timestamp) = (format!("msg_{record}"), (unix_micros() / 1_000_000).to_string());
    let sending = async {
        (clients.for_url(&url)?.post(url).header("content-type", "application/json"))
            .header("webhook-signature", signature(&key, &id, &timestamp, body))
            .header("webhook-id", &id)
            .header("webhook-timestamp", &timestamp)
            .body(body.to_owned())
            .send()
            .await
    };
    match sending.await.map(|response| response.status()) {
        Ok(status) if status.is_success() => Ok(()),
        Ok(StatusCode::GONE) => Err(Failure::Gone),
        Ok(status) => Err(Failure::Status(status)),
        Err(error) => Err(Failure::Other(format!("{:#}", anyhow::Error::from(error.without_url())))),
    }
}
