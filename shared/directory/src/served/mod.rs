//! The directory as the configuration documents that a client fetches (TS 24.481 7.2, TS 24.484 7.2, 8.2 to 8.4).

mod device;
mod group;
mod profile;
pub mod remarks;
mod service;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use sqlx::types::Json;
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{GroupId, McpttId, Uri};
use tokio::sync::OnceCell;

pub use self::device::ServerAddresses;
use crate::{Alias, Group, Profile, Text, View};

const POLICY: Namespace = Namespace("urn:ietf:params:xml:ns:common-policy");
pub const TNG1: &str = "on-network-timeout-for-acknowledgement-of-required-members";
pub const ON_TNG1: &str = "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";
/// What a document says where its schema requires a limit and the directory has none.
const NO_LIMIT: u32 = 1000;

/// A document.
#[derive(Debug)]
#[non_exhaustive]
pub struct Served {
    /// Its text.
    pub xml: String,
    /// Its entity tag, without quotation marks. Every replica gives the same for the same text.
    pub tag: String,
}

impl Served {
    fn new(root: &Element) -> Arc<Self> {
        let xml = root.to_document();
        Arc::new(Self { tag: format!("{:.24x}", Sha256::digest(&xml)), xml })
    }
}

/// The documents that many users share. Each is written once for a version of the directory.
#[derive(Default)]
pub struct Written {
    groups: Mutex<HashMap<GroupId, Arc<Served>>>,
    service: OnceCell<OfService>,
}

struct OfService {
    document: Arc<Served>,
    /// The functional aliases that list each user.
    aliases: HashMap<McpttId, Vec<Uri>>,
}

impl View {
    async fn of_service(&self) -> sqlx::Result<&OfService> {
        let write = async || {
            let all: Vec<Json<Alias>> =
                sqlx::query_scalar("SELECT entry FROM aliases ORDER BY id").fetch_all(&self.pool).await?;
            let (all, mut aliases) =
                (Vec::from_iter(all.into_iter().map(|Json(alias)| alias)), HashMap::<_, Vec<_>>::new());
            for alias in &all {
                alias.users.iter().for_each(|user| aliases.entry(user.clone()).or_default().push(alias.id.clone()));
            }
            Ok(OfService { document: Served::new(&service::write(&self.service, &all)), aliases })
        };
        self.served.service.get_or_try_init(write).await
    }

    /// The service configuration.
    pub async fn service_document(&self) -> sqlx::Result<Arc<Served>> {
        Ok(self.of_service().await?.document.clone())
    }

    /// A group's document.
    pub fn group_document(&self, group: &Group) -> Arc<Served> {
        let mut written = self.served.groups.lock();
        written
            .entry(group.document.id.clone())
            .or_insert_with(|| Served::new(&group::write(group, self.takes_uploads())))
            .clone()
    }

    /// The groups of which a user is a member, sorted, each with its name.
    pub async fn groups_of(&self, user: &McpttId) -> sqlx::Result<Vec<(GroupId, Option<Text>)>> {
        let query = "SELECT coalesce(jsonb_agg(jsonb_build_array(id, document->'name') ORDER BY id), '[]')
                     FROM group_members JOIN groups ON id = group_id WHERE user_id = $1";
        Ok(sqlx::query_scalar::<_, Json<_>>(query).bind(user.as_str()).fetch_one(&self.pool).await?.0)
    }

    /// A user's profile, given [their groups](Self::groups_of).
    pub async fn profile_document(
        &self,
        user: &Profile,
        groups: &[(GroupId, Option<Text>)],
    ) -> sqlx::Result<Arc<Served>> {
        let aliases = self.of_service().await?.aliases.get(&user.id).map_or(&[][..], Vec::as_slice);
        Ok(Served::new(&profile::write(user, groups, aliases)))
    }

    /// The UE initial configuration.
    pub fn initial_configuration(&self, addresses: &ServerAddresses) -> Result<Arc<Served>> {
        Ok(Served::new(&device::initial(&self.service, &self.own()?.participating, addresses)))
    }

    /// The UE configuration.
    pub fn device_configuration(&self) -> Arc<Served> {
        Served::new(&device::limits(&self.service))
    }
}

/// Makes the elements of one namespace.
#[derive(Clone, Copy)]
struct Namespace(&'static str);

impl Namespace {
    fn empty(self, name: &str) -> Element {
        Element::new(self.0, name)
    }

    fn leaf(self, name: &str, value: impl ToString) -> Element {
        self.empty(name).with_text(value)
    }

    fn maybe(self, name: &str, value: Option<impl ToString>) -> Option<Element> {
        value.map(|value| self.leaf(name, value))
    }

    fn duration(self, name: &str, seconds: Option<u32>) -> Option<Element> {
        self.maybe(name, seconds.map(|seconds| format!("PT{seconds}S")))
    }

    /// A child may be optional.
    fn parent(self, name: &str, children: impl IntoIterator<Item = impl Into<Option<Element>>>) -> Element {
        children.into_iter().filter_map(Into::into).fold(self.empty(name), Element::with_child)
    }

    fn unless_empty(
        self,
        name: &str,
        children: impl IntoIterator<Item = impl Into<Option<Element>>>,
    ) -> Option<Element> {
        Some(self.parent(name, children)).filter(|parent| !parent.children.is_empty())
    }

    /// An element that holds a URI as `<uri-entry>`.
    fn entry(self, name: &str, uri: impl ToString) -> Element {
        self.parent(name, [self.leaf("uri-entry", uri)])
    }
}

fn ruleset(conditions: Option<Element>, actions: impl IntoIterator<Item = Element>) -> Element {
    let rule = POLICY.parent("rule", [POLICY.parent("conditions", [conditions]), POLICY.parent("actions", actions)]);
    POLICY.parent("ruleset", [rule.with_attribute("id", "all")])
}
