//! A prearranged call that waits for required members, or for a number of members (TS 24.379 6.3.3.3, 10.1.1.4.2).

use tocsin_bus::SipResponse;
use tocsin_directory::{GroupDocument, WithoutRequired};
use tocsin_mcptt::info::NOT_ANSWERING;
use tocsin_mcptt::{Info, McpttId, Permission, Urgency, Warning};
use tocsin_timing::SECOND;
use tocsin_timing::calls::RING_FOR;

use super::Draft;
use crate::authorisation;
use crate::calls::leg::{OutgoingRequest, Phase};
use crate::calls::state::{Attendance, Membership};
use crate::group::{Group, union};
use crate::request::Request;

const DEFAULT_TNG1_SECONDS: u32 = 5;

#[derive(Debug, PartialEq)]
enum Verdict {
    Wait,
    Complete,
    Incomplete,
    Abandon,
}

impl Attendance {
    fn judge(&self, joined: &[&McpttId], ringing: &[&McpttId]) -> Verdict {
        let absent = Vec::from_iter(self.required.iter().filter(|user| !joined.contains(user)));
        let (has_enough, has_refused) = (joined.len() >= self.minimum, absent.iter().any(|it| !ringing.contains(it)));
        match () {
            () if absent.is_empty() && has_enough => Verdict::Complete,
            () if self.abandons && has_refused => Verdict::Abandon,
            // After TNG1 it still waits for the minimum.
            () if !ringing.is_empty() && (self.tng1.is_some() || !has_enough) => Verdict::Wait,
            () if has_enough && !self.abandons => Verdict::Incomplete,
            () => Verdict::Abandon,
        }
    }
}

/// Before anyone is invited, enough members and certain ones must be affiliated.
pub fn check_affiliations(group: &Group, document: &GroupDocument, caller: &McpttId) -> Result<(), Warning> {
    let has_enough =
        document.min_affiliated.is_none_or(|least| union(&group.affiliated(), [caller]).len() >= least as usize);
    // Someone who has left the group could never affiliate again.
    let is_member = |user: &&McpttId| group.definition.as_ref().is_some_and(|it| it.members.contains(user));
    let mut needed = document.must_be_affiliated.iter().flatten().filter(is_member);
    let has_each = needed.all(|user| user == caller || group.is_affiliated(user));
    if has_enough && has_each { Ok(()) } else { Err(Warning::LacksRequiredMembers) }
}

impl Draft<'_> {
    /// Invites the required members, before others can fill the call, and starts TNG1.
    pub(super) fn ask_for_attendance(&mut self, request: &Request, alert: Option<&McpttId>) {
        let (group, Some(definition)) = (self.group, &self.group.definition) else { return };
        let document = &definition.document;
        // A gateway answers for all of its radio users, and cannot say who is there.
        let is_awaited = |user: &&McpttId| {
            **user != request.sender && group.is_affiliated(user) && !group.radio_users.contains(user)
        };
        let required = Vec::from_iter(document.required.iter().flatten().filter(is_awaited).cloned());
        required.iter().for_each(|user| self.invite(user, Membership::Matched, alert));
        let seconds = document.required_seconds.unwrap_or(DEFAULT_TNG1_SECONDS);
        let attendance = Attendance {
            tng1: (!required.is_empty()).then(|| group.now + RING_FOR.min(i64::from(seconds) * SECOND)),
            required,
            minimum: document.min_to_start.unwrap_or_default().max(1) as usize,
            abandons: document.without_required == Some(WithoutRequired::Abandon),
            names_absent: authorisation::has(request, Permission::ReceiveNonAcknowledgedUsers),
        };
        if let Some(session) = &mut self.call.session {
            session.attendance = Some(attendance).filter(|it| it.tng1.is_some() || it.minimum > 1);
        }
    }

    /// Gives whether the initiator is still to be left without an answer. A call for help waits for nobody.
    pub(super) fn waits_for_attendance(&mut self) -> bool {
        let Some(attendance) = self.call.session.as_mut().and_then(|session| session.attendance.take()) else {
            return false;
        };
        let caller = self.call.legs.iter().position(|leg| leg.phase == Phase::Calling);
        let Some(caller) = caller.filter(|_| self.urgency() == Urgency::Normal) else { return false };
        let [joined, ringing] =
            [Phase::Joined, Phase::Invited].map(|phase| Vec::from_iter(self.call.legs_in(phase).map(|leg| &leg.user)));
        let warning = Warning::LacksRequiredMembers;
        match attendance.judge(&joined, &ringing) {
            Verdict::Wait => {
                self.call.session.iter_mut().for_each(|session| session.attendance = Some(attendance.clone()));
                return true;
            }
            Verdict::Complete => {}
            Verdict::Incomplete => {
                let invited = self.call.session.iter().flat_map(|session| session.members.keys());
                let absent = invited.filter(|user| !joined.contains(user) && **user != self.call.legs[caller].user);
                let info = absent.fold(Info::new(), |info, user| info.with_users(NOT_ANSWERING, [user]));
                let leg = &mut self.call.legs[caller];
                leg.received.iter_mut().for_each(|it| it.warning = Some(Warning::WithoutRequiredMembers.text().into()));
                leg.queue.extend(attendance.names_absent.then(|| OutgoingRequest::Info(info.into())));
            }
            Verdict::Abandon => {
                let refusal = self.refusals.iter().find(|(user, _)| attendance.required.contains(user));
                let mut response = SipResponse::new(refusal.map_or(warning.status(), |(_, refusal)| refusal.status));
                response.warning = Some(warning.text().into());
                self.release(&response);
            }
        }
        false
    }
}

#[test]
fn a_call_waits_for_its_required_members_until_tng1_and_then_for_its_minimum() {
    let [bob, carol, dave]: [McpttId; 3] =
        ["bob", "carol", "dave"].map(|it| format!("sip:{it}@example.org").parse().unwrap());
    let judge = |tng1, abandons, joined: &[&McpttId], ringing: &[&McpttId]| {
        Attendance { required: vec![bob.clone()], tng1, minimum: 2, abandons, names_absent: false }
            .judge(joined, ringing)
    };
    assert_eq!(judge(Some(1), false, &[&bob], &[&carol]), Verdict::Wait);
    assert_eq!(judge(Some(1), true, &[&bob, &carol], &[&dave]), Verdict::Complete);
    assert_eq!(judge(Some(1), false, &[&carol, &dave], &[&bob]), Verdict::Wait);
    assert_eq!(judge(Some(1), false, &[&carol, &dave], &[]), Verdict::Incomplete);
    assert_eq!(judge(Some(1), true, &[], &[&carol, &dave]), Verdict::Abandon);
    assert_eq!(judge(None, false, &[&carol], &[&bob, &dave]), Verdict::Wait);
    assert_eq!(judge(None, false, &[&carol, &dave], &[&bob]), Verdict::Incomplete);
    assert_eq!(judge(None, true, &[&carol, &dave], &[&bob]), Verdict::Abandon);
    assert_eq!(judge(None, false, &[&bob], &[]), Verdict::Abandon);
}
