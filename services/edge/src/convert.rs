//! Between SIP messages and their form on the bus.

use sha2::{Digest, Sha256};
use tocsin_bus::{Contact, Part, Party, SipRequest, SipResponse, Within};
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::protection::Protection;
use tocsin_mcptt::{PublicIdentity, feature};
use tocsin_sip::multipart::{self, MultipartError};
use tocsin_sip::{Address, Dialog, Failure, Headers, Request, Response, Transport};
use uuid::Uuid;

/// Fields that end at the edge. As the request's final recipient, it also has no use for the Route set that an
/// IMS core adds to get a request back (RFC 3261 8.2).
const USED_UP: [&str; 13] = [
    "Via",
    "Route",
    "Record-Route",
    "Max-Forwards",
    "From",
    "To",
    "Call-ID",
    "CSeq",
    "Contact",
    "Content-Type",
    "P-Asserted-Identity",
    "Authorization",
    "Proxy-Authorization",
];
/// RFC 3325 allows two asserted identities. Some cores list a few more.
const MAX_ADDRESSES: usize = 16;
const ASSOCIATED: &str = "P-Associated-URI";

pub fn request_to_bus(request: &Request) -> Result<SipRequest, MultipartError> {
    let mut event = SipRequest::default();
    event.received_at = tocsin_runtime::unix_micros();
    event.method.clone_from(&request.method);
    event.uri = request.uri.parse().ok();
    event.to = identities(&request.headers, "To").pop();
    event.asserted = identities(&request.headers, "P-Asserted-Identity");
    event.key = key(request, &event.asserted);
    event.headers = unused_headers(&request.headers);
    if !matches!(request.method.as_str(), "MESSAGE" | "REGISTER") {
        let (dialog, is_initial) =
            (Dialog::answering(request, &local_tag(request)), request.headers.tag("To").is_none());
        event.within = Some(Within { is_initial, ..within(dialog, &request.headers) });
    }
    if request.method == "REGISTER" {
        event.associated = identities(&request.headers, ASSOCIATED);
    }
    for part in request.parts()? {
        // A third-party REGISTER wraps the client's own (TS 24.229 5.4.1.7A).
        let is_wrapper = request.method == "REGISTER" && has_type(&part.content_type, "message/sip");
        event.parts.extend(parts_to_bus(if is_wrapper {
            // Only the core's own 200 counts. A client can put anything into its request.
            let values = multipart::fields_of_response(&part.content, ASSOCIATED);
            let addresses = values.iter().flat_map(|value| Address::parse_list(value));
            event.associated.extend(addresses.filter_map(|address| address.uri.parse().ok()));
            event.associated.truncate(MAX_ADDRESSES);
            multipart::unpack_request(&part.content)?
        } else {
            vec![part]
        }));
    }
    Ok(event)
}

/// The To tag for an INVITE. Every edge chooses the same, and so also finds it from a CANCEL.
pub fn local_tag(request: &Request) -> String {
    let call_id = request.headers.get("Call-ID").unwrap_or_default();
    let hash = Sha256::digest(format!("{call_id}\n{}", request.headers.tag("From").unwrap_or_default()));
    format!("{hash:.16x}")
}

fn within(dialog: Dialog, headers: &Headers) -> Within {
    let party = |value: &str| {
        let address = Address::parse_list(value).pop();
        address
            .map(|it| Party { tag: it.parameter("tag").unwrap_or_default().to_owned(), uri: it.uri })
            .unwrap_or_default()
    };
    let Dialog { call_id, local, remote, target, routes } = dialog;
    let dialog = tocsin_bus::Dialog { call_id, local: party(&local), remote: party(&remote), target, routes };
    Within { dialog, sequence: headers.cseq().unwrap_or_default().0, is_initial: false }
}

pub fn dialog_from_bus(dialog: tocsin_bus::Dialog) -> Dialog {
    let value = |Party { uri, tag }| if tag.is_empty() { format!("<{uri}>") } else { format!("<{uri}>;tag={tag}") };
    Dialog {
        call_id: dialog.call_id,
        local: value(dialog.local),
        remote: value(dialog.remote),
        target: dialog.target,
        routes: dialog.routes,
    }
}

/// `address` is the edge's own, as the peer sees it.
pub fn contact(contact: &Contact, address: &str, transport: Option<Transport>) -> String {
    let transport = match transport {
        Some(Transport::Tcp) => ";transport=tcp",
        Some(Transport::Tls) => ";transport=tls",
        _ => "",
    };
    format!(
        "<sip:{}@{address}{transport}>{}{}",
        contact.user,
        feature::CONTACT_TAGS,
        if contact.is_focus { ";isfocus" } else { "" }
    )
}

