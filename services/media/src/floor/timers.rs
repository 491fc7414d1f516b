//! The floor control server's timers (TS 24.380 clause 11).

use std::time::{Duration, Instant};

use tocsin_mcptt::floor::cause;

use super::{Floor, Output};

/// End of RTP media.
pub const T1: Duration = Duration::from_secs(4);
/// Stop talking grace.
pub const T3: Duration = Duration::from_secs(3);
/// Floor Revoke. T7 and T20 are as long.
pub const T8: Duration = Duration::from_secs(1);
const C7: u8 = 10;
const C20: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    T1,
    /// Stop talking.
    T2,
    T3,
    /// Inactivity.
    T4,
    /// Repeats Floor Idle.
    T7,
    T8,
    /// Repeats Floor Granted.
    T20,
}

/// Each running timer, when it fires, and how often its message has been sent.
#[derive(Default)]
pub struct Timers(Vec<(Timer, Instant, u8)>);

impl Timers {
    pub fn start(&mut self, timer: Timer, at: Instant) {
        self.stop(timer);
        self.0.push((timer, at, 1));
    }

    /// For a message that has just been sent for the first time.
    pub fn repeat(&mut self, timer: Timer, now: Instant) {
        self.start(timer, now + T8);
    }

    pub fn stop(&mut self, timer: Timer) {
        self.0.retain(|(other, ..)| *other != timer);
    }

    pub fn stop_all(&mut self) {
        self.0.clear();
    }
}

impl Floor {
    pub(super) fn start_idle_timers(&mut self, now: Instant) {
        self.timers.stop_all();
        self.timers.repeat(Timer::T7, now);
        if !self.hang_time.is_zero() {
            self.timers.start(Timer::T4, now + self.hang_time);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.timers.0.iter().map(|(_, at, _)| *at).chain(self.buffer.next_due()).min()
    }

    pub fn on_time(&mut self, now: Instant) {
        while let Some(packet) = self.buffer.pop_due(now) {
            self.outputs.push(Output::Speech(packet));
        }
        // The last buffered packet goes out while its talker is still known, so the floor moves on at the next call.
        if self.buffer.is_empty()
            && self.talker.as_ref().is_some_and(|talker| talker.has_finished)
            && self.timers.0.is_empty()
        {
            return self.timers.start(Timer::T1, now + Duration::from_millis(20));
        }
        while let Some(index) = self.timers.0.iter().position(|(_, at, _)| *at <= now) {
            let (timer, _, sent) = self.timers.0.remove(index);
            let goes_on = match timer {
                Timer::T7 => sent + 1 < C7,
                Timer::T20 => sent + 1 < C20,
                timer => timer == Timer::T8,
            };
            self.timers.0.extend(goes_on.then_some((timer, now + T8, sent.saturating_add(1))));
            match timer {
                Timer::T1 | Timer::T3 => self.end_burst(now),
                Timer::T2 => self.revoke(cause::TOO_LONG, now),
                // Should the controlling function keep the call or miss this, it hears again.
                Timer::T4 => {
                    self.outputs.push(Output::Inactive);
                    self.timers.start(Timer::T4, now + self.hang_time);
                }
                Timer::T7 => self.tell_everyone(now),
                Timer::T8 | Timer::T20 => self.talker().into_iter().for_each(|leg| self.tell_state(leg, now)),
            }
        }
    }
}
