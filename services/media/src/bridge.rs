//! One of our clients in a partner's call, where either side protects floor control. Neither has the other's key, so each
//! packet is opened here and protected anew (TS 33.180 9.4). The partner runs the floor.

use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use tocsin_bus::{BridgeEnd, KeepBridge, Reserved};
use tocsin_mcptt::floor::Message;
use uuid::Uuid;

use crate::Media;
use crate::session::ORPHANED_AFTER;
use crate::transport::udp::Udp;
use crate::transport::{Dropped, Handling, Receiver, Transport};

pub struct Bridge(Mutex<State>);

struct State {
    /// The client's and the partner's, each with whether its address is known.
    ends: [(Udp, bool); 2],
    expires_at: Instant,
}

/// Passes what one end receives to the other.
#[derive(Clone)]
struct Inlet {
    media: Arc<Media>,
    bridge: Weak<Bridge>,
    other: usize,
}

impl Receiver for Inlet {
    fn on_speech(&self, packet: &mut [u8]) -> Result<(), Dropped> {
        self.bridge.upgrade().ok_or("stranger")?.0.lock().ends[self.other].0.send_speech(packet)
    }

    fn on_floor(&self, packet: &[u8], _: &[Message], _: bool) -> Result<(), Dropped> {
        self.bridge.upgrade().ok_or("stranger")?.0.lock().ends[self.other].0.send_floor(packet);
        Ok(())
    }

    fn on_dropped(&self, cause: Dropped) {
        self.media.count_drop(cause);
    }
}

fn open(media: &Arc<Media>, call: Uuid) -> Option<Arc<Bridge>> {
    let ends = [(media.network.open().ok()?, false), (media.network.open().ok()?, false)];
    let bridge = Arc::new(Bridge(State { ends, expires_at: Instant::now() + ORPHANED_AFTER }.into()));
    media.bridges.lock().insert(call, bridge.clone());
    let (media, watched) = (media.clone(), Arc::downgrade(&bridge));
    tokio::spawn(async move {
        while let Some(expires_at) = watched.upgrade().map(|bridge| bridge.0.lock().expires_at) {
            if expires_at <= Instant::now() {
                return drop(media.bridges.lock().remove(&call));
            }
            tokio::time::sleep_until(expires_at.into()).await;
        }
    });
    Some(bridge)
}

pub async fn set_end(media: Arc<Media>, end: BridgeEnd) -> Option<Reserved> {
    // Nothing would bring this end round again, so it is refused and not left without floor control.
    media.ssrcs.stock(&media.bus, end.keys.iter().count()).await.then_some(())?;
    let known = media.bridges.lock().get(&end.call).cloned();
    let bridge = known.or_else(|| open(&media, end.is_new.then_some(end.call)?))?;
    let mut state = bridge.0.lock();
    let (own, is_known) = &mut state.ends[usize::from(!end.is_clients)];
    end.keys.iter().for_each(|keys| own.set_floor_keys(keys, &media.ssrcs));
    own.set_remote(&end.remote, if end.is_protected { Handling::Protected } else { Handling::Untouched });
    *is_known = true;
    // A partner speaks of the floor as soon as it has answered. That waits at the port until its answer is here too.
    if state.ends.iter().all(|(_, is_known)| *is_known) {
        for (index, (end, _)) in state.ends.iter_mut().enumerate() {
            end.begin_reading(Inlet { media: media.clone(), bridge: Arc::downgrade(&bridge), other: 1 - index });
        }
    }
    Some(Reserved { relay: media.relay, ports: state.ends.iter().map(|(end, _)| end.ports()).collect() })
}

pub async fn keep(media: Arc<Media>, KeepBridge(call): KeepBridge) -> bool {
    let bridge = media.bridges.lock().get(&call).cloned();
    bridge.map(|bridge| bridge.0.lock().expires_at = Instant::now() + ORPHANED_AFTER).is_some()
}
