//! Who may subscribe to the roster of a call (TS 24.379 10.1.3.4, 17.5).

use std::sync::Arc;

use tocsin_bus::{MayFollowRoster, SipResponse};
use tocsin_database::within_deadline;
use tocsin_directory::Profile;
use tocsin_mcptt::{CallKind, GroupPermission, Permission, Warning};
use uuid::Uuid;

use super::leg::Phase;
use super::tables;
use crate::Controlling;
use crate::group::Group;
use crate::repository::{self, Scope};

fn check(group: &Group, id: Uuid, user: &Profile) -> Result<(), Warning> {
    let session = group.call.session.as_ref().filter(|session| session.id == id).ok_or(Warning::NoSuchCall)?;
    let is_allowed = match session.kind {
        CallKind::Adhoc => user.may(Permission::ReceiveAdhocCallParticipants),
        _ => group.definition.as_ref().is_some_and(|it| it.allows(GroupPermission::ConferenceState)),
    };
    // A member may subscribe as soon as they have answered, which we may learn a moment later.
    match group.call.legs.iter().any(|leg| leg.user == user.id && leg.phase != Phase::Leaving) {
        true if session.is_broadcast() => Err(Warning::NoRosterOfBroadcast),
        true if is_allowed => Ok(()),
        _ => Err(Warning::MayNotFollowRoster),
    }
}

pub async fn may_follow(service: Arc<Controlling>, MayFollowRoster { session, user }: MayFollowRoster) -> SipResponse {
    let checking = async {
        let directory = service.directory.view().await?;
        let Some(id) = tables::group_of_session(&service.pool, session).await? else {
            return Ok(Err(Warning::NoSuchCall));
        };
        let Some(user) = directory.user(&user).await? else { return Ok(Err(Warning::UserUnknown)) };
        let loaded = repository::load(&service.reads, &directory, &id, Scope::CALL, None).await?;
        anyhow::Ok(check(&loaded.group, session, &user))
    };
    match within_deadline(checking).await {
        Ok(verdict) => verdict.map_or_else(SipResponse::from, |()| SipResponse::new(200)),
        Err(_) => SipResponse::try_again(),
    }
}
