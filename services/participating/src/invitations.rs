//! Calls to served clients (TS 24.379 17.3.2.1.2).

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{InviteUsers, Outgoing, Progressed, SendRequests, SipResponse, Ticketed};
use tocsin_database::{Pool, within_deadline};
use tocsin_directory::Profile;
use tocsin_mcptt::body::has_type;
use tocsin_mcptt::{CallKind, GroupId, Info, McpttId, Permission, Urgency, Warning, info};
use tocsin_timing::requests::WAIT_FOR_SERVICE;
use uuid::Uuid;

use crate::delivery;
use crate::service::Participating;

/// Whether the user is in N6 calls, apart from the one of this Call-ID, group or session.
pub async fn is_busy(
    pool: &Pool,
    user: &Profile,
    call_id: &str,
    group: Option<&GroupId>,
    session: Option<Uuid>,
) -> sqlx::Result<bool> {
    let Some(most) = user.max_calls else { return Ok(false) };
    let query =
        "SELECT (SELECT count(*) FROM controlling_call_legs JOIN controlling_calls USING (group_id) WHERE user_id = $1 AND call_id <> $2
                             AND group_id !~ '^sip:private-[0-9a-f]{32}@' AND group_id IS DISTINCT FROM $4 AND session IS DISTINCT FROM $5)
                      + (SELECT count(*) FROM relayed_calls WHERE user_id = $1 AND NOT is_over AND expires_at > now() AND NOT to_partner ? 'private'
                             AND $2 NOT IN (to_client->>'call_id', to_partner->>'call_id')) >= $3";
    sqlx::query_scalar(query)
        .bind(user.id.as_str())
        .bind(call_id)
        .bind(i64::from(most))
        .bind(group.map(|group| group.as_str()))
        .bind(session)
        .fetch_one(pool)
        .await
}

/// Addresses each INVITE to its user's client, or gives the refusal in its place (17.3.2.1.2, 6.3.2.2.5).
///
/// For a private call it is 11.1.1.3.2. `call_id` is that of the dialog in which the user is being called.
pub async fn address(
    service: &Participating,
    kind: CallKind,
    caller: Option<&McpttId>,
    invitations: Vec<(&McpttId, &str, &mut Outgoing)>,
) -> Result<Vec<Option<SipResponse>>> {
    let members: Vec<_> = (0..).zip(invitations.iter().map(|(user, ..)| (*user).clone())).collect();
    let directory = service.directory.view().await?;
    let profiles = directory.users(&members.iter().map(|(_, user)| user).collect::<Vec<_>>()).await?;
    let (recipients, bindings) = delivery::clients(service, &members).await?;
    let normal = directory.service.resource_priority(Urgency::Normal);
    let mut refusals = Vec::new();
    for ((slot, (user, call_id, invite)), profile) in (0..).zip(invitations).zip(profiles) {
        let is_urgent = invite
            .headers
            .iter()
            .any(|(name, value)| name.eq_ignore_ascii_case("Resource-Priority") && value != normal);
        let private = profile.as_ref().filter(|_| kind.is_private()).map(|it| it.check_called_by(caller, kind));
        if let Some(Err(refusal)) = private {
            refusals.push(Some(refusal.into()));
            continue;
        }
        refusals.push(match (profile, recipients.iter().find(|recipient| recipient.slot == slot)) {
            (Some(profile), _) if kind == CallKind::Adhoc && !profile.may(Permission::AdhocCallParticipation) => {
                Some(Warning::MayNotJoinAdhocCall.into())
            }
            (Some(profile), _)
                if !is_urgent
                    && !kind.is_private()
                    && is_busy(&service.pool, &profile, call_id, None, None).await? =>
            {
                Some(Warning::TooManyCalls.into())
            }
            (_, Some(recipient)) if recipient.contact.is_none() && service.is_lab => Some(SipResponse::new(480)),
            (_, Some(recipient)) => {
                invite.dialog.remote.uri = recipient.to.to_string();
                invite.dialog.target = recipient.contact.clone().unwrap_or_else(|| recipient.to.to_string());
                // A standing binding answers by itself.
                let binding = bindings.get(user).into_iter().flatten().find(|binding| binding.identity == recipient.to);
                let mode = if binding.is_some_and(|binding| binding.is_manual) { "Manual" } else { "Auto" };
                // The caller of a private call may have asked for a mode.
                if !invite.headers.iter().any(|(name, _)| name.to_ascii_lowercase().ends_with("answer-mode")) {
                    invite.headers.push(("Answer-Mode".into(), mode.into()));
                }
                invite.protection.clone_from(&recipient.protection);
                None
            }
            _ => Some(SipResponse::new(404).because("the user has no binding")),
        });
    }
    Ok(refusals)
}

/// Our own controlling function's INVITEs. If they do not go out, it sends them again.
pub async fn invite_users(service: Arc<Participating>, InviteUsers { is_adhoc, mut invitations }: InviteUsers) {
    let sending = async {
        let call_ids: Vec<String> = invitations.iter().map(|(_, it)| it.request.dialog.call_id.clone()).collect();
        // They are all of one call.
        let parts = invitations.iter().take(1).flat_map(|(_, it)| &it.request.parts);
        let info = parts
            .filter(|part| has_type(&part.content_type, info::CONTENT_TYPE))
            .find_map(|it| Info::parse(&it.content).ok());
        let (kind, caller) =
            info.map_or((CallKind::adhoc_if(is_adhoc), None), |it| (CallKind::named_in(&it), it.calling_user_id));
        let each = invitations
            .iter_mut()
            .zip(&call_ids)
            .map(|((user, it), call_id)| (&*user, call_id.as_str(), &mut it.request));
        let refusals = within_deadline(address(&service, kind, caller.as_ref(), each.collect())).await?;
        let (mut addressed, mut refused): (Vec<Ticketed>, Vec<_>) = Default::default();
        for ((_, invitation), refusal) in invitations.into_iter().zip(refusals) {
            match refusal {
                Some(refusal) => refused.push((invitation.ticket, refusal)),
                None => addressed.push(invitation),
            }
        }
        service.bus.publish(&SendRequests(addressed)).await?;
        if !refused.is_empty() {
            service.bus.request(&Progressed(refused), WAIT_FOR_SERVICE).await?;
        }
        anyhow::Ok(())
    };
    if let Err(error) = sending.await {
        tracing::warn!(%error, "cannot pass invitations on; they will be sent again");
    }
}
