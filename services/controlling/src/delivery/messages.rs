//! A decision's messages, as the outbox stores them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tocsin_bus::Template;
use tocsin_delivery::model::NewBatch;
use tocsin_delivery::timing::Micros;
use tocsin_delivery::{Destination, Message};
use tocsin_directory::View;
use tocsin_mcptt::{Exchange, McpttId, PublicIdentity, Uri};
use tocsin_runtime::telemetry::Origin;
use uuid::Uuid;

use super::store::NewRow;
use crate::decision::{AlertState, Decision, Notice, Query, Topic};
use crate::group::{Group, union};

/// What the rules of delivery do not look into. It is stored as JSON, which earlier releases read too.
#[derive(Clone, Serialize, Deserialize)]
pub struct Text {
    pub template: Template,
    partner: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    radio: bool,
    pub purpose: Purpose,
    /// The alert that it tells of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alert: Option<Uuid>,
    /// Clients that have it, while others of their users' have not.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub told: Vec<PublicIdentity>,
    /// Every attempt belongs to this trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

/// What the answers to a message mean.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// A late answer may call for a correction.
    #[serde(rename = "word")]
    Alert(AlertState),
    /// The partner's domain and the criteria. A refusal ends the retries.
    Ask(String, String),
    /// A refusal means that there is nothing to stop.
    Stop,
    Other,
}

impl Text {
    pub fn new(template: Template, destination: &Destination, purpose: Purpose) -> Self {
        let partner = if let Destination::Partner(domain) = destination { Some(domain.clone()) } else { None };
        let radio = *destination == Destination::Radio;
        Self { template, partner, radio, purpose, alert: None, told: Vec::new(), origin: Origin::current() }
    }

    pub fn destination(&self) -> Destination {
        if self.radio {
            Destination::Radio
        } else {
            self.partner.clone().map_or(Destination::Own, Destination::Partner)
        }
    }
}

struct Writer<'a> {
    group: &'a Group,
    /// For how long anything is tried that no later message is bound to replace.
    retry_for: Duration,
    rows: Vec<NewRow>,
}

/// The rows for all that a decision says. None has room yet. `origins` are what has led to each of the group's alerts.
pub fn rows(
    directory: &View,
    group: &Group,
    origins: &BTreeMap<Uuid, Origin>,
    decision: &Decision,
    retry_for: Duration,
) -> Result<Vec<NewRow>> {
    let mut writer = Writer { group, retry_for, rows: Vec::new() };
    let from = directory.controller_of(group.definition.as_deref())?;
    for notice in &decision.notices {
        let state = notice.alert_state();
        let alerts = || decision.saved.iter().chain(&group.alerts);
        let alert = state.as_ref().and_then(|state| alerts().find(|it| it.originator == state.originator));
        let alert = alert.map(|alert| alert.id).or(decision.ended_alert);
        // Members who come to an alert without anybody asking are still part of its story.
        let origin = alert.filter(|_| decision.cause.is_none()).and_then(|id| origins.get(&id));
        // TS 24.379 6.3.2.4.
        let from = if notice.topics.contains(&Topic::Area) { &directory.own()?.participating } else { from };
        let template =
            Template::to_members(from, &notice.info, notice.location.as_ref()).with_text(notice.text.as_deref());
        for (destination, members) in by_destination(directory, group, &notice.to) {
            let text = Text::new(template.clone(), &destination, state.clone().map_or(Purpose::Other, Purpose::Alert));
            let text = Text { alert, origin: origin.cloned().or(text.origin), ..text };
            writer.write(&topics(notice, &destination), Some(text), &members)?;
        }
    }
    for (topics, members) in &decision.recalled {
        writer.write(topics, None, &union(members, []))?;
    }
    for Query { partner, info } in &decision.queries {
        let purpose = match Exchange::of(info) {
            Some(Exchange::Ask) => Purpose::Ask(partner.clone(), info.criteria.clone().unwrap_or_default()),
            _ => Purpose::Stop,
        };
        let text = Text::new(Template::new(from, vec![info.into()]), &Destination::Partner(partner.clone()), purpose);
        // The domain stands in as the one member, whatever its function is called at the time.
        writer.write(
            &[Topic::Query(partner.clone())],
            Some(text),
            &[format!("sip:{partner}").parse::<Uri>()?.into()],
        )?;
    }
    Ok(writer.rows)
}

/// Each destination's members, sorted.
fn by_destination(directory: &View, group: &Group, members: &[McpttId]) -> BTreeMap<Destination, Vec<McpttId>> {
    let mut all: BTreeMap<Destination, Vec<McpttId>> = BTreeMap::new();
    for member in members {
        let destination = match directory.partner_of(member) {
            _ if group.radio_users.contains(member) => Destination::Radio,
            Some(partner) => Destination::Partner(partner.domain.clone()),
            None => Destination::Own,
        };
        all.entry(destination).or_default().push(member.clone());
    }
    all.values_mut().for_each(|members| members.sort());
    all
}

/// A gateway keeps the group's state, so for one an alert that begins an emergency stays ahead of the end of that.
fn topics(notice: &Notice, destination: &Destination) -> Vec<Topic> {
    let is_about_emergency = notice.info.emergency_ind.is_some() && !notice.info.is_receipt();
    let is_added = *destination != Destination::Own && is_about_emergency && !notice.topics.contains(&Topic::Emergency);
    notice.topics.iter().cloned().chain(is_added.then_some(Topic::Emergency)).collect()
}

impl Writer<'_> {
    /// Without a text, it is a recall.
    fn write(&mut self, topics: &[Topic], text: Option<Text>, members: &[McpttId]) -> Result<()> {
        anyhow::ensure!(topics.len() <= 2, "the outbox has an index for two topics of a message");
        let purpose = text.as_ref().map(|text| &text.purpose);
        let raises = matches!(purpose, Some(Purpose::Alert(AlertState { stands: true, .. })));
        // A message on several topics may never be replaced.
        let will_be_replaced = topics.len() == 1 && (raises || matches!(purpose, Some(Purpose::Ask(..))));
        let message = Message {
            group: self.group.id.clone(),
            destination: text.as_ref().map(Text::destination).unwrap_or_default(),
            topics: topics.iter().map(Topic::name).collect(),
            raises,
            is_recall: text.is_none(),
            lifetime: (!will_be_replaced).then_some(self.retry_for.as_micros() as Micros),
        };
        let text: Arc<str> = text.as_ref().map(serde_json::to_string).transpose()?.unwrap_or_default().into();
        self.rows.extend(Message::split(members).map(|members| NewRow {
            batch: NewBatch {
                id: Uuid::now_v7(),
                message: message.clone(),
                members: members.to_vec(),
                has_room: false,
            },
            text: text.clone(),
        }));
        Ok(())
    }
}
