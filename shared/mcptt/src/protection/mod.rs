//! Encrypted and signed XML bodies (TS 24.379 6.6, F.6; TS 33.180 9.3), their keys, and how those are kept.

mod decryption;
mod encryption;
mod keys;
pub mod sealing;
mod signature;

use serde::{Deserialize, Serialize};

pub use self::decryption::encrypted_elements;
pub(crate) use self::decryption::has_encrypted_uri;
pub use self::encryption::Outline;
pub use self::keys::{Cipher, Derivation, FloorKeys, Key, Octets, Rand, Secret, random};
pub use self::signature::SIGNATURES_CONTENT_TYPE;
use crate::body::{self, has_type};
use crate::{BodyError, conference, info, presence, resource_list, xcap};

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";

/// One part of a body: its Content-Type and its content.
pub type Part = (String, Vec<u8>);

/// The keys for the exchanges with one peer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    /// For what it is sent.
    pub sending: Cipher,
    /// What it may have used itself.
    pub receiving: Vec<Cipher>,
}

/// Whether a part is one of MCPTT's XML bodies. A SIP core may add others, which nobody signs.
pub fn is_protectable(content_type: &str) -> bool {
    let others = [
        info::CONTENT_TYPE,
        resource_list::CONTENT_TYPE,
        presence::CONTENT_TYPE,
        presence::SETTINGS_CONTENT_TYPE,
        conference::CONTENT_TYPE,
        xcap::DIFF_CONTENT_TYPE,
    ];
    body::is_location(content_type) || others.into_iter().any(|known| has_type(content_type, known))
}

/// The IDs of the keys that a part names, if it is encrypted or holds signatures.
pub fn keys_named(content_type: &str, content: &[u8]) -> Vec<Octets<4>> {
    let is_ours = is_protectable(content_type) || has_type(content_type, SIGNATURES_CONTENT_TYPE);
    let root = decryption::document(content_type, content).filter(|_| is_ours).unwrap_or_default();
    root.descendants("KeyName").into_iter().filter_map(|name| name.text.clone().try_into().ok()).collect()
}

impl Protection {
    /// The parts as they are sent: encrypted and, if the sending key signs, with their signatures as one more.
    pub fn protect(&self, parts: Vec<Part>) -> Vec<Part> {
        Outline::new(parts, None).protect(&self.sending, "")
    }

    /// Checks the signatures, takes them away, and decrypts what it can.
    ///
    /// If they are wrong, or are required and missing, the XML parts are taken away too.
    pub fn open(&self, parts: &mut Vec<Part>) -> Result<(), BodyError> {
        let signatures = Vec::from_iter(parts.extract_if(.., |(kind, _)| has_type(kind, SIGNATURES_CONTENT_TYPE)));
        if self.sending.requires_signatures() || !signatures.is_empty() {
            // One part has them all (TS 24.379 F.6).
            let signed = signatures.first().map(|(kind, content)| signature::verified(kind, content, &self.receiving));
            let is_signed = |content: &[u8]| signed.iter().flatten().any(|it| *it == signature::digest(content));
            if !parts.iter().all(|(kind, content)| !is_protectable(kind) || is_signed(content)) {
                parts.retain(|(kind, _)| !is_protectable(kind));
                return Err(BodyError::Signature);
            }
        }
        parts.iter_mut().for_each(|(kind, content)| self.decrypt(kind, content));
        Ok(())
    }

    /// Encrypts every element and every URI of a part that can be.
    pub fn encrypt(&self, content_type: &str, content: &mut Vec<u8>) {
        let outline = Outline::new(vec![(content_type.to_owned(), std::mem::take(content))], None);
        *content = outline.protect(&self.sending, "").swap_remove(0).1;
    }
}
