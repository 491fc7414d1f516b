//! What every INVITE goes through, and how its sender enters a call.

use std::collections::BTreeMap;

use tocsin_bus::SipResponse;
use tocsin_mcptt::sdp::{self, Description, Format, Security};
use tocsin_mcptt::{CallKind, Info, Urgency, Warning};
use tocsin_timing::calls::REMIND_EVERY;

use super::{Draft, Invite};
use crate::calls::leg::{Phase, Received, Update, session_timer};
use crate::calls::state::{EndToEnd, Membership, Session};
use crate::decision::Refusal;
use crate::group::Group;

/// For a caller who makes no offer. Every client has to support the bandwidth-efficient form (RFC 4867 8.3.1).
const DEFAULT_FORMAT: Format = Format { payload_type: 96, octet_aligned: false, modes: 0 };

/// The peer's SDP with the one format that suits the call.
pub fn usable(group: &Group, (sdp, security): &(Description, Security)) -> Result<Description, Refusal> {
    let relay = group.call.relay().map(|relay| relay.address).or(group.media_address);
    if let Some(ours) = relay.filter(|ours| !sdp.can_reach(*ours)) {
        // RFC 6157 4.1: an answer has the address family of its offer.
        return Err(Refusal::Media(format!("speech needs {}", if ours.is_ipv4() { "IPv4" } else { "IPv6" })));
    }
    let Some(session) = &group.call.session else {
        return Ok(Description { formats: sdp.formats[..1].into(), ..sdp.clone() });
    };
    if security.is_savp != session.is_savp() {
        return Err(Refusal::Media(format!(
            "the call's speech needs RTP/{}AVP",
            if session.is_savp() { "S" } else { "" }
        )));
    }
    let suitable = Vec::from_iter(sdp.formats.iter().filter(|format| format.narrowed_to(&session.format).is_some()));
    if suitable.is_empty() {
        return Err(Refusal::Media("AMR-WB's octet-align or mode-set does not suit the call".into()));
    }
    // SRTP authenticates the payload type, so the relay cannot rewrite it.
    let number = session.format.payload_type;
    let format = suitable.into_iter().find(|format| session.protection.is_none() || format.payload_type == number);
    let format =
        format.ok_or_else(|| Refusal::Media(format!("the call's protected speech needs the payload type {number}")))?;
    Ok(Description { formats: vec![format.clone()], ..sdp.clone() })
}

fn protects_media(group: &Group) -> bool {
    group.definition.as_ref().is_some_and(|it| it.document.protect_media == Some(true))
}

/// How a new call's speech is protected, if it is. Only the key of a private call is passed on (TS 24.379 6.3.2.2.3).
fn end_to_end(group: &Group, invite: &Invite, kind: CallKind) -> Option<EndToEnd> {
    let offered = invite.sdp.iter().flatten().next().map(|(_, security)| security.clone());
    let is_protected = protects_media(group)
        || invite.preconfigured_group.is_some()
        || offered.as_ref().is_some_and(Security::is_protected);
    let mut security = offered.unwrap_or(Security::savp(None));
    security.key_management.take_if(|_| !kind.is_private());
    is_protected.then(|| EndToEnd { security, key_of: invite.request.sender.clone() })
}

/// What [`usable`] makes of a request's offer, if it has one.
pub fn offer_in(group: &Group, invite: &Invite) -> Result<Option<Description>, Refusal> {
    let is_protected = group.call.session.as_ref().map_or(protects_media(group), |it| it.protection.is_some());
    if invite.is_from_socket && is_protected {
        return Err(Refusal::Media(sdp::CANNOT_HEAR.into()));
    }
    let offer = invite.sdp.clone().transpose().map_err(|error| Refusal::Media(error.to_string()))?;
    offer.map(|offer| usable(group, &offer)).transpose()
}

/// 17.4.2.2 steps 2 and 3, which a prearranged call shares. Without an offer, our 200 makes one (RFC 3261 13.2.1).
pub fn check_media_and_tags(group: &Group, invite: &Invite) -> Result<Option<Description>, Refusal> {
    let offer = offer_in(group, invite)?;
    if !invite.has_mcptt_tag || !invite.request.has_icsi {
        return Err(Refusal::NoFeatureTags);
    }
    Ok(offer)
}

