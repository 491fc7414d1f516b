//! How far a gateway has read.

use tocsin_http::{Problem, issued};

/// Written as the first number alone, or as all three with dots between them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    /// The ID of a stored notification.
    pub stored: i64,
    /// In the spare stream: when an entry was added, and the number of one of its members.
    pub spare: (i64, u32),
}

impl Cursor {
    /// `last` is the highest ID that has been given out, if that is known.
    pub fn read(field: &str, text: &str, last: Option<i64>) -> Result<Self, Problem> {
        let with_spare = || {
            let mut pieces = text.trim().splitn(3, '.');
            Some((pieces.next()?, (pieces.next()?.parse().ok()?, pieces.next()?.parse().ok()?)))
        };
        let (stored, spare) = with_spare().unwrap_or((text, (0, 0)));
        Ok(Self { stored: issued(field, stored, last.unwrap_or(i64::MAX))?, spare })
    }

    pub fn is_stored(&self) -> bool {
        self.spare == (0, 0)
    }
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.is_stored() {
            true => write!(formatter, "{}", self.stored),
            false => write!(formatter, "{}.{}.{}", self.stored, self.spare.0, self.spare.1),
        }
    }
}
