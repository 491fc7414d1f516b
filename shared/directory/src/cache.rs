//! The directory as the services read it: entries are loaded on first use, and all dropped when its version rises.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use sqlx::types::Json;
use tocsin_mcptt::criteria::{Criteria, Term};
use tocsin_mcptt::protection::Derivation;
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity};
use tocsin_runtime::settings::ServiceIdentities;
use tocsin_runtime::{Process, Settings};
use tokio::sync::{OnceCell, watch};

use crate::model::{Group, GroupDocument, Partner, Profile, Service};
use tocsin_database::Late;
use tocsin_database::latest_migration;
use tocsin_database::{Pool, joined, parsed, require_writable, split, within_deadline};

const POLL: Duration = Duration::from_millis(200);
/// A view whose version was last confirmed longer ago than this is not used.
const MAX_AGE: Duration = Duration::from_millis(900);

const MAX_NOT_GROUPS: usize = 20_000;

/// Follows the directory. The process is ready only while it can, and while the database takes writes.
pub struct Directory {
    pool: Pool,
    settings: Settings,
    migration: i64,
    current: Mutex<Option<(Arc<View>, Instant)>>,
    version: watch::Sender<i64>,
}

impl Directory {
    /// Starts following.
    pub fn follow(pool: Pool, settings: &Settings, process: &Process) -> Arc<Self> {
        let directory = Arc::new(Self {
            pool,
            settings: settings.clone(),
            migration: latest_migration(),
            current: Mutex::default(),
            version: watch::Sender::new(-1),
        });
        let watched = directory.clone();
        process.require("a migrated PostgreSQL", move || watched.confirmed_within(2 * MAX_AGE).is_some());
        let watched = directory.clone();
        require_writable(directory.pool.clone(), process, move || watched.confirmed_within(2 * MAX_AGE).is_some());
        process.spawn_loop(directory.clone().poll());
        directory
    }

    /// The directory as it was less than a second ago, or newer.
    pub async fn view(&self) -> Result<Arc<View>> {
        match self.confirmed_within(MAX_AGE) {
            Some(view) => Ok(view),
            None => self.refresh().await,
        }
    }

    /// The pool that the directory is read from.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Gives each new version.
    pub fn versions(&self) -> watch::Receiver<i64> {
        self.version.subscribe()
    }

    fn confirmed_within(&self, age: Duration) -> Option<Arc<View>> {
        self.current.lock().as_ref().filter(|(_, confirmed)| confirmed.elapsed() < age).map(|(view, _)| view.clone())
    }

    async fn poll(self: Arc<Self>) {
        let mut last_trouble = Some(String::new());
        loop {
            let trouble = within_deadline(self.refresh()).await.err().map(|error| error.to_string());
            match &trouble {
                _ if trouble == last_trouble => {}
                Some(error) if *error == Late::Overloaded.to_string() => {
                    tracing::warn!(error, "cannot keep up, so some requests are refused")
                }
                Some(error) => tracing::warn!(error, "cannot use PostgreSQL; requests are refused until it is back"),
                None => tracing::info!("connected to PostgreSQL"),
            }
            last_trouble = trouble;
            tokio::time::sleep(POLL).await;
        }
    }

    async fn refresh(&self) -> Result<Arc<View>> {
        let asked = Instant::now();
        let query = "SELECT version, service, (SELECT max(version) FROM _sqlx_migrations) FROM directory";
        let row: Option<(i64, Json<Service>, i64)> = match sqlx::query_as(query).fetch_one(&self.pool).await {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42P01") => None,
            row => Some(row?),
        };
        let Some((version, Json(service), _)) = row.filter(|(_, _, migration)| *migration >= self.migration) else {
            bail!("the database lacks migrations; run `tocsin migrate`");
        };
        let known = self.current.lock().clone();
        let view = match known {
            Some((view, _)) if view.version == version => view,
            _ => Arc::new(View {
                pool: self.pool.clone(),
                derivation: self.settings.xml_key_derivation,
                version,
                partners: sqlx::query_scalar::<_, Json<Partner>>("SELECT entry FROM partners ORDER BY domain")
                    .fetch_all(&self.pool)
                    .await?
                    .into_iter()
                    .map(|Json(partner)| partner)
                    .collect(),
                identities: service.domain.as_deref().map(|domain| self.settings.identities(domain)).transpose()?,
                service,
                loaded: Mutex::default(),
                radio_users: OnceCell::new(),
            }),
        };
        let mut current = self.current.lock();
        // Of two refreshes that overlap, the one that asked later knows better.
        if current.as_ref().is_none_or(|(_, confirmed)| *confirmed < asked) {
            *current = Some((view.clone(), asked));
            self.version.send_if_modified(|known| std::mem::replace(known, version) != version);
        }
        Ok(view)
    }
}

