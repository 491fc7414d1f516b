//! Speech that waits for its first listener (TS 24.379 17.4.2.2, RFC 4964).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A minute of speech.
const MAX_PACKETS: usize = 3000;

/// Once someone listens, packets leave at the pace at which they came, and later ones queue behind them.
#[derive(Default)]
pub struct Buffer {
    packets: VecDeque<(Instant, Vec<u8>)>,
    delay: Option<Duration>,
}

impl Buffer {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Gives `false` if there is no room.
    pub fn push(&mut self, packet: &[u8], now: Instant) -> bool {
        let has_room = self.packets.len() < MAX_PACKETS;
        self.packets.extend(has_room.then(|| (now, packet.to_vec())));
        has_room
    }

    pub fn start_playing(&mut self, now: Instant) {
        self.delay = self.delay.or_else(|| Some(now - self.packets.front()?.0));
    }

    pub fn next_due(&self) -> Option<Instant> {
        Some(self.packets.front()?.0 + self.delay?)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, packet) = self.packets.pop_front()?;
        self.delay = self.delay.filter(|_| !self.packets.is_empty());
        Some(packet)
    }
}
