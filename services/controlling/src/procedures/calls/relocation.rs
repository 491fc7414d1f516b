//! A call moves to another media replica, and each participant is offered its address (RFC 3264 8.3.1).

use uuid::Uuid;

use super::Draft;
use crate::decision::Decision;
use crate::group::Group;
use crate::talk::{Errand, Phase};

/// Changes nothing unless the call is at that replica, and there are ports elsewhere.
pub fn leave(group: &Group, replica: Uuid) -> Decision {
    let mut draft = Draft::new(group, Decision::accept());
    let is_there = group.talk.relay().is_some_and(|relay| relay.replica == replica);
    if let Some(session) = draft.talk.session.as_mut().filter(|_| is_there && group.has_ports) {
        session.relay = None;
        for leg in draft.talk.legs.iter_mut().filter(|leg| leg.phase != Phase::Leaving) {
            // The floor starts idle there. A caller who has not been answered yet learns the address from the answer.
            leg.ports = None;
            if leg.phase == Phase::Calling {
                continue;
            }
            (leg.implicit_requests, leg.is_moving) = (0, true);
            if !leg.queue.iter().any(|errand| matches!(errand, Errand::Invite { .. } | Errand::Reinvite(_))) {
                leg.queue.push_back(Errand::Reinvite(Box::default()));
            }
        }
    }
    draft.finish()
}
