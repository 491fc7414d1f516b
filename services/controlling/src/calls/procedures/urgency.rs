//! A group's emergency and imminent peril: how they begin and end, and who is told how (TS 24.379 10.1.1.4.7,
//! 10.1.1.4.8, 6.3.3.1.6, 6.3.3.1.15, 6.3.3.1.16, 12.1.3.3).

use tocsin_bus::SipResponse;
use tocsin_incidents::Kind;
use tocsin_mcptt::{CallKind, GroupPermission, Info, McpttId, Permission, Urgency, Warning};
use tocsin_timing::SECOND;

use super::{Draft, Invite, admission, private_call};
use crate::alerts::{alert, cancellation};
use crate::calls::leg::{OutgoingRequest, Phase, Update};
use crate::decision::{Decision, Notice, Refusal, Topic};
use crate::group::Group;
use crate::incidents::emergencies::Declared;
use crate::request::Request;
use crate::{authorisation, notices};

/// The most urgent reading of an INVITE that its sender and its group may have (6.3.3.1.13.2, 6.3.3.1.13.5).
pub fn authorised(group: &Group, invite: &Invite, kind: CallKind) -> Result<Urgency, Refusal> {
    let members = group.call.session.iter().filter(|_| kind.is_private()).flat_map(|session| session.members.keys());
    authorised_with(group, invite, kind, &Vec::from_iter(members.filter(|it| **it != invite.request.sender).cloned()))
}

/// The same, given the other parties of a private call.
pub fn authorised_with(group: &Group, invite: &Invite, kind: CallKind, others: &[McpttId]) -> Result<Urgency, Refusal> {
    let (request, most) = (&invite.request, Urgency::most_in(&invite.request.info));
    admission::check_priority(group, invite)?;
    let is_allowed = |urgency: &Urgency| match urgency.permission_for(kind) {
        Some(_) if kind.is_private() => {
            private_call::can_have(kind, *urgency) && authorisation::may_call_in_emergency(request, others)
        }
        Some(of_user) => {
            let is_emergency = *urgency == Urgency::Emergency;
            let of_group =
                if is_emergency { GroupPermission::EmergencyCall } else { GroupPermission::ImminentPerilCall };
            (!kind.has_lasting_group() || group.definition.as_ref().is_some_and(|it| it.allows(of_group)))
                && authorisation::may_call(request, of_user)
        }
        // What is left of a call for help is its alert.
        None => most == Urgency::Normal || (kind.carries_alerts() && may_alert(group, request, others)),
    };
    Urgency::readings(&request.info).find(is_allowed).ok_or_else(|| {
        // 6.3.3.1.14.
        let mut info = most.indicate_for(Info::new(), false, kind);
        info.alert_ind = info.emergency_ind;
        Refusal::saying(&info)
    })
}

fn may_alert(group: &Group, request: &Request, others: &[McpttId]) -> bool {
    match &group.definition {
        Some(definition) => authorisation::may_alert(request, definition),
        None => group.is_private() && authorisation::may_alert_users(request, others),
    }
}

/// The urgency that a request would end, if that is the group's.
pub fn to_be_ended(group: &Group, info: &Info) -> Option<Urgency> {
    let present = group.call.urgency(group.in_emergency);
    let indicator = if present == Urgency::Emergency { info.emergency() } else { info.imminentperil_ind };
    Some(present).filter(|present| *present != Urgency::Normal && indicator == Some(false))
}

/// 6.3.3.1.13.4 and 6.3.3.1.13.6. The refusal says that the state stands.
pub fn check_may_end(request: &Request, urgency: Urgency, kind: CallKind) -> Result<(), Refusal> {
    let permission =
        if urgency == Urgency::Emergency { Permission::CancelGroupEmergency } else { Permission::CancelImminentPeril };
    let may_end = match kind.is_private() {
        true if authorisation::may_call(request, Permission::CancelPrivateEmergency) => true,
        // The control room ends any emergency with the one permission.
        true => request.from_api && authorisation::has(request, permission),
        false => authorisation::has(request, permission),
    };
    if may_end { Ok(()) } else { Err(Refusal::saying(&urgency.indicate_for(Info::new(), true, kind))) }
}

