//! What a dispatcher does with an incident, its emergency and its call.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use anyhow::Result;
use serde::Deserialize;
use sqlx::QueryBuilder;
use sqlx::types::Json;
use tocsin_audit::{self as audit, Entry};
use tocsin_bus::{Actor, EndByDispatcher, Handle, Handled, SipResponse};
use tocsin_database::within_deadline;
use tocsin_incidents::Kind;
use tocsin_incidents::handling::{Action, Handling, State};
use tocsin_mcptt::{GroupId, Info};
use uuid::Uuid;

use super::emergencies;
use crate::Controlling;
use crate::alerts::requests::or_try_again;
use crate::calls::procedures::{deadlines, urgency};
use crate::decision::{Cause, Decision};
use crate::group::Group;
use crate::repository::Scope;
use crate::request::Request;

/// Whatever is done to a step of an escalation is done to its incident.
const READ: &str = "
    SELECT json_build_object(
        'id', id, 'group', group_id, 'kind', kind, 'is_own_alert', is_own_alert, 'stands', cancelled_at IS NULL,
        'state', coalesce(state, 'closed'), 'handler', handler, 'outcome', outcome, 'version', coalesce(version, 0),
        'is_repeat', (SELECT true FROM requests WHERE key = $2) IS NOT NULL)
    FROM controlling_incidents LEFT JOIN LATERAL (SELECT * FROM handling WHERE incident_id = id OFFSET 0) handled ON true
    WHERE id = coalesce((SELECT incident_id FROM escalations WHERE alert_id = $1), $1)";

#[derive(Deserialize)]
struct Incident {
    id: Uuid,
    group: GroupId,
    kind: Kind,
    is_own_alert: bool,
    stands: bool,
    #[serde(flatten)]
    handling: Handling,
    version: i32,
    is_repeat: bool,
}

impl Incident {
    /// Only a partner can say that its alert is over, and it may never do so.
    fn is_given_up_by(&self, action: &Action) -> bool {
        let is_partners = !self.is_own_alert && matches!(self.kind, Kind::Distress | Kind::Order);
        self.stands && is_partners && matches!(action, Action::Close { gives_up: true, .. })
    }

    /// What the audit trail says of an action. It is empty if that changes nothing.
    fn trail(&self, Actor { user, via }: &Actor, action: &Action, after: &Handling) -> Vec<Entry> {
        let entry = |action| Entry::new(action, user, via, &self.group).about(self.id);
        let note = |text: &String| entry(audit::Action::IncidentNoted).with_note(text);
        match (action, &self.handling.handler) {
            (Action::Note(text), _) => vec![note(text)],
            (Action::Close { text: Some(text), .. }, _) if *after == self.handling => vec![note(text)],
            _ if *after == self.handling => Vec::new(),
            (Action::Take { handler, .. }, _) if handler != user => {
                vec![entry(audit::Action::IncidentHandedOver).with_detail(format_args!("to {handler}"))]
            }
            (Action::Take { .. }, Some(earlier)) => {
                vec![entry(audit::Action::IncidentTaken).with_detail(format_args!("from {earlier}"))]
            }
            (Action::Take { .. }, None) => vec![entry(audit::Action::IncidentTaken)],
            (Action::Close { outcome, text, .. }, _) => text
                .iter()
                .map(note)
                .chain([entry(audit::Action::IncidentClosed).with_detail(outcome.as_str())])
                .collect(),
        }
    }
}

pub async fn on_handle(service: Arc<Controlling>, request: Handle) -> Handled {
    within_deadline(handle(&service, &request)).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot store what a dispatcher has done, so they are told to try again");
        Handled::Failed
    })
}

