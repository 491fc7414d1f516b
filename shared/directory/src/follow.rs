//! Follows the directory's version, and keeps the copies in memory up to it.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use sqlx::types::Json;
use tocsin_database::{Late, MIGRATED, Pool, latest_migration, require_writable, within_deadline};
use tocsin_runtime::{Process, Settings};
use tocsin_timing::replicas::{DIRECTORY_CURRENT_FOR, POLL_DIRECTORY_EVERY};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::memory::{Memory, Part};
use crate::{Partner, Service, Suspensions, View, suspensions};

/// Reading the clients of millions of users takes this long at most.
const ROSTERS_WITHIN: Duration = Duration::from_secs(300);

static POLL: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT version, service, (SELECT max(version) FROM _sqlx_migrations), (TABLE roster_version),
                (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint, (extract(epoch FROM now()) * 1e6)::bigint, {}
         FROM directory",
        suspensions::VERSION
    )
});
type PollRow = (i64, Json<Service>, i64, i64, i64, i64, Vec<i64>);

/// Follows the directory. The process is ready only while it can, and while the database takes writes.
pub struct Directory {
    memory: Arc<Memory>,
    settings: Settings,
    migration: i64,
    current: Mutex<Option<Arc<View>>>,
    version: watch::Sender<i64>,
    suspended: watch::Sender<Arc<Suspensions>>,
    /// What the latest poll has seen.
    polled: watch::Sender<Polled>,
}

#[derive(Clone, Copy, Default)]
struct Polled {
    directory: i64,
    rosters: i64,
    /// When it started.
    server: i64,
    now: i64,
}

impl Directory {
    /// Starts following.
    pub fn follow(pool: Pool, settings: &Settings, process: &Process) -> Arc<Self> {
        let memory = Arc::new(Memory::new(pool.clone()));
        let directory = Arc::new(Self {
            memory: memory.clone(),
            settings: settings.clone(),
            migration: latest_migration(),
            current: Mutex::default(),
            version: watch::Sender::new(-1),
            suspended: watch::Sender::default(),
            polled: watch::Sender::default(),
        });
        let watched = memory.clone();
        let is_reachable = move || watched.is_confirmed_within(2 * DIRECTORY_CURRENT_FOR);
        process.require(MIGRATED, is_reachable.clone());
        require_writable(pool, process, is_reachable);
        let watched = directory.clone();
        process.require("the directory", move || watched.current.lock().is_none() || memory.is_loaded());
        process.spawn_loop(directory.clone().poll());
        process.spawn_loop(directory.clone().keep_copies());
        directory
    }

    /// Keeps more in memory than the groups. Whatever is not kept is read from PostgreSQL each time.
    pub fn keep(&self, parts: &[Part]) {
        self.memory.kept.lock().extend(parts);
    }

    /// Whether all that is to be kept has been read once.
    pub fn is_loaded(&self) -> bool {
        self.memory.is_loaded()
    }

    /// Whether PostgreSQL cannot be reached, or has not answered for a second.
    pub fn is_away(&self) -> bool {
        self.memory.is_away()
    }

    /// The directory as it was less than a second ago, or newer.
    pub async fn view(&self) -> Result<Arc<View>> {
        let current = self.current.lock().clone();
        match current.filter(|_| self.memory.is_confirmed_within(DIRECTORY_CURRENT_FOR)) {
            Some(view) => Ok(view),
            None => self.refresh().await,
        }
    }

    /// The same or, while PostgreSQL is away, as it was last seen. This is for what an alert needs.
    pub async fn last_view(&self) -> Result<Arc<View>> {
        match self.memory.unless_away(async { Ok(self.view().await) }).await {
            Ok(Ok(view)) => Ok(view),
            _ => self.current.lock().clone().context("the directory has not been read yet"),
        }
    }

    /// The pool that the directory is read from.
    pub fn pool(&self) -> &Pool {
        &self.memory.pool
    }

    /// Gives each new version.
    pub fn versions(&self) -> watch::Receiver<i64> {
        self.version.subscribe()
    }

    /// Runs `cut_off` as soon as the suspended users change, and each second while there are any. It is told whether they
    /// have changed since it last succeeded.
    pub async fn keep_cutting_off<F>(&self, cut_off: impl Fn(Arc<Suspensions>, bool) -> F)
    where
        F: Future<Output = Result<()>>,
    {
        let (mut changes, mut done) = (self.suspended.subscribe(), Vec::new());
        loop {
            let suspended = changes.borrow_and_update().clone();
            if !suspended.users.is_empty() {
                match cut_off(suspended.clone(), suspended.version != done).await {
                    Ok(()) => done.clone_from(&suspended.version),
                    Err(error) => tracing::debug!(%error, "cannot cut a suspended user off; trying again"),
                }
            }
            let _ = timeout(Duration::from_secs(1), changes.changed()).await;
        }
    }

