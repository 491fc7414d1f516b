//! Who was owed an alert and for how long, worked out from what is stored of it.
//!
//! An alert's row has its present members. Each later change to them is stored beside it, and so is each batch of
//! answers. None of that is ever changed, and none of it costs a row for each member.

use std::collections::{HashMap, HashSet};

use tocsin_timing::Micros;

named! {
    /// Why someone has become a member of an alert, or has ceased to be one.
    #[non_exhaustive]
    Cause {
        /// They were affiliated to its group, or have affiliated since.
        Affiliated = "affiliated",
        /// They met its criteria.
        Matched = "matched",
        /// The partner that controls it has sent it to them.
        SentByPartner = "sent_by_partner",
        /// Their affiliation has ended, perhaps only because they are out of reach.
        Deaffiliated = "deaffiliated",
        /// They have been taken out of the group.
        Removed = "removed",
        /// They no longer met its criteria.
        Unmatched = "unmatched",
        /// The partner has said that it no longer concerns them.
        ReleasedByPartner = "released_by_partner",
    }
}

impl Cause {
    /// Whether it makes someone a member.
    pub fn admits(self) -> bool {
        matches!(self, Self::Affiliated | Self::Matched | Self::SentByPartner)
    }
}

/// Members who came or left together. Here and below, a list of members is separated by blanks.
#[derive(Debug, Clone)]
pub struct Change {
    /// When.
    pub at: Micros,
    /// Whether they came.
    pub came: bool,
    /// Why, if this release knows the cause.
    pub cause: Option<Cause>,
    /// Who.
    pub members: String,
}

/// Members who answered together.
#[derive(Debug, Clone)]
pub struct Answer {
    /// Whether they were told that the alert stands.
    pub stands: bool,
    /// When that was reported, or stored for a radio gateway.
    pub at: Micros,
    /// When they had it. Unset while a gateway has yet to acknowledge it.
    pub confirmed_at: Option<Micros>,
    /// Who.
    pub members: String,
}

/// What is stored of an alert's members.
#[derive(Debug, Clone, Default)]
pub struct Record {
    /// Who raised it.
    pub originator: String,
    /// When.
    pub raised_at: Micros,
    /// When it ended.
    pub ended_at: Option<Micros>,
    /// Its present members, or its last. Sorted.
    pub recipients: String,
    /// Those who have left its group. An earlier release has kept no more of them than this.
    pub former: String,
    /// The oldest first.
    pub changes: Vec<Change>,
    /// The oldest first.
    pub answers: Vec<Answer>,
}

/// One stretch of time in which a user was owed an alert.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Spell<'a> {
    /// Who.
    pub user: &'a str,
    /// When it began.
    pub since: Micros,
    /// Why, unless they were a member from the start.
    pub came: Option<Cause>,
    /// Whether it ended before the alert did.
    pub has_left: bool,
    /// When, if that is known.
    pub left_at: Option<Micros>,
    /// Why.
    pub left: Option<Cause>,
    /// When they first had the alert.
    pub delivered_at: Option<Micros>,
    /// Whether it has been stored for their radio gateway.
    pub is_at_gateway: bool,
    /// When they first had word that it was over, or over for them.
    pub told_of_end_at: Option<Micros>,
}

impl<'a> Spell<'a> {
    fn new(user: &'a str, since: Micros, came: Option<Cause>) -> Self {
        let (left_at, left, delivered_at, told_of_end_at) = (None, None, None, None);
        Self { user, since, came, has_left: false, left_at, left, delivered_at, is_at_gateway: false, told_of_end_at }
    }
}