/// An ordinary INVITE's Resource-Priority may not be above that of the group's present urgency.
pub fn check_priority(group: &Group, invite: &Invite) -> Result<(), Refusal> {
    let entitled = group.call.urgency(group.in_emergency);
    let claims = |level: Urgency| {
        invite.resource_priority.iter().any(|value| value.eq_ignore_ascii_case(group.service.resource_priority(level)))
    };
    // A call for help is not refused for its priority. It gets that of its urgency.
    if !Urgency::is_asked_in(&invite.request.info)
        && !claims(entitled)
        && [Urgency::ImminentPeril, Urgency::Emergency].into_iter().any(|level| level > entitled && claims(level))
    {
        return Err(Refusal::UnfoundedPriority);
    }
    Ok(())
}

impl Draft<'_> {
    /// Starts a session, whose invitations will say `opening`.
    pub fn open_session(&mut self, invite: &Invite, offer: &Option<Description>, kind: CallKind, mut opening: Info) {
        let (request, now) = (&invite.request, self.group.now);
        opening.session_type = kind.session_type().map(Into::into);
        opening.functional_alias.clone_from(&request.info.functional_alias);
        // What is left of the last session must not pass for this initiator's alert.
        self.call.legs.iter_mut().filter_map(|leg| leg.sent.as_mut()).for_each(|sent| sent.outgoing.drop_alert());
        self.call.session = Some(Session {
            id: request.id,
            kind,
            initiator: request.sender.clone(),
            format: offer.as_ref().map_or(DEFAULT_FORMAT, |offer| offer.formats[0].clone()),
            relay: None,
            opening: Update {
                info: Some(opening.calling_user_id(&request.sender).calling_group_id(&self.group.id)),
                location: request.location.clone(),
            },
            members: BTreeMap::new(),
            last_leg: 0,
            determine_until: None,
            is_unconfirmed: false,
            tng3: None,
            is_urgency_tentative: false,
            has_had_company: false,
            attendance: None,
            answer_mode: None,
            protection: end_to_end(self.group, invite, kind),
            lacks_floor_control: kind == CallKind::Private && offer.as_ref().is_some_and(|offer| offer.floor.is_none()),
            remind_at: now + REMIND_EVERY,
        });
        self.has_opened = true;
        self.restart_tng3();
    }

    /// Gives the sender a leg, in place of any that they had, and gives its index. An initiator waits for a member to
    /// answer, and anyone else is answered at once.
    pub fn admit(&mut self, invite: &Invite, offer: Option<Description>, asked: Urgency) -> Result<usize, Refusal> {
        let (sender, timer) = (&invite.request.sender, session_timer::negotiate(&invite.timer, self.group.now)?);
        if self.group.suspended.contains(sender) {
            return Err(Refusal::Other(SipResponse::new(403).because("the user is suspended").into()));
        }
        if !self.group.has_ports {
            return Err(Refusal::NoPorts);
        }
        // The same dialog cannot be made twice (RFC 3261 8.2.2.2).
        if self.call.legs.iter().any(|leg| leg.dialog.call_id == invite.within.dialog.call_id) {
            return Err(Refusal::Other(Box::new(SipResponse::new(482))));
        }
        self.remove_user(sender);
        self.find_place(asked, invite.request.from_dispatcher)?;
        let session = self.call.session.as_mut().ok_or(Warning::NoSuchCall)?;
        let is_initiator = session.id == invite.request.id;
        let membership =
            if !session.kind.has_lasting_group() && is_initiator { Membership::Listed } else { Membership::Matched };
        session
            .members
            .entry(sender.clone())
            .and_modify(|known| {
                if *known == Membership::Left {
                    *known = Membership::Listed
                }
            })
            .or_insert(membership);

        // An implicit floor request holds for a new call and for an urgent one, and not for a mere join.
        let asks_for_floor =
            offer.as_ref().and_then(|offer| offer.floor.as_ref()).is_some_and(|floor| floor.implicit_request)
                && (is_initiator || asked != Urgency::Normal);
        let index = self.add_leg(sender, Phase::Calling, invite.within.dialog.clone());
        let leg = &mut self.call.legs[index];
        leg.sdp.receive_request(offer);
        (leg.remote_sequence, leg.timer, leg.implicit_requests) =
            (Some(invite.within.sequence), Some(timer), asks_for_floor.into());
        leg.received =
            Some(Received { is_initial: true, grants_implicit_request: asks_for_floor, ..Received::of(invite) });
        if !is_initiator {
            self.accept(index);
        }
        Ok(index)
    }
}

impl Received {
    pub fn of(invite: &Invite) -> Self {
        let (key, sequence, has_offer) = (invite.key, invite.within.sequence, invite.sdp.is_some());
        Self { key, sequence, has_offer, supports_timer: invite.timer.is_supported, ..Self::default() }
    }
}
