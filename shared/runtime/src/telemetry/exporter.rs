//! The way to a collector, by OTLP over HTTP or gRPC, as the standard `OTEL_` variables describe it.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use opentelemetry_otlp::tonic_types::transport::{Certificate, ClientTlsConfig, Identity};
use opentelemetry_otlp::{
    OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A variable whose case does not count.
pub fn keyword(name: &str) -> Option<String> {
    variable(name).map(|value| value.to_lowercase())
}

/// The variable for traces, or else that for all signals.
fn otlp(name: &str) -> Option<String> {
    ["TRACES_", ""].iter().find_map(|signal| variable(&format!("OTEL_EXPORTER_OTLP_{signal}{name}")))
}

/// Nothing is exported unless it is asked for. For gRPC, this has to be called within the runtime.
pub fn from_variables() -> Result<Option<SpanExporter>> {
    match keyword("OTEL_TRACES_EXPORTER").as_deref() {
        _ if keyword("OTEL_SDK_DISABLED").is_some_and(|value| value == "true") => return Ok(None),
        None if otlp("ENDPOINT").is_none() => return Ok(None),
        Some("none") => return Ok(None),
        None | Some("otlp") => {}
        Some(other) => bail!("OTEL_TRACES_EXPORTER is {other}, and only otlp is implemented"),
    }
    match otlp("PROTOCOL").map(|value| value.to_lowercase()).as_deref() {
        None | Some("http/protobuf") => over_http(Tls::read()?).map(Some),
        Some("grpc") => over_grpc(Tls::read()?).map(Some),
        Some(other) => bail!("OTEL_EXPORTER_OTLP_PROTOCOL is {other}, and only http/protobuf and grpc are implemented"),
    }
}

/// PEM files, which the exporter's library does not read by itself.
struct Tls {
    /// In place of the system's.
    authorities: Option<Vec<u8>>,
    /// A certificate and its key.
    client: Option<(Vec<u8>, Vec<u8>)>,
}

impl Tls {
    fn read() -> Result<Self> {
        let file = |name: &str| -> Result<Option<Vec<u8>>> {
            let Some(path) = otlp(name) else { return Ok(None) };
            // A key that has been given in place of its file's name must not be logged.
            let shown = if path.contains("-----") { "a file's content, not its name" } else { &path };
            let content = std::fs::read(&path).with_context(|| format!("OTEL_EXPORTER_OTLP_{name} is {shown}"))?;
            match String::from_utf8_lossy(&content).contains("-----BEGIN ") {
                true => Ok(Some(content)),
                false => bail!("OTEL_EXPORTER_OTLP_{name} is {shown}, which is not a PEM file"),
            }
        };
        let client = match (file("CLIENT_CERTIFICATE")?, file("CLIENT_KEY")?) {
            (None, None) => None,
            (Some(certificate), Some(key)) => Some((certificate, key)),
            _ => bail!("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY go together"),
        };
        Ok(Self { authorities: file("CERTIFICATE")?, client })
    }
}

fn over_http(tls: Tls) -> Result<SpanExporter> {
    let timeout = otlp("TIMEOUT").and_then(|text| text.parse().ok()).map(Duration::from_millis);
    let mut client =
        reqwest::blocking::Client::builder().timeout(timeout.unwrap_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT));
    if let Some(pem) = tls.authorities {
        client = client.tls_certs_only(reqwest::Certificate::from_pem_bundle(&pem)?);
    }
    if let Some((certificate, key)) = tls.client {
        client = client.identity(reqwest::Identity::from_pem(&[certificate, key].join(&b'\n'))?);
    }
    // A blocking client cannot be made on a thread of the runtime.
    let client = std::thread::spawn(|| client.build()).join().map_err(|_| anyhow!("cannot make an HTTP client"))??;
    Ok(SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary).with_http_client(client).build()?)
}

fn over_grpc(tls: Tls) -> Result<SpanExporter> {
    let mut exporter = SpanExporter::builder().with_tonic();
    let is_insecure = otlp("INSECURE").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let uses_tls = otlp("ENDPOINT").is_some_and(|url| match url.split_once("://") {
        Some((scheme, _)) => scheme.eq_ignore_ascii_case("https"),
        None => !is_insecure,
    });
    if uses_tls {
        let mut config = match tls.authorities {
            Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((certificate, key)) = tls.client {
            config = config.identity(Identity::from_pem(certificate, key));
        }
        exporter = exporter.with_tls_config(config);
    }
    Ok(exporter.build()?)
}
