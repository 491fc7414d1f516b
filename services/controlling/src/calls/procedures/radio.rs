//! Radio users are in a call through their gateway's speech socket, which may carry many of them, or be closed. So what an
//! INVITE says of an alert or an emergency also reaches each of them by notification.

use tocsin_mcptt::{McpttId, Urgency};

use super::Draft;
use crate::calls::leg::{Leg, Phase};
use crate::calls::state::Membership;
use crate::decision::{Notice, Topic};
use crate::notices;

impl Draft<'_> {
    /// Invites the socket that carries the user, unless that is in the call. One who comes late to an urgent call hears of the urgency.
    pub(super) fn invite_by_radio(&mut self, user: &McpttId, has_room: bool) {
        if has_room {
            self.invite_socket(user);
        }
        let is_new = self.call.session.as_mut().is_some_and(|session| {
            session.members.entry(user.clone()).or_insert(Membership::Matched);
            self.group.call.session.is_none()
        });
        if !is_new && self.kind().has_lasting_group() && self.urgency() != Urgency::Normal {
            self.fall_back_to_message(user, Topic::Emergency, false);
        }
    }

    fn invite_socket(&mut self, user: &McpttId) {
        let (group, sockets) = (self.group, &self.group.radio_sockets);
        let socket = sockets.iter().find(|it| it.is_for_group).or_else(|| sockets.iter().find(|it| it.user == *user));
        let is_in_call = |address: &str| {
            self.call.legs.iter().any(|leg| leg.dialog.target == address && leg.phase != Phase::Leaving)
        };
        if let Some(socket) = socket.filter(|it| !is_in_call(&it.address) && !group.suspended.contains(user)) {
            let may_stand_for_all = group.is_affiliated(&socket.user) && !group.suspended.contains(&socket.user);
            let user = if may_stand_for_all { &socket.user } else { user };
            let dialog = self.ring(user, false);
            (dialog.remote.uri, dialog.target) = (user.to_string(), socket.address.clone());
        }
    }

    /// A socket's leg is one user's. If this decision has taken that user out of the call, another of its users gets a leg.
    pub(super) fn keep_radios_in_call(&mut self) {
        let group = self.group;
        let is_shared =
            |leg: &Leg| group.radio_sockets.iter().any(|it| it.is_for_group && it.address == leg.dialog.target);
        let Some(session) =
            self.call.session.as_ref().filter(|_| group.has_ports && group.call.legs_in(Phase::Joined).any(is_shared))
        else {
            return;
        };
        let is_able = |user: &McpttId| group.radio_users.contains(user) && !group.suspended.contains(user);
        let mut members =
            session.members.iter().filter(|(_, it)| matches!(it, Membership::Listed | Membership::Matched));
        if let Some(user) = members.find(|(user, _)| is_able(user)).map(|(user, _)| user.clone()) {
            self.invite_socket(&user);
        }
    }

    /// The alert of a new call stands even if the call fails at once. Its urgency does not.
    pub(super) fn tell_radio_of_new_call(&mut self) {
        let group = self.group;
        if group.radio_users.is_empty() || !self.has_opened {
            return;
        }
        let members = group.affiliated_on_radio();
        let is_by_message = self.decision.notices.iter().any(|notice| notice.alert_state().is_some());
        let alert = self.decision.saved.first().filter(|_| group.definition.is_some() && !is_by_message);
        if let Some(notice) = alert.map(|alert| notices::alert(alert, members.clone())) {
            self.decide(|decision| decision.notify(notice));
        }
        if !members.is_empty() && self.kind().has_lasting_group() && self.urgency() != Urgency::Normal {
            self.tell_by_message(&Topic::Emergency, &members);
        }
    }

    /// An urgent call that nobody took has failed. Radio users have been told of its urgency, and so may those of a
    /// partner, whose interworking function has only the INVITE to go by.
    pub(super) fn withdraw_urgency(&mut self, initiator: &McpttId) {
        let group = self.group;
        let mut told = group.affiliated();
        told.retain(|user| group.radio_users.contains(user) || group.is_partners(user));
        if group.call.session.is_some() {
            let info = notices::notification(group, initiator).emergency_ind(false).imminentperil_ind(false);
            self.decide(|decision| decision.notify(Notice::new(told, info).on(Topic::Emergency)));
        }
    }
}
