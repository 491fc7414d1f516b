//! A decision's messages, as the outbox stores them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tocsin_bus::Template;
use tocsin_mcptt::{Exchange, McpttId, PublicIdentity, Uri};
use tocsin_runtime::telemetry::Origin;
use tocsin_store::directory::View;
use tocsin_store::outbox::Letter;
use uuid::Uuid;

use crate::decision::{Decision, Query, Topic, Word};
use crate::repository::Loaded;

#[derive(Serialize, Deserialize)]
pub struct Message {
    pub template: Template,
    /// The partner whose participating function it goes to, in place of ours.
    pub partner: Option<String>,
    /// Whether it goes to the interworking function instead.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub radio: bool,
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
    Word(Word),
    /// The partner's domain and the criteria. A refusal ends the retries.
    Ask(String, String),
    /// A refusal means that there is nothing to stop.
    Stop,
    Other,
}

/// `retry_for` limits all that no later message is bound to overtake.
pub fn letters(directory: &View, loaded: &Loaded, decision: &Decision, retry_for: Duration) -> Result<Vec<Letter>> {
    let (group, origin) = (&loaded.group, Origin::current());
    let (mut letters, from) = (Vec::new(), directory.controller_of(group.definition.as_deref())?);
    let mut write = |topics: &[Topic], message: Option<Message>, members: Vec<McpttId>| {
        // A message on several topics may never be overtaken.
        let stands = topics.len() == 1
            && message.as_ref().is_some_and(|message| {
                matches!(message.purpose, Purpose::Word(Word { stands: true, .. }) | Purpose::Ask(..))
            });
        let message = message.map(|message| serde_json::to_string(&message).map(Into::into)).transpose()?;
        let topics = topics.iter().map(Topic::name).collect();
        letters.push(Letter { topics, message, members, lifetime: (!stands).then_some(retry_for) });
        anyhow::Ok(())
    };
    for notice in &decision.notices {
        let template = Template::to_members(from, &notice.info, notice.location.as_ref());
        let alert = notice
            .word()
            .and_then(|word| decision.saved.iter().chain(&group.alerts).find(|it| it.originator == word.originator));
        let alert = alert.map(|alert| alert.id);
        // Members who come to an alert without anybody asking are still part of its story.
        let origin =
            alert.filter(|_| decision.cause.is_none()).and_then(|id| loaded.origins.get(&id)).or(origin.as_ref());
        // Each system's members get batches of their own, so that a slow partner delays nobody else.
        let mut by_system: BTreeMap<(Option<&String>, bool), Vec<McpttId>> = BTreeMap::new();
        for member in &notice.to {
            let radio = group.radio_users.contains(member);
            let partner = directory.partner_of(member).filter(|_| !radio).map(|partner| &partner.domain);
            by_system.entry((partner, radio)).or_default().push(member.clone());
        }
        for ((partner, radio), members) in by_system {
            let purpose = notice.word().map_or(Purpose::Other, Purpose::Word);
            // A gateway keeps the group's state, so an alert that begins an emergency stays ahead of the end of that.
            let mut topics = notice.topics.clone();
            let keeps_order =
                (radio || partner.is_some()) && notice.info.emergency_ind.is_some() && !notice.info.is_receipt();
            topics.extend(Some(Topic::Emergency).filter(|it| keeps_order && !notice.topics.contains(it)));
            write(
                &topics,
                Some(Message {
                    template: template.clone(),
                    partner: partner.cloned(),
                    radio,
                    purpose,
                    alert,
                    told: Vec::new(),
                    origin: origin.cloned(),
                }),
                members,
            )?;
        }
    }
    for (topics, members) in &decision.recalled {
        write(topics, None, members.clone())?;
    }
    for Query { partner, info } in &decision.queries {
        let template = Template::new(from, vec![info.into()]);
        let purpose = if Exchange::of(info) == Some(Exchange::Ask) {
            Purpose::Ask(partner.clone(), info.criteria.clone().unwrap_or_default())
        } else {
            Purpose::Stop
        };
        // The domain stands in as the one member, whatever its function is called at the time.
        let member = format!("sip:{partner}").parse::<Uri>()?.into();
        write(
            &[Topic::Query(partner.clone())],
            Some(Message {
                template,
                partner: Some(partner.clone()),
                radio: false,
                purpose,
                alert: None,
                told: Vec::new(),
                origin: origin.clone(),
            }),
            vec![member],
        )?;
    }
    Ok(letters)
}
