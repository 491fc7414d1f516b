//! A decision's messages, as the outbox stores them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tocsin_bus::Template;
use tocsin_mcptt::{Exchange, McpttId, Uri};
use tocsin_store::directory::View;
use tocsin_store::outbox::Letter;

use crate::decision::{Decision, Query, Topic, Word};

#[derive(Serialize, Deserialize)]
pub struct Message {
    pub template: Template,
    /// The partner whose participating function it goes to, in place of ours.
    pub partner: Option<String>,
    pub purpose: Purpose,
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
pub fn letters(directory: &View, decision: &Decision, retry_for: Duration) -> Result<Vec<Letter>> {
    let mut letters = Vec::new();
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
        let template = Template::to_members(&directory.own()?.controlling, &notice.info, notice.location.as_ref());
        // Each system's members get batches of their own, so that a slow partner delays nobody else.
        let mut by_system: BTreeMap<Option<&String>, Vec<McpttId>> = BTreeMap::new();
        for member in &notice.to {
            by_system
                .entry(directory.partner_of(member).map(|partner| &partner.domain))
                .or_default()
                .push(member.clone());
        }
        for (partner, members) in by_system {
            let purpose = notice.word().map_or(Purpose::Other, Purpose::Word);
            write(
                &notice.topics,
                Some(Message { template: template.clone(), partner: partner.cloned(), purpose }),
                members,
            )?;
        }
    }
    for (topics, members) in &decision.recalled {
        write(topics, None, members.clone())?;
    }
    for Query { partner, info } in &decision.queries {
        let template = Template::new(&directory.own()?.controlling, vec![info.into()]);
        let purpose = if Exchange::of(info) == Some(Exchange::Ask) {
            Purpose::Ask(partner.clone(), info.criteria.clone().unwrap_or_default())
        } else {
            Purpose::Stop
        };
        // The domain stands in as the one member, whatever its function is called at the time.
        let member = format!("sip:{partner}").parse::<Uri>()?.into();
        write(
            &[Topic::Query(partner.clone())],
            Some(Message { template, partner: Some(partner.clone()), purpose }),
            vec![member],
        )?;
    }
    Ok(letters)
}
