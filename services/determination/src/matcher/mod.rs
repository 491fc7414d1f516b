//! Keeps the matches of standing criteria up to date, event by event. No I/O and no clock.
//!
//! One R-tree holds the users' positions, and another the regions that criteria care about. So a report touches
//! only the criteria near it, and criteria touch only the users near them.
//!
//! A user is admitted when the criteria are known to hold, and released when they are known not to. What is unknown,
//! such as the place of someone whose position has grown old, changes nothing.

mod geometry;
#[cfg(test)]
mod tests;
mod world;

use std::collections::{HashMap, HashSet};

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{Envelope, RTree};
use tocsin_directory::Area;
use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Criteria, Fix, GroupId, McpttId};

pub use self::geometry::rough_metres;
use self::geometry::{Bounds, Point};
use self::world::{Roster, World};
pub use self::world::{Traits, UserKey};

/// In microseconds.
const TIME_TO_RETURN: i64 = 30_000_000;

/// Criteria to be followed, with what is known of them so far.
#[derive(Debug, Clone)]
pub struct Standing {
    pub criteria: Criteria,
    /// Tells one setting of a group's criteria from the next.
    pub epoch: i32,
    /// Never matches, and carries the anchor along.
    pub originator: Option<McpttId>,
    pub anchor: Option<Fix>,
    /// Those who match already, and so get the margin.
    pub members: Vec<McpttId>,
}

/// The present matches of one group.
#[derive(Debug, Clone, PartialEq)]
pub struct Matches {
    pub group: GroupId,
    pub epoch: i32,
    pub anchor: Option<Fix>,
    /// Sorted.
    pub members: Vec<McpttId>,
    /// The positions of those who have joined or left. Checked against older ones, the matches would be undone.
    pub fixes: Vec<(McpttId, Fix)>,
}

struct Watch {
    criteria: Criteria,
    epoch: i32,
    originator: Option<UserKey>,
    anchor: Option<Fix>,
    /// The anchor when the matches were last given out.
    given_anchor: Option<Fix>,
    members: HashSet<UserKey>,
    /// Those who have joined or left since then.
    flipped: Vec<UserKey>,
    regions: Vec<Bounds>,
}

pub struct Matcher {
    world: World,
    /// How far beyond an edge a member must go to leave, in metres.
    margin: f64,
    /// Positions from before this instant are old.
    fresh_from: i64,
    watches: HashMap<GroupId, Watch>,
    regions: RTree<GeomWithData<Rectangle<Point>, GroupId>>,
    /// The watches whose `near:` moves with each user.
    anchored: HashMap<UserKey, Vec<GroupId>>,
    changed: HashSet<GroupId>,
}

/// The group or the functional alias that a term names.
pub fn roster_of(term: &Term) -> Option<GroupId> {
    match term {
        Term::Member(group) | Term::Affiliated(group) => Some(group.clone()),
        Term::Alias(alias) => Some(alias.clone().into()),
        _ => None,
    }
}

fn region(bounds: &Bounds, group: &GroupId) -> GeomWithData<Rectangle<Point>, GroupId> {
    GeomWithData::new(Rectangle::from_aabb(*bounds), group.clone())
}

impl Matcher {
    pub fn new(margin: f64) -> Self {
        let (world, watches, regions, anchored, changed) = Default::default();
        Self { world, margin, fresh_from: i64::MIN, watches, regions, anchored, changed }
    }

