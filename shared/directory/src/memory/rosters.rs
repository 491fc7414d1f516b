//! What clients have made of the directory: who is bound where, who is affiliated, and who holds which alias.
//!
//! Triggers note each changed entry in `roster_changes`, under the next number of one of several counters. A copy
//! remembers how far it has read each counter, and so reads only what has changed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::RwLock;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_database::{Pool, parsed};
use tocsin_mcptt::protection::Key;
use tocsin_mcptt::{GroupId, McpttId, Uri};

use super::Part;
use super::table::{Row, Table};

/// Changes of one counter in one statement. One transaction's are never split.
const PAGE: usize = 2000;
/// So many of each counter's last transactions are read again from a server that may have lost some.
const READ_AGAIN: i64 = 2000;

const CHANGES: &str = "
    SELECT (extract(epoch FROM now()) * 1e6)::bigint, (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint, head.number, (
        SELECT json_agg(json_build_array(number, roster, key, CASE roster
            WHEN 'bindings' THEN (
                SELECT json_agg(json_build_array(public_identity, (extract(epoch FROM expires_at) * 1e6)::bigint, client_id,
                                                 (extract(epoch FROM authorised_at) * 1e6)::bigint, is_manual, uploaded_key::text))
                FROM participating_bindings WHERE user_id = key)
            WHEN 'contacts' THEN (
                SELECT json_agg(json_build_array(contact, (extract(epoch FROM expires_at) * 1e6)::bigint))
                FROM participating_contacts WHERE public_identity = key)
            WHEN 'identities' THEN (
                SELECT json_agg(json_build_array(public_identity, (extract(epoch FROM expires_at) * 1e6)::bigint))
                FROM participating_identities WHERE registered = key)
            WHEN 'legs' THEN (
                SELECT json_agg(json_build_array(group_id, 0, user_id)) FROM controlling_joined_legs
                WHERE call_id = key AND group_id IS NOT NULL)
            WHEN 'holders' THEN (
                SELECT json_agg(json_build_array('holds')) FROM participating_alias_holders
                WHERE alias = split_part(key, ' ', 1) AND user_id = split_part(key, ' ', 2))
            WHEN 'affiliations' THEN (
                SELECT json_agg(json_build_array(state)) FROM (
                    SELECT *, 'joined' AS state FROM controlling_affiliations
                    UNION ALL SELECT *, 'left' FROM controlling_deaffiliations) either
                WHERE group_id = split_part(key, ' ', 1) AND user_id = split_part(key, ' ', 2))
            END) ORDER BY number)
        FROM (SELECT * FROM roster_changes WHERE counter = head.counter AND number > seen AND roster = ANY($2)
              ORDER BY number FETCH FIRST ($3) ROWS WITH TIES) changed
        WHERE head.number > seen)
    FROM roster_counters head, coalesce($1[counter], 0) seen ORDER BY counter";

/// The database's time, when its server started, a counter's number, and some of its changes.
type Counter = (i64, i64, i64, Option<Json<Vec<Change>>>);

/// An entry as it is now: its change's number, its roster, its key and its rows.
#[derive(Deserialize)]
struct Change(i64, String, String, Option<Vec<Stored>>);

/// A text and when it expires. A binding also has its client, when it was authorised, whether it answers by hand, and its key.
/// A leg has its user in the client's place.
#[derive(Deserialize)]
struct Stored(
    String,
    #[serde(default)] i64,
    #[serde(default)] String,
    #[serde(default)] i64,
    #[serde(default)] bool,
    #[serde(default)] Option<String>,
);

/// Times are microseconds of the database's clock.
pub struct Terms {
    pub expires_at: i64,
    pub authorised_at: i64,
    pub is_manual: bool,
    pub key: Option<Box<Key>>,
}

/// How a group's affiliations differ from those that the directory sets up.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Affiliations {
    /// Those who have affiliated.
    pub joined: BTreeSet<McpttId>,
    /// Those who start out affiliated, and have de-affiliated.
    pub left: HashSet<McpttId>,
}

#[derive(Default)]
pub struct Rosters {
    /// Those that it has been read for.
    pub parts: BTreeSet<Part>,
    /// Set once it has been read to the end.
    pub version: Option<i64>,
    /// When the server started that it was last read from.
    pub server: Option<i64>,
    /// Set if the database has been away since, so that another server may answer now, with the same version.
    pub was_away: bool,
    /// Set once another server has answered. That may have lost changes which this copy has, and only a new copy shows which.
    pub may_have_lost_changes: bool,
    /// How far each counter's changes have been read.
    numbers: Vec<i64>,
    /// The database's time when it last said that nothing is missing. Nothing expires while it is away, since no client
    /// can renew anything then.
    pub now: i64,
    /// A user, their client's public identity, and its client ID.
    pub bindings: Table<Terms, 2>,
    /// A public identity, and a Contact of it.
    pub contacts: Table<Terms, 1>,
    /// A registered identity, and one of its set.
    pub identities: Table<Terms, 1>,
    /// The Call-ID of a user who is in a call, its group, and that user.
    pub legs: Table<Terms, 1>,
    pub holders: HashMap<Uri, HashSet<McpttId>>,
    pub affiliations: HashMap<GroupId, Arc<Affiliations>>,
}

