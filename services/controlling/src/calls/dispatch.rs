//! Carries out what a commit has changed in a call, and takes what comes back.
//!
//! Nothing here has to succeed: the call's own deadlines bring each request and the media state round again.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tocsin_bus::{
    Abandon, BusError, CallMedia, CloseSession, Inactive, InviteUsers, IsRunning, Progressed, Relay, RosterChanged,
    SendRequests, SipResponse, Ticketed,
};
use tocsin_database::within_deadline;
use tocsin_directory::View;
use tocsin_mcptt::{CallKind, GroupId, GroupPermission, McpttId, PublicIdentity};
use tocsin_timing::calls::{MEDIA_WITHIN, RUNNING_WITHIN};
use tocsin_timing::duration;
use tocsin_timing::replicas::CONFIRM_MEDIA_LOST_AFTER;
use tracing::Instrument;
use uuid::Uuid;

use super::floor_keys::Parties;
use super::leg::Phase;
use super::procedures::{deadlines, private_call, relocation, responses};
use super::render::{self, Stored};
use super::tables;
use crate::Controlling;
use crate::decision::{Answer, Decision};
use crate::group::Group;
use crate::repository::Scope;

const REQUESTS_PER_EVENT: usize = 16;

#[derive(Serialize, Deserialize)]
struct Ticket {
    group: GroupId,
    request: Uuid,
}

struct Unsent {
    user: McpttId,
    /// Whether our participating function has yet to find the user's client, as for a first INVITE.
    is_unaddressed: bool,
    /// The identity under which the group is controlled.
    from: PublicIdentity,
    ticketed: Ticketed,
}

/// What is to be sent after one commit.
#[derive(Default)]
pub struct Dispatch {
    media: Option<(Relay, CallMedia)>,
    parties: Parties,
    closed: Option<(Relay, Uuid)>,
    answers: Vec<tocsin_bus::Answer>,
    kind: Option<CallKind>,
    new: Vec<Unsent>,
    /// To be sent again, unless an edge still runs them.
    unanswered: Vec<Unsent>,
    abandoned: Vec<Uuid>,
    /// The session whose subscribers have news.
    roster: Option<Uuid>,
    /// Those who have called or been invited just now, and the one who has called.
    newcomers: (Vec<McpttId>, Option<McpttId>),
}

