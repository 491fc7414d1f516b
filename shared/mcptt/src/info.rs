//! The mcptt-info body (TS 24.379 F.1): read in every known form, written in the newest.

use crate::body::BodyError;
use crate::identity::{ClientId, GroupId, McpttId, Uri};
use crate::xml::{Element, MAX_DEPTH};

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
/// The longest value of one element, in bytes. Access tokens are the longest in use.
const MAX_VALUE: usize = 16 * 1024;

/// The `<req-type>` that has a client in an emergency call ask for the floor (TS 24.379 clause 18).
pub const FLOOR_REQUEST_TRIGGER: &str = "emergency-remote-floor-request-trigger";
/// The list of those whom an adhoc alert is for (6.3.3.1.24).
pub const ALERTED: &str = "adhoc-alert-participant-list";
/// The list of those of them whose clients have not answered it.
pub const UNACKNOWLEDGED: &str = "adhoc-alert-participant-not-ack-list";
/// One member who has not answered a call (6.3.3.3). It is repeated for each.
pub const NOT_ANSWERING: &str = "non-acknowledged-user";

/// An unreadable value in one of these refuses the body, because without it the request would mean something
/// else. In any other element it counts as absent, so that it cannot stop an alert.
const DECISIVE: [&str; 8] = [
    "mcptt-request-uri",
    "originated-by",
    "alert-ind",
    "adhoc-alert-ind",
    "emergency-ind",
    "imminentperil-ind",
    "adhoc-emergency-ind",
    "end-to-end-security",
];

/// A type that an element can hold.
trait Value: Sized {
    fn read(element: &Element) -> Result<Self, String>;
    fn write(&self, name: &str, wrapper: Option<&str>) -> Element;
}

fn leaf(name: &str, wrapper: Option<&str>, value: impl ToString) -> Element {
    let element = Element::new(NAMESPACE, name);
    match wrapper {
        Some(wrapper) => {
            element.with_attribute("type", "Normal").with_child(Element::new(NAMESPACE, wrapper).with_text(value))
        }
        None => element.with_text(value),
    }
}

macro_rules! values {
    ($($type:ty => $read:expr;)*) => {$(
        impl Value for $type {
            fn read(element: &Element) -> Result<Self, String> {
                $read(element.value())
            }

            fn write(&self, name: &str, wrapper: Option<&str>) -> Element {
                leaf(name, wrapper, self)
            }
        }
    )*};
}

values! {
    bool => boolean;
    String => text;
    ClientId => text;
    Uri => identity;
    McpttId => identity;
    GroupId => identity;
}

/// Reads a boolean in any letter case, or as a digit.
pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("it is neither true nor false".into()),
    }
}

fn text<T: for<'a> From<&'a str>>(text: &str) -> Result<T, String> {
    if text.is_empty() { Err("it is empty".into()) } else { Ok(text.into()) }
}

fn identity<T: From<Uri>>(text: &str) -> Result<T, String> {
    text.parse::<Uri>().map(T::from).map_err(|error| error.to_string())
}

/// An element that is passed on unread.
impl Value for Element {
    fn read(element: &Element) -> Result<Self, String> {
        Ok(element.clone())
    }

    fn write(&self, _: &str, _: Option<&str>) -> Element {
        self.clone()
    }
}

/// Of an element that is sent twice, the first counts. An empty one counts as absent.
fn fill<T: Value>(slot: &mut Option<T>, element: &Element) -> Result<(), BodyError> {
    let invalid = |cause: String| BodyError::Malformed(format!("mcptt-info <{}>: {cause}", element.name));
    if element.is_encrypted() {
        return Err(BodyError::Encrypted);
    }
    // Criteria have a lower limit, and a refusal of their own.
    if element.value().len() > MAX_VALUE && element.name != "call-participants-criterias" {
        return Err(invalid(format!("it is longer than {MAX_VALUE} bytes")));
    }
    let is_empty = element.text.is_empty()
        && element.children.iter().all(|child| child.text.is_empty() && child.children.is_empty());
    if slot.is_none() && !is_empty {
        match T::read(element) {
            Ok(value) => *slot = Some(value),
            Err(cause) if DECISIVE.contains(&element.name.as_str()) => return Err(invalid(cause)),
            Err(_) => {}
        }
    }
    Ok(())
}

const PLAIN: Option<&str> = None;
const URI: Option<&str> = Some("mcpttURI");
const STRING: Option<&str> = Some("mcpttString");
const BOOLEAN: Option<&str> = Some("mcpttBoolean");

