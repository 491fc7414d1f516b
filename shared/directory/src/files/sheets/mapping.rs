//! The operator's TOML file that says how to read their sheets.

use std::collections::{BTreeMap, BTreeSet};

use tocsin_mcptt::Permission;
use tocsin_mcptt::criteria::name_key;
use toml::{Table, Value};

use super::columns::{Kind, squeezed};
use super::template::Template;
use crate::files::formats::decode;
use crate::files::{FileError, quoted, visible};

const MAX_BYTES: usize = 1 << 20;
const OTHER_ROLES: &str = "*";

/// How the operator's own headings, staff numbers and roles become entries of the directory.
#[derive(Debug, Clone, Default)]
pub struct Mapping {
    templates: BTreeMap<(Kind, &'static str), Template<String>>,
    /// Squeezed headings.
    ignored: BTreeSet<String>,
    /// By [`name_key`].
    roles: BTreeMap<String, BTreeSet<Permission>>,
}

impl Mapping {
    /// Reads it from disk.
    pub fn read(path: &std::path::Path, encoding: Option<&str>) -> Result<Self, FileError> {
        use std::io::Read;
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map_err(|error| FileError::new(&name, error))?;
        Self::parse(&name, &bytes, encoding)
    }

    /// `name` is for error messages, and `encoding` for text that is not Unicode.
    pub fn parse(name: &str, bytes: &[u8], encoding: Option<&str>) -> Result<Self, FileError> {
        let mut mapping = Self::default();
        mapping.fill(bytes, encoding).map_err(|cause| FileError::new(name, cause))?;
        Ok(mapping)
    }

    fn fill(&mut self, bytes: &[u8], encoding: Option<&str>) -> Result<(), String> {
        if bytes.len() > MAX_BYTES {
            return Err(format!("a mapping has at most {} MiB", MAX_BYTES >> 20));
        }
        let text = decode(bytes, encoding)?;
        let table: Table = text.parse().map_err(|error: toml::de::Error| {
            let line =
                1 + error.span().map_or(0, |span| text.bytes().take(span.start).filter(|it| *it == b'\n').count());
            format!("line {line}: it is not TOML: {}", error.message())
        })?;
        for (section, value) in table {
            match (squeezed(&section).as_str(), value) {
                ("users", Value::Table(keys)) => self.take_section(Kind::Users, keys),
                ("groups", Value::Table(keys)) => self.take_section(Kind::Groups, keys),
                ("members", Value::Table(keys)) => self.take_section(Kind::Members, keys),
                ("roles", Value::Table(roles)) => self.take_roles(roles),
                ("ignore", headings) => {
                    texts(&headings).map(|all| self.ignored.extend(all.iter().map(|it| squeezed(it))))
                }
                _ => Err("a mapping has only ignore, [users], [groups], [members] and [roles]".into()),
            }
            .map_err(|cause| format!("{}: {cause}", quoted(&section)))?;
        }
        Ok(())
    }

    fn take_section(&mut self, kind: Kind, keys: Table) -> Result<(), String> {
        for (written, value) in keys {
            let Some(key) = kind.keys().find(|key| kind.headings(key).any(|known| known == squeezed(&written))) else {
                let known = Vec::from_iter(kind.keys()).join(", ");
                return Err(format!(
                    "{} is not a key; write key = \"{{Heading}}\", with one of {known}",
                    quoted(&written)
                ));
            };
            let template = texts(&value)
                .and_then(|items| Template::parse(&items.join(", ")))
                .map_err(|cause| format!("{key}: {cause}"))?;
            if ["id", "user", "public_identity"].contains(&key) && template.columns().next().is_none() {
                return Err(format!("{key}: it needs a heading in braces, as in \"sip:{{Staff no}}@example.org\""));
            }
            if self.templates.insert((kind, key), template).is_some() {
                return Err(format!("{key} appears twice"));
            }
        }
        Ok(())
    }

    fn take_roles(&mut self, roles: Table) -> Result<(), String> {
        for (role, value) in roles {
            let located = |cause: String| format!("{}: {cause}", quoted(&role));
            let names = texts(&value).map_err(located)?.join(" ").replace(',', " ");
            let permissions = names.split_whitespace().map(str::parse).collect::<Result<_, _>>().map_err(located)?;
            if self.roles.insert(name_key(&visible(&role)), permissions).is_some() {
                return Err(located("it appears twice".into()));
            }
        }
        Ok(())
    }

    pub(super) fn template(&self, kind: Kind, key: &'static str) -> Option<&Template<String>> {
        self.templates.get(&(kind, key))
    }

    pub(super) fn ignores(&self, heading: &str) -> bool {
        self.ignored.contains(&squeezed(heading))
    }

    pub(super) fn has_roles(&self) -> bool {
        !self.roles.is_empty()
    }

    /// A new job title must not quietly leave someone without an emergency button.
    pub(super) fn permissions_of(&self, role: &str) -> Result<&BTreeSet<Permission>, String> {
        self.roles.get(&name_key(role)).or(self.roles.get(OTHER_ROLES)).ok_or_else(|| {
            format!(
                "role: {} is not among the mapping's [roles]; add it, or \"{OTHER_ROLES}\" for all others",
                quoted(role)
            )
        })
    }
}

/// One value, or a list of them.
fn texts(value: &Value) -> Result<Vec<String>, String> {
    let text = |value: &Value| match value {
        Value::String(text) => Ok(visible(text).into_owned()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Boolean(is_set) => Ok(is_set.to_string()),
        _ => Err("it is not a text, a whole number or a list of them".to_owned()),
    };
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(text).collect()
}
