//! Cuts suspended users off. Nothing is sent to them either, which `delivery` sees to.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{Sighting, SipRequest, SipResponse};
use tocsin_database::{joined, split, within_deadline};
use tocsin_directory::{Profile, Suspensions, View};
use tocsin_mcptt::{Info, McpttId};

use crate::accounts::{repository, settle};
use crate::service::Participating;
use crate::{b2bua, refused};

pub fn refusal() -> SipResponse {
    SipResponse::new(403).because("the user is suspended")
}

/// Refuses any request. The control room is shown one that calls for help.
pub fn refuse(service: &Participating, directory: &View, user: &Profile, request: &SipRequest) -> Result<SipResponse> {
    let protection = directory.known_protection_at(user, &request.asserted);
    let bodies = request.clone().decrypted(protection.as_deref()).bodies().unwrap_or_default();
    let Some(asked) = bodies.info.as_ref().filter(|info| refused::asks_for_help(info)) else { return Ok(refusal()) };
    refused::report(service, directory, &user.id, request.received_at, &bodies, Sighting::FromSuspended)?;
    let outcome = match asked.adhoc_alert_ind {
        Some(true) => Info::new().adhoc_alert_ind(false),
        _ => Info::new().alert_ind(false),
    };
    Ok(refusal().with_part(&outcome).protected(protection))
}

pub async fn run(service: Arc<Participating>) {
    service.directory.keep_cutting_off(|suspended, are_new| cut_off(service.clone(), suspended, are_new)).await
}

/// Ends their calls with partners, their bindings by token, and their subscriptions.
async fn cut_off(service: Arc<Participating>, suspended: Arc<Suspensions>, are_new: bool) -> Result<()> {
    let users = joined(&*suspended.users);
    within_deadline(b2bua::hang_up_on(&service, &users)).await?;
    let query = sqlx::query_scalar(
        "SELECT coalesce(string_agg(user_id, ' '), '') FROM accounts WHERE user_id = ANY(string_to_array($1, ' '))
             AND (is_bound OR ($2 AND state::jsonb->'subscriptions' <> '[]'))",
    );
    let active: String = within_deadline(query.bind(users).bind(are_new).fetch_one(&service.pool)).await?;
    for user in split::<McpttId>(&active)? {
        let logging_off = repository::update(&service, &user, |account, facts| {
            account.log_off(facts, |_, client| client.authorisation.is_some());
            account.subscriptions.retain(|subscription| subscription.by.is_some() || subscription.is_partners());
        });
        within_deadline(logging_off).await?;
        settle::later(&service, &user);
    }
    Ok(())
}
