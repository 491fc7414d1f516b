//! Reads a group.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use serde::Deserialize;
use sqlx::types::Json;
use tocsin_mcptt::{Criteria, Fix, GroupId, Info, Location, McpttId};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::directory::View;
use tocsin_store::outbox::{BATCHES_JSON, Batch};
use tocsin_store::{Pool, Statement, Together, column, split};
use uuid::Uuid;

use super::{Loaded, Stamp};
use crate::decision::Topic;
use crate::group::{Adhoc, Alert, Group, Matches, PartnerShare};
use crate::talk::Talk;

/// How much of a group a procedure needs.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The alert of one originator.
    AlertOf(&'a McpttId),
    /// Every alert, for a decision about the call.
    Call,
    /// Every alert. A decision in this scope must leave no member late.
    Everything,
}

#[derive(sqlx::FromRow)]
pub struct Row {
    now: i64,
    version: i64,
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
    outbox: Json<Vec<Batch>>,
}

#[derive(Deserialize)]
struct AlertRow(Uuid, McpttId, Info, Option<Location>, String, String, Option<Origin>);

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
    coalesce(in_emergency, false) AS in_emergency, coalesce(heard_at, 0) AS heard_at, emergency_by,
    coalesce(cancellation_at, 0) AS cancellation_at,
    (SELECT state FROM calls WHERE group_id = asked) AS talk, EXISTS (SELECT FROM bindings) AS has_bindings,
    (SELECT true FROM requests WHERE key = request) IS NOT NULL AS is_repeat,
    (SELECT coalesce(json_agg(json_build_array(id, originator, info, location, array_to_string(recipients, ' '),
                                               array_to_string(former, ' '), trace)), '[]')
     FROM alerts WHERE group_id = asked AND cancelled_at IS NULL AND (alert_of IS NULL OR originator = alert_of)) AS alerts";
const DEFINED: &str = "
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_affiliations WHERE group_id = asked) AS affiliations,
    (SELECT coalesce(string_agg(user_id, ' '), '') FROM group_deaffiliations WHERE group_id = asked) AS deaffiliations,
    false AS has_had_alerts, NULL::json AS adhoc, NULL::json AS matches";
const ADHOC: &str = "
    '' AS affiliations, '' AS deaffiliations,
    EXISTS (SELECT FROM alerts WHERE group_id = asked OFFSET 0) AS has_had_alerts,
    (SELECT to_json(adhoc_groups) FROM adhoc_groups WHERE group_id = asked) AS adhoc,
    (SELECT json_build_array(revision, epoch, anchor, array_to_string(members, ' ')) FROM determinations
     WHERE group_id = asked AND partner IS NULL) AS matches";

/// For a group of the directory, and for any other.
static LOAD: LazyLock<[String; 2]> = LazyLock::new(|| {
    [DEFINED, ADHOC].map(|rest| {
        format!(
            "SELECT {STATE}, {rest},
                 (SELECT {BATCHES_JSON} FROM outbox
                  WHERE group_id = asked AND (alert_of IS NULL OR topics && ARRAY[topic, $5])) AS outbox
             FROM unnest($1, $2, $3, $4) WITH ORDINALITY each(asked, request, alert_of, topic, n)
                 LEFT JOIN LATERAL (SELECT * FROM group_states WHERE group_id = asked OFFSET 0) state ON true
             ORDER BY n"
        )
    })
});

pub struct Read {
    id: GroupId,
    key: Option<Uuid>,
    originator: Option<McpttId>,
    /// An adhoc group's size is not known beforehand, so it is read alone.
    is_adhoc: bool,
}

impl Statement for Read {
    type Output = Row;

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<Row>> {
        sqlx::query_as(LOAD[usize::from(all.iter().any(|read| read.is_adhoc))].as_str())
            .bind(column(all, |read| read.id.as_str()))
            .bind(column(all, |read| read.key))
            .bind(column(all, |read| read.originator.as_ref().map(|originator| originator.as_str())))
            .bind(column(all, |read| read.originator.clone().map(|originator| Topic::Alert(originator).name())))
            .bind(Topic::Emergency.name())
            .fetch_all(pool)
            .await
    }
}

pub async fn load(
    reads: &Together<Read>,
    directory: &View,
    id: &GroupId,
    scope: Scope<'_>,
    stamp: Option<Stamp>,
) -> Result<Loaded> {
    let originator = match scope {
        Scope::AlertOf(originator) => Some(originator.clone()),
        Scope::Call | Scope::Everything => None,
    };
    let definition = directory.group(id).await?;
    let read = Read { id: id.clone(), key: stamp.map(|stamp| stamp.key), originator, is_adhoc: definition.is_none() };
    let (_, row) =
        reads.run(read, definition.as_ref().map_or(usize::MAX, |definition| definition.members.len())).await?;
    let origins = row.alerts.iter().filter_map(|AlertRow(id, .., origin)| Some((*id, origin.clone()?))).collect();
    let alerts = row.alerts.0.into_iter().map(|AlertRow(id, originator, info, location, recipients, former, _)| {
        Ok(Alert { id, originator, info, location, recipients: split(&recipients)?, former: split(&former)? })
    });
    let adhoc = row.adhoc.map(|Json(AdhocRow { originator, criteria, epoch, origin, revision, partners })| Adhoc {
        originator,
        criteria,
        epoch,
        origin,
        revision,
        partners,
    });
    let matches = row.matches.map(|Json(MatchesRow(revision, epoch, anchor, members))| {
        split(&members).map(|members| Matches { revision, epoch, anchor, members })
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
        alerts: alerts.collect::<Result<_>>()?,
        has_had_alerts: row.has_had_alerts,
        adhoc,
        matches: matches.transpose()?,
        partners: directory.partners.iter().map(|partner| partner.domain.clone()).collect(),
    };
    let Row { outbox: Json(outbox), is_repeat, heard_at, cancellation_at, checked_with, version, .. } = row;
    Ok(Loaded {
        group,
        origins,
        outbox,
        is_repeat,
        heard_at,
        cancellation_at,
        checked_with,
        version,
        is_from_memory: false,
    })
}
