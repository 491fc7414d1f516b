//! Requests and responses, and how they are written.

use std::borrow::Cow;
use std::io::Write;

use bytes::Bytes;

use crate::address::Address;
use crate::multipart::{self, MultipartError, Part};

/// Header fields in order, unfolded and under their long names. Content-Length is worked out when writing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Headers(Vec<(Cow<'static, str>, String)>);

impl Headers {
    /// Adds a field at the end.
    pub fn push(&mut self, name: impl Into<Cow<'static, str>>, value: impl Into<String>) {
        self.0.push((name.into(), value.into()));
    }

    /// Replaces every field of this name.
    pub fn set(&mut self, name: &'static str, value: impl Into<String>) {
        self.remove(name);
        self.push(name, value);
    }

    /// Removes every field of this name.
    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
    }

    /// The first field of this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Every field of this name.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.iter().filter(move |(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), value.as_str()))
    }

    /// The readable addresses in every field of this name.
    pub fn addresses(&self, name: &str) -> Vec<Address> {
        self.all(name).flat_map(Address::parse_list).collect()
    }

    /// The first address in the field of this name.
    pub fn address(&self, name: &str) -> Option<Address> {
        Address::parse_list(self.get(name)?).into_iter().next()
    }

    /// The tag of From or To.
    pub fn tag(&self, name: &str) -> Option<String> {
        self.address(name)?.parameter("tag").map(str::to_owned)
    }

    /// The number and the method of CSeq.
    pub fn cseq(&self) -> Option<(u32, &str)> {
        let mut words = self.get("CSeq")?.split_ascii_whitespace();
        Some((words.next()?.parse().ok()?, words.next()?))
    }

    pub(crate) fn first_mut(&mut self, name: &str) -> Option<&mut String> {
        self.0.iter_mut().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (name, value) in self.iter() {
            push_text(out, name);
            out.extend_from_slice(b": ");
            push_text(out, value);
            out.extend_from_slice(b"\r\n");
        }
    }

    fn write_with_body(&self, body: &[u8], out: &mut Vec<u8>) {
        self.write(out);
        let _ = write!(out, "Content-Length: {}\r\n\r\n", body.len());
        out.extend_from_slice(body);
    }

    fn pack(&mut self, parts: &[Part]) -> Bytes {
        self.remove("Content-Type");
        let Some((content_type, body)) = multipart::pack(parts) else { return Bytes::new() };
        self.push("Content-Type", content_type);
        body
    }
}

/// Writes text into the head of a message, where a line break would start a field of its own.
pub(crate) fn push_text(out: &mut Vec<u8>, text: &str) {
    out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
}

/// A SIP request. The endpoint adds the Via when it sends one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    /// The method, such as `MESSAGE`.
    pub method: String,
    /// The Request-URI.
    pub uri: String,
    /// The header fields.
    pub headers: Headers,
    /// The body.
    pub body: Bytes,
}

impl Request {
    /// A request outside any dialog, with a fresh Call-ID and tag.
    pub fn new(method: &str, uri: &str, from: &str, to: &str) -> Self {
        let mut headers = Headers::default();
        headers.push("Max-Forwards", "70");
        headers.push("From", format!("<{from}>;tag={}", &crate::token()[..12]));
        headers.push("To", format!("<{to}>"));
        headers.push("Call-ID", crate::token());
        headers.push("CSeq", format!("1 {method}"));
        Self { method: method.to_owned(), uri: uri.to_owned(), headers, body: Bytes::new() }
    }

    /// Adds a header field.
    pub fn with_header(mut self, name: impl Into<Cow<'static, str>>, value: impl Into<String>) -> Self {
        self.headers.push(name, value);
        self
    }

    /// Sets the body: one part goes as itself, and several as `multipart/mixed`.
    pub fn with_parts(mut self, parts: &[Part]) -> Self {
        self.body = self.headers.pack(parts);
        self
    }

    /// The parts of the body.
    pub fn parts(&self) -> Result<Vec<Part>, MultipartError> {
        multipart::unpack(self.headers.get("Content-Type"), &self.body)
    }

    /// Writes the request, with `stamp` (the Via and any Route) before its own fields.
    pub(crate) fn write(&self, stamp: &[&str], out: &mut Vec<u8>) {
        write_request_line(out, &self.method, &self.uri, stamp);
        self.headers.write_with_body(&self.body, out);
    }
}

pub(crate) fn write_request_line(out: &mut Vec<u8>, method: &str, uri: &str, stamp: &[&str]) {
    push_text(out, method);
    out.push(b' ');
    push_text(out, uri);
    out.extend_from_slice(b" SIP/2.0\r\n");
    stamp.iter().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
}

/// A SIP response. The [`Responder`](crate::Responder) adds the fields that are copied from the request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The reason phrase.
    pub reason: String,
    /// The header fields.
    pub headers: Headers,
    /// The body.
    pub body: Bytes,
}

impl Response {
    /// A response with the usual reason phrase.
    pub fn new(status: u16) -> Self {
        Self { status, reason: reason_phrase(status).to_owned(), headers: Headers::default(), body: Bytes::new() }
    }

    /// Names the cause in the reason phrase (RFC 3261 21.4.1), within the characters that its grammar allows.
    pub fn because(mut self, cause: &str) -> Self {
        self.reason.push_str(": ");
        self.reason.extend(cause.chars().take(240).map(|character| match character {
            '<' | '[' | '{' => '(',
            '>' | ']' | '}' => ')',
            '"' | '`' => '\'',
            '%' | '#' | '\\' | '^' | '|' => '?',
            ' '..='~' => character,
            _ => '?',
        }));
        self
    }

    /// Adds a header field.
    pub fn with_header(mut self, name: impl Into<Cow<'static, str>>, value: impl Into<String>) -> Self {
        self.headers.push(name, value);
        self
    }

    /// Sets the body: one part goes as itself, and several as `multipart/mixed`.
    pub fn with_parts(mut self, parts: &[Part]) -> Self {
        self.body = self.headers.pack(parts);
        self
    }

    /// The parts of the body.
    pub fn parts(&self) -> Result<Vec<Part>, MultipartError> {
        multipart::unpack(self.headers.get("Content-Type"), &self.body)
    }

    /// The quoted text of the first Warning.
    pub fn warning(&self) -> Option<&str> {
        self.headers.get("Warning")?.split('"').nth(1)
    }

    /// Whether the status is 2xx.
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Writes the response, with the fields `copied` from the request before its own.
    pub(crate) fn write(&self, copied: &Headers) -> Bytes {
        let mut out = Vec::with_capacity(512 + self.body.len());
        let _ = write!(out, "SIP/2.0 {} ", self.status);
        push_text(&mut out, &self.reason);
        out.extend_from_slice(b"\r\n");
        copied.write(&mut out);
        self.headers.write_with_body(&self.body, &mut out);
        out.into()
    }
}

/// The usual reason phrase of a status code.
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        200..=299 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        469 => "Bad Info Package",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Not Successful",
    }
}
