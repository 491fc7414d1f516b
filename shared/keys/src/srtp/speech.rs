//! The speech of a private call, between its two clients. A server never has this key.

use tocsin_mcptt::protection::Key;

use super::{Rejected, SessionKey, Windows};

const LABELS: [u8; 2] = [0, 2];

/// Both directions, each with a key of its own.
pub struct Srtp {
    sending: SessionKey,
    receiving: SessionKey,
    sent: Windows,
    received: Windows,
}

/// An RTP packet's header and payload, its SSRC, and the index that is nearest to the highest so far (RFC 3711 3.3.1).
fn split<'a>(packet: &'a [u8], so_far: &Windows) -> Option<(&'a [u8], &'a [u8], u32, u64)> {
    let fixed = packet.first_chunk::<12>()?;
    let mut length = 12 + 4 * usize::from(fixed[0] & 15);
    if fixed[0] & 0x10 != 0 {
        length += 4 + 4 * usize::from(u16::from_be_bytes(*packet.get(length + 2..)?.first_chunk()?));
    }
    let (sequence, ssrc) = (u16::from_be_bytes([fixed[2], fixed[3]]), u32::from_be_bytes(*fixed.last_chunk()?));
    let nearest = |highest: u64| highest.checked_add_signed((sequence.wrapping_sub(highest as u16) as i16).into());
    let (header, payload) = packet.split_at_checked(length)?;
    Some((header, payload, ssrc, so_far.highest(ssrc).and_then(nearest).unwrap_or(sequence.into())))
}

impl Srtp {
    /// For the side that has made the PCK, or for the other. Nothing if the key has no RAND.
    pub fn new(key: &Key, has_made_it: bool) -> Option<Self> {
        let [sending, receiving] = [!has_made_it, has_made_it].map(|it| SessionKey::derive(key, it.into(), LABELS));
        Some(Self { sending: sending?, receiving: receiving?, sent: Windows::default(), received: Windows::default() })
    }

    /// Nothing if it is not RTP, or if its sequence number has been used or may have been: only 256 SSRCs are remembered.
    pub fn protect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        let (header, payload, ssrc, index) = split(packet, &self.sent)?;
        self.sent.has_room_for(ssrc).then_some(())?;
        self.sent.note(ssrc, index).ok()?;
        Some([header, &self.sending.seal(ssrc, index, header, payload), &self.sending.mki].concat())
    }

    /// The packet as its sender has made it.
    pub fn open(&mut self, packet: &[u8]) -> Result<Vec<u8>, Rejected> {
        let parts = packet.strip_suffix(&self.receiving.mki).and_then(|packet| split(packet, &self.received));
        let (header, sealed, ssrc, index) = parts.ok_or(Rejected::Unauthentic)?;
        let payload = self.receiving.open(ssrc, index, header, sealed)?;
        self.received.note(ssrc, index).map(|()| [header, &payload].concat())
    }
}
