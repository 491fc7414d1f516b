//! Splits CSV (RFC 4180) into rows.
//!
//! The `csv` crate reads any text as something: it keeps quotation marks that follow a blank, and lets an unclosed one
//! swallow the next rows. Here the first is read as it is meant, and the second is an error with its line.

use std::borrow::Cow;

use super::{Cell, MAX_COLUMNS, Row};
use crate::files::visible;

pub(super) struct Rows<'a> {
    rest: &'a str,
    separator: char,
    line: u64,
    /// How many cells the last row had.
    width: usize,
}

impl<'a> Rows<'a> {
    pub fn new(text: &'a str, separator: char) -> Self {
        Self { rest: text, separator, line: 1, width: 0 }
    }

    /// Takes what comes before the next separator, the end of the line or, with `or_quote`, a quotation mark.
    fn plain(&mut self, or_quote: bool) -> &'a str {
        let end = self.rest.find(|it| it == self.separator || it == '\r' || it == '\n' || (or_quote && it == '"'));
        let taken;
        (taken, self.rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        taken
    }

    fn cell(&mut self, column: usize) -> Result<Cow<'a, str>, &'static str> {
        let (whole, before) = (self.rest, self.plain(true));
        // ="007" is how an export makes a spreadsheet keep the zeros.
        let Some(inner) = self.rest.strip_prefix('"').filter(|_| matches!(visible(before).trim(), "" | "=")) else {
            self.rest = whole;
            let text = self.plain(false).trim();
            // A word processor makes these of quotation marks.
            let inner = text.strip_prefix(['“', '„', '”']).and_then(|it| it.strip_suffix(['”', '“']));
            return Ok(inner.filter(|it| !it.contains(['“', '„', '”'])).unwrap_or(text).into());
        };
        let mut end = 0;
        loop {
            end += inner[end..].find('"').ok_or("a quotation mark is not closed")?;
            if !inner[end + 1..].starts_with('"') {
                break;
            }
            end += 2;
        }
        let text = &inner[..end];
        let lines = text.matches('\n').count() + text.matches('\r').count() - text.matches("\r\n").count();
        // Ditto marks in one column would make one cell of the rows between them.
        let separators = |text: &str| text.matches(self.separator).count();
        let last_line = text.rsplit(['\r', '\n']).next().unwrap_or_default();
        if lines > 0
            && self.width > 2
            && separators(text) == lines * (self.width - 1)
            && separators(last_line) == column
        {
            return Err("a quotation mark is not closed");
        }
        (self.rest, self.line) = (&inner[end + 1..], self.line + lines as u64);
        match (visible(self.plain(false)).trim().is_empty(), lines) {
            (true, _) => Ok(if text.contains('"') { text.replace("\"\"", "\"").into() } else { text.into() }),
            (false, 0) => Err("text follows a closing quotation mark; within a quoted cell, write that mark twice"),
            (false, _) => Err("a quotation mark is not closed"),
        }
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Result<Row<'a>, String>;

    /// After an error it goes on with the next line, which may yet be the header.
    fn next(&mut self) -> Option<Self::Item> {
        let (start, mut row) =
            (Some(self.rest).filter(|it| !it.is_empty())?, Row { number: self.line, cells: Vec::new(), width: 0 });
        let outcome = loop {
            match self.cell(row.width) {
                _ if row.width == MAX_COLUMNS => break Err("it has more columns than a spreadsheet"),
                Ok(text) => row.cells.extend(Cell::new(row.width, text, None)),
                Err(cause) => break Err(cause),
            }
            row.width += 1;
            match self.rest.strip_prefix(self.separator) {
                Some(rest) => self.rest = rest,
                None => break Ok(()),
            }
        };
        if outcome.is_err() {
            (self.rest, self.line) = (start.trim_start_matches(|it| it != '\r' && it != '\n'), row.number);
        }
        self.rest = self.rest.strip_prefix("\r\n").or(self.rest.get(1..)).unwrap_or_default();
        (self.line, self.width) = (self.line + 1, if row.cells.is_empty() { self.width } else { row.width });
        Some(outcome.map_err(|cause| format!("line {}: column {}: {cause}", row.number, row.width + 1)).map(|()| row))
    }
}
