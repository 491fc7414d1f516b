//! Where people were during an incident.
//!
//! It is stored as text with a line for each position: the user, the time, and the two codes of TS 23.032.

use std::collections::HashMap;
use std::fmt::Write;

use tocsin_mcptt::{Fix, Position};
use tocsin_timing::{Micros, SECOND};

/// A position is dated by an edge's clock and a spell by the database's, and they may differ by this much.
const SKEW: Micros = 2 * SECOND;

/// Adds a line.
pub fn write(text: &mut String, user: &str, fix: Fix) {
    let (latitude, longitude) = fix.position.codes();
    let _ = writeln!(text, "{user} {} {latitude} {longitude}", fix.at);
}

/// Each user's positions, the oldest first.
#[derive(Debug, Default)]
pub struct Tracks<'a>(HashMap<&'a str, Vec<Fix>>);

impl<'a> Tracks<'a> {
    /// Reads stored texts, in any order. A position that is there twice counts once.
    pub fn read(texts: impl IntoIterator<Item = &'a str>) -> Self {
        let line = |line: &'a str| {
            let mut words = line.split(' ');
            let (user, at) = (words.next()?, words.next()?.parse().ok()?);
            let position = Position::from_codes(words.next()?.parse().ok()?, words.next()?.parse().ok()?)?;
            Some((user, Fix { position, at }))
        };
        let mut tracks: HashMap<&str, Vec<Fix>> = HashMap::new();
        for (user, fix) in texts.into_iter().flat_map(str::lines).filter_map(line) {
            tracks.entry(user).or_default().push(fix);
        }
        for track in tracks.values_mut() {
            track.sort_by_key(|fix| fix.at);
            track.dedup_by_key(|fix| fix.at);
        }
        Self(tracks)
    }

    /// All of a user's.
    pub fn of(&self, user: &str) -> &[Fix] {
        self.0.get(user).map_or(&[], Vec::as_slice)
    }

    /// The last that was known of a user at some time.
    pub fn at(&self, user: &str, time: Micros) -> Option<Fix> {
        let track = self.of(user);
        track.iter().rfind(|fix| fix.at <= time).or(track.first().filter(|fix| fix.at <= time + SKEW)).copied()
    }
}

#[test]
fn a_position_holds_from_its_time_until_the_next() {
    let fix =
        |second: Micros| Fix { position: Position::from_degrees(-33.0, second as f64).unwrap(), at: second * SECOND };
    let (mut first, mut second) = (String::new(), String::new());
    [20, 10].into_iter().for_each(|at| write(&mut first, "a", fix(at)));
    write(&mut second, "a", fix(10));
    let tracks = Tracks::read([first.as_str(), &second]);
    assert_eq!(tracks.of("a"), [fix(10), fix(20)]);
    let found = [0, 9, 19, 99].map(|second| tracks.at("a", second * SECOND));
    assert_eq!((found, tracks.at("b", 0)), ([None, Some(fix(10)), Some(fix(10)), Some(fix(20))], None));
}
