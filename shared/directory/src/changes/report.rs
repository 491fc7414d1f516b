//! What an import or a sync has changed, by name.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::Value;
use sqlx::PgConnection;

use super::Imported;
use super::pending::Removal;

/// A report never shows their values. Even a webhook's URL may hold a secret.
const SECRET_KEYS: [&str; 3] = ["keys", "secret", "url"];

/// The outcome of an import or a sync.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// How many entries the files hold.
    pub imported: Imported,
    /// How many memberships their sheets hold.
    pub memberships: usize,
    /// Each change of a sync or a dry run. An import, which may be of a million, lists none.
    pub differences: Vec<Difference>,
    /// What the operator should know of how the files were read.
    pub notes: Vec<String>,
    /// For the dry run of a sync: why it would have to be forced.
    pub too_many: Option<String>,
}

/// What happens to an entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verb {
    /// It is new.
    Add,
    /// It differs.
    Change,
    /// It goes.
    Remove,
    /// It goes once its incident or call is over.
    RemoveLater,
}

/// One entry that changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// What happens to it.
    pub action: Verb,
    /// `user`, `group`, `membership`, `area`, `alias`, `partner`, `webhook` or `service`.
    pub kind: &'static str,
    /// For a membership, the user's.
    pub id: String,
    /// What people call it.
    pub name: Option<String>,
    /// That of a membership.
    pub group: Option<String>,
    /// What people call that.
    pub group_name: Option<String>,
    /// Each key that changes, or why a removal waits.
    pub details: Vec<String>,
}

impl Report {
    /// What the files hold, such as `400 users, 612 memberships`.
    pub fn counts(&self) -> String {
        let memberships = format!("{} membership{}", self.memberships, if self.memberships == 1 { "" } else { "s" });
        match self.memberships {
            0 => self.imported.to_string(),
            _ if self.imported == Imported::default() => memberships,
            _ => format!("{}, {memberships}", self.imported),
        }
    }

    /// Such as `Users: 2 added, 1 removed. Groups: 1 changed.`
    pub fn summary(&self) -> String {
        let mut counts = BTreeMap::<_, BTreeMap<Verb, usize>>::new();
        for difference in &self.differences {
            *counts
                .entry((rank(difference.kind), difference.kind))
                .or_default()
                .entry(difference.action)
                .or_default() += 1;
        }
        let of_kind = |((_, kind), counts): ((usize, &str), BTreeMap<Verb, usize>)| {
            let counts = Vec::from_iter(counts.iter().map(|(verb, count)| format!("{count} {}", verb.words().1)));
            let plural = if kind == "alias" {
                "es"
            } else if kind == "service" {
                ""
            } else {
                "s"
            };
            format!("{}{}{plural}: {}.", kind[..1].to_uppercase(), &kind[1..], counts.join(", "))
        };
        if counts.is_empty() {
            "Nothing differs.".into()
        } else {
            Vec::from_iter(counts.into_iter().map(of_kind)).join(" ")
        }
    }
}

/// The order in which kinds are listed.
fn rank(kind: &str) -> usize {
    ["user", "group", "membership", "area"].iter().position(|it| *it == kind).unwrap_or(usize::MAX)
}

impl Verb {
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Add => ("Add", "added"),
            Self::Change => ("Change", "changed"),
            Self::Remove => ("Remove", "removed"),
            Self::RemoveLater => ("Later, remove", "removed later"),
        }
    }
}

impl Difference {
    pub(super) fn new(action: Verb, kind: &'static str, id: impl Display) -> Self {
        Self { action, kind, id: id.to_string(), name: None, group: None, group_name: None, details: Vec::new() }
    }

    pub(super) fn of_membership(action: Verb, user: impl Display, group: impl Display) -> Self {
        Self { group: Some(group.to_string()), ..Self::new(action, "membership", user) }
    }

    pub(super) fn of_removal(removal: &Removal) -> Self {
        match removal.kind {
            "membership" => Self::of_membership(Verb::Remove, &removal.id, &removal.group),
            kind => Self::new(Verb::Remove, kind, &removal.id),
        }
    }