macro_rules! elements {
    ($($place:ident { $($field:ident: $type:ty = $name:literal as $wrapper:ident;)* })*) => {
        /// The children of `<mcptt-Params>` and of its `<anyExt>`. Each field has a setter of the same name.
        #[derive(Clone, Default, PartialEq, Eq)]
        pub struct Info {
            $($(
                #[doc = concat!("`<", $name, ">`.")]
                pub $field: Option<$type>,
            )*)*
            /// Kept so that a relayed body loses nothing.
            foreign: Vec<Element>,
            unknown_extensions: Vec<Element>,
        }

        impl Info {
            $(
                $(
                    #[doc = concat!("Sets `<", $name, ">`.")]
                    pub fn $field(mut self, value: impl Into<$type>) -> Self {
                        self.$field = Some(value.into());
                        self
                    }
                )*

                fn $place(&self) -> Vec<Element> {
                    let mut elements = Vec::new();
                    $(if let Some(value) = &self.$field {
                        elements.push(Value::write(value, $name, $wrapper));
                    })*
                    elements
                }
            )*

            /// Whether the element is a known one. Its place does not matter, because releases differ on it.
            fn take(&mut self, element: &Element) -> Result<bool, BodyError> {
                match element.name.as_str() {
                    $($($name => fill(&mut self.$field, element).map(|()| true),)*)*
                    _ => Ok(false),
                }
            }
        }
    };
}

elements! {
    // In schema order.
    parameters {
        access_token: String = "mcptt-access-token" as STRING;
        session_type: String = "session-type" as PLAIN;
        request_uri: Uri = "mcptt-request-uri" as URI;
        calling_user_id: McpttId = "mcptt-calling-user-id" as URI;
        called_party_id: McpttId = "mcptt-called-party-id" as URI;
        calling_group_id: GroupId = "mcptt-calling-group-id" as URI;
        required: bool = "required" as BOOLEAN;
        emergency_ind: bool = "emergency-ind" as BOOLEAN;
        alert_ind: bool = "alert-ind" as BOOLEAN;
        imminentperil_ind: bool = "imminentperil-ind" as BOOLEAN;
        broadcast_ind: bool = "broadcast-ind" as PLAIN;
        mc_org: String = "mc-org" as PLAIN;
        floor_state: String = "floor-state" as PLAIN;
        associated_group_id: GroupId = "associated-group-id" as URI;
        originated_by: McpttId = "originated-by" as URI;
        mkfc_gktps: Element = "MKFC-GKTPs" as PLAIN;
        client_id: ClientId = "mcptt-client-id" as STRING;
        alert_ind_rcvd: bool = "alert-ind-rcvd" as BOOLEAN;
        gw_mcptt_usage: bool = "gw-mcptt-usage" as PLAIN;
    }
    extensions {
        adhoc_alert_ind: bool = "adhoc-alert-ind" as PLAIN;
        adhoc_alert_ind_rcvd: bool = "adhoc-alert-ind-rcvd" as PLAIN;
        adhoc_emergency_ind: bool = "adhoc-emergency-ind" as PLAIN;
        adhoc_alert_group_ind: bool = "adhoc-grp-emg-alert-grp-ind" as PLAIN;
        end_to_end_security: bool = "end-to-end-security" as PLAIN;
        preconfigured_group_id: GroupId = "preconfigured-group-id" as PLAIN;
        criteria: String = "call-participants-criterias" as PLAIN;
        req_type: String = "req-type" as STRING;
        resp_type: String = "resp-type" as STRING;
        additional_information: String = "adhoc-additional-information" as PLAIN;
        partial_list: bool = "tocsin-partial-list" as PLAIN;
        functional_alias: Uri = "functional-alias-URI" as URI;
        called_functional_alias: Uri = "called-functional-alias-URI" as URI;
        emergency_ind_rcvd: bool = "emergency-ind-rcvd" as BOOLEAN;
        multiple_devices_ind: bool = "multiple-devices-ind" as BOOLEAN;
        request_type: String = "request-type" as PLAIN;
        ambient_listening_type: String = "ambient-listening-type" as PLAIN;
        release_reason: String = "release-reason" as PLAIN;
        emergency_alert_area_ind: bool = "emergency-alert-area-ind" as PLAIN;
    }
}

