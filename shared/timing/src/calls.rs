//! What the controlling function, the edges and the media service expect of each other during a call.

use crate::delivery::POLL;
use crate::{MILLISECOND, Micros, SECOND, TIMER_F, requests};

/// A little over Timers B, F and H.
pub const TRANSACTION: Micros = 34 * SECOND;
/// How long a member's client may ring.
pub const RING_FOR: Micros = 30 * SECOND;
/// How long an initiator waits for a first match of the criteria, here or at a partner.
pub const DETERMINE_FOR: Micros = 4 * SECOND;
/// How long an edge holds a caller's INVITE.
pub const HOLD_INVITE_FOR: Micros = 60 * SECOND;
/// A member who has not answered an INVITE by then is told of its alert by MESSAGE.
pub const TELL_OTHERWISE_AFTER: Micros = 4 * SECOND;
/// How often to see that an edge still runs a request.
pub const CHECK_EVERY: Micros = 2 * SECOND;
/// An edge that runs a request says so at once, and the others keep silent.
pub const RUNNING_WITHIN: Micros = 700 * MILLISECOND;

/// How long the controlling function waits for the media service.
pub const MEDIA_WITHIN: Micros = 700 * MILLISECOND;
/// How often the media service is reminded of a call, which also shows whether it still has it.
pub const REMIND_EVERY: Micros = 5 * SECOND;
/// Without a reminder for this long, the media service doubts that the call is still its own.
pub const CURRENT_FOR: Micros = 7 * SECOND;
/// Ports that no state of the call has named this long after they were reserved are given back.
pub const RESERVED_FOR: Micros = 8 * SECOND;

const _: () = {
    assert!(TRANSACTION > TIMER_F && DETERMINE_FOR + RING_FOR < HOLD_INVITE_FOR);
    // The MESSAGE sets out within the five seconds that are promised.
    assert!(TELL_OTHERWISE_AFTER + POLL < 5 * SECOND);
    assert!(RUNNING_WITHIN < CHECK_EVERY);
    // An alert whose call gets no ports, even by displacing others, can still be stored in time.
    assert!(2 * MEDIA_WITHIN < requests::WORK.as_micros() as Micros);
    assert!(REMIND_EVERY + POLL + MEDIA_WITHIN < CURRENT_FOR);
    // Ports last until the first reminder, should the state that follows their commit be lost.
    assert!(REMIND_EVERY + POLL + 2 * MEDIA_WITHIN < RESERVED_FOR);
};
