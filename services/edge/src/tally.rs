//! Turns the outcomes of an attempt's requests into reports about its members.

use std::collections::HashSet;

use tocsin_bus::{Recipient, Report, Slot, Stage, Ticket};
use tocsin_mcptt::{McpttId, PublicIdentity};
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
    /// Set if the member also has a client at another identity.
    identity: Option<PublicIdentity>,
    state: State,
}

/// One entry per request, in the order of the flight.
pub struct Tally {
    ticket: Ticket,
    entries: Vec<Entry>,
    /// Members with a client that an earlier attempt has reached.
    told: Vec<Slot>,
    /// Those whose 2xx came after the permit had run out, when a later message may already have gone to them.
    pub reached_late: Vec<McpttId>,
}

impl Tally {
    pub fn new(ticket: Ticket) -> Self {
        Self { ticket, entries: Vec::new(), told: Vec::new(), reached_late: Vec::new() }
    }

    pub fn expect(&mut self, recipient: &Recipient) {
        self.entries.push(Entry {
            slot: recipient.slot,
            user: recipient.user.clone(),
            identity: recipient.has_siblings.then(|| recipient.to.clone()),
            state: State::Unanswered,
        });
    }

    pub fn skip(&mut self, recipient: &Recipient) {
        self.told.push(recipient.slot);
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

    /// An identity is reached when one of its contacts is, and a member when each of their identities is.
    ///
    /// A request that `is_unread`, by its index, counts as held: a stalled peer will act on it when it wakes.
    pub fn report(&self, stage: Stage, is_unread: impl Fn(usize) -> bool) -> Report {
        let slots = |is_meant: fn(State) -> bool| {
            self.entries.iter().filter(move |entry| is_meant(entry.state)).map(|entry| entry.slot)
        };
        let open: HashSet<Slot> = slots(|state| matches!(state, State::Unanswered | State::Held)).collect();
        let mut report = Report::default();
        report.ticket = self.ticket.clone();
        report.stage = stage;
        let siblings = |is_reached: bool| {
            let entries = self.entries.iter().filter(move |entry| (entry.state == State::Reached) == is_reached);
            entries.filter_map(|entry| Some((entry.slot, entry.identity.clone()?)))
        };
        let answered: HashSet<(Slot, PublicIdentity)> = siblings(true).collect();
        let lacking: HashSet<Slot> =
            siblings(false).filter(|it| !answered.contains(it)).map(|(slot, _)| slot).collect();
        let told = || self.told.iter().copied();
        report.reached =
            slots(|state| state == State::Reached).chain(told()).filter(|slot| !lacking.contains(slot)).collect();
        report.reached_in_part = answered.into_iter().filter(|(slot, _)| lacking.contains(slot)).collect();
        report.told.clone_from(&self.told);
        report.refused = slots(|state| state == State::Refused).collect();
        report.settled = slots(|_| true).chain(told()).filter(|slot| !open.contains(slot)).collect();
        let held =
            self.entries.iter().enumerate().filter(|(index, entry)| entry.state == State::Held || is_unread(*index));
        report.held = held.map(|(_, entry)| entry.slot).collect();
        report.reached_late.clone_from(&self.reached_late);
        report
    }
}
