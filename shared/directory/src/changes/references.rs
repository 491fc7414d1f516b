//! Finds the groups that sheets name: by their ID, their name, or what stands between `sip:` and `@` in their ID.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use sqlx::PgConnection;
use tocsin_database::parsed;
use tocsin_mcptt::GroupId;
use tocsin_mcptt::criteria::name_key;

use crate::files::sheets::{MemberList, is_near, squeezed};
use crate::files::{quoted, some_of};
use crate::{DirectoryFile, FileError};

/// What separates the groups in a cell. Each is tried only where the text is no group as it stands.
const SEPARATORS: [&[char]; 3] = [&[';', '|', '\n'], &[','], &[' ']];

/// A file, with what it means in the light of the others and of the directory.
pub struct Resolved<'a> {
    pub file: &'a DirectoryFile,
    /// Its rows only refer to users, and it is no list of them.
    pub is_grid: bool,
    pub lists: Vec<(GroupId, &'a MemberList)>,
    pub holds_memberships: bool,
}

impl std::ops::Deref for Resolved<'_> {
    type Target = DirectoryFile;

    fn deref(&self) -> &DirectoryFile {
        self.file
    }
}

pub async fn resolve<'a>(
    connection: &mut PgConnection,
    files: &'a [DirectoryFile],
    is_sync: bool,
    notes: &mut Vec<String>,
) -> Result<Vec<Resolved<'a>>> {
    let mut stored = Vec::new();
    let doubts = files.iter().filter_map(|file| Some((file, file.doubt.clone()?)));
    for (file, doubt) in doubts.chain(areas_named_twice(files)) {
        if is_sync {
            return Err(file.error(doubt).into());
        }
        notes.push(format!("{}: {doubt}", file.name));
    }
    if files.iter().any(|file| !file.member_lists.is_empty()) {
        let rows: Vec<(String, Option<String>)> =
            sqlx::query_as("SELECT id, document->>'name' FROM groups").fetch_all(connection).await?;
        stored = rows.into_iter().map(|(id, name)| Ok((parsed(&id)?, name))).collect::<sqlx::Result<_>>()?;
    }
    // Where a sync has the groups, the others are about to go.
    if is_sync && files.iter().any(|file| file.holds.groups) {
        let listed: HashSet<&GroupId> = files.iter().flat_map(|file| &file.groups).map(|it| &it.document.id).collect();
        stored.retain(|(id, _)| listed.contains(id));
    }
    Ok(resolve_among(files, stored, notes)?)
}

/// A district and a station may share a name, and only the later would be kept.
fn areas_named_twice(files: &[DirectoryFile]) -> Vec<(&DirectoryFile, String)> {
    let mut seen = HashMap::new();
    let all = files.iter().flat_map(|file| file.areas.iter().map(move |area| (file, area)));
    let clashes = all.filter_map(|(file, area)| {
        let (other, _) = seen.insert(area.key(), (file, area)).filter(|(_, earlier)| *earlier != area)?;
        Some((
            file,
            format!("its area {} takes the place of another of that name in {}", quoted(&area.key()), other.name),
        ))
    });
    clashes.collect()
}

/// `stored` has the ID and the name of each group that the directory keeps.
pub fn resolve_among<'a>(
    files: &'a [DirectoryFile],
    stored: Vec<(GroupId, Option<String>)>,
    notes: &mut Vec<String>,
) -> Result<Vec<Resolved<'a>>, FileError> {
    let mut names: HashMap<GroupId, Option<String>> = stored.into_iter().collect();
    for (file, group) in files.iter().flat_map(|file| file.groups.iter().map(move |group| (file, &group.document))) {
        let name = names.entry(group.id.clone()).or_default();
        if file.keys.as_ref().is_none_or(|keys| keys.contains(&"name")) {
            *name = group.name.as_ref().map(|name| name.as_str().to_owned());
        }
    }
    let mut known = Known::default();
    for (id, name) in names {
        for word in name.as_deref().into_iter().chain([id.user()]) {
            known.by_name.entry(name_key(word)).or_default().insert(id.clone());
        }
        known.ids.insert(id);
    }
    files.iter().map(|file| known.resolve(file, notes).map_err(|cause| file.error(cause))).collect()
}

#[derive(Default)]
struct Known {
    ids: HashSet<GroupId>,
    by_name: HashMap<String, BTreeSet<GroupId>>,
}

