//! The bodies of PUBLISH and NOTIFY: affiliations (TS 24.379 9.3.1), functional aliases (9A.3.1) and settings (7.4).

use crate::xml::Element;
use crate::{BodyError, Uri, info};

/// The MIME type of affiliations and of functional aliases.
pub const CONTENT_TYPE: &str = "application/pidf+xml";
/// The MIME type of a client's settings.
pub const SETTINGS_CONTENT_TYPE: &str = "application/poc-settings+xml";
/// The Expires of a publication or a subscription that is to last.
pub const FOREVER: u32 = u32::MAX;
/// The `<request-type>` of a subscription to functional aliases.
pub const ALIAS_REQUEST: &str = "functional-alias-status-determination";

const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
const AFFILIATION: &str = "urn:3gpp:ns:mcpttPresInfo:1.0";
const ALIAS: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";
const SETTINGS: &str = "urn:oma:params:xml:ns:poc:poc-settings";
/// Tocsin lets no affiliation or activation expire, and the schemas want a date.
const NEVER: &str = "2162-01-01T00:00:00Z";

/// What a document lists.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Subject {
    /// A user's groups, with a tuple for each client.
    #[default]
    Groups,
    /// The clients that are affiliated to a group, with a tuple for each user.
    Clients,
    /// A user's functional aliases, with a tuple for each client.
    Aliases,
}

impl Subject {
    /// The namespace, an entry's element and attribute, and the element of the publication's ID.
    fn names(self) -> [&'static str; 4] {
        match self {
            Self::Groups => [AFFILIATION, "affiliation", "group", "p-id"],
            Self::Clients => [AFFILIATION, "affiliation", "client", "p-id"],
            Self::Aliases => [ALIAS, "functionalAlias", "functionalAliasID", "p-id-fa"],
        }
    }
}

/// A group, a client or an alias.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Its ID, as it was written.
    pub id: String,
    /// Its status, in a NOTIFY.
    pub status: Option<String>,
}

/// A pidf document.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    /// What it lists. An empty list says that only by its namespace.
    pub subject: Subject,
    /// The user or the group that it is about, if that can be read.
    pub entity: Option<Uri>,
    /// Each tuple's ID, with its entries.
    pub tuples: Vec<(String, Vec<Entry>)>,
    /// Names the publication, so that its client can tell which NOTIFY follows from it.
    pub p_id: Option<String>,
    /// Whether aliases are to be taken from their holders if need be.
    pub takes_over: bool,
}

impl Presence {
    /// A document with these tuples.
    pub fn new(subject: Subject, entity: &Uri, tuples: Vec<(String, Vec<Entry>)>) -> Self {
        Self { subject, entity: Some(entity.clone()), tuples, ..Self::default() }
    }

    /// Reads a document, whatever its prefixes.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: &dyn std::fmt::Display| BodyError::Malformed(format!("pidf: {cause}"));
        let root = Element::parse(document).map_err(|error| malformed(&error))?;
        if root.name != "presence" {
            return Err(malformed(&"the root element is not <presence>"));
        }
        if crate::protection::has_encrypted_uri(&root) {
            return Err(BodyError::Encrypted);
        }
        let has = |name| !root.descendants(name).is_empty();
        let declares = |namespace: &str| memchr::memmem::find(document, namespace.as_bytes()).is_some();
        let subject = match root.descendants("affiliation").first() {
            Some(first) if first.attribute("group").is_none() && first.attribute("client").is_some() => {
                Subject::Clients
            }
            None if has("functionalAlias") || has("p-id-fa") || (declares(ALIAS) && !declares(AFFILIATION)) => {
                Subject::Aliases
            }
            _ => Subject::Groups,
        };
        let [_, element, attribute, p_id] = subject.names();
        let entry = |found: &Element| {
            let id = found
                .attribute(attribute)
                .ok_or_else(|| malformed(&format_args!("an <{element}> has no {attribute}")))?;
            Ok(Entry { id: id.to_owned(), status: found.attribute("status").map(str::to_owned) })
        };
        let tuple = |tuple: &Element| {
            let entries = tuple.descendants(element).into_iter().map(entry).collect::<Result<_, _>>()?;
            Ok((tuple.attribute("id").unwrap_or_default().to_owned(), entries))
        };
        let mut flags = (root.descendants("take-over").into_iter().map(Element::value))
            .chain(root.descendants(element).into_iter().filter_map(|entry| entry.attribute("take-over")));
        Ok(Self {
            subject,
            entity: root.attribute("entity").and_then(|entity| entity.parse().ok()),
            tuples: root.all("tuple").map(tuple).collect::<Result<_, BodyError>>()?,
            p_id: root.descendants(p_id).first().map(|id| id.text.chars().filter(|it| *it != '\0').take(256).collect()),
            takes_over: flags.any(|flag| flag.is_empty() || info::boolean(flag) == Ok(true)),
        })
    }

    /// The document as it is sent. With `is_report`, its entries say for how long they hold.
    pub fn to_xml(&self, is_report: bool) -> String {
        let [namespace, element, attribute, p_id] = self.subject.names();
        let entry = |entry: &Entry| {
            let further = [("status", entry.status.as_deref()), ("expires", is_report.then_some(NEVER))];
            let set = further.into_iter().filter_map(|(name, value)| Some((name, value?)));
            set.fold(Element::new(namespace, element).with_attribute(attribute, &entry.id), |entry, (name, value)| {
                entry.with_attribute(name, value)
            })
        };
        let mut root =
            Element::new(PIDF, "presence").with_attribute("entity", self.entity.as_ref().map_or("", Uri::as_str));
        for (id, entries) in &self.tuples {
            let status = entries.iter().map(entry).fold(Element::new(PIDF, "status"), Element::with_child);
            root.children.push(Element::new(PIDF, "tuple").with_attribute("id", id).with_child(status));
        }
        root.children.extend(self.takes_over.then(|| Element::new(namespace, "take-over").with_text(true)));
        root.children.extend(self.p_id.as_ref().map(|id| Element::new(namespace, p_id).with_text(id)));
        root.to_document()
    }
}

/// What a client publishes about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientSettings {
    /// The client ID.
    pub client: Option<String>,
    /// Whether its user answers calls by hand.
    pub is_manual: bool,
}

impl ClientSettings {
    /// Those of this client.
    pub fn new(client: &str, is_manual: bool) -> Self {
        Self { client: Some(client.to_owned()), is_manual }
    }

    /// Reads a poc-settings document.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document).map_err(|error| BodyError::Malformed(format!("poc-settings: {error}")))?;
        Ok(Self {
            client: root.child("entity").and_then(|entity| entity.attribute("id")).map(str::to_owned),
            is_manual: root
                .descendants("answer-mode")
                .first()
                .is_some_and(|mode| mode.text.eq_ignore_ascii_case("manual")),
        })
    }

    /// The document as it is sent.
    pub fn to_xml(&self) -> String {
        Self::all_to_xml(std::slice::from_ref(self))
    }

    /// One document for all of a user's clients, as a subscriber is sent it (RFC 4354).
    pub fn all_to_xml(clients: &[Self]) -> String {
        let entity = |client: &Self| {
            let mode = if client.is_manual { "manual" } else { "automatic" };
            let mode = Element::new(SETTINGS, "answer-mode").with_text(mode);
            Element::new(SETTINGS, "entity")
                .with_attribute("id", client.client.as_deref().unwrap_or_default())
                .with_child(Element::new(SETTINGS, "am-settings").with_child(mode))
        };
        clients.iter().map(entity).fold(Element::new(SETTINGS, "poc-settings"), Element::with_child).to_document()
    }
}
