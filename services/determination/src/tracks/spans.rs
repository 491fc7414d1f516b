//! Whose positions belong to one incident, from when until when. No I/O and no clock.

use std::collections::HashMap;

use tocsin_timing::{Micros, SECOND};

use super::recent::{Moves, Span};
use crate::matcher::UserKey;

/// A tracker posts in batches, so a position from within a span can come this long after its end.
const LATE_BY: Micros = 120 * SECOND;
/// A shorter span is not kept for that. It is unlikely to hold any, and there can be very many.
const WORTH_KEEPING: Micros = 2 * SECOND;

#[derive(Default)]
pub struct Spans {
    /// Each user's latest.
    latest: HashMap<UserKey, Span>,
    earlier: Vec<(UserKey, Span)>,
}

/// A user's position has to be written as it was at `span.since`, unless it is from `newer_than` or before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wanted {
    pub user: UserKey,
    pub span: Span,
    pub newer_than: Micros,
}

impl Spans {
    /// Takes those who come (`true`) and leave, in order, and the incident's end. Gives the positions that this calls for.
    pub fn update(
        &mut self,
        changes: impl IntoIterator<Item = (UserKey, bool, Micros)>,
        end: Option<Micros>,
    ) -> Vec<Wanted> {
        let (mut begun, mut wanted) = (Vec::new(), Vec::new());
        // Someone who has not moved was still heard from, so the last report of a span is written too.
        let mut close = |user, span: &mut Span, at: Micros| {
            if span.until == Micros::MAX {
                span.until = at;
                wanted.push(Wanted { user, span: Span { since: at, until: at }, newer_than: span.since });
            }
        };
        for (user, came, at) in changes {
            match self.latest.get_mut(&user) {
                Some(span) if !came => close(user, span, at),
                Some(span) if span.until == Micros::MAX => {}
                _ if came => {
                    self.earlier
                        .extend(self.latest.insert(user, Span { since: at, until: Micros::MAX }).map(|it| (user, it)));
                    begun.push((user, at));
                }
                _ => {}
            }
        }
        if let Some(end) = end {
            self.latest.iter_mut().for_each(|(user, span)| close(*user, span, end));
        }
        let earlier: HashMap<(UserKey, Micros), Span> =
            self.earlier.iter().map(|(user, it)| ((*user, it.since), *it)).collect();
        let span_of = |(user, since)| Wanted {
            user,
            span: *earlier.get(&(user, since)).unwrap_or(&self.latest[&user]),
            newer_than: Micros::MIN,
        };
        wanted.extend(begun.into_iter().map(span_of));
        wanted
    }

    /// Those of users who have moved.
    pub fn of(&self, moves: &Moves) -> Vec<(UserKey, Span)> {
        let mut found = Vec::from_iter(self.earlier.iter().filter(|(user, _)| moves.has(user)).copied());
        match moves.users().len() < self.latest.len() {
            true => found.extend(moves.users().filter_map(|user| Some((*user, *self.latest.get(user)?)))),
            false => {
                found.extend(self.latest.iter().filter(|(user, _)| moves.has(user)).map(|(user, span)| (*user, *span)))
            }
        }
        found
    }

    /// Forgets those for which nothing more can come.
    pub fn prune(&mut self, now: Micros) {
        let is_needed =
            |span: &Span| span.until > now - LATE_BY && span.until.saturating_sub(span.since) >= WORTH_KEEPING;
        self.latest.retain(|_, span| is_needed(span));
        self.earlier.retain(|(_, span)| is_needed(span));
        if self.latest.is_empty() {
            self.latest.shrink_to_fit();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.latest.is_empty() && self.earlier.is_empty()
    }
}

#[test]
fn nothing_between_two_spells_or_after_the_end_belongs_to_an_incident() {
    let (mut spans, s) = (Spans::default(), SECOND);
    let wanted = spans.update([(1, true, 10 * s), (1, false, 20 * s), (1, true, 30 * s)], Some(40 * s));
    let found = Vec::from_iter(wanted.iter().map(|it| (it.span.since / s, it.span.until / s)));
    assert_eq!(found, [(20, 20), (40, 40), (10, 20), (30, 40)]);
    let is_empty_at = |second: Micros| {
        spans.prune(second * s);
        spans.is_empty()
    };
    assert_eq!([159, 160].map(is_empty_at), [false, true]);
}
