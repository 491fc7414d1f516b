//! Service authorisation (TS 24.379 7.3): an access token binds a client to a user and a public identity.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{Bound, SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::presence::{ClientSettings, FOREVER, SETTINGS_CONTENT_TYPE};
use tocsin_mcptt::protection::Key;
use tocsin_mcptt::{Info, McpttId, PublicIdentity, Warning};

use super::account::{Account, Authorisation, Client, Facts, PendingTask, SECOND};
use super::fields::{EntityTag, Refusal, check_client_id, expires, read_part};
use super::opening::{self, Opened};
use super::{repository, settle};
use crate::service::Participating;
use crate::{location, tokens};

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
    directory: &Arc<View>,
    request: SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let opened = match opening::open(service, directory, request).await? {
        Ok(opened) => opened,
        Err(refusal) => return Ok(*refusal),
    };
    let request = &opened.request;
    let settings = match read_part(request, SETTINGS_CONTENT_TYPE, ClientSettings::parse) {
        Ok(settings) => settings,
        Err(error) => return Ok(error.into()),
    };
    // Of a SIP URI and a tel URI, the first is the one that the core routes.
    let Some(identity) = request.asserted.iter().min_by_key(|identity| identity.as_str().starts_with("tel:")) else {
        return Ok(*failed("no identity is asserted"));
    };
    let seconds = expires(request).unwrap_or(FOREVER);
    let applicant = Applicant { identity, seconds, settings: settings.clone() };
    if seconds > 0
        && let Some(outcome) = authorise(service, directory, &opened, sender, applicant).await?
    {
        return Ok(outcome.map_or_else(
            |refusal| *refusal,
            |(client, extra)| {
                let mut response = EntityTag::accept(KIND, &client, request, seconds);
                (response.parts, response.protection) = (extra.parts, extra.protection);
                response
            },
        ));
    }

    let tag = EntityTag::matched_by(request);
    let Some(sender) = sender else {
        return Ok(match tag {
            _ if seconds == 0 => EntityTag::accept(KIND, "", request, 0),
            Some(_) => SipResponse::new(412),
            None => *failed("there is no access token"),
        });
    };
    if tag.as_ref().is_some_and(|tag| tag.kind != KIND) {
        return Ok(SipResponse::new(412));
    }
    if let Err(refusal) = opened.check_sender(sender) {
        return Ok(*refusal);
    }
    let info = request.bodies().ok().and_then(|bodies| bodies.info).unwrap_or_default();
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
    Ok(EntityTag::accept(KIND, &named.unwrap_or_default(), request, seconds))
}

