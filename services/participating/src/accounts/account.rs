//! An account as it is stored, and what its clients' wishes add up to. Times are microseconds of Unix time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};
use tocsin_bus::{Dialog, Wish};
use tocsin_mcptt::conference::Roster;
use tocsin_mcptt::protection::Key;
use tocsin_mcptt::{GroupId, McpttId, PublicIdentity, Uri};
use uuid::Uuid;

pub const SECOND: i64 = 1_000_000;
const REMEMBERED_REQUESTS: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    /// By client ID.
    pub clients: BTreeMap<String, Client>,
    /// Groups whose controlling function has yet to hear what is wanted.
    pub unsettled_groups: BTreeMap<GroupId, PendingTask>,
    /// Aliases that have yet to be activated or deactivated.
    pub unsettled_aliases: BTreeMap<Uri, PendingTask>,
    /// Of those, the ones to take from their holder if need be.
    pub to_take_over: BTreeSet<Uri>,
    /// Aliases that were refused because others hold them, and that the user could take over.
    pub contested: BTreeSet<Uri>,
    /// Set until a new client is sure to get the alerts that stand.
    pub owed_alerts: Option<PendingTask>,
    /// For a partner's user: the clients that it has affiliated to each of our groups.
    pub partner_clients: BTreeMap<GroupId, Vec<String>>,
    pub subscriptions: Vec<Subscription>,
    /// The IDs of the latest publications of groups and of aliases.
    pub p_id: Option<String>,
    pub alias_p_id: Option<String>,
    /// Until when one replica is doing the tasks. They would overtake each other otherwise.
    pub leased_until: i64,
    /// The keys of the latest requests.
    requests: VecDeque<Uuid>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Client {
    pub identity: Option<PublicIdentity>,
    /// Unset for one that has a standing binding, unless it has uploaded a key.
    pub authorisation: Option<Authorisation>,
    /// Set if only that upload has authorised it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_token: bool,
    /// The key that it has uploaded. Only its binding's row has that, so that there is one place to seal.
    #[serde(skip)]
    pub key: Option<Key>,
    /// Unset until it has published. Until then it has the directory's affiliations, and those that are `implied`.
    pub groups: Option<BTreeSet<GroupId>>,
    /// The profile's implicit affiliations.
    pub implied: BTreeSet<GroupId>,
    pub aliases: BTreeSet<Uri>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Authorisation {
    pub at: i64,
    pub expires_at: i64,
    /// Whether it lasts as long as a registration, and not a publication.
    pub is_registration: bool,
    pub is_manual: bool,
}

/// Something that is tried until it is done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct PendingTask {
    /// Tells it from a later one of the same kind.
    pub id: Uuid,
    pub failures: u32,
    pub not_before: i64,
}

/// What a subscription is to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Watched {
    Groups,
    Aliases,
    /// A partner follows its user's affiliation to one of our groups.
    Group(GroupId),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub dialog: Dialog,
    pub watched: Watched,
    /// The value of Event, with any `id`.
    pub event: String,
    /// For documents, their paths; for a roster, its session. `watched` then says nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<String>,
    /// The subscriber's asserted identity.
    pub subscriber: Option<PublicIdentity>,
    /// The subscriber, if that is another user, whose log-off this account does not see.
    pub by: Option<McpttId>,
    pub sequence: u32,
    /// Once that has passed, it gets its last NOTIFY.
    pub expires_at: i64,
    /// The state that it was last told of.
    pub told: Option<String>,
    #[serde(rename = "chore")]
    pub task: PendingTask,
}

/// What an account is decided on.
#[derive(Debug, Clone)]
pub struct Facts {
    pub user: McpttId,
    /// The database's clock.
    pub now: i64,
    pub standing: Option<PublicIdentity>,
    /// The groups to which the directory has the user start out affiliated.
    pub provisioned: BTreeSet<GroupId>,
    /// Those whose controlling function has the user affiliated now.
    pub affiliated: BTreeSet<GroupId>,
    /// The aliases that the user holds.
    pub held: BTreeSet<Uri>,
    /// The rosters that are subscribed to, by session.
    pub rosters: BTreeMap<String, Roster>,
    /// The entity tags of the documents that are subscribed to, by path. Unset if the user may have none.
    pub documents: Option<BTreeMap<String, String>>,
    /// What those depend on.
    pub topics: BTreeSet<String>,
}

impl PendingTask {
    pub fn new() -> Self {
        Self { id: Uuid::new_v4(), ..Self::default() }
    }

    pub fn postpone(&mut self, now: i64) {
        (self.not_before, self.failures) = (now + ((SECOND / 2) << self.failures.min(7)), self.failures + 1);
    }
}

impl Subscription {
    pub fn is_partners(&self) -> bool {
        matches!(self.watched, Watched::Group(_))
    }

    pub fn package(&self) -> String {
        package(&self.event)
    }
}

