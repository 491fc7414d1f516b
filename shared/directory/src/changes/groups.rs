//! Works out each group and its members from all the files, and writes what differs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use serde_json::{Value, json};
use sqlx::PgConnection;
use sqlx::types::Json;
use tocsin_database::{column, joined, parsed, split};
use tocsin_mcptt::{GroupId, McpttId};

use super::leavers::Leavers;
use super::pending::Removal;
use super::references::Resolved;
use super::report::{Difference, Differences, Verb};
use super::{CHUNK, json};
use crate::GroupDocument;
use crate::files::{Format, some_of};

#[derive(Default)]
struct Planned {
    /// Null for a new group.
    stored: Value,
    document: Value,
    /// Each with whether they start out affiliated.
    members: HashMap<McpttId, bool>,
    listed: HashMap<McpttId, Listed>,
    /// Set if the members that no file lists are to go.
    is_whole: bool,
    /// The same, for our own users only.
    is_crossed: bool,
}

#[derive(Clone, Copy)]
struct Listed {
    is_affiliated: bool,
    file: usize,
    /// The line of a sheet, or the index of a group in another file.
    place: u64,
}

impl Planned {
    fn list(&mut self, user: &McpttId, is_affiliated: Option<bool>, file: usize, place: u64) {
        let so_far = self.listed.get(user).map(|it| it.is_affiliated).or(self.members.get(user).copied());
        self.listed
            .insert(user.clone(), Listed { is_affiliated: is_affiliated.or(so_far).unwrap_or_default(), file, place });
    }

    /// The members who are new, or have changed.
    fn written(&self) -> impl Iterator<Item = (&McpttId, &Listed)> {
        self.listed.iter().filter(|(user, listed)| self.members.get(user) != Some(&listed.is_affiliated))
    }
}

pub struct Plan {
    groups: BTreeMap<GroupId, Planned>,
    /// The memberships that end, apart from those of users and groups that go.
    pub removals: Vec<Removal>,
}

