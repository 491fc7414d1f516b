//! Users in CSV, as a spreadsheet opens it.

use std::borrow::Cow;

use serde_json::Value;

use super::columns::USER_KEYS;
use crate::Profile;

/// A spreadsheet takes a cell that starts with one of these for a formula.
const FORMULA: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// The reverse of [`as_text`].
pub fn without_guard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| rest.trim_start_matches('\'').starts_with(FORMULA)).unwrap_or(cell)
}

/// A cell that a spreadsheet shows as this text.
pub fn as_text(cell: &str) -> Cow<'_, str> {
    if cell.trim_start_matches('\'').starts_with(FORMULA) { format!("'{cell}").into() } else { cell.into() }
}

/// With the byte-order mark by which spreadsheets know UTF-8.
pub fn write(users: &[Profile], mut out: impl std::io::Write) -> anyhow::Result<()> {
    out.write_all("\u{FEFF}".as_bytes())?;
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(USER_KEYS)?;
    for user in users {
        let user = serde_json::to_value(user)?;
        let cell = |key| match &user[key] {
            Value::Null => String::new(),
            Value::String(text) => as_text(text).into_owned(),
            Value::Array(items) => items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
            other => other.to_string(),
        };
        writer.write_record(USER_KEYS.map(cell))?;
    }
    Ok(writer.flush()?)
}
