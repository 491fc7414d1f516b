//! The paths of a client's configuration documents (TS 24.481, 24.484, RFC 4825), and the news of their changes (RFC 5874).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::xml::Element;
use crate::{BodyError, GroupId, McpttId};

/// The event package.
pub const EVENT: &str = "xcap-diff";
/// The MIME type of its notifications.
pub const DIFF_CONTENT_TYPE: &str = "application/xcap-diff+xml";
/// The namespace of what Tocsin adds to the documents.
pub const OWN_NAMESPACE: &str = "urn:tocsin:directory:1";
const DIFF_NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-diff";
const MAX_PATH: usize = 1024;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'@').remove(b'.').remove(b'-').remove(b'_');

/// A document.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Document {
    /// What a device needs before anyone has logged in. It is the same for all.
    InitialConfiguration,
    /// The limits of a device. They are the same for all.
    DeviceConfiguration,
    /// A user's one profile.
    Profile(McpttId),
    /// The service configuration.
    Service,
    /// A group document.
    Group(GroupId),
}

impl Document {
    /// The one at a path below the XCAP root. A folder stands for the one document in it.
    pub fn at(path: &str) -> Option<Self> {
        let decoded = path.split('/').filter(|it| !it.is_empty()).map(|it| percent_decode_str(it).decode_utf8().ok());
        let segments = decoded.collect::<Option<Vec<_>>>()?;
        let segments = Vec::from_iter(segments.iter().map(AsRef::as_ref));
        // A part of a document cannot be asked for (RFC 4825 6.3).
        match *Some(segments.as_slice()).filter(|all| !all.contains(&"~~"))? {
            ["org.3gpp.mcptt.ue-init-config", "users", ..] => Some(Self::InitialConfiguration),
            ["org.3gpp.mcptt.ue-config", "users", ..] => Some(Self::DeviceConfiguration),
            ["org.3gpp.mcptt.user-profile", "users", user]
            | ["org.3gpp.mcptt.user-profile", "users", user, "mcptt-user-profile.xml" | "mcptt-user-profile-0.xml"] => {
                user.parse().ok().map(Self::Profile)
            }
            ["org.3gpp.mcptt.service-config", "global"]
            | ["org.3gpp.mcptt.service-config", "users", _, "service-config.xml"]
            | ["org.3gpp.mcptt.service-config", "global", "service-config.xml"] => Some(Self::Service),
            // One client writes the second.
            ["org.openmobilealliance.groups", "global", "byGroupID" | "byGroup", group] => {
                group.parse().ok().map(Self::Group)
            }
            _ => None,
        }
    }

    /// Its path below the XCAP root.
    pub fn path(&self) -> String {
        let escaped = |id: &str| utf8_percent_encode(id, ESCAPED).to_string();
        match self {
            Self::InitialConfiguration => "org.3gpp.mcptt.ue-init-config/users/sip:default/default".into(),
            Self::DeviceConfiguration => "org.3gpp.mcptt.ue-config/users/sip:default/default".into(),
            Self::Profile(user) => {
                format!("org.3gpp.mcptt.user-profile/users/{}/mcptt-user-profile-0.xml", escaped(user.as_str()))
            }
            Self::Service => "org.3gpp.mcptt.service-config/global/service-config.xml".into(),
            Self::Group(group) => format!("org.openmobilealliance.groups/global/byGroupID/{}", escaped(group.as_str())),
        }
    }

    /// Its MIME type.
    pub fn content_type(&self) -> &'static str {
        match self {
            Self::InitialConfiguration => "application/vnd.3gpp.mcptt-ue-init-config+xml",
            Self::DeviceConfiguration => "application/vnd.3gpp.mcptt-ue-config+xml",
            Self::Profile(_) => "application/vnd.3gpp.mcptt-user-profile+xml",
            Self::Service => "application/vnd.3gpp.mcptt-service-config+xml",
            Self::Group(_) => "application/vnd.oma.poc.groups+xml",
        }
    }
}