impl Dispatch {
    pub fn new(directory: &View, group: &Group, decision: &Decision, version: i64) -> Result<Self> {
        let (before, call) = (&group.call, decision.call.as_ref().unwrap_or(&group.call));
        let urgency = call.urgency(decision.in_emergency_after(group));
        let (stored, mut dispatch) = (
            Stored {
                directory,
                own: directory.controller_of(group.definition.as_deref())?,
                group: &group.id,
                call,
                urgency,
            },
            Self::default(),
        );
        if let Some(session) = &call.session {
            let hang_seconds = group.definition.as_ref().and_then(|definition| definition.document.hang_seconds);
            dispatch.media = session.relay.map(|relay| (relay, stored.media(group, session, version, hang_seconds)));
            (dispatch.kind, dispatch.parties) = (Some(session.kind), Parties::of(directory, group, call));
        }
        dispatch.closed = before
            .session
            .as_ref()
            .filter(|old| call.session.as_ref().is_none_or(|new| (new.id, new.relay) != (old.id, old.relay)))
            .and_then(|session| Some((session.relay?, session.id)));
        let may_be_followed = group.adhoc.is_some()
            || group.definition.as_ref().is_some_and(|it| it.allows(GroupPermission::ConferenceState));
        let [were_in, are_in] = [before, call].map(|call| call.legs_in(Phase::Joined).map(|leg| &leg.user));
        dispatch.roster =
            before.session.as_ref().filter(|_| may_be_followed && were_in.ne(are_in)).map(|session| session.id);
        if let Some(session) = call.session.as_ref().filter(|session| session.kind != CallKind::AmbientListening) {
            let last_leg = before.session.as_ref().filter(|old| old.id == session.id).map_or(0, |old| old.last_leg);
            let new = || call.legs.iter().filter(move |leg| leg.id > last_leg && leg.phase != Phase::Leaving);
            let caller = new().find(|leg| leg.received.is_some()).map(|leg| leg.user.clone());
            dispatch.newcomers = (new().map(|leg| leg.user.clone()).collect(), caller);
        }
        for (key, answer) in &decision.answers {
            let response = match answer {
                Answer::Refusal(response) => (**response).clone(),
                Answer::Ringing(status) => {
                    let mut response = SipResponse::new(*status);
                    response.contact = call.session.as_ref().and_then(render::contact);
                    response
                }
                Answer::Acceptance => {
                    call.leg_that_received(*key).map_or_else(|| SipResponse::new(480), |leg| stored.answer(leg))
                }
            };
            dispatch.answers.push(tocsin_bus::Answer(*key, response));
        }
        let known: HashMap<Uuid, _> = before
            .legs
            .iter()
            .filter_map(|leg| leg.sent.as_ref().map(|sent| (sent.id, (sent.checks, leg.phase))))
            .collect();
        for (leg, sent) in call.legs.iter().filter_map(|leg| Some((leg, leg.sent.as_ref()?))) {
            let list = match known.get(&sent.id) {
                Some(known) if *known == (sent.checks, leg.phase) => continue,
                _ if leg.phase == Phase::Leaving && leg.is_ringing() => {
                    dispatch.abandoned.push(sent.id);
                    continue;
                }
                Some(_) => &mut dispatch.unanswered,
                None => &mut dispatch.new,
            };
            let ticket = serde_json::value::to_raw_value(&Ticket { group: group.id.clone(), request: sent.id })?;
            let is_unaddressed =
                leg.is_ringing() && leg.dialog.target.is_empty() && directory.partner_of(&leg.user).is_none();
            list.extend(stored.request(leg, sent).map(|request| Unsent {
                user: leg.user.clone(),
                is_unaddressed,
                from: stored.own.clone(),
                ticketed: Ticketed { ticket, request },
            }));
        }
        Ok(dispatch)
    }

    pub async fn run(self, service: &Arc<Controlling>) {
        let bus = &service.bus;
        let answering = async {
            // The media plane is ready before a 200 goes out (TS 24.379 17.4.2.2 notes 1 and 2).
            // Without its keys a leg's floor control would be in the clear. The next reminder tries again.
            if let Some((relay, mut media)) = self.media
                && let Ok(keys) = self.parties.keys(service).await
            {
                media.floor_keys = keys;
                update_media(service, relay, media).await;
            }
            for answer in &self.answers {
                let _ = bus.publish(answer).await;
            }
        };
        let asking = async {
            send(service, self.kind, self.new).await;
            if let Some(session) = self.roster {
                let _ = bus.publish(&RosterChanged(session)).await;
            }
            for id in self.abandoned {
                let _ = bus.publish(&Abandon(id)).await;
            }
            if let Some((relay, call)) = self.closed {
                let _ = bus.at(relay.replica).publish(&CloseSession(call)).await;
            }
            let checks = self.unanswered.into_iter().map(async |each| {
                bus.request(&IsRunning(each.ticketed.request.id), duration(RUNNING_WITHIN))
                    .await
                    .is_err()
                    .then_some(each)
            });
            send(service, self.kind, join_all(checks).await.into_iter().flatten().collect()).await;
        };
        let (parties, caller) = self.newcomers;
        if !parties.is_empty() {
            end_listening(service.clone(), caller, parties);
        }
        tokio::join!(answering, asking);
    }
}

fn end_listening(service: Arc<Controlling>, caller: Option<McpttId>, parties: Vec<McpttId>) {
    let ending = async move {
        for id in within_deadline(tables::listened_to(&service.pool, &parties)).await.unwrap_or_default() {
            let _ = service.decide_on_call(&id, |group| private_call::give_way(group, caller.as_ref(), &parties)).await;
        }
    };
    tokio::spawn(ending.in_current_span());
}