/// 7.3.2 and 7.3.3. Gives nothing if there is no token and no key to bind, and otherwise the client's ID and the 200.
///
/// `sender` is whoever is bound at the applicant's identity so far.
pub async fn authorise(
    service: &Arc<Participating>,
    directory: &View,
    opened: &Opened,
    sender: Option<&Profile>,
    applicant: Applicant<'_>,
) -> Result<Option<Result<(String, SipResponse), Refusal>>> {
    let info = match opened.request.bodies() {
        Ok(bodies) => bodies.info.unwrap_or_default(),
        Err(error) => return Ok(Some(Err(SipResponse::from(error).into()))),
    };
    let named = info
        .client_id
        .as_ref()
        .map(ToString::to_string)
        .or(applicant.settings.as_ref().and_then(|it| it.client.clone()));
    let user =
        match (&info.access_token, sender.filter(|it| opened.upload.is_some() && !directory.suspended.has(&it.id))) {
            (Some(token), _) => identify(service, directory, token, &[SCOPE], applicant.identity).await?,
            (None, Some(sender)) if opened.check_sender(sender).is_err() => {
                Err(SipResponse::from(Warning::UnableToDecrypt).into())
            }
            (None, Some(sender)) => {
                let is_replaced =
                    replace_key(service, &sender.id, opened, named.as_deref(), applicant.identity).await?;
                let is_standing = sender
                    .public_identity
                    .as_ref()
                    .is_some_and(|it| directory.is_same_identity(it, applicant.identity));
                if is_replaced || !is_standing {
                    return Ok(None);
                }
                Ok(Arc::new(sender.clone()))
            }
            (None, None) => return Ok(None),
        };
    let client = named.unwrap_or_else(|| applicant.identity.to_string());
    let user = match user.and_then(|user| opened.check_sender(&user).and(check_client_id(&client)).map(|()| user)) {
        Ok(user) => user,
        Err(refusal) => return Ok(Some(Err(refusal))),
    };

    let limit = user.max_authorizations.or(directory.service.max_authorizations);
    let bind = |account: &mut Account, facts: &Facts| {
        let is_repeat = account.has_had(opened.request.key);
        let (clients, is_new) = bind(account, facts, &opened.request, &user, limit, &client, &applicant)?;
        // A late copy must not bring back a key that the client has replaced since.
        if is_repeat {
            return Some((clients, is_new, account.clients.get(&client).and_then(|it| it.key.clone())));
        }
        let (key, has_changed) = set_key(account, &client, opened, info.access_token.is_none());
        Some((clients, is_new || has_changed, key))
    };
    let Some((clients, is_new, key)) = repository::update(service, &user.id, bind).await? else {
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
    response.protection = directory.protection_under(&user.id, Some(&user), Some(&client), key.as_ref());
    Ok(Some(Ok((client, response))))
}

/// Gives the client's key from now on, and whether that is another. One that has shown its token in the clear has none.
fn set_key(account: &mut Account, id: &str, opened: &Opened, lacks_token: bool) -> (Option<Key>, bool) {
    let Some(client) = account.clients.get_mut(id) else { return (None, false) };
    let key = opened.upload.clone().or(client.key.clone().filter(|_| opened.owner.is_some()));
    let has_changed = key != client.key;
    (client.key, client.lacks_token) = (key.clone(), lacks_token);
    // It may have been sent alerts that it could not read.
    account.owed_alerts = has_changed.then(PendingTask::new).or(account.owed_alerts);
    (key, has_changed)
}

/// An upload without a token, by a client that has shown one before. Gives whether there is such a client.
async fn replace_key(
    service: &Participating,
    user: &McpttId,
    opened: &Opened,
    named: Option<&str>,
    identity: &PublicIdentity,
) -> Result<bool> {
    repository::update(service, user, |account, _| {
        let there = account.authorised().filter(|(id, at, _)| *at == identity && !account.clients[*id].lacks_token);
        let meant =
            there.max_by_key(|(id, _, terms)| (named == Some(id.as_str()), terms.at)).map(|(id, ..)| id.clone());
        meant.map(|id| set_key(account, &id, opened, false)).is_some()
    })
    .await
}

/// The user whom a token names.
pub async fn identify(
    service: &Participating,
    directory: &View,
    token: &str,
    scopes: &[&str],
    identity: &PublicIdentity,
) -> Result<Result<Arc<Profile>, Refusal>> {
    let user = match tokens::bearer(service, directory, token, scopes).await? {
        Ok(user) => user,
        Err(unfit) => return Ok(Err(failed(unfit.cause()))),
    };
    let identities = std::slice::from_ref(identity);
    let is_anothers = |other: Arc<Profile>| {
        other.id != user.id && other.public_identity.as_ref().is_some_and(|it| directory.is_same_identity(it, identity))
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
///
/// A key that came with a registration and no token lasts only while each registration brings it.
pub async fn prolong(service: &Participating, user: &McpttId, identity: &PublicIdentity, seconds: u32) -> Result<()> {
    repository::update(service, user, |account, facts| {
        for client in account.clients.values_mut().filter(|client| client.identity.as_ref() == Some(identity)) {
            match client.authorisation.as_mut().filter(|it| it.is_registration) {
                Some(_) if client.lacks_token => {
                    (client.authorisation, client.key, client.lacks_token) = (None, None, false);
                    account.owed_alerts = Some(PendingTask::new());
                }
                Some(authorisation) => authorisation.expires_at = facts.now + i64::from(seconds) * SECOND,
                None => {}
            }
        }
    })
    .await
}
