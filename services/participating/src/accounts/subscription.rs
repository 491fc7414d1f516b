//! Subscriptions to service settings, affiliations and functional aliases, and their NOTIFYs (TS 24.379 7.3.6,
//! 9.2.2.2.4, 9.2.2.2.5, 9A.2.2.2.4, 9A.2.2.2.5; RFC 6665).

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tocsin_bus::{Contact, Outgoing, Part, SendRequest, SipRequest, SipResponse};
use tocsin_mcptt::presence::{self, ALIAS_REQUEST, ClientSettings, Entry, FOREVER, Presence, Subject};
use tocsin_mcptt::{McpttId, Permission, PublicIdentity, Uri, Warning};
use tocsin_store::directory::{Profile, View};
use uuid::Uuid;

use super::account::{Chore, Client, SECOND, Subscription, Watched, is_about_settings};
use super::{Account, Facts, decoded, expires, repository, settle};
use crate::Participating;

/// The user part of our Contact is this and the account's user.
const PREFIX: &str = "status-";
/// RFC 3856 6.4.
const DEFAULT_SECONDS: u32 = 3600;
/// A further one takes the place of the oldest. A partner needs one for each group.
const MAX_SUBSCRIPTIONS: usize = 64;

fn contact(user: &McpttId) -> Option<Contact> {
    Some(Contact { user: format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(user.as_str())), is_focus: false })
}

fn accepted(user: &McpttId, seconds: u32) -> SipResponse {
    let mut response = SipResponse::new(200).with_header("Expires", seconds.to_string());
    response.contact = contact(user);
    response
}

/// A client's SUBSCRIBE that makes a dialog.
pub async fn subscribe(
    service: &Arc<Participating>,
    directory: &View,
    request: &SipRequest,
    sender: &Profile,
) -> Result<SipResponse> {
    let info = match request.bodies() {
        Ok(bodies) => bodies.info.unwrap_or_default(),
        Err(error) => return Ok(error.into()),
    };
    let (watched, permission) = match info.request_type.as_deref() {
        Some(ALIAS_REQUEST) => (Watched::Aliases, Permission::QueryAliasOfOthers),
        _ => (Watched::Groups, Permission::RequestAffiliatedGroups),
    };
    let user = info.requested_user().unwrap_or_else(|| sender.id.clone());
    if user != sender.id && (!sender.may(permission) || request.headers("Event").any(is_about_settings)) {
        return Ok(SipResponse::new(403).because("the sender may not follow another user"));
    }
    if directory.user(&user).await?.is_none() || directory.partner_of(&user).is_some() {
        return Ok(Warning::UserUnknown.into());
    }
    start(service, &user, Some(&sender.id).filter(|by| **by != user), request, watched, &directory.own()?.participating)
        .await
}

pub async fn start(
    service: &Arc<Participating>,
    user: &McpttId,
    by: Option<&McpttId>,
    request: &SipRequest,
    watched: Watched,
    own: &PublicIdentity,
) -> Result<SipResponse> {
    let dialog = &request.within.as_ref().context("no dialog")?.dialog;
    if dialog.target.is_empty() {
        return Ok(SipResponse::new(400).because("the SUBSCRIBE has no Contact"));
    }
    let seconds = expires(request).unwrap_or(DEFAULT_SECONDS);
    repository::update(service, user, |account, facts| {
        if !account.is_first_time(request.key) {
            return;
        }
        account.subscriptions.retain(|other| !other.dialog.is(dialog));
        account.subscriptions.drain(..(account.subscriptions.len() + 1).saturating_sub(MAX_SUBSCRIPTIONS));
        account.subscriptions.push(Subscription {
            dialog: dialog.clone(),
            watched: watched.clone(),
            event: request.headers("Event").next().unwrap_or_default().chars().take(256).collect(),
            subscriber: request.asserted.first().cloned(),
            by: by.cloned(),
            sequence: 0,
            expires_at: facts.now + i64::from(seconds) * SECOND,
            told: None,
            chore: Chore::new(),
        });
    })
    .await?;
    settle::later(service, user);
    Ok(accepted(user, seconds).asserting(own))
}

/// A SUBSCRIBE within its dialog, whose identifiers say who has sent it.
pub async fn refresh(
    service: &Arc<Participating>,
    request: &SipRequest,
    sender: Option<&Profile>,
) -> Result<SipResponse> {
    let named = request.uri.as_ref().and_then(|uri| decoded(uri.user().strip_prefix(PREFIX)?)?.parse().ok());
    let Some(user) = named.or(sender.map(|sender| sender.id.clone())) else { return Ok(SipResponse::new(481)) };
    let (dialog, seconds) =
        (&request.within.as_ref().context("no dialog")?.dialog, expires(request).unwrap_or(DEFAULT_SECONDS));
    let is_known = repository::update(service, &user, |account, facts| {
        let live = account.subscriptions.iter_mut().find(|it| it.dialog.is(dialog) && it.expires_at > facts.now);
        live.map(|subscription| {
            subscription.dialog.refresh_target(dialog);
            (subscription.expires_at, subscription.told) = (facts.now + i64::from(seconds) * SECOND, None);
            subscription.chore = Chore::new();
        })
    })
    .await?;
    settle::later(service, &user);
    Ok(is_known.map_or_else(|| SipResponse::new(481), |()| accepted(&user, seconds)))
}

