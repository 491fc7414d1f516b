//! What an edge's report does to a batch.

use crate::timing::{FIRST_BACKOFF, LEASE, LONGEST_BACKOFF, Micros, NETWORK_DELAY, RENEW_BELOW, TIMER_F};
use crate::{AtNextHop, Batch, Slots, State, Work, Write};

/// How far an attempt has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Answers are outstanding, and the edge asks for a [`Renewal`].
    Running,
    /// The edge sends no more. It reports again if answers come late.
    Over,
}

/// All that an edge knows of an attempt. Reports may be repeated, and may overtake each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Report {
    /// How far it has come.
    pub stage: Stage,
    /// Members who are owed the message no longer.
    pub reached: Slots,
    /// Members with no request outstanding, whatever the outcome.
    pub settled: Slots,
    /// Members whose request a proxy still has, or whose connection has stalled before it.
    pub at_next_hop: Slots,
    /// Counts the attempt's reports, from the first in which anybody is `at_next_hop`.
    pub revision: u16,
}

impl Report {
    /// Whether every member of a batch of this size has answered. That is the usual end of an attempt, and the store
    /// can act on it without reading the batch: see [`Store::remove_if_finished`](crate::model::Store::remove_if_finished).
    pub fn finishes(&self, size: usize) -> bool {
        self.reached & self.settled == Slots::all(size)
    }
}

/// Leave for a running attempt to go on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Renewal {
    /// The members who still need this message.
    pub wanted: Slots,
    /// For how long, counted from when the edge asked.
    pub length: Micros,
}

/// What follows from a report.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Settled {
    /// The change to the batch, if there is one.
    pub write: Option<Write>,
    /// The answer to the edge, once that is stored.
    pub renewal: Renewal,
    /// Set if the batch has members who had to wait, and is to be looked at again.
    pub next: Option<Work>,
    /// Whether newer batches may have members who no longer have to wait.
    pub frees_newer: bool,
}

/// Records a report on the attempt of this number. The batch's members are not looked at.
///
/// A running attempt has its lease renewed, and one that is over sets the time of the next.
pub fn settle(batch: &Batch, attempt: i32, report: &Report, now: Micros) -> Settled {
    let (mut state, mut settled) = (batch.state.clone(), Settled::default());
    state.pending = state.pending - report.reached;
    note_next_hop(&mut state, attempt, report, now);
    // An attempt whose lease has run out is still the current one, until a claim has seen that.
    let is_current = state.attempt == attempt && !state.in_flight.is_empty();
    match report.stage {
        Stage::Running if is_current => {
            state.in_flight = state.in_flight - report.settled;
            if state != batch.state || state.leased_until - now < RENEW_BELOW {
                (state.leased_until, state.due_at) = (now + LEASE, now + LEASE);
            }
            let length = state.leased_until - now - NETWORK_DELAY;
            settled.renewal = Renewal { wanted: state.in_flight & state.pending, length };
            // Nobody is left to wait for, whatever the edge still runs.
            if state.in_flight.is_empty() {
                end_attempt(batch, &mut state, now);
            }
        }
        Stage::Over if is_current => end_attempt(batch, &mut state, now),
        _ => {}
    }
    let has_ended = is_current && state.in_flight.is_empty();
    settled.next = (has_ended && state.due_at <= now && !state.pending.is_empty())
        .then(|| Batch { state: state.clone(), ..batch.clone() }.work());
    let ahead =
        |state: &State| state.at_next_hop.values().fold(state.pending | state.in_flight, |all, it| all | it.members);
    settled.frees_newer = state.is_followed && ahead(&state) != ahead(&batch.state);
    settled.write = batch.write(state, Slots::NONE);
    settled
}

fn note_next_hop(state: &mut State, attempt: i32, report: &Report, now: Micros) {
    state.at_next_hop.retain(|_, it| it.until > now);
    match (report.stage, state.at_next_hop.get_mut(&attempt)) {
        // A running attempt may yet leave any of its open requests there.
        (Stage::Running, Some(known)) => known.members = known.members - report.settled,
        (Stage::Running, None) => {}
        (Stage::Over, Some(known)) if known.revision > report.revision => {}
        (Stage::Over, _) if report.at_next_hop.is_empty() && report.revision == 0 => {
            state.at_next_hop.remove(&attempt);
        }
        // The entry stays even if it names nobody, so that an older report cannot bring anybody back.
        (Stage::Over, known) => {
            let until = known.filter(|it| it.unreported_at.is_none()).map_or(now + TIMER_F, |it| it.until);
            let (members, revision) = (report.at_next_hop, report.revision);
            state.at_next_hop.insert(attempt, AtNextHop { members, until, revision, unreported_at: None });
        }
    }
}

fn end_attempt(batch: &Batch, state: &mut State, now: Micros) {
    let has_failed = !(batch.state.in_flight & state.pending).is_empty();
    (state.in_flight, state.leased_until, state.due_at) = (Slots::NONE, now, now);
    if has_failed {
        // What has a lifetime is less urgent than a standing alert, and waits up to a tenth of its age.
        let by_age = batch.message.lifetime.map_or(0, |_| (now - batch.created_at) / 10);
        state.due_at += (FIRST_BACKOFF << state.failures.min(20)).min(LONGEST_BACKOFF.max(by_age));
        state.failures += 1;
    }
}
