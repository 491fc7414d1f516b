//! The SDP offers and answers of one leg (RFC 3264, RFC 6337). Only one offer is open at a time.
//!
//! ```text
//!           their INVITE or UPDATE, with an offer                   our 200
//! Settled ------------------------------------------> PeerOffered ---------------------> Settled
//!           our 200 to an INVITE without an offer                   their ACK
//! Settled ------------------------------------------> OfferedIn200 --------------------> Settled
//!           our INVITE                                              its final response
//! Settled ------------------------------------------> OfferedInInvite -----------------> Settled
//! ```

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use tocsin_mcptt::sdp::{Description, FloorControl, Format};

use super::{Leg, OutgoingRequest, Phase};

/// The highest floor priority that anyone may negotiate.
pub const MAX_FLOOR_PRIORITY: u8 = 15;
/// Stands for our own addresses, which a leg gets only after the decision.
const NO_ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Offer,
    Answer,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Settled,
    PeerOffered,
    OfferedIn200,
    OfferedInInvite,
    /// An earlier release has stored the leg. See [`Leg::recover_offer_answer`].
    #[default]
    Unrecorded,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OfferAnswer {
    #[serde(default, rename = "sdp_state")]
    state: State,
    remote: Option<Description>,
    /// Our latest SDP. An earlier release has not stored it.
    #[serde(default, rename = "our_sdp")]
    ours: Option<Description>,
    /// Set from when SDP of ours is called for until the end of that decision.
    #[serde(skip)]
    due: Option<Role>,
    #[serde(rename = "sdp_version")]
    version: u32,
    /// Whether our address has changed, and the peer has yet to accept it.
    #[serde(default)]
    pub(super) is_moving: bool,
    /// Whether our first offer leaves floor control out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_floor_control: bool,
}

impl OfferAnswer {
    pub(super) fn new() -> Self {
        Self {
            state: State::Settled,
            remote: None,
            ours: None,
            due: None,
            version: 0,
            is_moving: false,
            lacks_floor_control: false,
        }
    }

    /// The peer's latest SDP, with only the format in use.
    pub fn remote(&self) -> Option<&Description> {
        self.remote.as_ref()
    }

    /// Our latest SDP, still without our addresses. `format` is the call's.
    pub fn ours(&self, format: &Format) -> Description {
        self.ours.clone().unwrap_or_else(|| self.answer(format))
    }

    /// The peer's SDP for the media service. If our payload type differs from the peer's, it is there as a second format.
    pub fn for_media(&self) -> Option<Description> {
        let mut remote = self.remote.clone()?;
        let differs = |ours: &&Format| remote.formats.iter().all(|theirs| theirs.payload_type != ours.payload_type);
        let ours = self.ours.as_ref().and_then(|ours| ours.formats.first().filter(differs).cloned());
        remote.formats.extend(ours);
        Some(remote)
    }

    /// The mirror of the peer's offer (TS 24.379 6.3.3.2.1). A `mode-set` in that cannot be changed, but one can be added
    /// (RFC 4867 8.3.1).
    fn answer(&self, format: &Format) -> Description {
        let Some(remote) = &self.remote else {
            let floor = FloorControl {
                address: NO_ADDRESS,
                queueing: true,
                priority: Some(MAX_FLOOR_PRIORITY),
                implicit_request: false,
            };
            return Description::new(NO_ADDRESS, format.clone(), Some(floor).filter(|_| !self.lacks_floor_control));
        };
        let offered = remote.formats.first().unwrap_or(format);
        let modes = if offered.modes == 0 { format.modes } else { offered.modes };
        let mut answer = remote.answer(NO_ADDRESS, 0, Format { modes, ..*offered });
        answer.floor.iter_mut().for_each(|floor| floor.priority = floor.priority.map(|it| it.min(MAX_FLOOR_PRIORITY)));
        answer
    }

    /// It keeps our payload type and every `m=` line (RFC 3264 section 8). A hold is the peer's, and is not echoed: the
    /// peer could then never end it (RFC 6337 5.3).
    fn offer(&self, format: &Format) -> Description {
        let Description { formats, lines, .. } = self.ours(format);
        let formats = formats.iter().map(|ours| Format { modes: format.modes, ..*ours }).collect();
        Description { formats, lines, sends: true, receives: true, ..self.answer(format) }
    }

    /// The version in our own SDP.
    pub fn version(&self) -> u32 {
        self.version
    }

    pub(super) fn is_settled(&self) -> bool {
        self.state == State::Settled
    }

    /// Whether an INVITE or an offer of the peer's would cross ours, and must get 491 (RFC 3261 14.2).
    pub fn would_cross(&self) -> bool {
        self.state == State::OfferedInInvite
    }

    /// An INVITE or an UPDATE has come, with its offer if it has one.
    pub fn receive_request(&mut self, offer: Option<Description>) {
        match offer {
            Some(offer) => (self.state, self.remote) = (State::PeerOffered, Some(offer)),
            // It shows that our last 200 has arrived. No ACK with an answer is waited for any more.
            None => self.receive_ack(None),
        }
    }

