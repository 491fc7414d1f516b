//! A group's call, as it is stored. Times are microseconds of Unix time, so a restart moves no deadline.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use tocsin_bus::{Dialog, Ports, Relay};
use tocsin_mcptt::sdp::{Description, Format};
use tocsin_mcptt::{Info, Location, McpttId, Urgency};
use uuid::Uuid;

use crate::decision::Topic;

pub const SECOND: i64 = 1_000_000;
/// The session interval, unless the peer wants another (RFC 4028).
pub const SESSION_SECONDS: u32 = 1800;

/// All that outlasts a request: the session, the dialogs, which may outlast it, and the group's urgency, which does.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Talk {
    pub session: Option<Session>,
    pub legs: Vec<Leg>,
    /// The in-progress imminent peril state.
    pub in_peril: bool,
    /// Users who are themselves in an emergency or in peril.
    pub urgent_users: BTreeMap<McpttId, Urgency>,
    /// When the in-progress emergency ends by itself.
    pub tng2: Option<i64>,
    /// What INVITEs are to tell members, who get a MESSAGE instead if the INVITE has not done so in time.
    pub owed: Vec<Owed>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Owed {
    pub user: McpttId,
    pub topic: Topic,
    pub due_at: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: Uuid,
    pub is_adhoc: bool,
    pub initiator: McpttId,
    /// The initiator's speech format. Speech is relayed untouched, so it is everyone's.
    pub format: Format,
    pub relay: Option<Relay>,
    /// What invitations say, apart from the urgency.
    pub opening: Update,
    /// Everyone who has been invited or has joined.
    pub members: BTreeMap<McpttId, Membership>,
    pub last_leg: u32,
    /// Until when the initiator waits for a first match of the criteria.
    pub determine_until: Option<i64>,
    /// Whether the initiator was answered before anyone had joined, and still nobody has.
    pub is_unconfirmed: bool,
    pub tng3: Option<i64>,
    /// When the media service is next reminded of the call.
    pub remind_at: i64,
    /// Its initiator has raised the group's urgency, and has not been answered yet.
    pub is_urgency_tentative: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Membership {
    /// Named by someone, so criteria do not remove them.
    Listed,
    /// By criteria or by affiliation.
    Matched,
    /// Has hung up, and is not invited again, but may rejoin.
    Left,
    /// Removed by someone, so criteria do not bring them back.
    Removed,
}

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
    /// Whether the call has gone to another media replica, and the peer has yet to accept its address.
    #[serde(default)]
    pub is_moving: bool,
    /// The peer's latest SDP, with only the format in use.
    pub remote: Option<Description>,
    /// The version in our own SDP.
    pub sdp_version: u32,
    /// The urgency that the peer knows of.
    pub urgency: Urgency,
    pub implicit_requests: u32,
    pub received: Option<Received>,
    /// Our request in progress. There is one at a time.
    pub sent: Option<Sent>,
    /// The requests that wait for their turn, and when the first may go.
    pub queue: VecDeque<Errand>,
    pub not_before: Option<i64>,
    /// How often the peer has told us to try the first again.
    pub retries: u8,
    /// Unset while we are refreshing the session.
    pub timer: Option<SessionTimer>,
    /// The session interval to ask for, and the least that the peer's side accepts.
    pub session_seconds: u32,
    pub min_session_seconds: Option<u32>,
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
pub enum Errand {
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
    pub errand: Errand,
    /// When to see whether an edge still runs it, and how often that has been done.
    pub check_at: i64,
    pub checks: u32,
    pub give_up_at: i64,
    /// Whose alert it went out with, if that has been cancelled since.
    pub outdated: Option<McpttId>,
}

/// RFC 4028.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionTimer {
    pub seconds: u32,
    pub we_refresh: bool,
    /// When we refresh or, if that is up to the peer, hang up.
    pub due_at: i64,
}

impl Talk {
    /// The next deadline.
    pub fn due_at(&self) -> Option<i64> {
        let session = self.session.iter().flat_map(|it| [it.determine_until, it.tng3, Some(it.remind_at)]);
        let legs = self.legs.iter().flat_map(|leg| {
            let sent = leg.sent.as_ref().map(|sent| sent.check_at.min(sent.give_up_at));
            [sent, leg.ack_by(), leg.not_before, leg.timer.map(|timer| timer.due_at)]
        });
        session.chain(legs).chain([self.tng2]).flatten().chain(self.owed.iter().map(|owed| owed.due_at)).min()
    }

    pub fn relay(&self) -> Option<Relay> {
        self.session.as_ref()?.relay
    }

    pub fn urgency(&self, in_emergency: bool) -> Urgency {
        match (in_emergency, self.in_peril) {
            (true, _) => Urgency::Emergency,
            (_, true) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        }
    }

    /// The leg whose latest INVITE or UPDATE has this key.
    pub fn leg_that_received(&self, key: Uuid) -> Option<&Leg> {
        self.legs.iter().find(|leg| leg.received.as_ref().is_some_and(|received| received.key == key))
    }

    pub fn legs_in(&self, phase: Phase) -> impl Iterator<Item = &Leg> {
        self.legs.iter().filter(move |leg| leg.phase == phase)
    }

    /// The legs that need ports and have none.
    pub fn portless(&mut self) -> impl Iterator<Item = &mut Leg> {
        self.legs.iter_mut().filter(|leg| leg.ports.is_none() && leg.phase != Phase::Leaving)
    }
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
            is_moving: false,
            remote: None,
            sdp_version: 1,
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
        }
    }

    pub fn ack_by(&self) -> Option<i64> {
        self.received.as_ref()?.ack_by
    }

    /// Whether our first INVITE has yet to get its final response.
    pub fn is_ringing(&self) -> bool {
        self.sent.as_ref().is_some_and(|sent| matches!(sent.errand, Errand::Invite { .. }))
    }
}
