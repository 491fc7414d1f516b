//! SIP requests and responses as the services see them: without transport, transaction or multipart framing.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use tocsin_mcptt::protection::{self, Protection};
use tocsin_mcptt::{
    Bodies, BodyError, Info, Location, PublicIdentity, ResourceList, Warning, info, location, resource_list,
};
use uuid::Uuid;

use crate::{Bus, BusError, Contact, Outgoing, Recipient, SocketUser, Template, Within};

/// One part of a body.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// The Content-Type.
    pub content_type: String,
    /// The content.
    #[serde(with = "text_or_base64")]
    pub content: Vec<u8>,
}

impl Part {
    /// A part of this type.
    pub fn new(content_type: &str, content: impl Into<Vec<u8>>) -> Self {
        Self { content_type: content_type.to_owned(), content: content.into() }
    }

    /// Encrypts what can be, if there are keys.
    pub fn encrypt_all(parts: &mut [Self], protection: Option<&Protection>) {
        protection
            .into_iter()
            .for_each(|keys| parts.iter_mut().for_each(|part| keys.encrypt(&part.content_type, &mut part.content)));
    }

    /// The parts as a peer with these keys is sent them: encrypted, and perhaps signed.
    pub fn protect_all(parts: Vec<Self>, protection: Option<&Protection>) -> Vec<Self> {
        let Some(keys) = protection else { return parts };
        keys.protect(parts.into_iter().map(Into::into).collect()).into_iter().map(Into::into).collect()
    }

    /// Does [`Protection::open`], if there are keys.
    pub fn open_all(parts: &mut Vec<Self>, protection: Option<&Protection>) -> Result<(), BodyError> {
        let Some(keys) = protection else { return Ok(()) };
        let mut pairs = parts.drain(..).map(Into::into).collect();
        let outcome = keys.open(&mut pairs);
        parts.extend(pairs.into_iter().map(Self::from));
        outcome
    }

    /// Decrypts what can be, if there are keys.
    pub fn decrypt_all(parts: &mut [Self], protection: Option<&Protection>) {
        protection
            .into_iter()
            .for_each(|keys| parts.iter_mut().for_each(|part| keys.decrypt(&mut part.content_type, &mut part.content)));
    }
}

/// Leaves out the content, which may hold an access token.
impl std::fmt::Debug for Part {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} bytes of {}", self.content.len(), self.content_type)
    }
}

impl From<protection::Part> for Part {
    fn from((content_type, content): protection::Part) -> Self {
        Self { content_type, content }
    }
}

impl From<Part> for protection::Part {
    fn from(part: Part) -> Self {
        (part.content_type, part.content)
    }
}

impl From<&Info> for Part {
    fn from(info: &Info) -> Self {
        Self::new(info::CONTENT_TYPE, info.to_xml())
    }
}

impl From<&Location> for Part {
    fn from(location: &Location) -> Self {
        Self::new(location::CONTENT_TYPE, location.to_xml())
    }
}

impl From<&ResourceList> for Part {
    fn from(list: &ResourceList) -> Self {
        Self::new(resource_list::CONTENT_TYPE, list.to_xml())
    }
}

/// Text goes as a JSON string, and anything else as `{"base64": ...}`.
pub(crate) mod text_or_base64 {
    use super::{BASE64_STANDARD, Deserialize, Engine, Serialize};

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Content<T> {
        Text(T),
        Binary { base64: String },
    }

    pub fn serialize<S: serde::Serializer>(content: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        match std::str::from_utf8(content) {
            Ok(text) if !content.contains(&0) => Content::Text(text),
            _ => Content::Binary { base64: BASE64_STANDARD.encode(content) },
        }
        .serialize(serializer)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        match Content::<String>::deserialize(deserializer)? {
            Content::Text(text) => Ok(text.into_bytes()),
            Content::Binary { base64 } => BASE64_STANDARD.decode(base64).map_err(serde::de::Error::custom),
        }
    }
}

fn read(parts: &[Part]) -> Result<Bodies, BodyError> {
    Bodies::read(parts.iter().map(|part| (part.content_type.as_str(), part.content.as_slice())))
}

