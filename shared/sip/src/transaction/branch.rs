//! Matches responses to client transactions (RFC 3261 17.1.3).
//!
//! A branch spells out its flight and its place in it, so the table needs one entry per flight. It ends in a
//! keyed hash, so that a recipient cannot answer for its neighbours.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::client::Signal;

pub(super) const MAGIC_COOKIE: &str = "z9hG4bK";
const TOKEN_LENGTH: usize = 32;

#[derive(Default)]
pub(crate) struct ClientTable {
    flights: Mutex<HashMap<u64, Entry>>,
    key: RandomState,
}

struct Entry {
    signals: mpsc::UnboundedSender<Signal>,
    /// Whether the flight wants more than each status.
    reads_responses: bool,
}

impl ClientTable {
    pub(super) fn open(&self, signals: mpsc::UnboundedSender<Signal>, reads_responses: bool) -> u64 {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        self.flights.lock().insert(high ^ low, Entry { signals, reads_responses });
        high ^ low
    }

    pub(super) fn close(&self, flight: u64) {
        self.flights.lock().remove(&flight);
    }

    pub fn len(&self) -> usize {
        self.flights.lock().len()
    }

    /// 64 bits of flight, 24 of index and 40 of hash.
    fn number(&self, flight: u64, index: usize) -> u128 {
        u128::from(flight) << 64 | (index as u128) << 40 | u128::from(self.key.hash_one((flight, index)) >> 24)
    }

    /// The branch without its magic cookie.
    pub(super) fn token<'a>(&self, flight: u64, index: usize, buffer: &'a mut [u8; TOKEN_LENGTH]) -> &'a str {
        uuid::Uuid::from_u128(self.number(flight, index)).simple().encode_lower(buffer)
    }

    /// Hands a response to its flight. A stray one is dropped.
    ///
    /// A fan-out needs only each status, and a full parse would be most of its cost, so the branch is searched for.
    pub fn deliver(&self, raw: &[u8]) {
        static COOKIE: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new(MAGIC_COOKIE));
        let Some(status) = status(raw) else { return };
        let Some((flight, index)) =
            COOKIE.find_iter(raw).find_map(|at| self.recognise(&raw[at + MAGIC_COOKIE.len()..]))
        else {
            return;
        };
        if let Some(entry) = self.flights.lock().get(&flight) {
            let _ = entry.signals.send(Signal::Response(
                index,
                status,
                entry.reads_responses.then(|| Bytes::copy_from_slice(raw)),
            ));
        }
    }

    fn recognise(&self, token: &[u8]) -> Option<(u64, usize)> {
        let number = uuid::Uuid::try_parse_ascii(token.get(..TOKEN_LENGTH)?).ok()?.as_u128();
        let (flight, index) = ((number >> 64) as u64, (number as u64 >> 40) as usize);
        (number == self.number(flight, index)).then_some((flight, index))
    }
}

fn status(response: &[u8]) -> Option<u16> {
    let digits = response.get(8..11).filter(|_| matches!(response.get(11), Some(b' ' | b'\r')))?;
    std::str::from_utf8(digits).ok()?.parse().ok().filter(|status| (100..700).contains(status))
}
