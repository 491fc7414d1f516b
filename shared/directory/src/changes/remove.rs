//! Removes entries, all or nothing.

use anyhow::Result;
use sqlx::{Connection, PgConnection};
use tocsin_audit::Action;
use tocsin_mcptt::criteria::{Term, name_key};
use tocsin_mcptt::{Criteria, Uri};

use super::{Change, Imported, begin_change};
use crate::escalation;

/// Why entries cannot be removed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RemovalError {
    /// Nothing has this ID.
    #[error("{0} is not a user, a group, an alias, a partner's domain, an area:NAME or a webhook:ID of the directory")]
    Unknown(String),
    /// Something would be lost.
    #[error("{0} cannot be removed: {1}")]
    InUse(String, &'static str),
    /// A sync would remove so much that its files are probably not whole.
    #[error("{0}")]
    TooMany(String),
}

/// What goes with each kind of entry. `$1` holds the IDs.
const BELONGINGS: [&str; 3] = [
    "SELECT participating_forget($1), controlling_forget($1), determination_forget($1), participating_forget_requests($1),
            controlling_end_incidents($1)",
    "WITH keys AS (DELETE FROM user_keys WHERE user_id = ANY($1)),
          pending AS (DELETE FROM pending_removals WHERE id = ANY($1) OR group_id = ANY($1))
     DELETE FROM group_members WHERE user_id = ANY($1) OR group_id = ANY($1)",
    "UPDATE aliases SET entry = jsonb_set(entry, '{users}', (entry->'users') - $1) WHERE entry->'users' ?| $1",
];

/// Each ID is that of a user, a group or an alias, a partner's domain, `area:NAME` or `webhook:ID`.
pub async fn remove(connection: &mut PgConnection, ids: &[String], change: &Change) -> Result<Imported> {
    let mut transaction = connection.begin().await?;
    let version = begin_change(&mut transaction).await?;
    let canonical = |id: &String| match id.get(..5).filter(|prefix| prefix.eq_ignore_ascii_case("area:")) {
        Some(_) => format!("area:{}", name_key(&id[5..])),
        None => id.parse::<Uri>().map_or_else(|_| id.trim().to_lowercase(), |uri| uri.to_string()),
    };
    let ids: Vec<String> = ids.iter().map(canonical).collect();
    if let Some((id, cause)) = busy(&mut transaction, &ids).await?.into_iter().next() {
        return Err(RemovalError::InUse(id, cause).into());
    }
    let (found, removed) = delete_entries(&mut transaction, &ids, version).await?;
    if let Some(id) = ids.iter().find(|id| found.binary_search(id).is_err()) {
        return Err(RemovalError::Unknown(id.clone()).into());
    }
    delete_belongings(&mut transaction, &found).await?;
    change.record(&mut transaction, Action::DirectoryRemoved, found, removed).await?;
    change.finish(transaction).await?;
    Ok(removed)
}

/// Gives those that were there, sorted. It is an error if another entry needs one of them.
pub(super) async fn delete_entries(
    connection: &mut PgConnection,
    ids: &[String],
    version: i64,
) -> Result<(Vec<String>, Imported)> {
    let (mut found, mut removed) = (Vec::<String>::new(), Imported::default());
    if ids.is_empty() {
        return Ok((found, removed));
    }
    for (count, query) in [
        (&mut removed.users, "DELETE FROM users WHERE id = ANY($1) RETURNING id"),
        (&mut removed.groups, "DELETE FROM groups WHERE id = ANY($1) RETURNING id"),
        (&mut removed.aliases, "DELETE FROM aliases WHERE id = ANY($1) RETURNING id"),
        (&mut removed.partners, "DELETE FROM partners WHERE domain = ANY($1) RETURNING domain"),
        (&mut removed.areas, "DELETE FROM areas WHERE 'area:' || name = ANY($1) RETURNING 'area:' || name"),
        (&mut removed.webhooks, "DELETE FROM webhooks WHERE 'webhook:' || id = ANY($1) RETURNING 'webhook:' || id"),
    ] {
        let rows: Vec<String> = sqlx::query_scalar(query).bind(ids).fetch_all(&mut *connection).await?;
        *count = rows.len();
        found.extend(rows);
    }
    sqlx::query("INSERT INTO removed_users SELECT unnest($1), $2 ON CONFLICT (id) DO UPDATE SET version = $2")
        .bind(&found[..removed.users])
        .bind(version)
        .execute(&mut *connection)
        .await?;
    found.sort_unstable();
    check_unneeded(connection, &found).await?;
    Ok((found, removed))
}