/// A MESSAGE that ends a group's emergency or peril, and says nothing of an alert (12.1.3.3).
pub fn end_by_message(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    if !request.has_icsi {
        return Err(Refusal::NoIcsi);
    }
    group.definition.as_ref().ok_or(Warning::NoGroupDocument)?;
    let named = if request.info.emergency_ind == Some(false) { Urgency::Emergency } else { Urgency::ImminentPeril };
    let mut draft = Draft::new(group, Decision::accept());
    // One that is over already gets its receipt too, as a cancelled alert does.
    if let Some(urgency) = to_be_ended(group, &request.info) {
        check_may_end(request, urgency, CallKind::Prearranged)?;
        draft.end_urgency(&request.sender, None, request.is_news_to_own_client(group));
    }
    let receipt = notices::to_sender(
        request,
        named.indicate_for(Info::new(), false, CallKind::Prearranged).emergency_ind_rcvd(true),
    );
    Ok(draft.finish().notify(receipt))
}

/// A dispatcher ends whichever urgency a group has, also an adhoc group. Its call goes on.
pub fn end_by_dispatcher(group: &Group, request: &Request) -> Result<Decision, Refusal> {
    let mut draft = Draft::new(group, Decision::accept());
    if draft.urgency() != Urgency::Normal {
        let kind = if draft.urgency() == Urgency::Emergency { "emergency" } else { "imminent peril" };
        check_may_end(request, draft.urgency(), draft.kind()).map_err(|_| {
            Refusal::Other(SipResponse::new(403).because(format_args!("the user may not end the {kind}")).into())
        })?;
        draft.end_urgency(&request.sender, None, true);
    }
    Ok(draft.finish())
}

