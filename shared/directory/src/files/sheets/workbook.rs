//! The rows of an xlsx workbook's sheets, with each cell as a person sees it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::columns::squeezed;
use super::header::{self, MAX_PREAMBLE};
use super::{Cell, MAX_COLUMNS, Row, entries};
use crate::files::{DirectoryFile, FileError, Format, ReadOptions, quoted};

type Book<'a> = Xlsx<Cursor<&'a [u8]>>;

/// Each of them is read up to three times.
const MAX_SHEETS: usize = 256;
/// A spreadsheet keeps fifteen digits.
const EXACT_BELOW: f64 = 1e15;

fn damaged(error: XlsxError) -> String {
    format!("it is a damaged workbook: {error}")
}

/// Gives each sheet that has a header. The archive has been measured.
pub fn read_workbook(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Vec<DirectoryFile>, FileError> {
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(|error| FileError::new(name, damaged(error)))?;
    let (sheets, mut files, mut aside) = (book.sheets_metadata().to_vec(), Vec::new(), Vec::new());
    if sheets.len() > MAX_SHEETS {
        return Err(FileError::new(name, format_args!("it has more than {MAX_SHEETS} sheets")));
    }
    let (mut room, mut headers, mut unread) = (options.max_bytes, Vec::new(), Vec::new());
    for sheet in sheets.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
        let title = format!("sheet {}", quoted(&sheet.name));
        let mut file = DirectoryFile::named(format_args!("{name}: {title}"), Format::Workbook);
        let mut headings = BTreeSet::new();
        let why_not = match sheet.visible {
            SheetVisible::Visible => read_sheet(&mut file, &mut book, &sheet.name, options, &mut room, &mut headings),
            _ => Ok(Some("it is hidden".into())),
        };
        match why_not.map_err(|cause| file.error(cause))? {
            None => {
                files.push(file);
                headers.push(headings);
            }
            Some(cause) => {
                unread.push((title.clone(), headings));
                aside.extend((!cause.is_empty()).then_some((title, cause)));
            }
        }
    }
    let Some(first) = files.first_mut() else {
        let causes = Vec::from_iter(aside.iter().take(3).map(|(title, cause)| format!("{title}: {cause}")));
        return Err(FileError::new(name, if causes.is_empty() { "it is empty".into() } else { causes.join(". ") }));
    };
    // With a sheet for each station, one slip in a heading would make leavers of a whole station.
    let is_alike = |texts: &BTreeSet<String>| headers.iter().any(|it| 2 * it.intersection(texts).count() > it.len());
    if let Some((title, _)) = unread.iter().find(|(_, texts)| is_alike(texts)) {
        first.doubt = Some(format!(
            "the workbook's {title} has most headings of another, but none for the ID; correct it, or hide it"
        ));
    }
    first.notes.extend(aside.iter().map(|(title, cause)| format!("the workbook's {title} is left aside: {cause}")));
    Ok(files)
}