pub(super) async fn delete_belongings(connection: &mut PgConnection, ids: &[String]) -> sqlx::Result<()> {
    for query in BELONGINGS.into_iter().filter(|_| !ids.is_empty()) {
        sqlx::query(query).bind(ids).execute(&mut *connection).await?;
    }
    Ok(())
}

/// Those that an alert or a call needs just now, each with the cause.
pub(super) async fn busy(connection: &mut PgConnection, ids: &[String]) -> sqlx::Result<Vec<(String, &'static str)>> {
    let mut found = Vec::new();
    for (cause, query) in [
        (
            "an alert stands on it",
            "SELECT group_id FROM controlling_alerts WHERE cancelled_at IS NULL AND group_id = ANY($1)",
        ),
        (
            "their alert stands",
            "SELECT originator FROM controlling_alerts WHERE cancelled_at IS NULL AND originator = ANY($1)",
        ),
        (
            "they are in a call",
            "SELECT user_id FROM (SELECT user_id FROM controlling_call_legs UNION ALL SELECT user_id FROM participating_relayed_calls) legs WHERE user_id = ANY($1)",
        ),
        ("it has a call", "SELECT DISTINCT group_id FROM controlling_call_legs WHERE group_id = ANY($1)"),
    ] {
        let ids: Vec<String> = sqlx::query_scalar(query).bind(ids).fetch_all(&mut *connection).await?;
        found.extend(ids.into_iter().map(|id| (id, cause)));
    }
    let standing: Vec<String> =
        sqlx::query_scalar("SELECT DISTINCT criteria FROM standing_criteria").fetch_all(&mut *connection).await?;
    for criteria in standing.iter().filter_map(|text| text.parse::<Criteria>().ok()) {
        let named =
            criteria.terms().filter(|term| !matches!(term, Term::User(_))).filter_map(escalation::entry_named_by);
        found.extend(named.filter(|id| ids.contains(id)).map(|id| (id, "the criteria of an adhoc group name it")));
    }
    Ok(found)
}

async fn check_unneeded(connection: &mut PgConnection, ids: &[String]) -> Result<()> {
    for (cause, query) in [
        ("it is the only group that some user may alert", "SELECT profile->>'alert_group' FROM users WHERE profile->>'alert_group' = ANY($1)"),
        (
            "they are the only one whom some user may call or alert in an emergency",
            "SELECT needed FROM users, unnest(ARRAY[profile->>'emergency_callee', profile->>'alert_recipient']) needed
             WHERE profile ?| '{emergency_callee, alert_recipient}' AND needed = ANY($1)",
        ),
        ("it secures adhoc calls", "SELECT id FROM (SELECT service->>'adhoc_preconfigured_group' AS id FROM directory) it WHERE id = ANY($1)"),
        (
            "some of its users are members of groups",
            "SELECT domain FROM group_members, substring(user_id FROM '@([^:;]*)') domain
             WHERE EXISTS (SELECT FROM unnest($1::text[]) id WHERE strpos(id, ':') = 0 OR id LIKE '[%') AND domain = ANY($1)
               AND group_id <> ALL($1) AND NOT EXISTS (SELECT FROM users WHERE id = user_id) AND user_id <> ALL($1)",
        ),
    ] {
        let query = sqlx::AssertSqlSafe(format!("{query} LIMIT 1"));
        if let Some(id) = sqlx::query_scalar(query).bind(ids).fetch_optional(&mut *connection).await? {
            return Err(RemovalError::InUse(id, cause).into());
        }
    }
    match escalation::find_dangling(connection).await? {
        Some((_, id)) => Err(RemovalError::InUse(id, "a step of an escalation names it").into()),
        None => Ok(()),
    }
}
