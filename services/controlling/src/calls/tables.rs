//! The `calls` and `call_legs` tables.

use sqlx::{Postgres, QueryBuilder};
use tocsin_database::{Pool, joined, parsed, split};
use tocsin_mcptt::{GroupId, McpttId};
use uuid::Uuid;

use super::leg::Phase;
use super::state::Call;

/// Names a call's row as it was read, or as it is to be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
pub struct CallVersion {
    pub id: Uuid,
    pub version: i64,
}

fn index(call: &Call) -> (Vec<&str>, Vec<Option<&str>>) {
    call.legs
        .iter()
        .map(|leg| {
            (
                leg.dialog.call_id.as_str(),
                matches!(leg.phase, Phase::Calling | Phase::Joined).then(|| leg.user.as_str()),
            )
        })
        .unzip()
}

/// Appends `WITH` items that store a call if the item named `decided` has a row.
pub fn push_sql(
    query: &mut QueryBuilder<Postgres>,
    next: CallVersion,
    before: &Call,
    after: &Call,
) -> sqlx::Result<()> {
    if *after == Call::default() {
        query
            .push(", old_call AS (DELETE FROM calls WHERE EXISTS (TABLE decided) AND id = ")
            .push_bind(next.id)
            .push(")");
    } else {
        let state = serde_json::to_string(after).map_err(|error| sqlx::Error::Encode(error.into()))?;
        query.push(", new_call AS (INSERT INTO calls (group_id, id, version, session, state, relay) SELECT group_id, ");
        (query.separated(", "))
            .push_bind(next.id)
            .push_bind(next.version)
            .push_bind(after.session.as_ref().map(|session| session.id))
            .push_bind(state)
            .push_bind(after.relay().map(|relay| relay.replica));
        query.push(
            " FROM decided ON CONFLICT (id) DO UPDATE
              SET (version, session, state, relay) = (excluded.version, excluded.session, excluded.state, excluded.relay))",
        );
    }
    let (call_ids, users) = index(after);
    if (&call_ids, &users) != (&index(before).0, &index(before).1) {
        query.push(", legs AS (SELECT group_id, leg.*, ").push_bind(next.id).push(" FROM decided, unnest(");
        query.push_bind(call_ids).push(", ").push_bind(users);
        query.push(
            ") leg(call_id, user_id)),
             old_legs AS (
                 DELETE FROM call_legs USING decided
                 WHERE call_legs.group_id = decided.group_id AND call_id NOT IN (SELECT call_id FROM legs)),
             new_legs AS (
                 INSERT INTO call_legs TABLE legs ON CONFLICT (group_id, call_id) DO UPDATE SET user_id = excluded.user_id
                 WHERE call_legs.user_id IS DISTINCT FROM excluded.user_id)",
        );
    }
    Ok(())
}

/// The groups with a dialog of this Call-ID, and whether a request has been accepted before.
pub async fn look_up(pool: &Pool, call_id: &str, key: Uuid) -> sqlx::Result<(Vec<GroupId>, bool)> {
    let query =
        "SELECT ARRAY(SELECT group_id FROM call_legs WHERE call_id = $1), EXISTS (SELECT FROM requests WHERE key = $2)";
    let (groups, is_repeat): (Vec<String>, bool) =
        sqlx::query_as(query).bind(call_id).bind(key).fetch_one(pool).await?;
    Ok((groups.iter().map(|group| parsed(group)).collect::<sqlx::Result<_>>()?, is_repeat))
}

pub async fn group_of_session(pool: &Pool, session: Uuid) -> sqlx::Result<Option<GroupId>> {
    let group: Option<String> =
        sqlx::query_scalar("SELECT group_id FROM calls WHERE session = $1").bind(session).fetch_optional(pool).await?;
    group.as_deref().map(parsed).transpose()
}

/// The ambient listening calls that any of these users is in.
pub async fn listened_to(pool: &Pool, users: &[McpttId]) -> sqlx::Result<Vec<GroupId>> {
    let query = "SELECT coalesce(string_agg(group_id, ' '), '') FROM calls
                 WHERE group_id = ANY(ARRAY(
                     SELECT group_id FROM call_legs WHERE user_id = ANY(string_to_array($1, ' ')) AND group_id LIKE 'sip:private-%'))
                 AND strpos(state, '\"ambient_listening\"') > 0";
    split(&sqlx::query_scalar::<_, String>(query).bind(joined(users)).fetch_one(pool).await?)
}

/// The media replicas that carry calls.
pub async fn relays(pool: &Pool) -> sqlx::Result<Vec<Uuid>> {
    sqlx::query_scalar("SELECT DISTINCT relay FROM calls WHERE relay IS NOT NULL").fetch_all(pool).await
}

pub async fn groups_at(pool: &Pool, relay: Uuid) -> sqlx::Result<Vec<GroupId>> {
    let query =
        "SELECT group_id FROM calls JOIN group_states USING (group_id) WHERE relay = $1 ORDER BY in_emergency DESC";
    let groups: Vec<String> = sqlx::query_scalar(query).bind(relay).fetch_all(pool).await?;
    groups.iter().map(|group| parsed(group)).collect()
}
