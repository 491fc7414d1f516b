use std::collections::{BTreeSet, HashMap};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;
use tocsin_directory::Area;
use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Criteria, Fix, GroupId, McpttId, Position};

use super::geometry::Shape;
use super::{Matcher, Standing, Traits};

const MARGIN: f64 = 300.0;
const USERS: usize = 8;
/// Where maps go wrong: the origin, the antimeridian, both poles and the far south-west.
const PLACES: [(f64, f64); 5] = [(0.0, 0.0), (-17.0, 180.0), (89.99, 10.0), (-89.99, -170.0), (-54.8, -68.3)];

fn user(number: usize) -> McpttId {
    format!("sip:u{number}@example.org").parse().unwrap()
}

fn group(number: usize) -> GroupId {
    format!("sip:g{number}@example.org").parse().unwrap()
}

fn at(latitude: f64, longitude: f64) -> Position {
    Position::from_degrees(latitude.clamp(-90.0, 90.0), (longitude + 540.0).rem_euclid(360.0) - 180.0).unwrap()
}

fn area(rings: serde_json::Value) -> Area {
    Area::from_feature(&json!({"id": "zone", "geometry": {"type": "Polygon", "coordinates": rings}})).unwrap()
}

/// Up to about 2 km north and east of a place.
type Offset = (f64, f64);

fn beside((latitude, longitude): (f64, f64), (north, east): Offset) -> Position {
    at(latitude + north, longitude + east / latitude.to_radians().cos())
}

