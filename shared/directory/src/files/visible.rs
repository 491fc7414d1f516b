//! Texts that look the same must be the same. Otherwise a pasted ID makes a second user, and a role matches no criteria.

use std::borrow::Cow;

use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use unicode_properties::{GeneralCategory, UnicodeGeneralCategory};

/// Joiners, variation selectors and tags, which change how the letters of some scripts and emoji look.
fn shapes_letters(character: char) -> bool {
    matches!(character, '\u{200C}' | '\u{200D}' | '\u{FE00}'..='\u{FE0F}' | '\u{E0020}'..='\u{E01EF}')
}

fn is_invisible(character: char) -> bool {
    match character {
        // A NUL is a sign of the wrong encoding, and is refused.
        '\0' | '\t' | '\n' | '\r' => false,
        '\u{34F}' | '\u{115F}' | '\u{1160}' | '\u{2800}' | '\u{3164}' | '\u{FFA0}' => true,
        _ if character.is_control() => !character.is_whitespace(),
        _ => shapes_letters(character) || character.general_category() == GeneralCategory::Format,
    }
}

pub fn is_uri(text: &str) -> bool {
    text.split_once(':')
        .is_some_and(|(scheme, _)| ["sip", "sips", "tel"].iter().any(|it| scheme.eq_ignore_ascii_case(it)))
}

/// A text as the directory takes it: without invisible characters, and with accented letters in one form (NFC).
pub fn visible(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return text.into();
    }
    let bare = String::from_iter(text.chars().filter(|it| !is_invisible(*it)).nfc());
    if is_uri(bare.trim()) {
        return bare.replace(char::is_whitespace, " ").into();
    }
    let previous = std::iter::once(' ').chain(text.chars());
    let is_kept = |it: char, previous: char| {
        !is_invisible(it)
            || (shapes_letters(it) && previous >= '\u{590}' && (shapes_letters(previous) || !is_invisible(previous)))
    };
    String::from_iter(
        text.chars().zip(previous).filter(|(it, previous)| is_kept(*it, *previous)).map(|(it, _)| it).nfc(),
    )
    .into()
}

/// The same for every text within a value.
pub fn make_visible(value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Cow::Owned(changed) = visible(text) {
                *text = changed;
            }
        }
        Value::Array(items) => items.iter_mut().for_each(make_visible),
        Value::Object(fields) => fields.values_mut().for_each(make_visible),
        _ => {}
    }
}
