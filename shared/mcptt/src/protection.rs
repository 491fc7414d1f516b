//! Encrypted elements of mcptt-info and location bodies (TS 24.379 F.1.3, 6.6.2; TS 33.180 9.3.4).

use std::fmt;
use std::str::FromStr;

use aes_gcm::aead::{Aead, Generate, KeyInit};
use aes_gcm::{Aes128Gcm, Nonce};
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};

use crate::xml::Element;
use crate::{body, info};

const XENC: &str = "http://www.w3.org/2001/04/xmlenc#";
const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const AES_128_GCM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
/// The function code for confidentiality (TS 33.180 F.1.4).
const CONFIDENTIALITY: u8 = 0x51;
/// Elements that are encrypted even if their sender has left out the optional `type`.
const ALWAYS_ENCRYPTED: [&str; 12] = [
    "mcptt-access-token",
    "mcptt-request-uri",
    "mcptt-calling-user-id",
    "mcptt-called-party-id",
    "mcptt-calling-group-id",
    "emergency-ind",
    "alert-ind",
    "imminentperil-ind",
    "originated-by",
    "mcptt-client-id",
    "latitude",
    "longitude",
];
/// Elements with a `type` attribute that stay in the clear.
const NEVER_ENCRYPTED: [&str; 4] =
    ["required", "alert-ind-rcvd", "emergency-ind-rcvd", "remotely-initiated-call-request-ind"];

/// So many bytes, written in hexadecimal and read in that or in base64. Neither `Debug` nor an error shows them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Octets<const N: usize>([u8; N]);

impl<const N: usize> TryFrom<String> for Octets<N> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bytes = hex::decode(text.trim()).ok().or_else(|| BASE64_STANDARD.decode(text.trim()).ok());
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| format!("expected {N} bytes, in hexadecimal or base64"))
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

/// An XPK with its ID: a client's CSK, or a partner's SPK.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Key {
    /// The XPK-ID.
    pub id: Octets<4>,
    key: Octets<16>,
    /// The MCPTT client ID that it is for, if not for each of its user's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
}

/// How the AES key follows from an XPK.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Derivation {
    /// TS 33.180 F.1.4.
    Ts33180,
    /// It is the XPK.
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
    /// `subject` is the MCPTT ID of a client's user or, between servers, the service identity of the sender.
    pub fn cipher(&self, derivation: Derivation, subject: &str) -> Cipher {
        let key = match derivation {
            Derivation::None => self.key,
            Derivation::Ts33180 => {
                let mut mac = <Hmac<sha2::Sha256> as Mac>::new_from_slice(&self.key.0).expect("HMAC takes any key");
                mac.update(&[CONFIDENTIALITY]);
                for parameter in [subject.as_bytes(), &self.id.0] {
                    mac.update(parameter);
                    mac.update(&(parameter.len() as u16).to_be_bytes());
                }
                Octets(*mac.finalize().into_bytes().last_chunk().expect("SHA-256 has 32 bytes"))
            }
        };
        Cipher { id: self.id, key }
    }
}

/// An AES key, with the ID that messages name it by.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cipher {
    id: Octets<4>,
    key: Octets<16>,
}

/// The keys for the exchanges with one peer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    /// For what it is sent.
    pub sending: Cipher,
    /// What it may have used itself.
    pub receiving: Vec<Cipher>,
}

/// The document in a part, if that is of a kind whose elements can be encrypted.
fn document(content_type: &str, content: &[u8]) -> Option<Element> {
    let is_protected = body::has_type(content_type, info::CONTENT_TYPE) || body::is_location(content_type);
    Element::parse(&is_protected.then(|| body::recoded(content_type, content))?.ok()?).ok()
}

