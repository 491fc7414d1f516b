//! The rules of delivery: who is owed which message, in which order, and when it is tried again.
//!
//! Nothing here does I/O, reads a clock or draws a random number. The services drive it, and so does the simulator in
//! this crate's tests.
//!
//! A message is stored as [`Batch`]es of members. One attempt to deliver a batch goes like this:
//!
//! 1. A replica's [`Scheduler`] picks the batch, once there is room to send it.
//! 2. [`claim`] compares it with the other batches on its topics, and leases it for the members who need not wait.
//! 3. An edge sends the requests, and keeps track of them in a [`Sending`].
//! 4. [`settle`] takes each of the edge's [`Report`]s, and sets the time of the next attempt.
//!
//! Steps 2 and 4 give [`Write`]s, which the store applies all together, and only if none of their batches has changed.

mod batch;
mod check_in;
mod claim;
pub mod model;
mod report;
mod scheduler;
mod sending;
mod slots;
pub mod spare;

pub use batch::{AtNextHop, Batch, Destination, Message, State, Write};
pub use check_in::CheckIns;
pub use claim::{Claim, Claimed, Reading, claim};
pub use report::{Renewal, Report, Settled, Stage, settle};
pub use scheduler::{Limits, Priority, Reservation, Scheduler, Work};
pub use sending::{Answer, Sending};
pub use slots::{BATCH_SIZE, Slot, Slots};
pub use tocsin_timing::delivery as timing;