#[derive(Debug, Clone)]
enum Step {
    /// The last is how stale the report is.
    Move(usize, Offset, i64),
    Expire(i64),
    Profile(usize, Traits),
    Roster(Vec<(usize, bool)>),
    Area([Offset; 3]),
    Watch(usize, Vec<Vec<(u8, Offset, u32)>>, usize, Option<Offset>),
    Unwatch(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let offset = || (-0.02..0.02, -0.02..0.02);
    let name = || proptest::option::of("[ab]".prop_map(Box::from));
    let traits = (name(), name(), proptest::bool::weighted(0.8), proptest::bool::weighted(0.1)).prop_map(
        |(role, organization, is_reachable, is_removed)| Traits { role, organization, is_reachable, is_removed },
    );
    let terms = vec(vec((0..7_u8, offset(), 500..3000_u32), 1..3), 1..3);
    prop_oneof![
        12 => (0..USERS, offset(), 0..4_i64).prop_map(|(user, to, age)| Step::Move(user, to, age)),
        1 => (5..40_i64).prop_map(Step::Expire),
        2 => (0..USERS, traits).prop_map(|(user, traits)| Step::Profile(user, traits)),
        1 => vec((0..USERS, any::<bool>()), 0..6).prop_map(Step::Roster),
        1 => [offset(), offset(), offset()].prop_map(Step::Area),
        3 => (1..4_usize, terms, 0..USERS, proptest::option::of(offset())).prop_map(|(g, terms, by, at)| Step::Watch(g, terms, by, at)),
        1 => (1..4_usize).prop_map(Step::Unwatch),
    ]
}

/// The same rules with no index and no memory but who matched before: every user against every criteria.
#[derive(Default)]
struct BruteForce {
    traits: HashMap<usize, Traits>,
    fixes: HashMap<usize, Fix>,
    roster: Vec<(usize, bool)>,
    /// Fixes from before this are old.
    fresh_from: Option<i64>,
    shape: Option<Shape>,
    watches: HashMap<GroupId, (Criteria, usize, Option<Fix>, BTreeSet<usize>)>,
}

impl BruteForce {
    fn evaluate(&mut self) {
        for (criteria, originator, anchor, members) in self.watches.values_mut() {
            let fresh = |user: &usize| self.fixes.get(user).copied().filter(|fix| Some(fix.at) >= self.fresh_from);
            *anchor = fresh(originator).into_iter().chain(*anchor).max_by_key(|fix| fix.at);
            let holds = |user: usize, term: &Term| {
                let (position, traits) = (fresh(&user).map(|fix| fix.position), &self.traits[&user]);
                let margin = if members.contains(&user) { MARGIN } else { 0.0 };
                Some(match term {
                    Term::Member(_) => self.roster.iter().any(|(member, _)| *member == user),
                    Term::Affiliated(_) if self.roster.contains(&(user, true)) => true,
                    Term::Affiliated(_) => traits.is_reachable.then_some(false)?,
                    Term::Role(name) => traits.role.as_deref() == Some(name),
                    Term::Organization(name) => traits.organization.as_deref() == Some(name),
                    _ if !self.fixes.contains_key(&user) => false,
                    Term::Near(metres) => position?.metres_to((*anchor)?.position) <= metres + margin,
                    Term::Circle(centre, metres) => position?.metres_to(*centre) <= metres + margin,
                    _ => self.shape.as_ref()?.holds(position?, margin),
                })
            };
            let matches = |user: &usize| {
                let is_member = members.contains(user);
                (is_member || self.traits[user].is_reachable)
                    && criteria
                        .alternatives()
                        .any(|mut terms| terms.all(|term| holds(*user, term).unwrap_or(is_member)))
            };
            let candidates = (0..USERS).filter(|user| user != originator && !self.traits[user].is_removed);
            *members = candidates.filter(matches).collect();
        }
    }
}

fn criteria(place: (f64, f64), alternatives: &[Vec<(u8, Offset, u32)>]) -> Criteria {
    let term = |(kind, offset, metres): &(u8, Offset, u32)| match kind {
        0 => format!("member:{}", group(0)),
        1 => format!("affiliated:{}", group(0)),
        2 => "a".into(),
        3 => "org:B".into(),
        4 => format!("near:{metres}"),
        5 => format!("circle:{}/{metres}", beside(place, *offset).to_string().replace(',', "/")),
        _ => "area:zone".into(),
    };
    let written = alternatives.iter().map(|terms| terms.iter().map(term).collect::<Vec<_>>().join(" and "));
    written.collect::<Vec<_>>().join(",").parse().unwrap()
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..Config::default() })]

    #[test]
    fn incremental_matches_equal_brute_force_after_every_step(place in proptest::sample::select(&PLACES[..]), steps in vec(step(), 1..80)) {
        let (mut matcher, mut brute) = (Matcher::new(MARGIN), BruteForce::default());
        // Only what the matcher gives out as changed is compared, so a change that it keeps to itself fails too.
        let mut given: HashMap<GroupId, Vec<McpttId>> = HashMap::new();
        let everyone = (0..USERS).map(|user| Step::Profile(user, Traits { role: Some("a".into()), organization: None, is_reachable: true, is_removed: false }));
        for (now, step) in (0..).step_by(4).zip(everyone.chain(steps)) {
            match step {
                Step::Move(number, to, age) => {
                    let fix = Fix { position: beside(place, to), at: now - 5 * age };
                    matcher.locate(&user(number), fix);
                    brute.fixes.entry(number).and_modify(|known| if known.at < fix.at { *known = fix }).or_insert(fix);
                }
                Step::Expire(age) => {
                    matcher.expire(now - 4 * age);
                    brute.fresh_from = brute.fresh_from.max(Some(now - 4 * age));
                }
                Step::Profile(number, traits) => {
                    matcher.set_users([(user(number), traits.clone())]);
                    brute.traits.insert(number, traits);
                }
                Step::Roster(roster) => {
                    let those = |all: bool| roster.iter().filter(|(_, affiliated)| all || *affiliated).map(|(n, _)| user(*n)).collect::<Vec<_>>();
                    matcher.set_group(&group(0), &those(true), &those(false));
                    brute.roster = roster;
                }
                Step::Area(corners) => {
                    // A quarter of the width keeps a triangle beside a pole from going round it.
                    let ring = corners.map(|(north, east)| beside(place, (north, east / 4.0))).map(|it| [it.longitude(), it.latitude()]);
                    matcher.set_area(area(json!([ring])));
                    brute.shape = Some(area(json!([ring])).into());
                }
                Step::Watch(number, terms, originator, origin) => {
                    let (criteria, anchor) = (criteria(place, &terms), origin.map(|it| Fix { position: beside(place, it), at: now }));
                    let kept = brute.watches.remove(&group(number)).map(|(.., members)| members).unwrap_or_default();
                    let members = kept.iter().map(|number| user(*number)).collect();
                    matcher.watch(&group(number), Standing { criteria: criteria.clone(), epoch: 1, originator: Some(user(originator)), anchor, members });
                    brute.watches.insert(group(number), (criteria, originator, anchor, kept));
                }
                Step::Unwatch(number) => {
                    matcher.unwatch(&group(number));
                    brute.watches.remove(&group(number));
                    given.remove(&group(number));
                }
            }
            brute.evaluate();
            given.extend(matcher.take_changes(9).into_iter().map(|matches| (matches.group, matches.members)));
            let expected = brute.watches.iter().map(|(group, (.., members))| (group.clone(), members.iter().map(|n| user(*n)).collect()));
            prop_assert_eq!(&given, &expected.collect());
        }
        (1..4).for_each(|number| matcher.unwatch(&group(number)));
        prop_assert_eq!(matcher.regions.size(), 0);
    }
}

