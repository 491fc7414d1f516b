//! Matches responses to client transactions (RFC 3261 17.1.3).
//!
//! A branch spells out its flight and its place in it, so the table needs one entry per flight. It ends in a
//! keyed hash, so that a recipient cannot answer for its neighbours.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::client::Signal;
use crate::message::Response;

pub(super) const MAGIC_COOKIE: &str = "z9hG4bK";
const TOKEN_LENGTH: usize = 32;

#[derive(Default)]
pub(crate) struct ClientTable {
    flights: Mutex<HashMap<u64, mpsc::UnboundedSender<Signal>>>,
    key: RandomState,
}

impl ClientTable {
    pub(super) fn open(&self, signals: mpsc::UnboundedSender<Signal>) -> u64 {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        self.flights.lock().insert(high ^ low, signals);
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
    pub(super) fn token(&self, flight: u64, index: usize) -> String {
        let mut buffer = [0; TOKEN_LENGTH];
        uuid::Uuid::from_u128(self.number(flight, index)).simple().encode_lower(&mut buffer).to_owned()
    }

    /// Hands a response to its flight. A stray one is dropped.
    pub fn deliver(&self, response: Response) {
        let via = response.headers.get("Via").unwrap_or_default();
        let token = via.split_once(MAGIC_COOKIE).and_then(|(_, rest)| rest.get(..TOKEN_LENGTH));
        let Some(number) = token.and_then(|token| u128::from_str_radix(token, 16).ok()) else { return };
        let (flight, index) = ((number >> 64) as u64, (number as u64 >> 40) as usize);
        if number == self.number(flight, index)
            && let Some(signals) = self.flights.lock().get(&flight)
        {
            let _ = signals.send(Signal::Response(index, response));
        }
    }
}
