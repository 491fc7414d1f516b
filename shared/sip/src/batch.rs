//! One MESSAGE for many recipients, filled in from a template.

use std::collections::HashMap;
use std::io::Write;

use bytes::Bytes;

use crate::hop::Hop;
use crate::message::{Headers, push_text, write_request_line};
use crate::multipart::{self, Part};

/// One recipient of a [`Batch`].
#[derive(Debug, Clone)]
pub struct Target {
    /// The URI for To.
    pub to: String,
    /// The Request-URI, if it is not the same.
    pub uri: Option<String>,
    /// What goes into the hole in the body. It must not hold a line break.
    pub fill: String,
    /// Where the request goes.
    pub hop: Hop,
}

/// MESSAGE requests that differ only in their recipient. Nothing is parsed or serialised per recipient.
#[derive(Debug, Clone)]
pub struct Batch {
    from: String,
    headers: Vec<u8>,
    content_type: Option<String>,
    before: Bytes,
    after: Bytes,
    /// By index: the Content-Type and the body of targets that have their own.
    own_bodies: HashMap<usize, (String, Bytes)>,
    pub(crate) targets: Vec<Target>,
}

impl Batch {
    /// `hole` is the offset in the first part's content at which each target's `fill` goes.
    pub fn new(from: &str, mut headers: Headers, parts: &[Part], hole: usize, targets: Vec<Target>) -> Self {
        let (mut before, mut after, mut content_type) = (Bytes::new(), Bytes::new(), None);
        if let Some((kind, body, offset)) = multipart::pack_with_offset(parts) {
            headers.remove("Content-Type");
            (content_type, after) = (Some(kind), body);
            before = after.split_to(offset + hole.min(parts[0].content.len()));
        }
        let mut written = b"CSeq: 1 MESSAGE\r\nMax-Forwards: 70\r\n".to_vec();
        headers.write(&mut written);
        Self {
            from: from.to_owned(),
            headers: written,
            content_type,
            before,
            after,
            own_bodies: HashMap::new(),
            targets,
        }
    }

    /// Gives one target a body of its own, in place of the template.
    pub fn set_body(&mut self, index: usize, parts: &[Part]) {
        self.own_bodies.extend(multipart::pack(parts).map(|body| (index, body)));
    }

    /// `token` is unique to the request, and serves as its tag and its Call-ID.
    pub(crate) fn write(&self, index: usize, stamp: &[&str], token: &str, out: &mut Vec<u8>) {
        let target = &self.targets[index];
        write_request_line(out, "MESSAGE", target.uri.as_ref().unwrap_or(&target.to), stamp);
        out.extend_from_slice(b"From: <");
        push_text(out, &self.from);
        out.extend_from_slice(b">;tag=");
        out.extend_from_slice(&token.as_bytes()[token.len() - 8..]);
        out.extend_from_slice(b"\r\nTo: <");
        push_text(out, &target.to);
        out.extend_from_slice(b">\r\nCall-ID: ");
        out.extend_from_slice(token.as_bytes());
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(&self.headers);
        let (content_type, pieces): (_, [&[u8]; 3]) = match self.own_bodies.get(&index) {
            Some((content_type, body)) => (Some(content_type), [body, b"", b""]),
            None => (self.content_type.as_ref(), [&self.before, target.fill.as_bytes(), &self.after]),
        };
        if let Some(content_type) = content_type {
            out.extend_from_slice(b"Content-Type: ");
            push_text(out, content_type);
            out.extend_from_slice(b"\r\n");
        }
        let _ = write!(out, "Content-Length: {}\r\n\r\n", pieces.iter().map(|piece| piece.len()).sum::<usize>());
        pieces.iter().for_each(|piece| out.extend_from_slice(piece));
    }
}