/// A matcher that follows some criteria of user 0's, who is at the first place. User 1 is a driver beside them.
fn following(criteria: &str) -> Matcher {
    let mut matcher = Matcher::new(MARGIN);
    matcher.set_users([(user(1), Traits { role: Some("driver".into()), ..Traits::default() })]);
    matcher.set_bound(&[user(1)], true, 0);
    matcher.set_group(&group(0), &[user(1)], &[user(1)]);
    (0..2).for_each(|number| matcher.locate(&user(number), Fix { position: at(50.0, 8.0), at: 1 }));
    let criteria = criteria.parse().unwrap();
    matcher.watch(&group(1), Standing { criteria, epoch: 1, originator: Some(user(0)), anchor: None, members: vec![] });
    assert_eq!(change(&mut matcher), Some(vec![user(1)]));
    matcher
}

fn change(matcher: &mut Matcher) -> Option<Vec<McpttId>> {
    matcher.take_changes(1).pop().map(|matches| matches.members)
}

#[test]
fn a_member_with_an_old_position_stays_until_a_fresh_one_is_outside() {
    let mut matcher = following("near:100");
    matcher.expire(10);
    matcher.locate(&user(1), Fix { position: at(52.0, 8.0), at: 5 });
    assert_eq!(change(&mut matcher), None);
    matcher.locate(&user(0), Fix { position: at(51.0, 8.0), at: 11 });
    assert_eq!(change(&mut matcher), Some(vec![user(1)]));
    matcher.locate(&user(1), Fix { position: at(52.0, 8.0), at: 12 });
    assert_eq!(change(&mut matcher), Some(vec![]));
}

#[test]
fn a_member_with_an_old_position_is_released_by_a_change_of_role() {
    let mut matcher = following("driver and near:100");
    matcher.expire(10);
    matcher.set_users([(user(1), Traits::default())]);
    assert_eq!(change(&mut matcher), Some(vec![]));
}

#[test]
fn a_lapsed_binding_releases_nobody_though_it_takes_the_affiliation_along() {
    let mut matcher = following(&format!("affiliated:{}", group(0)));
    matcher.set_bound(&[user(1)], false, 0);
    matcher.set_group(&group(0), &[user(1)], &[]);
    matcher.set_bound(&[user(1)], true, 0);
    matcher.end_returns(29_000_000);
    assert_eq!(change(&mut matcher), None);
    // They are back, and have chosen not to affiliate.
    matcher.end_returns(30_000_000);
    assert_eq!(change(&mut matcher), Some(vec![]));
}

#[test]
fn a_fix_at_0_0_moves_neither_a_member_nor_the_anchor() {
    let mut matcher = following("near:100");
    for (number, nowhere) in [(0, at(0.0, 0.0)), (1, at(0.0, 0.0)), (1, at(-1e-9, -1e-9))] {
        matcher.locate(&user(number), Fix { position: nowhere, at: 2 });
        assert_eq!(change(&mut matcher), None);
    }
}

#[test]
fn an_area_may_have_a_hole_and_cross_the_antimeridian() {
    let outline = [[179.0, -1.0], [-179.0, -1.0], [-179.0, 1.0], [179.0, 1.0]];
    let shape = Shape::from(area(json!([outline, [[-179.9, -0.1], [-179.8, -0.1], [-179.8, 0.1], [-179.9, 0.1]]])));
    let inside = [179.5, -179.5, -179.85, 178.9, 0.0].map(|longitude| shape.holds(at(0.0, longitude), 0.0));
    assert_eq!(inside, [true, true, false, false, false]);
    // 0.002 degrees are 222 m.
    assert_eq!([200.0, 250.0].map(|margin| shape.holds(at(0.0, -178.998), margin)), [false, true]);
}

#[test]
fn an_area_may_cover_a_pole() {
    let cap = Shape::from(area(json!([[[-180, 80], [180, 80], [180, 90], [-180, 90]]])));
    assert_eq!([at(85.0, -120.0), at(89.9, 179.9), at(79.0, 0.0)].map(|it| cap.holds(it, 0.0)), [true, true, false]);
}
