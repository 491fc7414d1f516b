//! Keeps the matcher's users, groups and areas as the database has them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sqlx::types::Json;
use tocsin_bus::Affiliated;
use tocsin_database::{joined, split, within_deadline};
use tocsin_directory::{Area, Profile, Text, View};
use tocsin_mcptt::criteria::{Term, name_key};
use tocsin_mcptt::{GroupId, McpttId};
use tokio::time::{sleep, timeout};

use crate::matcher::{Traits, roster_of};
use crate::{Determination, RETRY, bindings};

const PAGE: i64 = 1000;
/// How often affiliations are read again, in case an event about them was lost.
const RECHECK: Duration = Duration::from_secs(2);

/// How far the users have been read.
#[derive(Default)]
pub struct Users {
    version: i64,
}

impl Users {
    /// Reads the users who have changed, a page at a time.
    pub async fn read(&mut self, service: &Determination) -> Result<()> {
        let directory = within_deadline(service.directory.view()).await?;
        // First, because a user may have been added again since.
        let removed =
            sqlx::query_scalar("SELECT coalesce(string_agg(id, ' '), '') FROM removed_users WHERE version > $1");
        let removed: String = within_deadline(removed.bind(self.version).fetch_one(&service.pool)).await?;
        let removed: Vec<McpttId> = split(&removed)?;
        let gone = |user| (user, Traits { is_removed: true, ..Traits::default() });
        service.update(|matcher| matcher.set_users(removed.into_iter().map(gone)));
        let mut after = (self.version + 1, String::new());
        loop {
            let query =
                "SELECT version, profile FROM users WHERE (version, id) > ($1, $2) ORDER BY version, id LIMIT $3";
            let page = sqlx::query_as(query).bind(after.0).bind(&after.1).bind(PAGE).fetch_all(&service.pool);
            let page: Vec<(i64, Json<Profile>)> = within_deadline(page).await?;
            let Some((version, last)) = page.last() else { break };
            after = (*version, last.id.to_string());
            service.update(|matcher| {
                matcher.set_users(page.iter().map(|(_, user)| (user.id.clone(), traits(&directory, user))))
            });
        }
        self.version = directory.version;
        Ok(())
    }
}

/// Only a user with a binding can be told, unless telling them is up to a partner or the radio side.
fn traits(directory: &View, user: &Profile) -> Traits {
    let name = |text: &Option<Text>| text.as_ref().map(|text| name_key(text.as_str()).into());
    let is_reachable = user.public_identity.is_some() || user.is_on_radio() || directory.partner_of(&user.id).is_some();
    Traits { role: name(&user.role), organization: name(&user.organization), is_reachable, is_removed: false }
}

pub async fn run(service: &Determination, mut users: Users) {
    let (mut versions, mut followed) = (service.directory.versions(), None);
    loop {
        let version = *versions.borrow_and_update();
        let is_new = followed != Some(version);
        let terms: Vec<Term> = service
            .matcher
            .lock()
            .terms()
            .filter(|term| is_new || matches!(term, Term::Affiliated(_) | Term::Alias(_)))
            .cloned()
            .collect();
        if (is_new && users.read(service).await.is_err()) || read_named(service, &terms).await.is_err() {
            sleep(RETRY).await;
            continue;
        }
        followed = Some(version);
        let _ = timeout(RECHECK, versions.changed()).await;
    }
}

pub async fn on_affiliated(service: Arc<Determination>, Affiliated(group): Affiliated) {
    let terms = [Term::Alias((&group).into()), Term::Affiliated(group)];
    if service.matcher.lock().terms().any(|used| terms.contains(used)) {
        let _ = read_named(&service, &terms).await;
    }
}

