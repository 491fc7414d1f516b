//! Finds the files of an import on disk, and reads them.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use tocsin_mcptt::McpttId;

use super::formats::only_one;
use super::maps::check_corners;
use super::{DirectoryFile, FileError, Format, ReadOptions, documents, quoted, some_of};
use crate::Profile;

const STREAMED_FROM: u64 = 1 << 20;
const EXTENSIONS: [&str; 12] =
    ["json", "xml", "csv", "tsv", "xlsx", "geojson", "geojsonl", "geojsons", "jsonl", "ndjson", "kml", "kmz"];
const MAX_FOLDER_DEPTH: usize = 16;

impl DirectoryFile {
    /// Reads a file from disk.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        only_one(path.display(), Self::read_one(path, &ReadOptions::default())?)
    }

    /// Reads files, and those in folders. `encoding` is for text that does not mark or declare its own.
    pub fn read_all(paths: &[PathBuf], encoding: Option<&str>) -> Result<Vec<Self>, FileError> {
        Self::read_with(paths, &ReadOptions { encoding: encoding.map(String::from), ..ReadOptions::default() })
    }

    /// The same, with more options.
    pub fn read_with(paths: &[PathBuf], options: &ReadOptions) -> Result<Vec<Self>, FileError> {
        let (mut files, mut profiles) = (Vec::new(), BTreeMap::new());
        for given in paths {
            let (found, others): (Vec<PathBuf>, Vec<PathBuf>) =
                within(given, 0)?.into_iter().partition(|path| path == given || is_known(path));
            if found.is_empty() {
                let cause = format_args!("the folder has no file that ends in .{}", EXTENSIONS.join(", ."));
                return Err(FileError::new(given.display(), cause));
            }
            for path in found {
                for file in Self::read_one(&path, options)? {
                    gather(file, &mut files, &mut profiles);
                }
            }
            // A mapping may well lie beside its sheets.
            let others = others.iter().filter(|path| path.extension().is_some_and(|it| it != "toml"));
            let others = some_of(others.map(|path| quoted(&path.file_name().unwrap_or_default().to_string_lossy())));
            if !others.is_empty() {
                let notes = vec![format!("these files are left aside: {others}")];
                files.push(Self { notes, ..Self::named(given.display(), Format::Json) });
            }
        }
        files.extend(gathered(&mut profiles));
        Ok(files)
    }

    /// Reads files that are in memory, each with its name.
    pub fn parse_all<'a>(
        given: impl IntoIterator<Item = (&'a str, &'a [u8])>,
        options: &ReadOptions,
    ) -> Result<Vec<Self>, FileError> {
        let (mut files, mut profiles, mut corners) = (Vec::new(), BTreeMap::new(), 0);
        for (name, bytes) in given {
            for file in Self::parse_with(name, bytes, options)? {
                corners += file.areas.iter().flat_map(|area| &area.polygons).flatten().map(Vec::len).sum::<usize>();
                check_corners(corners, options).map_err(|cause| file.error(cause))?;
                gather(file, &mut files, &mut profiles);
            }
        }
        files.extend(gathered(&mut profiles));
        Ok(files)
    }

    fn read_one(path: &Path, options: &ReadOptions) -> Result<Vec<Self>, FileError> {
        let (name, most) = (path.display().to_string(), options.max_bytes);
        let too_large = || FileError::new(&name, format_args!("it is larger than {} MiB; split it", most >> 20));
        let size = path.metadata().map_or(0, |file| file.len());
        if size > most {
            return Err(too_large());
        }
        if size >= STREAMED_FROM
            && let Ok(input) = std::fs::File::open(path)
            && let Some(file) = Self::streamed(&name, input, options)
        {
            return Ok(vec![file]);
        }
        // A pipe has no size to go by.
        let mut bytes = Vec::with_capacity(size as usize);
        match std::fs::File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes)) {
            Err(error) => Err(FileError::new(&name, error)),
            Ok(size) if size as u64 > most => Err(too_large()),
            Ok(_) => Self::parse_with(&name, &bytes, options),
        }
    }
}

/// There is a profile for each user, and writing them one by one would take minutes. So they are gathered into one file.
fn gather(file: DirectoryFile, files: &mut Vec<DirectoryFile>, profiles: &mut BTreeMap<McpttId, (Profile, bool)>) {
    let is_document = file.format == Format::Document;
    let Some(user) = file.users.first().filter(|_| is_document) else {
        // A later file may correct the profiles, unless it is a document of another kind.
        files.extend((!is_document).then(|| gathered(profiles)).flatten());
        return files.push(file);
    };
    if file.is_preselected || !profiles.get(&user.id).is_some_and(|(_, is_preselected)| *is_preselected) {
        profiles.insert(user.id.clone(), (user, file.is_preselected));
    }
}

fn gathered(profiles: &mut BTreeMap<McpttId, (Profile, bool)>) -> Option<DirectoryFile> {
    let mut file = DirectoryFile::named("the user profiles", Format::Document);
    std::mem::take(profiles).into_values().for_each(|(user, _)| _ = file.users.push(&user));
    (file.keys, file.holds.users) = (Some(documents::USER_KEYS.into()), true);
    (file.users.len() > 0).then_some(file)
}

/// XCAP names its documents without an extension. A workbook gives way to the CSV that has been saved from it.
fn is_known(path: &Path) -> bool {
    if path.extension().is_some_and(|it| it.eq_ignore_ascii_case("xlsx")) && path.with_extension("csv").exists() {
        return false;
    }
    path.extension().is_none_or(|found| EXTENSIONS.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

/// The path itself, or the files below it, by name.
fn within(path: &Path, depth: usize) -> Result<Vec<PathBuf>, FileError> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    if depth > MAX_FOLDER_DEPTH {
        return Err(FileError::new(
            path.display(),
            format_args!("folders are nested more than {MAX_FOLDER_DEPTH} deep"),
        ));
    }
    let entries = std::fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.map_err(|error| FileError::new(path.display(), error))?;
    // A mounted ConfigMap has each file again in a hidden folder, and Excel locks an open workbook with a file.
    let is_hidden = |name: &[u8]| name.starts_with(b".") || name.starts_with(b"~$");
    entries.retain(|entry| entry.file_name().is_some_and(|name| !is_hidden(name.as_encoded_bytes())));
    entries.sort();
    Ok(entries.iter().map(|entry| within(entry, depth + 1)).collect::<Result<Vec<_>, _>>()?.concat())
}
