//! The SIP side of calls. The client does not offer session timers, so the server refreshes each dialog.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tocsin_keys::srtp::Srtp;
use tocsin_mcptt::floor::Kind;
use tocsin_mcptt::sdp::{self, Description, Format, Security};
use tocsin_mcptt::{
    AnswerMode, Bodies, CallKind, GroupId, Location, McpttId, Urgency, Uri, Warning, feature, location,
};
use tocsin_sip::{Dialog, Part, Request, Responder, Response};

use super::media::Media;
use super::{Call, CallOptions, Callee, Leg};
use crate::client::{Session, bodies, refusal};
use crate::{Error, Event, Megc};

const PAYLOAD_TYPE: u8 = 97;
const MAX_CALLS: usize = 64;

/// For a private call that the server has not named.
fn name_for(kind: CallKind, caller: &McpttId, callees: &[McpttId]) -> Option<GroupId> {
    GroupId::of_private_call(caller.domain(), kind, caller, callees).ok().filter(|_| kind.is_private())
}

impl Session {
    /// A private call to a functional alias is redirected to a user who holds it (11.1.1.2.1.1).
    pub(crate) async fn call(self: &Arc<Self>, callee: &Callee, options: &CallOptions) -> Result<Call, Error> {
        let outcome = self.dial(callee, options, None).await;
        if let (Callee::Private(alias), Err(Error::Refused { status: 300, info: Some(info), .. })) = (callee, &outcome)
            && let Some(holder) = info.requested_user()
        {
            return self.dial(&Callee::Private(holder), options, Some(alias.into())).await;
        }
        outcome
    }

    async fn dial(self: &Arc<Self>, callee: &Callee, options: &CallOptions, alias: Option<Uri>) -> Result<Call, Error> {
        let (urgency, at, kind) = (options.urgency, options.position, callee.kind());
        urgency.permission_for(kind).into_iter().try_for_each(|permission| self.require(permission))?;
        let format = Format { payload_type: PAYLOAD_TYPE, octet_aligned: self.config.octet_aligned, modes: 0 };
        let protection = match (options.end_to_end, &self.keys, callee) {
            (false, ..) => Default::default(),
            (_, Some(keys), Callee::Private(user) | Callee::ListenTo(user)) => keys.key_for(user)?,
            (_, Some(_), _) => return Err(Error::Keys("only a call to one user can be protected end to end".into())),
            (_, None, _) => return Err(Error::Keys("the client has no keys".into())),
        };
        let media = Media::open(self.host, format, protection).await.map_err(Error::Media)?;
        media.has_floor.store(!options.without_floor_control, Ordering::Relaxed);
        let mut parts = callee.parts(&self.config.client_id, options, alias);
        let report =
            |at| if urgency == Urgency::Normal { Location::report(at, None) } else { Location::emergency_report(at) };
        parts.extend(self.position(at).map(|at| Part::new(location::CONTENT_TYPE, report(at).to_xml())));

        let set_megc = |megc| {
            let in_emergency = callee.group().filter(|_| urgency == Urgency::Emergency);
            in_emergency.into_iter().for_each(|group| self.state.lock().group_mut(group).megc = megc);
        };
        set_megc(Megc::Requested);
        let mode = if kind == CallKind::AmbientListening { Some(AnswerMode::ForcedAuto) } else { options.answer_mode };
        let mut request = self.new_request("INVITE");
        mode.map(AnswerMode::header).into_iter().for_each(|(name, value)| request.headers.set(name, value));
        let response = self.invite(request, &media, parts).await.inspect_err(|_| set_megc(Megc::Capable))?;
        let sequence = response.headers.cseq().map_or(1, |(sequence, _)| sequence);

        let (dialog, Bodies { info, any_sdp, .. }) =
            (Dialog::answered(&response), bodies(response.parts()).unwrap_or_default());
        let group = info.and_then(|info| info.calling_group_id).or(callee.group().cloned());
        let group = group.or_else(|| name_for(kind, &self.config.user, callee.users()));
        let joining = async {
            let answer =
                any_sdp.and_then(Result::ok).filter(|(_, it)| it.is_protected() == media.security.is_protected());
            let (group, (answer, _)) = group.zip(answer).ok_or(Error::UnusableAnswer)?;
            media.connect(&answer).await.map_err(Error::Media).map(|()| group)
        };
        match joining.await {
            Ok(group) => {
                self.state.lock().on_own_urgency(&group, urgency, true);
                if options.alerts
                    && urgency == Urgency::Emergency
                    && kind.carries_alerts()
                    && !response.warning().is_some_and(|it| it.starts_with("149"))
                {
                    let mut state = self.state.lock();
                    state.raise(&group);
                    state.on_alert_response(true);
                }
                Ok(self.start_call(group, kind, dialog, sequence, media))
            }
            // RFC 3261 13.2.2.4.
            Err(error) => {
                set_megc(Megc::Capable);
                let _ = self.send(dialog.request("BYE", sequence + 1)).await;
                Err(error)
            }
        }
    }

