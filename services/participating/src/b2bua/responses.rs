//! The responses to requests that have been passed on.

use std::sync::Arc;

use anyhow::{Context, Result};
use tocsin_bus::{AlertElsewhere, Forwarded, Sighting, SipRequest, SipResponse};
use tocsin_database::{parsed, within_deadline};
use tocsin_mcptt::{Bodies, CallKind, Info, McpttId, Permission, Urgency};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use tracing::Instrument;

use super::{Relayed, passed_on, without_signatures};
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
        let directory = service.directory.view().await?;
        back.protection = call.protection(&directory, is_from_client).await?;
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
                (call.contact(is_from_client), response.warning.clone(), without_signatures(&response.parts));
        }
        let bodies = request.clone().decrypted(back.protection.as_deref()).bodies().unwrap_or_default();
        if request.method == "INVITE" && response.is_success() {
            report_alert(&service, &call, is_from_client, request.received_at, &bodies, &response).await?;
        }
        // The other side has accepted the call, and nobody could be heard in it. A 500 would ask for a repeat.
        if refreshes && call.lead_over_bridge(&service, &directory, &mut back.parts, !is_from_client).await?.is_err() {
            call.hang_up(&service).await?;
            return Ok(SipResponse::new(488).because("no media service can carry the call as it was answered"));
        }
        let affiliates = |info: &&Info| {
            let is_asked =
                call.kind.0 == CallKind::Chat || (call.kind.has_lasting_group() && Urgency::is_asked_in(info));
            within.is_initial && is_from_client && is_asked
        };
        if let Some(group) = bodies.info.as_ref().filter(affiliates).and_then(Info::requested_group) {
            affiliation::conclude(&service, &parsed(&call.user_id)?, &group, request.key, response.is_success()).await;
        }
        // These say that the partner lacks room, a codec or a server, and it may have dropped the alert with the call.
        // After a late one, the user may have cancelled it already.
        let is_prompt = tocsin_runtime::unix_micros() - request.received_at < WAIT_FOR_SERVICE.as_micros() as i64;
        let is_clients_invite = is_from_client && request.method == "INVITE";
        if is_clients_invite && call.private.is_some() {
            if matches!(response.status, 408 | 480 | 481 | 486 | 488 | 500..600 | 606) {
                let cause = format!("{} answered {}", call.partner, response.status);
                report_lost_alert(&service, &call, request.received_at, &bodies, cause).await?;
            }
        } else if is_clients_invite && is_prompt && matches!(response.status, 486 | 488 | 500..600 | 606) {
            let (user, invite) = (parsed(&call.user_id)?, request.clone());
            service.process.spawn(raise_alert_alone(service.clone(), user, invite, bodies.clone()).in_current_span());
        }
        let has_failed = within.is_initial && !response.is_success();
        let is_over = request.method == "BYE" || response.status == 481;
        if has_failed || is_over {
            call.close_bridge(&service).await;
        }
        // Each refresh of the session keeps the row for longer than any session timer runs. Responses are stored in any
        // order, so one changes only what it is about, and none changes a call that is over.
        sqlx::query(
            "WITH failed AS (DELETE FROM relayed_calls WHERE id = $1 AND $5)
             UPDATE relayed_calls SET to_client = coalesce($2, to_client), to_partner = coalesce(to_partner || $3, to_partner), is_over = $4,
                 expires_at = now() + CASE WHEN $4 THEN interval '1 hour' ELSE interval '1 day' END
             WHERE id = $1 AND NOT $5 AND NOT is_over",
        )
        .bind(call.id)
        .bind(refreshes.then_some(&call.to_client))
        .bind(refreshes.then_some(&call.to_partner))
        .bind(is_over)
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
    call: &Relayed,
    is_from_client: bool,
    at: i64,
    bodies: &Bodies,
    response: &SipResponse,
) -> Result<()> {
    let (Some(info), directory) = (&bodies.info, service.directory.view().await?) else { return Ok(()) };
    let user: &McpttId = &parsed(&call.user_id)?;
    let private = call.private.as_ref().map(|private| private.name.clone());
    let alert = if is_from_client {
        let (profile, own) = (directory.user(user).await?, info.clone().calling_user_id(user));
        let is_granted = !response.warning.as_ref().is_some_and(|warning| warning.starts_with("149"));
        match (info.alert_ind, private) {
            (Some(true), private) if profile.is_some_and(|user| user.may(Permission::ActivateAlert)) => private
                .or(info.requested_group())
                .and_then(|group| AlertElsewhere::in_invite(group, &own, at, Sighting::Sent)),
            // The partner tells everyone but our user that the alert has ended, and nobody else is ours.
            (Some(false), Some(name)) if is_granted => {
                AlertElsewhere::in_invite(name, &own, at, Sighting::Notified(user.clone()))
            }
            // In a group, it tells the members if so.
            _ => None,
        }
    } else {
        let group = private.or(info.calling_group_id.clone());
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

/// The alert of a private call has no group that a partner would take it on by MESSAGE. If its INVITE fails, only our
/// control room can be told.
pub(super) async fn report_lost_alert(
    service: &Participating,
    call: &Relayed,
    at: i64,
    bodies: &Bodies,
    cause: String,
) -> Result<()> {
    let asked = bodies.info.as_ref().filter(|info| info.alert_ind == Some(true));
    let Some((private, info)) = call.private.as_ref().zip(asked) else { return Ok(()) };
    let user: &McpttId = &parsed(&call.user_id)?;
    if service.directory.view().await?.user(user).await?.is_some_and(|user| user.may(Permission::ActivateAlert))
        && let Some(alert) = AlertElsewhere::in_invite(
            private.name.clone(),
            &info.clone().calling_user_id(user),
            at,
            Sighting::Failed(cause),
        )
    {
        alert.with(bodies.location_to_copy().unwrap_or_default().as_ref(), None).report(&service.bus);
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