/// One version of the directory. An entry may be newer than the version, and is never older.
pub struct View {
    pub(super) pool: Pool,
    pub(super) derivation: Derivation,
    /// The version.
    pub version: i64,
    /// The service settings.
    pub service: Service,
    /// This system's service identities; nothing before the first import.
    pub identities: Option<ServiceIdentities>,
    /// The partner systems.
    pub partners: Vec<Partner>,
    loaded: Mutex<Loaded>,
    radio_users: OnceCell<Arc<HashSet<McpttId>>>,
}

/// Requests cannot make this much larger than the directory.
#[derive(Default)]
struct Loaded {
    users: HashMap<McpttId, Arc<Profile>>,
    bindings: HashMap<PublicIdentity, Arc<Profile>>,
    groups: HashMap<GroupId, Arc<Group>>,
    /// IDs that name no group of the directory, as those of adhoc groups do not.
    not_groups: HashSet<GroupId>,
}

impl View {
    /// This system's service identities, where a request cannot be handled without them.
    pub fn own(&self) -> Result<&ServiceIdentities> {
        self.identities.as_ref().context("the directory names no domain; import one")
    }

    /// The ID for a new adhoc group, given the key of its request. Every repeat of that gives the same.
    pub fn adhoc_id(&self, key: uuid::Uuid) -> Result<GroupId> {
        Ok(format!("sip:adhoc-{}@{}", key.simple(), self.service.domain.as_deref().unwrap_or_default()).parse()?)
    }

    /// The identity under which a group is controlled (TS 29.379 12.2).
    pub fn controller_of(&self, group: Option<&Group>) -> Result<&PublicIdentity> {
        let own = self.own()?;
        Ok(if group.is_some_and(Group::is_on_radio) { &own.iwf } else { &own.controlling })
    }

    /// Every user who is homed in the interworking function.
    pub async fn radio_users(&self) -> sqlx::Result<Arc<HashSet<McpttId>>> {
        let load = async || {
            let query = "SELECT coalesce(string_agg(id, ' '), '') FROM users WHERE profile->>'home' = 'iwf'";
            let users: String = sqlx::query_scalar(query).fetch_one(&self.pool).await?;
            Ok(Arc::new(split(&users)?.into_iter().collect()))
        };
        self.radio_users.get_or_try_init(load).await.cloned()
    }

    /// Reads criteria, and checks that the groups, aliases and areas which they name exist. The error is the cause.
    pub async fn criteria(&self, text: &str) -> sqlx::Result<Result<Criteria, String>> {
        let criteria = match text.parse::<Criteria>() {
            Ok(criteria) => criteria,
            Err(error) => return Ok(Err(error.to_string())),
        };
        for term in criteria.terms() {
            match term {
                // Another system's group is for that system to know.
                Term::Member(id) | Term::Affiliated(id)
                    if self.service.domain.as_deref() == Some(id.domain()) && self.group(id).await?.is_none() =>
                {
                    return Ok(Err(format!("there is no group {id}")));
                }
                Term::Alias(id)
                    if self.service.domain.as_deref() == Some(id.domain()) && self.alias(id).await?.is_none() =>
                {
                    return Ok(Err(format!("there is no functional alias {id}")));
                }
                Term::Area(name)
                    if sqlx::query("SELECT FROM areas WHERE name = $1")
                        .bind(name)
                        .fetch_optional(&self.pool)
                        .await?
                        .is_none() =>
                {
                    return Ok(Err(format!("there is no area {name:?}")));
                }
                _ => {}
            }
        }
        Ok(Ok(criteria))
    }

