//! `multipart/*` bodies (RFC 2046, RFC 5621). Contents are never altered, so binary parts survive.

use std::io::Write;
use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem;

const MAX_PARTS: usize = 64;
const MAX_NESTING: usize = 4;

/// One body, or one part of a multipart body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    /// The Content-Type with its parameters.
    pub content_type: String,
    /// The content.
    pub content: Bytes,
}

impl Part {
    /// A part of this type.
    pub fn new(content_type: impl Into<String>, content: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), content: content.into() }
    }
}

/// Why a body cannot be split.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MultipartError {
    /// The Content-Type lacks its parameter.
    #[error("the multipart Content-Type names no boundary")]
    NoBoundary,
    /// The body has no delimiter.
    #[error("the multipart body does not contain its boundary")]
    BoundaryNotFound,
    /// A limit is exceeded.
    #[error("the multipart body has more than {MAX_PARTS} parts or {MAX_NESTING} levels")]
    TooComplex,
}

/// The parts of a body, with nested multiparts flattened. Any other body is its own only part.
pub fn unpack(content_type: Option<&str>, body: &Bytes) -> Result<Vec<Part>, MultipartError> {
    let mut parts = Vec::new();
    if !body.is_empty() {
        collect(content_type.unwrap_or_default(), body.clone(), 0, &mut parts)?;
    }
    Ok(parts)
}

fn collect(content_type: &str, body: Bytes, depth: usize, parts: &mut Vec<Part>) -> Result<(), MultipartError> {
    if parts.len() == MAX_PARTS || depth > MAX_NESTING {
        return Err(MultipartError::TooComplex);
    }
    if !content_type.get(..10).is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/")) {
        parts.push(Part::new(content_type, body));
        return Ok(());
    }
    let delimiter = format!("--{}", boundary(content_type).ok_or(MultipartError::NoBoundary)?);
    let mut start = None;
    let mut take = |part: &[u8]| {
        let (content_type, content) = split_part(part);
        collect(&content_type, body.slice_ref(content), depth + 1, parts)
    };
    for at in memmem::find_iter(&body, &delimiter).filter(|at| *at == 0 || body[at - 1] == b'\n') {
        let (line, rest) = split_line(&body[at + delimiter.len()..]);
        if !matches!(line.trim_ascii(), b"" | b"--") {
            continue;
        }
        if let Some(start) = start {
            // The line break before a delimiter belongs to the delimiter.
            let part: &[u8] = &body[start..at];
            take(part.strip_suffix(b"\r\n").or(part.strip_suffix(b"\n")).unwrap_or(part))?;
        }
        if line.starts_with(b"--") {
            return Ok(());
        }
        start = Some(body.len() - rest.len());
    }
    // Without a closing delimiter, the last part runs to the end.
    take(&body[start.ok_or(MultipartError::BoundaryNotFound)?..])
}

/// The parts of the request that a `message/sip` part holds, whatever else is wrong with it. A response has none.
pub fn unpack_request(message: &Bytes) -> Result<Vec<Part>, MultipartError> {
    let (start_line, rest) = split_line(message.trim_ascii_start());
    if start_line.starts_with(b"SIP/") {
        return Ok(Vec::new());
    }
    let (content_type, body) = split_part(rest);
    unpack(Some(&content_type), &message.slice_ref(body))
}

/// The values of a header field of a `message/sip` part, if that is a response.
pub fn fields_of_response(message: &[u8], name: &str) -> Vec<String> {
    let text = String::from_utf8_lossy(message.trim_ascii_start()).replace("\r\n", "\n");
    let head = text.split("\n\n").next().filter(|head| head.starts_with("SIP/")).unwrap_or_default();
    let unfolded = head.replace("\n ", " ").replace("\n\t", " ");
    let fields = unfolded.lines().skip(1).filter_map(|line| line.split_once(':'));
    fields.filter(|(field, _)| field.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().into()).collect()
}

fn boundary(content_type: &str) -> Option<&str> {
    let (_, parameters) = content_type.split_once(';')?;
    let at = parameters.to_ascii_lowercase().find("boundary")?;
    let value = parameters[at + "boundary".len()..].trim_start().strip_prefix('=')?.trim_start();
    let value = match value.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next()?,
        None => value.split(';').next()?.trim_end(),
    };
    Some(value).filter(|value| !value.is_empty())
}

fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'\n', bytes) {
        Some(at) => (&bytes[..at], &bytes[at + 1..]),
        None => (bytes, &bytes[bytes.len()..]),
    }
}

/// A part's Content-Type and content.
fn split_part(mut rest: &[u8]) -> (String, &[u8]) {
    let (mut content_type, mut inside_it) = (String::new(), false);
    loop {
        let line;
        (line, rest) = split_line(rest);
        let line = String::from_utf8_lossy(line);
        if line.trim().is_empty() {
            return (if content_type.is_empty() { "text/plain".into() } else { content_type }, rest);
        }
        if !line.starts_with([' ', '\t']) {
            let (name, value) = line.split_once(':').unwrap_or_default();
            inside_it = ["Content-Type", "c"].iter().any(|known| name.trim().eq_ignore_ascii_case(known));
            if inside_it {
                content_type = value.trim().to_owned();
            }
        } else if inside_it {
            content_type.push_str(line.trim());
        }
    }
}

/// The Content-Type and the body that carry these parts, in the plainest form; nothing for no parts.
///
/// If the last part refers to others as `cid:part0@tocsin` and so on (RFC 2392), each gets that Content-ID.
pub fn pack(parts: &[Part]) -> Option<(String, Bytes)> {
    pack_with_offset(parts).map(|(content_type, body, _)| (content_type, body))
}

/// Like [`pack`], with the offset of the first part's content.
pub(crate) fn pack_with_offset(parts: &[Part]) -> Option<(String, Bytes, usize)> {
    if let [only] = parts {
        return Some((only.content_type.clone(), only.content.clone(), 0));
    }
    static REFERENCE: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new("\"cid:part"));
    static USUAL: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new("--tocsin"));
    let is_taken = parts.iter().any(|part| USUAL.find(&part.content).is_some());
    let (boundary, has_ids) =
        (if is_taken { crate::token() } else { "tocsin".into() }, REFERENCE.find(&parts.last()?.content).is_some());
    let (mut body, mut offset) = (Vec::with_capacity(parts.iter().map(|part| part.content.len() + 160).sum()), None);
    for (index, part) in parts.iter().enumerate() {
        ["--", &boundary, "\r\n"].iter().for_each(|piece| body.extend_from_slice(piece.as_bytes()));
        if has_ids {
            let _ = write!(body, "Content-ID: <part{index}@tocsin>\r\n");
        }
        body.extend_from_slice(b"Content-Type: ");
        crate::message::push_text(&mut body, &part.content_type);
        // A client that cannot show text must still take the rest (RFC 5621 8.1).
        if part.content_type.starts_with("text/plain") {
            body.extend_from_slice(b"\r\nContent-Disposition: render;handling=optional");
        }
        body.extend_from_slice(b"\r\n\r\n");
        offset.get_or_insert(body.len());
        body.extend_from_slice(&part.content);
        body.extend_from_slice(b"\r\n");
    }
    body.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
    Some((format!("multipart/mixed;boundary={boundary}"), body.into(), offset?))
}
