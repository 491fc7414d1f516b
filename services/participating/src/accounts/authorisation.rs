//! Service authorisation (TS 24.379 7.3): an access token binds a client to a user and a public identity.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{Bound, SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::presence::{ClientSettings, FOREVER, SETTINGS_CONTENT_TYPE};
use tocsin_mcptt::protection::encrypted_elements;
use tocsin_mcptt::{Info, McpttId, PublicIdentity, Warning};

use super::account::{Account, Authorisation, Client, Facts, PendingTask, SECOND};
use super::fields::{EntityTag, Refusal, check_client_id, expires, read_part};
use super::{repository, settle};
use crate::location;
use crate::service::Participating;

const SCOPE: &str = "3gpp:mc:ptt_service";
/// Without a limit in the directory, a further client takes the place of the oldest.
const MAX_CLIENTS: usize = 16;
const KIND: &str = "settings";

/// A client that asks to be authorised.
pub struct Applicant<'a> {
    pub identity: &'a PublicIdentity,
    pub seconds: u32,
    pub settings: Option<ClientSettings>,
}

fn failed(cause: impl ToString) -> Refusal {
    SipResponse::from(Warning::AuthorisationFailed).because(cause).into()
}

/// A PUBLISH of poc-settings: with a token (7.3.3), with settings alone (7.3.4), or to log off (7.3.5).
pub async fn publish(
    service: &Arc<Participating>,
    directory: &View,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let settings = match read_part(&request, SETTINGS_CONTENT_TYPE, ClientSettings::parse) {
        Ok(settings) => settings,
        Err(error) => return Ok(error.into()),
    };
    // Of a SIP URI and a tel URI, the first is the one that the core routes.
    let Some(identity) = request.asserted.iter().min_by_key(|identity| identity.as_str().starts_with("tel:")) else {
        return Ok(*failed("no identity is asserted"));
    };
    let seconds = expires(&request).unwrap_or(FOREVER);
    let applicant = Applicant { identity, seconds, settings: settings.clone() };
    if seconds > 0
        && let Some(outcome) = authorise(service, directory, &request, applicant).await?
    {
        return Ok(outcome.map_or_else(
            |refusal| *refusal,
            |(client, extra)| {
                let mut response = EntityTag::accept(KIND, &client, &request, seconds);
                (response.parts, response.protection) = (extra.parts, extra.protection);
                response
            },
        ));
    }

    let tag = EntityTag::matched_by(&request);
    let Some(sender) = sender else {
        return Ok(match tag {
            _ if seconds == 0 => EntityTag::accept(KIND, "", &request, 0),
            Some(_) => SipResponse::new(412),
            None => *failed("there is no access token"),
        });
    };
    if tag.as_ref().is_some_and(|tag| tag.kind != KIND) {
        return Ok(SipResponse::new(412));
    }
    let info = opened(directory, &request).await?.ok().and_then(|(info, _)| info).unwrap_or_default();
    let named = tag
        .map(|tag| tag.client)
        .or(info.client_id.map(|id| id.to_string()))
        .or(settings.as_ref().and_then(|it| it.client.clone()));
    repository::update(service, &sender.id, |account, facts| {
        if !account.is_first_time(request.key) {
            return;
        }
        let is_meant = |id: &str, client: &Client| {
            let is_named =
                named.as_ref().is_none_or(|named| named == id || named.is_empty()) || client.authorisation.is_none();
            is_named && client.identity.as_ref().is_some_and(|it| request.asserted.contains(it))
        };
        if seconds == 0 {
            return account.log_off(facts, is_meant);
        }
        let clients = account.clients.iter_mut().filter(|(id, client)| is_meant(id, client));
        for authorisation in clients.filter_map(|(_, client)| client.authorisation.as_mut()) {
            authorisation.is_manual = settings.as_ref().map_or(authorisation.is_manual, |it| it.is_manual);
            if !authorisation.is_registration {
                authorisation.expires_at = facts.now + i64::from(seconds) * SECOND;
            }
        }
    })
    .await?;
    settle::promptly(service, &sender.id).await;
    Ok(EntityTag::accept(KIND, &named.unwrap_or_default(), &request, seconds))
}

