//! How a session enters, changes and leaves calls.

use std::time::Instant;

use futures_util::FutureExt;
use tocsin_bus::{SipRequest, SipResponse};
use tocsin_mcptt::sdp::CANNOT_HEAR;
use tocsin_mcptt::{GroupId, Info, McpttId, Urgency};

use super::Session;
use crate::dialling::{self, Refusal, refusal};
use crate::leg::{self, Leg, Place, Route};
use crate::{Callee, Event};

/// The outcome of our INVITE.
pub enum Answered {
    /// It was for a call that the client has asked for, on this group or on a new one.
    Asked(Option<GroupId>, Result<Box<Leg>, Refusal>),
    /// The socket has tried a call by itself, and a failure is no news.
    Unasked(Place, Result<Box<Leg>, Refusal>),
    /// It was to raise the urgency in the dialog of this Call-ID.
    Upgraded(String, Urgency, Box<SipResponse>),
}

/// What a re-INVITE's indicators make of a call's urgency.
fn urgency_after(before: Urgency, info: &Info) -> Urgency {
    match (Urgency::of(info), before) {
        (Urgency::Normal, Urgency::Emergency) if info.emergency() != Some(false) => before,
        (Urgency::Normal, Urgency::ImminentPeril) if info.imminentperil_ind != Some(false) => before,
        (now, _) => now,
    }
}

impl Session {
    pub(super) async fn call(&mut self, callee: Callee) {
        if let Err(refusal) = self.try_to_call(callee).await {
            self.refuse(&refusal);
        }
    }

    async fn try_to_call(&mut self, mut callee: Callee) -> Result<(), Refusal> {
        let (seat, user) = (self.seat.clone(), self.seat.acting(callee.user.take()).await?);
        let is_new = !callee.users.is_empty() || callee.criteria.is_some() || callee.one_user().is_some();
        let present = self.leg.as_ref().map(|leg| leg.place.group.clone());
        callee.group = callee.group.or(seat.group.clone().or(present).filter(|_| !is_new));
        if callee.group.is_some() == is_new {
            return Err(refusal(400, "give either a group, or users, criteria, private or listen_to"));
        }
        if seat.group.is_some() && callee.group != seat.group {
            return Err(refusal(400, "this socket is for its own group only"));
        }
        if callee.alert && callee.urgency != Urgency::Emergency {
            return Err(refusal(400, "only an emergency can have an alert"));
        }
        // A call for help does not wait for a less urgent one, which its own INVITE then joins or replaces.
        let asked = Some(callee.urgency);
        if self.inviting.iter().any(|(earlier, _)| *earlier >= asked) {
            return Err(refusal(491, "an earlier call has yet to be answered"));
        }
        match self.leg.as_mut().filter(|leg| Some(&leg.place.group) == callee.group.as_ref()) {
            Some(Leg { place, urgency, .. }) if callee.urgency == Urgency::Normal => {
                let joined = Event::Joined { group: place.group.clone(), urgency: *urgency, by: None };
                self.tell(joined);
            }
            Some(Leg { place, client, .. }) if place.user == user => {
                let invite = seat.invite(client, &user, &callee, place.is_adhoc).await?;
                let call_id = client.dialog.call_id.clone();
                let upgrading =
                    async move { Answered::Upgraded(call_id, callee.urgency, seat.send_invite(&invite).await.into()) };
                self.inviting.push((asked, upgrading.boxed()));
            }
            // Also for another radio user's emergency, since a dialog is one user's.
            _ => {
                let (group, dialling) = (callee.group.clone(), seat.dial(user, callee, None));
                self.inviting.push((asked, dialling.map(|it| Answered::Asked(group, it.map(Box::new))).boxed()));
            }
        }
        Ok(())
    }

    /// Whether a `call` of the client's has yet to be answered.
    pub(super) fn is_calling(&self) -> bool {
        self.inviting.iter().any(|(asked, _)| asked.is_some())
    }

