//! How a replica finds out that the database, NATS or another replica is gone, and how soon.

use std::time::Duration;

use crate::is_rising;
use crate::requests::{SPARE_AFTER, WORK};

/// The longest pause between a process's tries to reach NATS again.
pub const RECONNECT_EVERY: Duration = Duration::from_millis(500);

/// How often a replica asks for the versions of the directory and the rosters.
pub const POLL_DIRECTORY_EVERY: Duration = Duration::from_millis(200);
/// A directory whose version was last confirmed longer ago than this is not current.
pub const DIRECTORY_CURRENT_FOR: Duration = Duration::from_millis(900);
/// A statement or a new connection that takes this long shows that the delay is the database's.
pub const SLOW_STATEMENT: Duration = Duration::from_millis(500);

/// How often a process checks that the database takes writes.
pub const CHECK_WRITES_EVERY: Duration = Duration::from_secs(1);
/// A check that only runs out of time, as it may under load, leaves the last one standing for this long.
pub const WRITE_CHECK_VALID_FOR: Duration = Duration::from_secs(5);

/// For how long a replica of the determination service keeps its share of the criteria without a heartbeat.
pub const DETERMINER_LEASE: Duration = Duration::from_secs(2);
/// How often it renews that.
pub const DETERMINER_HEARTBEAT: Duration = Duration::from_millis(400);

/// How often a media replica with calls is asked for a sign of life, and how long it has to give one.
pub const ASK_MEDIA_EVERY: Duration = Duration::from_millis(400);
/// Its calls move once it has missed so many.
pub const MEDIA_MAY_MISS: u32 = 4;
/// A media replica that says that it lacks a call, or is not there, is asked once more after this.
pub const CONFIRM_MEDIA_LOST_AFTER: Duration = Duration::from_secs(2);

const _: () = {
    // One late poll does not make the database count as away, and an alert does not wait for that to be noticed.
    assert!(is_rising(&[POLL_DIRECTORY_EVERY.saturating_add(SLOW_STATEMENT), DIRECTORY_CURRENT_FOR, SPARE_AFTER]));
    assert!(is_rising(&[CHECK_WRITES_EVERY.saturating_add(WORK), WRITE_CHECK_VALID_FOR]));
    assert!(is_rising(&[DETERMINER_HEARTBEAT.saturating_mul(3), DETERMINER_LEASE]));
    // A media replica that is only reconnecting to NATS keeps its calls.
    let reconnecting = RECONNECT_EVERY.saturating_mul(2);
    assert!(is_rising(&[reconnecting, ASK_MEDIA_EVERY.saturating_mul(MEDIA_MAY_MISS - 1), CONFIRM_MEDIA_LOST_AFTER]));
};
