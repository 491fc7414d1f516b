//! Sheets of users, of groups or of memberships, in CSV or xlsx.

mod columns;
mod csv;
mod entries;
mod header;
mod mapping;
mod template;
#[cfg(test)]
mod tests;
mod workbook;
mod write;

use std::borrow::Cow;
use std::cmp::Reverse;
use std::path::Path;

use tocsin_mcptt::McpttId;

pub use self::columns::{is_near, squeezed};
use self::header::MAX_PREAMBLE;
pub use self::mapping::Mapping;
pub use self::workbook::read_workbook;
pub use self::write::{as_text, write};
use super::{DirectoryFile, Format, ReadOptions, visible};

/// As in a spreadsheet.
const MAX_COLUMNS: usize = 16_384;
const FAILED_FORMULA: &str = "the error of a formula";

/// Users whom a sheet puts in some groups. It may name those in a way that only the directory can make sense of.
#[derive(Debug)]
pub struct MemberList {
    /// What a cell or a heading says.
    pub groups: String,
    /// The first that says so.
    pub line: u64,
    pub members: Vec<Member>,
    /// Set if this is only an unknown column of a sheet of users, which is a grid's if its heading names a group.
    pub column: Option<OtherColumn>,
}

#[derive(Debug, Clone)]
pub struct Member {
    pub user: McpttId,
    pub line: u64,
    /// Whether they start out affiliated, if the sheet says.
    pub affiliated: Option<bool>,
}

#[derive(Debug, Default)]
pub struct OtherColumn {
    /// Why it cannot be left aside.
    pub objection: Option<String>,
    /// The first cell that is neither a cross nor blank, with its line.
    pub other_text: Option<(u64, String)>,
}

#[derive(Debug)]
pub struct Row<'a> {
    number: u64,
    /// Those that are not empty, from left to right.
    cells: Vec<Cell<'a>>,
    /// In CSV, how many there are with the empty ones.
    width: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Cell<'a> {
    column: usize,
    text: Cow<'a, str>,
    /// What it is, if that is of no use as a value.
    fault: Option<&'static str>,
}

impl<'a> Cell<'a> {
    /// Nothing for one that looks empty.
    fn new(column: usize, text: Cow<'a, str>, fault: Option<&'static str>) -> Option<Self> {
        let text: Cow<str> = match (visible(&text), &text) {
            (Cow::Borrowed(_), Cow::Borrowed(text)) => text.trim().into(),
            (changed, _) => changed.trim().to_owned().into(),
        };
        let is_error = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"].contains(&&*text);
        (!text.is_empty()).then(|| Self { column, fault: fault.or(is_error.then_some(FAILED_FORMULA)), text })
    }
}

impl Row<'_> {
    fn cell(&self, column: usize) -> Option<&Cell<'_>> {
        self.cells.binary_search_by_key(&column, |cell| cell.column).ok().map(|index| &self.cells[index])
    }
}

/// The separator is the one with which the header makes the most sense.
pub fn read_csv(file: &mut DirectoryFile, text: &str, options: &ReadOptions) -> Result<(), String> {
    file.format = Format::Csv;
    let title = Path::new(&file.name).file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let rows =
        |separator| csv::Rows::new(text, separator).filter(|row| !row.as_ref().is_ok_and(|row| row.cells.is_empty()));
    let tried = [',', ';', '\t', '|']
        .map(|separator| (separator, Vec::from_iter(rows(separator).take(MAX_PREAMBLE).flatten())));
    let found = tried.iter().filter_map(|(separator, first)| {
        let (index, header) = header::find(first, &options.mapping, &title)?;
        Some((*separator, &first[index], header))
    });
    let Some((separator, row, header)) =
        found.min_by_key(|(_, row, header)| (Reverse(header.columns().len()), row.number, Reverse(row.cells.len())))
    else {
        let all = Vec::from_iter(tried.into_iter().flat_map(|(_, first)| first));
        return Err(format!("it is not JSON or XML, and {}", header::advice(&all)));
    };
    let rows = rows(separator).skip_while(|other| !other.as_ref().is_ok_and(|other| other.number == row.number));
    entries::read(file, &header, rows, &options.mapping, separator == ';')
}
