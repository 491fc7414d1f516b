//! Notifications and receipts on their way to served clients (TS 24.379 12.1.2.2, 12.1.2.3).

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tocsin_bus::{Deliver, FanOut, Recipient, SendMessage, SipResponse, Slot, Template};
use tocsin_database::within_deadline;
use tocsin_directory::Binding;
use tocsin_mcptt::McpttId;

use tracing::Instrument;

use crate::contacts;
use crate::service::Participating;

/// Steps 4 and 5. The template already has the Accept-Contact, the asserted identity and the body to be copied.
pub async fn deliver(service: Arc<Participating>, Deliver { attempt, members }: Deliver) {
    let sending = async {
        let recipients = recipients(&service, &members).await?;
        anyhow::Ok(service.bus.publish(&FanOut { attempt, recipients }).await?)
    };
    // Step 1: the controlling function tries again when it hears nothing.
    if let Err(error) = within_deadline(sending).await {
        tracing::warn!(%error, members = members.len(), "cannot pass a batch on; it will be retried");
    }
}

/// Sends one MESSAGE to each of a user's clients, and gives the best answer.
pub async fn send(service: &Participating, user: &McpttId, template: Template) -> Result<SipResponse> {
    let recipients = within_deadline(recipients(service, &[(0, user.clone())])).await?;
    let send = |recipient| {
        let message = SendMessage::new(template.clone(), recipient);
        let bus = service.bus.clone();
        tokio::spawn(async move { message.send(&bus).await }.in_current_span())
    };
    let mut answers: FuturesUnordered<_> = recipients.into_iter().map(send).collect();
    // Step 3.
    let mut answer = SipResponse::new(404).because("the user has no binding");
    while !answer.is_success()
        && let Some(next) = answers.next().await
    {
        answer = next??;
    }
    Ok(answer)
}

pub async fn recipients(service: &Participating, members: &[(Slot, McpttId)]) -> Result<Vec<Recipient>> {
    Ok(clients(service, members).await?.0)
}

/// Step 2: each member's clients, the latest to be authorised first, and the bindings among them.
///
/// A user without any is left out, and so stays unreached, as after the 404 of step 3.
pub async fn clients(
    service: &Participating,
    members: &[(Slot, McpttId)],
) -> Result<(Vec<Recipient>, HashMap<McpttId, Vec<Binding>>)> {
    let (directory, ids) = (service.directory.view().await?, members.iter().map(|(_, user)| user).collect::<Vec<_>>());
    let (profiles, mut bindings) = (directory.users(&ids).await?, HashMap::<McpttId, Vec<Binding>>::new());
    if service.idms.is_some() {
        for binding in directory.bindings(ids).await? {
            bindings.entry(binding.user.clone()).or_default().push(binding);
        }
    }
    let mut recipients: Vec<Recipient> = Vec::with_capacity(members.len());
    for ((slot, user), profile) in members.iter().zip(profiles) {
        let (Some(profile), first) = (profile, recipients.len()) else { continue };
        let by_token = bindings.get(user).into_iter().flatten().map(|it| (&it.identity, Some(it.client.as_str())));
        for (identity, client) in by_token.chain(profile.public_identity.iter().map(|identity| (identity, None))) {
            // The core forks to the clients that share an identity.
            let protection = directory.client_protection(&profile, client);
            if !recipients[first..].iter().any(|other| other.to == *identity && other.protection == protection) {
                recipients.push(Recipient::new(*slot, user.clone(), identity.clone()).protected(protection));
            }
        }
        let has_siblings = recipients.len() > first + 1;
        recipients[first..].iter_mut().for_each(|recipient| recipient.has_siblings = has_siblings);
    }
    if !service.is_lab {
        return Ok((recipients, bindings));
    }
    let contacts = contacts::live(&service.pool, recipients.iter().map(|recipient| &recipient.to)).await?;
    let at_each_contact = |recipient: Recipient| match contacts.get(&recipient.to) {
        Some(contacts) => contacts.iter().map(|contact| recipient.clone().at(contact)).collect(),
        None => vec![recipient],
    };
    Ok((recipients.into_iter().flat_map(at_each_contact).collect(), bindings))
}
