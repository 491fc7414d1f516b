//! What the passing of time does to an incident that stands.

use tocsin_timing::{MILLISECOND, Micros, SECOND};

use crate::Kind;

/// A button test that its sender has not cancelled by then is a call for help.
pub const TEST_LASTS: Micros = 30 * SECOND;
/// An alert that has reached nobody by then counts as one that cannot.
const REACH_WITHIN: Micros = 5 * SECOND;
/// An adhoc alert has no members until they have been determined, here and by partners.
const DETERMINE_WITHIN: Micros = SECOND;
const LOOK_AGAIN_AFTER: Micros = 200 * MILLISECOND;

/// An incident that stands.
#[derive(Debug, Clone)]
pub struct Standing {
    /// What it is.
    pub kind: Kind,
    /// Whether someone is in charge.
    pub is_taken: bool,
    /// When it began, or became a call for help.
    pub since: Micros,
    /// How many steps have been taken.
    pub steps_taken: usize,
    /// How its delivery is going.
    pub reach: Reach,
}

/// How an alert's delivery is going.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// A member has it, or delivering it is not up to this system.
    Somebody,
    /// First attempts are still running.
    NotYet,
    /// Every first attempt has failed.
    Nobody,
    /// Its group has nobody to tell.
    NoMembers,
    /// Nobody has met its criteria so far.
    NoMatches,
}

/// What is to be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Nothing, ever.
    Nothing,
    /// Nothing before this time.
    LookAgainAt(Micros),
    /// A test becomes a call for help.
    EndTest,
    /// Take the step of this index.
    Step(usize, Reason),
}

/// Why a step is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// Its time has come.
    NotTaken,
    /// The alert has no members.
    NobodyToTell,
    /// None of them answers.
    NobodyReached,
}

impl Reason {
    /// For the timeline.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NotTaken => "nobody has taken it",
            Self::NobodyToTell => "there is nobody to tell",
            Self::NobodyReached => "nobody can be reached",
        }
    }
}

impl Standing {
    /// `delays` has each step's time, counted from the start.
    pub fn next(&self, delays: &[Micros], now: Micros) -> Next {
        let at = |delay: Micros, then: Next| match self.since + delay {
            due if due <= now => then,
            due => Next::LookAgainAt(due),
        };
        if self.kind == Kind::Test {
            return at(TEST_LASTS, Next::EndTest);
        }
        let escalates = self.kind.is_call_for_help() && !self.is_taken;
        let Some(delay) = delays.get(self.steps_taken).filter(|_| escalates) else { return Next::Nothing };
        let in_time = at(*delay, Next::Step(self.steps_taken, Reason::NotTaken));
        let age = now - self.since;
        match self.reach {
            _ if self.steps_taken > 0 => in_time,
            Reach::Somebody => in_time,
            Reach::NoMembers => Next::Step(0, Reason::NobodyToTell),
            Reach::NoMatches if age >= DETERMINE_WITHIN => Next::Step(0, Reason::NobodyToTell),
            Reach::Nobody => Next::Step(0, Reason::NobodyReached),
            Reach::NotYet if age >= REACH_WITHIN => Next::Step(0, Reason::NobodyReached),
            Reach::NotYet | Reach::NoMatches if age >= *delay => in_time,
            Reach::NotYet | Reach::NoMatches => Next::LookAgainAt(now + LOOK_AGAIN_AFTER),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALERT: Standing =
        Standing { kind: Kind::Distress, is_taken: false, since: 0, steps_taken: 0, reach: Reach::Somebody };

    fn after(seconds: Micros, incident: Standing) -> Next {
        incident.next(&[30 * SECOND, 90 * SECOND], seconds * SECOND)
    }

    #[test]
    fn each_step_comes_in_its_time_and_in_order_until_someone_takes_the_incident() {
        assert_eq!(after(29, ALERT), Next::LookAgainAt(30 * SECOND));
        assert_eq!(after(500, ALERT), Next::Step(0, Reason::NotTaken));
        assert_eq!(after(31, Standing { steps_taken: 1, ..ALERT }), Next::LookAgainAt(90 * SECOND));
        assert_eq!(after(90, Standing { steps_taken: 1, ..ALERT }), Next::Step(1, Reason::NotTaken));
        assert_eq!(after(500, Standing { steps_taken: 2, ..ALERT }), Next::Nothing);
        assert_eq!(after(500, Standing { is_taken: true, ..ALERT }), Next::Nothing);
        assert_eq!(after(500, Standing { kind: Kind::Order, ..ALERT }), Next::Nothing);
    }

    #[test]
    fn only_the_first_step_comes_early_for_an_alert_that_nobody_has() {
        let with = |reach| Standing { reach, ..ALERT };
        assert_eq!(after(0, with(Reach::NoMembers)), Next::Step(0, Reason::NobodyToTell));
        assert_eq!(after(0, with(Reach::Nobody)), Next::Step(0, Reason::NobodyReached));
        assert_eq!(after(0, with(Reach::NoMatches)), Next::LookAgainAt(LOOK_AGAIN_AFTER));
        assert_eq!(after(1, with(Reach::NoMatches)), Next::Step(0, Reason::NobodyToTell));
        assert_eq!(after(4, with(Reach::NotYet)), Next::LookAgainAt(4 * SECOND + LOOK_AGAIN_AFTER));
        assert_eq!(after(5, with(Reach::NotYet)), Next::Step(0, Reason::NobodyReached));
        assert_eq!(after(5, Standing { steps_taken: 1, ..with(Reach::Nobody) }), Next::LookAgainAt(90 * SECOND));
    }

    #[test]
    fn a_test_becomes_a_call_for_help_even_if_it_is_taken_and_there_are_no_steps() {
        let test = Standing { kind: Kind::Test, is_taken: true, reach: Reach::NoMembers, ..ALERT };
        assert_eq!([0, TEST_LASTS].map(|now| test.next(&[], now)), [Next::LookAgainAt(TEST_LASTS), Next::EndTest]);
    }
}