    /// Starts to follow a group's criteria, in place of any earlier ones.
    pub fn watch(&mut self, group: &GroupId, standing: Standing) {
        self.unwatch(group);
        standing.criteria.terms().for_each(|term| self.world.prepare(term));
        let originator = standing.originator.as_ref().map(|id| self.world.key(id));
        let seen = originator.and_then(|key| self.world.user(key).fix);
        let anchor =
            seen.into_iter().chain(standing.anchor).filter(|fix| fix.position.is_fix()).max_by_key(|fix| fix.at);
        if let Some(key) = originator.filter(|_| standing.criteria.follows_originator()) {
            self.anchored.entry(key).or_default().push(group.clone());
        }
        let members = standing.members.iter().map(|id| self.world.key(id)).collect();
        let (criteria, epoch) = (standing.criteria, standing.epoch);
        let watch = Watch {
            criteria,
            epoch,
            originator,
            anchor,
            given_anchor: None,
            members,
            flipped: Vec::new(),
            regions: Vec::new(),
        };
        self.watches.insert(group.clone(), watch);
        self.evaluate(group, true);
        self.changed.insert(group.clone());
    }

    pub fn unwatch(&mut self, group: &GroupId) {
        let Some(watch) = self.watches.remove(group) else { return };
        watch.regions.iter().for_each(|bounds| drop(self.regions.remove(&region(bounds, group))));
        if let Some(groups) = watch.originator.and_then(|key| self.anchored.get_mut(&key)) {
            groups.retain(|other| other != group);
        }
        self.changed.remove(group);
    }

    /// The matches of criteria that are not to be followed.
    pub fn try_out(&mut self, standing: Standing) -> Vec<McpttId> {
        let group: GroupId = "sip:preview.invalid".parse().expect("it is a URI");
        self.watch(&group, standing);
        let members = self.watches[&group].members.iter().map(|key| self.world.user(*key).id.clone()).collect();
        self.unwatch(&group);
        members
    }

    /// Each group that is followed, with its epoch.
    pub fn watched(&self) -> HashMap<GroupId, i32> {
        self.watches.iter().map(|(group, watch)| (group.clone(), watch.epoch)).collect()
    }

    /// Takes a report, unless a later one is known.
    pub fn locate(&mut self, user: &McpttId, fix: Fix) {
        let key = self.world.key(user);
        if self.world.user(key).seen_at >= Some(fix.at) || !fix.position.is_fix() {
            return;
        }
        let was_old = self.world.user(key).has_old_position();
        self.world.users[key as usize].seen_at = Some(fix.at);
        if fix.at < self.fresh_from {
            self.world.place(key, None);
            return;
        }
        self.place(key, fix);
        // They may have been kept as a member of groups whose regions lie anywhere.
        if was_old {
            self.recheck_everywhere(&[key]);
        }
        for group in self.anchored.get(&key).cloned().unwrap_or_default() {
            let Some(watch) =
                self.watches.get_mut(&group).filter(|watch| watch.anchor.is_none_or(|old| old.at < fix.at))
            else {
                continue;
            };
            watch.anchor = Some(fix);
            // Partners are given a circle, which has to follow even while nobody here joins or leaves.
            if watch.given_anchor.is_none_or(|given| !geometry::is_within(fix.position, given.position, self.margin)) {
                self.changed.insert(group.clone());
            }
            self.evaluate(&group, false);
        }
    }

    pub fn whereabouts(&self, user: &McpttId) -> Option<Fix> {
        self.world.fix_of(user)
    }

    /// A number that stands for a user from now on.
    pub fn key(&mut self, user: &McpttId) -> UserKey {
        self.world.key(user)
    }

    pub fn id_of(&self, key: UserKey) -> &McpttId {
        &self.world.user(key).id
    }

    pub fn fix_of(&self, key: UserKey) -> Option<Fix> {
        self.world.user(key).fix
    }

    /// Whether a role or an organisation is one that nobody has.
    pub fn is_unheard_of(&self, term: &Term) -> bool {
        matches!(term, Term::Role(_) | Term::Organization(_)) && self.world.holders(term).is_some_and(HashSet::is_empty)
    }

    /// Stops the positions from before an instant from admitting anyone. Members stay, and so does an anchor, so
    /// that an alert outlives its sender's radio.
    pub fn expire(&mut self, before: i64) {
        self.fresh_from = self.fresh_from.max(before);
        let is_old = |key: &UserKey| self.world.user(*key).fix.is_some_and(|fix| fix.at < before);
        for key in (0..self.world.users.len() as UserKey).filter(is_old).collect::<Vec<_>>() {
            self.world.place(key, None);
        }
    }

