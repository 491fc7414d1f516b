//! Finds the files of an import, and tells their formats apart by what they hold.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use tocsin_mcptt::McpttId;
use tocsin_mcptt::xml::{self, Element};

use crate::file::{DirectoryFile, FileError};
use crate::listed::ListedUsers;
use crate::{Profile, documents};

const MAX_FILE_BYTES: u64 = 512 << 20;
const STREAMED_FROM: u64 = 1 << 20;
const EXTENSIONS: [&str; 4] = ["json", "geojson", "xml", "csv"];
const MAX_FOLDER_DEPTH: usize = 16;

impl DirectoryFile {
    /// Reads a file from disk.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::read_as(path, None)
    }

    /// Reads files, and those in folders. `encoding` is for text that does not mark or declare its own.
    pub fn read_all(paths: &[PathBuf], encoding: Option<&str>) -> Result<Vec<Self>, FileError> {
        let (mut files, mut profiles) = (Vec::new(), BTreeMap::new());
        for path in paths.iter().map(|path| within(path, 0)).collect::<Result<Vec<_>, _>>()?.concat() {
            let file = Self::read_as(&path, encoding)?;
            let Some(user) = file.users.first().filter(|_| file.is_document) else {
                // A later file may correct the profiles, unless it is a document of another kind.
                files.extend((!file.is_document).then(|| gathered(&mut profiles)).flatten());
                files.push(file);
                continue;
            };
            if file.is_preselected || !profiles.get(&user.id).is_some_and(|(_, is_preselected)| *is_preselected) {
                profiles.insert(user.id.clone(), (user, file.is_preselected));
            }
        }
        files.extend(gathered(&mut profiles));
        Ok(files)
    }

    fn read_as(path: &Path, encoding: Option<&str>) -> Result<Self, FileError> {
        let is_large =
            |file: &std::fs::Metadata| file.is_file() && (STREAMED_FROM..=MAX_FILE_BYTES).contains(&file.len());
        if path.metadata().is_ok_and(|file| is_large(&file))
            && let Ok(input) = std::fs::File::open(path)
            && let Some(file) = Self::streamed(&path.display().to_string(), input)
        {
            return Ok(file);
        }
        let mut bytes = Vec::new();
        match std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Err(error) => Err(FileError::new(path.display(), error)),
            Ok(size) if size as u64 > MAX_FILE_BYTES => {
                Err(FileError::new(path.display(), "it is larger than 512 MiB; split it"))
            }
            Ok(_) => Self::parse_as(&path.display().to_string(), &bytes, encoding),
        }
    }

    /// Reads JSON, GeoJSON, XML or CSV. `name` is for error messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, FileError> {
        Self::parse_as(name, bytes, None)
    }

    fn parse_as(name: &str, bytes: &[u8], encoding: Option<&str>) -> Result<Self, FileError> {
        let mut file = Self { name: name.to_owned(), ..Self::default() };
        file.fill(bytes, encoding).map_err(|cause| FileError::new(name, cause))?;
        Ok(file)
    }

    fn fill(&mut self, bytes: &[u8], encoding: Option<&str>) -> Result<(), String> {
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
            return Err("it is a workbook or an archive; save it as CSV".into());
        }
        // Text in another encoding is next to never valid UTF-8, so one option serves a mixed folder.
        let text = xml::decode(bytes, None).or_else(|error| match encoding {
            Some(_) => xml::decode(bytes, encoding).map_err(|error| error.to_string()),
            None => Err(format!("{error}; save the file as UTF-8, or name its encoding as in --encoding windows-1252")),
        })?;
        match text.trim_start().chars().next() {
            Some('<') => {
                let root = Element::parse(format!("\u{FEFF}{}", text.trim_start()).as_bytes())
                    .map_err(|error| error.to_string())?;
                let document = documents::read(&root)?;
                (self.is_document, self.is_preselected) = (true, document.is_preselected);
                self.user_keys = Some(documents::USER_KEYS.into());
                self.fill_from_json(&document.sections.to_string())
            }
            None => Err("it is empty".into()),
            Some('{' | '[') => self.fill_from_json(&text),
            _ if self.name.to_lowercase().ends_with("json") => self.fill_from_json(&text),
            _ => self.fill_from_sheet(&text),
        }
    }
}

/// There is a profile for each user, and writing them one by one would take minutes.
fn gathered(profiles: &mut BTreeMap<McpttId, (Profile, bool)>) -> Option<DirectoryFile> {
    let mut users = ListedUsers::default();
    std::mem::take(profiles).into_values().for_each(|(user, _)| _ = users.push(&user));
    let (name, user_keys) = ("the user profiles".into(), Some(documents::USER_KEYS.into()));
    (users.len() > 0).then(|| DirectoryFile { name, users, user_keys, ..DirectoryFile::default() })
}

/// The path itself, or the files of known kinds below it, by name.
fn within(path: &Path, depth: usize) -> Result<Vec<PathBuf>, FileError> {
    if !path.is_dir() {
        // XCAP names its documents without an extension.
        let is_known =
            path.extension().is_none_or(|found| EXTENSIONS.iter().any(|known| found.eq_ignore_ascii_case(known)));
        return Ok((depth == 0 || is_known).then(|| path.to_owned()).into_iter().collect());
    }
    if depth > MAX_FOLDER_DEPTH {
        return Err(FileError::new(
            path.display(),
            format_args!("folders are nested more than {MAX_FOLDER_DEPTH} deep"),
        ));
    }
    let entries = std::fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.map_err(|error| FileError::new(path.display(), error))?;
    // A mounted ConfigMap has each file again in a hidden folder.
    entries.retain(|entry| entry.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b".")));
    entries.sort();
    let files = entries.iter().map(|entry| within(entry, depth + 1)).collect::<Result<Vec<_>, _>>()?.concat();
    if files.is_empty() && depth == 0 {
        return Err(FileError::new(
            path.display(),
            format_args!("the folder has no file that ends in .{}", EXTENSIONS.join(", .")),
        ));
    }
    Ok(files)
}
