//! Decrypts the elements and the URIs of a body (TS 24.379 6.6.2.4).

use aes_gcm::Aes128Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;

use super::{Cipher, Octets, Protection, is_protectable};
use crate::body;
use crate::xml::Element;

/// How an encrypted URI ends. Implementations use the first, and TS 23.003 appears to have the second.
pub const URI_DOMAINS: [&str; 2] = ["@mc1-encryption.3gppnetwork.org", "@mc1-encrypted.3gppnetwork.org"];

pub fn document(content_type: &str, content: &[u8]) -> Option<Element> {
    Element::parse(&body::recoded(content_type, content).ok()?).ok()
}

pub fn set_type(element: &mut Element, kind: &str) {
    element.attributes.retain(|attribute| attribute.name != "type");
    *element = std::mem::take(element).with_attribute("type", kind);
}

fn without_domain(uri: &str) -> Option<&str> {
    URI_DOMAINS.iter().find_map(|domain| uri.trim().strip_suffix(domain))
}

/// Whether an attribute at any depth is an encrypted URI.
pub fn has_encrypted_uri(element: &Element) -> bool {
    element.attributes.iter().any(|it| without_domain(&it.value).is_some())
        || element.children.iter().any(has_encrypted_uri)
}

/// The nonce, the ciphertext and the tag.
fn sealed_in_uri(uri: &str) -> Option<Vec<u8>> {
    let (_, user) = without_domain(uri)?.split_once(':')?;
    let decoded = |text: &str| BASE64_STANDARD.decode(Vec::from_iter(percent_decode_str(text))).ok();
    let nonce = user.split(';').find_map(|parameter| parameter.strip_prefix("iv="))?;
    Some([decoded(nonce)?, decoded(user.split(';').next()?)?].concat())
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
    let (root, mut found) = (is_protectable(content_type).then(|| document(content_type, content)), Vec::new());
    root.iter().flatten().for_each(|root| collect(root, &mut found));
    found
}

impl Protection {
    /// Decrypts all of a part that it can. Anything else stays as it is, and fails whoever needs its value.
    pub fn decrypt(&self, content_type: &mut String, content: &mut Vec<u8>) {
        if is_protectable(content_type)
            && let Some(mut root) = document(content_type, content)
            && self.decrypt_below(&mut root)
        {
            // The document is now UTF-8, whatever its `charset` was.
            content_type.truncate(content_type.find(';').unwrap_or(content_type.len()));
            *content = root.to_document().into_bytes();
        }
    }

    /// The tag shows which key is right, so it does not matter whether the sender names it.
    fn opened(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.receiving.iter().find_map(|cipher| cipher.open(sealed))
    }

    fn decrypt_below(&self, element: &mut Element) -> bool {
        let mut has_changed = false;
        for attribute in &mut element.attributes {
            if let Some(plain) = sealed_in_uri(&attribute.value).and_then(|sealed| self.opened(&sealed)) {
                (attribute.value, has_changed) = (String::from_utf8_lossy(&plain).into_owned(), true);
            }
        }
        let Some(value) = element.at(&["EncryptedData", "CipherData", "CipherValue"]) else {
            return element.children.iter_mut().fold(has_changed, |any, child| self.decrypt_below(child) | any);
        };
        let sealed =
            BASE64_STANDARD.decode(value.text.split_ascii_whitespace().collect::<String>()).unwrap_or_default();
        let Some(plain) = self.opened(&sealed) else { return has_changed };
        // Senders encrypt the wrapped value, or the bare one with or without escaping it.
        let content = Element::parse(&[b"<content>", &plain[..], b"</content>"].concat());
        let mut content = content.unwrap_or_else(|_| Element::default().with_text(String::from_utf8_lossy(&plain)));
        content.adopt(&element.namespace);
        (element.text, element.children) = (content.text, content.children);
        set_type(element, "Normal");
        true
    }
}

impl Cipher {
    /// Decrypts one value: a nonce, a ciphertext and a tag.
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<12>()?;
        Aes128Gcm::new(self.key.expose().into()).decrypt(nonce.into(), rest).ok()
    }
}