impl Rosters {
    pub fn new(parts: BTreeSet<Part>) -> Self {
        Self { parts, ..Self::default() }
    }

    pub fn has(&self, part: Part) -> bool {
        self.version.is_some() && self.parts.contains(&part)
    }

    /// Whether it has all that a statement has seen which read this version.
    pub fn is_up_to(&self, version: i64) -> bool {
        self.version >= Some(version) && !self.was_away
    }

    pub fn is_live(&self, row: &Row<Terms>) -> bool {
        row.value.expires_at > self.now
    }

    /// After a failover or a restore, the numbers of lost changes are used again. Gives whether that may be so.
    fn go_back_if_behind(&mut self, server: i64, heads: &[i64]) -> bool {
        let is_other_server = self.server.replace(server).is_some_and(|known| known != server);
        if !is_other_server && self.numbers.iter().zip(heads).all(|(seen, head)| seen <= head) {
            return false;
        }
        self.numbers.iter_mut().zip(heads).for_each(|(seen, head)| *seen = ((*seen).min(*head) - READ_AGAIN).max(0));
        (self.was_away, self.may_have_lost_changes) = (true, true);
        true
    }

    fn apply(&mut self, Change(_, roster, key, rows): Change) -> sqlx::Result<()> {
        let rows = rows.unwrap_or_default();
        let (first, second) = key.split_once(' ').unwrap_or_default();
        let has = |state: &str| rows.iter().any(|row| row.0 == state);
        match roster.as_str() {
            "bindings" => replace(&mut self.bindings, &key, &rows),
            "contacts" => replace(&mut self.contacts, &key, &rows),
            "identities" => replace(&mut self.identities, &key, &rows),
            "legs" => replace(&mut self.legs, &key, &rows),
            "holders" => {
                let (holders, user) = (self.holders.entry(parsed(first)?).or_default(), parsed(second)?);
                holders.remove(&user);
                holders.extend(has("holds").then_some(user));
            }
            _ => {
                let (group, user) =
                    (Arc::make_mut(self.affiliations.entry(parsed(first)?).or_default()), parsed(second)?);
                group.joined.remove(&user);
                group.left.remove(&user);
                group.joined.extend(has("joined").then(|| user.clone()));
                group.left.extend(has("left").then_some(user));
            }
        }
        Ok(())
    }
}

fn replace<const INDEXES: usize>(table: &mut Table<Terms, INDEXES>, key: &str, rows: &[Stored]) {
    table.remove(key);
    for &Stored(ref text, expires_at, ref client, authorised_at, is_manual, ref uploaded) in rows {
        match uploaded.as_deref().map(serde_json::from_str).transpose() {
            Ok(uploaded) => {
                table.insert([key, text, client], Terms { expires_at, authorised_at, is_manual, key: uploaded })
            }
            Err(error) => tracing::error!(%error, user = key, "cannot read a client's key, so it is not sent to"),
        }
    }
}

/// Reads all that has changed.
pub async fn catch_up(rosters: &RwLock<Rosters>, pool: &Pool) -> sqlx::Result<()> {
    let names: Vec<&str> = rosters.read().parts.iter().flat_map(|part| part.rosters()).copied().collect();
    let mut was_away = rosters.read().was_away;
    loop {
        let from = rosters.read().numbers.clone();
        let query = sqlx::query_as(CHANGES).bind(from).bind(&names).bind(PAGE as i64);
        let counters: Vec<Counter> = query.fetch_all(pool).await?;
        let (mut rosters, mut is_whole) = (rosters.write(), true);
        let (now, server) = counters.first().map_or((0, 0), |(now, server, ..)| (*now, *server));
        let heads = Vec::from_iter(counters.iter().map(|(_, _, number, _)| *number));
        if rosters.go_back_if_behind(server, &heads) {
            was_away = true;
            continue;
        }
        rosters.numbers.resize(counters.len(), 0);
        for (counter, (.., number, changes)) in counters.into_iter().enumerate() {
            let changes = changes.map(|Json(changes)| changes).unwrap_or_default();
            let reached = changes.last().filter(|_| changes.len() >= PAGE).map_or(number, |last| last.0);
            changes.into_iter().try_for_each(|change| rosters.apply(change))?;
            (rosters.numbers[counter], is_whole) = (reached, is_whole && reached == number);
        }
        if is_whole {
            (rosters.version, rosters.now) = (Some(rosters.numbers.iter().sum()), now);
            rosters.was_away &= !was_away;
            return Ok(());
        }
    }
}
