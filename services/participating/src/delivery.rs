//! Notifications and receipts on their way to served clients (TS 24.379 12.1.2.2, 12.1.2.3).

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tocsin_bus::{Deliver, FanOut, Recipient, SendMessage, SipResponse, Slot, Template};
use tocsin_database::within_deadline;
use tocsin_directory::{Binding, View};
use tocsin_mcptt::McpttId;

use tracing::Instrument;

use crate::service::Participating;

/// Steps 4 and 5. The template already has the Accept-Contact, the asserted identity and the body to be copied.
pub async fn deliver(service: Arc<Participating>, Deliver { attempt, members }: Deliver) {
    let sending = async {
        let directory = service.directory.last_view().await?;
        if attempt.holder.is_none() {
            catch_up(&service, &directory, attempt.rosters).await?;
        }
        let mut recipients = recipients(&service, &directory, &members).await?;
        // Of their answers, only the status counts.
        recipients.iter_mut().flat_map(|it| &mut it.protection).for_each(|keys| keys.receiving.clear());
        anyhow::Ok(service.bus.publish(&FanOut { attempt, recipients }).await?)
    };
    // Step 1: the controlling function tries again when it hears nothing.
    if let Err(error) = within_deadline(sending).await {
        tracing::warn!(%error, members = members.len(), "cannot pass a batch on; it will be retried");
    }
}

/// Sends one MESSAGE to each of a user's clients, and gives the best answer.
pub async fn send(service: &Participating, user: &McpttId, template: Template) -> Result<SipResponse> {
    let (recipients, _) = within_deadline(clients(service, &[(0, user.clone())])).await?;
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

/// Whether anything but the directory can bind a client.
fn has_bindings(service: &Participating, directory: &View) -> bool {
    service.idms.is_some() || directory.takes_uploads()
}

/// Makes sure that whoever has bound or registered by this version of the rosters, or else by now, is known.
async fn catch_up(service: &Participating, directory: &View, version: Option<i64>) -> Result<()> {
    if has_bindings(service, directory) || service.is_lab {
        match directory.unless_away(directory.catch_up(version)).await {
            Err(_) if service.directory.is_away() => {}
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Each member's clients as they are now, and the bindings among them.
pub async fn clients(
    service: &Participating,
    members: &[(Slot, McpttId)],
) -> Result<(Vec<Recipient>, HashMap<McpttId, Vec<Binding>>)> {
    let directory = service.directory.last_view().await?;
    catch_up(service, &directory, None).await?;
    let users = members.iter().map(|(_, user)| user).filter(|_| has_bindings(service, &directory));
    let bindings = users.map(|user| (user.clone(), directory.known_bindings(user))).filter(|(_, it)| !it.is_empty());
    Ok((recipients(service, &directory, members).await?, bindings.collect()))
}

/// Step 2: each member's clients, the latest to be authorised first.
///
/// A user who has none, or is suspended, is left out, and so stays unreached, as after the 404 of step 3.
async fn recipients(service: &Participating, directory: &View, members: &[(Slot, McpttId)]) -> Result<Vec<Recipient>> {
    let addresses = directory.addresses(&Vec::from_iter(members.iter().map(|(_, user)| user))).await?;
    let mut recipients: Vec<Recipient> = Vec::with_capacity(members.len());
    for ((slot, user), address) in members.iter().zip(addresses) {
        let (Some(address), first) = (address.filter(|_| !directory.suspended.has(user)), recipients.len()) else {
            continue;
        };
        let bindings = if has_bindings(service, directory) { directory.known_bindings(user) } else { Vec::new() };
        let standing = address.identity.filter(|at| !bindings.iter().any(|it| it.identity == *at && it.key.is_some()));
        let bound = bindings.into_iter().map(|binding| (binding.identity, Some(binding.client), binding.key));
        for (identity, client, key) in bound.chain(standing.map(|identity| (identity, None, None))) {
            // The core forks to the clients that share an identity.
            let protection =
                directory.protection_under(user, address.with_keys.as_deref(), client.as_deref(), key.as_ref());
            // Protection is required, and there is no key. A client might answer what it cannot read, and count as reached.
            if protection.as_ref().is_some_and(|it| it.receiving.is_empty()) {
                continue;
            }
            if !recipients[first..].iter().any(|other| other.to == identity && other.protection == protection) {
                recipients.push(Recipient::new(*slot, user.clone(), identity).protected(protection));
            }
        }
        let has_siblings = recipients.len() > first + 1;
        recipients[first..].iter_mut().for_each(|recipient| recipient.has_siblings = has_siblings);
    }
    if !service.is_lab {
        return Ok(recipients);
    }
    let at_each_contact = |recipient: Recipient| match directory.known_contacts(&recipient.to) {
        contacts if contacts.is_empty() => vec![recipient],
        contacts => contacts.iter().map(|contact| recipient.clone().at(contact)).collect(),
    };
    Ok(recipients.into_iter().flat_map(at_each_contact).collect())
}
