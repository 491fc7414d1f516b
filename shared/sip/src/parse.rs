//! Bytes to messages. `sipx-sip` does the parsing, and its types end here.

use std::borrow::Cow;

use bytes::Bytes;
use sipx_sip::error::ParseError;
use sipx_sip::{Finding, HeaderName, Limits};

use crate::message::{Headers, Request, Response};

const MAX_HEADERS: usize = 256;
const MAX_HEADER_BYTES: usize = 16 * 1024;
const MAX_FOLDS: usize = 64;

/// A request or a response.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    /// A request.
    Request(Request),
    /// A response.
    Response(Response),
}

/// A message that cannot be taken, and the answer that it deserves.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Malformed {
    /// 400, 505 or 513.
    pub status: u16,
    /// What is wrong.
    pub cause: String,
    /// What could be read of the fields that a response copies. Empty if no answer is due.
    pub(crate) headers: Headers,
}

impl Malformed {
    pub(crate) fn new(status: u16, cause: impl ToString, raw: &[u8]) -> Self {
        Self { status, cause: cause.to_string(), headers: salvage(raw) }
    }

    pub(crate) fn too_large(limit: usize, raw: &[u8]) -> Self {
        Self::new(513, format_args!("the limit is {limit} bytes"), raw)
    }
}

/// Reads one message. Bytes beyond its Content-Length are ignored (RFC 3261 18.3).
pub fn parse(raw: Bytes) -> Result<Message, Malformed> {
    let limits = Limits {
        max_message_bytes: usize::MAX,
        max_body_bytes: usize::MAX,
        max_headers: MAX_HEADERS,
        max_header_bytes: MAX_HEADER_BYTES,
        max_folding_lines: MAX_FOLDS,
    };
    match sipx_sip::parse_datagram(raw.clone(), &limits) {
        Ok(sipx_sip::Message::Request(request)) => {
            if let Some(finding) = sipx_sip::validate_request(&request).iter().find(|found| !found.is_repairable()) {
                return Err(Malformed::new(finding.status(), describe(finding), &raw));
            }
            Ok(Message::Request(Request {
                method: text(request.method.as_bytes()),
                uri: text(&request.uri.to_bytes()),
                headers: convert(&request.headers),
                body: request.body().clone(),
            }))
        }
        Ok(sipx_sip::Message::Response(response)) => Ok(Message::Response(Response {
            status: response.status.code(),
            reason: text(&response.reason),
            headers: convert(&response.headers),
            body: response.body().clone(),
        })),
        Err(error @ ParseError::Limit { .. }) => Err(Malformed::new(513, error, &raw)),
        Err(error) => Err(Malformed::new(400, error, &raw)),
    }
}

fn text(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn convert(parsed: &sipx_sip::Headers) -> Headers {
    let mut headers = Headers::default();
    for header in parsed.iter().filter(|header| !matches!(header.name(), HeaderName::ContentLength)) {
        let name = copied_name(header.name()).map_or_else(|| text(header.name().canonical()).into(), Cow::Borrowed);
        headers.push(name, text(header.value().trim_ascii()));
    }
    headers
}

/// The name of a field that a response copies from its request.
fn copied_name(name: &HeaderName) -> Option<&'static str> {
    match name {
        HeaderName::Via => Some("Via"),
        HeaderName::From => Some("From"),
        HeaderName::To => Some("To"),
        HeaderName::CallId => Some("Call-ID"),
        HeaderName::CSeq => Some("CSeq"),
        _ => None,
    }
}

fn describe(finding: &Finding) -> String {
    match finding {
        Finding::MissingRequiredHeader(name) => format!("the {name} header is missing"),
        Finding::MalformedRequiredHeader(name) => format!("the {name} header is malformed"),
        Finding::RepeatedSingleValueHeader(name) => format!("the {name} header is repeated"),
        Finding::CSeqMethodMismatch => "CSeq names another method".into(),
        Finding::UnsupportedVersion => "the version is not SIP/2.0".into(),
        Finding::RequestUriHasHeaders => "the Request-URI has headers".into(),
        other => format!("{other:?}"),
    }
}

/// Picks out of a request that has not been parsed what its sender needs to recognise the answer.
pub(crate) fn salvage(raw: &[u8]) -> Headers {
    const COPIED: [(&str, &str); 5] = [("Via", "v"), ("From", "f"), ("To", "t"), ("Call-ID", "i"), ("CSeq", "CSeq")];
    let mut headers = Headers::default();
    if raw.starts_with(b"SIP/") || raw.starts_with(b"ACK ") {
        return headers;
    }
    let (head, mut start) = (&raw[..raw.len().min(4 * MAX_HEADER_BYTES)], 0);
    let ends = memchr::memchr_iter(b'\n', head).filter(|end| !matches!(head.get(end + 1), Some(b' ' | b'\t')));
    let fields = ends
        .chain([head.len()])
        .map(|end| head[std::mem::replace(&mut start, (end + 1).min(head.len()))..end].trim_ascii());
    for field in fields.skip(1).take_while(|field| !field.is_empty()) {
        let Some(colon) = field.iter().position(|byte| *byte == b':') else { continue };
        let is_named = |name: &str| field[..colon].trim_ascii().eq_ignore_ascii_case(name.as_bytes());
        let name = COPIED.iter().find(|(long, short)| is_named(long) || is_named(short)).map(|(long, _)| *long);
        if let Some(name) = name.filter(|name| *name == "Via" || headers.get(name).is_none()) {
            // A folded line's break becomes blanks when it is written.
            headers.push(name, text(field[colon + 1..].trim_ascii()));
        }
    }
    headers
}