    pub(super) fn go_back_to(&mut self, place: Place) {
        self.last_session = Some(place.session.clone());
        let dialling = self.seat.clone().join(place.clone());
        self.inviting.push((None, dialling.map(|it| Answered::Unasked(place, it.map(Box::new))).boxed()));
    }

    /// The socket's group has a call that began without it.
    pub(super) fn join_unasked(&mut self, session: String) {
        let is_free = self.link.is_ok() && self.leg.is_none() && self.inviting.is_empty();
        let is_news = is_free && self.last_session.as_ref() != Some(&session);
        if let Some(group) = self.seat.group.clone().filter(|_| is_news) {
            self.go_back_to(Place { user: self.seat.user.clone(), group, is_adhoc: false, session });
        }
    }

    /// Each INVITE in progress is hung up on once it is answered.
    fn abandon_invites(&mut self) {
        for (_, answer) in self.inviting.drain(..) {
            let sockets = self.seat.sockets.clone();
            tokio::spawn(async move {
                if let Answered::Asked(_, Ok(leg)) | Answered::Unasked(_, Ok(leg)) = answer.await {
                    sockets.hang_up(leg.client);
                }
            });
        }
    }

    fn refuse(&mut self, response: &SipResponse) {
        let causes = Vec::from_iter(response.warning.iter().chain(&response.cause).map(String::as_str));
        let cause = match response.status {
            _ if !causes.is_empty() => causes.join("; "),
            403 => "the user's profile or the group does not allow it".into(),
            480 => "nobody has answered".into(),
            _ => "the call's server gives no cause".into(),
        };
        self.tell(Event::Refused { status: response.status, cause });
        if self.leg.is_none() && self.inviting.is_empty() && self.talker.give_up(Instant::now()) {
            self.tell(Event::denied("no_call"));
        }
    }

    pub(super) async fn on_answered(&mut self, answered: Answered) {
        self.inviting.pop();
        match answered {
            Answered::Asked(_, Ok(leg)) | Answered::Unasked(_, Ok(leg)) => self.enter(*leg, None),
            Answered::Asked(group, Err(refusal)) => {
                self.refuse(&refusal);
                let is_elsewhere = self.leg.as_ref().is_some_and(|leg| Some(&leg.place.group) != group.as_ref());
                if is_elsewhere && !self.is_calling() && self.talker.drop_held_back() {
                    self.tell(Event::denied("no_call"));
                }
            }
            Answered::Unasked(place, Err(refusal)) if matches!(refusal.status, 408 | 500..600) => {
                self.way_back = Some(place)
            }
            Answered::Unasked(_, Err(refusal)) => {
                if self.leg.as_ref().is_some_and(|leg| leg.unrefreshed_for().is_some()) {
                    self.hang_up();
                }
                if refusal.cause.as_ref().is_some_and(|it| it.contains(CANNOT_HEAR)) {
                    self.refuse(&refusal);
                }
            }
            Answered::Upgraded(_, _, response) if !response.is_success() => self.refuse(&response),
            Answered::Upgraded(call_id, urgency, response) => {
                if let Some(leg) = self.leg.as_mut().filter(|leg| leg.client.dialog.call_id == call_id) {
                    leg.expires_at = leg::expiry(&response);
                    let urgency = leg.urgency.max(urgency);
                    self.set_urgency(urgency);
                }
            }
        }
        self.call_for_held_speech().await;
    }

    fn set_urgency(&mut self, urgency: Urgency) {
        if self.leg.as_mut().is_some_and(|leg| std::mem::replace(&mut leg.urgency, urgency) != urgency) {
            self.tell(Event::Urgency { urgency });
        }
    }

    fn enter(&mut self, leg: Leg, by: Option<McpttId>) {
        let joined = Event::Joined { group: leg.place.group.clone(), urgency: leg.urgency, by };
        self.abandon_invites();
        self.last_session = Some(leg.place.session.clone());
        if let Some(earlier) = self.leg.replace(leg) {
            if self.leg.as_ref().is_some_and(|leg| leg.place.group != earlier.place.group) {
                self.tell(Event::Left { group: earlier.place.group });
            }
            self.seat.sockets.hang_up(earlier.client);
        }
        self.floor_is_new();
        self.tell(joined);
    }

