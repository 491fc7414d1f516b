use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::name::{NamespaceResolver, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::{Attribute, Element, is_forbidden};

/// The deepest nesting that is read. Real bodies reach 8.
pub const MAX_DEPTH: usize = 32;
/// The most elements in one document.
pub const MAX_ELEMENTS: usize = 50_000;
const MAX_ATTRIBUTES: usize = 64;
/// Each element holds a copy of its namespace, so a long one would multiply a document's size.
const MAX_NAMESPACE: usize = 256;

/// Why a document cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct XmlError(String);

fn error(cause: impl ToString) -> XmlError {
    XmlError(cause.to_string().chars().take(200).collect())
}

impl Element {
    /// Reads a document in any encoding that it declares or marks. A DTD is refused.
    pub fn parse(document: &[u8]) -> Result<Self, XmlError> {
        Self::parse_up_to(document, MAX_ELEMENTS)
    }

    /// The same, with another limit on the number of elements.
    pub fn parse_up_to(document: &[u8], max_elements: usize) -> Result<Self, XmlError> {
        let text = decode(document, None)?;
        let mut reader = NsReader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        // The bottom of the stack stands for the document itself.
        let mut open = vec![Element::default()];
        let mut elements = 0;
        loop {
            let event = reader.read_event().map_err(error)?;
            let depth = open.len() - 1;
            match event {
                Event::Start(_) if depth == MAX_DEPTH => {
                    return Err(error(format_args!("elements are nested more than {MAX_DEPTH} deep")));
                }
                Event::Start(_) if elements == max_elements => {
                    return Err(error(format_args!("there are more than {max_elements} elements")));
                }
                Event::Start(start) => {
                    elements += 1;
                    open.push(element(&start, reader.resolver())?);
                }
                Event::End(_) => {
                    let mut closed = open.pop().filter(|_| depth > 0).ok_or_else(|| error("a stray end tag"))?;
                    closed.text = if closed.children.is_empty() {
                        writable(trimmed(std::mem::take(&mut closed.text))).into_owned()
                    } else {
                        String::new()
                    };
                    open[depth - 1].children.push(closed);
                }
                Event::Text(text) => open[depth].text.push_str(&text.xml10_content()),
                Event::CData(text) => open[depth].text.push_str(&text.xml10_content()),
                Event::GeneralRef(reference) => push_reference(&mut open[depth].text, &reference)?,
                Event::DocType(_) => return Err(error("a DTD is not allowed")),
                Event::Eof if depth > 0 => return Err(error(format_args!("<{}> is not closed", open[depth].name))),
                Event::Eof => return root(open.remove(0)),
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
    }
}

fn root(mut document: Element) -> Result<Element, XmlError> {
    // Clients written in C sometimes send their string's terminator.
    let stray_text = document.text.contains(|c: char| !c.is_whitespace() && c != '\0');
    match document.children.pop() {
        None => Err(error("there is no root element")),
        Some(_) if stray_text || !document.children.is_empty() => Err(error("something lies outside the root element")),
        Some(root) => Ok(root),
    }
}

fn element(start: &BytesStart, resolver: &NamespaceResolver) -> Result<Element, XmlError> {
    let (resolved, name) = resolver.resolve_element(start.name());
    let mut element = Element::new(&namespace(resolved)?, checked_name(name.into_inner())?);
    for attribute in start.attributes() {
        let attribute = attribute.map_err(error)?;
        if attribute.key.as_namespace_binding().is_some() {
            continue;
        }
        if element.attributes.len() == MAX_ATTRIBUTES {
            return Err(error(format_args!("<{}> has more than {MAX_ATTRIBUTES} attributes", element.name)));
        }
        let (resolved, name) = resolver.resolve_attribute(attribute.key);
        let (namespace, name) = (namespace(resolved)?, checked_name(name.into_inner())?);
        let value = writable(attribute.normalized_value(XmlVersion::Implicit1_0).map_err(error)?).into_owned();
        // With a prefix that is not declared, it would be written as a declaration.
        if name == "xmlns" && namespace.is_empty() {
            continue;
        }
        if !element.attributes.iter().any(|other| other.name == name && other.namespace == namespace) {
            element.attributes.push(Attribute { namespace: namespace.into_owned(), name: name.to_owned(), value });
        }
    }
    Ok(element)
}

/// An undeclared prefix counts as no namespace.
fn namespace(resolved: ResolveResult<'_>) -> Result<Cow<'_, str>, XmlError> {
    let ResolveResult::Bound(raw) = resolved else { return Ok("".into()) };
    // The longest entity takes six bytes for one.
    let namespace =
        (raw.0.len() <= 6 * MAX_NAMESPACE).then(|| quick_xml::escape::unescape(raw.0)).transpose().map_err(error)?;
    (namespace.map(writable).filter(|namespace| namespace.len() <= MAX_NAMESPACE))
        .ok_or_else(|| error(format_args!("a namespace is longer than {MAX_NAMESPACE} bytes")))
}

/// Replaces what the writer would, so that a text which is within a limit here still is once it has been written.
fn writable<'a>(text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
    let text = text.into();
    if text.contains(is_forbidden) { text.replace(is_forbidden, "\u{FFFD}").into() } else { text }
}

/// In place, so that no copy of a key is left behind.
fn trimmed(mut text: String) -> String {
    text.truncate(text.trim_end().len());
    text.drain(..text.len() - text.trim_start().len());
    text
}

/// The reader does not check names, and what is read here may be written to others.
fn checked_name(name: &str) -> Result<&str, XmlError> {
    let is_letter = |c: char| c.is_ascii_alphabetic() || c == '_' || (c >= '\u{C0}' && c.is_alphabetic());
    if name.starts_with(is_letter) && name.chars().all(|c| is_letter(c) || matches!(c, '0'..='9' | '-' | '.')) {
        Ok(name)
    } else {
        Err(error(format_args!("{name:?} is not an XML name")))
    }
}

fn push_reference(text: &mut String, reference: &BytesRef) -> Result<(), XmlError> {
    if let Some(character) = reference.resolve_char_ref().map_err(error)? {
        text.push(character);
    } else {
        let name = reference.xml10_content();
        let value = quick_xml::escape::resolve_xml_entity(&name);
        text.push_str(value.ok_or_else(|| error(format_args!("the entity &{name}; is not defined")))?);
    }
    Ok(())
}

/// Decodes by byte-order mark, else by `charset`, else by the XML declaration, else as UTF-8 (RFC 7303 3.2).
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, XmlError> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=127, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=127, ..]) => (UTF_16BE, 0),
        (None, _) => match charset.or_else(|| declared_encoding(bytes)) {
            // Single bytes got us here, so a claim of UTF-16 is wrong; `output_encoding` makes it UTF-8.
            Some(label) => {
                let encoding = Encoding::for_label_no_replacement(label.as_bytes());
                (encoding.ok_or_else(|| error(format_args!("the encoding {label:?} is unknown")))?.output_encoding(), 0)
            }
            None => (UTF_8, 0),
        },
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).ok_or_else(|| {
        let valid = if encoding == UTF_8 { &bytes[..Encoding::utf8_valid_up_to(bytes)] } else { bytes };
        let line = 1 + valid.iter().filter(|byte| **byte == b'\n').count();
        error(format_args!("line {line} is not valid {}", encoding.name()))
    })
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let end = declaration.iter().take(200).position(|byte| *byte == b'>')?;
    std::str::from_utf8(&declaration[..end]).ok()?.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}