    /// Sends an INVITE with an offer before its other bodies, and gives the 2xx.
    pub(super) async fn invite(
        &self,
        request: Request,
        media: &Media,
        mut parts: Vec<Part>,
    ) -> Result<Response, Error> {
        parts.insert(0, self.sdp(media, None).map_err(Error::Media)?);
        let request = request.with_header("Contact", self.contact_header()).with_parts(&parts);
        let request = self.protected(request);
        let mut response = self.ring(request.clone()).await?;
        if let Some(again) = self.with_credentials(request, &response) {
            response = self.ring(again).await?;
        }
        let response = self.opened_response(response);
        if response.is_success() { Ok(response) } else { Err(refusal(&response)) }
    }

    async fn ring(&self, invite: Request) -> Result<Response, Error> {
        let mut invitation = self.endpoint.invite(invite, &self.hop, Some(&self.hop)).await;
        let response = invitation.final_response().await.map_err(Error::Unreachable)?;
        invitation.linger();
        Ok(response)
    }

    pub(crate) fn contact_header(&self) -> String {
        format!("<{}>{}", self.contact, feature::CONTACT_TAGS)
    }

    fn sdp(&self, media: &Media, offer: Option<&Description>) -> std::io::Result<Part> {
        let ours = media.describe(offer)?;
        let mut security = media.security.clone();
        security.key_management.take_if(|_| offer.is_some());
        Ok(Part::new(sdp::CONTENT_TYPE, ours.to_sdp_with(&security, ours.audio.port().into(), media.next_version())))
    }

    fn start_call(
        self: &Arc<Self>,
        group: GroupId,
        kind: CallKind,
        dialog: Dialog,
        sequence: u32,
        media: Media,
    ) -> Call {
        *media.guard.lock() = self.floor_guard(&group);
        let (microphone, ended) = (Default::default(), self.closed.child_token());
        let leg = Arc::new(Leg { group, kind, dialog, sequence: sequence.into(), media, microphone, ended });
        self.legs.lock().insert(leg.dialog.call_id.clone(), leg.clone());
        let (listener, events) = (leg.clone(), self.events.clone());
        tokio::spawn(leg.ended.clone().run_until_cancelled_owned(async move {
            // Floor Idle is repeated, and is shown only when it ends a burst.
            let mut is_taken = false;
            let listening = listener.media.listen(|message| {
                let group = listener.group.clone();
                let event = match message.kind {
                    Kind::Taken => {
                        Event::FloorTaken { group, by: message.granted_party.as_ref().and_then(|id| id.parse().ok()) }
                    }
                    Kind::Idle if is_taken => Event::FloorIdle { group },
                    _ => return,
                };
                is_taken = message.kind == Kind::Taken;
                let _ = events.try_send(event);
            });
            listening.await
        }));
        Call { session: self.clone(), leg }
    }

