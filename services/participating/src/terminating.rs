//! Notifications and receipts on their way to served clients (TS 24.379 12.1.2.2, 12.1.2.3).

use std::sync::Arc;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tocsin_bus::{Deliver, FanOut, Recipient, SendMessage, SipResponse, Slot, Template};
use tocsin_mcptt::McpttId;
use tocsin_store::within_deadline;

use crate::{Participating, registration};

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
        async move { message.send(&service.bus).await }
    };
    let mut answers: FuturesUnordered<_> = recipients.into_iter().map(send).collect();
    // Step 3.
    let mut answer = SipResponse::new(404).because("the user has no binding");
    while !answer.is_success()
        && let Some(next) = answers.next().await
    {
        answer = next?;
    }
    Ok(answer)
}

/// Step 2. A user without a binding is left out, and so stays unreached, as after the 404 of step 3.
pub async fn recipients(service: &Participating, members: &[(Slot, McpttId)]) -> Result<Vec<Recipient>> {
    let ids: Vec<&McpttId> = members.iter().map(|(_, user)| user).collect();
    let profiles = service.directory.view().await?.users(&ids).await?;
    let bound = members.iter().zip(profiles).filter_map(|((slot, user), profile)| {
        Some(Recipient::new(*slot, user.clone(), profile?.public_identity.clone()?))
    });
    let recipients: Vec<Recipient> = bound.collect();
    if !service.is_lab {
        return Ok(recipients);
    }
    let contacts = registration::contacts(&service.pool, recipients.iter().map(|recipient| &recipient.to)).await?;
    let at_each_contact = |recipient: Recipient| match contacts.get(&recipient.to) {
        Some(contacts) => contacts.iter().map(|contact| recipient.clone().at(contact)).collect(),
        None => vec![recipient],
    };
    Ok(recipients.into_iter().flat_map(at_each_contact).collect())
}
