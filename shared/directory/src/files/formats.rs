//! Tells the formats of files apart by what they hold.

use std::borrow::Cow;
use std::fmt::Display;

use tocsin_mcptt::xml::{self, Element};

use super::archive::{self, Archive};
use super::maps::{self, kml};
use super::{DirectoryFile, FileError, Format, ReadOptions, documents, sheets};

/// A map of a country's railway, with its data, has a few hundred thousand.
const MAX_XML_ELEMENTS: usize = 1_000_000;

pub const SHAPEFILE: &str =
    "it is a shapefile; convert it to GeoJSON, as with ogr2ogr -t_srs EPSG:4326 areas.geojson FILE.shp";

/// Formats that are not read, by their first bytes.
const REFUSED: [(&[u8], &str); 5] = [
    (b"\0\0\x27\x0A", SHAPEFILE),
    (
        b"SQLite format 3\0",
        "it is a GeoPackage or another database; convert it, as with ogr2ogr -t_srs EPSG:4326 areas.geojson FILE",
    ),
    (
        b"\xD0\xCF\x11\xE0",
        "it is a workbook in Excel's old format, or has a password; save it as xlsx or CSV, without one",
    ),
    (b"\x1F\x8B", "it is compressed with gzip; unpack it"),
    (b"%PDF-", "it is a PDF; export the list as xlsx or CSV"),
];

pub fn only_one(name: impl Display, files: Vec<DirectoryFile>) -> Result<DirectoryFile, FileError> {
    let [file] =
        files.try_into().map_err(|_| FileError::new(name, "it has several sheets, and only one is taken here"))?;
    Ok(file)
}

/// Text in another encoding is next to never valid UTF-8, so one option serves a mixed folder.
pub fn decode<'a>(bytes: &'a [u8], encoding: Option<&str>) -> Result<Cow<'a, str>, String> {
    xml::decode(bytes, None).or_else(|error| match encoding {
        Some(_) => xml::decode(bytes, encoding).map_err(|error| error.to_string()),
        None => Err(format!("{error}; save the file as UTF-8, or name its encoding as in --encoding windows-1252")),
    })
}

impl DirectoryFile {
    /// Reads a file of any format, unless it is a workbook of several sheets. `name` is for error messages.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, FileError> {
        only_one(name, Self::parse_with(name, bytes, &ReadOptions::default())?)
    }

    /// The same, with options. It gives one for each sheet of a workbook.
    pub fn parse_with(name: &str, bytes: &[u8], options: &ReadOptions) -> Result<Vec<Self>, FileError> {
        let (mut file, error) = (Self::named(name, Format::Json), |cause: String| FileError::new(name, cause));
        match bytes
            .starts_with(b"PK\x03\x04")
            .then(|| archive::open(bytes, options.max_bytes))
            .transpose()
            .map_err(error)?
        {
            Some(Archive::Workbook) => return sheets::read_workbook(name, bytes, options),
            Some(Archive::Kml(document)) => file.fill(&document, options),
            None => file.fill(bytes, options),
        }
        .map_err(error)?;
        Ok(vec![file])
    }

    fn fill(&mut self, bytes: &[u8], options: &ReadOptions) -> Result<(), String> {
        let name = self.name.to_lowercase();
        let refused = REFUSED.iter().find(|(start, _)| bytes.starts_with(start)).map(|(_, cause)| *cause);
        if let Some(cause) = refused.or([".dbf", ".prj"].iter().any(|it| name.ends_with(it)).then_some(SHAPEFILE)) {
            return Err(cause.into());
        }
        let text = decode(bytes, options.encoding.as_deref())?;
        match text.trim_start().chars().next() {
            None => Err("it is empty".into()),
            Some('<') => self.fill_from_xml(text.trim_start(), options),
            Some('{' | '[' | maps::RECORD_SEPARATOR) => self.fill_from_json(&text, options),
            _ if name.ends_with("json") => self.fill_from_json(&text, options),
            _ => sheets::read_csv(self, &text, options),
        }
    }

    fn fill_from_xml(&mut self, text: &str, options: &ReadOptions) -> Result<(), String> {
        // The mark overrules the declaration, which no longer holds for the decoded text.
        let root = Element::parse_up_to(format!("\u{FEFF}{text}").as_bytes(), MAX_XML_ELEMENTS)
            .map_err(|error| error.to_string())?;
        if kml::is_kml(&root) {
            return kml::read(self, &root, options);
        }
        let document = documents::read(&root)?;
        self.fill_from_json(&document.sections.to_string(), options)?;
        (self.format, self.is_preselected) = (Format::Document, document.is_preselected);
        self.keys = Some(if self.holds.groups { documents::GROUP_KEYS.into() } else { documents::USER_KEYS.into() });
        Ok(())
    }
}
