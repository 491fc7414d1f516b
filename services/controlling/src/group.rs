//! The facts that a procedure decides on.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tocsin_directory::{self as directory, Affiliations, View};
use tocsin_incidents::Kind;
use tocsin_mcptt::{CallKind, Criteria, Fix, GroupId, Info, Location, McpttId};
use uuid::Uuid;

use crate::calls::state::Call;

/// An alert that stands.
#[derive(Debug, Clone, PartialEq)]
pub struct Alert {
    pub id: Uuid,
    pub kind: Kind,
    pub originator: McpttId,
    /// What members are sent.
    pub info: Info,
    pub location: Option<Location>,
    pub text: Option<String>,
    /// Everyone who has been sent it or is owed it, sorted.
    pub recipients: Vec<McpttId>,
    /// Earlier recipients who have left the group without being told that it is over, sorted.
    pub former: Vec<McpttId>,
}

/// A group that exists only for an alert or a call.
#[derive(Debug, Clone, PartialEq)]
pub struct Adhoc {
    pub originator: McpttId,
    /// Set while members are to be determined.
    pub criteria: Option<Criteria>,
    /// Rises with each change of the criteria.
    pub epoch: i32,
    /// Where the originator was when they were set.
    pub origin: Option<Fix>,
    /// The revision of [`Matches`] that has been acted on.
    pub revision: i64,
    /// By domain.
    pub partners: BTreeMap<String, PartnerShare>,
    /// For the emergency alert areas: those who have been told that they are inside, sorted.
    pub inside: Vec<McpttId>,
}

/// A partner's part in an adhoc group.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PartnerShare {
    /// What it was last asked.
    pub criteria: String,
    /// Set until it has answered that.
    pub ask_again_at: Option<i64>,
    /// Whether it has sent a list for criteria like these, or else has refused them.
    pub accepts: Option<bool>,
    /// Its users who match, sorted.
    pub members: Vec<McpttId>,
}

/// What our determination service has found.
#[derive(Debug, Clone, PartialEq)]
pub struct Matches {
    pub revision: i64,
    /// The epoch of the criteria that they are for.
    pub epoch: i32,
    /// Where the originator was last seen.
    pub anchor: Option<Fix>,
    pub members: Vec<McpttId>,
}

impl Adhoc {
    /// A new one, without criteria.
    pub fn of(originator: &McpttId) -> Self {
        Self {
            originator: originator.clone(),
            criteria: None,
            epoch: 0,
            origin: None,
            revision: 0,
            partners: BTreeMap::new(),
            inside: Vec::new(),
        }
    }

    /// The next deadline.
    pub fn due_at(&self) -> Option<i64> {
        self.partners.values().filter_map(|share| share.ask_again_at).min()
    }
}

/// A radio gateway's speech socket.
#[derive(Debug, Clone, serde::Deserialize)]
pub struct RadioSocket {
    pub user: McpttId,
    /// Whether it carries all radio users of the group, and not only its own.
    pub is_for_group: bool,
    pub address: String,
}

#[derive(Debug, Clone)]
pub struct Group {
    pub id: GroupId,
    /// The database's clock. Times are microseconds of Unix time.
    pub now: i64,
    /// The group document and the members.
    pub definition: Option<Arc<directory::Group>>,
    /// Who has affiliated or de-affiliated since the directory set the group up.
    pub affiliations: Arc<Affiliations>,
    /// Those in the call who also have a client that is not.
    pub with_other_clients: Vec<McpttId>,
    /// The in-progress emergency state.
    pub in_emergency: bool,
    /// The standing alerts within the scope that was loaded.
    pub alerts: Vec<Alert>,
    /// The originators of all standing alerts. It is read with the call.
    pub alerting: HashSet<McpttId>,
    /// Set if an adhoc alert has so many recipients that they have not been read.
    pub has_unread_recipients: bool,
    /// For a group without a definition: whether it ever had an alert.
    pub has_had_alerts: bool,
    pub adhoc: Option<Adhoc>,
    pub matches: Option<Matches>,
    /// The domain of each partner system.
    pub partners: Vec<String>,
    /// Every user who is homed in the interworking function.
    pub radio_users: Arc<HashSet<McpttId>>,
    /// The speech sockets through which they could be in its call. It is read with the call.
    pub radio_sockets: Vec<RadioSocket>,
    pub suspended: Arc<HashSet<McpttId>>,
    /// Users whose next alert by MESSAGE is a button test.
    pub testers: Vec<McpttId>,
    pub service: directory::Service,
    /// Empty in a scope without it.
    pub call: Call,
    /// Who last began or ended the in-progress emergency.
    pub emergency_by: Option<McpttId>,
    /// Whether the ID names anything, now or lately.
    pub is_in_use: bool,
    /// Whether the media service can give new legs their ports.
    pub has_ports: bool,
    /// Its address for a new call, once that is known.
    pub media_address: Option<std::net::IpAddr>,
}

