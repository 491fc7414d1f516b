//! The bystanders of a [`Cast`](super::cast::Cast) as members of large alerts: what each of them shows.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use crate::cast;
use crate::rig::value;

const SHOWS: u8 = 1;
const TOLD_OF_END: u8 = 2;

#[derive(Default)]
pub struct Onlookers {
    /// Whether they leave every notification unanswered.
    pub are_silent: bool,
    members: usize,
    /// For each originator and member.
    states: Vec<AtomicU8>,
    /// How many of those states there have been: alerts, cancellations, and alerts after their cancellation.
    pub alerted: AtomicUsize,
    pub told_of_end: AtomicUsize,
    pub out_of_order: AtomicUsize,
    pub notifications: AtomicUsize,
    pub adhoc_group: OnceLock<String>,
}

impl Onlookers {
    /// So many members, of whom the first so many raise alerts.
    pub fn new(members: usize, originators: usize) -> Self {
        let states = std::iter::repeat_with(AtomicU8::default).take(members * originators).collect();
        Self { members, states, ..Self::default() }
    }

    pub fn silent() -> Self {
        Self { are_silent: true, ..Self::default() }
    }

    pub fn take(&self, member: usize, body: &[u8]) -> Option<()> {
        self.notifications.fetch_add(1, Relaxed);
        if memchr::memmem::find(body, b"-rcvd").is_some() {
            let group = value(body, "mcptt-calling-group-id")?;
            return self.adhoc_group.set(group.into()).ok();
        }
        let (_, originator) = cast::place(value(body, "mcptt-calling-user-id")?.as_bytes())?;
        let state = self.states.get(originator * self.members + member).filter(|_| member != originator)?;
        let heard = if value(body, "alert-ind")? == "true" { SHOWS } else { TOLD_OF_END };
        let count = match (state.swap(heard, Relaxed), heard) {
            (before, _) if before == heard => return None,
            (TOLD_OF_END, _) => &self.out_of_order,
            (_, SHOWS) => &self.alerted,
            _ => &self.told_of_end,
        };
        count.fetch_add(1, Relaxed);
        Some(())
    }
}
