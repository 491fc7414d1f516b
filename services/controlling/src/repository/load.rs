//! Reads a group.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_mcptt::{Criteria, Fix, GroupId, Info, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::directory::View;
use tocsin_store::{MOST_MEMBERS_TOGETHER, Pool, Statement, column, split};
use uuid::Uuid;

use super::{Batchers, Loaded, Stamp};
use crate::group::{Adhoc, Alert, Group, Matches, PartnerShare};
use crate::talk::Talk;
use crate::transaction::off_the_runtime;

/// How much of a group a procedure needs.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The alert of one originator.
    AlertOf(&'a McpttId),
    /// Every alert, for a decision about the call.
    Call,
    /// Every alert. A decision in this scope must leave no member late.
    Everything,
    /// An adhoc group whose alert ends: without its matches, and without its recipients if they are very many.
    AdhocEnding,
}

impl<'a> Scope<'a> {
    pub fn originator(self) -> Option<&'a McpttId> {
        if let Self::AlertOf(originator) = self { Some(originator) } else { None }
    }
}

/// Reading more than this many bytes of IDs takes long enough to hold up other work.
const LONG_LISTS: usize = 1 << 20;

#[derive(sqlx::FromRow)]
pub struct Row {
    now: i64,
    version: i64,
    alert_commits: i64,
    alert_version: i64,
    in_emergency: bool,
    emergency_by: Option<String>,
    talk: Option<String>,
    heard_at: i64,
    cancellation_at: i64,
    checked_with: Option<i64>,
    is_repeat: bool,
    has_had_alerts: bool,
    affiliations: String,
    deaffiliations: String,
    has_bindings: bool,
    alerts: Json<Vec<AlertRow>>,
    adhoc: Option<Json<AdhocRow>>,
    matches: Option<Json<MatchesRow>>,
}

#[derive(Deserialize)]
struct AlertRow(Uuid, McpttId, Info, Option<Location>, Option<String>, String, Option<Origin>);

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
}

/// No correlated subquery may be a plain EXISTS, which the planner would answer by hashing a whole table.
const STATE: &str = "
    (extract(epoch FROM now()) * 1e6)::bigint AS now, coalesce(version, 0) AS version, checked_with,
    coalesce(in_emergency, false) AS in_emergency, emergency_by, coalesce(alert_commits, 0) AS alert_commits,
    coalesce(alert_version, 0) AS alert_version, greatest(heard_at, alert_heard_at, 0) AS heard_at,
    greatest(cancellation_at, alert_heard_at, 0) AS cancellation_at,
    (SELECT state FROM calls WHERE group_id = asked) AS talk, EXISTS (SELECT FROM bindings) AS has_bindings,
    (SELECT true FROM requests WHERE key = request) IS NOT NULL AS is_repeat,
    (SELECT coalesce(json_agg(json_build_array(id, originator, info, location,
         CASE WHEN NOT is_ending OR pg_column_size(recipients) < 65536 THEN array_to_string(recipients, ' ') END,
         array_to_string(former, ' '), trace)), '[]')
     FROM alerts WHERE group_id = asked AND cancelled_at IS NULL AND originator BETWEEN lowest AND highest) AS alerts";
const DEFINED: &str = "
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_affiliations WHERE group_id = asked) AS affiliations,
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_deaffiliations WHERE group_id = asked) AS deaffiliations,
    false AS has_had_alerts, NULL::json AS adhoc, NULL::json AS matches";
const ADHOC: &str = "
    '' AS affiliations, '' AS deaffiliations,
    EXISTS (SELECT FROM alerts WHERE group_id = asked OFFSET 0) AS has_had_alerts,
    (SELECT to_json(adhoc_groups) FROM adhoc_groups WHERE group_id = asked) AS adhoc,
    (SELECT json_build_array(revision, epoch, anchor, array_to_string(members, ' ')) FROM determinations
     WHERE group_id = asked AND partner IS NULL AND lowest <> highest AND NOT is_ending) AS matches";

/// For a group of the directory, and for any other.
static LOAD: LazyLock<[String; 2]> = LazyLock::new(|| {
    [DEFINED, ADHOC].map(|rest| {
        format!(
            "SELECT {STATE}, {rest}
             FROM unnest($1, $2, $3, $4, $5) WITH ORDINALITY each(asked, request, lowest, highest, is_ending, n)
                 LEFT JOIN LATERAL (SELECT * FROM group_states WHERE group_id = asked OFFSET 0) state ON true,
                 LATERAL (SELECT max(own.version) AS alert_version, max(own.heard_at) AS alert_heard_at FROM alert_versions own
                          WHERE group_id = asked AND originator BETWEEN lowest AND highest) of_alerts
             ORDER BY n"
        )
    })
});

