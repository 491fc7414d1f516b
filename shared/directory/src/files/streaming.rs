//! Reads a large directory file without holding its text.

use std::io::{BufRead, Read};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::json::user_entry;
use super::listed::ListedUsers;
use super::{DirectoryFile, Format, ReadOptions};

impl DirectoryFile {
    /// Gives nothing unless it is UTF-8 JSON without a fault. The ordinary reader then takes it, or names the fault.
    pub(super) fn streamed(name: &str, input: impl Read, options: &ReadOptions) -> Option<Self> {
        let mut input = std::io::BufReader::new(input);
        if input.fill_buf().ok()?.starts_with("\u{FEFF}".as_bytes()) {
            input.consume(3);
        }
        let (mut json, mut users) = (serde_json::Deserializer::from_reader(input), ListedUsers::default());
        let others = json.deserialize_map(Sections(&mut users)).ok()?;
        json.end().ok()?;
        let mut file = Self::named(name, Format::Json);
        file.fill_from_json(&format!("{{{}}}", others.join(",")), options).ok()?;
        (file.users.len() == 0).then_some(Self { users, ..file })
    }
}

/// Takes the users out, and gives each section as text.
struct Sections<'a>(&'a mut ListedUsers);

impl<'de> Visitor<'de> for Sections<'_> {
    type Value = Vec<String>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Vec<String>, A::Error> {
        let mut sections = Vec::new();
        while let Some(key) = map.next_key::<String>()? {
            let value: Box<str> = match key.trim().eq_ignore_ascii_case("users") {
                true => map.next_value_seed(Users(self.0)).map(|()| "[]".into())?,
                false => map.next_value::<Box<RawValue>>()?.into(),
            };
            sections.push(format!("{}:{value}", serde_json::Value::from(key)));
        }
        Ok(sections)
    }
}

struct Users<'a>(&'a mut ListedUsers);

impl<'de> DeserializeSeed<'de> for Users<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Users<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while let Some(raw) = list.next_element::<Box<RawValue>>()? {
            user_entry(&raw, self.0).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

#[test]
fn a_streamed_file_is_read_like_any_other_or_left_to_the_ordinary_reader() {
    let text = include_str!("../../../../examples/directory.json");
    let streamed = |text: &str| DirectoryFile::streamed("a", text.as_bytes(), &ReadOptions::default());
    let (one, other) =
        (streamed(&format!("\u{FEFF}{text}")).unwrap(), DirectoryFile::parse("a", text.as_bytes()).unwrap());
    assert_eq!(one.users.json(0..one.users.len()), other.users.json(0..other.users.len()));
    assert!(one.users.len() > 0 && (one.groups, one.service) == (other.groups, other.service));
    let twice = r#"{"users": [{"id": "sip:a@example.org"}], "Users": []}"#;
    assert!(
        [twice, r#"{"users": [{"id": "a"}]}"#, r#"{"users": []} x"#, "id\nsip:a@b"]
            .iter()
            .all(|it| streamed(it).is_none())
    );
}
