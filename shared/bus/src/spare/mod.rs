//! The spare stream: where alerts are kept while PostgreSQL cannot store them.
//!
//! It is a JetStream stream that is nearly always empty. Each process that needs it reads it whole, twice a second, and
//! makes it again if it is missing.

mod entry;
mod stream;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tocsin_mcptt::GroupId;
use tocsin_timing::delivery::{ENTRY_SUSPECTED_FOR, READ_SPARE_EVERY, SPARE_USABLE_FOR};
use tocsin_timing::duration;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

pub use self::entry::{Accepted, CanStore, Entry, SpareAlert, SpareNews};
use self::stream::Stream;
use crate::Bus;

const SUSPECTED_FOR: Duration = duration(ENTRY_SUSPECTED_FOR);

/// What one reading has shown.
#[derive(Debug, Clone, Default)]
pub struct Contents {
    /// When it began. Nothing before the first.
    pub read_at: Option<Instant>,
    /// By their sequence numbers. Only with [`Spare::keep_entries`].
    pub entries: BTreeMap<u64, Arc<Entry>>,
    /// How many there are.
    pub count: u64,
    /// Rises whenever the stream turns out to have lost what it held.
    pub losses: u64,
    /// The entries up to this one have outlasted a long silence of JetStream, during which their alerts may have been cancelled.
    pub outlasted_silence: u64,
    created: String,
    last_sequence: u64,
}

impl Contents {
    /// Whether JetStream has been silent for so long that these alerts may have been stored and cancelled since.
    pub fn is_outdated(&self) -> bool {
        self.read_at.is_some_and(|at| at.elapsed() >= SUSPECTED_FOR)
    }
}

/// One process's access to the stream.
pub struct Spare {
    bus: Bus,
    stream: Stream,
    contents: watch::Sender<Arc<Contents>>,
    /// Held during a reading.
    reading: tokio::sync::Mutex<()>,
    keeps_entries: AtomicBool,
    started: Instant,
    /// When some replica last said that it has added an entry of a group.
    news: Mutex<HashMap<GroupId, Instant>>,
    has_news: Notify,
}

impl Spare {
    pub(crate) fn follow(bus: Bus, client: async_nats::Client) -> Arc<Self> {
        let spare = Arc::new(Self {
            bus: bus.clone(),
            stream: Stream::new(client),
            contents: watch::Sender::default(),
            reading: tokio::sync::Mutex::default(),
            keeps_entries: false.into(),
            started: Instant::now(),
            news: Mutex::default(),
            has_news: Notify::new(),
        });
        bus.process().spawn_loop(spare.clone().keep_reading());
        spare
    }

    async fn keep_reading(self: Arc<Self>) {
        let on_news = |spare: Arc<Self>, SpareNews(group)| async move {
            spare.news.lock().insert(group, Instant::now());
            spare.has_news.notify_one();
        };
        let _ = self.bus.serve(&self, on_news).await;
        let mut was_usable = None;
        loop {
            if self.bus.has_jetstream() {
                let outcome = self.read().await;
                match (was_usable.replace(outcome.is_ok()), outcome) {
                    (None | Some(false), Ok(_)) => tracing::info!("JetStream can keep alerts while PostgreSQL is away"),
                    (None | Some(true), Err(error)) => {
                        tracing::warn!(%error, "cannot use JetStream; alerts need PostgreSQL until it is back")
                    }
                    _ => {}
                }
            }
            self.news.lock().retain(|_, at| at.elapsed() < SUSPECTED_FOR);
            let _ = timeout(duration(READ_SPARE_EVERY), self.has_news.notified()).await;
            // A burst of news costs few readings.
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// From now on each reading fetches the entries, and does not only count them.
    pub fn keep_entries(&self) {
        self.keeps_entries.store(true, Relaxed);
    }

    /// Whether an alert could be kept here now.
    pub fn is_usable(&self) -> bool {
        self.contents().read_at.is_some_and(|at| at.elapsed() < duration(SPARE_USABLE_FOR))
    }

    /// The latest reading.
    pub fn contents(&self) -> Arc<Contents> {
        self.contents.borrow().clone()
    }

    /// Gives each reading.
    pub fn readings(&self) -> watch::Receiver<Arc<Contents>> {
        self.contents.subscribe()
    }

    /// A reading that begins after this call. Those who ask at the same time share one.
    pub async fn read(&self) -> Result<Arc<Contents>> {
        let asked_at = Instant::now();
        let _turn = self.reading.lock().await;
        let known = self.contents();
        if known.read_at > Some(asked_at) {
            return Ok(known);
        }
        let mut new = Contents { read_at: Some(Instant::now()), ..Contents::clone(&known) };
        let (created, state) = self.stream.state().await?;
        if created != new.created || state.last_seq < new.last_sequence {
            new.losses += u64::from(known.read_at.is_some());
            (new.created, new.last_sequence, new.entries) = (created, 0, BTreeMap::new());
        }
        if known.is_outdated() || new.last_sequence == 0 {
            new.outlasted_silence = new.last_sequence;
        }
        new.count = state.messages;
        new.entries.retain(|sequence, _| state.has(*sequence));
        if self.keeps_entries.load(Relaxed) {
            let added = (new.last_sequence + 1).max(state.first_seq)..=state.last_seq;
            let added = self.stream.entries(added.filter(|sequence| state.has(*sequence))).await?;
            new.entries.extend(added.into_iter().map(|entry| (entry.sequence, Arc::new(entry))));
            new.last_sequence = state.last_seq;
        }
        let new = Arc::new(new);
        self.contents.send_replace(new.clone());
        Ok(new)
    }

    /// Gives the entry's sequence number, or nothing if the same part and generation of that request has been added before.
    pub async fn add(&self, alert: &SpareAlert) -> Result<Option<u64>> {
        let sequence = self.stream.add(alert).await;
        // Even a write that has not been acknowledged may be there.
        let _ = self.bus.publish(&SpareNews(alert.group.clone())).await;
        sequence
    }

    /// It is no error if the entry is gone already. `losses` are those of a reading that has shown it.
    pub async fn remove(&self, sequence: u64, losses: u64) -> Result<()> {
        ensure!(
            self.read().await?.losses == losses,
            "the stream has been made again, so that number may be another entry's"
        );
        self.stream.remove(sequence).await
    }

    /// About how many bytes of members' IDs fit into an entry, beside the rest of this one.
    pub fn room_beside(&self, alert: &SpareAlert) -> usize {
        self.stream.room_beside(alert)
    }

    /// Whether an alert of this group is here now. If JetStream does not say, it is whether one may be, and after a
    /// long silence only whether one was there that is not known to be stored.
    pub async fn has_alert_of(&self, group: &GroupId, is_stored: impl Fn(&SpareAlert) -> bool) -> bool {
        let known = self.contents();
        let is_recent = known.read_at.unwrap_or(self.started).elapsed() < SUSPECTED_FOR;
        let own = || known.entries.values().map(|entry| &entry.alert).filter(|alert| alert.group == *group);
        if !self.bus.has_jetstream() || (known.read_at.is_none() && !is_recent) {
            return !own().all(is_stored);
        }
        match self.stream.has_alert_of(group).await {
            Ok(Some(is_there)) => is_there,
            Err(_) if known.read_at.is_none() => true,
            _ => self.news.lock().get(group).copied() > known.read_at || own().any(|it| is_recent || !is_stored(it)),
        }
    }
}