    /// Users whose position dates from this period, and lies where some criteria care about it.
    pub fn seen_in_regions(&self, period: std::ops::Range<i64>) -> Vec<McpttId> {
        let matters = |fix: Fix| {
            period.contains(&fix.at) && self.regions.locate_at_point(geometry::point(fix.position)).is_some()
        };
        self.world.users.iter().filter(|user| user.fix.is_some_and(matters)).map(|user| user.id.clone()).collect()
    }

    fn place(&mut self, key: UserKey, fix: Fix) {
        let old = self.world.place(key, Some(fix));
        // A user who matches by position is inside one of the watch's regions, so these are all that can change.
        let near = old
            .into_iter()
            .chain([fix])
            .flat_map(|fix| self.regions.locate_all_at_point(geometry::point(fix.position)));
        for entry in near {
            if let Some(watch) = self.watches.get_mut(&entry.data)
                && watch.recheck(&self.world, key, self.margin)
            {
                self.changed.insert(entry.data.clone());
            }
        }
    }

    /// Takes new and changed users.
    pub fn set_users(&mut self, users: impl IntoIterator<Item = (McpttId, Traits)>) {
        let mut altered = Vec::new();
        for (id, traits) in users {
            let key = self.world.key(&id);
            if self.world.describe(key, traits) {
                altered.push(key);
            }
        }
        self.recheck_everywhere(&altered);
    }

    pub fn set_bound(&mut self, users: &[McpttId], is_bound: bool, now: i64) {
        let mut altered: Vec<UserKey> = users.iter().map(|user| self.world.key(user)).collect();
        altered.retain(|key| std::mem::replace(&mut self.world.users[*key as usize].is_bound, is_bound) != is_bound);
        for key in altered.iter().filter(|key| self.watches.values().any(|watch| watch.members.contains(key))) {
            self.world.users[*key as usize].returning_until = is_bound.then_some(now + TIME_TO_RETURN);
        }
        self.recheck_everywhere(&altered);
    }

    /// Releases those who have bound again, and in good time have not taken up what made them members.
    pub fn end_returns(&mut self, now: i64) {
        let users = (0..).zip(&mut self.world.users);
        let overdue = users.filter_map(|(key, user)| user.returning_until.take_if(|at| *at <= now).map(|_| key));
        let overdue: Vec<UserKey> = overdue.collect();
        self.recheck_everywhere(&overdue);
    }

    fn recheck_everywhere(&mut self, altered: &[UserKey]) {
        for (group, watch) in &mut self.watches {
            if altered.iter().filter(|key| watch.recheck(&self.world, **key, self.margin)).count() > 0 {
                self.changed.insert(group.clone());
            }
        }
    }

    pub fn set_group(&mut self, id: &GroupId, members: &[McpttId], affiliated: &[McpttId]) {
        let [members, affiliated] =
            [members, affiliated].map(|users| users.iter().map(|user| self.world.key(user)).collect());
        let roster = Roster { members, affiliated };
        if self.world.groups.get(id) != Some(&roster) {
            self.world.groups.insert(id.clone(), roster);
            self.evaluate_where(|term| roster_of(term).as_ref() == Some(id));
        }
    }

    pub fn set_area(&mut self, area: Area) {
        let (key, shape) = (area.key(), area.into());
        if self.world.areas.get(&key) != Some(&shape) {
            self.world.areas.insert(key.clone(), shape);
            self.evaluate_where(|term| matches!(term, Term::Area(named) if *named == key));
        }
    }

