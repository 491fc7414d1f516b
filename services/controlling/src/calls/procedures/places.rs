//! How many can be in a call, and who gives way.

use tocsin_bus::{SipResponse, SocketAddress};
use tocsin_mcptt::{Urgency, Warning};

use super::Draft;
use crate::calls::leg::{Leg, Phase};
use crate::decision::Refusal;

/// The most participants in one call.
const MAX_PARTICIPANTS: usize = 1000;
/// With those who are being hung up on.
const MAX_LEGS: usize = 2 * MAX_PARTICIPANTS;

impl Draft<'_> {
    pub(super) fn has_place(&self) -> bool {
        let own = self.group.definition.as_ref().and_then(|it| it.document.max_participants).filter(|most| *most > 0);
        let (most, legs) = (own.map_or(MAX_PARTICIPANTS, |own| MAX_PARTICIPANTS.min(own as usize)), &self.call.legs);
        legs.len() < most || (legs.len() < MAX_LEGS && legs.len() - self.call.legs_in(Phase::Leaving).count() < most)
    }

    /// In a full call, someone in need takes the place of one who is not: of one who still rings, or else of the last to
    /// have come (TS 24.379 10.1.2.4.1.1). So does a dispatcher in an urgent call. A required member, a
    /// dispatcher and a gateway stay.
    pub(super) fn find_place(&mut self, asked: Urgency, is_dispatcher: bool) -> Result<(), Refusal> {
        let asked = if is_dispatcher { asked.max(self.urgency()) } else { asked };
        if !self.has_place() && asked != Urgency::Normal {
            let required = self.group.definition.as_ref().and_then(|it| it.document.required.as_ref());
            let gives_way = |leg: &Leg| {
                matches!(leg.phase, Phase::Invited | Phase::Joined)
                    && self.call.urgent_users.get(&leg.user).is_none_or(|own| *own < asked)
                    && !required.is_some_and(|required| required.contains(&leg.user))
                    && !self.group.radio_users.contains(&leg.user)
                    && SocketAddress::named_by(&leg.dialog.target).is_none()
            };
            let candidates = self.call.legs.iter().enumerate().filter(|(_, leg)| gives_way(leg));
            if let Some((index, _)) = candidates.max_by_key(|(_, leg)| (leg.phase == Phase::Invited, leg.id)) {
                self.hang_up(index, SipResponse::new(480));
            }
        }
        if self.has_place() { Ok(()) } else { Err(Warning::TooManyParticipants.into()) }
    }
}
