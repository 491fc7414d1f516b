//! A lab's KMS, and clients that upload keys to the server (TS 33.180 5.4).

use std::path::Path;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use tocsin_keys::Time;
use tocsin_keys::lab::Kms;
use tocsin_keys::mikey::{self, Addressee, Purpose};
use tocsin_mcptt::protection::{Cipher, Derivation, Outline, random};
use tocsin_sip::Part;

pub const SECURITY_IDENTITY: &str = "mcptt.example.org";
const PERIOD_SECONDS: u64 = 30 * 24 * 3600;

pub struct Lab {
    kms: Kms,
    server: Addressee,
    period: u64,
}

impl Lab {
    /// Its clients hide their identities, which is the most work for a server.
    pub fn new() -> Result<Self> {
        let (kms, now) =
            (Kms::generate("kms.example.org", PERIOD_SECONDS), Time::from_unix_micros(tocsin_runtime::unix_micros()));
        let mut server = Addressee::new(SECURITY_IDENTITY, kms.certificate(), now)?;
        server.hides_identities = true;
        Ok(Self { period: kms.certificate().period_at(now), kms, server })
    }

    /// Writes the server's keys into a folder, and gives the settings for those and for sealing.
    pub fn settings(&self, folder: &Path) -> Result<[(&'static str, String); 2]> {
        let file = folder.join("server-keys.xml");
        std::fs::write(&file, self.kms.document_for(SECURITY_IDENTITY, self.period..self.period + 2).as_bytes())?;
        Ok([
            ("TOCSIN_KMS_KEYS", file.display().to_string()),
            ("TOCSIN_SEALING_KEYS", BASE64_STANDARD.encode(random::<32>())),
        ])
    }

    /// The part that uploads a new key of a user's, and what their XML is under from then on.
    pub fn upload(&self, user: &str) -> Result<(Part, Cipher)> {
        let (key, keys) = (Purpose::ClientServer.generate(), self.kms.keys_for(user, self.period..self.period + 1));
        Ok((
            Part::new(mikey::CONTENT_TYPE, self.server.message(&key, user, &keys)?),
            key.cipher(Derivation::Ts33180, user),
        ))
    }
}

/// The parts, encrypted and signed if there is a cipher.
pub fn protected(parts: Vec<Part>, cipher: Option<&Cipher>) -> Vec<Part> {
    let Some(cipher) = cipher else { return parts };
    let outline = Outline::new(parts.into_iter().map(|part| (part.content_type, part.content.into())).collect(), None);
    outline.protect(cipher, "").into_iter().map(|(kind, content)| Part::new(kind, content)).collect()
}

/// Whether an alert stands, if the body is signed and says so under this cipher.
pub fn alert_stands(body: &[u8], cipher: &Cipher) -> Option<bool> {
    fn after<'a>(text: &'a [u8], mark: &str) -> Option<&'a [u8]> {
        Some(&text[memchr::memmem::find(text, mark.as_bytes())? + mark.len()..])
    }
    let value = after(after(body, "<alert-ind type=\"Encrypted\">")?, "<CipherValue>")?;
    after(value, "<SignatureValue>")?;
    let plain = cipher.open(&BASE64_STANDARD.decode(&value[..memchr::memchr(b'<', value)?]).ok()?)?;
    Some(after(&plain, "true").is_some())
}