    /// Nothing if the entry stays as it is. `old` is null for a new one.
    pub(super) fn between(kind: &'static str, id: impl Display, old: &Value, new: &Value) -> Option<Self> {
        if old.is_null() {
            return Some(Self::new(Verb::Add, kind, id));
        }
        let keys =
            BTreeSet::from_iter([old, new].into_iter().filter_map(Value::as_object).flat_map(|fields| fields.keys()));
        let details = Vec::from_iter(
            keys.into_iter().filter(|key| old[key] != new[key]).map(|key| detail(key, &old[key], &new[key])),
        );
        (!details.is_empty()).then(|| Self { details, ..Self::new(Verb::Change, kind, id) })
    }

    /// As the audit trail names it.
    pub(super) fn subject(&self) -> String {
        self.group.as_ref().unwrap_or(&self.id).clone()
    }
}

fn detail(key: &str, old: &Value, new: &Value) -> String {
    fn texts(list: &Value) -> Option<BTreeSet<&str>> {
        if list.is_null() { Some(BTreeSet::new()) } else { list.as_array()?.iter().map(Value::as_str).collect() }
    }
    let shown = |value: &Value| if value.is_null() { "none".into() } else { value.to_string() };
    match texts(old).zip(texts(new)).filter(|(old, new)| old != new) {
        _ if SECRET_KEYS.contains(&key) => format!("other {key}"),
        Some((old, new)) => {
            let items = new
                .difference(&old)
                .map(|it| format!(" +{it}"))
                .chain(old.difference(&new).map(|it| format!(" -{it}")));
            format!("{key}{}", String::from_iter(items))
        }
        None => format!("{key} from {} to {}", shown(old), shown(new)),
    }
}

/// One line, on which a name cannot start another or steer the terminal.
impl Display for Difference {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let named = |id: &str, name: &Option<String>| name.as_ref().map_or(id.into(), |name| format!("{name} <{id}>"));
        let mut line = match (self.kind, &self.group) {
            (_, Some(group)) => format!("member {} of {}", named(&self.id, &self.name), named(group, &self.group_name)),
            ("service", _) => "the service's settings".into(),
            ("area", _) => format!("area {}", self.name.as_ref().unwrap_or(&self.id)),
            (kind, _) => format!("{kind} {}", named(self.id.trim_start_matches("webhook:"), &self.name)),
        };
        if !self.details.is_empty() {
            line = format!("{line}: {}", self.details.join("; "));
        }
        write!(formatter, "{} {}", self.action.words().0, line.replace(char::is_control, " "))
    }
}

/// Gathers differences, if they are wanted.
pub struct Differences(Option<Vec<Difference>>);

impl Differences {
    pub fn new(are_wanted: bool) -> Self {
        Self(are_wanted.then(Vec::new))
    }

    pub fn are_wanted(&self) -> bool {
        self.0.is_some()
    }

    pub fn extend(&mut self, more: impl IntoIterator<Item = Difference>) {
        if let Some(all) = &mut self.0 {
            all.extend(more);
        }
    }

    /// In order. Those who go must still be there.
    pub async fn with_names(self, connection: &mut PgConnection) -> sqlx::Result<Vec<Difference>> {
        let Some(mut all) = self.0 else { return Ok(Vec::new()) };
        let ids = Vec::from_iter(BTreeSet::from_iter(all.iter().flat_map(|it| it.group.iter().chain([&it.id]))));
        let query = "SELECT id, profile->>'name' FROM users JOIN unnest($1::text[]) wanted(id) USING (id)
                     UNION ALL SELECT id, document->>'name' FROM groups JOIN unnest($1) wanted(id) USING (id)
                     UNION ALL SELECT id, area->>'name' FROM areas JOIN unnest($1) wanted(id) ON id = 'area:' || name";
        let names: Vec<(String, Option<String>)> = sqlx::query_as(query).bind(ids).fetch_all(connection).await?;
        let names: HashMap<String, Option<String>> = names.into_iter().collect();
        let name = |id: &String| names.get(id).cloned().flatten().filter(|name| !name.is_empty());
        for difference in &mut all {
            (difference.name, difference.group_name) = (name(&difference.id), difference.group.as_ref().and_then(name));
        }
        all.sort_by_cached_key(|it| (rank(it.kind), it.kind, it.action, it.group.clone(), it.id.clone()));
        Ok(all)
    }
}
