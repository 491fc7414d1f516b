//! An example of a land mobile radio gateway. It uses nothing of Tocsin but the routes under `/v1/iwf`.
//!
//! A real one calls [`Gateway::send`] for what its radios transmit, and loops over [`Gateway::next`], the air
//! interface and [`Gateway::acknowledge`]. It keeps no state: after a restart it is given what it has not acknowledged.

use std::time::Duration;

use anyhow::{Result, bail};
use reqwest::{Client, RequestBuilder, Response};
use serde_json::{Value, json};
use tokio::time::sleep;

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Tocsin answers a request, and keeps a stream alive, well within this.
const SILENCE: Duration = Duration::from_secs(15);

/// The link to Tocsin.
pub struct Gateway {
    http: Client,
    url: String,
    token: String,
    cursor: String,
    stream: Option<Response>,
    unread: Vec<u8>,
}

impl Gateway {
    /// `url` is that of the `iwf` service, such as `http://127.0.0.1:8080`.
    pub fn new(url: &str, token: &str) -> Result<Self> {
        // A machine without certificates can still speak plain HTTP.
        let http = if url.starts_with("http:") { Client::builder().tls_certs_only([]) } else { Client::builder() };
        let http = http.no_proxy().connect_timeout(SILENCE).read_timeout(SILENCE).build()?;
        let (url, token) = (format!("{url}/v1/iwf"), token.to_owned());
        Ok(Self { http, url, token, cursor: String::new(), stream: None, unread: Vec::new() })
    }

    /// Posts to `alerts`, `cancellations` or `positions`. The key makes it safe to repeat until it is stored.
    pub async fn send(&self, route: &str, body: &Value) -> Result<()> {
        let key = uuid::Uuid::new_v4().to_string();
        let request = || self.http.post(format!("{}/{route}", self.url)).header("Idempotency-Key", &key).json(body);
        self.send_with_retries(request).await.map(drop)
    }

    /// Says that a notification has reached its radio.
    pub async fn acknowledge(&self, notification: &Value) -> Result<()> {
        self.send("acknowledgements", &json!({"ids": [notification["id"]]})).await
    }

    /// Waits for the next notification. If the stream breaks, it goes on from the last one.
    pub async fn next(&mut self) -> Result<Value> {
        loop {
            while let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=end).collect();
                if let Some(data) = line.strip_prefix(b"data:") {
                    let notification: Value = serde_json::from_slice(data)?;
                    self.cursor = notification["id"].as_str().unwrap_or_default().to_owned();
                    return Ok(notification);
                }
            }
            let Some(stream) = &mut self.stream else {
                let url = format!("{}/notifications/stream?unacknowledged=true&cursor={}", self.url, self.cursor);
                (self.stream, self.unread) = (Some(self.send_with_retries(|| self.http.get(&url)).await?), Vec::new());
                continue;
            };
            match stream.chunk().await {
                Ok(Some(chunk)) => self.unread.extend(chunk),
                _ => {
                    self.stream = None;
                    sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    /// Repeats a request until Tocsin accepts or refuses it.
    async fn send_with_retries(&self, request: impl Fn() -> RequestBuilder) -> Result<Response> {
        loop {
            match request().bearer_auth(&self.token).send().await {
                Ok(response) if response.status().is_success() => return Ok(response),
                Ok(response) if response.status().is_client_error() => bail!("refused: {}", response.text().await?),
                Err(error) if error.is_builder() => return Err(error.into()),
                _ => sleep(RETRY_AFTER).await,
            }
        }
    }
}
