//! A member of the simulated crew.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tocsin_client::{Client, Config, Event, Keys};
use tocsin_mcptt::McpttId;
use tocsin_sip::Transport;
use tokio::sync::mpsc::Receiver;

pub const PATIENCE: Duration = Duration::from_secs(15);

pub struct Person {
    pub id: McpttId,
    pub client: Client,
    events: Receiver<Event>,
}

impl Person {
    pub async fn switch_on(name: &str, server: SocketAddr, transport: Transport) -> Result<Self> {
        Self::switch_on_with(name, server, transport, |_| None).await
    }

    /// The same, perhaps with keys for their MCPTT ID.
    pub async fn switch_on_with(
        name: &str,
        server: SocketAddr,
        transport: Transport,
        keys_of: impl Fn(&str) -> Option<Keys>,
    ) -> Result<Self> {
        let id: McpttId = format!("sip:{name}@example.org").parse()?;
        let mut config = Config::new(id.clone(), server);
        (config.transport, config.keys) = (Some(transport), keys_of(id.as_str()).map(Into::into));
        let (client, events) = Client::connect(config).await.with_context(|| format!("{name} cannot register"))?;
        Ok(Self { id, client, events })
    }

    /// Waits for an event and prints it. Others are passed over: an interrupted run may have left some.
    pub async fn is_told(&mut self, since: Instant, what: &str, is_it: impl Fn(&Event) -> bool) -> Result<Event> {
        let waiting = async {
            loop {
                match self.events.recv().await {
                    Some(event) if !is_it(&event) => {}
                    event => return event,
                }
            }
        };
        let event = tokio::time::timeout(PATIENCE, waiting).await.ok().flatten();
        let event = event.with_context(|| format!("{} was not told {what}", self.id.user()))?;
        self.show(since, &event);
        Ok(event)
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.try_recv().ok()
    }

    pub fn show(&self, since: Instant, what: impl std::fmt::Display) {
        show(since, &self.id, what);
    }

    pub async fn hears_alert(&mut self, since: Instant, of: &McpttId) -> Result<Event> {
        let is_it =
            |event: &Event| matches!(event, Event::Alert { originator, position: Some(_), .. } if originator == of);
        self.is_told(since, "of the alert", is_it).await
    }

    pub async fn hears_cancellation(&mut self, since: Instant, of: &McpttId) -> Result<Event> {
        let is_it = |event: &Event| matches!(event, Event::AlertCancelled { originator, .. } if originator == of);
        self.is_told(since, "that the alert is over", is_it).await
    }

    pub async fn gets_receipt(&mut self, since: Instant, stands: bool) -> Result<Event> {
        let is_it = |event: &Event| matches!(event, Event::Receipt { alert_stands, .. } if *alert_stands == stands);
        self.is_told(since, "that the request arrived", is_it).await
    }
}

pub fn show(since: Instant, to: &McpttId, what: impl std::fmt::Display) {
    say!("  {:>4} ms  {:<6} {what}", since.elapsed().as_millis(), to.user());
}

/// Introduces a scene, and gives the instant from which its times count.
pub fn scene(text: &str) -> Instant {
    say!("\n{text}");
    Instant::now()
}
