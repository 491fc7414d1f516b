//! The removals of a sync. Whatever is part of a standing incident or a call stays as it is, and goes when that is over.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use sqlx::{Connection, PgConnection, PgExecutor};
use tocsin_audit::Action;
use tocsin_database::{Pool, column, connect_once};
use tocsin_runtime::Settings;
use uuid::Uuid;

use super::groups::{self, Plan};
use super::references::Resolved;
use super::remove::{self, RemovalError};
use super::report::{Difference, Verb};
use super::{Change, begin_change};

#[derive(Debug, Clone)]
pub struct Removal {
    /// As a report names it.
    pub kind: &'static str,
    /// As `tocsin directory remove` takes it.
    pub id: String,
    /// Empty, unless only the user's membership of this group ends.
    pub group: String,
}

struct Obstacle {
    cause: &'static str,
    incident: Option<Uuid>,
    /// It is another entry, and does not pass by itself.
    is_lasting: bool,
}

/// The removals that have to wait, by ID and group.
#[derive(Default)]
pub struct Waiting(HashMap<(String, String), Obstacle>);

impl Waiting {
    async fn find(connection: &mut PgConnection, removals: &[Removal]) -> Result<Self> {
        let ids = Vec::from_iter(removals.iter().filter(|it| it.group.is_empty()).map(|it| it.id.clone()));
        let passing = |(id, cause)| ((id, String::new()), Obstacle { cause, incident: None, is_lasting: false });
        let mut waiting = Self(remove::busy(connection, &ids).await?.into_iter().map(passing).collect());
        let query = sqlx::query_as(
            "SELECT leaving.id, leaving.group_id, incident FROM unnest($1::text[], $2::text[]) leaving(id, group_id) JOIN (
                 SELECT id AS incident, group_id, unnest(recipients || ARRAY[originator, group_id, handler]) AS involved
                 FROM controlling_incidents LEFT JOIN controlling_handling ON incident_id = id WHERE cancelled_at IS NULL
                 UNION ALL SELECT NULL, group_id, user_id FROM controlling_call_legs) standing
             ON involved = leaving.id AND leaving.group_id IN ('', standing.group_id) ORDER BY incident NULLS FIRST",
        );
        let query = query.bind(column(removals, |it| &it.id)).bind(column(removals, |it| &it.group));
        let found: Vec<(String, String, Option<Uuid>)> = query.fetch_all(connection).await?;
        for (id, group, incident) in found {
            let cause = if incident.is_some() { "an incident stands" } else { "they are in a call" };
            waiting.0.insert((id, group), Obstacle { cause, incident, is_lasting: false });
        }
        Ok(waiting)
    }

    fn has(&self, removal: &Removal) -> bool {
        self.0.contains_key(&(removal.id.clone(), removal.group.clone()))
    }

    /// Notes what each waits for, so that looking again costs little. With an `actor`, those that are new are added.
    async fn store(&self, connection: &mut PgConnection, actor: Option<&str>) -> sqlx::Result<()> {
        let query = sqlx::query(
            "WITH waiting AS (
                 SELECT id, group_id, incident_id, now() + CASE WHEN is_lasting THEN interval '1 min'
                     WHEN incident_id IS NULL THEN '2 s' ELSE '0' END AS due_at
                 FROM unnest($1::text[], $2::text[], $3::uuid[], $4::boolean[]) each(id, group_id, incident_id, is_lasting)),
             added AS (INSERT INTO pending_removals SELECT *, $5::text FROM waiting WHERE $5 IS NOT NULL ON CONFLICT DO NOTHING)
             UPDATE pending_removals old SET (incident_id, due_at) = (waiting.incident_id, waiting.due_at) FROM waiting
             WHERE (old.id, old.group_id) = (waiting.id, waiting.group_id)
               AND (waiting.due_at > now() OR waiting.incident_id IS DISTINCT FROM old.incident_id)",
        );
        let all = Vec::from_iter(&self.0);
        let query = query.bind(column(&all, |((id, _), _)| id)).bind(column(&all, |((_, group), _)| group));
        let query = query.bind(column(&all, |(_, it)| it.incident)).bind(column(&all, |(_, it)| it.is_lasting));
        query.bind(actor).execute(connection).await.map(drop)
    }

    pub fn mark(&self, differences: &mut [Difference]) {
        for difference in differences.iter_mut().filter(|it| it.action == Verb::Remove) {
            if let Some(obstacle) = self.0.get(&(difference.id.clone(), difference.group.clone().unwrap_or_default())) {
                (difference.action, difference.details) = (Verb::RemoveLater, vec![obstacle.cause.into()]);
            }
        }
    }
}

/// It is an error if an entry could not go even once everything is over.
pub(super) async fn remove_or_wait(
    connection: &mut PgConnection,
    removals: &[Removal],
    version: i64,
    change: &Change,
) -> Result<Waiting> {
    if removals.is_empty() {
        return Ok(Waiting::default());
    }
    let (mut trial, ids) = (connection.begin().await?, removals.iter().filter(|it| it.group.is_empty()));
    remove::delete_entries(&mut trial, &Vec::from_iter(ids.map(|it| it.id.clone())), version).await?;
    trial.rollback().await?;
    remove_free(connection, removals, version, change).await
}