fn values<'a>(headers: &'a [(String, String)], name: &'a str) -> impl Iterator<Item = &'a str> {
    headers.iter().filter(move |(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
}

/// A request from a trusted peer.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SipRequest {
    /// The same for every repeat of the request, over whichever transport and edge.
    pub key: Uuid,
    /// When it reached the edge, in microseconds of Unix time.
    pub received_at: i64,
    /// The peer that sent it.
    pub source: Option<std::net::IpAddr>,
    /// The method.
    pub method: String,
    /// The Request-URI.
    pub uri: Option<PublicIdentity>,
    /// The URI in To.
    pub to: Option<PublicIdentity>,
    /// The identities in P-Asserted-Identity.
    pub asserted: Vec<PublicIdentity>,
    /// For a core's REGISTER: the identities in P-Associated-URI.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub associated: Vec<PublicIdentity>,
    /// Each Contact's URI, with its `expires` parameter.
    pub contacts: Vec<(String, Option<u32>)>,
    /// For a request of a call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub within: Option<Within>,
    /// The header fields that the edge has not used up.
    pub headers: Vec<(String, String)>,
    /// The parts of the body.
    pub parts: Vec<Part>,
    /// The edge is still waiting for the answer to an earlier copy. What cannot safely be done twice gets 100.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_second_try: bool,
    /// Set if it comes from a speech socket, and not over SIP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub socket_user: Option<SocketUser>,
    /// Set once its sender's keys have been applied: whether its signatures were in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub is_intact: Option<bool>,
}

impl SipRequest {
    /// Whether it comes from a speech socket of the `api` service, which only a dispatcher's token opens.
    pub fn is_from_dispatcher(&self) -> bool {
        self.socket_user.as_ref().is_some_and(|user| !user.is_radio)
    }

    /// The value of each field of this name.
    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        values(&self.headers, name)
    }

    /// The same request, with its signatures checked and whatever these keys can decrypt in the clear.
    ///
    /// That is done once, by the first service that knows the sender. A speech socket has no keys, whoever its user is.
    pub fn decrypted(mut self, protection: Option<&Protection>) -> Self {
        if protection.is_some() && self.is_intact.is_none() && self.socket_user.is_none() {
            self.is_intact = Some(Part::open_all(&mut self.parts, protection).is_ok());
        }
        self
    }

    /// Fails if its signatures were not in order. Its XML parts are gone then.
    pub fn check_signatures(&self) -> Result<(), BodyError> {
        if self.is_intact == Some(false) { Err(BodyError::Signature) } else { Ok(()) }
    }

    /// The dialog that the request belongs to, unless it is an INVITE that makes one.
    pub fn in_dialog(&self) -> Option<&Within> {
        self.within.as_ref().filter(|within| !within.is_initial || self.method != "INVITE")
    }

    /// Whether the request is for a session identity, and for which.
    pub fn session(&self) -> Option<Uuid> {
        self.uri.as_ref()?.user().strip_prefix(crate::SESSION_PREFIX)?.parse().ok()
    }

    /// The body's known parts.
    pub fn bodies(&self) -> Result<Bodies, BodyError> {
        self.check_signatures().and_then(|()| read(&self.parts))
    }
}

/// A request for the participating function, from the edge.
#[derive(Debug, Serialize, Deserialize)]
pub struct ToParticipating(pub SipRequest);

/// A request for the controlling function, from the edge.
#[derive(Debug, Serialize, Deserialize)]
pub struct ToControlling(pub SipRequest);

/// Asks an edge to send one MESSAGE. The reply is its final response, or 408 if there is none in time.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SendMessage {
    /// What to send. It has no hole.
    pub template: Template,
    /// To whom.
    pub recipient: Recipient,
    /// Gives the Call-ID and the tag, so that the recipient can recognise a repeat.
    pub key: Option<Uuid>,
}

impl SendMessage {
    /// For how long the edge waits for the response.
    pub const PATIENCE: Duration = tocsin_timing::requests::WAIT_FOR_PEER;

    /// A new request.
    pub fn new(template: Template, recipient: Recipient) -> Self {
        Self { template, recipient, key: None }
    }

    /// Sends it, and waits for the response.
    pub async fn send(&self, bus: &Bus) -> Result<SipResponse, BusError> {
        bus.request(self, Self::PATIENCE + Duration::from_millis(300)).await
    }
}

