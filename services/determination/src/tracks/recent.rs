//! The positions of the last minute, and which of them belong in an incident's record. No I/O and no clock.
//!
//! The record is written up to a second after the fact. By then a member may have moved on, so what a report has
//! replaced is kept for a while too.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use tocsin_mcptt::Fix;
use tocsin_timing::{Micros, SECOND};

use crate::matcher::UserKey;

/// Longer than most failovers of the database.
const KEPT_FOR: Micros = 60 * SECOND;
/// At 5,000 reports a second, that is as long.
const MOST_KEPT: usize = 300_000;

#[derive(Clone, Copy)]
pub struct Move {
    user: UserKey,
    from: Option<Fix>,
    to: Fix,
    arrived_at: Micros,
}

#[derive(Default)]
pub struct Recent(VecDeque<Move>);

impl Recent {
    pub fn add(&mut self, user: UserKey, from: Option<Fix>, to: Fix, now: Micros) {
        if from != Some(to) {
            while self.0.front().is_some_and(|it| it.arrived_at < now - KEPT_FOR) || self.0.len() >= MOST_KEPT {
                self.0.pop_front();
            }
            self.0.push_back(Move { user, from, to, arrived_at: now });
        }
    }

    /// Those that have arrived from some time on.
    pub fn since(&self, time: Micros) -> Vec<Move> {
        self.0.range(self.0.partition_point(|it| it.arrived_at < time)..).copied().collect()
    }
}

/// Some recent moves, by user and in their order.
pub struct Moves(HashMap<UserKey, Vec<Move>>);

/// From when until when someone's positions belong to an incident.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub since: Micros,
    pub until: Micros,
}

impl Moves {
    pub fn new(moves: Vec<Move>) -> Self {
        let mut by_user: HashMap<UserKey, Vec<Move>> = HashMap::new();
        moves.into_iter().for_each(|it| by_user.entry(it.user).or_default().push(it));
        Self(by_user)
    }

    pub fn users(&self) -> impl ExactSizeIterator<Item = &UserKey> {
        self.0.keys()
    }

    pub fn has(&self, user: &UserKey) -> bool {
        self.0.contains_key(user)
    }

    /// Where a user was when their span began, and where they have been within it. `latest` is where they are now.
    pub fn whole_track(&self, user: UserKey, span: Span, latest: Option<Fix>) -> Vec<Fix> {
        let moves = self.0.get(&user).into_iter().flatten();
        let mut known = Vec::from_iter(moves.flat_map(|it| [it.from, Some(it.to)]).chain([latest]).flatten());
        known.sort_by_key(|fix| fix.at);
        known.dedup();
        let first = known.iter().rposition(|fix| fix.at <= span.since).unwrap_or_default();
        known.drain(first..).filter(|fix| fix.at <= span.until).collect()
    }

    /// The places within their span that have arrived in some period. A report from the same place adds nothing.
    pub fn new_places(&self, user: UserKey, span: Span, arrived: Range<Micros>) -> impl Iterator<Item = Fix> {
        let moves = self.0.get(&user).into_iter().flatten().filter(move |it| arrived.contains(&it.arrived_at));
        let elsewhere = moves.filter(|it| it.from.is_none_or(|from| from.position != it.to.position));
        elsewhere.map(|it| it.to).filter(move |fix| (span.since..=span.until).contains(&fix.at))
    }
}

#[test]
fn only_where_someone_was_during_their_span_is_recorded() {
    let fix = |at: Micros| Fix { position: tocsin_mcptt::Position::from_degrees(at as f64, 1.0).unwrap(), at };
    let mut recent = Recent::default();
    for (from, to) in [(1, 5), (5, 12), (12, 18), (18, 30)] {
        recent.add(7, Some(fix(from)), fix(to), to);
    }
    let (span, moves) = (Span { since: 10, until: 20 }, Moves::new(recent.since(10)));
    assert_eq!(moves.whole_track(7, span, Some(fix(30))), [fix(5), fix(12), fix(18)]);
    assert_eq!(Vec::from_iter(moves.new_places(7, span, 15..40)), [fix(18)]);
    assert_eq!([3, 30].map(|at| moves.whole_track(8, span, Some(fix(at)))), [vec![fix(3)], vec![]]);
}
