//! XML signatures over whole parts, by HMAC-SHA-256 (TS 24.379 6.6.3, F.6; TS 33.180 9.3.5).

use base64::prelude::{BASE64_STANDARD, Engine};
use bergshamra_c14n::{C14nMode, canonicalize_doc};
use bergshamra_xml::uppsala::Parser;
use bergshamra_xml::{Document, NodeId, NodeSet};
use hmac::Mac;
use sha2::{Digest, Sha256};

use super::keys::hmac;
use super::{Cipher, DSIG, Part, is_protectable};
use crate::{body, xml};

/// The MIME type of the part that holds a body's signatures.
pub const SIGNATURES_CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";
const MAX_BYTES: usize = 32 * 1024;
const MAX_SIGNATURES: usize = 16;
const MAX_DEPTH: u32 = 16;
/// A MAC may be cut short, but to no less than 128 bits.
const SHORTEST_MAC: usize = 16;

const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const CANONICAL: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";

pub fn digest(content: &[u8]) -> Vec<u8> {
    Sha256::digest(content).to_vec()
}

/// Nothing if the cipher does not sign, or there is nothing to sign. `tocsin_sip` gives each part the Content-ID that is named.
pub fn of_parts(parts: &[Part], cipher: &Cipher) -> Option<Vec<u8>> {
    let key = cipher.integrity.as_ref().filter(|_| parts.iter().any(|(kind, _)| is_protectable(kind)))?;
    let mut out = String::with_capacity(100 + 800 * parts.len());
    out.push_str(r#"<?xml version="1.0" encoding="UTF-8"?><signatures xmlns="urn:3gpp:ns:mcpttSignedDoc:1.0">"#);
    for (index, (_, content)) in parts.iter().enumerate().filter(|(_, (kind, _))| is_protectable(kind)) {
        sign(&format!("part{index}@tocsin"), content, key.expose(), cipher, &mut out);
    }
    out.push_str("</signatures>");
    Some(out.into_bytes())
}

/// `SignedInfo` is written in its canonical form, so it need not be parsed.
fn sign(content_id: &str, content: &[u8], key: &[u8], cipher: &Cipher, out: &mut String) {
    out.extend([r#"<Signature xmlns=""#, DSIG, r#"">"#]);
    let start = out.len();
    out.extend([r#"<SignedInfo xmlns=""#, DSIG, r#""><CanonicalizationMethod Algorithm=""#, CANONICAL]);
    out.extend([r#""></CanonicalizationMethod><SignatureMethod Algorithm=""#, HMAC_SHA_256]);
    out.extend([r#""></SignatureMethod><Reference URI="cid:"#, content_id, r#""><DigestMethod Algorithm=""#, SHA_256]);
    out.push_str(r#""></DigestMethod><DigestValue>"#);
    BASE64_STANDARD.encode_string(Sha256::digest(content), out);
    out.push_str("</DigestValue></Reference></SignedInfo>");
    let value = hmac(key).chain_update(&out[start..]).finalize().into_bytes();
    out.push_str("<SignatureValue>");
    BASE64_STANDARD.encode_string(value, out);
    out.push_str("</SignatureValue><KeyInfo><KeyName>");
    BASE64_STANDARD.encode_string(cipher.id.bytes(), out);
    out.push_str("</KeyName></KeyInfo></Signature>");
}

/// The digests that a part's signatures vouch for. A body is found by its digest, so its Content-ID does not matter.
pub fn verified(content_type: &str, content: &[u8], ciphers: &[Cipher]) -> Vec<Vec<u8>> {
    let read = || {
        let content = body::recoded(content_type, content).ok().filter(|content| content.len() <= MAX_BYTES)?;
        let text = xml::decode(&content, None).ok()?;
        let parser = Parser::new().with_forbid_dtd(true).with_max_depth(MAX_DEPTH);
        let document = parser.parse(text.trim_start_matches('\u{FEFF}')).ok()?;
        let signatures = document.get_elements_by_tag_name_ns(DSIG, "Signature").into_iter().take(MAX_SIGNATURES);
        Some(signatures.filter_map(|signature| vouched_for(&document, signature, ciphers)).flatten().collect())
    };
    read().unwrap_or_default()
}

fn vouched_for(document: &Document, signature: NodeId, ciphers: &[Cipher]) -> Option<Vec<Vec<u8>>> {
    let child = |parent, name| document.first_child_element_by_name_ns(parent, DSIG, name);
    let algorithm = |parent, name| document.get_attribute(child(parent, name)?, "Algorithm");
    let bytes = |parent, name| {
        let text = document.text_content_deep(child(parent, name)?);
        BASE64_STANDARD.decode(String::from_iter(text.split_ascii_whitespace())).ok()
    };
    let info =
        child(signature, "SignedInfo").filter(|info| algorithm(*info, "SignatureMethod") == Some(HMAC_SHA_256))?;
    let mode = C14nMode::from_uri(algorithm(info, "CanonicalizationMethod")?)?;
    let inclusive = document.first_child_element_by_name_ns(
        child(info, "CanonicalizationMethod")?,
        EXCLUSIVE,
        "InclusiveNamespaces",
    );
    let prefixes = inclusive.and_then(|list| document.get_attribute(list, "PrefixList")).unwrap_or_default();
    let (nodes, prefixes) = (NodeSet::tree_with_comments(info, document), Vec::from_iter(prefixes.split_whitespace()));
    let canonical = canonicalize_doc(document, mode, Some(&nodes), &prefixes).ok()?;

    let value = bytes(signature, "SignatureValue").filter(|value| value.len() >= SHORTEST_MAC)?;
    let mut keys = ciphers.iter().filter_map(|cipher| cipher.integrity.as_ref());
    keys.find(|key| hmac(key.expose()).chain_update(&canonical).verify_truncated_left(&value).is_ok())?;
    let references = document.child_elements_by_name_ns(info, DSIG, "Reference").into_iter();
    let by_sha_256 = references.filter(|reference| algorithm(*reference, "DigestMethod") == Some(SHA_256));
    Some(by_sha_256.filter_map(|reference| bytes(reference, "DigestValue")).collect())
}

#[test]
fn a_signature_is_the_one_that_xmlsec1_makes() {
    let key = super::Key::new([0x21, 0xA2, 0xB3, 0xC4], std::array::from_fn(|index| index as u8).into(), None);
    let (cipher, mut out) = (key.cipher(super::Derivation::Ts33180, "sip:user@example.org"), String::new());
    assert_eq!(hex::encode(cipher.key.expose()), "24a66b7b65e3285084d9eda7e5628e2f");
    sign("info@example.org", b"<a/>", cipher.integrity.as_ref().unwrap().expose(), &cipher, &mut out);
    assert!(out.contains(">ouo4/SIc/5vh4h0Jnm1pCoNoG322rYMPn6sMj9kzCa4=<") && out.contains(">IaKzxA==<"), "{out}");

    let ciphers = [cipher];
    let holds = |text: &str| verified(SIGNATURES_CONTENT_TYPE, text.as_bytes(), &ciphers) == [digest(b"<a/>")];
    let cut_to = |length: usize| {
        let whole = "ouo4/SIc/5vh4h0Jnm1pCoNoG322rYMPn6sMj9kzCa4=";
        out.replace(whole, &BASE64_STANDARD.encode(&BASE64_STANDARD.decode(whole).unwrap()[..length]))
    };
    assert!(holds(&out) && holds(&cut_to(16)));
    assert!(!holds(&cut_to(15)) && !holds(&cut_to(0)) && !holds(&out.replace("info@", "other@")));
    assert!(!holds(&format!("<!DOCTYPE a []>{out}")));
}