    /// Every term in use.
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.watches.values().flat_map(|watch| watch.criteria.terms())
    }

    fn evaluate_where(&mut self, is_affected: impl Fn(&Term) -> bool) {
        let affected = self.watches.iter().filter(|(_, watch)| watch.criteria.terms().any(&is_affected));
        for group in affected.map(|(group, _)| group.clone()).collect::<Vec<_>>() {
            self.evaluate(&group, true);
        }
    }

    /// Indexes a watch's regions anew, and checks its members and everyone in them. With `everywhere`, it also
    /// checks those who could match wherever they are.
    fn evaluate(&mut self, group: &GroupId, everywhere: bool) {
        let Some(watch) = self.watches.get_mut(group) else { return };
        let (world, anchor) = (&self.world, watch.anchor.map(|fix| fix.position));
        watch.regions.drain(..).for_each(|bounds| drop(self.regions.remove(&region(&bounds, group))));
        let mut candidates: Vec<UserKey> = watch.members.iter().copied().collect();
        for terms in watch.criteria.alternatives() {
            // Every term has to hold, so the smallest region will do, or the shortest list if that is shorter.
            let size = |boxes: &Vec<Bounds>| boxes.iter().map(Envelope::area).sum::<f64>();
            let regions = terms.clone().filter_map(|term| world.boxes(term, anchor, self.margin));
            let boxes = regions.min_by(|one, other| size(one).total_cmp(&size(other)));
            let listed = terms.filter_map(|term| world.holders(term)).min_by_key(|users| users.len());
            let most = listed.map_or(usize::MAX, HashSet::len);
            let inside: Vec<UserKey> =
                boxes.iter().flatten().flat_map(|bounds| world.users_in(*bounds)).take(most).collect();
            match listed {
                _ if boxes.is_some() && inside.len() < most => candidates.extend(inside),
                Some(users) if everywhere || boxes.is_some() => candidates.extend(users),
                _ => {}
            }
            watch.regions.extend(boxes.into_iter().flatten());
        }
        watch.regions.iter().for_each(|bounds| self.regions.insert(region(bounds, group)));
        if candidates.into_iter().filter(|key| watch.recheck(world, *key, self.margin)).count() > 0 {
            self.changed.insert(group.clone());
        }
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// The matches of some of the groups that have changed since they were last given out.
    pub fn take_changes(&mut self, most: usize) -> Vec<Matches> {
        let groups: Vec<GroupId> = self.changed.extract_if(|_| true).take(most).collect();
        let matches = |group: GroupId| {
            let watch = self.watches.get_mut(&group)?;
            watch.given_anchor = watch.anchor;
            let mut members: Vec<McpttId> = watch.members.iter().map(|key| self.world.user(*key).id.clone()).collect();
            members.sort_unstable();
            let flipped = watch.flipped.drain(..).map(|key| self.world.user(key));
            let fixes = flipped.filter_map(|user| Some((user.id.clone(), user.fix?))).collect();
            Some(Matches { group, epoch: watch.epoch, anchor: watch.anchor, members, fixes })
        };
        groups.into_iter().filter_map(matches).collect()
    }

    /// Has a group's matches given out again, because they could not be stored.
    pub fn mark_changed(&mut self, group: GroupId) {
        self.changed.insert(group);
    }
}

impl Watch {
    /// Whether the user has joined or left.
    fn recheck(&mut self, world: &World, key: UserKey, margin: f64) -> bool {
        let (was_member, anchor) = (self.members.contains(&key), self.anchor.map(|fix| fix.position));
        let user = world.user(key);
        let mut alternatives = self.criteria.alternatives();
        let matches = if self.originator == Some(key) || user.traits.is_removed {
            false
        } else if was_member {
            alternatives.any(|mut terms| terms.all(|term| world.holds(term, key, anchor, margin) != Some(false)))
        } else {
            user.can_be_told()
                && alternatives.any(|mut terms| terms.all(|term| world.holds(term, key, anchor, 0.0) == Some(true)))
        };
        self.flipped.extend((matches != was_member).then_some(key));
        matches != was_member && if matches { self.members.insert(key) } else { self.members.remove(&key) }
    }
}
