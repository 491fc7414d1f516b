//! Who was in a call, and who talked when.
//!
//! Joining and leaving are recorded for every call, because an alert can come in the middle of any. Talking is recorded
//! only during an incident.

use std::sync::Arc;

use sqlx::{Postgres, QueryBuilder};
use tocsin_bus::Talked;
use tocsin_database::{Pool, Statement, column, joined};
use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::Controlling;
use crate::calls::leg::Phase;
use crate::calls::state::Call;
use crate::group::{difference, union};

/// The session, and those who are in it, sorted.
fn participants(call: &Call) -> (Uuid, Vec<McpttId>) {
    let users = |phase| call.legs_in(phase).map(|leg| &leg.user);
    call.session.as_ref().map(|it| (it.id, union(users(Phase::Calling), users(Phase::Joined)))).unwrap_or_default()
}

/// Appends a `WITH` item that stores who has joined and left, if the item `decided` has a row.
pub fn push_sql(query: &mut QueryBuilder<Postgres>, before: &Call, after: &Call) {
    let ((old, were_in), (new, are_in)) = (participants(before), participants(after));
    let stayed = if old == new { difference(&were_in, &difference(&were_in, &are_in)) } else { Vec::new() };
    let mut rows = vec![(old, "left", difference(&were_in, &stayed)), (new, "joined", difference(&are_in, &stayed))];
    rows.retain(|(.., users)| !users.is_empty());
    if rows.is_empty() {
        return;
    }
    query.push(", recorded AS (INSERT INTO call_records (group_id, call, what, members) SELECT group_id, each.* FROM decided, unnest(");
    (query.separated(", "))
        .push_bind(column(&rows, |(call, ..)| *call))
        .push_bind(column(&rows, |(_, what, _)| *what))
        .push_bind(column(&rows, |(.., users)| joined(users)));
    query.push(") each)");
}

pub struct Burst(Talked);

pub async fn on_talked(service: Arc<Controlling>, talked: Talked) {
    if let Err(error) = service.incidents.bursts.join(Burst(talked)).await {
        tracing::debug!(%error, "cannot record who has talked");
    }
}

impl Statement for Burst {
    type Output = ();

    async fn run(pool: &Pool, all: &[Self]) -> sqlx::Result<Vec<()>> {
        // The group's latest incident may have ended during the burst. As a range, only the index by group can give its order.
        let query = sqlx::query(
            "INSERT INTO call_records (group_id, call, at, until, what, members)
             SELECT named, call, to_timestamp(since / 1e6), to_timestamp(until / 1e6), 'talked', talker
             FROM unnest($1, $2, $3, $4, $5) each(named, call, since, until, talker)
             WHERE (SELECT in_emergency FROM group_states WHERE group_id = named)
                 OR (SELECT true FROM controlling_incidents WHERE group_id = named AND cancelled_at IS NULL LIMIT 1)
                 OR (SELECT cancelled_at > to_timestamp(since / 1e6) FROM controlling_incidents WHERE group_id BETWEEN named AND named
                     ORDER BY group_id DESC, id DESC LIMIT 1)",
        );
        (query.bind(column(all, |it| it.0.group.as_str())).bind(column(all, |it| it.0.call)))
            .bind(column(all, |it| it.0.since))
            .bind(column(all, |it| it.0.until))
            .bind(column(all, |it| it.0.user.as_str()))
            .execute(pool)
            .await?;
        Ok(vec![(); all.len()])
    }
}
