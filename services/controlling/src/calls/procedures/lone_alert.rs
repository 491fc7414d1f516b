//! An alert that came in an INVITE, and that no call will carry. It stands all the same, and goes by MESSAGE.

use tocsin_bus::SipResponse;
use tocsin_mcptt::CallKind;

use super::{Draft, Invite, private_call};
use crate::alerts::alert;
use crate::calls::leg::Received;
use crate::decision::{Answer, Decision, Notice, Refusal, Topic};
use crate::group::Group;
use crate::request::Request;

/// The INVITE gets its refusal, but its alert is raised if a MESSAGE could have raised it.
///
/// A 403 is the exception: it tells the client that nothing has been raised (TS 24.379 6.3.3.1.14).
pub fn despite(refusal: Refusal, group: &Group, invite: &Invite) -> Result<Decision, Refusal> {
    let response = SipResponse::from(refusal.clone());
    // 482 answers a second copy of an INVITE that has been taken.
    if invite.request.info.alert_ind != Some(true) || matches!(response.status, 403 | 482) {
        return Err(refusal);
    }
    let raised = match group.is_private() && invite.within.is_initial {
        true => {
            private_call::callees(invite).and_then(|callees| private_call::alert_alone(group, &invite.request, callees))
        }
        false => Draft::new(group, Decision::accept()).alert_apart(&invite.request),
    };
    let mut decision = raised.map_err(|_| refusal)?;
    decision.answers.push((invite.key, Answer::Refusal(response.into())));
    Ok(decision)
}

impl Draft<'_> {
    fn alert_apart(&self, request: &Request) -> Result<Decision, Refusal> {
        match self.kind() {
            CallKind::AmbientListening => Err(Refusal::AlertNotAllowed),
            kind if kind.is_private() => {
                private_call::alert_alone(self.group, request, self.parties_beside(&request.sender))
            }
            _ => alert::handle(self.group, request),
        }
    }

    /// For a call that goes ahead, but not as an emergency.
    pub(super) fn alert_by_message(&mut self, request: &Request) {
        if let Ok(raised) = self.alert_apart(request) {
            self.decision.saved.extend(raised.saved);
            self.decision.notices.extend(raised.notices);
        }
    }

    /// Refuses a caller who has waited for an answer. No 200 will tell them that their alert stands, so a receipt does.
    pub(super) fn refuse_caller(&mut self, index: usize, refusal: SipResponse) {
        let leg = &mut self.call.legs[index];
        let Some(Received { key, alert_receipt, .. }) = leg.received.take() else { return };
        self.decision.answers.push((key, Answer::Refusal(refusal.into())));
        let user = &leg.user.clone();
        let stands = self.alert_stands(user);
        if let Some(info) = alert_receipt.filter(|_| stands) {
            self.decision.notices.push(Notice::new(vec![user.clone()], *info).on(Topic::Alert(user.clone())));
        }
    }
}
