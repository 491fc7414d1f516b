//! Turns the outcomes of an attempt's requests into reports about its members.

use std::collections::HashSet;

use tocsin_bus::{Recipient, Report, Slot, Stage, Ticket};
use tocsin_mcptt::McpttId;
use tocsin_sip::Progress;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Unanswered,
    /// The next hop has sent a provisional response.
    Held,
    Reached,
    /// 403 or 404.
    Refused,
    Failed,
}

struct Entry {
    slot: Slot,
    user: McpttId,
    state: State,
}

/// One entry per request, in the order of the flight.
pub struct Tally {
    ticket: Ticket,
    entries: Vec<Entry>,
    /// Those whose 2xx came after the permit had run out, when a later message may already have gone to them.
    pub reached_late: Vec<McpttId>,
}

impl Tally {
    pub fn new(ticket: Ticket) -> Self {
        Self { ticket, entries: Vec::new(), reached_late: Vec::new() }
    }

    pub fn expect(&mut self, recipient: &Recipient) {
        self.entries.push(Entry { slot: recipient.slot, user: recipient.user.clone(), state: State::Unanswered });
    }

    pub fn record(&mut self, index: usize, progress: &Progress, is_late: bool) {
        let entry = &mut self.entries[index];
        entry.state = match progress {
            Progress::Provisional(_) => State::Held,
            Progress::Final(200..300) => {
                self.reached_late.extend(is_late.then(|| entry.user.clone()));
                State::Reached
            }
            Progress::Final(status) => {
                tracing::debug!(user = %entry.user, status, "a notification was refused");
                if matches!(status, 403 | 404) { State::Refused } else { State::Failed }
            }
            Progress::Failed(error) => {
                tracing::debug!(user = %entry.user, %error, "a notification got no answer");
                State::Failed
            }
        };
    }

    pub fn count(&self, state: State) -> usize {
        self.entries.iter().filter(|entry| entry.state == state).count()
    }

    pub fn is_complete(&self) -> bool {
        self.count(State::Unanswered) + self.count(State::Held) == 0
    }

    /// The indices of the requests to members who are not among `wanted`.
    pub fn unwanted(&self, wanted: &[Slot]) -> Vec<usize> {
        let wanted: HashSet<&Slot> = wanted.iter().collect();
        (0..self.entries.len()).filter(|index| !wanted.contains(&self.entries[*index].slot)).collect()
    }

    /// A member with several contacts is reached when one of them is, and settled when all are.
    pub fn report(&self, stage: Stage) -> Report {
        let slots = |is_meant: fn(State) -> bool| {
            self.entries.iter().filter(move |entry| is_meant(entry.state)).map(|entry| entry.slot)
        };
        let open: HashSet<Slot> = slots(|state| matches!(state, State::Unanswered | State::Held)).collect();
        let mut report = Report::default();
        report.ticket = self.ticket.clone();
        report.stage = stage;
        report.reached = slots(|state| state == State::Reached).collect();
        report.refused = slots(|state| state == State::Refused).collect();
        report.settled = slots(|_| true).filter(|slot| !open.contains(slot)).collect();
        report.held = slots(|state| state == State::Held).collect();
        report.reached_late.clone_from(&self.reached_late);
        report
    }
}