    /// An INVITE, which is answered at once, or any request within a call.
    pub(crate) async fn on_call_request(self: &Arc<Self>, request: &Request, responder: &mut Responder) -> Response {
        let call_id = request.headers.get("Call-ID").unwrap_or_default();
        let leg = self.legs.lock().get(call_id).cloned();
        let Ok(bodies) = bodies(request.parts()) else { return Response::new(400).because("a body cannot be read") };
        match (request.method.as_str(), leg) {
            // There must be room to show what it says.
            ("INVITE", _) if self.events.capacity() < 4 => Response::new(486),
            ("INVITE", None) if request.headers.tag("To").is_none() => {
                let tag = tocsin_sip::token();
                responder.set_tag(&tag);
                self.on_invite(request, &tag).await.unwrap_or_else(|refusal| *refusal)
            }
            ("INVITE", Some(leg)) => {
                let offer = bodies.any_sdp.as_ref().and_then(|offer| offer.as_ref().ok()).map(|(offer, _)| offer);
                self.accept(&leg.media, offer, &bodies).await.unwrap_or_else(|refusal| *refusal)
            }
            ("BYE", Some(_)) => {
                self.end_call(call_id);
                Response::new(200)
            }
            // 6.2.8.1.13: the server says what it has granted.
            ("INFO", Some(leg)) => {
                bodies.info.iter().for_each(|info| self.state.lock().on_correction(&leg.group, info));
                Response::new(200)
            }
            _ => Response::new(481),
        }
    }

    pub(super) async fn on_invite(self: &Arc<Self>, request: &Request, tag: &str) -> Result<Response, Box<Response>> {
        let mut bodies = bodies(request.parts()).unwrap_or_default();
        let (kind, info) = (CallKind::of(&bodies), bodies.info.get_or_insert_default());
        let of_caller = info
            .calling_user_id
            .as_ref()
            .and_then(|caller| name_for(kind, caller, std::slice::from_ref(&self.config.user)));
        info.calling_group_id = info.calling_group_id.take().or(of_caller);
        let (info, bodies) = (info.clone(), &bodies);
        let (Some(Ok((offer, security))), Some(group)) = (&bodies.any_sdp, info.calling_group_id.clone()) else {
            return Err(Response::new(488).because("it is not an MCPTT call with AMR-WB").into());
        };
        if !self.config.answers_calls || self.legs.lock().len() >= MAX_CALLS {
            return Err(Response::new(486).into());
        }
        let protection = self.protection_as_offered(security, info.calling_user_id.as_ref())?;
        let media = Media::open(self.host, offer.formats[0].clone(), protection).await.or(Err(Response::new(500)))?;
        let response = self.accept(&media, Some(offer), bodies).await?;
        let (by, urgency) = (info.calling_user_id.clone(), Urgency::of(&info));
        let joined = match kind == CallKind::AmbientListening && !info.is_caller_heard() {
            true => Event::AskedToTalk { group: group.clone() },
            false => Event::CallJoined { group: group.clone(), by, urgency },
        };
        // Whoever reads the event finds the call.
        self.start_call(group, kind, Dialog::answering(request, tag), 0, media);
        let _ = self.events.try_send(joined);
        Ok(response)
    }

    /// The client has no group's key, so it can take protected speech only in a private call (TS 24.379 11.1.1.2.1.2).
    fn protection_as_offered(
        &self,
        offered: &Security,
        caller: Option<&McpttId>,
    ) -> Result<(Security, Option<Srtp>), Box<Response>> {
        let Some(key) = &offered.key_management else {
            let refusal = || Response::new(488).because("the client has no key for protected speech").into();
            return if offered.is_savp { Err(refusal()) } else { Ok(Default::default()) };
        };
        let srtp = self.keys.as_ref().zip(caller).and_then(|(keys, caller)| keys.key_from(caller, key));
        let mut ours = offered.clone();
        ours.key_management = None;
        Ok((ours, Some(srtp.ok_or_else(|| self.refusal(Warning::KeyNotAuthentic))?)))
    }

    async fn accept(
        &self,
        media: &Media,
        offer: Option<&Description>,
        bodies: &Bodies,
    ) -> Result<Response, Box<Response>> {
        let unusable = |error: std::io::Error| Response::new(488).because(&error.to_string());
        if let Some(offer) = offer {
            media.connect(offer).await.map_err(unusable)?;
        }
        let answer = self.sdp(media, offer).map_err(unusable)?;
        let shown = bodies.info.iter().flat_map(|info| self.state.lock().on_invite(info, bodies.location.as_ref()));
        shown.for_each(|event| drop(self.events.try_send(event)));
        Ok(Response::new(200).with_header("Contact", self.contact_header()).with_parts(&[answer]))
    }
}
