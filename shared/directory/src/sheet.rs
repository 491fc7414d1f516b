//! Users in CSV, as a spreadsheet saves it and opens it.

use std::borrow::Cow;
use std::collections::HashSet;

use serde_json::{Map, Value, json};

use crate::model::Profile;

/// The keys of a user that can be columns. Keys for XML encryption do not belong in a spreadsheet.
const COLUMNS: [&str; 13] = [
    "id",
    "name",
    "public_identity",
    "organization",
    "role",
    "max_affiliations",
    "max_calls",
    "max_authorizations",
    "alert_group",
    "implicit_affiliations",
    "aliases",
    "allow",
    "home",
];
const LISTS: [&str; 3] = ["implicit_affiliations", "aliases", "allow"];
/// A spreadsheet takes a cell that starts with one of these for a formula.
const FORMULA: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];
/// How far down the header is looked for.
const MAX_PREAMBLE: usize = 20;

fn column(heading: &str) -> Option<&'static str> {
    let words: Vec<&str> = heading.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    match words.join("_").to_lowercase().as_str() {
        "mcptt_id" | "user_id" => Some("id"),
        "public_user_identity" | "impu" => Some("public_identity"),
        "display_name" => Some("name"),
        "organisation" => Some("organization"),
        "participant_type" => Some("role"),
        "permissions" => Some("allow"),
        name => COLUMNS.into_iter().find(|known| *known == name),
    }
}

fn records(text: &str, separator: u8) -> csv::StringRecordsIntoIter<&[u8]> {
    let mut reader = csv::ReaderBuilder::new();
    reader
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(separator)
        .from_reader(text.as_bytes())
        .into_records()
}

/// Hands on each row with its line number, and gives the keys that the columns set. A user's others stay as they are.
///
/// The header is the first row with an `id` column, and shows the separator.
pub fn read(
    text: &str,
    mut take: impl FnMut(u64, Map<String, Value>) -> Result<(), String>,
) -> Result<Vec<&'static str>, String> {
    let is_header = |row: &csv::Result<csv::StringRecord>| {
        row.as_ref().is_ok_and(|row| row.iter().any(|cell| column(cell) == Some("id")))
    };
    let found = b",;\t|".iter().filter_map(|separator| {
        Some((records(text, *separator).take(MAX_PREAMBLE).position(|row| is_header(&row))?, *separator))
    });
    let (skipped, separator) = found
        .min_by_key(|(skipped, _)| *skipped)
        .ok_or("it is not JSON or XML, and no row of it is a CSV header with an id column")?;
    let mut rows = records(text, separator).skip(skipped).map(|row| row.map_err(|error| error.to_string()));
    let (header, mut seen) = (rows.next().transpose()?.unwrap_or_default(), HashSet::new());
    let mut columns = Vec::new();
    for heading in &header {
        columns.push(match column(heading) {
            Some(key) if !seen.insert(key) => return Err(format!("the column {key} appears twice")),
            None if !heading.is_empty() => {
                return Err(format!("{heading:?} is not a column; the known ones are {}", COLUMNS.join(", ")));
            }
            key => key,
        });
    }
    // The reader's own count is off after CR LF and after an empty line.
    let (mut line, mut counted, ending) = (1, 0, if text.contains('\n') { '\n' } else { '\r' });
    for row in rows {
        let (row, mut fields) = (row?, Map::new());
        let rest = text[row.position().map_or(counted, |at| at.byte() as usize)..].trim_start_matches(['\r', '\n']);
        line += text[counted..text.len() - rest.len()].matches(ending).count() as u64;
        counted = text.len() - rest.len();
        for (index, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            let Some(Some(key)) = columns.get(index) else {
                return Err(format!(
                    "line {line}: {cell:.40?} lies in a column without a heading; is a separator not quoted?"
                ));
            };
            // The reader takes an unclosed quotation mark to run to the end.
            if cell.lines().skip(1).any(|rest| rest.contains("sip:"))
                && (!LISTS.contains(key) || text.matches('"').count() % 2 == 1)
            {
                return Err(format!("line {line}: {key}: a quotation mark is not closed"));
            }
            fields.insert((*key).into(), value(key, cell, separator));
        }
        if !fields.is_empty() && row != header {
            take(line, fields)?;
        }
    }
    Ok(columns.into_iter().flatten().collect())
}

fn value(key: &str, cell: &str, separator: u8) -> Value {
    let cell =
        cell.strip_prefix('\'').filter(|rest| rest.trim_start_matches('\'').starts_with(FORMULA)).unwrap_or(cell);
    match key {
        // A URI may hold a semicolon of its own.
        _ if LISTS.contains(&key) => {
            let cell = cell.replace(";sip:", " sip:").replace("; ", " ");
            let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | '|') || (c == ';' && key == "allow");
            json!(cell.split(is_separator).filter(|item| !item.is_empty()).collect::<Vec<_>>())
        }
        "home" => json!(cell.to_lowercase()),
        // Where the semicolon separates, the comma is the decimal mark.
        _ if key.starts_with("max_") && separator == b';' => {
            json!(cell.strip_suffix(",0").or(cell.strip_suffix(",00")).unwrap_or(cell))
        }
        _ => json!(cell),
    }
}

/// A cell that a spreadsheet shows as this text.
pub fn as_text(cell: &str) -> Cow<'_, str> {
    if cell.trim_start_matches('\'').starts_with(FORMULA) { format!("'{cell}").into() } else { cell.into() }
}

/// With the byte-order mark by which spreadsheets know UTF-8.
pub fn write(users: &[Profile], mut out: impl std::io::Write) -> anyhow::Result<()> {
    out.write_all("\u{FEFF}".as_bytes())?;
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(COLUMNS)?;
    for user in users {
        let user = serde_json::to_value(user)?;
        let cell = |key| match &user[key] {
            Value::Null => String::new(),
            Value::String(text) => as_text(text).into_owned(),
            Value::Array(items) => items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
            other => other.to_string(),
        };
        writer.write_record(COLUMNS.map(cell))?;
    }
    Ok(writer.flush()?)
}
