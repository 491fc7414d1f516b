//! One dialog with one user. A leg knows nothing of groups, alerts or other legs, so every kind of call can use it.

mod offer_answer;
mod requests;
pub mod session_timer;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tocsin_bus::{Dialog, Ports};
use tocsin_mcptt::{Info, Location, McpttId, Urgency};
use tocsin_timing::SECOND;
use tocsin_timing::calls::TRANSACTION;
use uuid::Uuid;

pub use self::offer_answer::{MAX_FLOOR_PRIORITY, OfferAnswer};
pub use self::requests::{Elapsed, Outcome};
use self::session_timer::{SESSION_SECONDS, SessionTimer};

/// The bodies of an INVITE, beside its SDP.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Update {
    pub info: Option<Info>,
    pub location: Option<Location>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The initiator waits for our answer.
    #[default]
    Calling,
    /// We wait for a member's.
    Invited,
    Joined,
    /// No longer in the call, with a CANCEL or a BYE still to be seen through.
    Leaving,
}

/// One dialog with one user.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    pub id: u32,
    pub user: McpttId,
    pub phase: Phase,
    /// Whether we sent the INVITE that made the dialog.
    pub is_outbound: bool,
    pub dialog: Dialog,
    pub local_sequence: u32,
    pub remote_sequence: Option<u32>,
    pub ports: Option<Ports>,
    #[serde(flatten)]
    pub sdp: OfferAnswer,
    /// The urgency that the peer knows of.
    pub urgency: Urgency,
    pub implicit_requests: u32,
    pub received: Option<Received>,
    /// Our request in progress. There is one at a time.
    pub sent: Option<Sent>,
    /// The requests that wait for their turn, and when the first may go.
    pub queue: VecDeque<OutgoingRequest>,
    pub not_before: Option<i64>,
    /// How often the peer has told us to try the first again.
    pub retries: u8,
    /// Unset while we are refreshing the session.
    pub timer: Option<SessionTimer>,
    /// The session interval to ask for, and the least that the peer's side accepts.
    pub session_seconds: u32,
    pub min_session_seconds: Option<u32>,
    /// What our BYE gives as its `<release-reason>`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release_reason: Option<String>,
}

/// The peer's latest INVITE or UPDATE, and what our 200 to it says.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Received {
    pub key: Uuid,
    pub sequence: u32,
    pub is_initial: bool,
    pub has_offer: bool,
    pub is_update: bool,
    pub supports_timer: bool,
    pub grants_implicit_request: bool,
    pub is_unconfirmed: bool,
    pub warning: Option<String>,
    /// If it has raised an alert: what tells its sender so, should the call fail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert_receipt: Option<Box<Info>>,
    /// Set from the 200 until its ACK.
    pub ack_by: Option<i64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutgoingRequest {
    /// The first INVITE, and whether it carries the alert of the session's opening.
    Invite {
        with_alert: bool,
    },
    /// A re-INVITE. Without bodies, it refreshes the session.
    Reinvite(Box<Update>),
    Info(Box<Info>),
    Bye,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    pub id: Uuid,
    #[serde(rename = "errand")]
    pub outgoing: OutgoingRequest,
    /// When to see whether an edge still runs it, and how often that has been done.
    pub check_at: i64,
    pub checks: u32,
    pub give_up_at: i64,
    /// Whose alert it went out with, if that has been cancelled since.
    pub outdated: Option<McpttId>,
}

impl Leg {
    pub fn new(id: u32, user: &McpttId, phase: Phase, dialog: Dialog) -> Self {
        Self {
            id,
            user: user.clone(),
            phase,
            is_outbound: phase == Phase::Invited,
            dialog,
            local_sequence: 0,
            remote_sequence: None,
            ports: None,
            sdp: OfferAnswer::new(),
            urgency: Urgency::Normal,
            implicit_requests: 0,
            received: None,
            sent: None,
            queue: VecDeque::new(),
            not_before: None,
            retries: 0,
            timer: None,
            session_seconds: SESSION_SECONDS,
            min_session_seconds: None,
            release_reason: None,
        }
    }

    pub fn ack_by(&self) -> Option<i64> {
        self.received.as_ref()?.ack_by
    }

    /// Whether our first INVITE has yet to get its final response.
    pub fn is_ringing(&self) -> bool {
        self.sent.as_ref().is_some_and(|sent| matches!(sent.outgoing, OutgoingRequest::Invite { .. }))
    }

    /// The next deadline.
    pub fn due_at(&self) -> Option<i64> {
        let sent = self.sent.as_ref().map(|sent| sent.check_at.min(sent.give_up_at));
        [sent, self.ack_by(), self.not_before, self.timer.map(|timer| timer.due_at)].into_iter().flatten().min()
    }

    /// Answers the peer's latest request with 200. If that is an INVITE, gives its key.
    pub fn accept(&mut self, now: i64) -> Option<Uuid> {
        self.phase = Phase::Joined;
        let received = self.received.as_mut()?;
        self.sdp.send_200(!received.is_update);
        // No ACK shows that our answer has arrived, and our next offer must neither replace nor overtake it.
        if received.is_update && received.has_offer {
            self.not_before = self.not_before.max(Some(now + SECOND / 2));
        }
        (!received.is_update).then(|| {
            received.ack_by = Some(now + TRANSACTION);
            received.key
        })
    }

    /// Begins to end the dialog. Gives `false` if there is nothing to send for that, so that the leg can go at once.
    pub fn hang_up(&mut self, now: i64) -> bool {
        let (phase, is_ringing) = (std::mem::replace(&mut self.phase, Phase::Leaving), self.is_ringing());
        (self.ports, self.timer, self.not_before) = (None, None, None);
        match (phase, &mut self.sent) {
            (Phase::Leaving, _) => {}
            (Phase::Joined, sent) => (*sent, self.queue) = (None, [OutgoingRequest::Bye].into()),
            // It is cancelled now, and again at each check, in case its INVITE had not gone out yet.
            (Phase::Invited, Some(sent)) if is_ringing => {
                (sent.check_at, sent.give_up_at) = (now + SECOND / 4, now + TRANSACTION)
            }
            _ => return false,
        }
        true
    }

    /// The call has gone to another media replica, whose address is to be offered (RFC 3264 8.3.1).
    pub fn move_media(&mut self) {
        self.ports = None;
        // A caller who has not been answered yet learns the address from the answer.
        if self.phase != Phase::Calling {
            // The floor starts idle there.
            (self.implicit_requests, self.sdp.is_moving) = (0, true);
            if !self.queue.iter().any(OutgoingRequest::has_offer) {
                self.queue.push_back(OutgoingRequest::Reinvite(Box::default()));
            }
        }
    }
}

impl OutgoingRequest {
    pub fn has_offer(&self) -> bool {
        matches!(self, Self::Invite { .. } | Self::Reinvite(_))
    }

    pub fn drop_alert(&mut self) {
        match self {
            Self::Invite { with_alert } => *with_alert = false,
            Self::Reinvite(update) => {
                update.info.iter_mut().for_each(|it| (it.alert_ind, it.mc_org) = (Some(false), None))
            }
            _ => {}
        }
    }

    /// Whether it tells the peer of an urgency or an alert.
    pub fn has_news(&self) -> bool {
        matches!(self, Self::Invite { .. }) || matches!(self, Self::Reinvite(update) if update.info.is_some())
    }
}
