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

use serde::{Deserialize, Serialize};
use tocsin_mcptt::sdp::Description;

use super::{Leg, Phase};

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
    #[serde(rename = "sdp_version")]
    version: u32,
    /// Whether our address has changed, and the peer has yet to accept it.
    #[serde(default)]
    pub(super) is_moving: bool,
}

impl OfferAnswer {
    pub(super) fn new() -> Self {
        Self { state: State::Settled, remote: None, version: 1, is_moving: false }
    }

    /// The peer's latest SDP, with only the format in use.
    pub fn remote(&self) -> Option<&Description> {
        self.remote.as_ref()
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
            Some(offer) => {
                self.version += u32::from(self.remote.is_some());
                (self.state, self.remote) = (State::PeerOffered, Some(offer));
            }
            // It shows that our last 200 has arrived. No ACK with an answer is waited for any more.
            None => self.receive_ack(None),
        }
    }

    pub(super) fn send_200(&mut self, is_to_invite: bool) {
        match self.state {
            State::PeerOffered => self.state = State::Settled,
            State::Settled if is_to_invite => self.state = State::OfferedIn200,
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
        self.version += u32::from(self.remote.is_some());
        self.state = State::OfferedInInvite;
    }

    /// Without an answer, the session stays as it was.
    pub(super) fn settle(&mut self, answer: Option<Description>) {
        (self.state, self.remote) = (State::Settled, answer.or(self.remote.take()));
    }
}

impl Leg {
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

    use super::super::OutgoingRequest;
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
        assert_eq!((sdp.is_settled(), sdp.version()), (true, 1));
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
        assert_eq!((sdp.is_settled(), sdp.remote(), sdp.version()), (true, at(1000).as_ref(), 2));
    }

    #[test]
    fn a_leg_that_was_stored_without_its_state_still_has_its_offer_open() {
        let mut leg = Leg::new(1, &"sip:bob@example.org".parse().unwrap(), Phase::Invited, Dialog::default());
        leg.queue.push_back(OutgoingRequest::Invite { with_alert: false });
        leg.send_next(0, Default::default());
        let mut stored = serde_json::to_value(&leg).unwrap();
        stored.as_object_mut().unwrap().remove("sdp_state").unwrap();
        let mut read: Leg = serde_json::from_value(stored).unwrap();
        read.recover_offer_answer();
        assert!(read.sdp.would_cross() && read == leg);
    }
}
