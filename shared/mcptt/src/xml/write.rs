use std::borrow::Cow;
use std::fmt::Write;

use super::{Element, is_forbidden};

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

impl Element {
    /// The element as a UTF-8 document without line breaks or element prefixes, which every client reads.
    pub fn to_document(&self) -> String {
        let mut out = String::with_capacity(1024);
        out.push_str(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
        self.write("", &mut out);
        out
    }

    /// What stands between its tags.
    pub fn content(&self) -> String {
        let mut out = escape(&self.text).into_owned();
        self.children.iter().for_each(|child| child.write(&self.namespace, &mut out));
        out
    }

    fn write(&self, inherited: &str, out: &mut String) {
        out.extend(["<", &self.name]);
        if self.namespace != inherited {
            out.extend([" xmlns=\"", &escape(&self.namespace), "\""]);
        }
        for (index, attribute) in self.attributes.iter().enumerate() {
            out.push(' ');
            match attribute.namespace.as_str() {
                "" => {}
                XML_NAMESPACE => out.push_str("xml:"),
                other => drop(write!(out, "xmlns:a{index}=\"{}\" a{index}:", escape(other))),
            }
            out.extend([&attribute.name, "=\"", &escape(&attribute.value), "\""]);
        }
        if self.text.is_empty() && self.children.is_empty() {
            return out.push_str("/>");
        }
        out.extend([">", &escape(&self.text)]);
        self.children.iter().for_each(|child| child.write(&self.namespace, out));
        out.extend(["</", &self.name, ">"]);
    }
}

/// Makes a text safe as XML content or as a double-quoted attribute value.
///
/// Line breaks become references, and characters that XML cannot hold become U+FFFD.
pub fn escape(text: &str) -> Cow<'_, str> {
    fn replacement(character: char) -> Option<&'static str> {
        Some(match character {
            '&' => "&amp;",
            '<' => "&lt;",
            '>' => "&gt;",
            '"' => "&quot;",
            '\t' => "&#9;",
            '\n' => "&#10;",
            '\r' => "&#13;",
            _ if is_forbidden(character) => "\u{FFFD}",
            _ => return None,
        })
    }
    // 0xEF starts U+FFFE and U+FFFF. Without an early exit, the test is made on many bytes at once.
    if !text.bytes().fold(false, |any, byte| any | matches!(byte, 0..32 | b'&' | b'<' | b'>' | b'"' | 0xEF)) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 16);
    for character in text.chars() {
        match replacement(character) {
            Some(replacement) => out.push_str(replacement),
            None => out.push(character),
        }
    }
    out.into()
}
