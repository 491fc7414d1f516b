//! One version of the directory, as the services read it.
//!
//! An entry comes from memory if the copy there has caught up with this version, or if PostgreSQL is away.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use sqlx::types::Json;
use tocsin_database::{Pool, joined, parsed, split};
use tocsin_mcptt::criteria::{Criteria, Term};
use tocsin_mcptt::protection::Derivation;
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity};
use tocsin_runtime::settings::ServiceIdentities;
use tocsin_timing::requests::WAIT_BRIEFLY;
use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::memory::{Memory, areas, groups};
use crate::{Address, Area, Group, Partner, Profile, Service, Suspensions};

/// One version of the directory. An entry may be newer than the version. It is older only while PostgreSQL is away.
pub struct View {
    pub(super) pool: Pool,
    pub(super) memory: Arc<Memory>,
    pub(super) derivation: Derivation,
    /// The version.
    pub version: i64,
    /// The service settings.
    pub service: Service,
    /// This system's service identities; nothing before the first import.
    pub identities: Option<ServiceIdentities>,
    /// The partner systems.
    pub partners: Vec<Partner>,
    /// Who is suspended. That changes without the version.
    pub suspended: Arc<Suspensions>,
    pub(super) radio_users: OnceCell<Arc<HashSet<McpttId>>>,
    pub(super) served: crate::served::Written,
}

impl View {
    /// Waits for work on the database, and fails as soon as that turns out to be away.
    pub async fn unless_away<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        self.memory.unless_away(work).await
    }

    /// The same for work that an alert can do without, and so waits for only briefly.
    pub async fn briefly<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        timeout(WAIT_BRIEFLY, self.unless_away(work)).await.map_err(|elapsed| sqlx::Error::Io(elapsed.into()))?
    }

    /// Gives what `reading` gives, or nothing if the copy of this version is to be used in its place.
    async fn unless_copied<T>(
        &self,
        copied: Option<i64>,
        reading: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<Option<T>> {
        match copied {
            Some(version) if version >= self.version => Ok(None),
            Some(_) => Ok(self.unless_away(reading).await.ok()),
            None => self.unless_away(reading).await.map(Some),
        }
    }

    pub(super) fn has_users_copied(&self) -> bool {
        self.memory.users.read().version >= Some(self.version)
    }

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
        let copied = self.memory.users.read().version;
        let read = self.unless_copied(copied, self.radio_users.get_or_try_init(load)).await?;
        Ok(read.cloned().unwrap_or_else(|| self.memory.users.read().on_radio.clone()))
    }

    /// Reads criteria, and checks that the users, groups, aliases and areas which they name exist. The error is the cause.
    ///
    /// An alias or an area that cannot be looked up is taken to exist.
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
                    if self.service.domain.as_deref() == Some(id.domain())
                        && matches!(self.unless_away(self.alias(id)).await, Ok(None)) =>
                {
                    return Ok(Err(format!("there is no functional alias {id}")));
                }
                Term::User(id) if self.partner_of(id).is_none() && self.user(id).await?.is_none() => {
                    return Ok(Err(format!("there is no user {id}")));
                }
                Term::Area(name) => {
                    let area = sqlx::query("SELECT FROM areas WHERE name = $1").bind(name).fetch_optional(&self.pool);
                    if matches!(self.unless_away(area).await, Ok(None)) {
                        return Ok(Err(format!("there is no area {name:?}")));
                    }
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
        if let Some(profiles) = self.read_users(ids).await? {
            return Ok(profiles);
        }
        let users = self.memory.users.read();
        ids.iter().map(|id| users.profile(id)).collect()
    }

    /// Like [`Self::users`], with only what sending to them takes.
    pub async fn addresses(&self, ids: &[&McpttId]) -> sqlx::Result<Vec<Option<Address>>> {
        if let Some(profiles) = self.read_users(ids).await? {
            return Ok(profiles.into_iter().map(|profile| profile.map(Address::of)).collect());
        }
        let users = self.memory.users.read();
        Ok(ids.iter().map(|id| users.address(id)).collect())
    }

    /// Shows the ID of every user in the copy in memory, and gives that copy's version.
    pub fn each_known_user(&self, mut show: impl FnMut(&str)) -> Option<i64> {
        // Whoever waits to write would hold up every reader, so the lock is not held while they are shown.
        let (version, ids) = {
            let users = self.memory.users.read();
            (users.version, String::from_iter(users.bindings().flat_map(|(_, id)| [id, " "])))
        };
        ids.split_ascii_whitespace().for_each(&mut show);
        version
    }

    async fn read_users(&self, ids: &[&McpttId]) -> sqlx::Result<Option<Vec<Option<Arc<Profile>>>>> {
        let reading = async {
            let query = sqlx::query_scalar("SELECT profile FROM users WHERE id = ANY(string_to_array($1, ' '))");
            let rows: Vec<Json<Arc<Profile>>> = query.bind(joined(ids.iter().copied())).fetch_all(&self.pool).await?;
            let profiles: HashMap<&McpttId, &Arc<Profile>> = rows.iter().map(|Json(it)| (&it.id, it)).collect();
            Ok(ids.iter().map(|id| profiles.get(id).copied().cloned()).collect())
        };
        let copied = self.memory.users.read().version;
        self.unless_copied(copied, reading).await
    }

    /// An area, by its [key](Area::key).
    pub async fn area(&self, key: &str) -> sqlx::Result<Option<Area>> {
        let copied = self.memory.areas.read().version;
        let read = self.unless_copied(copied, areas::read(&self.pool, key)).await?;
        Ok(read.unwrap_or_else(|| self.memory.areas.read().entries.get(key).cloned()))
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

    /// Whether the copy in memory has a group.
    pub fn knows_group(&self, id: &GroupId) -> bool {
        self.memory.groups.read().entries.contains_key(id)
    }

    /// A group with its members.
    pub async fn group(&self, id: &GroupId) -> sqlx::Result<Option<Arc<Group>>> {
        let copied = self.memory.groups.read().version;
        let entry = match self.unless_copied(copied, groups::read(&self.pool, std::slice::from_ref(id))).await? {
            Some(mut read) => read.pop().map(Arc::new),
            None => self.memory.groups.read().entries.get(id).cloned(),
        };
        entry.map(|entry| entry.group()).transpose()
    }
}