    pub(super) fn leave(&mut self) {
        self.abandon_invites();
        self.way_back = None;
        self.talker.give_up(Instant::now());
        self.hang_up();
    }

    pub(super) fn hang_up(&mut self) {
        if let Some(leg) = self.drop_leg() {
            self.seat.sockets.hang_up(leg.client);
        }
    }

    fn drop_leg(&mut self) -> Option<Leg> {
        let leg = self.leg.take()?;
        // What is held may be for the call that is being made.
        if self.inviting.is_empty() && self.talker.give_up(Instant::now()) {
            self.tell(Event::denied("no_call"));
        }
        self.floor_is_new();
        self.tell(Event::Left { group: leg.place.group.clone() });
        Some(leg)
    }

    pub(super) async fn on_request(&mut self, request: SipRequest) -> SipResponse {
        let outcome = match request.in_dialog().cloned() {
            Some(within) => self.within_dialog(request, &within.dialog).await,
            None => self.on_invitation(&request).await,
        };
        outcome.unwrap_or_else(|refusal| *refusal)
    }

    async fn on_invitation(&mut self, request: &SipRequest) -> Result<SipResponse, Refusal> {
        if self.link.is_err() || !self.seat.sockets.is_radio {
            return Err(refusal(480, "the speech socket is closed"));
        }
        // One of our groups has one call at a time, so an invitation to another shows that a BYE has yet to come.
        let group = request.bodies().ok().and_then(|bodies| bodies.info?.calling_group_id);
        let is_outdated = |leg: &Leg| {
            leg.unrefreshed_for().is_some() || (!leg.client.is_with_partner && Some(&leg.place.group) == group.as_ref())
        };
        if self.is_calling() || self.leg.as_ref().is_some_and(|leg| !is_outdated(leg)) {
            return Err(refusal(486, "the speech socket is in a call"));
        }
        dialling::check_audible(&request.bodies().unwrap_or_default()).inspect_err(|refusal| self.refuse(refusal))?;
        let (leg, by, response) = self.seat.answer(request).await?;
        self.enter(leg, by);
        Ok(response)
    }

    async fn within_dialog(
        &mut self,
        request: SipRequest,
        dialog: &tocsin_bus::Dialog,
    ) -> Result<SipResponse, Refusal> {
        let is_inviting = !self.inviting.is_empty();
        // It may have overtaken the 200 that makes its dialog.
        let unknown = || if is_inviting { SipResponse::try_again() } else { SipResponse::new(481) };
        let leg = self.leg.as_mut().filter(|leg| leg.client.dialog.is(dialog)).ok_or_else(unknown)?;
        match request.method.as_str() {
            "BYE" => {
                self.drop_leg();
                // If the call goes on, its user has been taken out of it, and the others on the socket have not.
                self.last_session.take_if(|_| self.seat.sockets.is_radio);
                return Ok(SipResponse::new(200));
            }
            "INVITE" | "UPDATE" => {}
            _ => return Ok(SipResponse::new(200)),
        }
        let request = match &leg.client.route {
            Route::Partner { protection, .. } => request.decrypted(protection.as_deref()),
            Route::Services(_) => request,
        };
        let bodies = request.bodies().map_err(SipResponse::from)?;
        dialling::check_audible(&bodies)?;
        let offer = bodies.sdp.transpose().map_err(dialling::unusable)?;
        let (response, has_moved) = leg.client.accept(&request, offer.as_ref()).await.map_err(dialling::unusable)?;
        leg.client.dialog.refresh_target(dialog);
        leg.expires_at = leg::expiry(&response);
        let urgency = urgency_after(leg.urgency, &bodies.info.unwrap_or_default());
        self.set_urgency(urgency);
        if has_moved {
            self.floor_is_new();
        }
        Ok(response)
    }
}
