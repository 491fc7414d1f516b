//! Finds a sheet's header, and from it what the rows are and which column gives which key.

use std::collections::{BTreeMap, BTreeSet};

use super::columns::{Kind, squeezed};
use super::template::Template;
use super::{Mapping, Row};
use crate::files::visible::is_uri;
use crate::files::{quoted, some_of};

/// How far down the header is looked for.
pub const MAX_PREAMBLE: usize = 20;

#[derive(Clone)]
pub struct Header {
    pub kind: Kind,
    pub sources: BTreeMap<&'static str, Template<usize>>,
    /// A column that the mapping asks for and the sheet lacks. Only a grid can do without it.
    pub lacks: Option<String>,
    /// The numbers and headings of the columns that give no key, unless the mapping ignores them.
    pub others: Vec<(usize, String)>,
    fault: Option<String>,
    /// Whether the mapping has made it.
    is_mapped: bool,
}

/// The cells of a row that may be a header, each with its column and its squeezed text.
struct Headings<'a> {
    cells: Vec<(usize, &'a str, String)>,
    mapping: &'a Mapping,
}

/// Of a sheet's first rows, the one that has the most known columns. `title` is the name of the file or the sheet.
pub fn find(rows: &[Row], mapping: &Mapping, title: &str) -> Option<(usize, Header)> {
    let found = rows.iter().enumerate().filter_map(|(index, row)| {
        let cells = row.cells.iter().map(|cell| (cell.column, &*cell.text, squeezed(&cell.text)));
        Some((index, Headings { cells: cells.collect(), mapping }.choose(title)?))
    });
    found.min_by_key(|(_, header)| std::cmp::Reverse(header.columns().len()))
}

/// For a sheet in which none is found.
pub fn advice(rows: &[Row]) -> String {
    let widest = rows.iter().min_by_key(|row| std::cmp::Reverse(row.cells.len()));
    let headings = some_of(widest.iter().flat_map(|row| &row.cells).map(|cell| quoted(&cell.text)));
    format!(
        "no row of it is a header with an id column, or with group and user. If its headings are {headings}, \
         pass a --mapping that says which gives the ID, as in [users] id = \"sip:{{Staff no}}@example.org\""
    )
}

impl Header {
    pub fn columns(&self) -> BTreeSet<usize> {
        self.sources.values().flat_map(Template::columns).copied().collect()
    }

    fn has(&self, key: &str) -> bool {
        self.sources.contains_key(key)
    }

    /// Whether any key but these comes from a column other than the ID's.
    pub fn says_more_than(&self, keys: &[&str]) -> bool {
        let of_id = Vec::from_iter(self.sources.get("id").into_iter().flat_map(Template::columns));
        let mut others = self.sources.iter().filter(|(key, _)| !keys.contains(key));
        others.any(|(_, source)| source.columns().any(|column| !of_id.contains(&column)))
    }

    pub fn check(&self) -> Result<(), String> {
        let cannot_be_grid = self.kind != Kind::Users || self.says_more_than(&["name", "affiliated"]);
        self.fault.clone().or(self.lacks.clone().filter(|_| cannot_be_grid)).map_or(Ok(()), Err)
    }
}