/// Reads the groups, aliases and areas that these terms name.
pub async fn read_named(service: &Determination, terms: &[Term]) -> Result<()> {
    let groups: HashSet<GroupId> = terms.iter().filter_map(roster_of).collect();
    let areas: HashSet<&String> =
        terms.iter().filter_map(|term| if let Term::Area(name) = term { Some(name) } else { None }).collect();
    if groups.is_empty() && areas.is_empty() {
        return Ok(());
    }
    let _turn = service.reading.lock().await;
    for name in areas {
        let area =
            sqlx::query_scalar("SELECT area FROM areas WHERE name = $1").bind(name).fetch_optional(&service.pool);
        let area: Option<Json<Area>> = within_deadline(area).await?;
        area.into_iter().for_each(|Json(area)| service.update(|matcher| matcher.set_area(area)));
    }
    let rosters = sqlx::query_as(
        "SELECT id, coalesce(string_agg(user_id, ' '), ''),
                coalesce(string_agg(user_id, ' ') FILTER (WHERE affiliated OR EXISTS (
                    SELECT FROM controlling_affiliations joined WHERE joined.group_id = id AND joined.user_id = member.user_id)), ''),
                coalesce(string_agg(user_id, ' ') FILTER (WHERE NOT EXISTS (SELECT FROM users WHERE users.id = user_id)), '')
         FROM string_to_table($1, ' ') named(id) LEFT JOIN LATERAL (
             SELECT user_id, affiliated AND NOT EXISTS (
                 SELECT FROM controlling_deaffiliations WHERE group_id = id AND user_id = listed.user_id) AS affiliated
             FROM group_members listed WHERE group_id = id
             UNION ALL SELECT user_id, true FROM participating_alias_holders WHERE alias = id
             UNION ALL
             -- Of a partner's group, we know only those of our users who have affiliated.
             SELECT user_id, true FROM participating_affiliations WHERE group_id = id AND pending_until IS NULL
                 AND NOT EXISTS (SELECT FROM groups WHERE groups.id = named.id)) member ON true
         GROUP BY id",
    );
    let rosters: Vec<(String, String, String, String)> =
        within_deadline(rosters.bind(joined(&groups)).fetch_all(&service.pool)).await?;
    // An affiliation that has lapsed with its binding releases nobody, so the matcher has to hear of the binding first.
    if terms.iter().any(|term| matches!(term, Term::Affiliated(_) | Term::Alias(_))) {
        bindings::read(service).await?;
    }
    for (group, members, affiliated, without_profile) in rosters {
        let (group, members, affiliated): (GroupId, Vec<McpttId>, Vec<McpttId>) =
            (group.parse()?, split(&members)?, split(&affiliated)?);
        // A member without a profile is a partner's user.
        let foreign =
            split(&without_profile)?.into_iter().map(|user| (user, Traits { is_reachable: true, ..Traits::default() }));
        service.update(|matcher| {
            matcher.set_users(foreign);
            matcher.set_group(&group, &members, &affiliated);
        });
    }
    Ok(())
}

/// The same from the copies in memory, while PostgreSQL is away. What standing criteria name is left as it is.
pub async fn recall_named(service: &Determination, directory: &View, mut terms: Vec<Term>) -> Result<()> {
    let in_use = Vec::from_iter(service.matcher.lock().terms().cloned());
    let is_alike =
        |one: &Term, other: &Term| one == other || roster_of(one).is_some_and(|id| roster_of(other) == Some(id));
    terms.retain(|term| !in_use.iter().any(|used| is_alike(used, term)));
    for term in &terms {
        if let Term::Area(name) = term {
            directory.area(name).await?.into_iter().for_each(|area| service.update(|matcher| matcher.set_area(area)));
        }
        let Some(id) = roster_of(term) else { continue };
        let (members, affiliated): (Vec<McpttId>, Vec<McpttId>) = match directory.group(&id).await? {
            Some(group) => {
                let changes = directory.known_affiliations(&id);
                let is_affiliated = |user: &&McpttId| {
                    changes.joined.contains(user) || (group.affiliates(user) && !changes.left.contains(user))
                };
                (group.members.iter().cloned().collect(), group.members.iter().filter(is_affiliated).cloned().collect())
            }
            None => (directory.known_holders(&id), directory.known_holders(&id)),
        };
        service.update(|matcher| matcher.set_group(&id, &members, &affiliated));
    }
    Ok(())
}
