//! The responses to requests that have been passed on.

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_bus::{AlertElsewhere, Forwarded, Sighting, SipRequest, SipResponse};
use tocsin_database::{parsed, within_deadline};
use tocsin_mcptt::{Bodies, CallKind, Info, McpttId, Permission, Urgency};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use tracing::Instrument;

use super::{Relayed, passed_on};
use crate::service::Participating;
use crate::{affiliation, emergency};

/// Stores what a response changes, and gives the one to pass back.
pub async fn on_forwarded(service: Arc<Participating>, Forwarded { request, response }: Forwarded) -> SipResponse {
    let storing = async {
        let within = request.within.as_ref().context("no dialog")?;
        let mut back = response.relayed();
        back.headers.extend(passed_on(&response.headers));
        let Some((mut call, is_from_client)) = Relayed::find(&service.pool, within).await? else {
            return anyhow::Ok(back);
        };
        back.protection = call.protection(&*service.directory.view().await?, is_from_client).await?;
        let (near, far) = if is_from_client {
            (&mut call.to_client, &mut call.to_partner)
        } else {
            (&mut call.to_partner, &mut call.to_client)
        };
        let refreshes = response.is_success() && matches!(request.method.as_str(), "INVITE" | "UPDATE");
        if let Some(answered) = response.within.as_ref().filter(|_| refreshes) {
            near.refresh_target(&within.dialog);
            if within.is_initial {
                far.0 = answered.dialog.clone()
            } else {
                far.refresh_target(&answered.dialog)
            }
            (back.contact, back.warning, back.parts) =
                (call.contact(is_from_client), response.warning.clone(), response.parts.clone());
        }
        let bodies = request.clone().decrypted(back.protection.as_deref()).bodies().unwrap_or_default();
        if request.method == "INVITE" && response.is_success() {
            report_alert(&service, &parsed(&call.user_id)?, is_from_client, request.received_at, &bodies).await?;
        }
        let is_urgent = |info: &&Info| {
            within.is_initial
                && is_from_client
                && CallKind::of(&bodies) == CallKind::Prearranged
                && Urgency::is_asked_in(info)
        };
        if let Some(group) = bodies.info.as_ref().filter(is_urgent).and_then(Info::requested_group) {
            affiliation::conclude(&service, &parsed(&call.user_id)?, &group, request.key, response.is_success()).await;
        }
        // These say that the partner lacks room, a codec or a server, and it may have dropped the alert with the call.
        // After a late one, the user may have cancelled it already.
        let is_prompt = tocsin_runtime::unix_micros() - request.received_at < WAIT_FOR_SERVICE.as_micros() as i64;
        if is_from_client
            && is_prompt
            && request.method == "INVITE"
            && matches!(response.status, 486 | 488 | 500..600 | 606)
        {
            let (user, invite) = (parsed(&call.user_id)?, request.clone());
            service.process.spawn(raise_alert_alone(service.clone(), user, invite, bodies.clone()).in_current_span());
        }
        let has_failed = within.is_initial && !response.is_success();
        // Each refresh of the session keeps the row for longer than any session timer runs. Responses are stored in any
        // order, so one changes only what it is about, and none changes a call that is over.
        sqlx::query(
            "WITH failed AS (DELETE FROM relayed_calls WHERE id = $1 AND $5)
             UPDATE relayed_calls SET to_client = coalesce($2, to_client), to_partner = coalesce($3, to_partner), is_over = $4,
                 expires_at = now() + CASE WHEN $4 THEN interval '1 hour' ELSE interval '1 day' END
             WHERE id = $1 AND NOT $5 AND NOT is_over",
        )
        .bind(call.id)
        .bind(refreshes.then_some(&call.to_client))
        .bind(refreshes.then_some(&call.to_partner))
        .bind(request.method == "BYE" || response.status == 481)
        .bind(has_failed)
        .execute(&service.pool)
        .await?;
        Ok(back)
    };
    within_deadline(storing).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store a relayed call's dialog");
        SipResponse::try_again()
    })
}

/// Tells the control room of an alert that an accepted INVITE has raised or ended.
async fn report_alert(
    service: &Participating,
    user: &McpttId,
    is_from_client: bool,
    at: i64,
    bodies: &Bodies,
) -> Result<()> {
    let (Some(info), directory) = (&bodies.info, service.directory.view().await?) else { return Ok(()) };
    let alert = if is_from_client {
        // Only the partner knows whether it has ended an alert, and it tells the members if so.
        let may_alert = directory.user(user).await?.is_some_and(|user| user.may(Permission::ActivateAlert));
        let group = info.requested_group().filter(|_| may_alert && info.alert_ind == Some(true));
        group
            .and_then(|group| AlertElsewhere::in_invite(group, &info.clone().calling_user_id(user), at, Sighting::Sent))
    } else {
        let group = info.calling_group_id.clone();
        group.and_then(|group| AlertElsewhere::in_invite(group, info, at, Sighting::Notified(user.clone())))
    };
    if let Some(alert) = alert.filter(|alert| directory.partner_of(&alert.group).is_some()) {
        let alert = alert.with(bodies.location_to_copy().unwrap_or_default().as_ref(), None);
        if !is_from_client {
            AlertElsewhere { sighting: Sighting::Answered(user.clone()), ..alert.clone() }.report(&service.bus);
        }
        alert.report(&service.bus);
    }
    Ok(())
}

async fn raise_alert_alone(service: Arc<Participating>, user: McpttId, invite: SipRequest, bodies: Bodies) {
    let raising = async {
        let directory = within_deadline(service.directory.view()).await?;
        let user = within_deadline(directory.user(&user)).await?.context("the user is no longer in the directory")?;
        emergency::pass_on_without_call(&service, &directory, &user, &invite, &bodies).await
    };
    if let Err(error) = raising.await {
        tracing::warn!(%error, %user, "a partner has taken neither a call nor its alert");
    }
}