/// Gives why the sheet is left aside, if it is; nothing is to be said of an empty one.
///
/// Many cells can share one long text, so their texts are taken from `room` too. `headings` gains those of the header or,
/// without one, the texts of the first rows.
fn read_sheet(
    file: &mut DirectoryFile,
    book: &mut Book,
    name: &str,
    options: &ReadOptions,
    room: &mut u64,
    headings: &mut BTreeSet<String>,
) -> Result<Option<String>, String> {
    // The first row and column of each range of merged cells, with its last row.
    let merged = book.merge_cells_by_sheet_name(name).map_err(damaged)?;
    let merged = BTreeMap::from_iter(merged.iter().filter(|it| it.end.0 > it.start.0).map(|it| (it.start, it.end.0)));
    let uncalculated = uncalculated(book, name).map_err(damaged)?;
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let zeros = Vec::from_iter(reader.styles().iter().map(|style| {
        let code = style.number_format.as_ref().map_or("", |format| &format.format_code);
        if code.bytes().all(|byte| byte == b'0') { code.len().min(30) } else { 0 }
    }));
    let mut cells = std::iter::from_fn(|| reader.next_cell_with_style_id().transpose()).peekable();
    // By column: what a merged cell shows, and down to which row.
    let mut above = BTreeMap::<usize, (Cell, u32)>::new();
    let mut next_row = || {
        let at = cells.peek()?.as_ref().map_or(0, |(cell, _)| cell.get_position().0);
        above.retain(|_, (_, last)| *last >= at);
        let mut row = BTreeMap::new();
        while let Some(next) =
            cells.next_if(|next| next.as_ref().is_ok_and(|(cell, _)| cell.get_position().0 == at) || next.is_err())
        {
            let (cell, style) = match next {
                Ok(next) => next,
                Err(error) => return Some(Err(damaged(error))),
            };
            let (position, column) = (cell.get_position(), cell.get_position().1 as usize);
            let (text, fault) = match uncalculated.contains(&position) {
                true => ("=".into(), Some("a formula without a result; open the workbook and save it")),
                false => shown(cell.get_value(), zeros.get(style).copied().unwrap_or_default()),
            };
            let Some(cell) = Cell::new(column, text, fault).filter(|_| column < MAX_COLUMNS) else { continue };
            above.extend(merged.get(&position).map(|last| (column, (cell.clone(), *last))));
            row.insert(column, cell);
        }
        for (column, (cell, _)) in above.iter().filter(|_| !row.is_empty()).collect::<Vec<_>>() {
            row.entry(*column).or_insert_with(|| cell.clone());
        }
        let Some(left) = room.checked_sub(row.values().map(|cell| cell.text.len() as u64).sum()) else {
            return Some(Err(format!("its cells hold more than {} MiB of text; split it", options.max_bytes >> 20)));
        };
        *room = left;
        Some(Ok(Row { number: u64::from(at) + 1, cells: row.into_values().collect(), width: 0 }))
    };
    let mut rows =
        std::iter::from_fn(&mut next_row).filter(|row| !row.as_ref().is_ok_and(|row| row.cells.is_empty())).fuse();
    let first = rows.by_ref().take(MAX_PREAMBLE).collect::<Result<Vec<_>, _>>()?;
    let found = header::find(&first, &options.mapping, name);
    let candidates = found.as_ref().map_or(&first[..], |(index, _)| &first[*index..=*index]);
    headings.extend(candidates.iter().flat_map(|row| &row.cells).map(|cell| squeezed(&cell.text)));
    let Some((index, header)) = found else {
        return Ok(Some(if first.is_empty() { String::new() } else { header::advice(&first) }));
    };
    entries::read(file, &header, first.into_iter().skip(index).map(Ok).chain(rows), &options.mapping, false)
        .map(|()| None)
}

/// Where a program has written a formula that no spreadsheet has worked out yet. It would pass for an empty cell.
fn uncalculated(book: &mut Book, name: &str) -> Result<BTreeSet<(u32, u32)>, XlsxError> {
    let (mut reader, mut found) = (book.worksheet_cells_reader(name)?, BTreeSet::new());
    while let Some(cell) = reader.next_cell_with_formula_metadata()? {
        found.extend((cell.formula.is_some() && cell.value == DataRef::Empty).then_some(cell.pos));
    }
    Ok(found)
}

/// A cell's text, and what makes it useless as a value. A whole number is shown with at least so many `digits`.
fn shown<'a>(value: &DataRef<'a>, digits: usize) -> (Cow<'a, str>, Option<&'static str>) {
    let date = Some("a date or a time; format its column as text");
    match value {
        DataRef::Empty => ("".into(), None),
        DataRef::SharedString(text) => ((*text).into(), None),
        DataRef::String(text) => (text.clone().into(), None),
        DataRef::Bool(is_set) => (is_set.to_string().into(), None),
        DataRef::Int(number) => (format!("{number:0digits$}").into(), None),
        DataRef::Float(number) => {
            let fault =
                (number.abs() >= EXACT_BELOW).then_some("a number that has lost digits; format its column as text");
            (format!("{number:0digits$}").into(), fault)
        }
        DataRef::DateTime(at) => (at.to_string().into(), date),
        DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone().into(), date),
        DataRef::Error(error) => (error.to_string().into(), Some(super::FAILED_FORMULA)),
    }
}
