//! Other systems that are told what happens to incidents, as the Standard Webhooks specification has it.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use url::Url;

/// The types of event.
pub const WEBHOOK_EVENTS: [&str; 8] = [
    "alert.raised",
    "alert.repeated",
    "alert.changed",
    "alert.escalated",
    "alert.cancelled",
    "alert.taken",
    "alert.noted",
    "alert.closed",
];
/// In the whole directory.
pub(crate) const MAX_WEBHOOKS: i64 = 32;
const MAX_ID: usize = 64;
const MAX_URL: usize = 2048;

/// One receiver.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Webhook {
    /// What the operator calls it.
    pub id: String,
    /// Where events are posted. It may hold a secret too.
    pub url: String,
    /// `whsec_`, and the signing key in Base64.
    #[serde(with = "tocsin_mcptt::protection::sealing::text")]
    secret: String,
    /// The types that it gets. Without a list it gets all.
    pub events: Option<Vec<String>>,
}

/// Leaves out the secret and the URL.
impl std::fmt::Debug for Webhook {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "the webhook {}", self.id)
    }
}

impl Webhook {
    /// The key that signs its events, if the secret holds one.
    pub fn key(&self) -> Option<Vec<u8>> {
        let secret = self.secret.trim();
        BASE64_STANDARD.decode(secret.strip_prefix("whsec_").unwrap_or(secret)).ok()
    }

    /// Whether it gets this type of event.
    pub fn wants(&self, event: &str) -> bool {
        self.events.as_ref().is_none_or(|events| events.iter().any(|wanted| wanted == event))
    }

    /// With its ID in lower case. An error names the field, and quotes neither the secret nor the URL.
    pub(crate) fn checked(mut self) -> Result<Self, String> {
        (self.id, self.url) = (self.id.trim().to_lowercase(), self.url.trim().to_owned());
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
        if !(1..=MAX_ID).contains(&self.id.len()) || !self.id.chars().all(is_plain) {
            return Err(format!("id: expected up to {MAX_ID} letters, digits, dots, hyphens and underscores"));
        }
        let is_http = |url: Url| matches!(url.scheme(), "http" | "https");
        if self.url.len() > MAX_URL || self.url.contains(char::is_control) || !Url::parse(&self.url).is_ok_and(is_http)
        {
            return Err(format!("url: expected an http or https URL of up to {MAX_URL} bytes"));
        }
        if !self.key().is_some_and(|key| (24..=64).contains(&key.len())) {
            return Err("secret: expected whsec_ and then 24 to 64 bytes in Base64".into());
        }
        match self.events.iter().flatten().find(|event| !WEBHOOK_EVENTS.contains(&event.as_str())) {
            Some(event) => Err(format!("events: {event:.80} is none of {}", WEBHOOK_EVENTS.join(", "))),
            None => Ok(self),
        }
    }
}