impl Record {
    /// Every spell, by user and then by time.
    pub fn spells(&self) -> Vec<Spell<'_>> {
        let mut spells = self.memberships();
        for answer in &self.answers {
            let mut next = 0;
            for user in answer.members.split_ascii_whitespace() {
                // A batch is in the same order, so the next place is nearly always the one.
                let is_next = spells.get(next).is_some_and(|spell| spell.user == user);
                let first = if is_next { next } else { spells.partition_point(|spell| spell.user < user) };
                next = first + spells[first..].iter().take_while(|spell| spell.user == user).count();
                let theirs = &mut spells[first..next];
                let index = theirs.iter().rposition(|spell| spell.since <= answer.at).unwrap_or_default();
                if theirs.is_empty() {
                    continue;
                } else if answer.stands {
                    let spell = &mut theirs[index];
                    spell.delivered_at = spell.delivered_at.or(answer.confirmed_at);
                    spell.is_at_gateway |= answer.confirmed_at.is_none();
                } else if let Some(spell) = theirs[..=index].iter_mut().rfind(|it| self.is_over_by(it, answer.at)) {
                    spell.told_of_end_at = spell.told_of_end_at.or(answer.confirmed_at);
                }
            }
        }
        spells
    }

    fn is_over_by(&self, spell: &Spell, time: Micros) -> bool {
        spell.has_left || self.ended_at.is_some_and(|end| end <= time)
    }

    /// When the originator first had word of the end.
    pub fn originator_told_of_end_at(&self) -> Option<Micros> {
        let ends = self.answers.iter().filter(|it| !it.stands && self.ended_at.is_some_and(|end| end <= it.at));
        let mut theirs = ends.filter(|it| it.members.split_ascii_whitespace().any(|user| user == self.originator));
        theirs.find_map(|answer| answer.confirmed_at)
    }

    /// The spells, without what was delivered in them.
    pub fn memberships(&self) -> Vec<Spell<'_>> {
        let from_the_start = |user| Spell::new(user, self.raised_at, None);
        if self.changes.is_empty() && self.former.is_empty() {
            return self.recipients.split_ascii_whitespace().map(from_the_start).collect();
        }
        let (mut spells, mut latest): (Vec<Spell>, HashMap<&str, usize>) = Default::default();
        for Change { at, came, cause, members } in &self.changes {
            for user in members.split_ascii_whitespace() {
                let known = latest.get(user).map(|index| &spells[*index]);
                if known.is_none_or(|spell| *came && spell.has_left) {
                    latest.insert(user, spells.len());
                    spells.push(if *came { Spell::new(user, *at, *cause) } else { from_the_start(user) });
                }
                let spell = &mut spells[latest[user]];
                if !came && !spell.has_left {
                    (spell.has_left, spell.left_at, spell.left) = (true, Some(*at), *cause);
                }
            }
        }
        // The rest have been members throughout, or a replica of an earlier release has changed them without a trace.
        for user in self.recipients.split_ascii_whitespace() {
            match latest.remove(user).map(|index| &spells[index]) {
                Some(spell) if spell.has_left => spells.push(Spell::new(user, spell.left_at.unwrap_or_default(), None)),
                Some(_) => {}
                None => spells.push(from_the_start(user)),
            }
        }
        latest.values().for_each(|index| spells[*index].has_left = true);
        let untraced: HashSet<&str> =
            self.former.split_ascii_whitespace().filter(|it| !latest.contains_key(it)).collect();
        spells.extend(untraced.into_iter().map(|user| Spell { has_left: true, ..from_the_start(user) }));
        spells.sort_by_key(|spell| spell.user);
        spells
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(at: Micros, cause: Cause, members: &str) -> Change {
        Change { at, came: cause.admits(), cause: Some(cause), members: members.into() }
    }

    fn answer(at: Micros, stands: bool, members: &str) -> Answer {
        Answer { stands, at, confirmed_at: Some(at), members: members.into() }
    }

    type Summary<'a> = (&'a str, Micros, Option<Micros>, Option<Micros>, Option<Micros>);

    fn summary(record: &Record) -> Vec<Summary<'_>> {
        record.spells().iter().map(|it| (it.user, it.since, it.delivered_at, it.left_at, it.told_of_end_at)).collect()
    }

    #[test]
    fn one_who_leaves_and_comes_back_has_two_spells_and_keeps_their_first_delivery() {
        let record = Record {
            originator: "z".into(),
            ended_at: Some(50),
            recipients: "a b d".into(),
            changes: vec![change(10, Cause::Unmatched, "b c"), change(20, Cause::Matched, "b d")],
            answers: vec![
                answer(1, true, "a b"),
                answer(2, true, "a"),
                answer(21, false, "b"),
                answer(22, true, "b"),
                answer(51, false, "a b z"),
            ],
            ..Record::default()
        };
        let expected = [
            ("a", 0, Some(1), None, Some(51)),
            ("b", 0, Some(1), Some(10), Some(21)),
            ("b", 20, Some(22), None, Some(51)),
            ("c", 0, None, Some(10), None),
            ("d", 20, None, None, None),
        ];
        assert_eq!((summary(&record), record.originator_told_of_end_at()), (expected.to_vec(), Some(51)));
    }

    #[test]
    fn what_a_gateway_has_not_acknowledged_is_not_delivered() {
        let answers = vec![Answer { confirmed_at: None, ..answer(1, true, "a") }];
        let record = Record { recipients: "a".into(), answers, ..Record::default() };
        assert!(matches!(record.spells()[..], [Spell { delivered_at: None, is_at_gateway: true, .. }]));
    }

    #[test]
    fn members_whom_an_earlier_release_has_changed_are_kept() {
        let changes = vec![change(5, Cause::Affiliated, "b"), change(6, Cause::Deaffiliated, "a")];
        let record = Record { recipients: "a".into(), former: "b c".into(), changes, ..Record::default() };
        let found = Vec::from_iter(record.spells().iter().map(|it| (it.user, it.since, it.has_left)));
        assert_eq!(found, [("a", 0, true), ("a", 6, false), ("b", 5, true), ("c", 0, true)]);
    }
}
