//! What criteria are evaluated against: users, their positions, and the groups and areas that criteria name.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use rstar::RTree;
use rstar::primitives::GeomWithData;
use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Fix, GroupId, McpttId, Position};

use super::geometry::{self, Bounds, Point, Shape};

/// A user's place in [`World::users`].
pub type UserKey = u32;

/// What the directory says of a user. Names are in the form of `name_key`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Traits {
    pub role: Option<Box<str>>,
    pub organization: Option<Box<str>>,
    /// Whether there is a way to tell them. Nobody else is admitted.
    pub is_reachable: bool,
    /// Whether they have been taken out of the directory, which releases them.
    pub is_removed: bool,
}

#[derive(Debug)]
pub struct User {
    pub id: McpttId,
    pub traits: Arc<Traits>,
    /// Whether an access token has bound a client, which makes them reachable whatever the directory says.
    pub is_bound: bool,
    /// Set while a member who has bound again has time to affiliate again, and to take their aliases.
    pub returning_until: Option<i64>,
    /// Their position, until it grows old.
    pub fix: Option<Fix>,
    /// When they last gave a position, however long ago.
    pub seen_at: Option<i64>,
}

impl User {
    pub fn can_be_told(&self) -> bool {
        self.traits.is_reachable || self.is_bound
    }

    pub fn has_old_position(&self) -> bool {
        self.fix.is_none() && self.seen_at.is_some()
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub members: HashSet<UserKey>,
    pub affiliated: HashSet<UserKey>,
}

#[derive(Default)]
pub struct World {
    pub users: Vec<User>,
    keys: HashMap<McpttId, UserKey>,
    /// Many users share each.
    traits: HashSet<Arc<Traits>>,
    positions: RTree<GeomWithData<Point, UserKey>>,
    by_role: HashMap<Box<str>, HashSet<UserKey>>,
    by_organization: HashMap<Box<str>, HashSet<UserKey>>,
    /// Those whom a `user:` term has named, each alone.
    named: HashMap<McpttId, HashSet<UserKey>>,
    /// Also functional aliases, whose members are their holders.
    pub groups: HashMap<GroupId, Roster>,
    pub areas: HashMap<String, Shape>,
}

impl World {
    /// A user who is new starts out unreachable, because a report can come before the directory has been read.
    pub fn key(&mut self, id: &McpttId) -> UserKey {
        if let Some(key) = self.keys.get(id) {
            return *key;
        }
        self.keys.insert(id.clone(), self.users.len() as UserKey);
        let traits = self.shared(Traits::default());
        self.users.push(User {
            id: id.clone(),
            traits,
            is_bound: false,
            returning_until: None,
            fix: None,
            seen_at: None,
        });
        self.users.len() as UserKey - 1
    }

    fn shared(&mut self, traits: Traits) -> Arc<Traits> {
        self.traits.get(&traits).cloned().unwrap_or_else(|| {
            let traits = Arc::new(traits);
            self.traits.insert(traits.clone());
            traits
        })
    }

    pub fn user(&self, key: UserKey) -> &User {
        &self.users[key as usize]
    }

    /// Gives whether they differ from before.
    pub fn describe(&mut self, key: UserKey, new: Traits) -> bool {
        let new = self.shared(new);
        let old = std::mem::replace(&mut self.users[key as usize].traits, new.clone());
        for (index, old, new) in [
            (&mut self.by_role, &old.role, &new.role),
            (&mut self.by_organization, &old.organization, &new.organization),
        ] {
            if let Some(users) = old.as_ref().and_then(|name| index.get_mut(name)) {
                users.remove(&key);
            }
            if let Some(name) = new {
                index.entry(name.clone()).or_default().insert(key);
            }
        }
        // Only this function and the set still have it.
        if Arc::strong_count(&old) == 2 {
            self.traits.remove(&old);
        }
        old != new
    }

    /// Must come before a term is evaluated.
    pub fn prepare(&mut self, term: &Term) {
        if let Term::User(id) = term {
            let key = self.key(id);
            self.named.insert(id.clone(), [key].into());
        }
    }

    /// The users for whom a term holds; nothing if it depends on position.
    pub fn holders(&self, term: &Term) -> Option<&HashSet<UserKey>> {
        static NOBODY: LazyLock<HashSet<UserKey>> = LazyLock::new(HashSet::new);
        let users = match term {
            Term::Member(group) => self.groups.get(group).map(|roster| &roster.members),
            Term::Affiliated(group) => self.groups.get(group).map(|roster| &roster.affiliated),
            Term::Alias(alias) => self.groups.get(&alias.clone().into()).map(|roster| &roster.members),
            Term::User(id) => self.named.get(id),
            Term::Role(name) => self.by_role.get(name.as_str()),
            Term::Organization(name) => self.by_organization.get(name.as_str()),
            _ => return None,
        };
        Some(users.unwrap_or(&NOBODY))
    }

    pub fn fix_of(&self, id: &McpttId) -> Option<Fix> {
        self.user(*self.keys.get(id)?).fix
    }

    /// Gives the fix that it replaces.
    pub fn place(&mut self, key: UserKey, fix: Option<Fix>) -> Option<Fix> {
        let old = std::mem::replace(&mut self.users[key as usize].fix, fix);
        let [from, to] = [old, fix].map(|fix| fix.map(|fix| GeomWithData::new(geometry::point(fix.position), key)));
        if from != to {
            if let Some(entry) = from {
                self.positions.remove(&entry);
            }
            to.into_iter().for_each(|entry| self.positions.insert(entry));
        }
        old
    }

    pub fn users_in(&self, bounds: Bounds) -> impl Iterator<Item = UserKey> {
        self.positions.locate_in_envelope(bounds).map(|entry| entry.data)
    }

    /// Whether a term holds for a user; nothing if that cannot be known.
    ///
    /// `anchor` is where `near:` is measured from, and `margin` widens every circle and area.
    pub fn holds(&self, term: &Term, key: UserKey, anchor: Option<Position>, margin: f64) -> Option<bool> {
        let user = self.user(key);
        if let Some(holders) = self.holders(term) {
            // Affiliations and aliases lapse with a binding, which says nothing about where its user is needed.
            let may_have_lapsed = matches!(term, Term::Affiliated(_) | Term::Alias(_))
                && (!user.can_be_told() || user.returning_until.is_some());
            return Some(holders.contains(&key)).filter(|holds| *holds || !may_have_lapsed);
        }
        if user.seen_at.is_none() {
            return Some(false);
        }
        let position = user.fix?.position;
        match term {
            Term::Near(metres) => Some(geometry::is_within(position, anchor?, metres + margin)),
            Term::Circle(centre, metres) => Some(geometry::is_within(position, *centre, metres + margin)),
            Term::Area(name) => Some(self.areas.get(name)?.holds(position, margin)),
            _ => None,
        }
    }

    /// Boxes outside which a term does not hold; nothing if no position would rule it out.
    pub fn boxes(&self, term: &Term, anchor: Option<Position>, margin: f64) -> Option<Vec<Bounds>> {
        let circle =
            |centre, metres: f64| geometry::around(Bounds::from_point(geometry::point(centre)), metres + margin);
        match term {
            Term::Near(metres) => Some(circle(anchor?, *metres)),
            Term::Circle(centre, metres) => Some(circle(*centre, *metres)),
            Term::Area(name) => Some(self.areas.get(name)?.boxes(margin)),
            _ => None,
        }
    }
}
