//! Leases, reports and retries.

pub use crate::{MILLISECOND, Micros, SECOND, TIMER_F, duration};

/// For how long a batch belongs to one attempt after its claim. Members wait this long if a replica dies with it.
pub const FIRST_LEASE: Micros = 1100 * MILLISECOND;
/// And for how long after each renewal.
pub const LEASE: Micros = 2 * SECOND;
/// An edge stops sending this long before the lease ends, so that its last datagram has arrived by then.
pub const NETWORK_DELAY: Micros = 500 * MILLISECOND;
/// With less time than this left to send, an edge asks for a renewal first.
pub const LEAST_TIME_TO_SEND: Micros = 300 * MILLISECOND;
/// When an edge reports on an unfinished attempt. That is just before each UDP retransmission, so that a message
/// which has been replaced is not sent again.
pub const REPORTS_AT: [Micros; 5] =
    [100 * MILLISECOND, 400 * MILLISECOND, 1400 * MILLISECOND, 2400 * MILLISECOND, 3400 * MILLISECOND];
/// How long an edge waits for the answer to a report.
pub const REPORT_TIMEOUT: Micros = 900 * MILLISECOND;
/// A report that brings no news renews the lease only if less than this is left of it.
pub const RENEW_BELOW: Micros = 1550 * MILLISECOND;
/// How long an attempt waits for members who do not answer.
pub const ATTEMPT: Micros = 4 * SECOND;
/// An edge that has written a batch gives its room back after this, without waiting for slow clients.
pub const ROOM_KEPT_FOR: Micros = 20 * MILLISECOND;
/// A batch that everyone has answered is removed this much later at most, together with its group's others.
pub const FINISH_TOGETHER_WITHIN: Micros = 10 * MILLISECOND;

/// The wait after a first failed attempt. It doubles with each further one.
pub const FIRST_BACKOFF: Micros = 500 * MILLISECOND;
/// The longest wait of a standing alert, while the retry budget lasts.
pub const LONGEST_BACKOFF: Micros = 8 * SECOND;
/// How soon a batch that waits is looked at again, should the event that ends its wait be lost.
pub const RECHECK: Micros = SECOND;
/// How often a replica looks for batches that are due.
pub const POLL: Micros = 200 * MILLISECOND;

/// How often an edge checks in.
pub const CHECK_IN_EVERY: Micros = 500 * MILLISECOND;
/// An edge starts no attempt if its last check-in is older than this.
pub const CHECK_IN_VALID_FOR: Micros = 5 * SECOND;
/// This long after its last check-in, nothing that an edge has sent can still be on its way.
pub const EDGE_FORGOTTEN_AFTER: Micros = CHECK_IN_VALID_FOR + REPORT_TIMEOUT + ATTEMPT + TIMER_F;

/// How often a replica reads the spare stream.
pub const READ_SPARE_EVERY: Micros = 500 * MILLISECOND;
/// It sends an alert from there only if it has seen that alert's entry so lately.
pub const ENTRY_SEEN_FOR: Micros = 1500 * MILLISECOND;
/// The stream counts as usable if it has been read so lately. Electing a new leader takes JetStream about as long.
pub const SPARE_USABLE_FOR: Micros = 10 * SECOND;
/// While JetStream does not answer, an entry that may be there holds up its group's cancellations for this long. A
/// JetStream that stays broken must not do so for ever.
pub const ENTRY_SUSPECTED_FOR: Micros = 60 * SECOND;

const _: () = {
    // By then, nothing that the entry's holder has sent can still be on its way.
    assert!(ENTRY_SEEN_FOR + LEASE + TIMER_F < ENTRY_SUSPECTED_FOR && SPARE_USABLE_FOR < ENTRY_SUSPECTED_FOR);
    assert!(2 * READ_SPARE_EVERY < ENTRY_SEEN_FOR);
    // The first retry starts within the five seconds that are promised.
    assert!(ATTEMPT + FIRST_BACKOFF + POLL < 5 * SECOND && LEASE + POLL < 5 * SECOND);
    // A proxy that still has a request says so within 3.5 s (RFC 4320 4.1), and the attempt hears that.
    assert!(ATTEMPT > 3500 * MILLISECOND);
    // Members have an alert within 1.5 s, even if a replica dies with it.
    assert!(FIRST_LEASE + POLL < 1400 * MILLISECOND);
    assert!(REPORTS_AT[0] < LEAST_TIME_TO_SEND && LEAST_TIME_TO_SEND < FIRST_LEASE - NETWORK_DELAY);
    assert!(FINISH_TOGETHER_WITHIN < ROOM_KEPT_FOR && ROOM_KEPT_FOR < REPORTS_AT[0]);
    assert!(FIRST_LEASE < RENEW_BELOW && RENEW_BELOW < LEASE);
    assert!(2 * CHECK_IN_EVERY + REPORT_TIMEOUT < CHECK_IN_VALID_FOR);
    // Each report comes while the edge may still send, even if the one before it did not renew the lease.
    let mut index = 1;
    while index < REPORTS_AT.len() {
        assert!(REPORTS_AT[index] - REPORTS_AT[index - 1] < RENEW_BELOW - NETWORK_DELAY);
        index += 1;
    }
    assert!(REPORTS_AT[index - 1] < ATTEMPT && ATTEMPT - REPORTS_AT[index - 1] < RENEW_BELOW - NETWORK_DELAY);
};
