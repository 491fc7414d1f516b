//! Reads the header fields and bodies of PUBLISH, SUBSCRIBE and REGISTER.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_mcptt::BodyError;
use tocsin_mcptt::body::{has_type, recoded};

/// Longer IDs are refused.
pub const MAX_CLIENT_ID: usize = 256;

pub type Refusal = Box<SipResponse>;

/// A value beyond 32 bits counts as the largest (RFC 3261 20.19).
pub fn expires(request: &SipRequest) -> Option<u32> {
    let digits = request.headers("Expires").next()?.trim();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u32::MAX))
}

/// The first part of this type.
pub fn read_part<T>(
    request: &SipRequest,
    content_type: &str,
    parse: fn(&[u8]) -> Result<T, BodyError>,
) -> Result<Option<T>, BodyError> {
    let part = request.parts.iter().find(|part| has_type(&part.content_type, content_type));
    part.map(|part| parse(&recoded(&part.content_type, &part.content)?)).transpose()
}

pub fn check_client_id(id: &str) -> Result<(), Refusal> {
    match id.len() > MAX_CLIENT_ID || id.contains(char::is_control) {
        true => Err(SipResponse::new(400)
            .because(format_args!("a client ID is a text of up to {MAX_CLIENT_ID} bytes"))
            .into()),
        false => Ok(()),
    }
}

/// An entity tag (RFC 3903) spells out which publication it is of, so none has to be stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct EntityTag {
    pub kind: String,
    pub client: String,
}

impl EntityTag {
    /// That of SIP-If-Match. One that cannot be read is of no kind.
    pub fn matched_by(request: &SipRequest) -> Option<Self> {
        let mut pieces = request.headers("SIP-If-Match").next()?.trim().split('.');
        let (kind, client) = (pieces.next().unwrap_or_default(), pieces.next().and_then(decoded));
        Some(Self { kind: client.as_ref().map_or("", |_| kind).into(), client: client.unwrap_or_default() })
    }

    /// The 200 to a PUBLISH.
    pub fn accept(kind: &str, client: &str, request: &SipRequest, seconds: u32) -> SipResponse {
        let tag = format!("{kind}.{}.{:.12}", BASE64_URL_SAFE_NO_PAD.encode(client), request.key.simple().to_string());
        SipResponse::new(200).with_header("SIP-ETag", tag).with_header("Expires", seconds.to_string())
    }
}

pub fn decoded(text: &str) -> Option<String> {
    String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()
}