/// The paths in a subscription's resource list (RFC 5875 4.4). Of a whole URL, it is the part below the root.
pub fn listed(document: &[u8]) -> Result<Vec<String>, BodyError> {
    let root = Element::parse(document).map_err(|error| BodyError::Malformed(format!("resource-lists: {error}")))?;
    let uris = root.descendants("entry").into_iter().filter_map(|entry| entry.attribute("uri"));
    let below_root = |uri: &str| {
        let application = ["/org.3gpp.", "/org.openmobilealliance."].iter().find_map(|start| uri.find(start));
        application.map_or(uri, |slash| &uri[slash + 1..]).to_owned()
    };
    Ok(uris.filter(|uri| uri.len() <= MAX_PATH).map(below_root).collect())
}

/// A subscription's resource list.
pub fn list(paths: &[String]) -> String {
    let element = |name| Element::new(crate::resource_list::NAMESPACE, name);
    let entries = paths.iter().map(|path| element("entry").with_attribute("uri", path));
    element("resource-lists").with_child(entries.fold(element("list"), Element::with_child)).to_document()
}

/// The path by which a subscriber is told of a document: their own, unless that is a folder's.
pub fn selector(path: &str) -> String {
    Document::at(path).filter(|_| path.ends_with('/')).map_or_else(|| path.to_owned(), |document| document.path())
}

/// Names the documents that are new, have changed or are gone (RFC 5875 4.7). Each is given as its path and its entity tag.
pub fn diff(root: &str, before: &[(String, String)], now: &[(String, String)]) -> String {
    let tag_in = |list: &[(String, String)], path: &str| list.iter().find(|it| it.0 == path).map(|it| it.1.clone());
    let gone = before.iter().filter(|(path, _)| tag_in(now, path).is_none());
    let changed = now.iter().filter(|entry| !before.contains(entry)).chain(gone).map(|(path, _)| {
        let tags = [("previous-etag", tag_in(before, path)), ("new-etag", tag_in(now, path))];
        let document = Element::new(DIFF_NAMESPACE, "document").with_attribute("sel", path);
        tags.into_iter()
            .filter_map(|(name, tag)| Some((name, tag?)))
            .fold(document, |it, (name, tag)| it.with_attribute(name, &tag))
    });
    let diff = Element::new(DIFF_NAMESPACE, "xcap-diff").with_attribute("xcap-root", root);
    changed.fold(diff, Element::with_child).to_document()
}

#[test]
fn a_path_is_read_in_each_spelling_and_written_in_one() {
    let profile = Document::Profile("sip:a+b@example.org".parse().unwrap());
    for path in ["sip:a+b@example.org/mcptt-user-profile.xml", "sip%3Aa%2Bb%40example.org/", &profile.path()[34..]] {
        assert_eq!(Document::at(&format!("/org.3gpp.mcptt.user-profile/users/{path}")), Some(profile.clone()));
    }
    for path in
        ["sip:a@example.org/mcptt-user-profile-1.xml", "sip:a@example.org/mcptt-user-profile.xml/~~/Common", "%FF"]
    {
        assert_eq!(Document::at(&format!("org.3gpp.mcptt.user-profile/users/{path}")), None);
    }
}

#[test]
fn a_diff_names_only_what_has_changed() {
    let list = |entries: &[(&str, &str)]| {
        Vec::from_iter(entries.iter().map(|(path, tag)| (path.to_string(), tag.to_string())))
    };
    let xml =
        diff("r", &list(&[("same", "1"), ("changed", "1"), ("gone", "1")]), &list(&[("same", "1"), ("changed", "2")]));
    let changes = r#"<document sel="changed" previous-etag="1" new-etag="2"/><document sel="gone" previous-etag="1"/>"#;
    assert!(xml.ends_with(&format!(r#"xcap-root="r">{changes}</xcap-diff>"#)), "{xml}");
}
