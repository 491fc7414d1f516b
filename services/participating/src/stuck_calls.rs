//! A call that cannot be stored must not take its alert with it. That is raised as if it had come by MESSAGE.

use std::sync::Arc;

use anyhow::Result;
use tocsin_bus::{AlertOfInvite, SipRequest};
use tocsin_database::within_deadline;
use tocsin_directory::{Profile, View};
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity, feature};

use crate::limits::Kind;
use crate::service::{Participating, misdirected};
use crate::{b2bua, emergency};

pub async fn raise_alert(service: Arc<Participating>, AlertOfInvite(invite): AlertOfInvite) {
    if let Err(error) = raise(&service, invite).await {
        tracing::warn!(%error, "cannot raise the alert of a call that is stuck; its sender is told to try again");
    }
}

async fn raise(service: &Participating, invite: SipRequest) -> Result<()> {
    let directory = within_deadline(service.directory.last_view()).await?;
    let Some(Caller { profile, identity, group }) = within_deadline(caller(&directory, &invite)).await? else {
        return Ok(());
    };
    let protection = within_deadline(directory.protection_at(&profile, identity.as_slice())).await?;
    let mut invite = invite.decrypted(protection.as_deref());
    let Ok(mut bodies) = invite.bodies() else { return Ok(()) };
    let Some(info) = bodies.info.as_mut().filter(|info| info.alert_ind == Some(true)) else { return Ok(()) };
    if directory.suspended.has(&profile.id) || service.limits.refusal(&profile.id, Kind::Emergency).is_some() {
        return Ok(());
    }
    if let Some(group) = &group {
        info.request_uri = Some(group.into());
    }
    if invite.in_dialog().is_some() {
        // The INVITE that made the dialog had it, and a request within one need not.
        invite.headers.push(("Accept-Contact".into(), feature::ACCEPT_ICSI.into()));
    }
    // Like a second try, this gives way to a later cancellation.
    (invite.key, invite.is_second_try) = (AlertOfInvite::other_key(invite.key), true);
    emergency::pass_on_without_call(service, &directory, &profile, &invite, &bodies).await
}

struct Caller {
    profile: Arc<Profile>,
    identity: Option<PublicIdentity>,
    /// That of the call which they are in already.
    group: Option<GroupId>,
}

/// Only one of our own clients counts. A request within a dialog need assert nobody, since its Call-ID says who it is.
async fn caller(directory: &View, invite: &SipRequest) -> Result<Option<Caller>> {
    let (claimed, is_relayed) = (&invite.asserted, b2bua::named(invite).is_some());
    if !directory.may_assert(invite.source, claimed)
        || directory.controlling_partner(claimed).or(directory.participating_partner(claimed)).is_some()
        || (invite.session().is_none() && !is_relayed && misdirected(directory, invite.uri.as_ref()).is_some())
    {
        return Ok(None);
    }
    let sender = if claimed.is_empty() { None } else { directory.sender(claimed).await? };
    // A call that a partner controls is known only to PostgreSQL, so the request has to name its sender and its group.
    let Some(within) = invite.in_dialog().filter(|_| !is_relayed) else {
        return Ok(sender.map(|sender| Caller {
            profile: sender.profile,
            identity: Some(sender.identity),
            group: None,
        }));
    };
    let is_believed = |(user, _): &(McpttId, GroupId)| {
        directory.partner_of(user).is_none() && (claimed.is_empty() || sender.is_some_and(|it| it.profile.id == *user))
    };
    let Some((user, group)) = directory.known_leg(&within.dialog.call_id).filter(is_believed) else { return Ok(None) };
    let identity = within.dialog.remote.uri.parse().ok();
    Ok(directory.user(&user).await?.map(|profile| Caller { profile, identity, group: Some(group) }))
}