async fn handle(service: &Controlling, Handle { key, incident, actor, action }: &Handle) -> Result<Handled> {
    loop {
        let row = sqlx::query_scalar(READ).bind(incident).bind(key).fetch_optional(&service.pool).await?;
        let Some(Json::<Incident>(incident)) = row else { return Ok(Handled::Unknown) };
        if incident.is_given_up_by(action) {
            let query = sqlx::query(
                "UPDATE other_incidents SET (cancelled_at, cancelled_by, via, version, detail) =
                     (now(), $2, $3, version + 1, 'given up without word from the partner') WHERE id = $1 AND cancelled_at IS NULL",
            );
            query.bind(incident.id).bind(actor.user.as_str()).bind(&actor.via).execute(&service.pool).await?;
            continue;
        }
        let after = match incident.handling.after(&actor.user, action, incident.stands) {
            _ if incident.is_repeat => return Ok(Handled::Done),
            Ok(after) => after,
            Err(conflict) => return Ok(Handled::Declined(conflict)),
        };
        let trail = incident.trail(actor, action, &after);
        if trail.is_empty() || commit(service, *key, &incident, &after, &trail).await? {
            if after.state == State::Closed {
                // The alert may have come with an emergency, which must not be left without an incident.
                let query = sqlx::query("SELECT controlling_open_emergencies(ARRAY[$1])").bind(incident.group.as_str());
                query.execute(&service.pool).await?;
            }
            return Ok(Handled::Done);
        }
    }
}

/// Gives `false` if someone else has acted first.
async fn commit(
    service: &Controlling,
    key: Uuid,
    incident: &Incident,
    after: &Handling,
    trail: &[Entry],
) -> sqlx::Result<bool> {
    let mut query = QueryBuilder::new(
        "WITH decided AS (
             INSERT INTO handling AS old (incident_id, state, handler, outcome, version, handled_at, since, due_at) VALUES (",
    );
    (query.separated(", "))
        .push_bind(incident.id)
        .push_bind(after.state.as_str())
        .push_bind(after.handler.as_ref().map(|user| user.as_str()))
        .push_bind(after.outcome.map(|outcome| outcome.as_str()))
        .push_bind(incident.version + 1);
    query.push(
        ", now(), now(), NULL) ON CONFLICT (incident_id) DO UPDATE
             SET (state, handler, outcome, version, handled_at) = (excluded.state, excluded.handler, excluded.outcome, excluded.version, now()),
                 closed_at = CASE WHEN old.state <> 'closed' AND excluded.state = 'closed' THEN now() ELSE old.closed_at END
             WHERE old.version = excluded.version - 1 RETURNING incident_id),
         remembered AS (INSERT INTO requests (key) SELECT ",
    );
    query.push_bind(key).push(" FROM decided)");
    audit::push_sql(&mut query, trail);
    Ok(query.push(" SELECT FROM decided").build().fetch_optional(&service.pool).await?.is_some())
}

pub async fn on_end(
    service: Arc<Controlling>,
    EndByDispatcher { group: id, call, actor }: EndByDispatcher,
) -> SipResponse {
    or_try_again(async {
        let (directory, info) = (service.directory.view().await?, Info::new().request_uri(&id));
        let request = Request::new(&directory, actor.user.clone(), [], info, None).await?;
        let (cause, read_at) = (Cause { sender: actor.user, via: actor.via }, AtomicI64::new(0));
        let end = |group: &Group| {
            read_at.store(group.now, Ordering::Relaxed);
            let decision = match call {
                Some(call) => deadlines::release(group, call),
                None => urgency::end_by_dispatcher(group, &request)?,
            };
            Ok(Decision { cause: (decision != Decision::accept()).then(|| cause.clone()), ..decision })
        };
        let outcome = service.transact(&directory, &id, Scope::CALL, None, end).await?;
        if outcome.is_ok() && call.is_none() {
            emergencies::end_left_over(&service.pool, &id, read_at.into_inner(), &cause).await?;
        }
        let response = outcome.map_or_else(SipResponse::from, |()| SipResponse::new(200));
        Ok(service.audited(response, &cause.sender, &cause.via, "end of the emergency", &request.info, None).await)
    })
    .await
}
