//! The copies that a replica keeps in memory. They spare the path of an alert most of its reading, and let it go on
//! while PostgreSQL is away.

pub mod areas;
pub mod groups;
pub mod rosters;
mod table;
pub mod users;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::{Mutex, RwLock};
use tocsin_database::Pool;
use tocsin_timing::replicas::DIRECTORY_CURRENT_FOR;

use self::areas::Areas;
use self::groups::Groups;
use self::rosters::Rosters;
use self::users::Users;

/// How often work that waits for the database looks whether that is away.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// What a service may keep in memory, beside the groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Part {
    /// The profiles.
    Users,
    /// The areas.
    Areas,
    /// Bindings, registrations, and whose each leg of a call is.
    Clients,
    /// Who has affiliated and de-affiliated.
    Affiliations,
    /// Who holds each functional alias.
    Aliases,
}

impl Part {
    fn rosters(&self) -> &'static [&'static str] {
        match self {
            Self::Users | Self::Areas => &[],
            Self::Clients => &["bindings", "contacts", "identities", "legs"],
            Self::Affiliations => &["affiliations"],
            Self::Aliases => &["holders"],
        }
    }
}

/// What the polls have shown of the database.
#[derive(Default)]
pub struct Contact {
    /// When the latest to be answered was sent.
    pub confirmed_at: Option<Instant>,
    pub has_failed: bool,
}

pub struct Memory {
    pub pool: Pool,
    pub contact: Mutex<Contact>,
    pub kept: Mutex<BTreeSet<Part>>,
    pub users: RwLock<Users>,
    pub groups: RwLock<Groups>,
    pub areas: RwLock<Areas>,
    pub rosters: RwLock<Rosters>,
    /// When the last whole reading of the rosters began. It is held during one.
    rosters_read_at: tokio::sync::Mutex<Option<Instant>>,
}

impl Memory {
    pub fn new(pool: Pool) -> Self {
        Self {
            pool,
            contact: Mutex::default(),
            kept: Mutex::default(),
            users: RwLock::default(),
            groups: RwLock::default(),
            areas: RwLock::default(),
            rosters: RwLock::default(),
            rosters_read_at: tokio::sync::Mutex::default(),
        }
    }

    pub fn is_confirmed_within(&self, age: Duration) -> bool {
        self.contact.lock().confirmed_at.is_some_and(|at| at.elapsed() < age)
    }

    /// A replica that is only overloaded does not count the database as away.
    pub fn is_away(&self) -> bool {
        let has_failed = self.contact.lock().has_failed;
        has_failed || (!self.is_confirmed_within(DIRECTORY_CURRENT_FOR) && tocsin_database::is_slow())
    }

    /// Waits for work on the database, unless that is away or turns out to be.
    pub async fn unless_away<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        let mut work = Box::pin(work);
        while !self.is_away() {
            if let Ok(outcome) = tokio::time::timeout(LOOK_EVERY, &mut work).await {
                return outcome;
            }
        }
        Err(away())
    }

    fn keeps(&self, part: Part) -> bool {
        self.kept.lock().contains(&part)
    }

    fn kept_rosters(&self) -> BTreeSet<Part> {
        self.kept.lock().iter().filter(|part| !part.rosters().is_empty()).copied().collect()
    }

    /// Whether all that is to be kept has been read once.
    pub fn is_loaded(&self) -> bool {
        self.groups.read().version.is_some()
            && (!self.keeps(Part::Users) || self.users.read().version.is_some())
            && (!self.keeps(Part::Areas) || self.areas.read().version.is_some())
            && self.kept_rosters().into_iter().all(|part| self.rosters.read().has(part))
    }

    /// Brings the groups, users and areas to this version of the directory.
    pub async fn follow_directory(&self, version: i64) -> Result<()> {
        let pool = &self.pool;
        // A backup has been restored, or a failover has lost the latest changes. Those are read afresh beside the copy.
        macro_rules! follow {
            ($part:ident) => {{
                let known = self.$part.read().version;
                if known > Some(version) {
                    let fresh = RwLock::default();
                    $part::catch_up(&fresh, pool, version).await?;
                    *self.$part.write() = fresh.into_inner();
                } else if known != Some(version) {
                    $part::catch_up(&self.$part, pool, version).await?;
                }
            }};
        }
        follow!(groups);
        if self.keeps(Part::Users) {
            follow!(users);
        }
        if self.keeps(Part::Areas) {
            follow!(areas);
        }
        Ok(())
    }

    /// Acts on a poll, which has seen this version of the rosters, on the server that started then, at this time of its own.
    pub async fn follow_rosters(&self, version: i64, server: i64, now: i64) -> sqlx::Result<()> {
        let parts = self.kept_rosters();
        let is_unchanged = {
            let mut rosters = self.rosters.write();
            let is_unchanged = (rosters.version, rosters.server) == (Some(version), Some(server))
                && !rosters.was_away
                && rosters.parts == parts;
            rosters.now = if is_unchanged { rosters.now.max(now) } else { rosters.now };
            is_unchanged
        };
        if !is_unchanged && !parts.is_empty() {
            self.read_rosters().await?;
        }
        if self.rosters.read().may_have_lost_changes {
            // Meanwhile alerts go by the old copy, which gets every new change too.
            let fresh = self.new_rosters(parts).await?;
            let _reading = self.rosters_read_at.lock().await;
            rosters::catch_up(&fresh, &self.pool).await?;
            self.replace_rosters(fresh);
        }
        Ok(())
    }

    async fn new_rosters(&self, parts: BTreeSet<Part>) -> sqlx::Result<RwLock<Rosters>> {
        let fresh = RwLock::new(Rosters::new(parts));
        rosters::catch_up(&fresh, &self.pool).await.map(|()| fresh)
    }

    fn replace_rosters(&self, fresh: RwLock<Rosters>) {
        let old = std::mem::replace(&mut *self.rosters.write(), fresh.into_inner());
        // Freeing a million rows would hold up an alert.
        tokio::task::spawn_blocking(|| drop(old));
    }

    /// Makes sure that the rosters have all that a statement has seen which read this version, or else all that has
    /// been committed by now. Those who ask at the same time share a reading.
    pub async fn rosters_from(&self, version: Option<i64>) -> sqlx::Result<()> {
        let version = match version {
            Some(version) => version,
            None => sqlx::query_scalar("TABLE roster_version").fetch_one(&self.pool).await?,
        };
        let is_current = self.rosters.read().is_up_to(version);
        if is_current { Ok(()) } else { self.read_rosters().await }
    }

    async fn read_rosters(&self) -> sqlx::Result<()> {
        let asked_at = Instant::now();
        let mut read_at = self.rosters_read_at.lock().await;
        if read_at.is_some_and(|at| at > asked_at) {
            return Ok(());
        }
        let (began, parts) = (Instant::now(), self.kept_rosters());
        let has_same_parts = self.rosters.read().parts == parts;
        match has_same_parts {
            true => rosters::catch_up(&self.rosters, &self.pool).await?,
            false => self.replace_rosters(self.new_rosters(parts).await?),
        }
        *read_at = Some(began);
        Ok(())
    }
}

pub fn away() -> sqlx::Error {
    sqlx::Error::Io(std::io::Error::other("PostgreSQL is away"))
}
