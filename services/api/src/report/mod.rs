//! An incident's report. It is sent as it is written, so its size is no concern.

mod csv;
mod html;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde::{Deserialize, Serialize};
use tocsin_http::{Id, Params, Place, Problem};
use tocsin_incidents::spells::{Cause, Spell};
use tocsin_incidents::tracks::Tracks;
use tocsin_mcptt::Fix;
use tocsin_timing::Micros;
use tokio::sync::mpsc;
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::Api;
use crate::alerts::{self, Alert};
use crate::record::calls::{self, CallRecord};
use crate::record::people::{self, Named};
use crate::record::reach::{DeliveryState, Reach};
use crate::record::time;
use crate::record::timeline::{Entry, Whole};

const MEMBERS_AT_ONCE: usize = 5000;
/// A reader who takes no part for this long is cut off, and so is one who waits that long for their turn.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, ToSchema)]
pub struct Sighting {
    #[schema(format = DateTime)]
    at: String,
    position: Place,
}

impl From<&Fix> for Sighting {
    fn from(fix: &Fix) -> Self {
        Self { at: time(fix.at), position: fix.position.into() }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Originator {
    #[serde(flatten)]
    named: Named,
    #[schema(format = DateTime)]
    told_of_end_at: Option<String>,
    /// Where they were, from the last position before the incident on.
    track: Vec<Sighting>,
}

/// One spell as a member.
#[derive(Serialize, ToSchema)]
pub struct Membership {
    #[serde(flatten)]
    named: Named,
    /// The step of the escalation whose alert it was. Null for the incident's own.
    step: Option<usize>,
    #[schema(format = DateTime)]
    joined_at: String,
    /// Null for one who was a member from the start.
    joined_because: Option<Cause>,
    state: DeliveryState,
    #[schema(format = DateTime)]
    delivered_at: Option<String>,
    #[schema(format = DateTime)]
    left_at: Option<String>,
    left_because: Option<Cause>,
    #[schema(format = DateTime)]
    told_of_end_at: Option<String>,
    /// Where they were when it began.
    position: Option<Place>,
    /// When they had reported that.
    #[schema(format = DateTime)]
    position_at: Option<String>,
    /// Where they went during it.
    track: Vec<Sighting>,
}

/// Of everyone who was ever owed the incident's alert, or that of one of its steps. Each person counts once.
#[derive(Default, Serialize, ToSchema)]
pub struct Totals {
    owed: usize,
    reached: usize,
    never_reached: usize,
    /// Those for whom it is over, and who have not answered word of that.
    not_told_of_end: usize,
}

/// All but the members.
#[derive(Serialize, ToSchema)]
pub struct Summary {
    alert: Alert,
    /// Null for an emergency or a peril, and for an alert from before deliveries were recorded.
    totals: Option<Totals>,
    originator: Originator,
    timeline: Vec<Entry>,
    calls: Vec<CallRecord>,
}

#[derive(Serialize, ToSchema)]
pub struct Report {
    #[serde(flatten)]
    summary: Summary,
    members: Vec<Membership>,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReportFormat {
    #[default]
    Json,
    Csv,
    Html,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wanted {
    #[param(inline)]
    format: Option<ReportFormat>,
}

impl ReportFormat {
    fn beginning(self, summary: &Summary) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Json => {
                let mut object = serde_json::to_vec(summary)?;
                object.splice(object.len() - 1.., *br#","members":["#);
                object
            }
            Self::Csv => csv::beginning(),
            Self::Html => html::beginning(summary).into(),
        })
    }

    fn members(self, members: &[Membership], are_first: bool) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Json => {
                let list = serde_json::to_vec(members)?;
                [if are_first { &b""[..] } else { b"," }, &list[1..list.len() - 1]].concat()
            }
            Self::Csv => csv::members(members)?,
            Self::Html => html::members(members).into(),
        })
    }

    fn end(self, summary: &Summary) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Json => b"]}\n".into(),
            Self::Csv => csv::end(summary)?,
            Self::Html => html::END.into(),
        })
    }
}

/// Read an incident's report
///
/// It is sent as it is read. If that fails half way, the connection is cut.
#[utoipa::path(get, path = "/v1/alerts/{id}/report", operation_id = "get_alert_report", tag = "alerts", params(("id" = Uuid, Path), Wanted),
    responses((status = 200, description = "The report", content((Report = "application/json"), (String = "text/csv"), (String = "text/html"))), Problem))]
