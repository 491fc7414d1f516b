//! Turns the outcomes of an attempt's requests into reports about its members, who may have several clients.

use std::collections::HashSet;

use tocsin_bus::{Recipient, Report, Slot, Stage, Ticket};
use tocsin_delivery::timing::Micros;
use tocsin_delivery::{self as rules, Answer, Sending, Slots};
use tocsin_mcptt::{McpttId, PublicIdentity};
use tocsin_sip::Progress;

struct Client {
    slot: Slot,
    user: McpttId,
    /// Set if the member also has a client at another identity.
    identity: Option<PublicIdentity>,
}

/// Whom an attempt is for.
#[derive(Default)]
pub struct Clients {
    /// One for each request, in the order of the flight.
    expected: Vec<Client>,
    /// Members with a client that an earlier attempt has reached.
    told: Vec<Slot>,
}

impl Clients {
    pub fn expect(&mut self, recipient: &Recipient) {
        let identity = recipient.has_siblings.then(|| recipient.to.clone());
        self.expected.push(Client { slot: recipient.slot, user: recipient.user.clone(), identity });
    }

    pub fn skip(&mut self, recipient: &Recipient) {
        self.told.push(recipient.slot);
    }
}

pub struct Tally {
    ticket: Ticket,
    clients: Clients,
    pub sending: Sending,
    /// Those whose 2xx came so late that a newer message may have gone to them first, until that has been reported.
    reached_late: Vec<McpttId>,
}

impl Tally {
    pub fn new(ticket: Ticket, clients: Clients, now: Micros, send_until: Micros) -> Self {
        let sending = Sending::new(clients.expected.iter().map(|client| client.slot), now, send_until);
        Self { ticket, clients, sending, reached_late: Vec::new() }
    }

    /// The number of requests.
    pub fn len(&self) -> usize {
        self.clients.expected.len()
    }

    pub fn record(&mut self, index: usize, progress: &Progress, now: Micros) {
        let user = &self.clients.expected[index].user;
        let answer = match progress {
            Progress::Provisional(_) => Answer::Provisional,
            Progress::Final(200..300) => Answer::Reached,
            Progress::Final(status) => {
                tracing::debug!(%user, status, "a notification was refused");
                if matches!(status, 403 | 404) { Answer::Refused } else { Answer::Failed }
            }
            Progress::Failed(error) => {
                tracing::debug!(%user, %error, "a notification got no answer");
                Answer::Failed
            }
        };
        if self.sending.record(index, answer, now) {
            self.reached_late.push(user.clone());
        }
    }

    /// The first so many late answers have been reported.
    pub fn forget_late(&mut self, count: usize) {
        self.reached_late.drain(..count);
    }

    /// An identity is reached when one of its contacts is, and a member when each of their identities is.
    pub fn report(&mut self, stage: Stage, now: Micros, is_unread: impl Fn(usize) -> bool) -> Report {
        let ruled = if stage == Stage::Running { rules::Stage::Running } else { rules::Stage::Over };
        let known = self.sending.report(ruled, now, is_unread);
        let requests = || self.clients.expected.iter().zip(self.sending.requests().iter().map(|(_, answer)| *answer));
        let identities = |is_reached: bool| {
            let meant = requests().filter(move |(_, answer)| (*answer == Answer::Reached) == is_reached);
            meant.filter_map(|(client, _)| Some((client.slot, client.identity.clone()?)))
        };
        let answered: HashSet<(Slot, PublicIdentity)> = identities(true).collect();
        let lacking: Slots = identities(false).filter(|it| !answered.contains(it)).map(|(slot, _)| slot).collect();
        let told: Slots = self.clients.told.iter().copied().collect();
        let sent_to: Slots = requests().map(|(client, _)| client.slot).collect();

        let mut report = Report::default();
        (report.ticket, report.stage) = (self.ticket.clone(), stage);
        report.reached = ((known.reached | told) - lacking).iter().collect();
        report.reached_in_part = answered.into_iter().filter(|(slot, _)| lacking.has(*slot)).collect();
        report.told.clone_from(&self.clients.told);
        report.refused = requests().filter(|(_, answer)| *answer == Answer::Refused).map(|(it, _)| it.slot).collect();
        report.settled = (known.settled | (told - sent_to)).iter().collect();
        (report.held, report.held_revision) = (known.at_next_hop.iter().collect(), known.revision);
        report.reached_late.clone_from(&self.reached_late);
        report
    }
}
