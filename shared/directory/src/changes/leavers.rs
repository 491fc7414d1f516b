//! The users, groups and areas that the files of a sync leave out.

use std::collections::{BTreeSet, HashSet};

use sqlx::PgConnection;

use super::pending::Removal;
use super::references::Resolved;

/// An export that has been cut short or filtered must not empty the directory. So no more than one in this many may go.
const ONE_IN: usize = 5;

#[derive(Default)]
pub struct Leavers {
    pub users: BTreeSet<String>,
    pub groups: BTreeSet<String>,
    /// As `area:KEY`.
    areas: BTreeSet<String>,
    /// Why the sync has to be forced, if it has.
    pub too_many: Option<String>,
}

impl Leavers {
    /// Before anything is written.
    pub async fn find(connection: &mut PgConnection, files: &[Resolved<'_>]) -> sqlx::Result<Self> {
        let (mut leavers, mut excesses) = (Self::default(), Vec::new());
        let of_users = Vec::from_iter(files.iter().filter(|file| file.holds.users && !file.is_grid));
        if !of_users.is_empty() {
            let query = sqlx::query_scalar("SELECT coalesce(string_agg(id, ' '), '') FROM users");
            let all: String = query.fetch_one(&mut *connection).await?;
            let left_out = all.split_whitespace().filter(|id| !of_users.iter().any(|file| file.users.has(id)));
            leavers.users = left_out.map(String::from).collect();
            excesses.extend(excess(leavers.users.len(), all.split_whitespace().count(), "users"));
        }
        if files.iter().any(|file| file.holds.groups) {
            let all: Vec<String> = sqlx::query_scalar("SELECT id FROM groups").fetch_all(&mut *connection).await?;
            let listed: HashSet<&str> =
                files.iter().flat_map(|file| &file.groups).map(|it| it.document.id.as_str()).collect();
            leavers.groups = all.iter().filter(|id| !listed.contains(id.as_str())).cloned().collect();
            excesses.extend(excess(leavers.groups.len(), all.len(), "groups"));
        }
        if files.iter().any(|file| file.holds.areas) {
            let keys =
                files.iter().flat_map(|file| file.areas.iter().map(|area| area.key()).chain(file.shapeless.clone()));
            let (listed, query) = (Vec::from_iter(keys), "SELECT 'area:' || name FROM areas WHERE name <> ALL($1)");
            leavers.areas =
                sqlx::query_scalar(query).bind(&listed).fetch_all(&mut *connection).await?.into_iter().collect();
            excesses.extend((listed.is_empty() && !leavers.areas.is_empty()).then(|| "every area".into()));
        }
        let lists_members = |file: &Resolved| {
            file.lists.iter().any(|(_, list)| !list.members.is_empty())
                || file.groups.iter().any(|it| !it.members.is_empty())
        };
        if files.iter().any(|file| file.holds_memberships) && !files.iter().any(lists_members) {
            let has_any = sqlx::query_scalar("SELECT EXISTS (SELECT FROM group_members)").fetch_one(connection).await?;
            excesses.extend(bool::then(has_any, || "every membership".into()));
        }
        leavers.too_many = (!excesses.is_empty()).then(|| format!("the sync would remove {}", excesses.join(" and ")));
        Ok(leavers)
    }

    pub fn removals(&self) -> impl Iterator<Item = Removal> {
        let kinds = [("user", &self.users), ("group", &self.groups), ("area", &self.areas)];
        kinds
            .into_iter()
            .flat_map(|(kind, ids)| ids.iter().map(move |id| Removal { kind, id: id.clone(), group: String::new() }))
    }
}

fn excess(going: usize, all: usize, noun: &str) -> Option<String> {
    (going * ONE_IN > all).then(|| format!("more than a fifth of the {noun} ({going} of {all})"))
}