    /// Makes the removals of earlier syncs that no longer have to wait. While there are none, it is one look at a small table.
    pub async fn remove_pending(&self) -> Result<()> {
        crate::changes::pending::remove_pending(self.pool(), &self.settings).await
    }

    async fn poll(self: Arc<Self>) {
        let mut last_trouble = Some(String::new());
        loop {
            let trouble = within_deadline(self.refresh()).await.err().map(|error| error.to_string());
            let is_overloaded = trouble.as_ref().is_some_and(|error| *error == Late::Overloaded.to_string());
            self.memory.contact.lock().has_failed = trouble.is_some() && !is_overloaded;
            self.memory.rosters.write().was_away |= trouble.is_some() && !is_overloaded;
            match &trouble {
                _ if trouble == last_trouble => {}
                Some(error) if is_overloaded => tracing::warn!(error, "cannot keep up, so some requests are refused"),
                Some(error) => {
                    tracing::warn!(error, "cannot use PostgreSQL; what needs it is refused until it is back")
                }
                None => tracing::info!("connected to PostgreSQL"),
            }
            last_trouble = trouble;
            tokio::time::sleep(POLL_DIRECTORY_EVERY).await;
        }
    }

    /// Whatever fails here is tried again after the next poll. A large import must not hold up the rosters.
    async fn keep_copies(self: Arc<Self>) {
        let entries = async {
            let mut polls = self.polled.subscribe();
            while polls.changed().await.is_ok() {
                let version = polls.borrow().directory;
                if let Err(error) = self.memory.follow_directory(version).await
                    && !self.is_away()
                {
                    tracing::warn!(%error, "cannot read the directory's changes; trying again");
                }
            }
        };
        let rosters = async {
            let mut polls = self.polled.subscribe();
            while polls.changed().await.is_ok() {
                let Polled { rosters, server, now, .. } = *polls.borrow();
                let reading = self.memory.unless_away(self.memory.follow_rosters(rosters, server, now));
                if let Ok(Err(error)) = timeout(ROSTERS_WITHIN, reading).await
                    && !self.is_away()
                {
                    tracing::warn!(%error, "cannot read the changes to bindings and affiliations; trying again");
                }
            }
        };
        tokio::join!(entries, rosters);
    }

    async fn refresh(&self) -> Result<Arc<View>> {
        let (asked, pool) = (Instant::now(), self.pool());
        let row: Option<PollRow> = match sqlx::query_as(POLL.as_str()).fetch_one(pool).await {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42P01") => None,
            row => Some(row?),
        };
        let Some((version, Json(service), _, rosters, server, now, suspensions)) =
            row.filter(|row| row.2 >= self.migration)
        else {
            bail!("the database lacks migrations; run `tocsin migrate`");
        };
        let known = self.current.lock().clone();
        // A replica that lacks the key never becomes ready. One that runs already does what it can without.
        if known.is_none() {
            crate::secrets::check(pool).await?;
        }
        let suspended = match &known {
            Some(view) if view.suspended.version == suspensions => view.suspended.clone(),
            _ => Arc::new(Suspensions::read(pool, suspensions).await?),
        };
        let view = match known {
            Some(view) if view.version == version && Arc::ptr_eq(&view.suspended, &suspended) => view,
            _ => Arc::new(View {
                pool: pool.clone(),
                memory: self.memory.clone(),
                derivation: self.settings.xml_key_derivation,
                version,
                partners: sqlx::query_scalar::<_, Json<Partner>>("SELECT entry FROM partners ORDER BY domain")
                    .fetch_all(pool)
                    .await?
                    .into_iter()
                    .map(|Json(partner)| partner)
                    .collect(),
                identities: service.domain.as_deref().map(|domain| self.settings.identities(domain)).transpose()?,
                service,
                suspended: suspended.clone(),
                radio_users: Default::default(),
                served: Default::default(),
            }),
        };
        let mut contact = self.memory.contact.lock();
        // Of two refreshes that overlap, the one that asked later knows better.
        if contact.confirmed_at.is_none_or(|confirmed| confirmed < asked) {
            (contact.confirmed_at, contact.has_failed) = (Some(asked), false);
            *self.current.lock() = Some(view.clone());
            self.version.send_if_modified(|known| std::mem::replace(known, version) != version);
            self.suspended.send_if_modified(|known| std::mem::replace(known, suspended).version != known.version);
            drop(contact);
            self.polled.send_replace(Polled { directory: version, rosters, server, now });
        }
        Ok(view)
    }
}