    pub(super) fn send_200(&mut self, is_to_invite: bool) {
        match self.state {
            State::PeerOffered => (self.state, self.due) = (State::Settled, Some(Role::Answer)),
            State::Settled if is_to_invite => (self.state, self.due) = (State::OfferedIn200, Some(Role::Offer)),
            _ => {}
        }
    }

    /// SDP in an ACK counts only if our 200 held an offer.
    pub fn receive_ack(&mut self, answer: Option<Description>) {
        if self.state == State::OfferedIn200 {
            self.settle(answer);
        }
    }

    pub(super) fn send_invite(&mut self) {
        (self.state, self.due) = (State::OfferedInInvite, Some(Role::Offer));
    }

    /// Without an answer, the session stays as it was.
    pub(super) fn settle(&mut self, answer: Option<Description>) {
        (self.state, self.remote) = (State::Settled, answer.or(self.remote.take()));
    }
}

impl Leg {
    /// Writes the SDP that this decision has called for, if any. Its version rises only if it differs (RFC 4028 7.4).
    pub fn describe(&mut self, format: &Format) {
        let Some(role) = self.sdp.due.take() else { return };
        let mut ours = if role == Role::Offer { self.sdp.offer(format) } else { self.sdp.answer(format) };
        let grants = role == Role::Answer && self.received.as_ref().is_some_and(|it| it.grants_implicit_request);
        ours.floor.iter_mut().for_each(|floor| floor.implicit_request = grants);
        self.sdp.version += u32::from(self.sdp.is_moving || self.sdp.ours.as_ref() != Some(&ours));
        self.sdp.ours = Some(ours);
    }

    /// Asks the peer to keep to the call's modes, unless our latest SDP or its own binds it to them.
    pub fn ask_for_modes(&mut self, format: &Format) {
        let [ours, theirs] = [&self.sdp.ours, &self.sdp.remote].map(|sdp| sdp.as_ref()?.formats.first());
        let agreed = ours.zip(theirs).and_then(|(ours, theirs)| ours.narrowed_to(theirs));
        if self.phase == Phase::Joined
            && agreed.is_some_and(|agreed| agreed.modes != format.modes)
            && !self.queue.iter().any(OutgoingRequest::has_offer)
        {
            self.queue.push_back(OutgoingRequest::Reinvite(Box::default()));
        }
    }

    /// Works the state out from the requests in progress, if it was not stored.
    pub fn recover_offer_answer(&mut self) {
        if self.sdp.state == State::Unrecorded {
            self.sdp.state = match (&self.sent, &self.received) {
                (Some(sent), _) if sent.outgoing.has_offer() => State::OfferedInInvite,
                _ if self.phase == Phase::Calling => State::PeerOffered,
                (_, Some(received)) if received.ack_by.is_some() && !received.has_offer => State::OfferedIn200,
                _ => State::Settled,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use tocsin_bus::Dialog;

    use super::*;

    fn at(port: u16) -> Option<Description> {
        let sdp = format!("v=0\r\nc=IN IP4 192.0.2.1\r\nm=audio {port} RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n");
        Some(Description::parse(sdp.as_bytes()).unwrap())
    }

    fn established() -> OfferAnswer {
        let mut sdp = OfferAnswer::new();
        sdp.receive_request(at(1000));
        assert!(!sdp.is_settled());
        sdp.send_200(true);
        assert!(sdp.is_settled());
        sdp
    }

    #[test]
    fn an_ack_answers_only_an_offer_that_was_in_our_200() {
        let mut sdp = established();
        sdp.receive_ack(at(2000));
        assert_eq!(sdp.remote(), at(1000).as_ref());
        sdp.receive_request(None);
        sdp.send_200(true);
        assert!(!sdp.is_settled() && !sdp.would_cross());
        sdp.receive_ack(at(2000));
        assert_eq!((sdp.is_settled(), sdp.remote()), (true, at(2000).as_ref()));
    }

    #[test]
    fn our_offer_stays_open_through_an_update_without_one_and_a_refusal_changes_nothing() {
        let mut sdp = established();
        sdp.send_invite();
        sdp.receive_request(None);
        sdp.send_200(false);
        assert!(sdp.would_cross());
        sdp.settle(None);
        assert_eq!((sdp.is_settled(), sdp.remote()), (true, at(1000).as_ref()));
    }

    #[test]
    fn a_leg_that_was_stored_without_its_state_still_has_its_offer_open() {
        let mut leg = Leg::new(1, &"sip:bob@example.org".parse().unwrap(), Phase::Invited, Dialog::default());
        leg.queue.push_back(OutgoingRequest::Invite { with_alert: false });
        leg.send_next(0, Default::default());
        leg.describe(&at(1000).unwrap().formats[0]);
        let mut stored = serde_json::to_value(&leg).unwrap();
        stored.as_object_mut().unwrap().remove("sdp_state").unwrap();
        let mut read: Leg = serde_json::from_value(stored).unwrap();
        read.recover_offer_answer();
        assert!(read.sdp.would_cross() && read == leg);
    }
}
