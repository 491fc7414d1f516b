//! Tells a group's controlling function what a user's clients want (TS 24.379 9.2.2.2.6).

use anyhow::Result;
use tocsin_bus::{ChangeAffiliation, Dialog, Outgoing, Part, Party, SendRequest, Wish};
use tocsin_directory::{Partner, View};
use tocsin_mcptt::presence::{self, Entry, FOREVER, Presence, Subject};
use tocsin_mcptt::{GroupId, Info, McpttId, feature};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use uuid::Uuid;

use super::account::{Facts, Outcome};
use crate::affiliation;
use crate::service::Participating;

/// `clients` are those that want the group.
pub async fn change(
    service: &Participating,
    directory: &View,
    facts: &Facts,
    group: &GroupId,
    wish: Wish,
    clients: &[String],
) -> Result<Outcome> {
    let user = &facts.user;
    let is_ours = directory.group(group).await?.is_some();
    let status = match directory.partner_of(group) {
        _ if is_ours => {
            // With the time of the claim, one that has lain in a paused process is known to be stale.
            let change = ChangeAffiliation { group: group.clone(), user: user.clone(), wish, sent_at: facts.now };
            service.bus.request(&change, WAIT_FOR_SERVICE).await?.status
        }
        Some(partner) => {
            service.bus.request(&publication(directory, partner, user, group, clients)?, WAIT_FOR_SERVICE).await?.status
        }
        None => 404,
    };
    let outcome = match status {
        200..300 => Outcome::Done,
        408 | 480 | 500..600 => return Ok(Outcome::Failed),
        _ => Outcome::Refused,
    };
    affiliation::record(service, user, group, wish == Wish::Affiliate && outcome == Outcome::Done).await?;
    Ok(outcome)
}

fn publication(
    directory: &View,
    partner: &Partner,
    user: &McpttId,
    group: &GroupId,
    clients: &[String],
) -> Result<SendRequest> {
    let (own, id, function) = (&directory.own()?.participating, Uuid::new_v4(), partner.controlling.to_string());
    let token = id.simple().to_string();
    let dialog = Dialog {
        local: Party { uri: own.to_string(), tag: token[..16].into() },
        remote: Party { uri: function.clone(), tag: String::new() },
        target: function,
        call_id: token.clone(),
        routes: Vec::new(),
    };
    let entries = clients.iter().map(|client| Entry { id: client.clone(), status: None }).collect();
    let mut body = Presence::new(Subject::Clients, group, vec![(user.to_string(), entries)]);
    body.p_id = Some(token);
    let mut request = Outgoing::new(id, "PUBLISH", &dialog, 1)
        .with_header("P-Asserted-Identity", format!("<{own}>"))
        .with_header("P-Asserted-Service", feature::ICSI)
        .with_header("Event", "presence")
        .with_header("Expires", if clients.is_empty() { 0 } else { FOREVER }.to_string());
    request.parts = vec![
        (&Info::new().request_uri(group).calling_user_id(user)).into(),
        Part::new(presence::CONTENT_TYPE, body.to_xml(false)),
    ];
    (request.next_hop, request.protection) = (partner.next_hop.clone(), directory.partner_protection(partner, own));
    Ok(SendRequest(request))
}
