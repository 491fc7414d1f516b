//! ZIP archives, as xlsx and KMZ files are. A small one can unpack to any size, so each is measured before it is read.

use std::io::{BufReader, Cursor, Read};

use quick_xml::events::Event;
use tocsin_mcptt::xml::MAX_DEPTH;
use zip::ZipArchive;

use super::formats::SHAPEFILE;

const MAX_PARTS: usize = 10_000;

pub enum Archive {
    Workbook,
    /// The document of a KMZ file.
    Kml(Vec<u8>),
}

fn damaged(error: impl std::fmt::Display) -> String {
    format!("it is a damaged or protected ZIP archive: {error}")
}

pub fn open(bytes: &[u8], max_bytes: u64) -> Result<Archive, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    if archive.len() > MAX_PARTS {
        return Err(format!("it is an archive of more than {MAX_PARTS} parts"));
    }
    let (mut names, mut size) = (Vec::new(), 0_u64);
    for index in 0..archive.len() {
        let part = archive.by_index_raw(index).map_err(damaged)?;
        names.push(String::from_utf8_lossy(part.name_raw()).to_lowercase());
        size = size.saturating_add(part.size());
    }
    let find = |ending: &str| names.iter().position(|name| name.ends_with(ending));
    match (find("workbook.xml"), find("doc.kml").or(find(".kml"))) {
        (None, None) if find(".shp").is_some() => Err(SHAPEFILE.into()),
        (None, None) if find("content.xml").or(find("workbook.bin")).is_some() => {
            Err("it is an OpenDocument file or a binary workbook; save it as xlsx or CSV".into())
        }
        (None, None) => Err("it is an archive other than xlsx or KMZ; unpack it".into()),
        (None, Some(_))
            if names.iter().filter(|it| it.ends_with(".kml") && !it.starts_with("__macosx")).count() > 1 =>
        {
            Err("it is an archive of several KML files; unpack it".into())
        }
        _ if size > max_bytes => Err(format!("it unpacks to more than {} MiB; split it", max_bytes >> 20)),
        (None, Some(index)) => {
            let mut document = Vec::new();
            unpack(&mut archive, index, |part| part.read_to_end(&mut document).map(drop).map_err(damaged))?;
            Ok(Archive::Kml(document))
        }
        (Some(_), _) => {
            for (index, name) in names.iter().enumerate() {
                unpack(&mut archive, index, |part| if name.ends_with(".xml") { check_depth(part) } else { Ok(()) })?;
            }
            Ok(Archive::Workbook)
        }
    }
}

/// Reads a part to its end, but never beyond the size that it declares.
fn unpack(
    archive: &mut ZipArchive<Cursor<&[u8]>>,
    index: usize,
    read: impl FnOnce(&mut dyn Read) -> Result<(), String>,
) -> Result<(), String> {
    let part = archive.by_index(index).map_err(damaged)?;
    let declared = part.size();
    let mut part = part.take(declared + 1);
    read(&mut part)?;
    std::io::copy(&mut part, &mut std::io::sink()).map_err(damaged)?;
    if part.limit() == 0 { Err(damaged("a part unpacks to more than it declares")) } else { Ok(()) }
}

/// Faults of the XML are left to whoever needs that part.
fn check_depth(part: &mut dyn Read) -> Result<(), String> {
    let (mut reader, mut buffer, mut depth) = (quick_xml::Reader::from_reader(BufReader::new(part)), Vec::new(), 0);
    loop {
        buffer.clear();
        match reader.read_event_into(&mut buffer) {
            Ok(Event::Start(_)) if depth == MAX_DEPTH => {
                return Err(format!("its elements are nested more than {MAX_DEPTH} deep"));
            }
            Ok(Event::Start(_)) => depth += 1,
            Ok(Event::End(_)) => depth -= 1,
            Ok(Event::Eof) | Err(_) => return Ok(()),
            Ok(_) => {}
        }
    }
}
