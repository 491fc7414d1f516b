//! Gets ports for a call's new legs from the media service, before the call is committed.

use std::collections::HashMap;
use std::time::Instant;

use tocsin_bus::{Bus, Displace, Ports, Relay, Reserve};
use tocsin_timing::calls::MEDIA_WITHIN;
use tocsin_timing::duration;
use uuid::Uuid;

use super::state::Call;

const TRIES: usize = 6;

/// What the media service has given to one transaction. A decision that has to be made again does not ask again.
#[derive(Default)]
pub struct ReservedPorts {
    /// The session, and the replica that has its ports.
    at: Option<(Uuid, Relay)>,
    by_leg: HashMap<u32, Ports>,
    /// Set once there were none to be had.
    pub is_refused: bool,
}

impl ReservedPorts {
    /// Gives each leg that needs ports its own, if there are some for all of them.
    pub fn give_to(&self, call: &mut Call) -> bool {
        let legs: Vec<u32> = call.portless().map(|leg| leg.id).collect();
        let Some(session) = call.session.as_mut().filter(|_| !legs.is_empty()) else { return true };
        let fits = |(id, relay): &(Uuid, Relay)| *id == session.id && session.relay.is_none_or(|own| own == *relay);
        let Some((_, relay)) = self.at.filter(fits).filter(|_| legs.iter().all(|leg| self.by_leg.contains_key(leg)))
        else {
            return false;
        };
        session.relay = Some(relay);
        call.portless().for_each(|leg| leg.ports = self.by_leg.get(&leg.id).copied());
        true
    }

    /// Asks the call's media replica, or any if it has none. If that is full, an urgent call displaces ordinary ones.
    pub async fn reserve_for(&mut self, bus: &Bus, call: &mut Call, is_urgent: bool) {
        let legs: Vec<u32> = call.portless().map(|leg| leg.id).collect();
        let Some(session) = &call.session else { return };
        let bus = session.relay.map_or_else(|| bus.clone(), |relay| bus.at(relay.replica));
        // Each request goes to a replica by chance, and a full one says so at once.
        let (id, tries) = (session.id, if session.relay.is_none() { TRIES } else { 1 });
        let (mut reply, began) = (Ok(None), Instant::now());
        for number in 0..tries * (1 + usize::from(is_urgent)) {
            if !matches!(reply, Ok(None)) || began.elapsed() > duration(MEDIA_WITHIN) {
                break;
            }
            let wanted = Reserve { call: id, legs: legs.clone() };
            reply = match number < tries {
                true => bus.request(&wanted, duration(MEDIA_WITHIN)).await,
                false => bus.request(&Displace(wanted), duration(MEDIA_WITHIN)).await,
            };
        }
        match reply.inspect_err(|error| tracing::warn!(%error, "no media service can take a call")) {
            Ok(Some(reserved)) => {
                self.at = Some((session.id, reserved.relay));
                self.by_leg = legs.into_iter().zip(reserved.ports).collect();
            }
            _ => self.is_refused = true,
        }
    }
}
