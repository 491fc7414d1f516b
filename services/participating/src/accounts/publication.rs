//! A client publishes its groups (TS 24.379 9.2.2.2.3) or its functional aliases (9A.2.2.2.3).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_directory::{Profile, View};
use tocsin_mcptt::presence::{self, FOREVER, Presence, Subject};
use tocsin_mcptt::{GroupId, Permission, PublicIdentity, Uri, Warning};

use super::account::{Account, Client, Facts, PendingTask};
use super::fields::{EntityTag, Refusal, check_client_id, expires, read_part};
use super::{aliases, repository, settle};
use crate::service::Participating;

/// The most groups or aliases in one publication.
const MAX_ENTRIES: usize = 1000;
const GROUPS: &str = "groups";
const ALIASES: &str = "aliases";

/// A publication lasts until it is changed, or else is being removed.
pub fn checked_expires(request: &SipRequest) -> Result<u32, Refusal> {
    let too_brief = || SipResponse::new(423).with_header("Min-Expires", FOREVER.to_string()).into();
    expires(request).filter(|seconds| [0, FOREVER].contains(seconds)).ok_or_else(too_brief)
}

struct Publication {
    seconds: u32,
    is_of_aliases: bool,
    /// Unset in a removal that names no client.
    client: Option<String>,
    body: Option<Presence>,
    listed: Vec<Uri>,
}

fn read(request: &SipRequest) -> Result<Publication, Refusal> {
    let (seconds, tag) = (checked_expires(request)?, EntityTag::matched_by(request));
    let body = read_part(request, presence::CONTENT_TYPE, Presence::parse).map_err(SipResponse::from)?;
    if tag.as_ref().is_some_and(|tag| ![GROUPS, ALIASES].contains(&tag.kind.as_str())) {
        return Err(SipResponse::new(412).into());
    }
    if body.is_none() && tag.is_none() && seconds > 0 {
        return Err(SipResponse::new(415)
            .because("there is no pidf body")
            .with_header("Accept", presence::CONTENT_TYPE)
            .into());
    }
    let tuple = body.as_ref().and_then(|body| body.tuples.first());
    let entries = tuple.filter(|_| seconds > 0).map_or(&[][..], |(_, entries)| entries);
    if entries.len() > MAX_ENTRIES {
        return Err(SipResponse::new(400).because(format_args!("there are more than {MAX_ENTRIES} entries")).into());
    }
    let listed = entries.iter().map(|entry| entry.id.parse()).collect::<Result<Vec<Uri>, _>>();
    let listed = listed.map_err(|error| SipResponse::new(400).because(format_args!("pidf: {error}")))?;
    let is_of_aliases = match &tag {
        Some(tag) if listed.is_empty() => tag.kind == ALIASES,
        _ => body.as_ref().is_some_and(|body| body.subject == Subject::Aliases),
    };
    let client = tuple.map(|(id, _)| id.clone()).or(tag.map(|tag| tag.client)).filter(|id| !id.is_empty());
    check_client_id(client.as_deref().unwrap_or_default())?;
    Ok(Publication { seconds, is_of_aliases, client, body, listed })
}

pub async fn publish(
    service: &Arc<Participating>,
    directory: &View,
    request: &SipRequest,
    sender: &Profile,
) -> Result<SipResponse> {
    let (info, publication) = match (request.bodies(), read(request)) {
        (Ok(bodies), Ok(publication)) => (bodies.info.unwrap_or_default(), publication),
        (Err(error), _) => return Ok(error.into()),
        (_, Err(refusal)) => return Ok(*refusal),
    };
    let Publication { seconds, is_of_aliases, client, body, listed } = &publication;
    let id = info.requested_user().unwrap_or_else(|| sender.id.clone());
    let is_own = id == sender.id;
    if !is_own && (*is_of_aliases || !sender.may(Permission::AffiliateOthers)) {
        return Ok(SipResponse::new(403).because("the sender may not publish for another user"));
    }
    let Some(user) = directory.user(&id).await?.filter(|_| directory.partner_of(&id).is_none()) else {
        return Ok(Warning::UserUnknown.into());
    };
    if *is_of_aliases && !aliases::may_change(directory, &user, listed).await? {
        return Ok(Warning::MayNotChangeAlias.into());
    }
    let accepted = EntityTag::accept(
        if *is_of_aliases { ALIASES } else { GROUPS },
        client.as_deref().unwrap_or_default(),
        request,
        *seconds,
    );
    // A refresh changes nothing, and a body about someone else ends the procedure without a word.
    if body.as_ref().map_or(*seconds > 0, |body| body.entity.as_ref().is_some_and(|entity| *entity != *id)) {
        return Ok(accepted);
    }

    // One that could only be refused must not take a place within N2.
    let mut groups = Vec::new();
    for group in listed.iter().filter(|_| !is_of_aliases).cloned().map(GroupId::from) {
        let definition = directory.group(&group).await?;
        let is_eligible = definition.map_or(directory.partner_of(&group).is_some(), |it| it.members.contains(&id));
        groups.extend(is_eligible.then_some(group));
    }
    let identities = is_own.then_some(&request.asserted[..]);
    repository::update(service, &id, |account, facts| {
        if !account.is_first_time(request.key) {
            return;
        }
        let p_id = body.as_ref().and_then(|body| body.p_id.clone());
        let clients = meant(account, facts, client.as_deref(), identities);
        if *is_of_aliases {
            set_aliases(account, facts, &clients, listed, body.as_ref().is_some_and(|body| body.takes_over));
            account.alias_p_id = p_id;
        } else {
            set_groups(account, facts, &clients, &groups, user.max_affiliations);
            account.p_id = p_id;
        }
    })
    .await?;
    settle::promptly(service, &id).await;
    Ok(accepted)
}

