//! What this function knows of a user beyond the directory: their clients (TS 24.379 7.3), what those have published
//! (9.2, 9A), and who has subscribed to that.
//!
//! A request only changes the stored [`Account`]. `settle` then tells controlling functions and subscribers, and
//! tries again until they know.

mod account;
mod aliases;
pub mod authorisation;
mod groups;
mod partners;
mod publication;
pub mod repository;
pub mod settle;
mod subscription;

use std::sync::Arc;

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_mcptt::body::{has_type, recoded};
use tocsin_mcptt::{BodyError, Warning};
use tocsin_store::directory::{Profile, View};

use self::account::{Account, Facts};
use crate::{Participating, requests};

/// Longer IDs are refused.
const MAX_CLIENT_ID: usize = 256;

type Refusal = Box<SipResponse>;

/// A PUBLISH or a SUBSCRIBE whose asserted identity can be believed.
pub async fn answer(
    service: &Arc<Participating>,
    directory: &View,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let event = request.headers("Event").next().and_then(|value| value.split(';').next()).unwrap_or_default();
    let (event, is_publish) = (event.trim().to_ascii_lowercase(), request.method == "PUBLISH");
    if event != "presence" && event != "poc-settings" {
        return Ok(SipResponse::new(489).with_header("Allow-Events", "presence, poc-settings"));
    }
    if !is_publish && request.within.as_ref().is_some_and(|within| !within.is_initial) {
        return subscription::refresh(service, &request, sender).await;
    }
    if let Some(partner) = directory.participating_partner(&request.asserted).filter(|_| event == "presence") {
        return partners::answer(service, directory, partner, &request).await;
    }
    if let Some(refusal) = requests::misdirected(directory, request.uri.as_ref()) {
        return Ok(refusal);
    }
    match sender {
        _ if is_publish && event == "poc-settings" => authorisation::publish(service, directory, request, sender).await,
        Some(sender) if is_publish => publication::publish(service, directory, &request, sender).await,
        Some(sender) => subscription::subscribe(service, directory, &request, sender).await,
        None => Ok(Warning::UserUnknown.into()),
    }
}

/// A value beyond 32 bits counts as the largest (RFC 3261 20.19).
pub fn expires(request: &SipRequest) -> Option<u32> {
    let digits = request.headers("Expires").next()?.trim();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u32::MAX))
}

/// The first part of this type.
fn read_part<T>(
    request: &SipRequest,
    content_type: &str,
    parse: fn(&[u8]) -> Result<T, BodyError>,
) -> Result<Option<T>, BodyError> {
    let part = request.parts.iter().find(|part| has_type(&part.content_type, content_type));
    part.map(|part| parse(&recoded(&part.content_type, &part.content)?)).transpose()
}

fn check_client_id(id: &str) -> Result<(), Refusal> {
    match id.len() > MAX_CLIENT_ID || id.contains(char::is_control) {
        true => Err(SipResponse::new(400)
            .because(format_args!("a client ID is a text of up to {MAX_CLIENT_ID} bytes"))
            .into()),
        false => Ok(()),
    }
}

/// An entity tag (RFC 3903) spells out which publication it is of, so none has to be stored.
#[derive(Debug, Clone, PartialEq, Eq)]
struct EntityTag {
    kind: String,
    client: String,
}

impl EntityTag {
    /// That of SIP-If-Match. One that cannot be read is of no kind.
    fn matched_by(request: &SipRequest) -> Option<Self> {
        let mut pieces = request.headers("SIP-If-Match").next()?.trim().split('.');
        let (kind, client) = (pieces.next().unwrap_or_default(), pieces.next().and_then(decoded));
        Some(Self { kind: client.as_ref().map_or("", |_| kind).into(), client: client.unwrap_or_default() })
    }

    /// The 200 to a PUBLISH.
    fn accept(kind: &str, client: &str, request: &SipRequest, seconds: u32) -> SipResponse {
        let tag = format!("{kind}.{}.{:.12}", BASE64_URL_SAFE_NO_PAD.encode(client), request.key.simple().to_string());
        SipResponse::new(200).with_header("SIP-ETag", tag).with_header("Expires", seconds.to_string())
    }
}

fn decoded(text: &str) -> Option<String> {
    String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()
}
