//! Who is in a call, as the conference event package says it (RFC 4575, TS 24.379 6.3.3.4).

use crate::xml::Element;
use crate::{BodyError, GroupId, McpttId};

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/conference-info+xml";
/// The event package.
pub const EVENT: &str = "conference";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:conference-info";

/// The whole state of a call.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Roster {
    /// Its group.
    pub group: GroupId,
    /// Those who have joined.
    pub users: Vec<McpttId>,
}

impl Roster {
    /// One with these users.
    pub fn new(group: GroupId, users: Vec<McpttId>) -> Self {
        Self { group, users }
    }

    /// Reads a full state. A user counts if one of their endpoints is connected.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: &dyn std::fmt::Display| BodyError::Malformed(format!("conference-info: {cause}"));
        let root = Element::parse(document).map_err(|error| malformed(&error))?;
        let entity = root.attribute("entity").filter(|_| root.name == "conference-info");
        let group = entity.ok_or_else(|| malformed(&"it names no conference"))?.parse().map_err(|it| malformed(&it))?;
        let is_connected = |user: &&Element| user.descendants("status").iter().any(|it| it.text == "connected");
        let users = root.all("users").flat_map(|users| users.all("user")).filter(is_connected);
        Ok(Self { group, users: users.filter_map(|user| user.attribute("entity")?.parse().ok()).collect() })
    }

    /// `version` rises with each one that a subscriber is sent.
    pub fn to_xml(&self, version: u32) -> String {
        let element = |name| Element::new(NAMESPACE, name);
        let user = |id: &McpttId| {
            let endpoint = element("endpoint").with_attribute("entity", id.as_str());
            let endpoint = endpoint.with_child(element("status").with_text("connected"));
            element("user").with_attribute("entity", id.as_str()).with_child(endpoint)
        };
        element("conference-info")
            .with_attribute("entity", self.group.as_str())
            .with_attribute("state", "full")
            .with_attribute("version", &version.to_string())
            .with_child(self.users.iter().map(user).fold(element("users"), Element::with_child))
            .to_document()
    }
}