/// The mcptt-info, and the user whose key has opened it. Until the token is read, only the key's ID says who that is.
async fn opened(directory: &View, request: &SipRequest) -> Result<Result<(Option<Info>, Option<McpttId>), Refusal>> {
    let encrypted: Vec<_> =
        request.parts.iter().flat_map(|part| encrypted_elements(&part.content_type, &part.content)).collect();
    if encrypted.is_empty() {
        return Ok(request.bodies().map(|bodies| (bodies.info, None)).map_err(|error| SipResponse::from(error).into()));
    }
    let owners = match encrypted.iter().find_map(|(_, key)| *key) {
        Some(key) => directory.owners_of_key(key).await?,
        None => directory.bound_user(&request.asserted).await?.map(|user| user.id.clone()).into_iter().collect(),
    };
    let is_encrypted = |name: &str| encrypted.iter().any(|(element, _)| element == name);
    for owner in directory.users(&owners.iter().collect::<Vec<_>>()).await?.into_iter().flatten() {
        let Ok(bodies) = request.clone().decrypted(directory.client_protection(&owner, None).as_deref()).bodies()
        else {
            continue;
        };
        let has_both = bodies.info.as_ref().is_some_and(|info| info.access_token.is_some() && info.client_id.is_some());
        if !has_both || is_encrypted("mcptt-access-token") == is_encrypted("mcptt-client-id") {
            return Ok(Ok((bodies.info, Some(owner.id.clone()))));
        }
    }
    Ok(Err(SipResponse::from(Warning::UnableToDecrypt).into()))
}

/// 7.3.2 and 7.3.3. Gives nothing if there is no token, and otherwise the client's ID and the 200.
pub async fn authorise(
    service: &Arc<Participating>,
    directory: &View,
    request: &SipRequest,
    applicant: Applicant<'_>,
) -> Result<Option<Result<(String, SipResponse), Refusal>>> {
    let (info, key_owner) = match opened(directory, request).await? {
        Ok((info, key_owner)) => (info.unwrap_or_default(), key_owner),
        Err(refusal) => return Ok(Some(Err(refusal))),
    };
    let Some(token) = &info.access_token else { return Ok(None) };
    let client = info
        .client_id
        .as_ref()
        .map(ToString::to_string)
        .or(applicant.settings.as_ref().and_then(|it| it.client.clone()));
    let client = client.unwrap_or_else(|| applicant.identity.to_string());
    let checked = identify(service, directory, token, applicant.identity).await?.and_then(|user| match key_owner {
        Some(owner) if owner != user.id => Err(SipResponse::from(Warning::UnableToDecrypt).into()),
        _ => check_client_id(&client).map(|()| user),
    });
    let user = match checked {
        Ok(user) => user,
        Err(refusal) => return Ok(Some(Err(refusal))),
    };

    let limit = user.max_authorizations.or(directory.service.max_authorizations);
    let bind = |account: &mut Account, facts: &Facts| bind(account, facts, request, &user, limit, &client, &applicant);
    let Some((clients, is_new)) = repository::update(service, &user.id, bind).await? else {
        return Ok(Some(Err(SipResponse::from(Warning::TooManyAuthorisations).into())));
    };
    // A shared device has a new user.
    for earlier in repository::users_at(&service.pool, std::slice::from_ref(applicant.identity)).await? {
        if earlier != user.id {
            log_off(service, &earlier, applicant.identity).await?;
        }
    }
    if is_new {
        tracing::info!(user = %user.id, identity = %applicant.identity, "a client is authorised");
    } else {
        let _ = service.bus.publish(&Bound { user: user.id.clone() }).await;
    }
    settle::promptly(service, &user.id).await;
    service.signs_of_life.note(&user.id);
    location::configure(service, &user.id);
    let mut response = SipResponse::new(200);
    response.parts.extend((clients > 1).then(|| (&Info::new().multiple_devices_ind(true)).into()));
    response.protection = directory.client_protection(&user, Some(&client));
    Ok(Some(Ok((client, response))))
}

