//! Our own requests on a leg: when each goes, when it is tried again, and what its response means.

use tocsin_bus::SipResponse;
use tocsin_mcptt::sdp::{Description, Security};
use tocsin_mcptt::{McpttId, Urgency};
use tocsin_timing::SECOND;
use tocsin_timing::calls::CHECK_EVERY;
use tocsin_timing::calls::RING_FOR;
use uuid::Uuid;

use super::session_timer::{self, TimerHeaders};
use super::{Leg, OutgoingRequest, Phase, Sent, TRANSACTION};

const MAX_RETRIES: u8 = 5;

/// What a final response leaves for the call to do.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Nothing,
    /// An INVITE has been accepted.
    Accepted {
        /// Whether the peer has now heard all that there is to tell of the urgency and its alerts.
        has_told: bool,
        /// Whose alert it raised, if that has been cancelled since.
        outdated: Option<McpttId>,
        /// Whether the leg is in the call with a usable answer. If not, it is to be hung up.
        is_usable: bool,
    },
    /// The first INVITE was never seen by the user, or their side has failed.
    Unreachable,
    /// There is no dialog any more.
    Over,
    /// The dialog is of no use, and is to be hung up.
    Broken,
}

/// What the passing of time leaves for the call to do.
#[derive(Debug, PartialEq)]
pub enum Elapsed {
    Nothing,
    /// Our request is to be taken as answered with 408.
    TimedOut,
    /// The peer is gone, and the leg is to be hung up.
    Abandoned,
}

impl Leg {
    /// Starts the next request that waits, if its turn has come. `urgency` is the call's.
    pub fn send_next(&mut self, now: i64, urgency: Urgency) {
        // Nothing goes out while the peer's INVITE is unfinished (RFC 3261 14.1, 15).
        let is_free = self.sent.is_none() && self.ack_by().is_none() && self.not_before.is_none();
        let may_go = |next: &mut OutgoingRequest| is_free && (self.sdp.is_settled() || *next == OutgoingRequest::Bye);
        let Some(outgoing) = self.queue.pop_front_if(may_go) else { return };
        let is_first = matches!(outgoing, OutgoingRequest::Invite { .. });
        self.local_sequence += 1;
        if outgoing.has_offer() {
            self.sdp.send_invite();
        }
        if is_first {
            self.urgency = urgency;
        }
        let (check_at, give_up_at) = (now + CHECK_EVERY, now + if is_first { RING_FOR } else { TRANSACTION });
        self.sent = Some(Sent { id: Uuid::new_v4(), outgoing, check_at, checks: 0, give_up_at, outdated: None });
    }

    /// Takes the final response to the request in progress. `usable` picks the call's format from an answer.
    pub fn take_response(
        &mut self,
        response: &SipResponse,
        now: i64,
        usable: impl Fn(&(Description, Security)) -> Option<Description>,
    ) -> Outcome {
        let Some(Sent { outgoing, outdated, .. }) = self.sent.take() else { return Outcome::Nothing };
        let (timer, is_first) =
            (TimerHeaders::read(&response.headers), matches!(outgoing, OutgoingRequest::Invite { .. }));
        let is_accepted = outgoing.has_offer() && response.is_success();
        let sdp = is_accepted.then(|| response.bodies().ok()?.any_sdp).flatten();
        let answer = sdp.as_ref().and_then(|sdp| usable(sdp.as_ref().ok()?));
        // RFC 3261 13.2.2.4.
        let is_usable = answer.is_some() || (sdp.is_none() && !is_first);
        if outgoing.has_offer() {
            self.sdp.settle(answer);
        }
        if let Some(wait) = self.wait_before_retry(response.status, &timer, is_first, now) {
            self.min_session_seconds = timer.min_seconds.or(self.min_session_seconds);
            if response.status == 482 {
                self.dialog.call_id = Uuid::new_v4().simple().to_string();
            }
            (self.retries, self.not_before) = (self.retries + 1, (wait > 0).then_some(now + wait));
            self.queue.push_front(outgoing);
            return Outcome::Nothing;
        }
        self.retries = 0;
        let was_moving = outgoing.has_offer()
            && !self.queue.iter().any(OutgoingRequest::has_offer)
            && std::mem::take(&mut self.sdp.is_moving);
        match (&outgoing, response.status) {
            _ if is_accepted => {
                self.join(response, &timer, is_first, now);
                let has_told = outgoing.has_news() && !self.queue.iter().any(OutgoingRequest::has_news);
                Outcome::Accepted { has_told, outdated, is_usable: is_usable && self.phase == Phase::Joined }
            }
            (OutgoingRequest::Invite { .. }, 408 | 500..600) => Outcome::Unreachable,
            (OutgoingRequest::Invite { .. } | OutgoingRequest::Bye, _) | (_, 481) => Outcome::Over,
            // RFC 3261 12.2.1.2, RFC 4028 section 10.
            (_, 408 | 503) => Outcome::Broken,
            // It would stay in the call without speech.
            _ if was_moving => Outcome::Broken,
            // Any other refusal leaves the session as it was.
            _ => {
                self.timer = self.timer.or(Some(session_timer::adopt(&TimerHeaders::default(), now)));
                Outcome::Nothing
            }
        }
    }