impl Headings<'_> {
    fn all(&self, heading: &str) -> impl Iterator<Item = usize> {
        let wanted = squeezed(heading);
        // Such a heading as "#" is all punctuation.
        let is_it = move |text: &str, found: &str| found == wanted && (!found.is_empty() || text == heading.trim());
        self.cells.iter().filter(move |(_, text, found)| is_it(text, found)).map(|(column, ..)| *column)
    }

    fn choose(&self, title: &str) -> Option<Header> {
        let [users, groups, members] = [Kind::Users, Kind::Groups, Kind::Members].map(|kind| self.read(kind));
        let is_whole = |header: &Header| header.has("id") && header.is_mapped && header.lacks.is_none();
        let refers_to_users = ["user", "member"].iter().any(|heading| self.all(heading).next().is_some());
        let says_more = users.has("id") && users.says_more_than(&["name", "groups", "affiliated"]);
        let is_staff = says_more || (users.has("id") && users.has("name") && users.lacks.is_none());
        let is_members = members.has("group")
            && members.has("user")
            && match members.is_mapped {
                true => !says_more || !members.columns().is_subset(&users.columns()),
                false => refers_to_users || !is_staff,
            };
        // Such a grid has a row for each group, and a column for each user.
        let is_grid = members.has("group") && !users.has("id") && self.cells.iter().any(|(_, text, _)| is_uri(text));
        let is_groups = groups.has("id")
            && !is_whole(&users)
            && (!users.has("id")
                || is_whole(&groups)
                || (!users.is_mapped && !users.says_more_than(&["name", "allow", "home", "affiliated"]) && {
                    let is_titled = ["groups", "talkgroups"].contains(&squeezed(title).as_str());
                    is_titled || groups.says_more_than(&["name", "allow", "home", "affiliated"])
                }));
        match () {
            () if is_members || is_grid => Some(members),
            () if is_groups => Some(groups),
            () => users.has("id").then_some(users),
        }
    }

    /// The row as the header of this kind of sheet.
    fn read(&self, kind: Kind) -> Header {
        let (sources, others, is_mapped) = (BTreeMap::new(), Vec::new(), self.is_mapped(kind));
        let mut header = Header { kind, sources, lacks: None, others, fault: None, is_mapped };
        for (key, template) in
            kind.keys().filter(|_| is_mapped).filter_map(|key| Some((key, self.mapping.template(kind, key)?)))
        {
            if let Some(text) = template.constant().filter(|text| self.all(text).next().is_some()) {
                header.fault = Some(format!(
                    "the mapping gives every row the {key} {}; for the column, put it in braces",
                    quoted(text)
                ));
            }
            if let Some(heading) = template.columns().find(|heading| self.all(heading).count() > 1) {
                header.fault = Some(format!("the column {} appears twice", quoted(heading)));
            }
            match template.bind(|heading| self.all(heading).next()) {
                Ok(source) => _ = header.sources.insert(key, source),
                Err(heading) => {
                    header.lacks =
                        Some(format!("the mapping takes {key} from the column {}, which is not there", quoted(heading)))
                }
            }
        }
        // A sheet of members may have the same staff numbers as that of the users.
        let of_users =
            self.mapping.template(Kind::Users, "id").filter(|_| kind == Kind::Members && !header.has("user"));
        header
            .sources
            .extend(of_users.and_then(|it| Some(("user", it.bind(|heading| self.all(heading).next()).ok()?))));
        let mapped = header.columns();
        for key in kind.keys().filter(|key| !is_mapped || self.mapping.template(kind, key).is_none()) {
            let known = Vec::from_iter(kind.headings(key).filter(|heading| !self.mapping.ignores(heading)));
            let mut found =
                known.iter().flat_map(|heading| self.all(heading)).filter(|column| !mapped.contains(column));
            let Some(column) = found.next().filter(|_| !header.has(key)) else { continue };
            // Beside an ID, a column such as "User" or "Group" holds a name.
            let is_id = ["id", "user", "group"].contains(&key);
            if known.iter().any(|heading| self.all(heading).count() > 1) || (found.next().is_some() && !is_id) {
                header.fault = Some(format!("the column {key} appears twice"));
            }
            header.sources.insert(key, Template::of(column));
        }
        let used = header.columns();
        let others =
            self.cells.iter().filter(|(column, text, _)| !used.contains(column) && !self.mapping.ignores(text));
        header.others = others.map(|(column, text, _)| (*column, (*text).to_owned())).collect();
        header
    }

    /// A section of the mapping is for the sheets that have the columns of its IDs or, if it has none, any of its columns.
    fn is_mapped(&self, kind: Kind) -> bool {
        let is_there = |heading: &String| self.all(heading).next().is_some();
        let templates = Vec::from_iter(kind.keys().filter_map(|key| Some((key, self.mapping.template(kind, key)?))));
        let of_ids = templates.iter().filter(|(key, _)| ["id", "user", "group"].contains(key));
        let of_ids = Vec::from_iter(of_ids.flat_map(|(_, template)| template.columns()));
        let of_all = Vec::from_iter(templates.iter().flat_map(|(_, template)| template.columns()));
        match of_ids.is_empty() {
            false => of_ids.into_iter().all(is_there),
            true => !templates.is_empty() && (of_all.is_empty() || of_all.into_iter().any(is_there)),
        }
    }
}