/// The names of a part's encrypted elements, each with the ID of its key if it has one.
pub fn encrypted_elements(content_type: &str, content: &[u8]) -> Vec<(String, Option<Octets<4>>)> {
    fn collect(element: &Element, found: &mut Vec<(String, Option<Octets<4>>)>) {
        if element.is_encrypted() {
            let name = element.at(&["EncryptedData", "KeyInfo", "KeyName"]);
            found.push((element.name.clone(), name.and_then(|name| name.text.clone().try_into().ok())));
        }
        element.children.iter().for_each(|child| collect(child, found));
    }
    let mut found = Vec::new();
    document(content_type, content).iter().for_each(|root| collect(root, &mut found));
    found
}

impl Protection {
    /// Encrypts every element of a part that can be.
    pub fn encrypt(&self, content_type: &str, content: &mut Vec<u8>) {
        if let Some(mut root) = document(content_type, content) {
            self.sending.encrypt(&mut root);
            *content = root.to_document().into_bytes();
        }
    }

    /// Decrypts every element of a part that it can. Any other stays as it is, and fails whoever needs its value.
    pub fn decrypt(&self, content_type: &mut String, content: &mut Vec<u8>) {
        if let Some(mut root) = document(content_type, content)
            && self.decrypt_below(&mut root)
        {
            // The document is now UTF-8, whatever its `charset` was.
            content_type.truncate(content_type.find(';').unwrap_or(content_type.len()));
            *content = root.to_document().into_bytes();
        }
    }

    fn decrypt_below(&self, element: &mut Element) -> bool {
        let Some(value) = element.at(&["EncryptedData", "CipherData", "CipherValue"]) else {
            return element.children.iter_mut().map(|child| self.decrypt_below(child)).filter(|any| *any).count() > 0;
        };
        let sealed =
            BASE64_STANDARD.decode(value.text.split_ascii_whitespace().collect::<String>()).unwrap_or_default();
        // The tag shows which key is right, so it does not matter whether the sender names it.
        let Some(plain) = self.receiving.iter().find_map(|cipher| cipher.open(&sealed)) else { return false };
        // Senders encrypt the wrapped value, or the bare one with or without escaping it.
        let content = Element::parse(&[b"<content>", &plain[..], b"</content>"].concat());
        let mut content = content.unwrap_or_else(|_| Element::default().with_text(String::from_utf8_lossy(&plain)));
        content.adopt(&element.namespace);
        (element.text, element.children) = (content.text, content.children);
        set_type(element, "Normal");
        true
    }
}

fn set_type(element: &mut Element, kind: &str) {
    element.attributes.retain(|attribute| attribute.name != "type");
    *element = std::mem::take(element).with_attribute("type", kind);
}

impl Cipher {
    /// The schemas give a `type` to each element that can be encrypted.
    fn encrypt(&self, element: &mut Element) {
        let name = element.name.as_str();
        let has_type = element.attribute("type").is_some_and(|kind| kind.eq_ignore_ascii_case("Normal"));
        if element.is_encrypted() || NEVER_ENCRYPTED.contains(&name) || !(has_type || ALWAYS_ENCRYPTED.contains(&name))
        {
            return element.children.iter_mut().for_each(|child| self.encrypt(child));
        }
        let nonce = Nonce::generate();
        let sealed =
            self.aes().encrypt(&nonce, element.content().as_bytes()).expect("an element is far below GCM's limit");
        let value = Element::new(XENC, "CipherValue").with_text(BASE64_STANDARD.encode([&nonce[..], &sealed].concat()));
        let name = Element::new(DSIG, "KeyName").with_text(BASE64_STANDARD.encode(self.id.0));
        let data = Element::new(XENC, "EncryptedData")
            .with_attribute("Type", &format!("{XENC}Content"))
            .with_child(Element::new(XENC, "EncryptionMethod").with_attribute("Algorithm", AES_128_GCM))
            .with_child(Element::new(DSIG, "KeyInfo").with_child(name))
            .with_child(Element::new(XENC, "CipherData").with_child(value));
        (element.text, element.children) = (String::new(), vec![data]);
        set_type(element, "Encrypted");
    }

    fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<12>()?;
        self.aes().decrypt(&(*nonce).into(), rest).ok()
    }

    fn aes(&self) -> Aes128Gcm {
        Aes128Gcm::new(&self.key.0.into())
    }
}
