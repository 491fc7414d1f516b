//! What serde says of bad input, for someone who does not know Rust.

/// Rewords a message such as `limit: invalid type: string "four", expected u32`. Others stay as they are.
pub fn in_plain_words(message: &str) -> String {
    if let Some((path, rest)) = split_at_start(message, "missing field `")
        && let Some((name, rest)) = rest.split_once('`')
    {
        return format!("{path}{name}: it is required{rest}");
    }
    let starts = ["invalid type: ", "invalid value: ", "unknown variant "];
    let Some((path, rest)) = starts.iter().find_map(|start| split_at_start(message, start)) else {
        return message.into();
    };
    let Some((found, expected)) = rest.rsplit_once(", expected ") else { return message.into() };
    let (expected, position) = expected.split_at(expected.find(" at line ").unwrap_or(expected.len()));
    let found = match found {
        "sequence" => "a list".into(),
        "map" => "an object".into(),
        _ => {
            let mut kinds = ["string ", "integer ", "floating point ", "boolean "].iter();
            kinds.find_map(|kind| found.strip_prefix(kind)).unwrap_or(found).trim_matches('`').to_owned()
        }
    };
    let expected = match expected {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number from 0 up",
        "i32" | "i64" => "a whole number",
        "f32" | "f64" => "a number",
        "a string" | "string or map" => "a text in quotation marks",
        "a boolean" => "true or false",
        "a sequence" => "a list in square brackets",
        _ if expected == "a map" || expected.starts_with("struct ") => "an object in braces",
        _ => expected,
    };
    format!("{path}{found} is not {}{position}", expected.replace('`', "\""))
}

/// Splits where the cause begins with these words: at the start, or after the path of a field.
fn split_at_start<'a>(message: &'a str, words: &str) -> Option<(&'a str, &'a str)> {
    message.split_once(words).filter(|(path, _)| !path.trim_end().contains([' ', '"']))
}

#[test]
fn types_of_rust_become_numbers_texts_and_lists() {
    for (message, plain) in [
        (
            r#"n: invalid type: string "a, expected b", expected u32"#,
            r#"n: "a, expected b" is not a whole number from 0 to 4294967295"#,
        ),
        ("a[0]: invalid type: integer `7`, expected a string", "a[0]: 7 is not a text in quotation marks"),
        (
            "invalid type: sequence, expected struct Key at line 2 column 1",
            "a list is not an object in braces at line 2 column 1",
        ),
        ("home: unknown variant `x`, expected `mcptt` or `iwf`", r#"home: x is not "mcptt" or "iwf""#),
        ("missing field `id`", "id: it is required"),
        (r#"id: "missing field `x`" is not a URI"#, r#"id: "missing field `x`" is not a URI"#),
    ] {
        assert_eq!(in_plain_words(message), plain);
    }
}
