//! Reads a group.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_database::{MOST_MEMBERS_TO_SHARE, Pool, Statement, column, joined, split};
use tocsin_directory::{ROSTER_VERSION, View};
use tocsin_mcptt::{Criteria, Fix, GroupId, Info, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use uuid::Uuid;

use super::{Batchers, Loaded, RequestId, Scope};
use crate::calls::state::Call;
use crate::calls::tables::CallVersion;
use crate::group::{Adhoc, Alert, Group, Matches, PartnerShare, RadioSocket, union};
use crate::transaction::off_the_runtime;

/// Reading more than this many bytes of IDs takes long enough to hold up other work.
const LONG_LISTS: usize = 1 << 20;

#[derive(sqlx::FromRow)]
pub struct Row {
    now: i64,
    version: i64,
    independent_commits: i64,
    /// Each with its `heard_at`.
    alert_versions: Option<Json<BTreeMap<McpttId, (i64, i64)>>>,
    /// The version of each standing alert.
    alerting: Option<Json<BTreeMap<McpttId, i64>>>,
    has_deadline: bool,
    call_version: Option<Json<CallVersion>>,
    in_emergency: bool,
    emergency_by: Option<String>,
    call: Option<String>,
    heard_at: i64,
    cancellation_at: i64,
    checked_with: Option<i64>,
    is_repeat: bool,
    has_had_alerts: bool,
    rosters: i64,
    has_bindings: bool,
    testers: Option<String>,
    radio_sockets: Option<Json<Vec<RadioSocket>>>,
    alerts: Json<Vec<AlertRow>>,
    adhoc: Option<Json<AdhocRow>>,
    matches: Option<Json<MatchesRow>>,
}

#[derive(Deserialize)]
struct AlertRow {
    id: Uuid,
    kind: String,
    originator: McpttId,
    info: Info,
    location: Option<Location>,
    text: Option<String>,
    /// Unset if they have not been read.
    recipients: Option<String>,
    former: String,
    trace: Option<Origin>,
}

#[derive(Deserialize)]
struct MatchesRow(i64, i32, Option<Fix>, String);

#[derive(Deserialize)]
struct AdhocRow {
    originator: McpttId,
    criteria: Option<Criteria>,
    epoch: i32,
    origin: Option<Fix>,
    revision: i64,
    partners: BTreeMap<String, PartnerShare>,
    inside: Vec<McpttId>,
}

/// No correlated subquery may be a plain EXISTS, which the planner would answer by hashing a whole table.
const STATE: &str = "
    (extract(epoch FROM now()) * 1e6)::bigint AS now, coalesce(state.version, 0) AS version, checked_with,
    coalesce(in_emergency, false) AS in_emergency, emergency_by, coalesce(independent_commits, 0) AS independent_commits,
    coalesce(heard_at, 0) AS heard_at, coalesce(cancellation_at, 0) AS cancellation_at, due_at IS NOT NULL AS has_deadline,
    (SELECT true FROM requests WHERE key = request) IS NOT NULL AS is_repeat";
const ALERTS: &str = "
    SELECT coalesce(json_agg(json_build_array(id, kind, originator, info, location, text,
        CASE WHEN NOT is_ending OR pg_column_size(recipients) < 65536 THEN array_to_string(recipients, ' ') END,
        array_to_string(former, ' '), trace)), '[]')
    FROM alerts WHERE group_id = asked AND cancelled_at IS NULL";
const CALL: &str = "
    (SELECT state FROM calls WHERE group_id = asked) AS call, EXISTS (SELECT FROM participating_bindings) AS has_bindings,
    (SELECT json_agg(json_build_array(user_id, group_id <> '', address)) FROM speech_sockets
     WHERE is_radio AND group_id IN (asked, '') AND connected_until > now()) AS radio_sockets,
    (SELECT json_build_object('id', id, 'version', version) FROM calls WHERE group_id = asked) AS call_version,
    (SELECT json_object_agg(originator, coalesce(
         (SELECT version FROM alert_versions WHERE group_id = asked AND originator = alerts.originator), 0))
     FROM alerts WHERE group_id = asked AND cancelled_at IS NULL) AS alerting";
const NO_CALL: &str = "NULL::text AS call, false AS has_bindings, NULL::json AS radio_sockets, NULL::json AS call_version, NULL::json AS alerting";
const DEFINED: &str = "false AS has_had_alerts, NULL::json AS adhoc, NULL::json AS matches";
const ADHOC: &str = "
    EXISTS (SELECT FROM alerts WHERE group_id = asked OFFSET 0) AS has_had_alerts,
    (SELECT to_json(adhoc_groups) FROM adhoc_groups WHERE group_id = asked) AS adhoc,
    (SELECT json_build_array(revision, epoch, anchor, array_to_string(members, ' ')) FROM determination_matches
     WHERE group_id = asked AND partner IS NULL AND is_whole AND NOT is_ending) AS matches";

/// Which statement a group is read with.
#[derive(Clone, Copy, PartialEq)]
enum Query {
    /// One alert on a group of the directory.
    Alert,
    /// Anything else on such a group.
    Defined,
    Adhoc,
}

/// By [`Query`].
static LOAD: LazyLock<[String; 3]> = LazyLock::new(|| {
    let (one, named) = ("originator = names", "originator = ANY(string_to_array(names, ' '))");
    let some = format!("(is_whole OR {named})");
    let queries = [(one, one, NO_CALL, DEFINED), (named, &some, CALL, DEFINED), (named, &some, CALL, ADHOC)];
    queries.map(|(is_named, is_read, call, rest)| {
        format!(
            "SELECT {STATE}, {ROSTER_VERSION} AS rosters, ({ALERTS} AND {is_read}) AS alerts, {call}, {rest},
                 (SELECT string_agg(user_id, ' ') FROM button_tests WHERE until > now()) AS testers,
                 (SELECT json_object_agg(originator, ARRAY[version, heard_at]) FROM alert_versions
                  WHERE group_id = asked AND {is_named}) AS alert_versions
             FROM unnest($1, $2, $3, $4, $5) WITH ORDINALITY each(asked, request, names, is_whole, is_ending, n)
                 LEFT JOIN LATERAL (SELECT * FROM group_states WHERE group_id = asked OFFSET 0) state ON true
             ORDER BY n"
        )
    })
});

/// The reading of alerts never shares a statement with that of calls.
pub struct Readers {
    alerts: Batchers<Read>,
    calls: Batchers<Read>,
}

impl Readers {
    pub fn new(pool: &Pool) -> Self {
        Self { alerts: Batchers::new(pool), calls: Batchers::new(pool) }
    }
}

pub struct Read {
    query: Query,
    id: GroupId,
    key: Option<Uuid>,
    /// Whose alerts are read, unless it is whole.
    originators: Vec<McpttId>,
    is_whole: bool,
    is_ending: bool,
}

impl Statement for Read {
    type Output = Row;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Row>> {
        sqlx::query_as(LOAD[all[0].query as usize].as_str())
            .bind(column(all, |read| read.id.as_str()))
            .bind(column(all, |read| read.key))
            .bind(column(all, |read| joined(&read.originators)))
            .bind(column(all, |read| read.is_whole))
            .bind(column(all, |read| read.is_ending))
            .fetch_all(pool)
            .await
    }
}

pub async fn load(
    readers: &Readers,
    directory: &View,
    id: &GroupId,
    scope: Scope<'_>,
    request_id: Option<RequestId>,
) -> Result<Loaded> {
    let mut loaded = read(readers, directory, id, scope, request_id).await?;
    let mut named = Vec::new();
    // Only the call says which alerts those are.
    while matches!(scope, Scope::CallDeadlines) && loaded.group.call.alerts_in_fallbacks().any(|it| !named.contains(it))
    {
        named = union(&named, loaded.group.call.alerts_in_fallbacks());
        loaded = read(readers, directory, id, Scope::Call(&named), request_id).await?;
    }
    Ok(loaded)
}

async fn read(
    readers: &Readers,
    directory: &View,
    id: &GroupId,
    scope: Scope<'_>,
    request_id: Option<RequestId>,
) -> Result<Loaded> {
    let definition = directory.group(id).await?;
    let (query, originators, is_whole) = match (scope, &definition) {
        (Scope::AlertOf(originator), Some(_)) => (Query::Alert, vec![originator.clone()], false),
        (Scope::AlertOf(originator), None) => (Query::Adhoc, vec![originator.clone()], false),
        (Scope::Call(originators), Some(_)) => (Query::Defined, originators.to_vec(), false),
        (Scope::Call(originators), None) => (Query::Adhoc, Vec::new(), !originators.is_empty()),
        (_, Some(_)) => (Query::Defined, Vec::new(), !matches!(scope, Scope::CallDeadlines)),
        (_, None) => (Query::Adhoc, Vec::new(), true),
    };
    let (key, is_ending) = (request_id.map(|request_id| request_id.key), matches!(scope, Scope::AdhocEnding));
    let members = definition.as_ref().map_or(usize::MAX, |definition| definition.members.len());
    let read = Read { query, id: id.clone(), key, originators, is_whole, is_ending };
    let (Read { originators, .. }, row) = match query {
        Query::Alert => readers.alerts.run(read, members).await?,
        // What may be very much is read alone.
        _ => readers.calls.run(read, if members <= MOST_MEMBERS_TO_SHARE { members } else { usize::MAX }).await?,
    };
    let origins = row.alerts.iter().filter_map(|alert| Some((alert.id, alert.trace.clone()?))).collect();
    let has_unread_recipients = row.alerts.iter().any(|alert| alert.recipients.is_none());
    let lists = row.alerts.iter().filter_map(|it| it.recipients.as_ref()).chain(row.matches.iter().map(|it| &it.3));
    let is_large = lists.map(String::len).sum::<usize>() > LONG_LISTS;
    let alerts = row.alerts.0.into_iter().map(
        |AlertRow { id, kind, originator, info, location, text, recipients, former, .. }| {
            let recipients = split(&recipients.unwrap_or_default())?;
            // A kind of a later release is taken for a call for help.
            let kind = kind.parse().unwrap_or_default();
            Ok(Alert { id, kind, originator, info, location, text, recipients, former: split(&former)? })
        },
    );
    let alerts = off_the_runtime(is_large, || alerts.collect::<Result<_>>())?;
    let adhoc = row.adhoc.map(|Json(AdhocRow { originator, criteria, epoch, origin, revision, partners, inside })| {
        Adhoc { inside, originator, criteria, epoch, origin, revision, partners }
    });
    let matches = row.matches.map(|Json(MatchesRow(revision, epoch, anchor, members))| {
        off_the_runtime(is_large, || split(&members)).map(|members| Matches { revision, epoch, anchor, members })
    });
    let call: Call = row.call.as_deref().map(Call::parse).transpose()?.unwrap_or_default();
    let with_other_clients = match row.has_bindings && !call.legs.is_empty() {
        true => directory.with_several_clients(call.legs.iter().map(|leg| &leg.user)).await?,
        false => Vec::new(),
    };
    let alerting = row.alerting.map(|Json(versions)| versions).unwrap_or_default();
    // The copy may be newer than the row. The group's version has then risen too, and the commit fails.
    if definition.is_some() {
        directory.catch_up(Some(row.rosters)).await?;
    }
    let group = Group {
        now: row.now,
        is_in_use: definition.is_some() || row.version > 0 || row.has_had_alerts,
        definition,
        call,
        with_other_clients,
        radio_sockets: row.radio_sockets.map(|Json(sockets)| sockets).unwrap_or_default(),
        testers: split(row.testers.as_deref().unwrap_or_default())?,
        emergency_by: row.emergency_by.as_deref().map(str::parse).transpose()?,
        in_emergency: row.in_emergency,
        alerts,
        alerting: alerting.keys().cloned().collect(),
        has_unread_recipients,
        has_had_alerts: row.has_had_alerts,
        adhoc,
        matches: matches.transpose()?,
        ..Group::from_memory(directory, id).await?
    };
    let Row { independent_commits, is_repeat, heard_at, cancellation_at, checked_with, version, .. } = row;
    let stored = row.alert_versions.map(|Json(versions)| versions).unwrap_or_default();
    let alert_heard_at = (query == Query::Alert).then(|| stored.values().map(|(_, heard_at)| *heard_at).sum());
    // An adhoc group's one alert changes with the group, and has no version.
    let mut alert_versions = BTreeMap::from_iter(stored.into_iter().map(|(of, (version, _))| (of, version)));
    for originator in originators.into_iter().filter(|_| query != Query::Adhoc) {
        alert_versions.entry(originator).or_default();
    }
    // A step of the call must not speak of an alert that has been cancelled since it was read.
    let mentioned = group.call.alerts_mentioned().filter_map(|originator| alerting.get_key_value(originator));
    alert_versions.extend(mentioned.map(|(originator, version)| (originator.clone(), *version)));
    Ok(Loaded {
        group,
        origins,
        is_repeat,
        heard_at,
        cancellation_at,
        alert_heard_at,
        checked_with,
        version,
        own_version: version - independent_commits,
        alert_versions,
        call_version: row.call_version.map(|Json(version)| version),
        has_deadline: row.has_deadline,
    })
}
