//! What subscribers are told, and when (TS 24.379 9.2.2.2.5, 9A.2.2.2.5; RFC 6665).

use std::collections::BTreeSet;

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use tocsin_bus::{Contact, Outgoing, Part, SendRequest};
use tocsin_database::joined;
use tocsin_directory::View;
use tocsin_mcptt::presence::{self, ClientSettings, Entry, FOREVER, Presence, Subject};
use tocsin_mcptt::{McpttId, Uri, conference, feature, xcap};
use uuid::Uuid;

use super::account::{Account, Client, Facts, SECOND, Subscription, Watched};
use super::{documents, rosters};
use crate::service::Participating;

/// The user part of our Contact is this and the account's user.
pub const PREFIX: &str = "status-";

pub fn contact(user: &McpttId) -> Option<Contact> {
    Some(Contact { user: format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(user.as_str())), is_focus: false })
}

/// When a subscription is next to be sent a NOTIFY.
pub fn notify_at(account: &Account, facts: &Facts, subscription: &Subscription) -> i64 {
    let is_current = subscription.told.is_some() && subscription.told == state(account, facts, subscription);
    if is_current { subscription.expires_at.max(subscription.task.not_before) } else { subscription.task.not_before }
}

pub fn due_at(account: &Account, facts: &Facts) -> Option<i64> {
    let reading = (!facts.rosters.is_empty()).then_some(facts.now + rosters::READ_EVERY);
    account.subscriptions.iter().map(|subscription| notify_at(account, facts, subscription)).chain(reading).min()
}

/// A text that changes whenever there is news. Nothing once what is subscribed to is gone.
pub fn state(account: &Account, facts: &Facts, subscription: &Subscription) -> Option<String> {
    match subscription.package().as_str() {
        xcap::EVENT => documents::state(facts, subscription),
        conference::EVENT => rosters::of(facts, subscription).map(|roster| joined(&roster.users)),
        "poc-settings" => {
            let clients: Vec<_> =
                account.authorised().map(|(id, _, it)| ClientSettings::new(id, it.is_manual)).collect();
            Some(ClientSettings::all_to_xml(&clients))
        }
        _ => Some(presence_document(account, facts, &subscription.watched)),
    }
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

pub async fn request(
    service: &Participating,
    directory: &View,
    facts: &Facts,
    subscription: &Subscription,
    state: Option<&str>,
) -> Result<SendRequest> {
    let progress = match subscription.expires_at - facts.now {
        _ if state.is_none() => "terminated;reason=noresource".into(),
        left @ 1.. => format!("active;expires={}", (left / SECOND).clamp(1, FOREVER.into())),
        _ => "terminated;reason=timeout".into(),
    };
    let (own, partner) = match &subscription.watched {
        Watched::Group(group) => {
            (directory.controller_of(directory.group(group).await?.as_deref())?, directory.partner_of(&facts.user))
        }
        _ if subscription.package() == conference::EVENT => (&directory.own()?.controlling, None),
        _ => (&directory.own()?.participating, None),
    };
    let mut request = Outgoing::new(Uuid::new_v4(), "NOTIFY", &subscription.dialog, subscription.sequence)
        .with_header("P-Asserted-Identity", format!("<{own}>"))
        .with_header("Event", &subscription.event)
        .with_header("Subscription-State", progress);
    (request.contact, request.next_hop) = (contact(&facts.user), partner.and_then(|partner| partner.next_hop.clone()));
    let subscriber = subscription.subscriber.as_ref().map_or("", |identity| identity.as_str());
    request.protection =
        directory.dialog_protection(subscription.by.as_ref().unwrap_or(&facts.user), subscriber, own).await?;
    match (subscription.package().as_str(), state) {
        (_, None) => {}
        (conference::EVENT, _) => {
            request.parts.extend(
                rosters::of(facts, subscription).into_iter().flat_map(|it| rosters::parts(facts, subscription, it)),
            );
            request = request.with_header("P-Preferred-Service", feature::ICSI);
        }
        (xcap::EVENT, Some(state)) => request
            .parts
            .push(Part::new(xcap::DIFF_CONTENT_TYPE, documents::body(&service.addresses.root, subscription, state))),
        ("poc-settings", Some(state)) => request.parts.push(Part::new(presence::SETTINGS_CONTENT_TYPE, state)),
        (_, Some(state)) => request.parts.push(Part::new(presence::CONTENT_TYPE, state)),
    }
    Ok(SendRequest(request))
}
