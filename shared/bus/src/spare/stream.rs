//! The requests to JetStream. None of them needs a consumer.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_nats::Client;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::LastRawMessageErrorKind::NoMessageFound;
use async_nats::jetstream::{self, Context, ErrorCode};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tocsin_mcptt::GroupId;
use tocsin_timing::requests::{REPEATS_WITHIN, WAIT_BRIEFLY, WAIT_FOR_STREAM};
use tokio::time::timeout;

use super::{Entry, SpareAlert};

const NAME: &str = "TOCSIN_SPARE";
/// Each group has a subject below this.
const SUBJECTS: &str = "tocsin.v1.spare.alerts";
const MOST_ENTRIES: u32 = 100_000;
/// Several services keep all entries in memory, where they take about three times as much.
const MOST_BYTES: u32 = 64 << 20;
const COPIES: u32 = 3;
/// How often a stream that was made while a server was missing is asked to have its third copy.
const GROW_EVERY: Duration = Duration::from_secs(60);
const FETCHED_AT_ONCE: usize = 16;
const HEADER_ROOM: usize = 1024;

pub struct Stream {
    client: Client,
    context: Context,
    grown_at: Mutex<Instant>,
}

#[derive(Deserialize)]
struct Description {
    created: String,
    config: Value,
    state: State,
    cluster: Option<Cluster>,
}

#[derive(Deserialize)]
struct Cluster {
    leader: Option<String>,
}

#[derive(Deserialize)]
pub struct State {
    pub messages: u64,
    pub first_seq: u64,
    pub last_seq: u64,
    #[serde(default)]
    deleted: HashSet<u64>,
}

impl State {
    pub fn has(&self, sequence: u64) -> bool {
        self.messages > 0 && (self.first_seq..=self.last_seq).contains(&sequence) && !self.deleted.contains(&sequence)
    }
}

fn subject_of(group: &GroupId) -> String {
    format!("{SUBJECTS}.{}", BASE64_URL_SAFE_NO_PAD.encode(group.as_str()))
}

impl Stream {
    pub fn new(client: Client) -> Self {
        let mut context = jetstream::new(client.clone());
        context.set_timeout(WAIT_FOR_STREAM);
        Self { client, context, grown_at: Instant::now().into() }
    }

    /// The outer error is that JetStream has not answered, and the inner one its refusal.
    async fn ask<T: DeserializeOwned>(&self, verb: &str, request: &Value) -> Result<Result<T, jetstream::Error>> {
        Ok(match self.context.request(format!("STREAM.{verb}.{NAME}"), request).await? {
            Response::Ok(answer) => Ok(answer),
            Response::Err { error } => Err(error),
        })
    }

    /// When the stream was made, and what it holds. A missing one is made.
    pub async fn state(&self) -> Result<(String, State)> {
        let mut found: Description = match self.ask("INFO", &json!({"deleted_details": true})).await? {
            Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => self.create().await?,
            found => found?,
        };
        // Without a leader, any copy answers, however far behind it is.
        ensure!(found.cluster.is_none_or(|it| it.leader.is_some_and(|name| !name.is_empty())), "it has no leader");
        if self.is_clustered() && found.config["num_replicas"].as_u64() < Some(COPIES.into()) && self.may_grow() {
            found.config["num_replicas"] = COPIES.into();
            let _ = self.ask::<IgnoredAny>("UPDATE", &found.config).await;
        }
        Ok((found.created, found.state))
    }

    fn is_clustered(&self) -> bool {
        self.client.try_server_info().is_some_and(|server| server.cluster.is_some_and(|name| !name.is_empty()))
    }

    fn may_grow(&self) -> bool {
        let mut grown_at = self.grown_at.lock();
        (grown_at.elapsed() > GROW_EVERY).then(|| *grown_at = Instant::now()).is_some()
    }

    async fn create(&self) -> Result<Description> {
        let config = |copies: u32| {
            json!({
                "name": NAME, "description": "Emergency alerts that PostgreSQL has yet to store",
                "subjects": [format!("{SUBJECTS}.*")], "storage": "file", "num_replicas": copies,
                "max_msgs": MOST_ENTRIES, "max_bytes": MOST_BYTES, "discard": "new",
                "duplicate_window": REPEATS_WITHIN.as_nanos() as u64,
            })
        };
        Ok(match self.ask("CREATE", &config(if self.is_clustered() { COPIES } else { 1 })).await? {
            Err(_) if self.is_clustered() => self.ask("CREATE", &config(COPIES - 1)).await??,
            made => made?,
        })
    }

    /// Leaves out those that are gone, and those that this release cannot read.
    pub async fn entries(&self, sequences: impl Iterator<Item = u64>) -> Result<Vec<Entry>> {
        let stream = &self.context.get_stream_no_info(NAME).await?;
        let fetch = |sequence| async move {
            let message = match stream.get_raw_message(sequence).await {
                Err(error) if error.kind() == NoMessageFound => return Ok(None),
                message => message?,
            };
            let log = |error: &_| tracing::error!(%error, sequence, "cannot read an entry of the stream {NAME}");
            let alert = serde_json::from_slice(&message.payload).inspect_err(log).ok();
            let added_at = (message.time.unix_timestamp_nanos() / 1000) as i64;
            anyhow::Ok(alert.map(|alert| Entry { sequence, added_at, alert }))
        };
        let fetching = futures_util::stream::iter(Vec::from_iter(sequences)).map(fetch).buffered(FETCHED_AT_ONCE);
        Ok(fetching.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    pub async fn add(&self, alert: &SpareAlert) -> Result<Option<u64>> {
        let id = format!("{}-{}-{}", alert.key, alert.part, alert.generation);
        let message = PublishMessage::build().payload(serde_json::to_vec(alert)?.into()).message_id(id);
        let stored = self.context.send_publish(subject_of(&alert.group), message).await?.await?;
        ensure!(stored.sequence > 0, "JetStream knows the entry, but does not say that it has stored it");
        Ok((!stored.duplicate).then_some(stored.sequence))
    }

    pub async fn remove(&self, sequence: u64) -> Result<()> {
        if let Err(error) = self.ask::<IgnoredAny>("MSG.DELETE", &json!({"seq": sequence, "no_erase": true})).await? {
            // The code for a missing message depends on the server's version, and on whether it is clustered.
            ensure!(!self.state().await?.1.has(sequence), error);
        }
        Ok(())
    }

    pub fn room_beside(&self, alert: &SpareAlert) -> usize {
        let rest = serde_json::to_vec(alert).map_or(0, |json| json.len());
        self.client.max_payload().saturating_sub(HEADER_ROOM + rest)
    }

    /// Nothing if there is no stream.
    pub async fn has_alert_of(&self, group: &GroupId) -> Result<Option<bool>> {
        let request = json!({"last_by_subj": subject_of(group)});
        let Err(error) = timeout(WAIT_BRIEFLY, self.ask::<IgnoredAny>("MSG.GET", &request)).await?? else {
            return Ok(Some(true));
        };
        match error.error_code() {
            ErrorCode::NO_MESSAGE_FOUND => Ok(Some(false)),
            ErrorCode::STREAM_NOT_FOUND | ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT => Ok(None),
            _ => Err(error.into()),
        }
    }
}
