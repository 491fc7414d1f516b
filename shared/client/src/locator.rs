//! When the client reports where it is (TS 24.379 13.3).

use std::time::Instant;

use tocsin_mcptt::Position;
use tocsin_mcptt::location::{Purpose, Triggers};

#[derive(Default)]
pub struct Locator {
    position: Option<Position>,
    reported: Option<Position>,
    /// When the present period began.
    since: Option<Instant>,
    triggers: Triggers,
    /// The ID of a request that has not been answered.
    request: Option<String>,
}

impl Locator {
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// Whether the move calls for a report. Without a distance trigger, every move does.
    pub fn move_to(&mut self, position: Position) -> bool {
        self.position = Some(position);
        self.reported.zip(self.triggers.distance).is_none_or(|(last, metres)| last.metres_to(position) >= metres.into())
    }

    pub fn reported(&mut self, position: Position, now: Instant) {
        (self.reported, self.since) = (Some(position), Some(now));
    }

    /// Takes the server's configuration or request, and gives `false` for any other body.
    pub fn take(&mut self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Configuration(triggers) => self.triggers = triggers,
            Purpose::Request(id) => self.request = Some(id.to_owned()),
            _ => return false,
        }
        true
    }

    /// Gives something if a report is due, and within it the ID of the request that the report answers.
    pub fn take_due(&mut self, now: Instant) -> Option<Option<String>> {
        let since = *self.since.get_or_insert(now);
        let is_due = self.request.is_some() || self.triggers.period.is_some_and(|period| now >= since + period);
        is_due.then(|| {
            self.since = Some(now);
            self.request.take()
        })
    }
}
