//! Makes users, groups and memberships of a sheet's rows.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};

use serde_json::{Value, json};
use tocsin_mcptt::McpttId;

use super::columns::Kind;
use super::header::Header;
use super::write::without_guard;
use super::{Mapping, Member, MemberList, OtherColumn, Row};
use crate::files::json::entry_of;
use crate::files::visible::is_uri;
use crate::files::{DirectoryFile, Format, quoted, some_of, visible};
use crate::{Group, GroupDocument, Profile};

const LISTS: [&str; 5] = ["implicit_affiliations", "aliases", "allow", "groups", "members"];
const YES: [&str; 17] =
    ["x", "×", "✓", "✔", "✗", "✘", "☑", "☒", "✅", "1", "1.0", "y", "yes", "true", "ja", "oui", "sí"];
const NO: [&str; 13] = ["", "-", "–", "☐", "0", "0.0", "n", "no", "false", "nee", "nei", "nein", "non"];

struct Sheet<'a> {
    file: &'a mut DirectoryFile,
    header: &'a Header,
    mapping: &'a Mapping,
    has_decimal_comma: bool,
    /// The member lists that cells have named, as indices into the file's.
    lists: HashMap<String, usize>,
    groups: HashSet<String>,
}

/// The first of the rows is the header's.
pub fn read<'a>(
    file: &mut DirectoryFile,
    header: &Header,
    mut rows: impl Iterator<Item = Result<Row<'a>, String>>,
    mapping: &Mapping,
    has_decimal_comma: bool,
) -> Result<(), String> {
    let Some(headings) = rows.next().transpose()? else { return Ok(()) };
    let mut sheet = Sheet { file, header, mapping, has_decimal_comma, lists: HashMap::new(), groups: HashSet::new() };
    header
        .check()
        .and_then(|()| sheet.begin(headings.number))
        .map_err(|cause| format!("{}: {cause}", sheet.file.line(headings.number)))?;
    let (mut unheaded, mut has_exact_row, mut too_long, mut too_short) = (BTreeSet::new(), false, None, Vec::new());
    let (mut last, mut full_rows, mut cut_short) = (headings.number, 0, Vec::new());
    for row in rows {
        let row = row?;
        // A printed report has its header on every page.
        if row.cells == headings.cells {
            continue;
        }
        for cell in row.cells.iter().filter(|cell| headings.cell(cell.column).is_none()) {
            if sheet.file.format == Format::Csv
                && headings.cells.first().is_some_and(|first| first.column < cell.column)
            {
                let text = quoted(&cell.text);
                return Err(format!(
                    "line {}: {text} lies in a column without a heading; is a separator not quoted?",
                    row.number
                ));
            }
            unheaded.insert(cell.column + 1);
        }
        has_exact_row |= row.width == headings.width;
        too_long = too_long.or((row.width > headings.width).then_some(row.number));
        too_short.extend((row.width < headings.width && too_short.len() < 2).then_some(row.number));
        full_rows += usize::from(row.width == headings.width);
        cut_short.extend((row.width + 1 < headings.width).then_some(row.number));
        last = row.number;
        sheet.take(&row).map_err(|cause| format!("{}: {cause}", sheet.file.line(row.number)))?;
    }
    if let Some(line) = too_long.filter(|_| has_exact_row) {
        let cause = format!("line {line}: it has more cells than the header; is a separator not quoted?");
        // Cells that have slipped into a column that is left aside would go unnoticed.
        if header.columns().len() < headings.cells.len() {
            return Err(cause);
        }
        file.doubt = Some(cause);
    }
    if has_exact_row && too_short == [last] {
        file.doubt =
            Some(format!("line {last}: only this last row has fewer cells than the header; is the file cut off?"));
    } else if let Some(line) = cut_short.first().filter(|_| 10 * cut_short.len() <= full_rows) {
        // Where many are short, a program has left the empty cells out.
        file.doubt = Some(format!("line {line}: it has fewer cells than nearly all other rows; is it broken in two?"));
    }
    if !unheaded.is_empty() {
        let numbers = some_of(unheaded.iter().map(usize::to_string));
        file.notes.push(format!("the columns of these numbers have no heading, and are left aside: {numbers}"));
    }
    Ok(())
}