pub struct Read {
    id: GroupId,
    key: Option<Uuid>,
    originator: Option<McpttId>,
    is_ending: bool,
    is_adhoc: bool,
}

impl Statement for Read {
    type Output = Row;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Row>> {
        sqlx::query_as(LOAD[usize::from(all.iter().any(|read| read.is_adhoc))].as_str())
            .bind(column(all, |read| read.id.as_str()))
            .bind(column(all, |read| read.key))
            // As a range of IDs, so that one plan finds a single alert by its index, or all.
            .bind(column(all, |read| read.originator.as_ref().map_or("", |originator| originator.as_str())))
            .bind(column(all, |read| read.originator.as_ref().map_or("~", |originator| originator.as_str())))
            .bind(column(all, |read| read.is_ending))
            .fetch_all(pool)
            .await
    }
}

pub async fn load(
    reads: &Batchers<Read>,
    directory: &View,
    id: &GroupId,
    scope: Scope<'_>,
    stamp: Option<Stamp>,
) -> Result<Loaded> {
    let (originator, is_ending) = (scope.originator().cloned(), matches!(scope, Scope::AdhocEnding));
    let definition = directory.group(id).await?;
    let read = Read {
        id: id.clone(),
        key: stamp.map(|stamp| stamp.key),
        originator,
        is_ending,
        is_adhoc: definition.is_none(),
    };
    // What may be very much is read alone.
    let size =
        definition.as_ref().filter(|it| scope.originator().is_some() || it.members.len() <= MOST_MEMBERS_TOGETHER);
    let (_, row) = reads.run(read, size.map_or(usize::MAX, |definition| definition.members.len())).await?;
    let origins = row.alerts.iter().filter_map(|AlertRow(id, .., origin)| Some((*id, origin.clone()?))).collect();
    let has_unread_recipients = row.alerts.iter().any(|alert| alert.4.is_none());
    let lists = row.alerts.iter().filter_map(|alert| alert.4.as_ref()).chain(row.matches.iter().map(|it| &it.3));
    let is_large = lists.map(String::len).sum::<usize>() > LONG_LISTS;
    let alerts = row.alerts.0.into_iter().map(|AlertRow(id, originator, info, location, recipients, former, _)| {
        let recipients = split(&recipients.unwrap_or_default())?;
        Ok(Alert { id, originator, info, location, recipients, former: split(&former)? })
    });
    let alerts = off_the_runtime(is_large, || alerts.collect::<Result<_>>())?;
    let adhoc = row.adhoc.map(|Json(AdhocRow { originator, criteria, epoch, origin, revision, partners })| Adhoc {
        originator,
        criteria,
        epoch,
        origin,
        revision,
        partners,
    });
    let matches = row.matches.map(|Json(MatchesRow(revision, epoch, anchor, members))| {
        off_the_runtime(is_large, || split(&members)).map(|members| Matches { revision, epoch, anchor, members })
    });
    let talk: Talk = row.talk.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
    let with_other_clients = match row.has_bindings && !talk.legs.is_empty() {
        true => directory.with_several_clients(talk.legs.iter().map(|leg| &leg.user)).await?,
        false => Vec::new(),
    };
    let group = Group {
        id: id.clone(),
        now: row.now,
        is_in_use: definition.is_some() || row.version > 0 || row.has_had_alerts,
        definition,
        service: directory.service.clone(),
        talk,
        with_other_clients,
        deaffiliations: split(&row.deaffiliations)?.into_iter().collect(),
        emergency_by: row.emergency_by.as_deref().map(str::parse).transpose()?,
        has_ports: true,
        radio_users: directory.radio_users().await?,
        affiliations: split(&row.affiliations)?,
        in_emergency: row.in_emergency,
        alerts,
        has_unread_recipients,
        has_had_alerts: row.has_had_alerts,
        adhoc,
        matches: matches.transpose()?,
        partners: directory.partners.iter().map(|partner| partner.domain.clone()).collect(),
    };
    let Row { alert_commits, alert_version, is_repeat, heard_at, cancellation_at, checked_with, version, .. } = row;
    Ok(Loaded {
        group,
        origins,
        is_repeat,
        heard_at,
        cancellation_at,
        checked_with,
        version,
        version_apart_from_alerts: version - alert_commits,
        alert_version,
        is_from_cache: false,
    })
}
