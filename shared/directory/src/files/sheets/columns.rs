//! The kinds of sheet, and the columns that Tocsin knows in each.

/// The keys of a user that can be columns. Keys for XML encryption do not belong in a spreadsheet.
pub const USER_KEYS: [&str; 13] = [
    "id",
    "name",
    "public_identity",
    "organization",
    "role",
    "max_affiliations",
    "max_calls",
    "max_authorizations",
    "alert_group",
    "implicit_affiliations",
    "aliases",
    "allow",
    "home",
];
const GROUP_KEYS: [&str; 9] =
    ["id", "name", "allow", "home", "preconfigured_only", "disabled", "hang_seconds", "max_call_seconds", "type"];

/// What each row of a sheet is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Users,
    Groups,
    Members,
}

impl Kind {
    /// Those that are part of the user's or the group's entry.
    pub fn entry_keys(self) -> &'static [&'static str] {
        match self {
            Self::Users => &USER_KEYS,
            Self::Groups => &GROUP_KEYS,
            Self::Members => &[],
        }
    }

    pub fn keys(self) -> impl Iterator<Item = &'static str> {
        let of_memberships: &[&str] = match self {
            Self::Users => &["groups", "affiliated"],
            Self::Groups => &["members", "affiliated"],
            Self::Members => &["group", "user", "affiliated"],
        };
        self.entry_keys().iter().chain(of_memberships).copied()
    }

    /// Further headings, [`squeezed`], with their keys.
    fn synonyms(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Users => &[
                ("mcpttid", "id"),
                ("userid", "id"),
                ("user", "id"),
                ("publicuseridentity", "public_identity"),
                ("impu", "public_identity"),
                ("displayname", "name"),
                ("organisation", "organization"),
                ("participanttype", "role"),
                ("permissions", "allow"),
                ("group", "groups"),
                ("talkgroup", "groups"),
                ("talkgroups", "groups"),
            ],
            Self::Groups => &[
                ("groupid", "id"),
                ("group", "id"),
                ("talkgroup", "id"),
                ("groupname", "name"),
                ("displayname", "name"),
                ("permissions", "allow"),
            ],
            Self::Members => &[
                ("groupid", "group"),
                ("talkgroup", "group"),
                ("member", "user"),
                ("userid", "user"),
                ("mcpttid", "user"),
                ("id", "user"),
            ],
        }
    }

    /// The squeezed headings of a key. Where a sheet has both `id` and `user`, the first counts.
    pub fn headings(self, key: &'static str) -> impl Iterator<Item = String> {
        let synonyms = self.synonyms().iter().filter(move |(_, of)| *of == key);
        std::iter::once(squeezed(key)).chain(synonyms.map(|(heading, _)| (*heading).into()))
    }

    /// Why an unknown heading cannot simply be left aside.
    pub fn objection_to(self, heading: &str) -> Option<String> {
        let found = squeezed(heading);
        if [(Self::Users, "keys"), (Self::Groups, "escalation")].contains(&(self, &found)) {
            return Some("only JSON can give that".into());
        }
        let key = self.keys().find(|key| self.headings(key).any(|known| is_near(&found, &known)))?;
        Some(format!("is {key} meant? If not, list it under ignore in a mapping"))
    }
}

/// A heading without case, blanks or punctuation.
pub fn squeezed(heading: &str) -> String {
    heading.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether one word looks like a slip for the other. The shorter a word, the more other words are like it.
pub fn is_near(found: &str, known: &str) -> bool {
    let slips = match known.len() {
        ..4 => 0,
        4..8 => 1,
        _ => 2,
    };
    let has_other_ending =
        |long: &str, short: &str| ["s", "es", "ed"].iter().any(|it| long.strip_suffix(it) == Some(short));
    has_other_ending(found, known)
        || has_other_ending(known, found)
        || (found.len().abs_diff(known.len()) <= 4 && strsim::osa_distance(found, known) <= slips)
}