impl Known {
    fn resolve<'a>(&self, file: &'a DirectoryFile, notes: &mut Vec<String>) -> Result<Resolved<'a>, String> {
        let (mut lists, mut aside, mut has_crosses, mut split) = (Vec::new(), Vec::new(), false, BTreeSet::new());
        for list in &file.member_lists {
            let located = |cause: String| format!("{}: {cause}", file.line(list.line));
            let Some(column) = &list.column else {
                lists.extend(
                    self.all_in(&list.groups, &SEPARATORS, &mut split)
                        .map_err(located)?
                        .into_iter()
                        .map(|group| (group, list)),
                );
                continue;
            };
            // A column of texts may share its heading with a group by chance.
            let is_of_texts = column.other_text.is_some() && list.members.is_empty() && !file.may_be_grid;
            let group = if is_of_texts { None } else { self.one(&list.groups).map_err(located)? };
            match (group, &column.other_text) {
                (Some(_), Some((line, text))) => {
                    return Err(format!("{}: {}: {text} is not a cross", file.line(*line), quoted(&list.groups)));
                }
                (Some(group), None) => {
                    has_crosses = true;
                    lists.push((group, list));
                }
                (None, other_text) => {
                    let is_of_crosses = other_text.is_none() && !list.members.is_empty();
                    let is_meant = list.groups.parse::<GroupId>().is_ok()
                        || (is_of_crosses && self.nearest(&list.groups).is_some());
                    match column.objection.clone().or(is_meant.then(|| self.unknown(&list.groups))) {
                        Some(objection) => return Err(located(objection)),
                        None => aside.push(quoted(&list.groups)),
                    }
                }
            }
        }
        let is_grid = file.may_be_grid && has_crosses;
        if let Some(cause) = file.unless_grid.clone().filter(|_| !is_grid) {
            return Err(cause);
        }
        let aside = (!aside.is_empty()).then(|| format!("these columns are left aside: {}", some_of(aside)));
        let split = (!split.is_empty())
            .then(|| format!("these are no group's name, and are taken for several: {}", some_of(split)));
        notes.extend(aside.iter().chain(&split).chain(&file.notes).map(|note| format!("{}: {note}", file.name)));
        Ok(Resolved { file, is_grid, lists, holds_memberships: file.holds.memberships || is_grid })
    }

    fn one(&self, text: &str) -> Result<Option<GroupId>, String> {
        // A URI takes all after a semicolon for its parameters.
        if let Some(id) = text.parse::<GroupId>().ok().filter(|id| !text.contains(';') || id.as_str() == text) {
            return Ok(self.ids.contains(&id).then_some(id));
        }
        match self.by_name.get(&name_key(text)) {
            Some(ids) if ids.len() > 1 => Err(format!(
                "{} is the name of {}; give the ID",
                quoted(text),
                some_of(ids.iter().map(GroupId::to_string))
            )),
            ids => Ok(ids.and_then(BTreeSet::first).cloned()),
        }
    }

    /// `split` gains the names that have been split at blanks.
    fn all_in(&self, text: &str, separators: &[&[char]], split: &mut BTreeSet<String>) -> Result<Vec<GroupId>, String> {
        if let Some(group) = self.one(text)? {
            return Ok(vec![group]);
        }
        let Some((separator, finer)) = separators.split_first() else { return Err(self.unknown(text)) };
        let pieces = text.split(*separator).map(str::trim).filter(|piece| !piece.is_empty());
        let found = pieces.map(|piece| self.all_in(piece, finer, split)).collect::<Result<Vec<_>, _>>();
        split.extend((finer.is_empty() && !text.contains(':')).then(|| quoted(text)));
        // Blanks are more likely part of a name.
        Ok(found
            .map_err(|cause| if finer.is_empty() && !text.contains(':') { self.unknown(text) } else { cause })?
            .concat())
    }

    fn nearest(&self, text: &str) -> Option<&String> {
        let text = squeezed(text);
        let near = self.by_name.keys().filter(|name| is_near(&text, &squeezed(name)));
        near.min_by_key(|name| (strsim::osa_distance(&text, &squeezed(name)), *name))
    }

    fn unknown(&self, text: &str) -> String {
        let advice = self.nearest(text).map(|name| format!("; is {} meant?", quoted(name)));
        format!("{} is not the ID or the name of a group{}", quoted(text), advice.unwrap_or_default())
    }
}
