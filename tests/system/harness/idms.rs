//! An identity server's key and its tokens, made with OpenSSL.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Running, console_file, id, merged, until};

pub const ISSUER: &str = "https://idms.example.org";

/// Runs a program in a folder, and gives its output.
#[track_caller]
pub fn filter(folder: &Path, command: &str, input: &[u8]) -> Vec<u8> {
    let mut words = command.split_whitespace();
    let mut program = Command::new(words.next().unwrap());
    program.args(words).current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = program.spawn().unwrap_or_else(|error| panic!("{command}: {error}"));
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub struct Idms {
    folder: TempDir,
}

impl Idms {
    pub fn new() -> Self {
        let idms = Self { folder: tempfile::tempdir().unwrap() };
        idms.rotate();
        idms
    }

    /// Replaces the key with a new one of the same ID.
    pub fn rotate(&self) {
        let modulus = filter(self.folder.path(), "openssl rsa -noout -modulus", &{
            filter(self.folder.path(), "openssl genrsa -out key.pem 2048", b"");
            std::fs::read(self.folder.path().join("key.pem")).unwrap()
        });
        let modulus = hex::decode(modulus.trim_ascii().strip_prefix(b"Modulus=").unwrap()).unwrap();
        let key = json!({"kty": "RSA", "kid": "k", "alg": "RS256", "n": base64url(modulus), "e": "AQAB"});
        std::fs::write(self.jwks(), json!({"keys": [{"kty": "future"}, key]}).to_string()).unwrap();
    }

    pub fn jwks(&self) -> PathBuf {
        self.folder.path().join("jwks.json")
    }

    pub fn settings(&self) -> [(&'static str, String); 2] {
        [("TOCSIN_IDMS_JWKS", self.jwks().display().to_string()), ("TOCSIN_IDMS_ISSUER", ISSUER.into())]
    }

    pub fn token(&self, user: &str) -> String {
        self.token_with(user, json!({}))
    }

    pub fn token_with(&self, user: &str, changes: Value) -> String {
        let expiry = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
        let claims = json!({"iss": ISSUER, "sub": user, "mcptt_id": id(user), "scope": "openid 3gpp:mc:ptt_service", "exp": expiry});
        let mut claims = merged(claims, changes);
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let signed = [json!({"alg": "RS256", "kid": "k"}), claims].map(|part| base64url(part.to_string())).join(".");
        format!(
            "{signed}.{}",
            base64url(filter(self.folder.path(), "openssl dgst -sha256 -sign key.pem", signed.as_bytes()))
        )
    }
}

/// `oidc-provider`, whose tokens last 6 s.
pub fn identity_server(issuer: &str, console: &str, refreshes: bool) -> Running {
    let mut command = Command::new("node");
    command.arg(console_file("tests/identity-server.js")).args([issuer, console, &refreshes.to_string()]);
    let server = Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    until("the identity server listens", || std::net::TcpStream::connect(issuer.strip_prefix("http://").unwrap()).ok());
    server
}
