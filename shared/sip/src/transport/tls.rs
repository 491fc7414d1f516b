//! TLS (RFC 3261 26.3.1, RFC 5922): our certificate, and what a peer's proves.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use webpki::EndEntityCert;

/// A renewed certificate is in use after this long.
const REREAD_AFTER: Duration = Duration::from_secs(1);

/// PEM files. They are read again as they change.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct TlsFiles {
    /// Our certificate chain and its key, as a server and as a client.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The authorities of peers' certificates. Without it, the system's check servers, and no client is certified.
    pub authorities: Option<PathBuf>,
}

#[derive(Clone)]
struct Loaded {
    client: Arc<ClientConfig>,
    server: Option<Arc<ServerConfig>>,
}

pub(crate) struct Tls {
    files: TlsFiles,
    loaded: Mutex<Option<(Loaded, Instant)>>,
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.map_err(|error| unusable(path, error))? {
        found if found.is_empty() => Err(unusable(path, "it holds no PEM certificate")),
        found => Ok(found),
    }
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot use {}: {cause}", path.display()))
}

impl TlsFiles {
    /// Whether the files can be used.
    pub fn check(&self) -> io::Result<()> {
        self.load().map(drop)
    }

    fn load(&self) -> io::Result<Loaded> {
        let (provider, mut roots) = (Arc::new(rustls::crypto::aws_lc_rs::default_provider()), RootCertStore::empty());
        roots.add_parsable_certificates(match &self.authorities {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let client = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let client = client.map_err(io::Error::other)?.with_root_certificates(roots.clone());
        let Some((chain, key_path)) = &self.identity else {
            return Ok(Loaded { client: client.with_no_client_auth().into(), server: None });
        };
        let chain = certificates(chain)?;
        let key = PrivateKeyDer::from_pem_file(key_path).map_err(|error| unusable(key_path, error))?;
        let clients = match &self.authorities {
            Some(path) => WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .allow_unauthenticated()
                .build()
                .map_err(|error| unusable(path, error))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let server = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let server = server.map_err(io::Error::other)?.with_client_cert_verifier(clients);
        let mismatch = |error| unusable(key_path, error);
        Ok(Loaded {
            server: Some(server.with_single_cert(chain.clone(), key.clone_key()).map_err(mismatch)?.into()),
            client: client.with_client_auth_cert(chain, key).map_err(mismatch)?.into(),
        })
    }
}

impl Tls {
    pub fn new(files: TlsFiles) -> Self {
        Self { files, loaded: Mutex::default() }
    }

    /// Files that are half way through their renewal do not replace what works.
    fn current(&self) -> io::Result<Loaded> {
        let mut loaded = self.loaded.lock();
        let current = match loaded.take() {
            Some((known, at)) if at.elapsed() < REREAD_AFTER => (known, at),
            Some((known, _)) => {
                let log = |error: &io::Error| tracing::warn!(%error, "the earlier certificates stay in use");
                (self.files.load().inspect_err(log).unwrap_or(known), Instant::now())
            }
            None => (self.files.load()?, Instant::now()),
        };
        Ok(loaded.insert(current).0.clone())
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let server = self.current()?.server.ok_or_else(|| io::Error::other("there is no certificate"))?;
        Ok(TlsAcceptor::from(server).accept(stream).await?.into())
    }

    pub async fn connect(&self, stream: TcpStream, name: &str) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        Ok(TlsConnector::from(self.current()?.client).connect(name, stream).await?.into())
    }
}

/// Those of these names that the peer's certificate, which the handshake has verified, has. A wildcard does not count
/// (RFC 5922 7.2).
pub(super) fn certified(stream: &TlsStream<TcpStream>, names: &[String]) -> Vec<String> {
    let chain = stream.get_ref().1.peer_certificates();
    let Some(leaf) = chain.and_then(|chain| EndEntityCert::try_from(chain.first()?).ok()) else { return Vec::new() };
    let has = |name: &&String| match ServerName::try_from(name.as_str()) {
        Ok(address @ ServerName::IpAddress(_)) => leaf.verify_is_valid_for_subject_name(&address).is_ok(),
        _ => leaf.valid_dns_names().any(|own| own.eq_ignore_ascii_case(name)),
    };
    names.iter().filter(has).cloned().collect()
}
