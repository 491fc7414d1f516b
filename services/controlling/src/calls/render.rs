//! The SIP messages and the media state that follow from a stored call. The same call always gives the same.

use std::net::SocketAddr;

use tocsin_bus::{
    CallMedia, Contact, MediaSession, Outgoing, Part, Participant, SESSION_PREFIX, SipResponse, SocketAddress, Talking,
};
use tocsin_directory::View;
use tocsin_mcptt::{AnswerMode, CallKind, GroupId, Info, McpttId, PublicIdentity, Urgency, feature, sdp};

use super::leg::{Leg, MAX_FLOOR_PRIORITY, OutgoingRequest, Phase, Sent, Update};
use super::state::{Call, EndToEnd, Session};
use crate::group::Group;

const DEFAULT_HANG_SECONDS: u32 = 30;

/// A call after a commit.
pub struct Stored<'a> {
    pub directory: &'a View,
    /// The identity under which the group is controlled.
    pub own: &'a PublicIdentity,
    pub group: &'a GroupId,
    pub call: &'a Call,
    pub urgency: Urgency,
}

const MAY_END_LISTENING: &str = "*;+g.3gpp.mcptt.ambient-listening-call-release";

pub fn contact(session: &Session) -> Option<Contact> {
    Some(Contact { user: format!("{SESSION_PREFIX}{}", session.id.simple()), is_focus: true })
}

/// Our latest SDP, with the leg's addresses.
fn sdp(session: &Session, leg: &Leg) -> Option<Part> {
    let (address, ports, mut ours) = (session.relay?.address, leg.ports?, leg.sdp.ours(&session.format));
    ours.audio = SocketAddr::new(address, ports.audio);
    ours.floor.iter_mut().for_each(|floor| floor.address = SocketAddr::new(address, ports.floor));
    let mut security = sdp::Security::default();
    if let Some(EndToEnd { security: calls, key_of }) = &session.protection {
        security.key_management = calls.key_management.clone().filter(|_| *key_of != leg.user);
        // A speech socket must not take it for speech that it can play.
        security.is_savp = calls.is_savp || SocketAddress::named_by(&leg.dialog.target).is_some();
    }
    Some(Part::new(sdp::CONTENT_TYPE, ours.to_sdp_with(&security, session.id.as_u128() as u32, leg.sdp.version())))
}