async fn send(service: &Controlling, kind: Option<CallKind>, mut requests: Vec<Unsent>) {
    while !requests.is_empty() {
        let (invitations, addressed): (Vec<_>, Vec<_>) =
            requests.drain(..requests.len().min(REQUESTS_PER_EVENT)).partition(|it| it.is_unaddressed);
        let invitations = Vec::from_iter(invitations.into_iter().map(|it| (it.user, it.ticketed)));
        if !invitations.is_empty() {
            let _ = service.bus.publish(&InviteUsers { is_adhoc: kind == Some(CallKind::Adhoc), invitations }).await;
        }
        // They must not go out in the clear, and their deadlines bring them round again.
        if !addressed.is_empty()
            && let Ok(protected) = within_deadline(protect(service, addressed)).await
        {
            let _ = service.bus.publish(&SendRequests(protected)).await;
        }
    }
}

async fn protect(service: &Controlling, requests: Vec<Unsent>) -> Result<Vec<Ticketed>> {
    let dialogs = requests.iter().map(|it| (&it.user, it.ticketed.request.dialog.remote.uri.as_str(), &it.from));
    let dialogs = Vec::from_iter(dialogs);
    let keys = service.directory.view().await?.dialog_protections(&dialogs).await?;
    let protected = requests.into_iter().zip(keys).map(|(Unsent { mut ticketed, .. }, protection)| {
        ticketed.request.protection = protection;
        ticketed
    });
    Ok(protected.collect())
}

/// A call whose media replica is gone, and that no other can take, is released so that its users know to call again.
async fn update_media(service: &Arc<Controlling>, relay: Relay, media: CallMedia) {
    let bus = service.bus.at(relay.replica);
    let is_lost = |outcome| matches!(outcome, Ok(false) | Err(BusError::NobodyThere(_)));
    if !is_lost(bus.request(&media, duration(MEDIA_WITHIN)).await) {
        return;
    }
    let service = service.clone();
    let confirming = async move {
        tokio::time::sleep(CONFIRM_MEDIA_LOST_AFTER).await;
        if let Some(group) = media.session.group.as_ref()
            && is_lost(bus.request(&media, duration(MEDIA_WITHIN)).await)
        {
            let _ = service
                .decide_on_call(group, |group| {
                    if group.has_ports || group.call.relay() != Some(relay) {
                        return relocation::leave(group, relay.replica);
                    }
                    let decision = deadlines::release(group, media.session.call);
                    if decision.call.is_some() {
                        tracing::warn!(group = %group.id, "a call is released, because its media replica is gone");
                    }
                    decision
                })
                .await;
        }
    };
    tokio::spawn(confirming.in_current_span());
}

impl Controlling {
    pub async fn decide_on_call(
        self: &Arc<Self>,
        group: &GroupId,
        procedure: impl Fn(&Group) -> Decision + Sync,
    ) -> Result<()> {
        let deciding = async {
            self.transact(&*self.directory.view().await?, group, Scope::CALL, None, |group| Ok(procedure(group))).await
        };
        within_deadline(deciding)
            .await
            .map(drop)
            .inspect_err(|error| tracing::warn!(%error, %group, "cannot store a change to a call"))
    }
}

pub async fn on_progressed(service: Arc<Controlling>, Progressed(responses): Progressed) -> bool {
    let mut by_group: HashMap<GroupId, Vec<(Uuid, &SipResponse)>> = HashMap::new();
    for (ticket, response) in &responses {
        if let Ok(Ticket { group, request }) = serde_json::from_str(ticket.get()) {
            by_group.entry(group).or_default().push((request, response));
        }
    }
    let mut outcomes = Vec::new();
    for (group, responses) in &by_group {
        outcomes.push(service.decide_on_call(group, |group| responses::take(group, responses)));
    }
    join_all(outcomes).await.iter().all(Result::is_ok)
}

pub async fn on_inactive(service: Arc<Controlling>, Inactive { group, call }: Inactive) {
    let _ = service.decide_on_call(&group, |group| deadlines::on_inactive(group, call)).await;
}