impl Info {
    /// A body with no elements.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a body, whatever its prefixes, order, wrappers and encoding.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: String| BodyError::Malformed(format!("mcptt-info: {cause}"));
        let mut root = Element::parse(document).map_err(|error| malformed(error.to_string()))?;
        // One release's schema misprints the root's name.
        if !matches!(root.name.as_str(), "mcpttinfo" | "mpcttinfo") {
            return Err(malformed("the root element is not <mcpttinfo>".into()));
        }
        root.adopt(NAMESPACE);
        let mut info = Self::new();
        let parameters = root.children.into_iter().filter(|child| child.name == "mcptt-Params");
        for child in parameters.flat_map(|parameters| parameters.children) {
            if child.namespace != NAMESPACE {
                info.foreign.push(child);
            } else if child.name == "anyExt" {
                for extension in child.children {
                    if extension.namespace != NAMESPACE || !info.take(&extension)? {
                        info.unknown_extensions.push(extension);
                    }
                }
            } else if !info.take(&child)? {
                info.unknown_extensions.push(child);
            }
        }
        // They are written one level deeper than they may have been read.
        info.unknown_extensions.retain(|element| element.depth() + 3 <= MAX_DEPTH);
        Ok(info)
    }

    /// The body as it is sent.
    pub fn to_xml(&self) -> String {
        let mut parameters = Element::new(NAMESPACE, "mcptt-Params");
        parameters.children = self.parameters();
        parameters.children.extend_from_slice(&self.foreign);
        let mut extensions = Element::new(NAMESPACE, "anyExt");
        extensions.children = self.extensions();
        extensions.children.extend_from_slice(&self.unknown_extensions);
        if !extensions.children.is_empty() {
            parameters.children.push(extensions);
        }
        Element::new(NAMESPACE, "mcpttinfo").with_child(parameters).to_document()
    }

    /// The body without a value in `<mcptt-request-uri>`, and the offset at which each recipient's ID goes.
    pub fn to_template(&self) -> (String, usize) {
        const OPENING: &str = r#"<mcptt-request-uri type="Normal"><mcpttURI>"#;
        const STAND_IN: &str = "sip:x@x";
        let mut xml = self.clone().request_uri(STAND_IN.parse::<Uri>().expect("the stand-in is a URI")).to_xml();
        // Only escaped text comes before the element, so this cannot find a look-alike.
        let offset = xml.find(OPENING).expect("the element was just written") + OPENING.len();
        xml.replace_range(offset..offset + STAND_IN.len(), "");
        (xml, offset)
    }

    /// Adds the extensions of this name that list some users: one for each of [`NOT_ANSWERING`], and otherwise one for all.
    pub fn with_users<'a>(mut self, name: &str, users: impl IntoIterator<Item = &'a McpttId>) -> Self {
        let new = |name: &str| Element::new(NAMESPACE, name);
        if name == NOT_ANSWERING {
            let wrapped = |user| new(name).with_attribute("type", "Normal").with_child(new("mcpttURI").with_text(user));
            self.unknown_extensions.extend(users.into_iter().map(wrapped));
        } else {
            let entries = users.into_iter().map(|user| new("entry").with_child(new("uri-entry").with_text(user)));
            self.unknown_extensions.push(entries.fold(new(name), Element::with_child));
        }
        self
    }

    /// The users in all extensions of this name, if there is one.
    pub fn users(&self, name: &str) -> Option<Vec<McpttId>> {
        let mut lists = self.unknown_extensions.iter().filter(|element| element.name == name).peekable();
        lists.peek()?;
        Some(lists.flat_map(|list| &list.children).filter_map(|entry| entry.value().parse().ok()).collect())
    }

    /// Whether this asks for a client to be made to request the floor.
    pub fn triggers_floor_request(&self) -> bool {
        self.req_type.as_ref().is_some_and(|given| given.eq_ignore_ascii_case(FLOOR_REQUEST_TRIGGER))
    }

    /// For ambient listening: whether it is the caller who is heard, and not the callee.
    pub fn is_caller_heard(&self) -> bool {
        self.ambient_listening_type.as_ref().is_some_and(|given| given.eq_ignore_ascii_case("local-init"))
    }

    /// The emergency indicator of either kind of call.
    pub fn emergency(&self) -> Option<bool> {
        self.emergency_ind.max(self.adhoc_emergency_ind)
    }

    /// Whether this asks to end a group's emergency or imminent peril.
    pub fn ends_urgency(&self) -> bool {
        [self.emergency_ind, self.imminentperil_ind].contains(&Some(false))
    }

    /// Whether `<session-type>` is this.
    pub fn is_session(&self, wanted: &str) -> bool {
        self.session_type.as_ref().is_some_and(|given| given.eq_ignore_ascii_case(wanted))
    }

    /// Whether this is a receipt of any kind.
    pub fn is_receipt(&self) -> bool {
        [self.alert_ind_rcvd, self.adhoc_alert_ind_rcvd, self.emergency_ind_rcvd].iter().any(Option::is_some)
    }

    /// `<mcptt-request-uri>`, where it names a group.
    pub fn requested_group(&self) -> Option<GroupId> {
        self.request_uri.clone().map(GroupId::from)
    }

    /// `<mcptt-request-uri>`, where it names a user.
    pub fn requested_user(&self) -> Option<McpttId> {
        self.request_uri.clone().map(McpttId::from)
    }
}

/// Shows the XML, without the access token.
impl std::fmt::Debug for Info {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&Self { access_token: None, ..self.clone() }.to_xml())
    }
}

crate::body::serialise_as_xml!(Info);

#[test]
fn an_alerts_list_has_entries_and_one_who_does_not_answer_can_be_encrypted() {
    let users: [McpttId; 2] = ["sip:a@b", "sip:c@d"].map(|id| id.parse().unwrap());
    let xml = Info::new().with_users(ALERTED, &users).with_users(NOT_ANSWERING, &users).to_xml();
    assert!(xml.contains("list><entry><uri-entry>sip:a@b</uri-entry></entry><entry>"), "{xml}");
    assert_eq!(xml.matches(r#"<non-acknowledged-user type="Normal"><mcpttURI>"#).count(), 2);
    let read = Info::parse(xml.as_bytes()).unwrap();
    assert_eq!([ALERTED, NOT_ANSWERING].map(|name| read.users(name).unwrap()), [users.clone(), users]);
}