/// A final response, or 100 for an INVITE whose [`Answer`](crate::Answer) is still to come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SipResponse {
    /// The status code.
    pub status: u16,
    /// What went wrong, for the reason phrase.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// The text of the Warning header, number first (TS 24.379 4.4).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Further header fields.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<(String, String)>,
    /// The parts of the body.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Part>,
    /// Our Contact, in a response that we send.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub contact: Option<Contact>,
    /// The dialog, in a response to an INVITE that we sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub within: Option<Box<Within>>,
    /// In place of an answer: the edge is to send this, and to pass its response back through [`Forwarded`](crate::Forwarded).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward: Option<Box<Outgoing>>,
    /// With which the edge encrypts the parts, also those of the answer that follows a 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<Box<Protection>>,
    /// Whether a service has put this refusal into the audit trail.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_audited: bool,
}

impl SipResponse {
    /// A response with only a status.
    pub fn new(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    /// The answer to a request that cannot be stored or handled just now.
    pub fn try_again() -> Self {
        Self::new(500).with_header("Retry-After", "1")
    }

    /// The answer to a request with nothing usable in its body.
    pub fn nothing_usable(cause: &str) -> Self {
        let accepted = format!("{}, {}, multipart/mixed", info::CONTENT_TYPE, location::CONTENT_TYPE);
        Self::new(415).because(cause).with_header("Accept", accepted)
    }

    /// Names the cause.
    pub fn because(self, cause: impl ToString) -> Self {
        Self { cause: Some(cause.to_string()), ..self }
    }

    /// Adds a header field.
    pub fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// Adds a Warning.
    pub fn with_warning(self, warning: Warning) -> Self {
        Self { warning: Some(warning.text().to_owned()), ..self }
    }

    /// Has the edge encrypt it, unless it has keys already.
    pub fn protected(self, protection: Option<Box<Protection>>) -> Self {
        Self { protection: self.protection.or(protection), ..self }
    }

    /// Adds a P-Asserted-Identity.
    pub fn asserting(self, identity: &PublicIdentity) -> Self {
        self.with_header("P-Asserted-Identity", format!("<{identity}>"))
    }

    /// Adds a part to the body.
    pub fn with_part(mut self, part: impl Into<Part>) -> Self {
        self.parts.push(part.into());
        self
    }

    /// What of it is passed on: a 2xx as a bare 200, and a refusal with its warning and its mcptt-info.
    pub fn relayed(&self) -> Self {
        let mut relayed = Self::new(match self.status {
            200..300 => 200,
            // A redirection or a challenge is meant for this function, and means nothing further back.
            300..=399 | 401 | 407 => 403,
            status => status,
        });
        for name in ["P-Asserted-Identity", "Retry-After"] {
            relayed = self.headers(name).fold(relayed, |relayed, value| relayed.with_header(name, value));
        }
        if !self.is_success() {
            (relayed.cause, relayed.warning) = (self.cause.clone(), self.warning.clone());
            relayed.parts.extend(self.bodies().ok().and_then(|bodies| bodies.info).as_ref().map(Part::from));
        }
        relayed
    }

    /// What the audit trail is to say, if this refuses something to its sender and no other service has seen to that.
    pub fn take_refusal_to_audit(&mut self) -> Option<String> {
        (matches!(self.status, 403 | 404 | 486) && !std::mem::replace(&mut self.is_audited, true)).then(|| {
            let causes: Vec<&str> = self.warning.iter().chain(&self.cause).map(String::as_str).collect();
            format!("{} {}", self.status, if causes.is_empty() { "not allowed".into() } else { causes.join("; ") })
        })
    }

    /// Whether the status is 2xx.
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The value of each field of this name.
    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        values(&self.headers, name)
    }

    /// The body's known parts.
    pub fn bodies(&self) -> Result<Bodies, BodyError> {
        read(&self.parts)
    }
}

impl From<Warning> for SipResponse {
    fn from(warning: Warning) -> Self {
        Self::new(warning.status()).with_warning(warning)
    }
}

impl From<BodyError> for SipResponse {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Encrypted => Warning::UnableToDecrypt.into(),
            BodyError::Signature => Warning::IntegrityCheckFailed.into(),
            error => Self::new(400).because(error),
        }
    }
}