    /// A user's profile.
    pub async fn user(&self, id: &McpttId) -> sqlx::Result<Option<Arc<Profile>>> {
        Ok(self.users(&[id]).await?.pop().flatten())
    }

    /// The profile of each user, in one round trip at most.
    pub async fn users(&self, ids: &[&McpttId]) -> sqlx::Result<Vec<Option<Arc<Profile>>>> {
        let look_up = || {
            let loaded = self.loaded.lock();
            ids.iter().map(|id| loaded.users.get(id).cloned()).collect::<Vec<_>>()
        };
        let found = look_up();
        let missing = joined(ids.iter().zip(&found).filter(|(_, found)| found.is_none()).map(|(id, _)| *id));
        if missing.is_empty() {
            return Ok(found);
        }
        self.load_users("SELECT profile FROM users WHERE id = ANY(string_to_array($1, ' '))", missing).await?;
        Ok(look_up())
    }

    /// The user whom the directory binds to an identity, if their profile has been read.
    pub(super) fn cached_user_at(&self, identity: &PublicIdentity) -> Option<Arc<Profile>> {
        self.loaded.lock().bindings.get(identity).cloned()
    }

    async fn load_users(&self, query: &'static str, keys: String) -> sqlx::Result<()> {
        let profiles: Vec<Json<Arc<Profile>>> = sqlx::query_scalar(query).bind(keys).fetch_all(&self.pool).await?;
        let mut loaded = self.loaded.lock();
        for Json(profile) in profiles {
            loaded.bindings.extend(profile.public_identity.clone().map(|identity| (identity, profile.clone())));
            loaded.users.insert(profile.id.clone(), profile);
        }
        Ok(())
    }

    /// The group whose keys secure a user's adhoc call: the service's, or else a preconfigured one of the user's.
    pub async fn preconfigured_group(&self, user: &McpttId) -> sqlx::Result<Option<GroupId>> {
        if self.service.adhoc_preconfigured_group.is_some() {
            return Ok(self.service.adhoc_preconfigured_group.clone());
        }
        let query = "SELECT min(id) FROM group_members JOIN groups ON id = group_id
                     WHERE user_id = $1 AND document->'preconfigured_only' = 'true'";
        let id: Option<String> = sqlx::query_scalar(query).bind(user.as_str()).fetch_one(&self.pool).await?;
        id.as_deref().map(parsed).transpose()
    }

    /// A group with its members.
    pub async fn group(&self, id: &GroupId) -> sqlx::Result<Option<Arc<Group>>> {
        {
            let loaded = self.loaded.lock();
            if loaded.groups.contains_key(id) || loaded.not_groups.contains(id) {
                return Ok(loaded.groups.get(id).cloned());
            }
        }
        let row: Option<(Json<GroupDocument>, String, String)> = sqlx::query_as(
            "SELECT document, coalesce(affiliated, ''), coalesce(others, '') FROM groups, LATERAL (
                 SELECT string_agg(user_id, ' ') FILTER (WHERE affiliated) AS affiliated,
                        string_agg(user_id, ' ') FILTER (WHERE NOT affiliated) AS others
                 FROM group_members WHERE group_id = id) members
             WHERE id = $1",
        )
        .bind(id.as_str())
        .fetch_optional(&self.pool)
        .await?;
        let Some((Json(document), affiliated, others)) = row else {
            let not_groups = &mut self.loaded.lock().not_groups;
            if not_groups.len() >= MAX_NOT_GROUPS {
                not_groups.clear();
            }
            not_groups.insert(id.clone());
            return Ok(None);
        };
        let mut affiliated: Vec<McpttId> = split(&affiliated)?;
        affiliated.sort_unstable();
        let members = affiliated.iter().cloned().chain(split(&others)?).collect();
        let group = Arc::new(Group { document, members, affiliated });
        self.loaded.lock().groups.insert(id.clone(), group.clone());
        Ok(Some(group))
    }
}