pub async fn get(
    State(service): State<Arc<Api>>,
    Id(id): Id<Uuid>,
    Params(Wanted { format }): Params<Wanted>,
) -> Result<Response, Problem> {
    let (format, seat) =
        (format.unwrap_or_default(), timeout(PATIENCE, service.reports.clone().acquire_owned()).await??);
    let alert = alerts::stored(&service, id).await?;
    let (whole, mut texts) = (Whole::read(&service.pool, id).await?, Vec::new());
    for (id, reach) in &whole.alerts {
        texts.extend(people::tracks(&service, *id, &reach.record).await?);
    }
    let timeline = whole.timeline(&service.pool).await?;
    let (parts, mut written) = mpsc::channel(2);
    tokio::spawn(async move {
        let (_seat, tracks) = (seat, Tracks::read(texts.iter().map(String::as_str)));
        let writing = Writing { service: &service, format, whole: &whole, tracks, parts: &parts };
        let outcome = writing.run(alert, timeline).await.map(|()| None);
        let _ = timeout(PATIENCE, parts.send(outcome)).await;
    });
    // Only a last part that says so ends the body properly.
    let body = stream::poll_fn(move |context| {
        written.poll_recv(context).map(|part| part.unwrap_or_else(|| Err(anyhow::anyhow!("it is cut off"))).transpose())
    });
    let (kind, disposition) = match format {
        ReportFormat::Json => ("application/json", "inline".to_owned()),
        ReportFormat::Csv => ("text/csv; charset=utf-8", format!("attachment; filename=incident-{id}.csv")),
        ReportFormat::Html => ("text/html; charset=utf-8", "inline".to_owned()),
    };
    let policy = "default-src 'none'; style-src 'unsafe-inline'";
    let headers = [(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, policy), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    Ok((headers, [(CONTENT_DISPOSITION, disposition)], Body::from_stream(body)).into_response())
}

struct Writing<'a> {
    service: &'a Api,
    format: ReportFormat,
    whole: &'a Whole,
    tracks: Tracks<'a>,
    parts: &'a mpsc::Sender<Result<Option<Vec<u8>>>>,
}

impl Writing<'_> {
    async fn run(&self, alert: Alert, timeline: Vec<Entry>) -> Result<()> {
        let (pool, record) = (&self.service.pool, &self.whole.own().record);
        let spells = Vec::from_iter(self.whole.alerts.iter().map(|(_, reach)| (reach, reach.record.spells())));
        let originator = Originator {
            named: people::names(pool, &[&record.originator], record.raised_at).await?.pop().unwrap_or_default(),
            told_of_end_at: record.originator_told_of_end_at().map(time),
            track: self.tracks.of(&record.originator).iter().map(Sighting::from).collect(),
        };
        let (totals, calls) =
            (self.whole.own().is_tracked.then(|| totals(&spells)), calls::calls(&self.whole.calls, record.raised_at));
        let summary = Summary { alert, totals, originator, timeline, calls };
        self.send(self.format.beginning(&summary)?).await?;
        let mut are_first = true;
        for (step, (reach, spells)) in spells.iter().enumerate() {
            for some in spells.chunks(MEMBERS_AT_ONCE) {
                let named =
                    people::names(pool, &Vec::from_iter(some.iter().map(|it| it.user)), record.raised_at).await?;
                let members =
                    Vec::from_iter(named.into_iter().zip(some).map(|(named, it)| self.member(named, step, reach, it)));
                self.send(self.format.members(&members, std::mem::take(&mut are_first))?).await?;
            }
        }
        self.send(self.format.end(&summary)?).await
    }

    async fn send(&self, part: Vec<u8>) -> Result<()> {
        timeout(PATIENCE, self.parts.send(Ok(Some(part)))).await?.map_err(|_| anyhow::anyhow!("its reader has gone"))
    }

    fn member(&self, named: Named, step: usize, reach: &Reach, spell: &Spell) -> Membership {
        let first = self.tracks.at(spell.user, spell.since);
        let is_later = |fix: &&Fix| {
            fix.at > first.map_or(spell.since, |first| first.at) && fix.at <= spell.left_at.unwrap_or(Micros::MAX)
        };
        Membership {
            named,
            step: (step > 0).then_some(step),
            joined_at: time(spell.since),
            joined_because: spell.came,
            state: reach.state(spell),
            delivered_at: spell.delivered_at.map(time),
            left_at: spell.left_at.map(time),
            left_because: spell.left,
            told_of_end_at: spell.told_of_end_at.map(time),
            position: first.map(|fix| fix.position.into()),
            position_at: first.map(|fix| time(fix.at)),
            track: self.tracks.of(spell.user).iter().filter(is_later).map(Sighting::from).collect(),
        }
    }
}

fn totals(alerts: &[(&Reach, Vec<Spell>)]) -> Totals {
    // Whether each was ever reached, and whether some alert may still show for them although it is over.
    let mut people: HashMap<&str, (bool, bool)> = HashMap::new();
    for (reach, spells) in alerts {
        for theirs in spells.chunk_by(|one, other| one.user == other.user) {
            let (last, (was_reached, is_untold)) =
                (&theirs[theirs.len() - 1], people.entry(theirs[0].user).or_default());
            // One who leaves a group is told when the alert ends, and one who leaves an adhoc group at once.
            let is_over = reach.record.ended_at.is_some() || last.left == Some(Cause::Unmatched);
            *was_reached |= theirs.iter().any(|spell| spell.delivered_at.is_some());
            *is_untold |= is_over && last.told_of_end_at.is_none();
        }
    }
    let (owed, reached) = (people.len(), people.values().filter(|(was_reached, _)| *was_reached).count());
    Totals { owed, reached, never_reached: owed - reached, not_told_of_end: people.values().filter(|it| it.1).count() }
}

/// A value that is written as one word in JSON, as that word.
fn word(value: impl Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}
