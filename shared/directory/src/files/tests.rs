use std::io::{Cursor, Write};

use serde_json::{Value, json};
use zip::write::{SimpleFileOptions, ZipWriter};

use super::*;

pub fn zipped(parts: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        archive.start_file(*name, SimpleFileOptions::default()).unwrap();
        archive.write_all(content.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

pub fn users(file: &DirectoryFile) -> Value {
    serde_json::from_str(&file.users.json(0..file.users.len())).unwrap()
}

#[track_caller]
pub fn is_refused(bytes: impl AsRef<[u8]>, cause: &str) {
    let error = DirectoryFile::parse("file", bytes.as_ref()).unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}

#[test]
fn invisible_characters_and_the_form_of_accents_make_no_difference_in_any_format() {
    for mark in ["\u{200B}", "\u{FEFF}", "\u{202A}", "\u{AD}", "\u{2060}", "\u{200D}", "\u{FE0F}", "\u{7F}"] {
        let (id, role) = (format!("{mark}sip:jo\u{308}{mark}rg@example.org{mark}"), format!("dri{mark}ver\u{A0}"));
        let profile = format!(
            "<mcptt-user-profile><Common><MCPTTUserID>{id}</MCPTTUserID><ParticipantType>{role}</ParticipantType></Common></mcptt-user-profile>"
        );
        let json =
            json!({"users": [{"id": id, "role": role}], "groups": [{"id": "sip:g@example.org", "members": [id]}]});
        for text in [format!("id,ro{mark}le\n{id},{role}"), json.to_string(), profile] {
            let file = DirectoryFile::parse("file", text.as_bytes()).unwrap();
            assert_eq!(
                [&users(&file)[0]["id"], &users(&file)[0]["role"]],
                ["sip:j%C3%B6rg@example.org", "driver"],
                "{text:?}"
            );
            assert!(file.groups.iter().flat_map(|it| &it.members).all(|member| file.users.has(member.as_str())));
        }
    }
    is_refused("id\nsip:bob@example.org\nsip:bob\u{200B}@example.org", "line 3: sip:bob@example.org appears earlier");
    is_refused("id\nsip:bob\u{A0}@example.org", "has a blank");
}

#[test]
fn a_name_keeps_the_joiners_that_its_script_needs() {
    for name in ["علی\u{200C}رضا", "👩\u{200D}🚒", "山田\u{3000}太郎"] {
        assert_eq!(visible(name), name);
    }
}

#[test]
fn a_format_that_is_not_read_is_refused_as_what_it_is() {
    is_refused(b"\0\0\x27\x0A\0\0", "it is a shapefile; convert it");
    is_refused(zipped(&[("a.dbf", ""), ("a.shp", "")]), "it is a shapefile; convert it");
    is_refused(zipped(&[("content.xml", "")]), "OpenDocument");
    is_refused(b"\xD0\xCF\x11\xE0", "old format");
    is_refused(r#"{"type": "Topology", "objects": {}}"#, "it is TopoJSON; convert it");
    is_refused(r#"{"features": [{"attributes": {}, "geometry": {"rings": []}}]}"#, "Esri JSON");
    is_refused(&zipped(&[("doc.kml", "<kml/>")])[..40], "damaged");
}

#[test]
fn what_unpacks_or_nests_beyond_the_limits_is_refused() {
    let (options, large) = (ReadOptions { max_bytes: 1 << 20, ..ReadOptions::default() }, " ".repeat(2 << 20));
    for name in ["doc.kml", "xl/workbook.xml"] {
        let error = |bytes: &[u8]| DirectoryFile::parse_with("file", bytes, &options).unwrap_err().to_string();
        let mut archive = zipped(&[(name, &large)]);
        assert_eq!(error(&archive), "file: it unpacks to more than 1 MiB; split it");
        // Each size that it declares becomes 0x20.
        while let Some(at) = archive.windows(4).position(|it| it == (2_u32 << 20).to_le_bytes()) {
            archive[at..at + 4].copy_from_slice(&0x20_u32.to_le_bytes());
        }
        assert!(error(&archive).contains("damaged"));
        assert!(error(&zipped(&[(name, &"<a>".repeat(1000))])).contains("nested more than 32 deep"));
    }
    is_refused(
        format!(r#"{{"type": "Feature", "geometry": {}{}}}"#, r#"{"geometries": ["#.repeat(1000), "]}".repeat(1000)),
        "recursion limit",
    );
}

#[test]
fn a_file_over_the_limit_is_refused_by_its_size_and_a_folder_names_what_it_leaves_aside() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["users.csv", "old.xls", "~$users.xlsx", "mapping.toml"] {
        std::fs::write(folder.path().join(name), "id\nsip:a@example.org").unwrap();
    }
    let files = DirectoryFile::read_all(&[folder.path().into()], None).unwrap();
    assert_eq!(files.iter().map(|file| file.users.len()).sum::<usize>(), 1);
    assert_eq!(files[1].notes, [r#"these files are left aside: "old.xls""#]);

    std::fs::File::create(folder.path().join("huge")).unwrap().set_len(1 << 40).unwrap();
    assert_eq!(
        DirectoryFile::read(&folder.path().join("huge")).unwrap_err().cause(),
        "it is larger than 512 MiB; split it"
    );
}
