//! A chat group's members join by themselves, and are invited only in an emergency or a peril (TS 24.379 10.1.2.4.1.1).

use tocsin_mcptt::{CallKind, McpttId, Urgency};

use super::Draft;
use crate::calls::leg::Phase;
use crate::calls::state::Membership;
use crate::decision::{Notice, Topic};
use crate::request::Request;

impl Draft<'_> {
    /// Those of the affiliated members who belong in the call.
    pub(super) fn wanted_members(&self) -> Vec<McpttId> {
        let mut members = self.group.affiliated();
        let is_quiet_chat = |kind| kind == CallKind::Chat && self.urgency() == Urgency::Normal;
        if let Some(session) = self.call.session.as_ref().filter(|session| is_quiet_chat(session.kind)) {
            members.retain(|member| session.members.contains_key(member));
        }
        members
    }

    /// A chat that goes on has become urgent. Those who are not in it are invited, and get a MESSAGE only if they do not join.
    pub(super) fn invite_to_chat(&mut self, request: &Request, notice: &mut Notice, has_alert: bool) {
        let legs = &mut self.call.legs;
        let Some(session) = self.call.session.as_mut().filter(|session| session.kind == CallKind::Chat) else { return };
        // Invitations speak for the session's initiator. One that is on its way must not pass for this user's alert.
        legs.iter_mut()
            .filter(|leg| leg.is_ringing())
            .filter_map(|leg| leg.sent.as_mut())
            .for_each(|it| it.outgoing.drop_alert());
        session.initiator = request.sender.clone();
        session.opening.location.clone_from(&request.location);
        if let Some(opening) = &mut session.opening.info {
            (opening.calling_user_id, opening.mc_org) = (Some(request.sender.clone()), notice.info.mc_org.clone());
            opening.functional_alias.clone_from(&request.info.functional_alias);
        }
        session.members.retain(|user, _| legs.iter().any(|leg| leg.user == *user && leg.phase != Phase::Leaving));
        let (absent, first_new) =
            (Vec::from_iter(notice.to.iter().filter(|it| !session.members.contains_key(it)).cloned()), legs.len());
        absent.iter().for_each(|user| self.invite(user, Membership::Matched, has_alert.then_some(&request.sender)));
        let invited = self.call.legs[first_new..].iter().map(|leg| leg.user.clone());
        let invited = Vec::from_iter(invited.filter(|user| !self.group.radio_users.contains(user)));
        notice.to.retain(|member| !invited.contains(member));
        // An alert's invitations have their own.
        invited.iter().filter(|_| !has_alert).for_each(|user| self.fall_back_to_message(user, Topic::Emergency, true));
    }
}