/// When a subscription is next to be sent a NOTIFY.
pub fn notify_at(account: &Account, facts: &Facts, subscription: &Subscription) -> i64 {
    let is_current = subscription.told.as_ref().is_some_and(|told| *told == body(account, facts, subscription));
    if is_current { subscription.expires_at.max(subscription.chore.not_before) } else { subscription.chore.not_before }
}

pub fn due_at(account: &Account, facts: &Facts) -> Option<i64> {
    account.subscriptions.iter().map(|subscription| notify_at(account, facts, subscription)).min()
}

/// The present state.
pub fn body(account: &Account, facts: &Facts, subscription: &Subscription) -> String {
    if !subscription.is_to_settings() {
        return presence_document(account, facts, &subscription.watched);
    }
    let clients: Vec<_> = account.authorised().map(|(id, _, it)| ClientSettings::new(id, it.is_manual)).collect();
    ClientSettings::all_to_xml(&clients)
}

fn presence_document(account: &Account, facts: &Facts, watched: &Watched) -> String {
    let entry =
        |id: &Uri, status: Option<&str>| status.map(|status| Entry { id: id.to_string(), status: Some(status.into()) });
    // What no client has asked for, the user has through the directory or an emergency.
    let (wanted, nobody) = (account.wanted(), [(facts.user.to_string(), Client::default())].into());
    let clients = if account.clients.is_empty() { &nobody } else { &account.clients };
    let groups = |client: &Client| {
        let shared = facts
            .affiliated
            .iter()
            .filter(|it| !wanted.contains(it) || (client.groups.is_none() && facts.provisioned.contains(it)));
        let status = |group| match (facts.affiliated.contains(group), account.unsettled_groups.contains_key(group)) {
            (true, true) if !wanted.contains(group) => Some("deaffiliating"),
            (true, _) => Some("affiliated"),
            (false, is_unsettled) => is_unsettled.then_some("affiliating"),
        };
        shared
            .chain(client.wanted())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .filter_map(|group| entry(group, status(group)))
            .collect()
    };
    let aliases = |client: &Client| {
        let status = |alias| match (facts.held.contains(alias), account.unsettled_aliases.contains_key(alias)) {
            (true, _) => Some("activated"),
            (_, true) => Some("activating"),
            _ => account.contested.contains(alias).then_some("take-over-possible"),
        };
        client.aliases.iter().filter_map(|alias| entry(alias, status(alias))).collect()
    };
    let tuples = |entries: &dyn Fn(&Client) -> Vec<Entry>| {
        clients.iter().map(|(id, client)| (id.clone(), entries(client))).collect()
    };
    let mut document = match watched {
        Watched::Groups => Presence::new(Subject::Groups, &facts.user, tuples(&groups)),
        Watched::Aliases => Presence::new(Subject::Aliases, &facts.user, tuples(&aliases)),
        Watched::Group(group) => {
            let named = account.partner_clients.get(group).filter(|clients| !clients.is_empty()).cloned();
            let clients = named
                .unwrap_or_else(|| vec![facts.user.to_string()])
                .into_iter()
                .filter(|_| facts.affiliated.contains(group));
            let entries = clients.map(|id| Entry { id, status: None }).collect();
            Presence::new(Subject::Clients, group, vec![(facts.user.to_string(), entries)])
        }
    };
    document.p_id.clone_from(if *watched == Watched::Aliases { &account.alias_p_id } else { &account.p_id });
    document.to_xml(true)
}

pub async fn notification(
    directory: &View,
    facts: &Facts,
    subscription: &Subscription,
    body: &str,
) -> Result<SendRequest> {
    let state = match subscription.expires_at - facts.now {
        left @ 1.. => format!("active;expires={}", (left / SECOND).clamp(1, FOREVER.into())),
        _ => "terminated;reason=timeout".into(),
    };
    let (own, partner) = match &subscription.watched {
        Watched::Group(group) => {
            (directory.controller_of(directory.group(group).await?.as_deref())?, directory.partner_of(&facts.user))
        }
        _ => (&directory.own()?.participating, None),
    };
    let mut request = Outgoing::new(Uuid::new_v4(), "NOTIFY", &subscription.dialog, subscription.sequence)
        .with_header("P-Asserted-Identity", format!("<{own}>"))
        .with_header("Event", &subscription.event)
        .with_header("Subscription-State", state);
    (request.contact, request.next_hop) = (contact(&facts.user), partner.and_then(|partner| partner.next_hop.clone()));
    let content_type =
        if subscription.is_to_settings() { presence::SETTINGS_CONTENT_TYPE } else { presence::CONTENT_TYPE };
    request.parts.push(Part::new(content_type, body));
    Ok(SendRequest(request))
}
