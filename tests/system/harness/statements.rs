//! Keeps the statements that the tests' servers have run, for `tests/sql`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// A statement is logged only once it has been parsed and planned against the schema.
pub const SETTINGS: &str = "\nlog_statement = 'all'\nlog_parameter_max_length = 0\n";

/// The lines of a log entry after its first are indented.
fn entries(log: &str) -> impl Iterator<Item = &str> {
    let ends = log.match_indices('\n').map(|(at, _)| at + 1).filter(|end| !log[*end..].starts_with('\t'));
    ends.scan(0, |start, end| Some(&log[std::mem::replace(start, end)..end]))
}

fn statement(entry: &str) -> Option<&str> {
    let (_, text) = entry.split_once("LOG:  ")?;
    text.strip_prefix("statement: ").or_else(|| Some(text.strip_prefix("execute ")?.split_once(": ")?.1))
}

pub fn without(log: &str) -> String {
    entries(log).filter(|entry| statement(entry).is_none()).collect()
}

pub fn keep(log: &Path) {
    let log = String::from_utf8_lossy(&fs::read(log).unwrap_or_default()).into_owned();
    let distinct: BTreeSet<&str> = entries(&log).filter_map(statement).collect();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("statements");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(uuid::Uuid::new_v4().to_string()), Vec::from_iter(distinct).join("\0")).unwrap();
}