impl Draft<'_> {
    /// TNG3 limits an ordinary call only.
    pub fn restart_tng3(&mut self) {
        let (group, is_normal) = (self.group, self.urgency() == Urgency::Normal);
        let seconds = match self.kind() {
            CallKind::Adhoc => group.service.adhoc_max_call_seconds,
            kind if kind.is_private() => group.service.private_max_call_seconds,
            _ => group.definition.as_ref().and_then(|it| it.document.max_call_seconds),
        };
        if let Some(session) = &mut self.call.session {
            session.tng3 = seconds
                .filter(|seconds| is_normal && *seconds > 0)
                .map(|seconds| group.now + i64::from(seconds) * SECOND);
        }
    }

    /// Acts on the urgency that a leg has asked for and may have. Gives whether an alert has been raised with it.
    pub fn raise_urgency(&mut self, index: usize, request: &Request, asked: Urgency) -> bool {
        let (group, sender, before, kind) = (self.group, &request.sender, self.urgency(), self.kind());
        // Only an emergency's INVITEs can carry an alert (6.3.3.1.17).
        if asked != Urgency::Emergency && request.info.alert_ind == Some(true) {
            self.alert_by_message(request);
        }
        if asked == Urgency::Normal {
            return false;
        }
        // Someone in need must be able to talk, so the call is no longer a broadcast.
        let of_another = self.call.session.iter_mut().filter(|session| session.initiator != *sender);
        of_another.filter_map(|session| session.opening.info.as_mut()).for_each(|opening| opening.broadcast_ind = None);
        if asked < before {
            self.correct_later(index, before.indicate_for(Info::new().imminentperil_ind(false), true, kind));
            return false;
        }
        let is_news = self.call.urgent_users.insert(sender.clone(), asked) != Some(asked);
        if asked > before {
            // An emergency replaces an imminent peril.
            self.call.in_peril = asked == Urgency::ImminentPeril;
            self.call.urgent_users.retain(|_, own| *own == asked);
            if asked == Urgency::Emergency {
                self.decision.emergency = Some((true, sender.clone()));
                self.call.tng2 = group
                    .service
                    .emergency_seconds
                    .filter(|seconds| *seconds > 0 && !kind.is_private())
                    .map(|seconds| group.now + i64::from(seconds) * SECOND);
            }
            self.restart_tng3();
            self.call.session.iter_mut().for_each(|session| session.is_urgency_tentative = session.id == request.id);
        }
        self.call.legs[index].urgency = asked;

        let mut notice = Notice::new(self.audience(), notices::notification(group, sender));
        let wants_alert = kind.carries_alerts() && asked == Urgency::Emergency && request.info.alert_ind == Some(true);
        let has_alert = wants_alert && may_alert(group, request, &self.parties_beside(sender));
        if has_alert {
            let (alert, others) = alert::raised_to(group, request, self.audience());
            notice = notices::alert(&alert, others);
            self.decide(|decision| decision.save(alert));
            let receipt = Box::new(alert::receipt(group, request).info);
            self.call.legs[index].received.iter_mut().for_each(|invite| invite.alert_receipt = Some(receipt.clone()));
        } else if wants_alert {
            self.correct_later(index, Info::new().emergency_ind(true).alert_ind(false));
        }
        // A call on the group of an adhoc call for help belongs to that, whoever makes it.
        let owner = group.adhoc.as_ref().map_or(sender, |adhoc| &adhoc.originator);
        let alert = self.decision.saved.iter().chain(&group.alerts).find(|alert| alert.originator == *owner);
        // So does a dispatcher's call on a group that has an alert.
        let answers_alert = request.from_dispatcher && !group.alerting.is_empty();
        if is_news && !answers_alert && alert.is_none_or(|alert| matches!(alert.kind, Kind::Order | Kind::Test)) {
            self.decision.declared = Some(Declared::new(group, request, asked, self.audience()).into());
        }
        notice.to.retain(|member| member != sender);
        notice.info = asked.indicate_for(notice.info, true, kind);
        notice.info.imminentperil_ind =
            notice.info.imminentperil_ind.or((before == Urgency::ImminentPeril).then_some(false));
        // With an alert it is on that topic alone, so it is retried for as long as the alert stands, and no longer.
        if !has_alert {
            notice = notice.on(Topic::Emergency);
        }
        match &mut self.call.session {
            // In a new call, the invitations tell everyone.
            Some(session) if session.id == request.id => session.opening.info.iter_mut().for_each(|opening| {
                (opening.mc_org, opening.imminentperil_ind) =
                    (notice.info.mc_org.clone(), notice.info.imminentperil_ind.filter(|is_on| !is_on));
            }),
            _ if asked > before || kind.is_private() => {
                self.invite_to_chat(request, &mut notice, has_alert);
                self.announce(notice, Some(sender))
            }
            _ => self.decide(|decision| decision.notify(notice)),
        }
        has_alert
    }

    /// Ends the group's emergency or peril. `with` is the notice of an alert that ends with it. `by` ends it, or
    /// is the user whose emergency has expired. With `tells_by`, their own client in the call hears of it too.
    pub fn end_urgency(&mut self, by: &McpttId, with: Option<Notice>, tells_by: bool) {
        let (urgency, kind) = (self.urgency(), self.kind());
        if urgency == Urgency::Emergency {
            self.decision.emergency = Some((false, by.clone()));
        }
        (self.call.in_peril, self.call.tng2) = (false, None);
        self.call.urgent_users.clear();
        self.restart_tng3();
        let mut notice = with.unwrap_or_else(|| Notice::new(self.audience(), notices::notification(self.group, by)));
        notice.info = urgency.indicate_for(Urgency::Emergency.indicate_for(notice.info, false, kind), false, kind);
        self.announce(notice.on(Topic::Emergency), Some(by).filter(|_| !tells_by));
    }

    /// A re-INVITE asks to end the urgency, and perhaps an alert too.
    pub fn end_by_reinvite(&mut self, index: usize, invite: &Invite, urgency: Urgency) -> Result<(), Refusal> {
        let (request, kind) = (&invite.request, self.kind());
        check_may_end(request, urgency, kind)?;
        let talker = self.call.legs.iter().find(|leg| Some(leg.id) == invite.talker && leg.user != request.sender);
        if talker.is_some_and(|leg| self.call.urgent_users.get(&leg.user) == Some(&Urgency::Emergency)) {
            return Err(Refusal::saying(&urgency.indicate_for(Info::new(), true, kind)));
        }
        let alert = self.group.alert_of(request.originator()).filter(|_| {
            kind.carries_alerts() && urgency == Urgency::Emergency && request.info.alert_ind == Some(false)
        });
        let mut with = None;
        if alert.is_some() && authorisation::may_cancel_alert(request) {
            self.decide(|decision| decision.clear_alert(request.originator(), &request.sender));
            with = Some(cancellation::notice(self.group, request, true));
        } else if alert.is_some() {
            self.correct_later(index, Info::new().emergency_ind(false).alert_ind(true));
        }
        self.end_urgency(&request.sender, with, false);
        Ok(())
    }

    /// The 200 warns that not all was granted, and an INFO after its ACK says what holds (6.3.3.1.18).
    fn correct_later(&mut self, index: usize, truth: Info) {
        let leg = &mut self.call.legs[index];
        leg.received.iter_mut().for_each(|received| received.warning = Some(Warning::InfoPending.text().into()));
        leg.queue.push_back(OutgoingRequest::Info(truth.into()));
    }

    /// Of an adhoc call, only those who are in it hear of its urgency.
    pub(super) fn audience(&self) -> Vec<McpttId> {
        match self.kind() {
            CallKind::Adhoc => self.call.legs_in(Phase::Joined).map(|leg| leg.user.clone()).collect(),
            kind if kind.is_private() => self.call.session.iter().flat_map(|it| it.members.keys()).cloned().collect(),
            _ => self.group.affiliated(),
        }
    }

    /// A re-INVITE to each other member who has joined the call, and a MESSAGE to each who has a client that has not.
    fn announce(&mut self, mut notice: Notice, by: Option<&McpttId>) {
        let (urgency, kind, mut joined) = (self.urgency(), self.kind(), Vec::new());
        let mut info = notice.info.clone();
        // 6.3.3.1.6: in a re-INVITE, an emergency always says whether it comes with an alert.
        info.alert_ind = info.alert_ind.or(info.emergency_ind.filter(|is_on| *is_on).map(|_| false));
        for leg in self.call.legs.iter_mut().filter(|leg| leg.phase == Phase::Joined) {
            joined.push(leg.user.clone());
            leg.urgency = urgency;
            if Some(&leg.user) != by {
                leg.queue.push_back(OutgoingRequest::Reinvite(
                    Update { info: Some(info.clone()), location: notice.location.clone() }.into(),
                ));
            }
        }
        let mut topics = notice.topics.clone();
        topics.extend(Some(Topic::Emergency).filter(|topic| !notice.topics.contains(topic)));
        // The emergency of any other call ends with it, but not its alert.
        for topic in topics.iter().filter(|topic| kind.has_lasting_group() || matches!(topic, Topic::Alert(_))) {
            joined
                .iter()
                .filter(|user| Some(*user) != by)
                .for_each(|user| self.fall_back_to_message(user, topic.clone(), true));
        }
        // An older MESSAGE that is still being retried would contradict the re-INVITE.
        self.decision.recalled.push((topics, joined.clone()));
        notice.to.retain(|member| {
            let has_other_way =
                self.group.with_other_clients.contains(member) || self.group.radio_users.contains(member);
            !joined.contains(member) || (kind.carries_alerts() && has_other_way)
        });
        self.decide(|decision| decision.notify(notice));
    }
}
