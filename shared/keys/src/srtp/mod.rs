//! Floor control by SRTCP and speech by SRTP, both with AES-GCM (TS 33.180 7.5, 9.4; RFC 3711, 7714).

mod control;
mod speech;
#[cfg(test)]
mod tests;

use aes_gcm::Aes128Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use ctr::cipher::{KeyIvInit, StreamCipher};
use hmac::{Hmac, Mac};
use tocsin_mcptt::protection::Key;
use zeroize::Zeroizing;

pub use self::control::{FloorGuard, Srtcp};
pub use self::speech::Srtp;

const TAG_BYTES: usize = 16;

/// Why a packet is not taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejected {
    /// It is not protected, or not by any of the keys, or it has been changed.
    Unauthentic,
    /// It has been seen before, is too old to tell, or is one of our own.
    Replayed,
}

/// The master key and the master salt of one crypto session, one after the other (RFC 3830 4.1.3). Nothing without a RAND.
pub fn master(key: &Key, session: u8) -> Option<Zeroizing<Vec<u8>>> {
    let rand = key.rand.as_ref()?.bytes();
    let mac = || <Hmac<sha2::Sha256> as Mac>::new_from_slice(key.secret().expose()).expect("HMAC takes any key");
    let mut master = Zeroizing::new(Vec::with_capacity(28));
    for (constant, length) in [(0x2AD0_1C64_u32, 16), (0x39A2_C14B, 12)] {
        let label = [&constant.to_be_bytes()[..], &[session], &key.id.bytes(), rand].concat();
        let inner = mac().chain_update(&label).finalize().into_bytes();
        master.extend(&mac().chain_update(inner).chain_update(&label).finalize().into_bytes()[..length]);
    }
    Some(master)
}

/// One key's session keys, for RTP or for RTCP.
struct SessionKey {
    /// The key's ID, which each packet ends with.
    mki: [u8; 4],
    cipher: Aes128Gcm,
    salt: Zeroizing<[u8; 12]>,
}

impl SessionKey {
    /// RFC 3711 4.3, with the labels for the key and the salt.
    fn derive(key: &Key, session: u8, labels: [u8; 2]) -> Option<Self> {
        let master = master(key, session)?;
        let (master_key, master_salt) = master.split_first_chunk::<16>()?;
        let [own_key, salt] = labels.map(|label| {
            let (mut start, mut stream) = ([0; 16], Zeroizing::new([0; 16]));
            start[..12].copy_from_slice(master_salt);
            start[7] ^= label;
            ctr::Ctr128BE::<aes::Aes128>::new(master_key.into(), &start.into()).apply_keystream(&mut *stream);
            stream
        });
        Some(Self {
            mki: key.id.bytes(),
            cipher: Aes128Gcm::new((&*own_key).into()),
            salt: (*salt.first_chunk()?).into(),
        })
    }

    /// RFC 7714 8.1 and 9.1.
    fn nonce(&self, ssrc: u32, index: u64) -> [u8; 12] {
        let counted = (u128::from(ssrc) << 48 | u128::from(index)).to_be_bytes();
        std::array::from_fn(|place| self.salt[place] ^ counted[4 + place])
    }

    fn seal(&self, ssrc: u32, index: u64, aad: &[u8], msg: &[u8]) -> Vec<u8> {
        let sealed = self.cipher.encrypt(&self.nonce(ssrc, index).into(), Payload { msg, aad });
        sealed.expect("a packet is far below GCM's limit")
    }

    fn open(&self, ssrc: u32, index: u64, aad: &[u8], msg: &[u8]) -> Result<Vec<u8>, Rejected> {
        self.cipher.decrypt(&self.nonce(ssrc, index).into(), Payload { msg, aad }).or(Err(Rejected::Unauthentic))
    }
}

/// Which authentic packets have come from each sender (RFC 3711 3.3.2).
#[derive(Default)]
struct Windows(Vec<Window>);

struct Window {
    ssrc: u32,
    highest: u64,
    /// Bit n is for the index `highest - n`.
    seen: u128,
}

impl Windows {
    /// A partner has a new SSRC after each move of a call. Beyond this, the one that was heard longest ago is forgotten.
    const MAX_SENDERS: usize = 256;

    fn highest(&self, ssrc: u32) -> Option<u64> {
        self.0.iter().find(|window| window.ssrc == ssrc).map(|window| window.highest)
    }

    fn has_room_for(&self, ssrc: u32) -> bool {
        self.0.len() < Self::MAX_SENDERS || self.highest(ssrc).is_some()
    }

    fn note(&mut self, ssrc: u32, index: u64) -> Result<(), Rejected> {
        let known = self.0.iter().position(|window| window.ssrc == ssrc).map(|place| self.0.remove(place));
        let Window { mut highest, mut seen, .. } = known.unwrap_or(Window { ssrc, highest: index, seen: 0 });
        let shifted = |bits: u128, by: u64| u32::try_from(by).map_or(0, |by| bits.unbounded_shl(by));
        if index > highest {
            (seen, highest) = (shifted(seen, index - highest), index);
        }
        let bit = shifted(1, highest - index);
        self.0.truncate(Self::MAX_SENDERS - 1);
        self.0.insert(0, Window { ssrc, highest, seen: seen | bit });
        if bit & !seen == 0 { Err(Rejected::Replayed) } else { Ok(()) }
    }
}