/// The event package in a value of Event.
pub fn package(event: &str) -> String {
    event.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

impl Client {
    pub fn wanted(&self) -> &BTreeSet<GroupId> {
        self.groups.as_ref().unwrap_or(&self.implied)
    }
}

impl Account {
    /// Whether a request is new. It is remembered.
    pub fn is_first_time(&mut self, key: Uuid) -> bool {
        if self.has_had(key) {
            return false;
        }
        self.requests.push_front(key);
        self.requests.truncate(REMEMBERED_REQUESTS);
        true
    }

    pub fn has_had(&self, request: Uuid) -> bool {
        self.requests.contains(&request)
    }

    pub fn authorised(&self) -> impl Iterator<Item = (&String, &PublicIdentity, Authorisation)> {
        self.clients.iter().filter_map(|(id, client)| Some((id, client.identity.as_ref()?, client.authorisation?)))
    }

    /// The groups that any client wants.
    pub fn wanted(&self) -> BTreeSet<GroupId> {
        self.clients.values().flat_map(Client::wanted).cloned().collect()
    }

    /// What its subscriptions of an event package are to.
    pub fn followed(&self, package: &str) -> BTreeSet<&String> {
        self.subscriptions.iter().filter(|it| it.package() == package).flat_map(|it| &it.resources).collect()
    }

    pub fn wants_alias(&self, alias: &Uri) -> bool {
        self.clients.values().any(|client| client.aliases.contains(alias))
    }

    /// Whether some client has not said which groups it wants, and so relies on what the user is affiliated to.
    pub fn has_silent_client(&self, facts: &Facts) -> bool {
        let speaks_at =
            |identity| self.clients.values().any(|it| it.groups.is_some() && it.identity.as_ref() == Some(identity));
        self.clients.values().any(|client| client.groups.is_none())
            || facts.standing.as_ref().is_some_and(|it| !speaks_at(it))
    }

    pub fn wish(&self, facts: &Facts, group: &GroupId) -> Wish {
        if self.clients.values().any(|client| client.wanted().contains(group)) {
            Wish::Affiliate
        } else if facts.provisioned.contains(group) && !self.clients.is_empty() && !self.has_silent_client(facts) {
            Wish::Deaffiliate
        } else {
            Wish::AsProvisioned
        }
    }

    /// Changes the clients, and notes the groups and aliases that this leaves to be settled.
    ///
    /// Only with `lists_all` does an affiliation end that no client has asked for, such as that of an emergency.
    pub fn change_clients<T>(
        &mut self,
        facts: &Facts,
        lists_all: bool,
        change: impl FnOnce(&mut BTreeMap<String, Client>) -> T,
    ) -> T {
        let before = self.wanted();
        let outcome = change(&mut self.clients);
        let after = self.wanted();
        for group in before.iter().chain(&after).chain(&facts.provisioned).chain(&facts.affiliated) {
            let is_affiliated = facts.affiliated.contains(group);
            let should_be = match self.wish(facts, group) {
                Wish::AsProvisioned => {
                    facts.provisioned.contains(group) || (is_affiliated && self.has_silent_client(facts))
                }
                wish => wish == Wish::Affiliate,
            };
            let should_be = should_be || (is_affiliated && !lists_all && !before.contains(group));
            // One that is on its way to its controlling function may be about to change.
            if should_be != is_affiliated
                || before.contains(group) != after.contains(group)
                || (lists_all && self.unsettled_groups.contains_key(group))
            {
                self.unsettled_groups.insert(group.clone(), PendingTask::new());
            }
        }
        let known = facts.held.iter().chain(self.unsettled_aliases.keys());
        let dropped: Vec<Uri> = known.filter(|alias| !self.wants_alias(alias)).cloned().collect();
        self.unsettled_aliases.extend(dropped.into_iter().map(|alias| (alias, PendingTask::new())));
        outcome
    }

    /// Forgets clients with all that they have published, and ends their subscriptions.
    pub fn log_off(&mut self, facts: &Facts, is_meant: impl Fn(&str, &Client) -> bool) {
        if !self.clients.iter().any(|(id, client)| is_meant(id, client)) {
            return;
        }
        let gone: Vec<_> = self
            .change_clients(facts, true, |clients| clients.extract_if(.., |id, client| is_meant(id, client)).collect());
        let has_gone = |identity: &Option<PublicIdentity>| {
            gone.iter().any(|(_, client)| client.identity == *identity)
                && !self.clients.values().any(|it| it.identity == *identity)
        };
        for subscription in self.subscriptions.iter_mut().filter(|subscription| has_gone(&subscription.subscriber)) {
            subscription.expires_at = facts.now;
        }
    }

    pub fn expire(&mut self, facts: &Facts) {
        self.log_off(facts, |_, client| client.authorisation.is_some_and(|it| it.expires_at <= facts.now));
    }

    /// The next deadline, apart from what subscribers have yet to be told.
    pub fn due_at(&self) -> Option<i64> {
        let tasks = self.unsettled_groups.values().chain(self.unsettled_aliases.values()).chain(&self.owed_alerts);
        let expiries = self.authorised().map(|(.., authorisation)| authorisation.expires_at);
        tasks.map(|task| task.not_before).chain(expiries).min()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Refused,
    /// Refused, but the user could take the alias over.
    Contested,
    /// To be tried again.
    Failed,
}
