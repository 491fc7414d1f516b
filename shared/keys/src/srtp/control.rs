//! Floor control with one peer.

use std::borrow::Cow;

use tocsin_mcptt::protection::{FloorKeys, Key, random};

use super::{Rejected, SessionKey, TAG_BYTES, Windows};

/// The crypto session of a CSK (TS 33.180 table E.1.3-1). An SPK uses it too.
const SESSION: u8 = 6;
const LABELS: [u8; 2] = [3, 5];
const IS_ENCRYPTED: u32 = 1 << 31;

/// Both directions of one stream.
///
/// All streams under a key share one session key, and only the SSRC and the index keep their nonces apart. A nonce that
/// is used twice lets anyone forge packets. So **no two of these may have the same key and the same SSRC**. The first
/// index is random, which leaves a second line of defence.
pub struct Srtcp {
    keys: Vec<SessionKey>,
    ssrc: u32,
    next_index: u32,
    windows: Windows,
}

impl Srtcp {
    /// An RTCP receiver report that says nothing. Protected, it shows a server where its client is.
    pub const KEEP_ALIVE: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 0];

    /// The first key is for sending. Keys without a RAND are left out.
    pub fn new(keys: &[Key], ssrc: u32) -> Self {
        Self::starting_at(keys, ssrc, u32::from_be_bytes(random()) >> 2)
    }

    pub(super) fn starting_at(keys: &[Key], ssrc: u32, next_index: u32) -> Self {
        let mut stream = Self { keys: Vec::new(), ssrc, next_index, windows: Windows::default() };
        stream.set_keys(keys);
        stream
    }

    /// The index runs on, so a key that comes back repeats no nonce.
    pub fn set_keys(&mut self, keys: &[Key]) {
        self.keys = keys.iter().filter_map(|key| SessionKey::derive(key, SESSION, LABELS)).collect();
    }

    /// The packet as it is sent, with this stream's SSRC. Nothing if there is no key, or no index is left.
    pub fn protect(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        let ((head, content), index) = (packet.split_first_chunk::<8>()?, self.next_index);
        let key = self.keys.first().filter(|_| index < IS_ENCRYPTED)?;
        self.next_index += 1;
        let (head, trailer) = ([&head[..4], &self.ssrc.to_be_bytes()].concat(), (IS_ENCRYPTED | index).to_be_bytes());
        let sealed = key.seal(self.ssrc, index.into(), &[&head[..], &trailer].concat(), content);
        Some([&head, &sealed, &trailer[..], &key.mki].concat())
    }

    /// The packet as its sender has made it.
    pub fn open(&mut self, packet: &[u8]) -> Result<Vec<u8>, Rejected> {
        let split = || {
            let (rest, mki) = packet.split_last_chunk::<4>()?;
            let (rest, trailer) = rest.split_last_chunk::<4>()?;
            let (head, sealed) = rest.split_first_chunk::<8>().filter(|(_, sealed)| sealed.len() >= TAG_BYTES)?;
            Some((self.keys.iter().find(|key| key.mki == *mki)?, head, sealed, trailer))
        };
        let (key, head, sealed, trailer) = split().ok_or(Rejected::Unauthentic)?;
        let index = u32::from_be_bytes(*trailer).checked_sub(IS_ENCRYPTED).ok_or(Rejected::Unauthentic)?.into();
        let ssrc = u32::from_be_bytes([head[4], head[5], head[6], head[7]]);
        let content = key.open(ssrc, index, &[&head[..], trailer].concat(), sealed)?;
        if ssrc == self.ssrc {
            return Err(Rejected::Replayed);
        }
        self.windows.note(ssrc, index).map(|()| [&head[..], &content].concat())
    }
}

/// What a floor control stream goes through. It is in the clear until it is given keys, and never again after that.
#[derive(Default)]
pub struct FloorGuard {
    keys: Option<FloorKeys>,
    /// Unset while there is no SSRC for it. Nothing passes then.
    stream: Option<Srtcp>,
}

impl FloorGuard {
    /// `number` is asked for what becomes the SSRC, unless there is one. See [`Srtcp`] for what it must never repeat.
    pub fn set_keys(&mut self, keys: &FloorKeys, number: impl FnOnce() -> Option<u32>) {
        match &mut self.stream {
            Some(_) if self.keys.as_ref() == Some(keys) => return,
            Some(stream) => stream.set_keys(&keys.keys),
            None => self.stream = number().map(|number| Srtcp::new(&keys.keys, keys.ssrc(number))),
        }
        self.keys = Some(keys.clone());
    }

    /// Whether it has keys.
    pub fn is_on(&self) -> bool {
        self.keys.is_some()
    }

    /// The datagram for a packet, if it can be sent. An empty packet, which only keeps a NAT open, becomes an authentic one.
    pub fn protect<'a>(&mut self, packet: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match &self.keys {
            None => Some(packet.into()),
            Some(_) => self
                .stream
                .as_mut()?
                .protect(if packet.is_empty() { &Srtcp::KEEP_ALIVE } else { packet })
                .map(Into::into),
        }
    }

    /// The packet in a datagram.
    pub fn open<'a>(&mut self, datagram: &'a [u8]) -> Result<Cow<'a, [u8]>, Rejected> {
        match &self.keys {
            None => Ok(datagram.into()),
            Some(_) => self.stream.as_mut().ok_or(Rejected::Unauthentic)?.open(datagram).map(Into::into),
        }
    }
}
