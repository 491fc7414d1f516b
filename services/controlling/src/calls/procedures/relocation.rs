//! A call moves to another media replica, and each participant is offered its address (RFC 3264 8.3.1).

use uuid::Uuid;

use super::Draft;
use crate::calls::leg::{Leg, Phase};
use crate::decision::Decision;
use crate::group::Group;

/// Changes nothing unless the call is at that replica, and there are ports elsewhere.
pub fn leave(group: &Group, replica: Uuid) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    let is_there = group.call.relay().is_some_and(|relay| relay.replica == replica);
    if let Some(session) = draft.call.session.as_mut().filter(|_| is_there && group.has_ports) {
        session.relay = None;
        draft.call.legs.iter_mut().filter(|leg| leg.phase != Phase::Leaving).for_each(Leg::move_media);
    }
    draft.finish()
}
