//! Reads the operator's files, without the database. Each error names the file, the entry and the cause.

mod archive;
mod documents;
mod folders;
mod formats;
mod json;
mod listed;
pub mod maps;
pub mod sheets;
mod streaming;
#[cfg(test)]
mod tests;
mod visible;

use std::fmt::Display;

use self::listed::ListedUsers;
use self::sheets::{Mapping, MemberList};
pub use self::visible::visible;
use crate::{Alias, Area, Group, Partner, Service, Webhook};

/// How many things one message names.
const MAX_NAMED: usize = 20;

/// Why a file cannot be imported.
#[derive(Debug, thiserror::Error)]
#[error("{file}: {cause}")]
pub struct FileError {
    file: String,
    cause: String,
}

impl FileError {
    pub(crate) fn new(file: impl Display, cause: impl Display) -> Self {
        Self { file: file.to_string(), cause: cause.to_string() }
    }

    /// What is wrong, without the file's name.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

/// What the operator says about their files.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ReadOptions {
    /// That of text which does not mark or declare its own.
    pub encoding: Option<String>,
    /// How to read sheets.
    pub mapping: Mapping,
    /// The properties that may name an area, before `name`.
    pub name_properties: Vec<String>,
    /// Metres on each side of a line or a point that has no `buffer` of its own. With 0, those are left aside.
    pub buffer: Option<f64>,
    /// The most that a file may have, also once it is unpacked.
    pub max_bytes: u64,
}

impl Default for ReadOptions {
    fn default() -> Self {
        let (mapping, name_properties) = Default::default();
        Self { encoding: None, mapping, name_properties, buffer: None, max_bytes: 512 << 20 }
    }
}

/// The checked contents of one file, or of one sheet of a workbook.
#[derive(Debug, Default)]
pub struct DirectoryFile {
    pub(crate) name: String,
    pub(crate) format: Format,
    pub(crate) holds: Holds,
    pub(crate) service: Service,
    pub(crate) users: ListedUsers,
    pub(crate) groups: Vec<Group>,
    pub(crate) partners: Vec<Partner>,
    pub(crate) areas: Vec<Area>,
    pub(crate) aliases: Vec<Alias>,
    pub(crate) webhooks: Vec<Webhook>,
    /// The only keys that it sets of each user or group, if its format cannot say everything.
    pub(crate) keys: Option<Vec<&'static str>>,
    /// For a sheet: the line of each user or group.
    pub(crate) lines: Vec<u64>,
    pub(crate) member_lists: Vec<MemberList>,
    /// Set for a sheet of users that says so little of them that it may only be a grid of their groups.
    pub(crate) may_be_grid: bool,
    /// What is wrong with it unless it is one.
    pub(crate) unless_grid: Option<String>,
    /// The keys of areas that it names without a shape. A sync leaves those as they are.
    pub(crate) shapeless: Vec<String>,
    /// What the operator should know of how it was read.
    pub(crate) notes: Vec<String>,
    /// A sign that its rows are damaged. An import notes it, and a sync refuses the file.
    pub(crate) doubt: Option<String>,
    /// Of a user's several profiles, this one is to count.
    pub(crate) is_preselected: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Json,
    /// One of 3GPP. It does not say who starts out affiliated.
    Document,
    Csv,
    Workbook,
}

/// The kinds of entry that a file is a list of, even if that list is empty.
#[derive(Debug, Clone, Copy, Default)]
pub struct Holds {
    pub users: bool,
    pub groups: bool,
    pub areas: bool,
    /// As a sheet has them. In other formats they are part of each group.
    pub memberships: bool,
}

impl DirectoryFile {
    fn named(name: impl Display, format: Format) -> Self {
        Self { name: name.to_string(), format, ..Self::default() }
    }

    pub(crate) fn error(&self, cause: impl Display) -> FileError {
        FileError::new(&self.name, cause)
    }

    pub(crate) fn line(&self, number: u64) -> String {
        format!("{} {number}", if self.format == Format::Workbook { "row" } else { "line" })
    }

    /// Where an entry of a section stands.
    pub(crate) fn place(&self, section: &str, index: usize, id: &str) -> String {
        let place = self.lines.get(index).map_or_else(|| format!("{section}[{index}]"), |line| self.line(*line));
        format!("{place} (\"{id}\")")
    }

    /// What it sets, as the audit trail names it, with only the first so many users.
    pub(crate) fn subjects(&self, most_users: usize) -> Vec<String> {
        let mut subjects: Vec<String> =
            (self.service != Service::default()).then(|| "service".into()).into_iter().collect();
        subjects.extend(self.users.ids().take(most_users).map(String::from));
        subjects.extend(self.groups.iter().map(|group| group.document.id.to_string()));
        subjects.extend(self.aliases.iter().map(|alias| alias.id.to_string()));
        subjects.extend(self.partners.iter().map(|partner| partner.domain.clone()));
        subjects.extend(self.areas.iter().map(|area| format!("area:{}", area.key())));
        subjects.extend(self.webhooks.iter().map(|webhook| format!("webhook:{}", webhook.id)));
        subjects
    }
}

/// A user's text within a message: in quotation marks, escaped, and cut off if it is long.
pub(crate) fn quoted(text: &str) -> String {
    format!("{:?}", String::from_iter(text.chars().take(80)))
}

/// The first of these, and how many more there are.
pub(crate) fn some_of(all: impl IntoIterator<Item = String>) -> String {
    let mut all = all.into_iter();
    let named = Vec::from_iter(all.by_ref().take(MAX_NAMED)).join(", ");
    match all.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
