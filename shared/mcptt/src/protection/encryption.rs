//! Encrypts the elements and the URIs of a body (TS 24.379 6.6.2.3, F.1.3; TS 33.180 9.3.4).

use aes_gcm::Aes128Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::decryption::{URI_DOMAINS, document, set_type};
use super::{Cipher, Part, SIGNATURES_CONTENT_TYPE, is_protectable, random, signature};
use crate::xml::Element;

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
/// Elements, each with an attribute that names a user, a client, a group or an alias.
const ENCRYPTED_URIS: [(&str, &str); 12] = [
    ("presence", "entity"),
    ("tuple", "id"),
    ("affiliation", "group"),
    ("affiliation", "client"),
    ("functionalAlias", "functionalAliasID"),
    ("functionalAlias", "user"),
    ("entry", "uri"),
    ("conference-info", "entity"),
    ("user", "entity"),
    ("endpoint", "entity"),
    ("entity", "id"),
    ("document", "sel"),
];
const BEFORE_KEY_NAME: &str = concat!(
    r#"<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#" Type="http://www.w3.org/2001/04/xmlenc#Content">"#,
    r#"<EncryptionMethod Algorithm="http://www.w3.org/2009/xmlenc11#aes128-gcm"/>"#,
    r#"<KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><KeyName>"#
);
const BEFORE_VALUE: &str = "</KeyName></KeyInfo><CipherData><CipherValue>";
const AFTER_VALUE: &str = "</CipherValue></CipherData></EncryptedData>";
/// What an encrypted piece adds at most, beside a third of its own length.
const OVERHEAD: usize = 400;

/// A body that has been taken apart once, so that it can be protected for many recipients without being parsed again.
pub struct Outline {
    parts: Vec<(String, Shape)>,
    /// Stands for what differs from one recipient to the next.
    hole: String,
}

enum Shape {
    Untouched(Vec<u8>),
    Pieces(Vec<Piece>),
}

struct Piece {
    form: Form,
    text: String,
    has_hole: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Clear,
    Element,
    Uri,
}

/// Puts `mark` in the place of all that is to be encrypted, and collects that in the document's order.
fn take_out(element: &mut Element, mark: &str, taken: &mut Vec<(Form, String)>) {
    let name = element.name.as_str();
    for attribute in element.attributes.iter_mut().filter(|it| ENCRYPTED_URIS.contains(&(name, it.name.as_str()))) {
        taken.push((Form::Uri, std::mem::replace(&mut attribute.value, mark.into())));
    }
    // The schemas give a `type` to each element that can be encrypted.
    let has_type = element.attribute("type").is_some_and(|kind| kind.eq_ignore_ascii_case("Normal"));
    if element.is_encrypted() || NEVER_ENCRYPTED.contains(&name) || !(has_type || ALWAYS_ENCRYPTED.contains(&name)) {
        return element.children.iter_mut().for_each(|child| take_out(child, mark, taken));
    }
    taken.push((Form::Element, element.content()));
    (element.text, element.children) = (mark.into(), Vec::new());
    set_type(element, "Encrypted");
}

impl Outline {
    /// `hole` is an offset within the text of an element of the first part.
    pub fn new(mut parts: Vec<Part>, hole: Option<usize>) -> Self {
        // Nobody can guess these, so no text has them.
        let [mark, hole_mark] = [(); 2].map(|()| hex::encode(random::<12>()));
        if let Some(((_, first), at)) = parts.first_mut().zip(hole) {
            let at = at.min(first.len());
            first.splice(at..at, hole_mark.bytes());
        }
        let shape = |(kind, content): Part| {
            let Some(mut root) = is_protectable(&kind).then(|| document(&kind, &content)).flatten() else {
                return (kind, Shape::Untouched(content));
            };
            let mut taken = Vec::new();
            take_out(&mut root, &mark, &mut taken);
            let (text, mut taken) = (root.to_document(), taken.into_iter());
            let pieces = text.split(&mark).flat_map(|clear| [Some((Form::Clear, clear.to_owned())), taken.next()]);
            let pieces = pieces.flatten().map(|(form, text)| Piece { form, has_hole: text.contains(&hole_mark), text });
            // The document is now UTF-8, whatever its `charset` was.
            (kind.split(';').next().unwrap_or_default().to_owned(), Shape::Pieces(pieces.collect()))
        };
        Self { parts: parts.into_iter().map(shape).collect(), hole: hole_mark }
    }

    /// The parts for one recipient, with the signatures last if the cipher signs. `fill` is XML, and goes into the hole.
    pub fn protect(&self, cipher: &Cipher, fill: &str) -> Vec<Part> {
        let mut writer = Writer::new(cipher);
        let write = |(kind, shape): &(String, Shape)| match shape {
            Shape::Untouched(content) => (kind.clone(), content.clone()),
            Shape::Pieces(pieces) => {
                let mut out = String::with_capacity(pieces.iter().map(|it| it.text.len() + OVERHEAD / 2).sum());
                for Piece { form, text, has_hole } in pieces {
                    match has_hole {
                        true => writer.write(*form, &text.replace(&self.hole, fill), &mut out),
                        false => writer.write(*form, text, &mut out),
                    }
                }
                (kind.clone(), out.into_bytes())
            }
        };
        let mut parts = Vec::from_iter(self.parts.iter().map(write));
        parts.extend(signature::of_parts(&parts, cipher).map(|all| (SIGNATURES_CONTENT_TYPE.to_owned(), all)));
        parts
    }
}

struct Writer {
    aes: Aes128Gcm,
    key_name: String,
    /// The last nonce. The first is random, and the others count on from it.
    nonce: u128,
    buffer: Vec<u8>,
}

impl Writer {
    fn new(cipher: &Cipher) -> Self {
        let (aes, key_name) = (Aes128Gcm::new(cipher.key.expose().into()), BASE64_STANDARD.encode(cipher.id.bytes()));
        Self { aes, key_name, nonce: u128::from_le_bytes(random()), buffer: Vec::with_capacity(128) }
    }

    fn write(&mut self, form: Form, text: &str, out: &mut String) {
        if form == Form::Clear {
            return out.push_str(text);
        }
        self.nonce = self.nonce.wrapping_add(1);
        let nonce: [u8; 12] = *self.nonce.to_le_bytes().first_chunk().expect("it has 16 bytes");
        self.buffer.clear();
        self.buffer.extend_from_slice(&nonce);
        self.buffer.extend_from_slice(text.as_bytes());
        let tag = self.aes.encrypt_inout_detached(&nonce.into(), &[], (&mut self.buffer[nonce.len()..]).into());
        self.buffer.extend_from_slice(&tag.expect("an element is far below GCM's limit"));
        if form == Form::Element {
            out.extend([BEFORE_KEY_NAME, &self.key_name, BEFORE_VALUE]);
            BASE64_STANDARD.encode_string(&self.buffer, out);
            return out.push_str(AFTER_VALUE);
        }
        let [sealed, nonce] = [&self.buffer[nonce.len()..], &nonce].map(|bytes| BASE64_STANDARD.encode(bytes));
        out.extend(["sip:", &sealed, ";iv=", &nonce, ";key-id=", &self.key_name, ";alg=128-aes-gcm", URI_DOMAINS[0]]);
    }
}
