//! The keys that protect signalling, and those that are derived from them (TS 33.180 F.1.4).

use std::fmt;
use std::str::FromStr;

use aes_gcm::aead::Generate;
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::sealing;

/// The function codes of F.1.4.
const CONFIDENTIALITY: u8 = 0x51;
const INTEGRITY: u8 = 0x52;

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    Generate::generate()
}

fn decoded(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    hex::decode(text.trim()).ok().or_else(|| BASE64_STANDARD.decode(text.trim()).ok()).map(Into::into)
}

fn exactly<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let bytes = decoded(text).and_then(|bytes| bytes.as_slice().try_into().ok());
    bytes.ok_or_else(|| format!("expected {N} bytes, in hexadecimal or base64"))
}

pub(super) fn hmac(key: &[u8]) -> Hmac<sha2::Sha256> {
    Mac::new_from_slice(key).expect("HMAC takes any key")
}

/// So many bytes, written in hexadecimal and read in that or in base64. Neither `Debug` nor an error shows them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Octets<const N: usize>([u8; N]);

impl<const N: usize> Octets<N> {
    /// The bytes.
    pub fn bytes(self) -> [u8; N] {
        self.0
    }
}

impl<const N: usize> From<[u8; N]> for Octets<N> {
    fn from(bytes: [u8; N]) -> Self {
        Self(bytes)
    }
}

impl<const N: usize> TryFrom<String> for Octets<N> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        exactly(&text).map(Self)
    }
}

impl<const N: usize> From<Octets<N>> for String {
    fn from(octets: Octets<N>) -> Self {
        hex::encode(octets.0)
    }
}

impl<const N: usize> fmt::Debug for Octets<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{N} bytes")
    }
}

/// Like [`Octets`], but wiped when it is dropped, and [sealed](sealing) whenever it is serialised.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret<const N: usize>(Zeroizing<[u8; N]>);

impl<const N: usize> Secret<N> {
    /// The bytes.
    pub fn expose(&self) -> &[u8; N] {
        &self.0
    }
}

impl<const N: usize> From<[u8; N]> for Secret<N> {
    fn from(bytes: [u8; N]) -> Self {
        Self(bytes.into())
    }
}

impl<const N: usize> FromStr for Secret<N> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        exactly(text).map(Self::from)
    }
}

impl<const N: usize> Serialize for Secret<N> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let text = sealing::installed().seal(self.expose()).unwrap_or_else(|| hex::encode(self.expose()));
        to.serialize_str(&Zeroizing::new(text))
    }
}

impl<'de, const N: usize> Deserialize<'de> for Secret<N> {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(from)?);
        let secret = sealing::installed().open(&text).and_then(|opened| match opened {
            Some(bytes) => {
                <[u8; N]>::try_from(bytes.as_slice()).map(Self::from).map_err(|_| "it is another sealed secret".into())
            }
            None => text.parse(),
        });
        secret.map_err(serde::de::Error::custom)
    }
}

impl<const N: usize> fmt::Debug for Secret<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{N} bytes")
    }
}

/// The random bytes that came with a key (RFC 3830 6.11). They are no secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rand(Box<[u8]>);

impl Rand {
    /// Nothing unless there are 16 to 255.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        (16..=255).contains(&bytes.len()).then(|| Self(bytes.into()))
    }

    /// The bytes.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<String> for Rand {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        decoded(&text).and_then(|bytes| Self::new(&bytes)).ok_or("expected 16 to 255 bytes, in hexadecimal or base64")
    }
}

impl From<Rand> for String {
    fn from(rand: Rand) -> Self {
        hex::encode(rand.0)
    }
}

/// A key with its ID: a client's CSK, a partner's SPK, or a private call's PCK.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Key {
    /// The XPK-ID.
    pub id: Octets<4>,
    key: Secret<16>,
    /// The MCPTT client ID that it is for, if not for each of its user's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    /// With this, it can also protect floor control.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rand: Option<Rand>,
}

/// How the keys for XML follow from an XPK.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Derivation {
    /// TS 33.180 F.1.4.
    Ts33180,
    /// They are the XPK.
    None,
}

impl FromStr for Derivation {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "ts33180" => Ok(Self::Ts33180),
            "none" => Ok(Self::None),
            _ => Err("expected ts33180 or none"),
        }
    }
}

impl Key {
    /// One for any client.
    pub fn new(id: [u8; 4], key: Secret<16>, rand: Option<Rand>) -> Self {
        Self { id: id.into(), key, client: None, rand }
    }

    /// The key itself.
    pub fn secret(&self) -> &Secret<16> {
        &self.key
    }

    /// `subject` is the MCPTT ID of a client's user or, between servers, the service identity of the sender.
    pub fn cipher(&self, derivation: Derivation, subject: &str) -> Cipher {
        let keyed = hmac(self.key.expose());
        let derived = |function: u8| match derivation {
            Derivation::None => self.key.clone(),
            Derivation::Ts33180 => {
                let mut mac = keyed.clone().chain_update([function]);
                for parameter in [subject.as_bytes(), &self.id.0] {
                    mac.update(parameter);
                    mac.update(&(parameter.len() as u16).to_be_bytes());
                }
                Secret::from(*mac.finalize().into_bytes().last_chunk().expect("SHA-256 has 32 bytes"))
            }
        };
        Cipher { id: self.id, key: derived(CONFIDENTIALITY), integrity: Some(derived(INTEGRITY)), is_strict: false }
    }
}

/// The keys that encrypt and sign XML, with the ID that messages name them by.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cipher {
    pub(super) id: Octets<4>,
    pub(super) key: Secret<16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) integrity: Option<Secret<16>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_strict: bool,
}

impl Cipher {
    /// The same, for a peer that may not know of signatures.
    pub fn without_signing(self) -> Self {
        Self { integrity: None, ..self }
    }

    /// The same, for a peer whose XML counts only if it is signed.
    pub fn requiring_signatures(self) -> Self {
        Self { is_strict: true, ..self }
    }

    pub(super) fn requires_signatures(&self) -> bool {
        self.is_strict
    }
}

/// The keys that protect floor control with one peer (TS 33.180 9.4).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FloorKeys {
    /// Each has a RAND, and the first is for sending.
    pub keys: Vec<Key>,
    /// Whether our SSRCs have their highest bit set. Both sides send under one key, so they must not choose the same.
    pub has_upper_ssrcs: bool,
}

impl FloorKeys {
    /// Nothing unless the first has a RAND.
    pub fn new<'a>(keys: impl IntoIterator<Item = &'a Key>, has_upper_ssrcs: bool) -> Option<Self> {
        let mut keys = keys.into_iter().peekable();
        keys.peek()?.rand.as_ref()?;
        Some(Self { keys: keys.filter(|key| key.rand.is_some()).cloned().collect(), has_upper_ssrcs })
    }

    /// Our SSRC, from a number below 2³¹.
    pub fn ssrc(&self, number: u32) -> u32 {
        number & !(1 << 31) | u32::from(self.has_upper_ssrcs) << 31
    }
}
