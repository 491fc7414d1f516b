//! Dana at her desk, who handles incidents through the API.

use std::time::Instant;

use anyhow::{Context, Result};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};
use tocsin_mcptt::{GroupId, McpttId};

use crate::Target;
use crate::crew::{PATIENCE, show};

pub struct ControlRoom<'a> {
    http: Client,
    target: &'a Target,
    dispatcher: McpttId,
}

impl<'a> ControlRoom<'a> {
    pub fn open(target: &'a Target, dispatcher: &McpttId) -> Result<Self> {
        let http = Client::builder().tls_certs_only([]).no_proxy().timeout(PATIENCE).build()?;
        Ok(Self { http, target, dispatcher: dispatcher.clone() })
    }

    async fn send(&self, request: RequestBuilder) -> Result<Value> {
        Ok(request.bearer_auth(&self.target.token).send().await?.error_for_status()?.json().await?)
    }

    /// The ID of a group's newest incident.
    pub async fn newest_on(&self, group: &GroupId) -> Result<String> {
        let page = self.send(self.http.get(format!("{}/v1/alerts?limit=1&group={group}", self.target.url))).await?;
        page["items"][0]["id"].as_str().map(String::from).context("the control room is not shown the alert")
    }

    /// Posts to one of an incident's routes, and shows how it then stands.
    pub async fn handles(&self, since: Instant, incident: &str, route: &str, mut body: Value) -> Result<()> {
        body["user"] = json!(self.dispatcher);
        let alert =
            self.send(self.http.post(format!("{}/v1/alerts/{incident}/{route}", self.target.url)).json(&body)).await?;
        let word = |key: &str| alert[key].as_str().unwrap_or_default();
        let outcome = alert["outcome"].as_str().map(|outcome| format!(" as {outcome}")).unwrap_or_default();
        let state = format!("the incident is {}{outcome}, with {} in charge", word("handling"), word("handler_name"));
        show(since, &self.dispatcher, format_args!("at her desk: {state}"));
        Ok(())
    }

    /// Closes the incidents that have ended without being taken.
    pub async fn tidy_up(&self) -> Result<()> {
        let alerts = format!("{}/v1/alerts", self.target.url);
        let page = self.send(self.http.get(format!("{alerts}?handling=new&state=cancelled"))).await?;
        for id in page["items"].as_array().into_iter().flatten().filter_map(|alert| alert["id"].as_str()) {
            let closure = json!({"user": self.dispatcher, "outcome": "test"});
            self.send(self.http.post(format!("{alerts}/{id}/closure")).json(&closure)).await?;
        }
        Ok(())
    }

    /// What its timeline lists, in a few words.
    pub async fn timeline(&self, incident: &str) -> Result<String> {
        let timeline = self.send(self.http.get(format!("{}/v1/alerts/{incident}/timeline", self.target.url))).await?;
        let actions = timeline["items"].as_array().into_iter().flatten().filter_map(|entry| entry["action"].as_str());
        Ok(Vec::from_iter(actions).join(", ").replace('_', " "))
    }
}
