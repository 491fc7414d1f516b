//! Progress in delivery and moves, for the event streams. They are gathered, so that a crowd cannot flood a stream.
//!
//! They are not stored. Each says how things stand, so a reader who has missed some only has to read the alert again.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tocsin_bus::{DeliveryProgressed, MovedDuring};
use tocsin_http::Place;
use tocsin_runtime::unix_micros;
use tokio::sync::broadcast;
use tokio::time::sleep;
use uuid::Uuid;

use crate::Api;
use crate::record::reach::{self, Counts};
use crate::record::time;

const TELL_EVERY: Duration = Duration::from_millis(500);
/// Each time, so many incidents have their turn for each kind of event.
const AT_ONCE: usize = 25;
const MOST_WAITING: usize = 10_000;
const MOST_POSITIONS: usize = 100;
/// Nothing says when a radio gateway acknowledges, so an alert that waits for one is counted again for this long.
const WATCH_GATEWAY_FOR: Duration = Duration::from_secs(60);

/// Incidents with news, the one that has waited longest first.
struct Turns<T> {
    order: VecDeque<Uuid>,
    news: HashMap<Uuid, T>,
}

impl<T> Default for Turns<T> {
    fn default() -> Self {
        Self { order: VecDeque::new(), news: HashMap::new() }
    }
}

impl<T> Turns<T> {
    fn set(&mut self, incident: Uuid, news: impl FnOnce(Option<T>) -> T) {
        let earlier = self.news.remove(&incident);
        self.order.extend(earlier.is_none().then_some(incident));
        self.news.insert(incident, news(earlier));
        self.take(self.order.len().saturating_sub(MOST_WAITING));
    }

    fn take(&mut self, most: usize) -> Vec<(Uuid, T)> {
        self.order.drain(..most.min(self.order.len())).filter_map(|id| self.news.remove_entry(&id)).collect()
    }
}

pub struct Live {
    /// Each is a record without its `id`.
    events: broadcast::Sender<Arc<Value>>,
    /// With when each last made progress, and its counts if they have been told since.
    progressed: Mutex<Turns<(Instant, Option<Counts>)>>,
    moved: Mutex<Turns<MovedDuring>>,
}

impl Live {
    pub fn new() -> Self {
        Self { events: broadcast::Sender::new(16 * AT_ONCE), progressed: Mutex::default(), moved: Mutex::default() }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Value>> {
        self.events.subscribe()
    }

    fn tell(&self, action: &str, group: &str, incident: Uuid, key: &str, more: Value) {
        let (at, via) = (time(unix_micros()), "server");
        let record = json!({"at": at, "action": action, "actor": "", "via": via, "subject": group, "alert": incident, "detail": "", key: more});
        let _ = self.events.send(record.into());
    }
}

pub async fn run(service: Arc<Api>) {
    while service.bus.serve(&service, on_progressed).await.is_err() {
        sleep(TELL_EVERY).await;
    }
    while service.bus.serve(&service, on_moved).await.is_err() {
        sleep(TELL_EVERY).await;
    }
    let progress = async {
        loop {
            let began = Instant::now();
            let _ = tell_of_progress(&service).await;
            // Counting a million members takes a second, which must not become all that this process does.
            sleep(TELL_EVERY.max(4 * began.elapsed())).await;
        }
    };
    let moves = async {
        loop {
            tell_of_moves(&service);
            sleep(TELL_EVERY).await;
        }
    };
    tokio::join!(progress, moves);
}

async fn on_progressed(service: Arc<Api>, DeliveryProgressed(alerts): DeliveryProgressed) {
    if service.live.events.receiver_count() > 0 {
        let mut waiting = service.live.progressed.lock();
        alerts.into_iter().for_each(|alert| waiting.set(alert, |_| (Instant::now(), None)));
    }
}

async fn on_moved(service: Arc<Api>, mut moved: MovedDuring) {
    if service.live.events.receiver_count() > 0 {
        service.live.moved.lock().set(moved.incident, |earlier| {
            let Some(MovedDuring { count, mut fixes, .. }) = earlier else { return moved };
            let named = fixes.len();
            fixes.retain(|(user, _)| !moved.fixes.iter().any(|(other, _)| other == user));
            moved.count += count - (named - fixes.len());
            moved.fixes.extend(fixes);
            moved.fixes.truncate(MOST_POSITIONS);
            moved
        });
    }
}

async fn tell_of_progress(service: &Api) -> anyhow::Result<()> {
    let (live, due) = (&service.live, service.live.progressed.lock().take(AT_ONCE));
    if due.is_empty() {
        return Ok(());
    }
    let found = reach::read(&service.pool, &Vec::from_iter(due.iter().map(|(id, _)| *id))).await?;
    for (id, (since, told)) in due {
        let Some((reach, counts)) = found.get(&id).map(|reach| (reach, reach.counts())) else { continue };
        if told != Some(counts) {
            live.tell("delivery_progressed", &reach.group, id, "counts", json!(counts));
        }
        if reach.waits_for_gateway() && since.elapsed() < WATCH_GATEWAY_FOR {
            live.progressed.lock().set(id, |newer| newer.unwrap_or((since, Some(counts))));
        }
    }
    service.streams.wake();
    Ok(())
}

fn tell_of_moves(service: &Api) {
    let due = service.live.moved.lock().take(AT_ONCE);
    for (id, MovedDuring { group, count, fixes, .. }) in due {
        let items = fixes
            .iter()
            .map(|(user, fix)| json!({"user": user, "at": time(fix.at), "position": Place::from(fix.position)}));
        service.live.tell(
            "moved",
            group.as_str(),
            id,
            "positions",
            json!({"count": count, "items": Vec::from_iter(items)}),
        );
        service.streams.wake();
    }
}
