//! Identities, kept in a canonical form so that `==` compares them as RFC 3261 19.1.4 does.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The longest identity, in bytes.
const MAX_LENGTH: usize = 512;
/// What only makes a telephone number easier to read.
const SEPARATORS: [char; 4] = ['-', '.', '(', ')'];

/// Why a text is not an identity.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a SIP or tel URI: {cause}")]
pub struct UriError {
    text: String,
    cause: &'static str,
}

/// A `sip:`, `sips:` or `tel:` URI that names someone.
///
/// Parameters that only say how to reach them, such as `transport`, are dropped. `user=phone` stays.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(transparent)]
pub struct Uri(Arc<str>);

impl Uri {
    /// The canonical text. It holds no blank, quote or angle bracket.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user part of a SIP URI, or else nothing.
    pub fn user(&self) -> &str {
        self.sip_parts().0
    }

    /// The host of a SIP URI without its port, or else nothing.
    pub fn domain(&self) -> &str {
        let authority = self.sip_parts().1;
        split_port(authority.split(';').next().unwrap_or(authority)).0
    }

    /// The telephone number that this names, as a tel URI or as a SIP URI with `user=phone` (RFC 3261 19.1.6).
    ///
    /// Two URIs name the same number if these are equal (RFC 3966 section 4). A local number without a
    /// `phone-context` has a meaning only at its own host, so a SIP URI with one gives nothing.
    pub fn phone_number(&self) -> Option<String> {
        let tel = self.0.strip_prefix("tel:");
        let subscriber = tel.or(self.0.ends_with(";user=phone").then(|| self.user()))?;
        let canonical = canonical_tel(subscriber).ok()?;
        let pieces = canonical["tel:".len()..].split(';').map(|piece| match unescaped(piece) {
            piece if piece.starts_with("ext=") => piece.replace(SEPARATORS, ""),
            piece => match piece.strip_prefix("phone-context=+") {
                Some(prefix) => format!("phone-context=+{}", prefix.replace(SEPARATORS, "")),
                None => piece,
            },
        });
        let number = pieces.collect::<Vec<_>>().join(";");
        (tel.is_some() || number.starts_with('+') || number.contains(";phone-context=")).then_some(number)
    }

    fn sip_parts(&self) -> (&str, &str) {
        match self.0.split_once(':') {
            Some(("sip" | "sips", rest)) => rest.split_once('@').unwrap_or(("", rest)),
            _ => ("", ""),
        }
    }
}

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        if is_plainly_canonical(text) {
            return Ok(Self(text.into()));
        }
        canonical(text.trim())
            .map(|text| Self(text.into()))
            .map_err(|cause| UriError { text: text.chars().take(80).collect(), cause })
    }
}

/// The common `sip:name@host`, which needs no rewriting.
fn is_plainly_canonical(text: &str) -> bool {
    let Some(rest) = text.as_bytes().strip_prefix(b"sip:") else { return false };
    let (user, rest) = rest.split_at(rest.iter().take_while(|byte| is_unreserved(**byte)).count());
    let [b'@', host @ ..] = rest else { return false };
    // Without an early exit, the test is made on many bytes at once.
    let is_plain = host.iter().fold(true, |all, byte| all & matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-'));
    is_plain && text.len() <= MAX_LENGTH && !user.is_empty() && !host.is_empty()
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b'!' | b'~' | b'*' | b'\'' | b'(' | b')')
}

fn canonical(text: &str) -> Result<String, &'static str> {
    let (scheme, rest) = text.split_once(':').ok_or("it has no scheme such as sip:")?;
    let canonical = match scheme.to_ascii_lowercase().as_str() {
        scheme @ ("sip" | "sips") => canonical_sip(scheme, rest)?,
        "tel" => canonical_tel(rest)?,
        _ => return Err("its scheme is not sip:, sips: or tel:"),
    };
    if canonical.len() > MAX_LENGTH { Err("it is longer than 512 bytes") } else { Ok(canonical) }
}

fn canonical_sip(scheme: &str, rest: &str) -> Result<String, &'static str> {
    let mut out = format!("{scheme}:");
    let rest = match rest.split_once('@') {
        Some(("", _)) => return Err("its user part is empty"),
        Some((user, rest)) => {
            push_user(&mut out, user)?;
            out.push('@');
            rest
        }
        None => rest,
    };
    if rest.contains(|c: char| c.is_whitespace() || matches!(c, '@' | '<' | '>' | ',')) {
        return Err("something follows its host");
    }
    let mut pieces = rest.split('?').next().unwrap_or(rest).split(';');
    let (host, port) = split_port(pieces.next().unwrap_or_default());
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => {
            let address: std::net::Ipv6Addr = literal.parse().map_err(|_| "its IPv6 address is malformed")?;
            let _ = write!(out, "[{address}]");
        }
        None if host.is_empty() => return Err("it has no host"),
        None if host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) => {
            out.push_str(&host.to_ascii_lowercase());
        }
        None => return Err("its host has a character other than letters, digits, dots and hyphens"),
    }
    if let Some(port) = port {
        let _ = write!(out, ":{}", port.parse::<u16>().map_err(|_| "its port is not a number up to 65535")?);
    }
    if pieces.any(|parameter| parameter.eq_ignore_ascii_case("user=phone")) {
        out.push_str(";user=phone");
    }
    Ok(out)
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