impl Plan {
    /// The users and partners have been written. `leavers` is there for a sync.
    pub async fn make(
        connection: &mut PgConnection,
        files: &[Resolved<'_>],
        leavers: Option<&Leavers>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let of_members = Vec::from_iter(files.iter().filter(|file| leavers.is_some() && file.holds_memberships));
        let named = files
            .iter()
            .flat_map(|file| file.groups.iter().map(|it| &it.document.id).chain(file.lists.iter().map(|(id, _)| id)));
        let named = of_members.is_empty().then(|| joined(BTreeSet::from_iter(named)));
        let mut plan = Self { groups: load(connection, named).await?, removals: Vec::new() };
        plan.groups.retain(|id, _| !leavers.is_some_and(|it| it.groups.contains(id.as_str())));
        plan.take(files);
        // A column of crosses in a staff export speaks only for its own group.
        let crossed = files.iter().filter(|_| leavers.is_some()).flat_map(|file| &file.lists);
        for (id, _) in crossed.filter(|(_, list)| list.column.is_some()) {
            plan.groups.entry(id.clone()).and_modify(|group| group.is_crossed = true);
        }
        plan.check_members(connection, files, leavers, notes).await?;

        // A sheet of our own staff has no row for a partner's user.
        let spares_partners = leavers.is_some() && of_members.iter().all(|file| file.holds.users && !file.is_grid);
        let query = sqlx::query_scalar("SELECT domain FROM partners WHERE $1").bind(spares_partners);
        let spared: Vec<String> = query.fetch_all(connection).await?;
        for (id, group) in
            plan.groups.iter().filter(|(_, group)| group.is_whole || group.is_crossed || !of_members.is_empty())
        {
            let stays = |user: &McpttId| {
                group.listed.contains_key(user)
                    || leavers.is_some_and(|it| it.users.contains(user.as_str()))
                    || (!group.is_whole && spared.iter().any(|domain| domain == user.domain()))
            };
            let removal = |user: &McpttId| Removal { kind: "membership", id: user.to_string(), group: id.to_string() };
            plan.removals.extend(group.members.keys().filter(|user| !stays(user)).map(removal));
        }
        Ok(plan)
    }

    /// The memberships of sheets come last, so that the order of the files does not matter to them.
    fn take(&mut self, files: &[Resolved]) {
        for (number, file) in files.iter().enumerate() {
            for (index, given) in file.groups.iter().enumerate() {
                let (group, document) =
                    (self.groups.entry(given.document.id.clone()).or_default(), json!(given.document));
                match file.keys.as_ref().filter(|_| !group.document.is_null()) {
                    Some(keys) => keys.iter().for_each(|key| group.document[key] = document[key].clone()),
                    None => group.document = document,
                }
                if matches!(file.format, Format::Json | Format::Document) {
                    for user in &given.members {
                        group.list(
                            user,
                            Some(given.affiliates(user)).filter(|is_listed| *is_listed || file.format == Format::Json),
                            number,
                            index as u64,
                        );
                    }
                    group.listed.retain(|user, _| given.members.contains(user));
                    group.is_whole = true;
                }
            }
        }
        for (number, file) in files.iter().enumerate() {
            for (id, list) in &file.lists {
                let group = self.groups.entry(id.clone()).or_default();
                list.members.iter().for_each(|member| group.list(&member.user, member.affiliated, number, member.line));
            }
        }
    }

    /// A sheet of groups often lags behind the staff export, so a sync passes over those who have left.
    async fn check_members(
        &mut self,
        connection: &mut PgConnection,
        files: &[Resolved<'_>],
        leavers: Option<&Leavers>,
        notes: &mut Vec<String>,
    ) -> Result<()> {
        let new = BTreeSet::from_iter(self.groups.values().flat_map(|group| group.written().map(|(user, _)| user)));
        let query =
            "SELECT given, EXISTS (SELECT FROM removed_users WHERE id = given) FROM string_to_table($1, ' ') given
                     WHERE NOT EXISTS (SELECT FROM users WHERE id = given)
                       AND coalesce(substring(given FROM '@([^:;]*)'), '') NOT IN (SELECT domain FROM partners)";
        let unknown: Vec<(String, bool)> = sqlx::query_as(query).bind(joined(new)).fetch_all(connection).await?;
        let (unknown, mut former) = (HashMap::<_, _>::from_iter(unknown), BTreeSet::new());
        let has_left =
            |user: &str| leavers.is_some_and(|it| it.users.contains(user) || unknown.get(user) == Some(&true));
        for group in self.groups.values_mut() {
            former.extend(group.listed.extract_if(|user, _| has_left(user.as_str())).map(|(user, _)| user.to_string()));
        }
        notes.extend(
            (!former.is_empty()).then(|| {
                format!("these are listed as members, but are no longer among the users: {}", some_of(former))
            }),
        );
        let listed =
            self.groups.iter().flat_map(|(id, group)| group.written().map(move |(user, listed)| (id, user, listed)));
        let strangers = listed.filter(|(_, user, _)| unknown.contains_key(user.as_str()));
        let Some((id, user, listed)) = strangers.min_by_key(|(_, user, listed)| (listed.file, listed.place, *user))
        else {
            return Ok(());
        };
        let file = &files[listed.file];
        let place = match file.format {
            Format::Json | Format::Document => {
                format!("{}: members", file.place("groups", listed.place as usize, id.as_str()))
            }
            Format::Csv | Format::Workbook => file.line(listed.place),
        };
        Err(file.error(format_args!("{place}: {user} is not a known user or of a partner")).into())
    }

    /// Whether the files have this membership.
    pub fn lists(&self, user: &McpttId, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|group| group.listed.contains_key(user))
    }

    /// All but the removals. A group that does not differ keeps its version, so that no service reads it again.
    pub async fn write(
        &self,
        connection: &mut PgConnection,
        version: i64,
        differences: &mut Differences,
    ) -> Result<()> {
        let (mut documents, mut members) = (Vec::new(), Vec::new());
        for (id, group) in &self.groups {
            let (difference, before) =
                (Difference::between("group", id, &group.stored, &group.document), members.len());
            members.extend(group.written().map(|(user, listed)| (id, user, listed.is_affiliated)));
            documents.extend((difference.is_some() || members.len() > before).then_some(&group.document));
            let of_member = |(_, user, is_affiliated): &(_, &McpttId, bool)| match group.members.contains_key(user) {
                true => {
                    let details = vec![format!("affiliated from {} to {is_affiliated}", !is_affiliated)];
                    Difference { details, ..Difference::of_membership(Verb::Change, user, id) }
                }
                false => Difference::of_membership(Verb::Add, user, id),
            };
            differences.extend(difference.into_iter().chain(members[before..].iter().map(of_member)));
        }
        for some in documents.chunks(CHUNK) {
            let query = "INSERT INTO groups (id, document, version) SELECT entry->>'id', entry, $2 FROM jsonb_array_elements($1::jsonb) entry
                         ON CONFLICT (id) DO UPDATE SET (document, version) = (excluded.document, excluded.version)";
            sqlx::query(query).bind(json(some)?).bind(version).execute(&mut *connection).await?;
        }
        for some in members.chunks(CHUNK) {
            let query = sqlx::query(
                "INSERT INTO group_members SELECT * FROM unnest($1::text[], $2::text[], $3::boolean[])
                 ON CONFLICT (group_id, user_id) DO UPDATE SET affiliated = excluded.affiliated",
            );
            let query = query.bind(column(some, |it| it.0.as_str())).bind(column(some, |it| it.1.as_str()));
            query.bind(column(some, |it| it.2)).execute(&mut *connection).await?;
        }
        Ok(())
    }
}

/// The groups with these IDs, or else all.
async fn load(connection: &mut PgConnection, ids: Option<String>) -> sqlx::Result<BTreeMap<GroupId, Planned>> {
    let query = sqlx::query_as(
        "SELECT id, document, coalesce(affiliated, ''), coalesce(others, '') FROM (
             SELECT id, document FROM groups WHERE $1::text IS NULL
             UNION ALL SELECT id, document FROM groups JOIN string_to_table($1, ' ') named(id) USING (id)) found, LATERAL (
             SELECT string_agg(user_id, ' ') FILTER (WHERE affiliated) AS affiliated,
                    string_agg(user_id, ' ') FILTER (WHERE NOT affiliated) AS others
             FROM group_members WHERE group_id = id) members",
    );
    let rows: Vec<(String, Json<Value>, String, String)> = query.bind(ids).fetch_all(connection).await?;
    let group = |(id, Json(document), affiliated, others): (String, Json<Value>, String, String)| {
        // With the defaults that an earlier release did not store.
        let stored = serde_json::from_value::<GroupDocument>(document.clone()).map_or(document, |it| json!(it));
        let (affiliated, others) = (split(&affiliated)?.into_iter(), split(&others)?.into_iter());
        let members = affiliated.map(|user| (user, true)).chain(others.map(|user| (user, false))).collect();
        Ok((parsed(&id)?, Planned { document: stored.clone(), stored, members, ..Planned::default() }))
    };
    rows.into_iter().map(group).collect()
}

/// Ends memberships, and the affiliations that go with them.
pub async fn remove_members(connection: &mut PgConnection, memberships: &[Removal], version: i64) -> sqlx::Result<()> {
    if memberships.is_empty() {
        return Ok(());
    }
    let query = sqlx::query_scalar(
        "WITH gone AS (
             DELETE FROM group_members USING unnest($1::text[], $2::text[]) ended(member, named)
             WHERE (user_id, group_id) = (member, named) RETURNING group_id)
         UPDATE groups SET version = $3 WHERE id IN (TABLE gone) RETURNING id",
    );
    let query = query.bind(column(memberships, |it| &it.id)).bind(column(memberships, |it| &it.group));
    let groups: Vec<String> = query.bind(version).fetch_all(&mut *connection).await?;
    let query = "SELECT participating_wake(ARRAY(
                     SELECT participating_drop_former_members($1) UNION SELECT controlling_drop_former_members($1)))";
    sqlx::query(query).bind(groups).execute(connection).await.map(drop)
}