impl Sheet<'_> {
    fn has(&self, key: &str) -> bool {
        self.header.sources.contains_key(key)
    }

    fn allows_by_role(&self) -> bool {
        self.header.kind == Kind::Users && self.mapping.has_roles() && self.has("role")
    }

    fn begin(&mut self, line: u64) -> Result<(), String> {
        let (kind, mut aside) = (self.header.kind, Vec::new());
        let is_set = |key: &&str| self.has(key) || (*key == "allow" && self.allows_by_role());
        self.file.keys = Some(kind.entry_keys().iter().copied().filter(is_set).collect());
        (self.file.holds.users, self.file.holds.groups) = (kind == Kind::Users, kind == Kind::Groups);
        self.file.holds.memberships = kind == Kind::Members || self.has("groups") || self.has("members");
        self.file.may_be_grid = kind == Kind::Users && !self.header.says_more_than(&["name", "affiliated"]);
        self.file.unless_grid.clone_from(&self.header.lacks);
        for (_, heading) in &self.header.others {
            let objection = kind.objection_to(heading).map(|why| format!("{} is not a column; {why}", quoted(heading)));
            match kind {
                Kind::Users => {
                    let column = Some(OtherColumn { objection, other_text: None });
                    self.file.member_lists.push(MemberList {
                        groups: heading.clone(),
                        line,
                        members: Vec::new(),
                        column,
                    });
                }
                Kind::Members if !self.has("user") && is_uri(heading) => {}
                _ => aside.push(objection.map_or_else(|| Ok(quoted(heading)), Err)?),
            }
        }
        self.file
            .notes
            .extend((!aside.is_empty()).then(|| format!("these columns are left aside: {}", some_of(aside))));
        Ok(())
    }

    /// Empty if the sheet does not give the key.
    fn text<'r>(&self, row: &'r Row, key: &str) -> Result<Cow<'r, str>, String> {
        let Some(source) = self.header.sources.get(key) else { return Ok("".into()) };
        let cell = |column: &usize| match row.cell(*column) {
            Some(cell) => {
                cell.fault.map_or(Ok(without_guard(&cell.text)), |it| Err(format!("{} is {it}", quoted(&cell.text))))
            }
            None => Ok(""),
        };
        let text = match source.columns().next().filter(|_| LISTS.contains(&key) && source.makes_uri()) {
            Some(column) => cell(column).and_then(|cell| {
                let each = cell.split([',', ';', '|', '\n']).map(|item| source.fill(|_| Ok(item.trim())));
                Ok(each.collect::<Result<Vec<_>, _>>()?.join(" ").into())
            }),
            None => source.fill(cell),
        };
        match text {
            // Two stray quotation marks have made one cell of several rows.
            Ok(text) if !LISTS.contains(&key) && text.lines().skip(1).any(|rest| rest.contains("sip:")) => {
                Err(format!("{key}: a quotation mark is not closed"))
            }
            text => text.map_err(|cause| format!("{key}: {cause}")),
        }
    }

    fn mark(&self, row: &Row, key: &str) -> Result<bool, String> {
        let text = self.text(row, key)?;
        mark(&text).ok_or_else(|| format!("{key}: {} is not yes or no", quoted(&text)))
    }

    fn fields(&self, row: &Row) -> Result<Vec<(String, Value)>, String> {
        let mut fields = Vec::new();
        for key in self.header.kind.entry_keys().iter().copied().filter(|key| self.has(key)) {
            let text = self.text(row, key)?;
            let value = match key {
                _ if text.is_empty() => continue,
                "id" if !is_uri(&text) => return Err(format!("id: {}", not_an_id(&text))),
                _ if LISTS.contains(&key) => json!(items(&text)),
                "home" => json!(text.to_lowercase()),
                "disabled" | "preconfigured_only" => json!(self.mark(row, key)?),
                _ if self.has_decimal_comma && (key.starts_with("max_") || key.ends_with("_seconds")) => {
                    json!(text.strip_suffix(",0").or(text.strip_suffix(",00")).unwrap_or(&text))
                }
                _ => json!(text),
            };
            fields.push((key.to_owned(), value));
        }
        Ok(fields)
    }

    /// An ID, or a staff number of which the mapping makes one.
    fn user(&self, text: &str) -> Result<McpttId, String> {
        let id = match self.mapping.template(Kind::Users, "id").filter(|template| template.makes_uri()) {
            _ if text.is_empty() => return Err("it is required".into()),
            Some(template) => template.fill(|_| Ok(text))?,
            None if is_uri(text) => text.into(),
            None => return Err(not_an_id(text)),
        };
        visible(&id).parse().map_err(|error| format!("{error}"))
    }

    fn take(&mut self, row: &Row) -> Result<(), String> {
        let (line, affiliated) =
            (row.number, self.has("affiliated").then(|| self.mark(row, "affiliated")).transpose()?);
        let member = |user| Member { user, line, affiliated };
        match self.header.kind {
            Kind::Users => {
                let user = member(self.take_user(row)?);
                self.take_crosses(row, &user);
                let groups = self.text(row, "groups")?;
                if !groups.is_empty() {
                    self.list(&groups, line).push(user);
                }
            }
            Kind::Groups => {
                let (group, users) = (self.take_group(row)?, items(&self.text(row, "members")?));
                let members = users.iter().map(|user| self.user(user).map(member)).collect::<Result<Vec<_>, _>>();
                if self.has("members") {
                    self.list(&group, line).extend(members.map_err(|cause| format!("members: {cause}"))?);
                }
            }
            Kind::Members => {
                let (group, users) = (self.text(row, "group")?, self.users_of_group(row)?);
                if group.is_empty() {
                    return Err("group: it is required".into());
                }
                self.list(&group, line).extend(users.into_iter().map(member));
            }
        }
        Ok(())
    }

    fn take_user(&mut self, row: &Row) -> Result<McpttId, String> {
        let mut user: Profile = entry_of(self.fields(row)?)?;
        if self.allows_by_role() {
            user.allow.extend(self.mapping.permissions_of(user.role.as_ref().map_or("", |role| role.as_str()))?);
        }
        self.file.lines.push(row.number);
        if self.file.users.push(&user) { Ok(user.id) } else { Err(format!("{} appears earlier", user.id)) }
    }

    /// The lists of the other columns are the file's first.
    fn take_crosses(&mut self, row: &Row, user: &Member) {
        for cell in &row.cells {
            let Ok(index) = self.header.others.binary_search_by_key(&cell.column, |(column, _)| *column) else {
                continue;
            };
            let MemberList { members, column: Some(column), .. } = &mut self.file.member_lists[index] else { continue };
            match mark(&cell.text) {
                Some(is_member) => members.extend(is_member.then(|| user.clone())),
                None => _ = column.other_text.get_or_insert_with(|| (row.number, quoted(&cell.text))),
            }
        }
    }

    fn take_group(&mut self, row: &Row) -> Result<String, String> {
        let document: GroupDocument = entry_of(self.fields(row)?)?;
        let id = document.id.to_string();
        self.file.lines.push(row.number);
        self.file.groups.push(Group { document, members: HashSet::new(), affiliated: Vec::new() });
        if self.groups.insert(id.clone()) { Ok(id) } else { Err(format!("{id} appears earlier")) }
    }

    /// The one in the `user` column, or those whose own columns have a cross.
    fn users_of_group(&self, row: &Row) -> Result<Vec<McpttId>, String> {
        if self.has("user") {
            return Ok(vec![self.user(&self.text(row, "user")?).map_err(|cause| format!("user: {cause}"))?]);
        }
        let mut users = Vec::new();
        for (cell, heading) in
            self.header.others.iter().filter(|(_, it)| is_uri(it)).filter_map(|(at, it)| Some((row.cell(*at)?, it)))
        {
            if mark(&cell.text).ok_or_else(|| format!("{}: {} is not a cross", quoted(heading), quoted(&cell.text)))? {
                users.push(self.user(heading)?);
            }
        }
        Ok(users)
    }

    fn list(&mut self, groups: &str, line: u64) -> &mut Vec<Member> {
        let lists = &mut self.file.member_lists;
        let index = *self.lists.entry(groups.to_owned()).or_insert_with(|| {
            lists.push(MemberList { groups: groups.to_owned(), line, members: Vec::new(), column: None });
            lists.len() - 1
        });
        &mut lists[index].members
    }
}

fn not_an_id(text: &str) -> String {
    format!("{} is not a SIP or tel URI; a --mapping can make one of it", quoted(text))
}

fn mark(text: &str) -> Option<bool> {
    let is_among =
        |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim_end_matches('\u{FE0F}')));
    if is_among(&YES) { Some(true) } else { is_among(&NO).then_some(false) }
}

/// The items of a list. A URI may hold a semicolon of its own, before a parameter or within its user part.
fn items(cell: &str) -> Vec<String> {
    let mut items = Vec::new();
    for word in cell.split(|it: char| it.is_whitespace() || matches!(it, ',' | '|')) {
        let mut is_in_uri = false;
        for piece in word.split(';').filter(|piece| !piece.is_empty()) {
            let goes_on = is_in_uri && !is_uri(piece) && (piece.contains(['=', '@']) || ["lr", "gr"].contains(&piece));
            match items.last_mut().filter(|_| goes_on) {
                Some(uri) => *uri = format!("{uri};{piece}"),
                None => items.push(piece.to_owned()),
            }
            is_in_uri = goes_on || is_uri(piece);
        }
    }
    items
}
