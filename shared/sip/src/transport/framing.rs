//! Finds the messages in a byte stream (RFC 3261 18.3), so that a bad one does not spoil those around it.

use bytes::{Buf, BytesMut};
use memchr::memmem;

use crate::parse::Malformed;

const BLANK_LINE: &[u8] = b"\r\n\r\n";

/// What comes next in a stream.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    /// A whole message, not yet parsed.
    Message(BytesMut),
    /// It is skipped, and the stream goes on.
    TooLarge(Malformed),
    /// A keep-alive that asks for an answer (RFC 5626 4.4.1).
    Ping,
    /// There is no telling where the next message starts.
    Lost(Malformed),
}

enum State {
    /// So many bytes hold no blank line.
    Head {
        searched: usize,
    },
    Body {
        total: usize,
    },
    /// The rest of an oversized message.
    Discard {
        left: usize,
    },
}

/// Takes a stream in pieces of any size.
pub struct Framer {
    /// What has been read and not yet framed. Add to its end.
    pub buffer: BytesMut,
    state: State,
    limit: usize,
    blank_line: memmem::Finder<'static>,
}

impl Framer {
    /// For messages of up to so many bytes.
    pub fn new(limit: usize) -> Self {
        let blank_line = memmem::Finder::new(BLANK_LINE);
        Self { buffer: BytesMut::new(), state: State::Head { searched: 0 }, limit, blank_line }
    }

    /// Whether a message has begun and not ended.
    pub fn is_midway(&self) -> bool {
        matches!(self.state, State::Discard { .. }) || !self.buffer.trim_ascii().is_empty()
    }

    /// Nothing, until more has been read.
    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            match self.state {
                State::Head { searched } => {
                    if self.buffer.starts_with(BLANK_LINE) {
                        self.buffer.advance(BLANK_LINE.len());
                        return Some(Frame::Ping);
                    }
                    if BLANK_LINE.starts_with(&self.buffer) {
                        return None;
                    }
                    if matches!(self.buffer[0], b'\r' | b'\n') {
                        self.buffer.advance(1);
                        continue;
                    }
                    let Some(end) = self.blank_line.find(&self.buffer[searched..]) else {
                        self.state = State::Head { searched: self.buffer.len().saturating_sub(BLANK_LINE.len()) };
                        let is_hopeless = self.buffer.len() > self.limit;
                        return is_hopeless.then(|| Frame::Lost(Malformed::too_large(self.limit, &self.buffer)));
                    };
                    let head = &self.buffer[..searched + end + BLANK_LINE.len()];
                    let total = match content_length(head) {
                        Ok(length) => head.len().saturating_add(length),
                        Err(cause) => return Some(Frame::Lost(Malformed::new(400, cause, head))),
                    };
                    if total > self.limit {
                        self.state = State::Discard { left: total };
                        return Some(Frame::TooLarge(Malformed::too_large(self.limit, head)));
                    }
                    self.state = State::Body { total };
                }
                State::Body { total } if self.buffer.len() < total => return None,
                State::Body { total } => {
                    self.state = State::Head { searched: 0 };
                    return Some(Frame::Message(self.buffer.split_to(total)));
                }
                State::Discard { left } if self.buffer.len() < left => {
                    self.state = State::Discard { left: left - self.buffer.len() };
                    self.buffer.clear();
                    return None;
                }
                State::Discard { left } => {
                    self.buffer.advance(left);
                    self.state = State::Head { searched: 0 };
                }
            }
        }
    }
}

fn content_length(head: &[u8]) -> Result<usize, &'static str> {
    let mut found = None;
    for start in memchr::memchr_iter(b'\n', head).map(|at| at + 1) {
        let line = &head[start..];
        let Some(name) = [b"content-length".as_slice(), b"l"]
            .into_iter()
            .find(|name| line.get(..name.len()).is_some_and(|found| found.eq_ignore_ascii_case(name)))
        else {
            continue;
        };
        let Some(value) = line[name.len()..].trim_ascii_start().strip_prefix(b":") else { continue };
        let digits = value.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
            return Err("Content-Length is not a number");
        }
        let length =
            digits.iter().fold(0_usize, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()));
        if found.replace(length).is_some_and(|other| other != length) {
            return Err("there are two different Content-Length headers");
        }
    }
    found.ok_or("Content-Length is required over TCP")
}