async fn remove_free(
    connection: &mut PgConnection,
    removals: &[Removal],
    version: i64,
    change: &Change,
) -> Result<Waiting> {
    let mut waiting = Waiting::find(connection, removals).await?;
    // What waits may need something else that is to go, as a user needs the only group that they may alert.
    let (found, counts) = loop {
        let ids = Vec::from_iter(
            removals.iter().filter(|it| it.group.is_empty() && !waiting.has(it)).map(|it| it.id.clone()),
        );
        let mut attempt = connection.begin().await?;
        match remove::delete_entries(&mut attempt, &ids, version).await.map_err(anyhow::Error::downcast) {
            Ok(deleted) => break attempt.commit().await.map(|()| deleted)?,
            Err(Ok(RemovalError::InUse(id, cause))) if ids.contains(&id) => {
                attempt.rollback().await?;
                waiting.0.insert((id, String::new()), Obstacle { cause, incident: None, is_lasting: true });
            }
            Err(error) => return Err(error.map_or_else(|other| other, Into::into)),
        }
    };
    let free = Vec::from_iter(removals.iter().filter(|it| !waiting.has(it)).cloned());
    forget(connection, &free).await?;
    waiting.store(connection, Some(&change.actor)).await?;
    change.record(connection, Action::DirectoryRemoved, found.clone(), counts).await?;
    // These lock what alerts need, and cannot fail a trial.
    if !change.is_dry_run {
        remove::delete_belongings(connection, &found).await?;
        let memberships = Vec::from_iter(free.into_iter().filter(|it| !it.group.is_empty()));
        groups::remove_members(connection, &memberships, version).await?;
        // An alert may have been raised before those locks were held.
        if let Some((id, cause)) = remove::busy(connection, &found).await?.into_iter().next() {
            return Err(RemovalError::InUse(id, cause).into());
        }
    }
    Ok(waiting)
}

async fn forget(connection: &mut PgConnection, removals: &[Removal]) -> sqlx::Result<()> {
    let query = sqlx::query(
        "DELETE FROM pending_removals WHERE (id, group_id) IN (SELECT * FROM unnest($1::text[], $2::text[]))",
    );
    query.bind(column(removals, |it| &it.id)).bind(column(removals, |it| &it.group)).execute(connection).await.map(drop)
}

/// With `is_due`, only those whose incident is over. Each comes with who has asked for it.
async fn read(connection: impl PgExecutor<'_>, is_due: bool) -> sqlx::Result<Vec<(Removal, String)>> {
    let query = "SELECT id, group_id, actor FROM pending_removals WHERE NOT $1 OR (
                     due_at <= now() AND (SELECT true FROM controlling_incidents it WHERE it.id = incident_id AND cancelled_at IS NULL) IS NULL)";
    let rows: Vec<(String, String, String)> = sqlx::query_as(query).bind(is_due).fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(id, group, actor)| (Removal { kind: "", id, group }, actor)).collect())
}

/// What a later import or sync lists again is to stay.
pub(super) async fn forget_listed(
    connection: &mut PgConnection,
    files: &[Resolved<'_>],
    plan: &Plan,
) -> sqlx::Result<()> {
    let is_listed = |Removal { id, group, .. }: &Removal| match id.parse().ok().zip(group.parse().ok()) {
        Some((user, group)) => plan.lists(&user, &group),
        None => files.iter().filter(|file| !file.is_grid).any(|file| {
            file.users.has(id)
                || file.groups.iter().any(|it| it.document.id.as_str() == id)
                || file.areas.iter().any(|area| id.strip_prefix("area:").is_some_and(|key| key == area.key()))
        }),
    };
    let listed =
        Vec::from_iter(read(&mut *connection, false).await?.into_iter().map(|(removal, _)| removal).filter(is_listed));
    if listed.is_empty() { Ok(()) } else { forget(connection, &listed).await }
}

pub async fn remove_pending(pool: &Pool, settings: &Settings) -> Result<()> {
    let due = Vec::from_iter(read(pool, true).await?.into_iter().map(|(removal, _)| removal));
    if due.is_empty() {
        return Ok(());
    }
    let mut connection = connect_once(settings).await?;
    let waiting = Waiting::find(&mut connection, &due).await?;
    if due.iter().all(|it| waiting.has(it)) {
        return Ok(waiting.store(&mut connection, None).await?);
    }
    // An import, or another replica, may be at it.
    let mut transaction = connection.begin().await?;
    if sqlx::query("SELECT FROM directory FOR UPDATE SKIP LOCKED").fetch_optional(&mut *transaction).await?.is_none() {
        return Ok(transaction.rollback().await?);
    }
    let (version, due) = (begin_change(&mut transaction).await?, read(&mut *transaction, true).await?);
    for actor in BTreeSet::from_iter(due.iter().map(|(_, actor)| actor)) {
        let (change, theirs) = (Change::new(actor, "sync"), due.iter().filter(|(_, by)| by == actor));
        let theirs = Vec::from_iter(theirs.map(|(removal, _)| removal.clone()));
        let waiting = remove_free(&mut transaction, &theirs, version, &change).await?;
        let groups = theirs.into_iter().filter(|it| !it.group.is_empty() && !waiting.has(it)).map(|it| it.group);
        let groups = Vec::from_iter(BTreeSet::from_iter(groups));
        let counts = super::Imported { groups: groups.len(), ..Default::default() };
        change.record(&mut transaction, Action::DirectoryChanged, groups, counts).await?;
    }
    Ok(transaction.commit().await?)
}
