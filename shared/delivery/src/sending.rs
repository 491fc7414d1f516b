//! An edge's side of one attempt: what has become of each request, and when that is reported.
//!
//! Its instants are those of any clock that does not go back.

use crate::timing::{ATTEMPT, Micros, REPORTS_AT};
use crate::{Renewal, Report, Slot, Slots, Stage};

/// What has become of one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// Nothing yet.
    None,
    /// A 1xx: a proxy has it, and is still trying.
    Provisional,
    /// A 2xx.
    Reached,
    /// 403 or 404.
    Refused,
    /// Any other final response, or none can come.
    Failed,
}

impl Answer {
    fn is_open(self) -> bool {
        matches!(self, Self::None | Self::Provisional)
    }
}

/// The requests of one attempt. A member with several clients has several.
#[derive(Debug, Clone)]
pub struct Sending {
    requests: Vec<(Slot, Answer)>,
    started_at: Micros,
    send_until: Micros,
    revision: u16,
}

impl Sending {
    /// With a request for each of these members, which may be sent until the given instant.
    pub fn new(members: impl IntoIterator<Item = Slot>, now: Micros, send_until: Micros) -> Self {
        let requests = members.into_iter().map(|slot| (slot, Answer::None)).collect();
        Self { requests, started_at: now, send_until, revision: 0 }
    }

    /// After this instant nothing may be sent, not even a retransmission.
    pub fn send_until(&self) -> Micros {
        self.send_until
    }

    /// Takes an answer. Gives `true` for a 2xx so late that its request may have come after a newer message.
    pub fn record(&mut self, request: usize, answer: Answer, now: Micros) -> bool {
        self.requests[request].1 = answer;
        answer == Answer::Reached && now > self.send_until
    }

    /// Each request's member and answer.
    pub fn requests(&self) -> &[(Slot, Answer)] {
        &self.requests
    }

    /// Whether every request has its final answer.
    pub fn is_complete(&self) -> bool {
        !self.requests.iter().any(|(_, answer)| answer.is_open())
    }

    /// When the next report is due, unless the attempt is complete sooner, and what its stage is.
    pub fn next_report(&self, now: Micros) -> (Micros, Stage) {
        let running = REPORTS_AT.into_iter().map(|after| self.started_at + after).find(|at| *at > now);
        running.map_or((self.started_at + ATTEMPT, Stage::Over), |at| (at, Stage::Running))
    }

    /// What is known now. A report that the attempt is over ends the sending.
    ///
    /// A request `is_unread` if the peer of its connection has answered neither it nor any that was written after it.
    pub fn report(&mut self, stage: Stage, now: Micros, is_unread: impl Fn(usize) -> bool) -> Report {
        let members = |is_meant: &dyn Fn(usize, Answer) -> bool| -> Slots {
            let meant = self.requests.iter().enumerate().filter(|(index, (_, answer))| is_meant(*index, *answer));
            meant.map(|(_, (slot, _))| *slot).collect()
        };
        let reached = members(&|_, answer| answer == Answer::Reached);
        let settled = members(&|_, _| true) - members(&|_, answer| answer.is_open());
        let at_next_hop = members(&|index, answer| {
            stage == Stage::Over && (answer == Answer::Provisional || (answer == Answer::None && is_unread(index)))
        });
        if stage == Stage::Over {
            self.send_until = self.send_until.min(now);
        }
        if self.revision > 0 || !at_next_hop.is_empty() {
            self.revision = self.revision.saturating_add(1);
        }
        Report { stage, reached, settled, at_next_hop, revision: self.revision }
    }

    /// Takes the answer to a report that was sent at `asked_at`. Gives the requests that are not to be sent again.
    pub fn renew(&mut self, renewal: Renewal, asked_at: Micros) -> Vec<usize> {
        if !renewal.wanted.is_empty() {
            self.send_until = asked_at + renewal.length;
        }
        (0..self.requests.len()).filter(|index| !renewal.wanted.has(self.requests[*index].0)).collect()
    }
}