/// An escaped unreserved character equals the plain one; a reserved one does not.
fn push_user(out: &mut String, user: &str) -> Result<(), &'static str> {
    let mut bytes = user.bytes();
    while let Some(byte) = bytes.next() {
        let byte = match byte {
            b'%' => {
                let mut digit = || bytes.next().and_then(|digit| char::from(digit).to_digit(16));
                let (high, low) = digit().zip(digit()).ok_or("a % in it is not followed by two hex digits")?;
                (high * 16 + low) as u8
            }
            b'&' | b'=' | b'+' | b'$' | b',' | b';' | b'?' | b'/' | b':' => {
                out.push(byte.into());
                continue;
            }
            _ if is_unreserved(byte) || !byte.is_ascii() => byte,
            _ => return Err("its user part has a blank or another character that must be %-escaped"),
        };
        if is_unreserved(byte) {
            out.push(byte.into());
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
    Ok(())
}

/// RFC 3966 section 4: visual separators, letter case and the order of parameters do not count.
fn canonical_tel(rest: &str) -> Result<String, &'static str> {
    let rest = rest.to_ascii_lowercase();
    let mut pieces = rest.split(';');
    let number = unescaped(pieces.next().unwrap_or_default()).replace(SEPARATORS, "");
    let digits = number.strip_prefix('+').unwrap_or(&number);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit() || b"*#".contains(&byte)) {
        return Err("it holds no telephone number");
    }
    let mut kept: Vec<&str> =
        pieces.filter(|piece| ["ext=", "isub=", "phone-context="].iter().any(|name| piece.starts_with(name))).collect();
    if !kept.iter().flat_map(|piece| piece.bytes()).all(|byte| is_unreserved(byte) || b"=+%/?:&$".contains(&byte)) {
        return Err("a parameter of it is malformed");
    }
    kept.sort_unstable();
    kept.insert(0, &number);
    Ok(format!("tel:{}", kept.join(";")))
}

fn unescaped(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().to_ascii_lowercase()
}

impl<'de> Deserialize<'de> for Uri {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;
        impl serde::de::Visitor<'_> for Text {
            type Value = Uri;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a URI such as \"sip:alice@example.org\"")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Uri, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_str(Text)
    }
}

impl AsRef<str> for Uri {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

impl fmt::Debug for Uri {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

macro_rules! identities {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(Uri);

        impl std::ops::Deref for $name {
            type Target = Uri;

            fn deref(&self) -> &Uri {
                &self.0
            }
        }

        impl From<Uri> for $name {
            fn from(uri: Uri) -> Self {
                Self(uri)
            }
        }

        impl From<&$name> for Uri {
            fn from(identity: &$name) -> Self {
                identity.0.clone()
            }
        }

        impl From<&$name> for $name {
            fn from(identity: &$name) -> Self {
                identity.clone()
            }
        }

        impl FromStr for $name {
            type Err = UriError;

            fn from_str(text: &str) -> Result<Self, UriError> {
                text.parse().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                fmt::Display::fmt(&self.0, formatter)
            }
        }
    )*};
}

identities! {
    /// Names an MCPTT user, whichever device they use.
    McpttId;
    /// Names an MCPTT group.
    GroupId;
    /// What the SIP core routes on and asserts: a public user identity or a public service identity.
    PublicIdentity;
}

/// Names one MCPTT client, usually as `urn:uuid:...`. It is only ever echoed and compared.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ClientId(String);

impl From<&str> for ClientId {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<&ClientId> for ClientId {
    fn from(id: &ClientId) -> Self {
        id.clone()
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

#[test]
fn telephone_numbers_are_compared_across_schemes_separators_and_escapes() {
    let number = |uri: &str| uri.parse::<Uri>().unwrap().phone_number();
    for (one, other, is_same) in [
        ("tel:+15550102", "sip:+1-555-0102@ims.example.org;user=phone", true),
        ("tel:+15550102;cpc=ordinary", "sips:%2B15550102;npdi@ims.example.org;user=phone", true),
        ("tel:+15550102;ext=1-2;isub=A%42", "tel:+1(555)0102;ISUB=ab;ext=12", true),
        ("tel:0102;phone-context=+1-555", "sip:0102;phone-context=+1555@a.example;user=phone", true),
        ("tel:*31%23;phone-context=Example.org", "tel:*31#;phone-context=example.org", true),
        ("tel:0102;phone-context=a-b.example", "tel:0102;phone-context=ab.example", false),
        ("tel:+15550102;ext=1", "tel:+15550102", false),
        ("tel:+15550102", "tel:15550102", false),
        ("tel:+15550102", "sip:+15550102@ims.example.org", false),
        ("tel:0102", "sip:0102@ims.example.org;user=phone", false),
    ] {
        assert_eq!(number(one).is_some() && number(one) == number(other), is_same, "{one} and {other}");
    }
}
