//! The determination service: who meets each adhoc group's criteria now (TS 24.379 12.1A.2.4, 12.1A.2.5).
//!
//! Every replica knows every user and position. Each set of criteria is evaluated by one replica, which stores its
//! matches before anyone hears of them.

mod bindings;
mod following;
mod matcher;
mod matches;
mod partners;
mod positions;
mod preview;
mod repeats;
mod sharing;
mod tracks;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tocsin_runtime::telemetry::{self, Histogram};

use anyhow::Result;
use parking_lot::Mutex;
use tocsin_bus::{Bus, IsAlive};
use tocsin_database::Pool;
use tocsin_directory::{Directory, Part};
use tocsin_mcptt::{Fix, GroupId, McpttId};
use tocsin_runtime::{Process, Settings};
use tokio::sync::{Notify, watch};
use uuid::Uuid;

use crate::matcher::Matcher;
use crate::repeats::RecentReports;

/// How soon a loop that PostgreSQL has failed goes round again.
const RETRY: Duration = Duration::from_millis(250);

struct Determination {
    replica: Uuid,
    bus: Bus,
    pool: Pool,
    process: Process,
    directory: Arc<Directory>,
    max_age: Duration,
    matcher: Mutex<Matcher>,
    /// Wakes the task that stores matches.
    matches_changed: Notify,
    /// When the oldest change was made that this task has not taken yet.
    changed_at: Mutex<Option<Instant>>,
    position_lag: Histogram,
    match_lag: Histogram,
    recent_reports: Mutex<RecentReports>,
    position_reader: tokio::sync::Mutex<positions::Reader>,
    /// Every live replica, once that is known.
    replicas: watch::Sender<Vec<Uuid>>,
    tracks: tracks::Tracks,
    /// Reports that this replica has yet to store.
    unwritten: Mutex<HashMap<McpttId, Fix>>,
    /// Groups whose criteria are to be read again, and what wakes the task that does.
    nudged: Mutex<HashSet<GroupId>>,
    nudge: Notify,
    bindings_changed: Notify,
    /// From when on changes of bindings have yet to be read, by the database's clock.
    bindings_read_at: tokio::sync::Mutex<Option<String>>,
    /// Held while groups and areas are read into the matcher, so that an older reading cannot replace a newer one.
    reading: tokio::sync::Mutex<()>,
    /// Partners' groups that a task is reporting on, and whether there is more for it to do.
    reporting: Mutex<HashMap<GroupId, bool>>,
}

impl Determination {
    /// Changes the matcher, and sees that any change of matches is stored.
    fn update<T>(&self, change: impl FnOnce(&mut Matcher) -> T) -> T {
        let mut matcher = self.matcher.lock();
        let outcome = change(&mut matcher);
        if matcher.has_changes() {
            self.changed_at.lock().get_or_insert_with(Instant::now);
            self.matches_changed.notify_one();
        }
        outcome
    }
}

/// Starts the service. It is ready once it has read the users and their positions.
pub async fn start(settings: &Settings, process: &Process, bus: &Bus, directory: &Arc<Directory>) -> Result<()> {
    directory.keep(&[Part::Areas, Part::Affiliations, Part::Aliases]);
    let lag = |stage| {
        telemetry::seconds(
            "tocsin_determination_lag",
            "From a report to its evaluation, and from there to stored matches",
            &[("stage", stage)],
        )
    };
    let service = Arc::new(Determination {
        replica: Uuid::new_v4(),
        bus: bus.clone(),
        pool: directory.pool().clone(),
        process: process.clone(),
        directory: directory.clone(),
        max_age: Duration::from_secs(settings.position_max_age_seconds.into()),
        matcher: Mutex::new(Matcher::new(settings.leave_margin_metres.into())),
        matches_changed: Notify::new(),
        changed_at: Mutex::default(),
        position_lag: lag("position")?,
        match_lag: lag("matches")?,
        recent_reports: Mutex::default(),
        position_reader: tokio::sync::Mutex::default(),
        replicas: watch::Sender::default(),
        tracks: tracks::Tracks::default(),
        unwritten: Mutex::default(),
        nudged: Mutex::default(),
        nudge: Notify::new(),
        bindings_changed: Notify::new(),
        bindings_read_at: tokio::sync::Mutex::default(),
        reading: tokio::sync::Mutex::default(),
        reporting: Mutex::default(),
    });
    bus.serve(&service, positions::on_located).await?;
    bus.serve(&service, positions::on_moved).await?;
    bus.serve(&service, positions::whereabouts).await?;
    bus.serve(&service, sharing::on_criteria_changed).await?;
    bus.at(service.replica).serve(&service, |_, IsAlive| async {}).await?;
    bus.serve(&service, preview::answer).await?;
    bus.serve(&service, preview::rank).await?;
    bus.serve(&service, positions::on_tracked).await?;
    bus.serve(&service, tracks::on_write).await?;
    bus.serve(&service, bindings::on_changed).await?;
    bus.serve(&service, following::on_affiliated).await?;
    bus.serve(&service, partners::determine).await?;
    bus.serve(&service, partners::determine_as_iwf).await?;
    bus.serve(&service, partners::stop).await?;

    let is_loaded = Arc::new(AtomicBool::new(false));
    let watched = is_loaded.clone();
    process.require("the users and their positions", move || watched.load(Ordering::Relaxed));
    let leaving = service.clone();
    process.spawn(async move {
        leaving.process.stopping().await;
        let _ = tocsin_database::within_deadline(positions::write(&leaving)).await;
        let _ = tocsin_database::within_deadline(sharing::leave(&leaving)).await;
    });
    process.spawn_loop(async move {
        let mut users = following::Users::default();
        while users.read(&service).await.is_err()
            || bindings::read(&service).await.is_err()
            || positions::read_new(&service).await.is_err()
        {
            tokio::time::sleep(RETRY).await;
        }
        is_loaded.store(true, Ordering::Relaxed);
        tokio::join!(
            following::run(&service, users),
            positions::run(&service),
            bindings::run(&service),
            sharing::run(&service),
            matches::run(&service),
            tracks::run(&service),
        );
    });
    Ok(())
}
