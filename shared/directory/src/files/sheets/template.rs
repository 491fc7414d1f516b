//! How a key's value is made from the cells of a row, as in `sip:{Staff no}@example.org`.

use std::borrow::Cow;

use crate::files::quoted;
use crate::files::visible::is_uri;

/// `C` names a column: by its heading in a mapping, and by its number in a sheet.
#[derive(Debug, Clone)]
pub struct Template<C> {
    start: String,
    /// Each column, with the text after it.
    parts: Vec<(C, String)>,
}

impl<C> Template<C> {
    /// Just what the cell holds.
    pub fn of(column: C) -> Self {
        Self { start: String::new(), parts: vec![(column, String::new())] }
    }

    pub fn columns(&self) -> impl Iterator<Item = &C> {
        self.parts.iter().map(|(column, _)| column)
    }

    /// Its text, if that is the same for every row.
    pub fn constant(&self) -> Option<&str> {
        self.parts.is_empty().then_some(&self.start)
    }

    /// Whether it makes one URI of one cell.
    pub fn makes_uri(&self) -> bool {
        is_uri(&self.start) && self.parts.len() == 1
    }

    /// Empty if all its cells are.
    pub fn fill<'a>(&self, cell: impl Fn(&C) -> Result<&'a str, String>) -> Result<Cow<'a, str>, String> {
        if let ("", [(column, after)]) = (self.start.as_str(), &self.parts[..])
            && after.is_empty()
        {
            return cell(column).map(Cow::from);
        }
        let cells = self.columns().map(cell).collect::<Result<Vec<_>, _>>()?;
        match cells[..] {
            [_, ..] if cells.iter().all(|cell| cell.is_empty()) => return Ok("".into()),
            [whole] if self.makes_uri() && is_uri(whole) => return Ok(whole.into()),
            _ => {}
        }
        let mut text = self.start.clone();
        for (cell, (_, after)) in cells.into_iter().zip(&self.parts) {
            text += &if is_uri(&self.start) { part_of_uri(cell)? } else { cell.into() };
            text += after;
        }
        Ok(text.trim().to_owned().into())
    }
}

/// Blanks are dropped from a number, as in a telephone's, and become hyphens in a name.
fn part_of_uri(cell: &str) -> Result<String, String> {
    let is_number =
        |text: &str| text.chars().all(|it| it.is_ascii_digit() || it.is_whitespace() || "+-().,".contains(it));
    if cell.is_empty() {
        return Err("one of the cells that make it is empty".into());
    }
    if cell.to_ascii_uppercase().split_once("E+").is_some_and(|(digits, power)| is_number(digits) && is_number(power)) {
        return Err(format!("{} has lost digits in a spreadsheet; format its column as text", quoted(cell)));
    }
    // A table with gaps is often exported with every number as a fraction.
    let whole = [".0", ",0", ".00", ",00"].iter().find_map(|zero| cell.strip_suffix(zero));
    let cell = whole.filter(|whole| whole.bytes().all(|byte| byte.is_ascii_digit())).unwrap_or(cell);
    Ok(Vec::from_iter(cell.split_whitespace()).join(if is_number(cell) { "" } else { "-" }))
}

impl Template<String> {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut pieces = text.trim().split('{');
        let start = pieces.next().unwrap_or_default().to_owned();
        let parts =
            pieces.map(|piece| piece.split_once('}').map(|(heading, after)| (heading.into(), after.to_owned())));
        match parts.collect::<Option<Vec<_>>>() {
            Some(parts) if text.matches('}').count() == parts.len() => Ok(Self { start, parts }),
            _ => Err(format!("the braces in {} do not pair up", quoted(text))),
        }
    }

    /// An error gives the first heading that is not found.
    pub fn bind(&self, find: impl Fn(&str) -> Option<usize>) -> Result<Template<usize>, &str> {
        let parts =
            self.parts.iter().map(|(heading, after)| Ok((find(heading).ok_or(heading.as_str())?, after.clone())));
        Ok(Template { start: self.start.clone(), parts: parts.collect::<Result<_, &str>>()? })
    }
}
