//! An edge's side of its check-ins.
//!
//! When an attempt's lease runs out without a report, its requests were either never sent, or may lie in a stalled
//! connection. In the second case the alert's cancellation has to wait. To tell the two apart, every edge says twice a
//! second up to when it has reported on all that it has sent. An edge that dies stops saying so.
//!
//! The answer to a check-in is the store's time. So leases are judged by that one clock, whatever the edge's own says.

use std::collections::BTreeMap;

use crate::timing::{CHECK_IN_VALID_FOR, EDGE_FORGOTTEN_AFTER, Micros, NETWORK_DELAY};

/// Its instants are those of any clock that does not go back, unless they are said to be the store's.
#[derive(Debug, Default)]
pub struct CheckIns {
    /// When the latest check-in that has been answered was sent, and the store's time in the answer.
    latest: Option<(Micros, Micros)>,
    /// How many attempts with a lease that ends at this instant have yet to be reported as over.
    unreported: BTreeMap<Micros, usize>,
}

impl CheckIns {
    /// What the next check-in says: every attempt whose lease has ended by this time of the store's is reported.
    pub fn reported_until(&self) -> Micros {
        let (_, store_time) = self.latest.unwrap_or_default();
        self.unreported.keys().next().map_or(store_time, |lease_end| store_time.min(lease_end - 1))
    }

    /// The same for an edge that starts no more attempts. Once all are reported, nothing need wait for it again.
    pub fn reported_for_good(&self) -> Option<Micros> {
        let (_, store_time) = self.latest.filter(|_| self.unreported.is_empty())?;
        Some(store_time + 2 * EDGE_FORGOTTEN_AFTER)
    }

    /// Takes the answer to a check-in that was sent at `asked_at`.
    pub fn answered(&mut self, asked_at: Micros, store_time: Micros) {
        self.latest = self.latest.max(Some((asked_at, store_time)));
    }

    /// Whether the store knows of this edge lately enough for it to start an attempt.
    pub fn is_valid(&self, now: Micros) -> bool {
        self.latest.is_some_and(|(asked_at, _)| now - asked_at < CHECK_IN_VALID_FOR)
    }

    /// Until when an attempt may send, if its lease ends at this time of the store's. It errs on the early side.
    pub fn send_until(&self, lease_end: Micros) -> Option<Micros> {
        self.latest.map(|(asked_at, store_time)| asked_at + (lease_end - store_time) - NETWORK_DELAY)
    }

    /// An attempt is about to send. Gives what [`Self::end`] needs.
    pub fn begin(&mut self, lease_end: Option<Micros>) -> Micros {
        let lease_end = lease_end.unwrap_or(self.latest.unwrap_or_default().1);
        *self.unreported.entry(lease_end).or_default() += 1;
        lease_end
    }

    /// The store has the attempt's last report, or none of its requests can still arrive.
    pub fn end(&mut self, begun: Micros) {
        match self.unreported.get_mut(&begun) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.unreported.remove(&begun),
        }
    }
}
