//! Erik, whose land mobile radio reaches Tocsin through the example gateway.

use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::json;
use tocsin_example_gateway::Gateway;
use tocsin_http::Place;
use tocsin_mcptt::{GroupId, McpttId, Position};
use tokio::time::timeout;

use crate::Target;
use crate::crew::{PATIENCE, show};

pub struct Radio {
    pub id: McpttId,
    gateway: Gateway,
}

impl Radio {
    pub fn switch_on(target: &Target) -> Result<Self> {
        Ok(Self { id: "sip:erik@example.org".parse()?, gateway: Gateway::new(&target.url, &target.token)? })
    }

    /// `route` is `alerts` or `cancellations`.
    pub async fn sends(&self, route: &str, group: &GroupId, at: Position) -> Result<()> {
        let body = json!({"user": self.id, "group": group, "position": Place::from(at)});
        timeout(PATIENCE, self.gateway.send(route, &body)).await.context("the radio's request was not stored")?
    }

    pub async fn reports(&self, at: Position) -> Result<()> {
        self.gateway.send("positions", &json!({"user": self.id, "position": Place::from(at)})).await
    }

    pub async fn acknowledges_everything(&mut self) -> Result<()> {
        loop {
            let news = self.gateway.next().await?;
            self.gateway.acknowledge(&news).await?;
        }
    }

    /// Other notifications are passed over: an interrupted run may have left some.
    pub async fn hears(&mut self, since: Instant, of: &McpttId, stands: bool) -> Result<()> {
        loop {
            let news = timeout(PATIENCE, self.gateway.next()).await.context("the radio side was not told")??;
            timeout(PATIENCE, self.gateway.acknowledge(&news)).await??;
            if news["user"] == self.id.as_str() && news["originator"] == of.as_str() && news["alert"] == stands {
                let what = if stands { format!("ALERT from {of}") } else { format!("the alert of {of} is over") };
                show(since, &self.id, format_args!("by radio: {what}"));
                return Ok(());
            }
        }
    }
}
