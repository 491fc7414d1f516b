//! A step of an escalation is an adhoc alert in the originator's name, which ends when their incident does.

use sqlx::{Postgres, QueryBuilder};
use tocsin_incidents::Kind;
use tocsin_incidents::escalation::Reason;
use tocsin_mcptt::{Criteria, Fix, Info, Location, McpttId};
use uuid::Uuid;

use crate::decision::Decision;
use crate::group::{Adhoc, Alert, Group};
use crate::{adhoc, notices};

/// What a step passes on of its incident.
#[derive(Debug, Clone)]
pub struct Source {
    pub originator: McpttId,
    pub info: Option<Info>,
    pub location: Option<Location>,
    pub text: Option<String>,
    /// When the originator was at that location.
    pub at: i64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct StepTaken {
    pub incident: Uuid,
    /// From 1.
    pub number: i32,
    pub reason: Reason,
    /// The ID of its alert.
    pub alert: Uuid,
}

impl StepTaken {
    /// Names its adhoc group. That is the same on every replica, which is why a step happens only once.
    pub fn key(&self) -> Uuid {
        Uuid::from_u128(self.incident.as_u128().reverse_bits() ^ self.number as u128)
    }
}

/// `group` is the step's own. The originator needs no permission for this, and their client gets no receipt.
pub fn take(group: &Group, step: StepTaken, criteria: &Criteria, source: &Source) -> Decision {
    if group.has_had_alerts {
        return Decision::accept();
    }
    let Source { originator, info: said, location, text, at } = source.clone();
    let mut info = notices::notification(group, &originator).adhoc_alert_ind(true).criteria(criteria.as_str());
    (info.mc_org, info.functional_alias) = said.map(|it| (it.mc_org, it.functional_alias)).unwrap_or_default();
    let origin = location.as_ref().and_then(Location::position).map(|position| Fix { position, at });
    let adhoc = Adhoc { criteria: Some(criteria.clone()), epoch: 1, origin, ..Adhoc::of(&originator) };
    let (id, kind) = (step.alert, Kind::Escalation);
    let alert = Alert { id, kind, originator, info, location, text, recipients: Vec::new(), former: Vec::new() };
    Decision { step: Some(step), ..adhoc::members::update(group, adhoc, Some(alert)) }
}

/// `by` has ended the incident.
pub fn end(group: &Group, by: &McpttId) -> Decision {
    let standing = group.adhoc.as_ref().zip(group.adhoc_alert());
    standing.map_or_else(Decision::accept, |(adhoc, alert)| adhoc::cancellation::end(group, adhoc, alert, by, false))
}

/// Appends a `WITH` item that stores a decision's step, if the item `decided` has a row.
pub fn push_sql(query: &mut QueryBuilder<Postgres>, decision: &Decision) {
    if let Some(step) = decision.step {
        query.push(", escalated AS (INSERT INTO escalations (incident_id, step, alert_id) SELECT ");
        query.separated(", ").push_bind(step.incident).push_bind(step.number).push_bind(step.alert);
        query.push(" FROM decided)");
    }
}