impl Group {
    /// The group as the copies in memory have it. Its alerts, its call and its state are only in PostgreSQL.
    pub async fn from_memory(directory: &View, id: &GroupId) -> sqlx::Result<Self> {
        let definition = directory.group(id).await?;
        Ok(Self {
            id: id.clone(),
            now: tocsin_runtime::unix_micros(),
            is_in_use: definition.is_some(),
            definition,
            affiliations: directory.known_affiliations(id),
            partners: directory.partners.iter().map(|partner| partner.domain.clone()).collect(),
            radio_users: directory.radio_users().await?,
            suspended: directory.suspended.users.clone(),
            testers: Vec::new(),
            service: directory.service.clone(),
            with_other_clients: Vec::new(),
            in_emergency: false,
            alerts: Vec::new(),
            alerting: HashSet::new(),
            has_unread_recipients: false,
            has_had_alerts: false,
            adhoc: None,
            matches: None,
            call: Call::default(),
            emergency_by: None,
            has_ports: true,
            media_address: None,
            radio_sockets: Vec::new(),
        })
    }

    /// Whether it stands for the private calls of one user to another.
    pub fn is_private(&self) -> bool {
        self.definition.is_none() && self.adhoc.is_none() && self.id.is_of_private_call()
    }

    /// The kind of call that it has while it has no session.
    pub fn call_kind(&self) -> CallKind {
        match &self.definition {
            Some(definition) => definition.call_kind(),
            None if self.is_private() => CallKind::Private,
            None => CallKind::Prearranged,
        }
    }

    pub fn has_member(&self, user: &McpttId) -> bool {
        self.definition.as_ref().is_some_and(|definition| definition.members.contains(user))
    }

    /// TS 24.379 6.3.6.
    pub fn is_affiliated(&self, user: &McpttId) -> bool {
        let is_provisioned = self.definition.as_ref().is_some_and(|definition| definition.affiliates(user));
        (is_provisioned && !self.affiliations.left.contains(user))
            || (self.affiliations.joined.contains(user) && self.has_member(user))
    }

    /// The affiliated members, sorted.
    pub fn affiliated(&self) -> Vec<McpttId> {
        let provisioned = self.definition.iter().flat_map(|definition| &definition.affiliated);
        let provisioned = provisioned.filter(|user| !self.affiliations.left.contains(user));
        union(provisioned, self.affiliations.joined.iter().filter(|user| self.has_member(user)))
    }

    /// Whether a user lies in the domain of a partner system.
    pub fn is_partners(&self, user: &McpttId) -> bool {
        self.partners.iter().any(|domain| domain == user.domain())
    }

    /// The affiliated members on the radio side, sorted.
    pub fn affiliated_on_radio(&self) -> Vec<McpttId> {
        self.affiliated().into_iter().filter(|member| self.radio_users.contains(member)).collect()
    }

    /// An adhoc group's one alert.
    pub fn adhoc_alert(&self) -> Option<&Alert> {
        self.alert_of(&self.adhoc.as_ref()?.originator)
    }

    pub fn alert_of(&self, originator: &McpttId) -> Option<&Alert> {
        self.alerts.iter().find(|alert| alert.originator == *originator)
    }
}

impl Alert {
    pub fn is_addressed_to(&self, user: &McpttId) -> bool {
        self.recipients.binary_search(user).is_ok()
    }
}

/// Everyone in either, sorted.
pub fn union<'a>(
    one: impl IntoIterator<Item = &'a McpttId>,
    other: impl IntoIterator<Item = &'a McpttId>,
) -> Vec<McpttId> {
    let mut users: Vec<&McpttId> = one.into_iter().chain(other).collect();
    // The stable sort merges runs that are already sorted.
    users.sort();
    users.dedup();
    users.into_iter().cloned().collect()
}

/// Those in the first who are not in the second, which must be sorted.
pub fn difference(one: &[McpttId], sorted: &[McpttId]) -> Vec<McpttId> {
    one.iter().filter(|user| sorted.binary_search(user).is_err()).cloned().collect()
}
