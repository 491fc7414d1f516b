//! A call, as it is stored. Times are microseconds of Unix time, so a restart moves no deadline.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tocsin_bus::Relay;
use tocsin_mcptt::sdp::{Format, Security};
use tocsin_mcptt::{AnswerMode, CallKind, McpttId, Urgency};
use uuid::Uuid;

use super::leg::{Leg, OutgoingRequest, Phase, Update};
use crate::decision::Topic;

/// All that outlasts a request: the session, the dialogs, which may outlast it, and the group's urgency, which does.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Call {
    pub session: Option<Session>,
    pub legs: Vec<Leg>,
    /// The in-progress imminent peril state.
    pub in_peril: bool,
    /// Users who are themselves in an emergency or in peril.
    pub urgent_users: BTreeMap<McpttId, Urgency>,
    /// When the in-progress emergency ends by itself.
    pub tng2: Option<i64>,
    /// What INVITEs are to tell members, who get a MESSAGE instead if the INVITE has not done so in time.
    #[serde(rename = "owed")]
    pub fallbacks: Vec<MessageFallback>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MessageFallback {
    pub user: McpttId,
    pub topic: Topic,
    pub due_at: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: Uuid,
    #[serde(flatten, with = "stored_kind")]
    pub kind: CallKind,
    pub initiator: McpttId,
    /// The initiator's speech format, with the modes that all who have joined can take. Speech is relayed untouched, so it is everyone's.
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
    /// Whether two have been in it at once.
    #[serde(default)]
    pub has_had_company: bool,
    /// Set while the initiator of a prearranged call waits for more than the first answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attendance: Option<Attendance>,
    /// For a private call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer_mode: Option<AnswerMode>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_floor_control: bool,
    /// Set if speech is protected end to end. It is then relayed with not a bit changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<EndToEnd>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EndToEnd {
    /// The profile that everyone has to use, and a private call's key, which only the other side can open.
    pub security: Security,
    /// Who has sent that key.
    pub key_of: McpttId,
}

impl Session {
    pub fn is_savp(&self) -> bool {
        self.protection.as_ref().is_some_and(|it| it.security.is_savp)
    }

    pub fn is_broadcast(&self) -> bool {
        self.opening.info.as_ref().is_some_and(|info| info.broadcast_ind == Some(true))
    }

    /// For ambient listening: whose microphone is open.
    pub fn heard_user(&self) -> Option<&McpttId> {
        let info = self.opening.info.as_ref().filter(|_| self.kind == CallKind::AmbientListening)?;
        if info.is_caller_heard() { Some(&self.initiator) } else { info.called_party_id.as_ref() }
    }
}

/// Who has to answer before a call begins (TS 24.379 6.3.3.3).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attendance {
    pub required: Vec<McpttId>,
    /// Unset once it has run out.
    pub tng1: Option<i64>,
    /// How many in all.
    pub minimum: usize,
    /// Whether the call is given up without the required ones.
    pub abandons: bool,
    /// Whether the initiator may learn who has not answered.
    pub names_absent: bool,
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

/// Earlier releases write and read only `is_adhoc`.
mod stored_kind {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use tocsin_mcptt::CallKind;

    #[derive(Serialize, Deserialize)]
    struct Fields {
        kind: Option<CallKind>,
        is_adhoc: bool,
    }

    pub fn serialize<S: Serializer>(kind: &CallKind, to: S) -> Result<S::Ok, S::Error> {
        Fields { kind: Some(*kind), is_adhoc: *kind == CallKind::Adhoc }.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<CallKind, D::Error> {
        Fields::deserialize(from).map(|it| it.kind.unwrap_or(CallKind::adhoc_if(it.is_adhoc)))
    }
}

impl Call {
    /// Reads what this release or an earlier one has stored.
    pub fn parse(stored: &str) -> serde_json::Result<Self> {
        let mut call: Self = serde_json::from_str(stored)?;
        call.legs.iter_mut().for_each(Leg::recover_offer_answer);
        Ok(call)
    }

    /// The originators of the alerts that members may yet have to be told of by MESSAGE.
    pub fn alerts_in_fallbacks(&self) -> impl Iterator<Item = &McpttId> {
        self.fallbacks.iter().filter_map(|it| if let Topic::Alert(of) = &it.topic { Some(of) } else { None })
    }

    /// The originators of all alerts that the call is telling of, or may yet.
    pub fn alerts_mentioned(&self) -> impl Iterator<Item = &McpttId> {
        let waiting = self.legs_in(Phase::Calling).map(|leg| &leg.user);
        let requests = self.legs.iter().flat_map(|leg| leg.queue.iter().chain(leg.sent.iter().map(|it| &it.outgoing)));
        requests.filter_map(|outgoing| self.alert_raised_by(outgoing)).chain(waiting).chain(self.alerts_in_fallbacks())
    }

    /// The originator of the alert that a request carries.
    pub fn alert_raised_by<'a>(&'a self, outgoing: &'a OutgoingRequest) -> Option<&'a McpttId> {
        match outgoing {
            OutgoingRequest::Invite { with_alert: true } => Some(&self.session.as_ref()?.initiator),
            OutgoingRequest::Reinvite(update) => {
                update.info.as_ref().filter(|info| info.alert_ind == Some(true))?.calling_user_id.as_ref()
            }
            _ => None,
        }
    }

    /// The next deadline.
    pub fn due_at(&self) -> Option<i64> {
        let tng1 = |session: &Session| session.attendance.as_ref()?.tng1;
        let session = self.session.iter().flat_map(|it| [it.determine_until, tng1(it), it.tng3, Some(it.remind_at)]);
        let legs = self.legs.iter().map(Leg::due_at);
        session
            .chain(legs)
            .chain([self.tng2])
            .flatten()
            .chain(self.fallbacks.iter().map(|fallback| fallback.due_at))
            .min()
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