impl Stored<'_> {
    /// The response to a leg's latest INVITE or UPDATE (6.3.3.2.3.2).
    pub fn answer(&self, leg: &Leg) -> SipResponse {
        let (Some(session), Some(received), Phase::Joined) = (&self.call.session, &leg.received, leg.phase) else {
            return SipResponse::new(if leg.phase == Phase::Calling { 100 } else { 480 });
        };
        let mut response = SipResponse::new(200)
            .asserting(self.own)
            .with_header("Supported", "timer, tdialog, norefersub, explicitsub, nosub");
        (response.contact, response.warning) = (contact(session), received.warning.clone());
        if let Some(timer) = leg.timer {
            response = response.with_header(
                "Session-Expires",
                format!("{};refresher={}", timer.seconds, if timer.we_refresh { "uas" } else { "uac" }),
            );
        }
        for (name, value, applies) in
            [("Require", "timer", received.supports_timer), ("P-Answer-State", "Unconfirmed", received.is_unconfirmed)]
        {
            response.headers.extend(applies.then(|| (name.into(), value.into())));
        }
        if received.has_offer || !received.is_update {
            response.parts.extend(sdp(session, leg));
        }
        if let Some(opening) = session.opening.info.as_ref().filter(|_| received.is_initial) {
            let mut info = self.urgency.indicate_for(Info::new().calling_group_id(self.group), true, session.kind);
            (info.criteria, info.preconfigured_group_id) =
                (opening.criteria.clone(), opening.preconfigured_group_id.clone());
            info.called_party_id.clone_from(&opening.called_party_id);
            if session.kind == CallKind::AmbientListening {
                response = response.with_header("Feature-Caps", MAY_END_LISTENING);
            }
            response.parts.push((&info).into());
        }
        response
    }

    /// A leg's request in progress. The participating function has yet to address a first INVITE to a user of ours.
    pub fn request(&self, leg: &Leg, sent: &Sent) -> Option<Outgoing> {
        let method = match sent.outgoing {
            OutgoingRequest::Invite { .. } | OutgoingRequest::Reinvite(_) => "INVITE",
            OutgoingRequest::Info(_) => "INFO",
            OutgoingRequest::Bye => "BYE",
        };
        let mut request = Outgoing::new(sent.id, method, &leg.dialog, leg.local_sequence)
            .with_header("P-Asserted-Identity", format!("<{}>", self.own));
        let partner = self.directory.partner_of(&leg.user);
        request.next_hop = partner.and_then(|partner| partner.next_hop.clone());
        match &sent.outgoing {
            OutgoingRequest::Bye => {
                request
                    .parts
                    .extend(leg.release_reason.as_ref().map(|reason| Part::from(&Info::new().release_reason(reason))));
                Some(request)
            }
            // 6.3.3.1.18.
            OutgoingRequest::Info(info) => {
                request.parts.push(Part::from(&**info));
                Some(
                    request
                        .with_header("Info-Package", "g.3gpp.mcptt-info")
                        .with_header("Content-Disposition", "Info-Package"),
                )
            }
            OutgoingRequest::Reinvite(update) => self.invite(request, leg, (**update).clone()),
            // 6.3.3.1.2, 6.3.3.1.7 and 17.4.2.1.1.
            OutgoingRequest::Invite { with_alert } => {
                let session = self.call.session.as_ref()?;
                request.dialog.local.uri = self.own.to_string();
                if let Some(partner) = partner {
                    (request.dialog.remote.uri, request.dialog.target) =
                        (partner.participating.to_string(), partner.participating.to_string());
                }
                let mut info = leg.urgency.indicate_for(session.opening.info.clone()?, true, session.kind);
                info.alert_ind = info.emergency_ind.map(|_| *with_alert);
                info.mc_org = info.mc_org.filter(|_| *with_alert);
                let location = session.opening.location.clone().filter(|_| leg.urgency != Urgency::Normal);
                if session.kind.is_private() {
                    // 11.1.1.4.1 and 11.1.6.4.1.
                    (info.called_party_id, request.reports_ringing) = (Some(leg.user.clone()), true);
                    let listening = session.heard_user().map(|heard| match *heard == leg.user {
                        true => ("Alert-Info", "<file:///dev/null>"),
                        false => ("Feature-Caps", MAY_END_LISTENING),
                    });
                    let fields = session.answer_mode.map(AnswerMode::header).into_iter().chain(listening);
                    request.headers.extend(fields.map(|(name, value)| (name.into(), value.into())));
                }
                let request = request
                    .with_header("P-Asserted-Service", feature::ICSI)
                    .with_header("Accept-Contact", feature::ACCEPT_MCPTT)
                    .with_header("Accept-Contact", feature::ACCEPT_ICSI);
                self.invite(request, leg, Update { info: Some(info), location })
            }
        }
    }

    fn invite(&self, request: Outgoing, leg: &Leg, Update { info, location }: Update) -> Option<Outgoing> {
        let session = self.call.session.as_ref()?;
        let seconds = leg
            .timer
            .map_or(leg.session_seconds, |timer| timer.seconds)
            .max(leg.min_session_seconds.unwrap_or_default());
        // RFC 4028 7.4: within a dialog, the refresher stays who it is.
        let refresher = match leg.timer {
            _ if leg.is_ringing() => "",
            Some(timer) if !timer.we_refresh => ";refresher=uas",
            _ => ";refresher=uac",
        };
        let mut request = request
            .with_header("Supported", "timer")
            .with_header("Session-Expires", format!("{seconds}{refresher}"))
            .with_header("Resource-Priority", self.directory.service.resource_priority(leg.urgency));
        request.headers.extend(leg.min_session_seconds.map(|least| ("Min-SE".into(), least.to_string())));
        request.contact = contact(session);
        request.parts.push(sdp(session, leg)?);
        request.parts.extend(info.map(|info| Part::from(&info.request_uri(&leg.user))));
        request.parts.extend(location.as_ref().map(Part::from));
        Some(request)
    }

    /// `hang_seconds` is the group document's.
    pub fn media(&self, group: &Group, session: &Session, version: i64, hang_seconds: Option<u32>) -> CallMedia {
        let participant = |leg: &Leg| {
            let remote = leg.sdp.for_media()?;
            let priority =
                remote.floor.as_ref().and_then(|floor| floor.priority).unwrap_or_default().min(MAX_FLOOR_PRIORITY);
            let urgency = self.call.urgent_users.get(&leg.user).copied().unwrap_or_default();
            Some(Participant {
                leg: leg.id,
                user: leg.user.clone(),
                remote,
                priority,
                urgency,
                implicit_requests: leg.implicit_requests,
            })
        };
        // With 0, a quiet call goes on.
        let hang_seconds = match session.kind {
            _ if session.lacks_floor_control => Some(0),
            CallKind::Chat | CallKind::AmbientListening => Some(0),
            CallKind::Adhoc => self.directory.service.adhoc_hang_seconds,
            kind if kind.is_private() => self.directory.service.private_hang_seconds,
            _ => hang_seconds,
        };
        // Anyone can write a Contact, so only a radio user's or a partner's counts. A partner may also be an IWF and nothing else.
        let is_gateway = |leg: &&Leg| {
            let (partner, is_socket) =
                (self.directory.partner_of(&leg.user), SocketAddress::named_by(&leg.dialog.target).is_some());
            partner.map_or(is_socket && group.radio_users.contains(&leg.user), |it| {
                is_socket || it.iwf.as_ref() == Some(&it.participating)
            })
        };
        let mut media = CallMedia::default();
        media.gateways = self.call.legs_in(Phase::Joined).filter(is_gateway).map(|leg| leg.id).collect();
        // No leg has the number 0.
        let leg_of =
            |user: &McpttId| self.call.legs_in(Phase::Joined).find(|leg| leg.user == *user).map_or(0, |leg| leg.id);
        media.talking = match session.heard_user() {
            Some(heard) => Talking::Always(leg_of(heard)),
            None if session.lacks_floor_control => Talking::Freely,
            None if session.is_broadcast() => Talking::Broadcast(leg_of(&session.initiator)),
            None => Talking::InTurn,
        };
        media.is_protected = session.protection.is_some();
        media.urgent_users.clone_from(&self.call.urgent_users);
        media.session = MediaSession {
            call: session.id,
            group: Some(self.group.clone()),
            version,
            urgency: self.urgency,
            hang_seconds: hang_seconds.unwrap_or(DEFAULT_HANG_SECONDS),
            buffers: session.is_unconfirmed,
            invited: self
                .call
                .legs_in(Phase::Invited)
                .chain(self.call.legs_in(Phase::Calling))
                .chain(self.call.legs_in(Phase::Joined).filter(|leg| leg.sdp.remote().is_none()))
                .map(|leg| leg.id)
                .collect(),
            participants: self.call.legs_in(Phase::Joined).filter_map(participant).collect(),
        };
        media
    }
}
