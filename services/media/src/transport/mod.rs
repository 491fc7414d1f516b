//! How one leg's speech and floor control get to its peer and back. A session knows a leg's transport only by this.

mod nat;
pub mod rtcp;
pub mod udp;

use tocsin_bus::{Ports, Ssrcs};
use tocsin_mcptt::floor::Message;
use tocsin_mcptt::protection::FloorKeys;
use tocsin_mcptt::sdp::Description;

/// Why a packet is dropped, as the metric labels it.
pub type Dropped = &'static str;

/// What may be done with speech.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Handling {
    /// It is in the one format of the peer's SDP, and gets the peer's payload type.
    #[default]
    Adapted,
    /// Its two ends have agreed on it, and it passes as it is.
    Untouched,
    /// The same, but it is SRTP. Without its key, no report can be made on it.
    Protected,
}

/// No method waits: a packet that finds no room would be too late anyway. Dropping it ends its reading.
pub trait Transport: Send {
    /// For our SDP.
    fn ports(&self) -> Ports;

    /// Follows the peer's latest SDP. A second format in it has the payload type of our own, which the peer may use too.
    /// Nothing is sent or taken before the first.
    fn set_remote(&mut self, remote: &Description, speech: Handling);

    /// From now on floor control is SRTCP, and only an authentic packet shows where a peer behind NAT is.
    fn set_floor_keys(&mut self, keys: &FloorKeys, ssrcs: &Ssrcs);

    /// Sends an RTP packet, if the peer listens. Its payload type may be overwritten with the peer's own.
    fn send_speech(&self, packet: &mut [u8]) -> Result<(), Dropped>;

    fn send_floor(&self, packet: &[u8]);
}

/// Takes what a transport has received from its own peer, and found well-formed.
pub trait Receiver: Send + Sync + 'static {
    /// An RTP packet with speech in the negotiated format.
    fn on_speech(&self, packet: &mut [u8]) -> Result<(), Dropped>;

    /// A packet, and the messages in it. With `is_newly_found`, what has been sent so far never arrived.
    fn on_floor(&self, packet: &[u8], messages: &[Message], is_newly_found: bool) -> Result<(), Dropped>;

    fn on_dropped(&self, cause: Dropped);
}