/// The user whom a token names.
async fn identify(
    service: &Participating,
    directory: &View,
    token: &str,
    identity: &PublicIdentity,
) -> Result<Result<Arc<Profile>, Refusal>> {
    let Some(idms) = &service.idms else { return Ok(Err(failed("no identity server is configured"))) };
    let claims = match idms.check(token).await? {
        Ok(claims) if claims.has_scope(SCOPE) => claims,
        Ok(_) => return Ok(Err(failed(format_args!("the token's scope lacks {SCOPE}")))),
        Err(cause) => return Ok(Err(failed(cause))),
    };
    let Some(id) = claims.mcptt_id.and_then(|id| id.parse::<McpttId>().ok()) else {
        return Ok(Err(failed("the token has no mcptt_id")));
    };
    let user =
        directory.user(&id).await?.filter(|user| !user.is_on_radio() && directory.partner_of(&user.id).is_none());
    let Some(user) = user else { return Ok(Err(failed(format_args!("{id} is not an MCPTT user of this system")))) };
    if directory.suspended.has(&id) {
        return Ok(Err(failed("the user is suspended")));
    }
    let identities = std::slice::from_ref(identity);
    let is_anothers = |other: Arc<Profile>| {
        other.id != id && other.public_identity.as_ref().is_some_and(|it| directory.is_same_identity(it, identity))
    };
    if directory.bound_user(identities).await?.is_some_and(is_anothers)
        || directory.participating_partner(identities).or(directory.controlling_partner(identities)).is_some()
    {
        return Ok(Err(failed(format_args!("the directory gives {identity} to someone else"))));
    }
    Ok(Ok(user))
}

/// Gives how many clients are authorised and whether this one is new, or nothing at the user's limit.
fn bind(
    account: &mut Account,
    facts: &Facts,
    request: &SipRequest,
    user: &Profile,
    limit: Option<u32>,
    id: &str,
    applicant: &Applicant,
) -> Option<(usize, bool)> {
    let others: Vec<(i64, String)> =
        account.authorised().filter(|(other, ..)| *other != id).map(|(id, _, it)| (it.at, id.clone())).collect();
    let is_new = !account.authorised().any(|(known, identity, _)| known == id && identity == applicant.identity);
    if is_new && limit.is_some_and(|limit| others.len() >= limit as usize) {
        return None;
    }
    if !account.is_first_time(request.key) {
        return Some((account.authorised().count(), false));
    }
    if let Some((_, oldest)) = others.iter().min().filter(|_| limit.is_none() && others.len() >= MAX_CLIENTS) {
        account.log_off(facts, |id, _| id == oldest);
    }
    // 9.2.2.2.15, within N2.
    let mut counted: BTreeSet<_> = account.wanted().union(&facts.affiliated).cloned().collect();
    let implied = user.implicit_affiliations.iter().flatten().filter(|group| {
        counted.contains(*group)
            || (user.max_affiliations.is_none_or(|most| counted.len() < most as usize)
                && counted.insert((*group).clone()))
    });
    let implied = implied.cloned().collect();
    account.change_clients(facts, false, |clients| {
        // What a dispatcher has published while the user had no client goes to their next.
        let waiting = clients.extract_if(.., |_, client| client.identity.is_none()).last();
        let client = clients.entry(id.to_owned()).or_insert(waiting.map(|(_, client)| client).unwrap_or_default());
        let is_manual =
            applicant.settings.as_ref().map(|it| it.is_manual).or(client.authorisation.map(|it| it.is_manual));
        (client.identity, client.implied) = (Some(applicant.identity.clone()), implied);
        client.authorisation = Some(Authorisation {
            at: facts.now,
            expires_at: facts.now + i64::from(applicant.seconds) * SECOND,
            is_registration: request.method == "REGISTER",
            is_manual: is_manual == Some(true),
        });
    });
    // A client that publishes afresh has been restarted, and shows no alert.
    let is_new = is_new || (request.method == "PUBLISH" && EntityTag::matched_by(request).is_none());
    account.owed_alerts = is_new.then(PendingTask::new).or(account.owed_alerts);
    Some((account.authorised().count(), is_new))
}

/// Whatever a user has at a public identity ends.
pub async fn log_off(service: &Arc<Participating>, user: &McpttId, identity: &PublicIdentity) -> Result<()> {
    repository::update(service, user, |account, facts| {
        account.log_off(facts, |_, client| client.identity.as_ref() == Some(identity))
    })
    .await?;
    settle::promptly(service, user).await;
    Ok(())
}

/// A registration without a token prolongs the bindings that an earlier one made.
pub async fn prolong(service: &Participating, user: &McpttId, identity: &PublicIdentity, seconds: u32) -> Result<()> {
    repository::update(service, user, |account, facts| {
        let clients = account.clients.values_mut().filter(|client| client.identity.as_ref() == Some(identity));
        for authorisation in clients.filter_map(|client| client.authorisation.as_mut()).filter(|it| it.is_registration)
        {
            authorisation.expires_at = facts.now + i64::from(seconds) * SECOND;
        }
    })
    .await
}