/// The Contacts of a REGISTER, each with its `expires` parameter.
pub fn contacts(headers: &Headers) -> Vec<(String, Option<u32>)> {
    if headers.get("Contact") == Some("*") {
        return vec![("*".into(), None)];
    }
    let contacts = headers.addresses("Contact").into_iter().take(MAX_ADDRESSES);
    contacts
        .map(|contact| (contact.uri.clone(), contact.parameter("expires").and_then(|text| text.parse().ok())))
        .collect()
}

pub fn identities(headers: &Headers, name: &str) -> Vec<PublicIdentity> {
    // These fields have no parameters of their own, so without angle brackets all of the value is the URI.
    let uris = headers.all(name).flat_map(|value| match name == "P-Asserted-Identity" && !value.contains('<') {
        true => value.split(',').map(str::to_owned).collect::<Vec<_>>(),
        false => Address::parse_list(value).into_iter().map(|address| address.uri).collect(),
    });
    uris.filter_map(|uri| uri.parse().ok()).take(MAX_ADDRESSES).collect()
}

/// Leaves out the Via, which changes when a core fails over to another edge (compare RFC 3261 8.2.2.2).
pub fn key(request: &Request, asserted: &[PublicIdentity]) -> Uuid {
    let from = request.headers.address("From");
    let (sequence, method) = request.headers.cseq().unwrap_or_default();
    let fields = [request.headers.get("Call-ID"), from.as_ref().and_then(|from| from.parameter("tag")), Some(method)];
    let mut hash = Sha256::new_with_prefix(sequence.to_be_bytes());
    for field in fields.into_iter().map(Option::unwrap_or_default).chain(asserted.iter().map(|id| id.as_str())) {
        hash.update(field);
        hash.update("\n");
    }
    hash.update(&request.body);
    Uuid::from_bytes(*hash.finalize().first_chunk().expect("SHA-256 has 32 bytes"))
}

fn unused_headers(headers: &Headers) -> Vec<(String, String)> {
    let unused = headers.iter().filter(|(name, _)| !USED_UP.iter().any(|used| used.eq_ignore_ascii_case(name)));
    unused.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

fn parts_to_bus(parts: Vec<tocsin_sip::Part>) -> Vec<Part> {
    parts.into_iter().map(|part| Part::new(&part.content_type, part.content)).collect()
}

pub fn parts_from_bus(parts: Vec<impl Into<Part>>) -> Vec<tocsin_sip::Part> {
    parts.into_iter().map(Into::into).map(|part| tocsin_sip::Part::new(part.content_type, part.content)).collect()
}

pub fn headers_from_bus(fields: Vec<(String, String)>) -> Headers {
    let mut headers = Headers::default();
    fields.into_iter().for_each(|(name, value)| headers.push(name, value));
    headers
}

/// `host` is the warn-agent (TS 24.379 4.4.2).
pub fn response_from_bus(event: SipResponse, host: &str) -> Response {
    let mut response = Response::new(event.status);
    if let Some(cause) = &event.cause {
        response = response.because(cause);
    }
    response.headers = headers_from_bus(event.headers);
    if let Some(warning) = event.warning {
        response.headers.push("Warning", format!("399 {host} \"{}\"", warning.replace(['"', '\\'], "'")));
    }
    response.with_parts(&parts_from_bus(Part::protect_all(event.parts, event.protection.as_deref())))
}

pub fn response_to_bus(response: &Response) -> SipResponse {
    let mut event = SipResponse::new(response.status);
    event.warning = response.warning().map(str::to_owned);
    event.headers = unused_headers(&response.headers);
    event.headers.retain(|(name, _)| name != "Warning");
    event.within = Some(within(Dialog::answered(response), &response.headers).into());
    event.parts = parts_to_bus(response.parts().unwrap_or_default());
    identities(&response.headers, "P-Asserted-Identity").iter().fold(event, SipResponse::asserting)
}

/// A failure counts as a response (RFC 3261 8.1.3.1).
pub fn outcome_to_bus(outcome: Result<Response, Failure>, protection: Option<&Protection>) -> SipResponse {
    match outcome {
        Ok(response) => {
            let mut event = response_to_bus(&response);
            if let Err(error) = Part::open_all(&mut event.parts, protection) {
                tracing::info!(%error, "the XML of a response is left aside");
            }
            event
        }
        Err(Failure::Timeout) => SipResponse::new(408),
        Err(failure) => SipResponse::new(503).because(failure),
    }
}
