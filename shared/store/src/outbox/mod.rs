//! The outbox, for programs that were written against this module. Tocsin's services go by `tocsin_delivery` instead,
//! which adds flow control. The two work on the same rows, and may run side by side.
//!
//! A row holds one message for a batch of members. Two rules keep each member's messages in order:
//!
//! 1. A new message *overtakes* an older one whose topics it covers: the older one is no longer owed.
//! 2. A message *waits* while an older one that shares a topic is owed to the member, or may still be on its way.
//!
//! An attempt holds a lease, which the edge renews as it reports. The edge transmits nothing once its
//! [`PERMIT`] has run out, so when the longer lease has run out too, the attempt is no longer on its way.

mod attempt;
mod bits;
mod doubts;
mod finished;
mod plan;

use std::time::Duration;

pub use attempt::{
    Claim, Mark, Outcome, Settled, claim_due, due_groups, hasten, settle, settle_in_place, settle_marking,
};
pub use bits::Bits;
pub use doubts::Doubt;
pub use finished::Finished;
pub use plan::{BATCH_SIZE, BATCHES_JSON, Batch, Letter, Plan};

/// For how long an edge may transmit after a claim or a renewal.
pub const PERMIT: Duration = Duration::from_millis(1500);
/// For how long nobody else touches a batch after a claim or a renewal.
const LEASE: Duration = Duration::from_secs(2);
/// How soon a waiting batch is looked at again, should the report that frees it go astray.
const RECHECK: Duration = Duration::from_secs(1);
