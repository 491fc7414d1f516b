//! The media service: floor control and the relay of speech (TS 24.380).
//!
//! A call lives in one replica's memory. The controlling function repeats the call's whole state with each change
//! and every few seconds, so nothing here needs a database.

mod bridge;
mod displacement;
mod drain;
mod floor;
mod open_speech;
mod recording;
mod session;
mod speech;
mod transport;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use parking_lot::Mutex;
use tocsin_bus::{Bus, CallMedia, CloseSession, Relay, Reserve, Reserved, Ssrcs, WhoTalks};
use tocsin_runtime::settings::Recording;
use tocsin_runtime::telemetry::Histogram;
use tocsin_runtime::{MediaPorts, Settings, telemetry};
use uuid::Uuid;

use crate::bridge::Bridge;
use crate::recording::Recorder;
use crate::session::Session;
#[doc(hidden)]
pub use crate::transport::rtcp::Reports;
use crate::transport::{Dropped, udp};

struct Media {
    relay: Relay,
    bus: Bus,
    network: Arc<udp::Network>,
    /// T2.
    talk_limit: Duration,
    calls: Mutex<HashMap<Uuid, Arc<Session>>>,
    bridges: Mutex<HashMap<Uuid, Arc<Bridge>>>,
    ssrcs: Ssrcs,
    recording: Recording,
    recorder: Recorder,
    dropped: Counter<u64>,
    /// For requests that found the floor idle, and for the others.
    grant_times: [Histogram; 2],
}

/// Starts the service.
pub async fn start(settings: &Settings, bus: &Bus) -> Result<()> {
    let ports = MediaPorts::new(settings)?;
    let (bound, advertised) = (ports.address, ports.advertised);
    let meter = telemetry::meter();
    let grant_time = |floor| {
        telemetry::seconds("tocsin_floor_grant", "From a Floor Request to its Floor Granted", &[("floor", floor)])
    };
    let nat = tocsin_runtime::settings::networks("TOCSIN_MEDIA_NAT", &settings.media_nat)?;
    let media = Arc::new(Media {
        grant_times: [grant_time("idle")?, grant_time("taken")?],
        relay: Relay { replica: Uuid::new_v4(), address: advertised },
        bus: bus.clone(),
        network: Arc::new(udp::Network { ports, nat }),
        talk_limit: Duration::from_secs(settings.talk_seconds.into()),
        calls: Mutex::default(),
        bridges: Mutex::default(),
        ssrcs: Ssrcs::default(),
        recording: settings.recording.unwrap_or_default(),
        recorder: Recorder::start(bus),
        dropped: meter.u64_counter("tocsin_media_dropped").with_description("Media packets dropped, by cause").build(),
    });
    media.dropped.add(0, &[KeyValue::new("cause", "malformed")]);
    let watched = media.clone();
    (meter.u64_observable_gauge("tocsin_media_legs").with_description("Legs that hold ports"))
        .with_callback(move |gauge| {
            let in_calls: usize = watched.calls.lock().values().map(|call| call.legs()).sum();
            gauge.observe((in_calls + 2 * watched.bridges.lock().len()) as u64, &[])
        })
        .build();
    let own = bus.at(media.relay.replica);
    bus.while_ready().serve(&media, reserve).await?;
    own.serve(&media, reserve).await?;
    bus.while_ready().serve(&media, displacement::displace).await?;
    own.serve(&media, displacement::displace).await?;
    bus.while_ready().serve(&media, bridge::set_end).await?;
    own.serve(&media, bridge::set_end).await?;
    own.serve(&media, bridge::keep).await?;
    own.serve(&media, update).await?;
    own.serve(&media, close).await?;
    own.serve(&media, who_talks).await?;
    bus.process().before_stopping(drain::run(media, Duration::from_secs(settings.media_drain_seconds.into())));
    tracing::info!(%bound, %advertised, ports = settings.media_ports, "relaying media");
    Ok(())
}

impl Media {
    fn count_drop(&self, cause: Dropped) {
        self.dropped.add(1, &[KeyValue::new("cause", cause)]);
    }

    fn call(&self, id: &Uuid) -> Option<Arc<Session>> {
        self.calls.lock().get(id).cloned()
    }

    fn reserve(self: &Arc<Self>, call: Uuid, legs: &[u32]) -> std::io::Result<Reserved> {
        let call = self.calls.lock().entry(call).or_insert_with(|| Session::start(self, call)).clone();
        Ok(Reserved { relay: self.relay, ports: call.reserve(legs)? })
    }
}

async fn reserve(media: Arc<Media>, Reserve { call, legs }: Reserve) -> Option<Reserved> {
    let log = |error: &_| tracing::warn!(%error, "no ports for a call; widen TOCSIN_MEDIA_PORTS or add a replica");
    media.reserve(call, &legs).inspect_err(log).ok()
}

async fn update(media: Arc<Media>, state: CallMedia) -> bool {
    media.ssrcs.stock(&media.bus, state.floor_keys.len()).await;
    media.call(&state.session.call).map(|call| call.update(state)).is_some()
}

async fn close(media: Arc<Media>, CloseSession(id): CloseSession) {
    media.bridges.lock().remove(&id);
    media.call(&id).iter().for_each(|call| call.close());
}

async fn who_talks(media: Arc<Media>, WhoTalks(id): WhoTalks) -> Option<u32> {
    media.call(&id)?.talker()
}
