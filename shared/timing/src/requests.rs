//! How long each process waits on the path of a request. Each waits longer than the one behind it, and the client hears
//! within five seconds.

use std::time::Duration;

use crate::is_rising;

/// How long a service works on one request before it gives up.
pub const WORK: Duration = Duration::from_secs(3);
/// How long a piece of work waits for a connection. With less time left, it would run out during its statement.
pub const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(2);
/// How long an alert waits for a statement that it can do without.
pub const WAIT_BRIEFLY: Duration = Duration::from_millis(400);
/// An alert that PostgreSQL has not stored after this goes to the spare stream.
pub const SPARE_AFTER: Duration = Duration::from_secs(1);
/// How long JetStream may take to answer.
pub const WAIT_FOR_STREAM: Duration = Duration::from_secs(1);
/// How long an edge waits for the response to a request that a service has it send.
pub const WAIT_FOR_PEER: Duration = Duration::from_millis(3700);
/// How long one service waits for another. After this, the request's sender has been told to try again.
pub const WAIT_FOR_SERVICE: Duration = Duration::from_secs(4);
/// How long an edge or the API waits for the first service.
pub const WAIT_AT_ENTRY: Duration = Duration::from_millis(4500);
/// When an edge passes an unanswered alert on again, because a replica may have died with it.
pub const SECOND_TRIES: [Duration; 4] =
    [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(3)];
/// For how long a request with the key of an accepted one is a repeat.
pub const REPEATS_WITHIN: Duration = Duration::from_mins(15);
/// How long one of a client's pending tasks may take, such as a NOTIFY.
pub const TASK: Duration = Duration::from_millis(4500);
/// For how long a user's pending tasks belong to one replica.
pub const TASK_LEASE: Duration = Duration::from_secs(6);

const _: () = {
    assert!(is_rising(&[WAIT_FOR_CONNECTION, WORK, WAIT_FOR_SERVICE, WAIT_AT_ENTRY, Duration::from_secs(5)]));
    assert!(is_rising(&[WAIT_FOR_PEER, WAIT_FOR_SERVICE, TASK, TASK_LEASE]));
    assert!(is_rising(&SECOND_TRIES) && is_rising(&[SECOND_TRIES[3], WAIT_FOR_SERVICE]));
    // Members have an alert within two seconds, even if PostgreSQL takes no writes.
    assert!(is_rising(&[WAIT_BRIEFLY.saturating_add(SPARE_AFTER), Duration::from_secs(2)]));
    assert!(is_rising(&[SPARE_AFTER.saturating_add(WAIT_FOR_STREAM), WORK]));
};
