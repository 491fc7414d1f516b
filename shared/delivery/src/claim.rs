//! Starting an attempt, without letting a member's messages overtake each other.
//!
//! Two rules keep the order, for each member and topic:
//!
//! 1. A newer message *replaces* an older one that says no more. The older one is no longer owed.
//! 2. A newer message *waits* while an older one is still owed, or may still arrive.

use std::collections::HashMap;

use tocsin_mcptt::McpttId;

use crate::timing::{LONGEST_BACKOFF, Micros, RECHECK};
use crate::{Batch, Slot, Slots, State, Work, Write};

/// Attempts for a member who keeps being heard from, and never answers, put off the retries of the others. So one attempt
/// in this many is for everyone.
const EVERYONE_EVERY: i32 = 8;

/// What the store has on one batch, at one instant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reading {
    /// The store's clock.
    pub now: Micros,
    /// Every edge has reported on the attempts whose leases ended by then.
    pub reported_until: Micros,
    /// The batch.
    pub batch: Batch,
    /// At least those of its group that share a topic and a member with it.
    pub neighbours: Vec<Batch>,
}

impl Reading {
    /// The neighbours that may have members who wait for this batch.
    pub fn newer(&self) -> impl Iterator<Item = &Batch> {
        self.neighbours.iter().filter(|other| other.sequence > self.batch.sequence)
    }
}

/// The right to make one attempt at a batch, once its writes are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    /// The attempt's number.
    pub attempt: i32,
    /// Those to send it to.
    pub members: Slots,
    /// When its lease ends, by the store's clock.
    pub leased_until: Micros,
}

/// What comes of looking at a batch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Claimed {
    /// To be stored all together, or not at all.
    pub writes: Vec<Write>,
    /// Set if an attempt is to start.
    pub claim: Option<Claim>,
    /// To be scheduled, each after so long.
    pub next: Vec<(Work, Micros)>,
}

/// Decides to whom a batch can be sent now.
pub fn claim(reading: &Reading, work: &Work) -> Claimed {
    let Reading { now, reported_until, ref batch, ref neighbours } = *reading;
    let mut claimed = Claimed::default();
    if batch.state.leased_until > now {
        claimed.next.extend(work.ends_backoff.then(|| (work.clone(), batch.state.leased_until - now)));
        return claimed;
    }
    let (mut state, unreported) = batch.state_at(now, reported_until);
    let slots: HashMap<&McpttId, Slot> = batch.members.iter().zip(0..).filter(|_| !neighbours.is_empty()).collect();
    let mut waiting = Slots::NONE;
    for other in neighbours {
        // Each member of both, with their slot in the other batch and in this one.
        let both: Vec<(Slot, Slot)> =
            (0..).zip(&other.members).filter_map(|(theirs, member)| Some((theirs, *slots.get(member)?))).collect();
        if other.sequence > batch.sequence && other.message.replaces(&batch.message) {
            state.pending = state.pending - both.iter().map(|(_, own)| *own).collect();
        } else if other.sequence < batch.sequence && !both.is_empty() {
            waiting = waiting | follow(reading, other, &both, &mut claimed);
        }
    }
    if batch.message.is_recall {
        state.pending = Slots::NONE;
    }

    let is_due = state.due_at <= now;
    let members = match work.only {
        _ if !is_due && state.failures > 0 && !work.ends_backoff => Slots::NONE,
        Some(only) if state.attempt % EVERYONE_EVERY != 0 => (state.pending - waiting) & only,
        _ => state.pending - waiting,
    };
    if !members.is_empty() {
        state = state.with_attempt(members, now);
        claimed.claim = Some(Claim { attempt: state.attempt, members, leased_until: state.leased_until });
    } else if is_due && work.only.is_none() {
        state.due_at = now + ((now - batch.created_at) / 4).clamp(RECHECK, LONGEST_BACKOFF);
    }
    claimed.writes.extend(batch.write(state, unreported));
    claimed
}

/// Applies both rules to an older batch, and gives the members of the newer one who have to wait for it.
fn follow(reading: &Reading, older: &Batch, both: &[(Slot, Slot)], claimed: &mut Claimed) -> Slots {
    let (newer, (mut state, unreported)) = (&reading.batch, older.state_at(reading.now, reading.reported_until));
    let shared: Slots = both.iter().map(|(theirs, _)| *theirs).collect();
    if newer.message.replaces(&older.message) {
        state.pending = state.pending - shared;
    }
    let ahead = (state.pending | may_arrive(&state, newer)) & shared;
    if !ahead.is_empty() && !std::mem::replace(&mut state.is_followed, true) && !(state.pending & shared).is_empty() {
        // Its back-off must not delay the newer one.
        claimed.next.push((older.work().at_once(), 0));
    }
    claimed.writes.extend(older.write(state, unreported));
    both.iter().filter(|(theirs, _)| ahead.has(*theirs)).map(|(_, own)| *own).collect()
}

/// The members whom an older message could still reach after a newer one.
///
/// An alert does not wait on mere suspicion. Should the older message come last, the alert is sent again.
fn may_arrive(older: &State, newer: &Batch) -> Slots {
    let at_next_hop = older.at_next_hop.values().filter(|it| it.unreported_at.is_none() || !newer.message.raises);
    at_next_hop.fold(older.in_flight, |all, it| all | it.members)
}
