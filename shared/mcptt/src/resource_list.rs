//! A list of users (RFC 4826, RFC 5366).

use crate::xml::Element;
use crate::{BodyError, McpttId};

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/resource-lists+xml";
pub(crate) const NAMESPACE: &str = "urn:ietf:params:xml:ns:resource-lists";

/// One user of a list.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The user.
    pub user: McpttId,
    /// Whether the entry asks for the user to be removed from a call, by `method=BYE` (RFC 5368).
    pub removes: bool,
}

/// The entries of every list in the body, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ResourceList(pub Vec<Entry>);

impl ResourceList {
    /// A list of these users.
    pub fn of<'a>(users: impl IntoIterator<Item = &'a McpttId>) -> Self {
        Self(users.into_iter().map(|user| Entry { user: user.clone(), removes: false }).collect())
    }

    /// The users, sorted, and each once.
    pub fn users(&self) -> Vec<McpttId> {
        let mut users: Vec<McpttId> = self.0.iter().map(|entry| entry.user.clone()).collect();
        users.sort_unstable();
        users.dedup();
        users
    }

    /// Reads a body, with lists nested to any depth that XML may have.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: &dyn std::fmt::Display| BodyError::Malformed(format!("resource-lists: {cause}"));
        let root = Element::parse(document).map_err(|error| malformed(&error))?;
        if root.name != "resource-lists" {
            return Err(malformed(&"the root element is not <resource-lists>"));
        }
        if crate::protection::has_encrypted_uri(&root) {
            return Err(BodyError::Encrypted);
        }
        let (mut entries, mut unread) = (Vec::new(), vec![&root]);
        while let Some(element) = unread.pop() {
            match element.name.as_str() {
                "entry" => {
                    let uri = element.attribute("uri").ok_or_else(|| malformed(&"an entry has no uri"))?;
                    let mut methods = uri
                        .split([';', '?', '&'])
                        .filter_map(|piece| piece.split_once('='))
                        .filter(|(name, _)| name.eq_ignore_ascii_case("method"))
                        .map(|(_, method)| method)
                        .chain(element.attribute("method"));
                    let removes = methods.any(|method| method.eq_ignore_ascii_case("BYE"));
                    entries.push(Entry { user: uri.parse().map_err(|error| malformed(&error))?, removes });
                }
                "resource-lists" | "list" => unread.extend(element.children.iter().rev()),
                _ => {}
            }
        }
        Ok(Self(entries))
    }

    /// The body as it is sent.
    pub fn to_xml(&self) -> String {
        let mut list = Element::new(NAMESPACE, "list");
        let entry = |entry: &Entry| {
            let uri = format!("{}{}", entry.user, if entry.removes { ";method=BYE" } else { "" });
            Element::new(NAMESPACE, "entry").with_attribute("uri", &uri)
        };
        list.children = self.0.iter().map(entry).collect();
        Element::new(NAMESPACE, "resource-lists").with_child(list).to_document()
    }
}

crate::body::serialise_as_xml!(ResourceList);
