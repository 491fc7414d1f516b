//! REGISTER: from a core it says that a client has come or gone, perhaps with its token, and in a lab also where it is (RFC 3261 10.3).

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{Bound, SipRequest, SipResponse};
use tocsin_database::{Pool, joined};
use tocsin_directory::View;
use tocsin_mcptt::{PublicIdentity, Warning};

use crate::accounts::authorisation::Applicant;
use crate::accounts::{authorisation, fields, opening};
use crate::service::Participating;
use crate::{contacts, location, suspensions};

const DEFAULT_SECONDS: u32 = 3600;
const MAX_SECONDS: u32 = 24 * 3600;
const MAX_CONTACT_BYTES: usize = 1024;

pub async fn register(
    service: &Arc<Participating>,
    directory: &Arc<View>,
    request: &SipRequest,
) -> Result<SipResponse> {
    let Some(identity) = &request.to else { return Ok(SipResponse::new(400).because("To is not a SIP or tel URI")) };
    let expires = fields::expires(request).unwrap_or(DEFAULT_SECONDS);
    let associated = request
        .associated
        .iter()
        .filter(|other| *other != identity && directory.may_assert(request.source, std::slice::from_ref(other)));
    let identities: Vec<PublicIdentity> = std::iter::once(identity).chain(associated).cloned().collect();
    let sender = directory.sender(&identities).await?;
    // A binding at another identity of the set may be that of another device, which this request must not end.
    let bound_at = sender.as_ref().map(|it| &it.identity).filter(|bound| directory.is_same_identity(bound, identity));
    let (bound_at, user) = (bound_at.unwrap_or(identity), sender.as_ref().map(|sender| &sender.profile));
    // In a lab, a client registers before it shows its token.
    if user.is_none() && service.idms.is_none() && !request.contacts.is_empty() {
        return Ok(Warning::UserUnknown.into());
    }
    let seconds = |own: Option<u32>| own.unwrap_or(expires).min(MAX_SECONDS);
    let contacts: HashMap<&str, u32> =
        request.contacts.iter().map(|(uri, own)| (uri.as_str(), seconds(*own))).collect();
    if contacts.get("*").is_some_and(|seconds| *seconds > 0) {
        return Ok(SipResponse::new(400).because("Contact * needs Expires 0"));
    }
    if contacts.keys().any(|uri| uri.len() > MAX_CONTACT_BYTES) {
        return Ok(SipResponse::new(400).because(format_args!("a Contact is longer than {MAX_CONTACT_BYTES} bytes")));
    }
    let (mut response, mut lasts) = (SipResponse::new(200).with_header("Expires", expires.to_string()), expires);
    if service.is_lab {
        let stored = contacts::store(&service.pool, identity, &contacts).await?;
        response = SipResponse::new(200).with_header("Expires", seconds(None).to_string());
        response
            .headers
            .extend(stored.iter().map(|(contact, left)| ("Contact".into(), format!("<{contact}>;expires={left}"))));
        lasts =
            stored.iter().map(|(_, left)| *left as u32).max().unwrap_or(if contacts.is_empty() { expires } else { 0 });
    }
    if !request.associated.is_empty() || lasts == 0 {
        associate(&service.pool, &identities, lasts).await?;
    }
    if lasts > 0 {
        // TS 24.379 7.3.2.
        let opened = match opening::open(service, directory, request.clone()).await? {
            Ok(opened) => opened,
            Err(refusal) => return Ok(*refusal),
        };
        let applicant = Applicant { identity, seconds: lasts, settings: None };
        match authorisation::authorise(service, directory, &opened, user.map(Arc::as_ref), applicant).await? {
            Some(Ok((_, accepted))) => {
                response.parts = accepted.parts;
                return Ok(response.protected(accepted.protection));
            }
            Some(Err(refusal)) => return Ok(*refusal),
            None => {}
        }
    }
    // A core reports every subscriber, and may log one off whose report fails.
    let Some(user) = user else { return Ok(response) };
    if lasts == 0 {
        authorisation::log_off(service, &user.id, bound_at).await?;
    } else if directory.suspended.has(&user.id) {
        return Ok(suspensions::refusal());
    } else if contacts.values().max().is_none_or(|longest| *longest > 0) {
        authorisation::prolong(service, &user.id, bound_at, lasts).await?;
        // Should this be lost, the user waits for the next retry.
        let _ = service.bus.publish(&Bound { user: user.id.clone() }).await;
        service.signs_of_life.note(&user.id);
        location::configure(service, &user.id);
    }
    Ok(response)
}

/// Notes that the first of these identities has been registered with the others, in place of any earlier ones.
async fn associate(pool: &Pool, identities: &[PublicIdentity], seconds: u32) -> sqlx::Result<()> {
    let query = sqlx::query(
        "WITH listed AS (SELECT DISTINCT identity FROM string_to_table($2, ' ') identity WHERE $3 > 0),
         removed AS (DELETE FROM associated_identities WHERE registered = $1 AND public_identity NOT IN (TABLE listed))
         INSERT INTO associated_identities SELECT $1, identity, now() + $3 * interval '1 second' FROM listed ORDER BY 2
         ON CONFLICT (registered, public_identity) DO UPDATE SET expires_at = excluded.expires_at",
    );
    query.bind(identities[0].as_str()).bind(joined(identities)).bind(i64::from(seconds)).execute(pool).await.map(drop)
}

pub async fn remove_expired(pool: &Pool) -> sqlx::Result<()> {
    let query = "WITH sets AS (DELETE FROM associated_identities WHERE expires_at < now())
                 DELETE FROM registrations WHERE expires_at < now()";
    sqlx::query(query).execute(pool).await.map(drop)
}
