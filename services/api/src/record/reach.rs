//! Whom an alert was for, and whom it has reached.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use tocsin_database::{Pool, within_deadline};
use tocsin_incidents::spells::{Answer, Cause, Change, Record, Spell};
use tocsin_timing::Micros;
use utoipa::ToSchema;
use uuid::Uuid;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    /// No client has answered.
    Unreached,
    /// A radio gateway has yet to acknowledge it.
    AtGateway,
    Delivered,
    /// It is an emergency or a peril, or an alert from before deliveries were recorded.
    Unknown,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    /// The members who are to be told, the originator aside.
    #[serde(default)]
    pub recipients: usize,
    /// Those of them who have been reached. Null where that is not recorded, and while it is not known.
    pub delivered: Option<usize>,
    /// Once it has ended: those who were ever members, and have not answered word of that.
    pub not_told_of_end: Option<usize>,
    /// Once it has ended: whether the originator's own client has answered that. Null if none is sent to it.
    pub originator_told_of_end: Option<bool>,
}

impl Counts {
    pub fn unknown(recipients: usize) -> Self {
        Self { recipients, ..Self::default() }
    }
}

pub struct Reach {
    pub group: String,
    pub is_tracked: bool,
    /// Whether its originator is sent word of its end.
    tells_originator: bool,
    pub record: Record,
}

/// Whether a member's latest spell makes them one who is to be told. An affiliation may have ended only because its
/// member is out of reach, and that must not hide them.
pub fn is_owed(spell: &Spell) -> bool {
    let is_unreached = spell.delivered_at.is_none() && !spell.is_at_gateway;
    !spell.has_left || (is_unreached && matches!(spell.left, Some(Cause::Deaffiliated) | None))
}

/// Each member's latest spell.
pub fn latest<'a, 'b>(spells: &'a [Spell<'b>]) -> impl Iterator<Item = &'a Spell<'b>> {
    spells.chunk_by(|one, other| one.user == other.user).filter_map(<[_]>::last)
}

impl Reach {
    pub fn state(&self, spell: &Spell) -> DeliveryState {
        match spell {
            Spell { delivered_at: Some(_), .. } => DeliveryState::Delivered,
            Spell { is_at_gateway: true, .. } => DeliveryState::AtGateway,
            _ if self.is_tracked => DeliveryState::Unreached,
            _ => DeliveryState::Unknown,
        }
    }

    pub fn counts(&self) -> Counts {
        let (spells, has_ended) = (self.record.spells(), self.is_tracked && self.record.ended_at.is_some());
        let owed = || latest(&spells).filter(|spell| is_owed(spell));
        Counts {
            recipients: owed().count(),
            delivered: self.is_tracked.then(|| owed().filter(|spell| spell.delivered_at.is_some()).count()),
            not_told_of_end: has_ended.then(|| latest(&spells).filter(|it| it.told_of_end_at.is_none()).count()),
            originator_told_of_end: (has_ended && self.tells_originator)
                .then(|| self.record.originator_told_of_end_at().is_some()),
        }
    }

    /// Whether a gateway has yet to acknowledge something.
    pub fn waits_for_gateway(&self) -> bool {
        self.record.answers.iter().any(|answer| answer.confirmed_at.is_none())
    }
}

#[derive(sqlx::FromRow)]
struct Row {
    id: Uuid,
    group_id: String,
    is_tracked: bool,
    tells_originator: bool,
    originator: String,
    raised_at: Micros,
    ended_at: Option<Micros>,
    recipients: String,
    former: String,
    changes: Json<Vec<(Micros, bool, String, String)>>,
}

pub async fn read(pool: &Pool, alerts: &[Uuid]) -> anyhow::Result<HashMap<Uuid, Reach>> {
    let query = "
        SELECT id, group_id, is_tracked, is_own_alert AND kind <> 'escalation' AS tells_originator, originator,
            (extract(epoch FROM raised_at) * 1e6)::bigint AS raised_at, (extract(epoch FROM cancelled_at) * 1e6)::bigint AS ended_at,
            array_to_string(recipients, ' ') AS recipients, array_to_string(former, ' ') AS former,
            (SELECT coalesce(json_agg(json_build_array((extract(epoch FROM at) * 1e6)::bigint, came, cause, members) ORDER BY number), '[]')
             FROM controlling_member_changes WHERE incident_id = id) AS changes
        FROM controlling_incidents WHERE id = ANY($1)";
    let found: Vec<Row> = within_deadline(sqlx::query_as(query).bind(alerts).fetch_all(pool)).await?;
    let reach = |row: Row| {
        let Row {
            id,
            group_id,
            is_tracked,
            tells_originator,
            originator,
            raised_at,
            ended_at,
            recipients,
            former,
            changes,
        } = row;
        let change =
            |(at, came, cause, members): (_, _, String, _)| Change { at, came, cause: cause.parse().ok(), members };
        let (changes, answers) = (changes.0.into_iter().map(change).collect(), Vec::new());
        let record = Record { originator, raised_at, ended_at, recipients, former, changes, answers };
        (id, Reach { group: group_id, is_tracked, tells_originator, record })
    };
    let mut reaches: HashMap<Uuid, Reach> = found.into_iter().map(reach).collect();
    let query = "
        SELECT alert_id, stands, (extract(epoch FROM at) * 1e6)::bigint, (extract(epoch FROM confirmed) * 1e6)::bigint, members FROM (
            SELECT alert_id, stands, at, at AS confirmed, members FROM controlling_deliveries WHERE alert_id = ANY($1) AND radio_batch IS NULL
            UNION ALL
            SELECT alert_id, stands, at, iwf_acknowledged_at(member, radio_batch, at), member
            FROM controlling_deliveries CROSS JOIN string_to_table(members, ' ') member
            WHERE alert_id = ANY($1) AND radio_batch IS NOT NULL) answers";
    let mut answers: Vec<(Uuid, bool, Micros, Option<Micros>, String)> =
        within_deadline(sqlx::query_as(query).bind(alerts).fetch_all(pool)).await?;
    answers.sort_by_key(|(_, _, at, ..)| *at);
    for (id, stands, at, confirmed_at, members) in answers {
        reaches.entry(id).and_modify(|reach| reach.record.answers.push(Answer { stands, at, confirmed_at, members }));
    }
    Ok(reaches)
}
