//! The parts of one SIP message, read into their types.

use std::borrow::Cow;

use crate::sdp::{self, Description, SdpError, Security};
use crate::{Info, Location, ResourceList, info, location, resource_list, xml};

/// The Content-Type of the text that goes with an alert.
pub const TEXT_CONTENT_TYPE: &str = "text/plain;charset=UTF-8";
/// The most characters of that text.
pub const MAX_TEXT: usize = 1000;

/// Why a body cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// It breaks the rules of XML or of its schema, or a limit.
    #[error("{0}")]
    Malformed(String),
    /// It holds an element that cannot be decrypted.
    #[error("an element is encrypted, and there is no key for it")]
    Encrypted,
    /// Its signature is wrong, or is required and missing.
    #[error("a signature is wrong or missing")]
    Signature,
}

/// What a message carries. Parts of other types are ignored, and of two of a type the first counts.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Bodies {
    /// The mcptt-info part.
    pub info: Option<Info>,
    /// The location part, if it can be read.
    pub location: Option<Location>,
    /// Why the location part cannot be read. That must not stop an alert, so it is not an error by itself.
    pub location_error: Option<BodyError>,
    /// The list of users.
    pub list: Option<ResourceList>,
    /// The SDP part, or why it cannot be used. `RTP/SAVP` is such a cause.
    pub sdp: Option<Result<Description, SdpError>>,
    /// The same, for whoever can take protected speech too.
    pub any_sdp: Option<Result<(Description, Security), SdpError>>,
    /// The start of a plain text part, if it can be read.
    pub text: Option<String>,
}

impl Bodies {
    /// Reads parts, each given as its Content-Type and its content.
    pub fn read<'a>(parts: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Result<Self, BodyError> {
        let mut bodies = Self::default();
        for (content_type, content) in parts {
            let is = |wanted: &str| has_type(content_type, wanted);
            if is(info::CONTENT_TYPE) && bodies.info.is_none() {
                bodies.info = Some(Info::parse(&recoded(content_type, content)?)?);
            } else if is(resource_list::CONTENT_TYPE) && bodies.list.is_none() {
                bodies.list = Some(ResourceList::parse(&recoded(content_type, content)?)?);
            } else if is(sdp::CONTENT_TYPE) && bodies.sdp.is_none() {
                let any = Description::parse_with_security(content);
                bodies.sdp = Some(match &any {
                    Ok((description, security)) if !security.is_savp => Ok(description.clone()),
                    _ => Description::parse(content),
                });
                bodies.any_sdp = Some(any);
            } else if is("text/plain") && bodies.text.is_none() {
                bodies.text = plain_text(content_type, content);
            } else if is_location(content_type) && bodies.location.is_none() {
                match recoded(content_type, content).and_then(|content| Location::parse(&content)) {
                    Ok(location) => bodies.location = Some(location),
                    Err(error) => bodies.location_error = Some(error),
                }
            }
        }
        Ok(bodies)
    }

    /// Whether the SDP shows that its speech is protected end to end.
    pub fn has_protected_speech(&self) -> bool {
        matches!(&self.any_sdp, Some(Ok((_, security))) if security.is_protected())
    }

    /// The location report, to be stored with an alert and copied to its members, or why it cannot be.
    pub fn location_to_copy(&self) -> Result<Option<Location>, BodyError> {
        match (&self.location, &self.location_error) {
            (Some(location), _) => location.check_for_copying().map(|()| Some(location.clone())),
            (_, Some(error)) => Err(error.clone()),
            _ => Ok(None),
        }
    }
}

fn plain_text(content_type: &str, content: &[u8]) -> Option<String> {
    let content = recoded(content_type, content).ok()?;
    let text = String::from_utf8_lossy(&content);
    let text: String = text.trim_start_matches('\u{FEFF}').chars().filter(|it| *it != '\0').take(MAX_TEXT).collect();
    (!text.trim().is_empty()).then_some(text)
}

/// Whether a Content-Type is of this MIME type, whatever its letter case and parameters.
pub fn has_type(content_type: &str, wanted: &str) -> bool {
    content_type.split(';').next().is_some_and(|kind| kind.trim().eq_ignore_ascii_case(wanted))
}

/// Whether a Content-Type is that of a location body, of any release.
pub fn is_location(content_type: &str) -> bool {
    has_type(content_type, location::CONTENT_TYPE) || has_type(content_type, location::RELEASE_13_CONTENT_TYPE)
}

/// Applies a `charset` parameter. The result has a byte-order mark, which overrides its XML declaration.
pub fn recoded<'a>(content_type: &str, content: &'a [u8]) -> Result<Cow<'a, [u8]>, BodyError> {
    let mut parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let Some((_, charset)) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset")) else {
        return Ok(content.into());
    };
    let text = xml::decode(content, Some(charset.trim().trim_matches('"')))
        .or_else(|_| xml::decode(content, None))
        .map_err(|error| BodyError::Malformed(error.to_string()))?;
    Ok(format!("\u{FEFF}{text}").into_bytes().into())
}

/// On the bus and in the database a body is its XML, the one form that every release can read.
macro_rules! serialise_as_xml {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_xml())
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let xml = <String as serde::Deserialize>::deserialize(deserializer)?;
                Self::parse(xml.as_bytes()).map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serialise_as_xml;
