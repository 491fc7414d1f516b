//! HTTP requests to the servers that an operator names.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reqwest::{Client, RequestBuilder, Url};

const MAX_BYTES: usize = 1 << 20;

/// A client for the server at a URL. `authorities` is a PEM file, in place of the system's.
pub fn client(url: &Url, authorities: Option<&Path>, timeout: Duration) -> Result<Client> {
    let mut client = Client::builder().timeout(timeout).https_only(url.scheme() == "https");
    if let Some(path) = authorities {
        let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        client = client.tls_certs_only(reqwest::Certificate::from_pem_bundle(&pem)?);
    } else if url.scheme() == "http" {
        client = client.tls_certs_only([]);
    }
    if is_loopback(url) {
        client = client.no_proxy();
    }
    Ok(client.build()?)
}

/// Whether a URL names this machine.
pub fn is_loopback(url: &Url) -> bool {
    matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
}

/// Sends a request, and gives the body of a successful response.
pub async fn body_of(request: RequestBuilder) -> Result<Vec<u8>> {
    let response = request.send().await.and_then(reqwest::Response::error_for_status);
    let (mut response, mut bytes) = (response.map_err(reqwest::Error::without_url)?, Vec::new());
    while let Some(chunk) = response.chunk().await? {
        bytes.extend(chunk);
        ensure!(bytes.len() <= MAX_BYTES, "it is larger than {MAX_BYTES} bytes");
    }
    Ok(bytes)
}