/// The IDs of the clients that a publication is of. A standing binding has one client, whatever it calls itself.
///
/// `identities` are those of the sender, if that is the user. Anyone else speaks for all of the clients.
fn meant(
    account: &mut Account,
    facts: &Facts,
    named: Option<&str>,
    identities: Option<&[PublicIdentity]>,
) -> Vec<String> {
    if let Some(id) = named.filter(|id| account.clients.contains_key(*id)) {
        return vec![id.to_owned()];
    }
    let is_there =
        |client: &Client| client.identity.as_ref().zip(identities).is_none_or(|(identity, all)| all.contains(identity));
    let there: Vec<String> =
        account.clients.iter().filter(|(_, client)| is_there(client)).map(|(id, _)| id.clone()).collect();
    let is_authorised = |id: &String| account.clients[id].authorisation.is_some();
    if there.iter().any(is_authorised) || (named.is_none() && !there.is_empty()) {
        return there;
    }
    let earlier = there.first().and_then(|id| account.clients.remove(id));
    let (id, identity) = (named.unwrap_or(facts.user.as_str()).to_owned(), facts.standing.clone());
    account.clients.insert(id.clone(), earlier.unwrap_or(Client { identity, ..Client::default() }));
    vec![id]
}

fn each<'a>(clients: &'a mut BTreeMap<String, Client>, ids: &'a [String]) -> impl Iterator<Item = &'a mut Client> {
    clients.iter_mut().filter(|(id, _)| ids.contains(id)).map(|(_, client)| client)
}

/// Beyond N2, present affiliations stay, and then the first that are listed.
fn set_groups(account: &mut Account, facts: &Facts, ids: &[String], listed: &[GroupId], most: Option<u32>) {
    let mut without = account.clone();
    each(&mut without.clients, ids).for_each(|client| client.groups = Some(BTreeSet::new()));
    let mut counted = without.wanted();
    if without.has_silent_client(facts) {
        counted.extend(facts.provisioned.iter().cloned());
    }
    let mut listed = listed.to_vec();
    listed.sort_by_key(|group| !facts.affiliated.contains(group));
    listed.retain(|group| {
        counted.contains(group)
            || (most.is_none_or(|most| counted.len() < most as usize) && counted.insert(group.clone()))
    });
    account.change_clients(facts, true, |clients| {
        each(clients, ids).for_each(|client| client.groups = Some(listed.iter().cloned().collect()))
    });
    // A partner may have dropped the affiliation without a word, and this is the client's way to get it back.
    let partners = listed.into_iter().filter(|group| group.domain() != facts.user.domain());
    account.unsettled_groups.extend(partners.map(|group| (group, PendingTask::new())));
}

fn set_aliases(account: &mut Account, facts: &Facts, ids: &[String], listed: &[Uri], takes_over: bool) {
    account.change_clients(facts, false, |clients| {
        each(clients, ids).for_each(|client| client.aliases = listed.iter().cloned().collect())
    });
    account.unsettled_aliases.extend(listed.iter().map(|alias| (alias.clone(), PendingTask::new())));
    account.to_take_over = listed.iter().filter(|_| takes_over).cloned().collect();
    account.contested.clear();
}