    fn wait_before_retry(&self, status: u16, timer: &TimerHeaders, is_first: bool, now: i64) -> Option<i64> {
        match status {
            _ if self.phase == Phase::Leaving || self.retries >= MAX_RETRIES => None,
            422 => timer.min_seconds.map(|_| 0),
            // It is still ringing for an edge that has died, so it is called afresh.
            482 if is_first => Some(0),
            // RFC 3261 14.1: the owner of the Call-ID waits longer. The clock's microseconds serve as chance.
            491 if self.is_outbound => Some(21 * SECOND / 10 + now % 190 * 10_000),
            491 => Some(now % 200 * 10_000),
            500 if !is_first => Some(SECOND),
            _ => None,
        }
    }

    fn join(&mut self, response: &SipResponse, timer: &TimerHeaders, is_first: bool, now: i64) {
        // The edge may have used further numbers for PRACKs.
        self.local_sequence = self.local_sequence.max(response.within.as_ref().map_or(0, |within| within.sequence));
        match &response.within {
            Some(within) if is_first => {
                self.dialog = within.dialog.clone();
                if self.dialog.target.is_empty() {
                    self.dialog.target.clone_from(&within.dialog.remote.uri);
                }
            }
            Some(within) => self.dialog.refresh_target(&within.dialog),
            None => {}
        }
        match self.phase {
            // The 200 has crossed our CANCEL.
            Phase::Leaving => self.queue = [OutgoingRequest::Bye].into(),
            _ => (self.phase, self.timer) = (Phase::Joined, Some(session_timer::adopt(timer, now))),
        }
    }

    pub fn pass_time(&mut self, now: i64) -> Elapsed {
        self.not_before.take_if(|at| *at <= now);
        // RFC 3261 13.3.1.4.
        let is_unacknowledged = self.received.as_mut().and_then(|it| it.ack_by.take_if(|at| *at <= now)).is_some();
        let timer = self.timer.take_if(|timer| timer.due_at <= now);
        let is_overdue = self.sent.as_ref().is_some_and(|sent| sent.give_up_at <= now);
        let is_unrefreshed = timer.is_some_and(|timer| !timer.we_refresh);
        if is_unacknowledged || is_unrefreshed || (is_overdue && self.phase == Phase::Invited) {
            return Elapsed::Abandoned;
        }
        if let Some(timer) = timer {
            self.session_seconds = timer.seconds;
            self.queue.push_back(OutgoingRequest::Reinvite(Box::default()));
        }
        match &mut self.sent {
            Some(_) if is_overdue => return Elapsed::TimedOut,
            Some(sent) if sent.check_at <= now => (sent.check_at, sent.checks) = (now + CHECK_EVERY, sent.checks + 1),
            _ => {}
        }
        Elapsed::Nothing
    }
}
