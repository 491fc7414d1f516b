//! Keeps secrets unreadable in the database and on the bus, under a key that the operator gives.
//!
//! A secret is sealed whenever it is serialised, so that no code which stores or sends one can forget to. That is why the
//! keys belong to the process. The cipher is AES-256-GCM-SIV (RFC 8452) with a fixed nonce. So the same secret always
//! gives the same text, and an import can still tell what has changed.

use std::str::FromStr;
use std::sync::OnceLock;

use aes_gcm_siv::aead::{Aead, KeyInit};
use aes_gcm_siv::{Aes256GcmSiv, Nonce};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::Secret;

const PREFIX: &str = "sealed:";

static INSTALLED: OnceLock<SealingKeys> = OnceLock::new();

/// The first seals, and any of them opens.
#[derive(Default)]
pub struct SealingKeys(Vec<Option<(String, Aes256GcmSiv)>>);

/// Keys of 32 bytes, separated by commas. In the first place, `none` leaves secrets as they are.
impl FromStr for SealingKeys {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let read = |(index, text): (usize, &str)| {
            if index == 0 && text.eq_ignore_ascii_case("none") {
                return Ok(None);
            }
            let key: Secret<32> = text.parse().map_err(|cause| format!("key {}: {cause}", index + 1))?;
            let id = format!("{:.8x}", Sha256::new_with_prefix("sealing key ID").chain_update(key.expose()).finalize());
            Ok(Some((id, Aes256GcmSiv::new(key.expose().into()))))
        };
        let texts = list.split(|it: char| it == ',' || it.is_whitespace()).filter(|text| !text.is_empty());
        texts.enumerate().map(read).collect::<Result<_, _>>().map(Self)
    }
}

impl SealingKeys {
    /// The ID of the key that seals, which is no secret.
    pub fn current(&self) -> Option<&str> {
        self.0.first()?.as_ref().map(|(id, _)| id.as_str())
    }

    /// Fails unless the key of this ID is among them.
    pub fn require(&self, id: &str) -> Result<(), String> {
        self.find(id).map(drop)
    }

    fn find(&self, id: &str) -> Result<&Aes256GcmSiv, String> {
        let found = self.0.iter().flatten().find(|(own, _)| own == id).map(|(_, cipher)| cipher);
        found.ok_or_else(|| format!("a secret is sealed under the key {id:.8}, which TOCSIN_SEALING_KEYS lacks"))
    }

    /// Nothing if no key seals.
    pub fn seal(&self, secret: &[u8]) -> Option<String> {
        let (id, cipher) = self.0.first()?.as_ref()?;
        let sealed = cipher.encrypt(&Nonce::default(), secret).expect("a secret is far below the cipher's limit");
        let mut text = String::with_capacity(64);
        text.extend([PREFIX, id, ":"]);
        BASE64_STANDARD_NO_PAD.encode_string(sealed, &mut text);
        Some(text)
    }

    /// Nothing for a text that is not sealed.
    pub fn open(&self, text: &str) -> Result<Option<Zeroizing<Vec<u8>>>, String> {
        let Some((id, sealed)) = text.strip_prefix(PREFIX).and_then(|rest| rest.split_once(':')) else {
            return Ok(None);
        };
        let opened =
            self.find(id)?.decrypt(&Nonce::default(), &*BASE64_STANDARD_NO_PAD.decode(sealed).unwrap_or_default());
        opened.map(|secret| Some(secret.into())).map_err(|_| "a sealed secret is damaged".into())
    }

    /// Makes them this process's. Only the first call counts.
    pub fn install(self) {
        let _ = INSTALLED.set(self);
    }
}

/// This process's keys.
pub fn installed() -> &'static SealingKeys {
    static NONE: SealingKeys = SealingKeys(Vec::new());
    INSTALLED.get().unwrap_or(&NONE)
}

/// For `#[serde(with)]`, on a secret that is a text.
pub mod text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    /// Seals it.
    pub fn serialize<S: Serializer>(secret: &str, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(super::installed().seal(secret.as_bytes()).as_deref().unwrap_or(secret))
    }

    /// Opens it, if it is sealed.
    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
        let text = String::deserialize(from)?;
        let opened = super::installed().open(&text).map_err(D::Error::custom)?;
        Ok(opened.map_or(text, |secret| String::from_utf8_lossy(&secret).into_owned()))
    }
}

#[test]
fn the_first_key_seals_and_any_opens() {
    let (old, new) = ("01".repeat(32), "02".repeat(32));
    let keys = |list: String| list.parse::<SealingKeys>().unwrap();
    let sealed = keys(old.clone()).seal(b"a secret").unwrap();
    assert_eq!(keys(format!("{old},{new}")).seal(b"a secret").as_ref(), Some(&sealed));
    assert_ne!(keys(format!("{new}, {old}")).seal(b"a secret").as_ref(), Some(&sealed));
    assert_eq!(keys(format!("none,{old}")).seal(b"a secret"), None);
    for list in [format!("{new},{old}\n"), format!("none,{old}")] {
        assert_eq!(keys(list).open(&sealed).unwrap().unwrap().as_slice(), b"a secret");
    }
    assert!(keys(new.clone()).open(&sealed).unwrap_err().contains(keys(old.clone()).current().unwrap()));
    assert!(keys(old.clone()).open(&sealed[..sealed.len() - 4]).unwrap_err().contains("damaged"));
    assert_eq!(keys(old.clone()).open("00ff"), Ok(None));
    let error = format!("{old},{}", &new[2..]).parse::<SealingKeys>().err().unwrap();
    assert_eq!(error, "key 2: expected 32 bytes, in hexadecimal or base64");
}
