use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use async_nats::{Client, ConnectOptions, HeaderMap, Message, RequestErrorKind, ServerAddr, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use opentelemetry::KeyValue;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tocsin_runtime::settings::key_pair;
use tocsin_runtime::telemetry::{Origin, Shed};
use tocsin_runtime::{Process, Settings, telemetry};
use tocsin_timing::replicas::RECONNECT_EVERY;
use tokio::sync::Semaphore;
use tracing::Instrument;
use uuid::Uuid;

use crate::pieces;
use crate::spare::Spare;

const TRACEPARENT: &str = "traceparent";
const CALL_ID: &str = "Tocsin-Call-ID";
/// Marks a reply that is not the event's own, and says why.
const REFUSED: &str = "Tocsin-Refused";
const QUEUE_GROUP: &str = "tocsin";
/// Events of one kind that a process handles at once. It refuses more.
const CONCURRENCY: usize = 4096;
/// Events of more bytes start one at a time, with a look at the sockets in between, so that small ones overtake them.
const LARGE: usize = 12 << 10;

/// Something that is sent on the bus.
pub trait Event: Serialize + DeserializeOwned + Send + 'static {
    /// Its subject. One replica gets the event, or with `.all.` in the subject, every replica.
    const SUBJECT: &str;
    /// What its handler answers.
    type Reply: Serialize + DeserializeOwned + Send;
}

/// Why an event was not handled, as far as its sender knows.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BusError {
    /// It is too large to be sent even in pieces.
    #[error("the event for {0} is larger than {max} bytes", max = pieces::MAX_SIZE)]
    TooLarge(&'static str),
    /// Nothing subscribes to its subject.
    #[error("{0}: no replica of that service is running")]
    NobodyThere(&'static str),
    /// Anything else.
    #[error("{subject}: {cause}")]
    Failed {
        /// The event's subject.
        subject: &'static str,
        /// What happened.
        cause: String,
    },
}

fn is_for_all<E: Event>() -> bool {
    E::SUBJECT.contains(".all.")
}

fn failed<E: Event>(cause: impl ToString) -> BusError {
    BusError::Failed { subject: E::SUBJECT, cause: cause.to_string() }
}

/// The connection to NATS. Cheap to clone.
#[derive(Clone)]
pub struct Bus {
    client: Client,
    process: Process,
    replica: Option<Uuid>,
    only_while_ready: bool,
    /// What has to hold before events are served.
    gate: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    /// Those of each kind of event that is served.
    rooms: Arc<parking_lot::Mutex<Vec<Arc<Semaphore>>>>,
    large: Arc<tokio::sync::Mutex<()>>,
    spare: Arc<OnceLock<Arc<Spare>>>,
}

impl Bus {
    /// Connects in the background, and reconnects for ever. The process is ready only while connected.
    pub async fn connect(settings: &Settings, process: &Process) -> anyhow::Result<Self> {
        let servers = settings.nats_url.split(',').map(|url| url.trim().parse::<ServerAddr>());
        let servers: Vec<_> =
            servers.collect::<Result<_, _>>().ok().context("TOCSIN_NATS_URL is not a list of NATS URLs")?;
        let (last_logged, watched) = (parking_lot::Mutex::new(String::new()), process.clone());
        let options = security(settings, servers.first())
            .await?
            .name("tocsin")
            .retry_on_initial_connect()
            .max_reconnects(None)
            .reconnect_delay_callback(|attempts| RECONNECT_EVERY / 10 * attempts.min(10) as u32)
            .connection_timeout(Duration::from_secs(2))
            .ping_interval(Duration::from_secs(1))
            .subscription_capacity(2 * CONCURRENCY)
            .event_callback(move |event| {
                if !watched.is_stopping() {
                    log_change(&event, &mut last_logged.lock());
                }
                async {}
            });
        let bus = Self {
            client: options.connect(servers).await.context("cannot use NATS")?,
            process: process.clone(),
            replica: None,
            only_while_ready: false,
            gate: None,
            rooms: Arc::default(),
            large: Arc::default(),
            spare: Arc::default(),
        };
        let rooms = bus.rooms.clone();
        telemetry::watch_queue("events", move || {
            Some(rooms.lock().iter().map(|room| CONCURRENCY - room.available_permits()).sum())
        });
        let watched = bus.clone();
        process.require("NATS", move || watched.is_connected());
        Ok(bus)
    }

    /// The same connection, with events addressed to one replica, or served as that replica.
    pub fn at(&self, replica: Uuid) -> Self {
        Self { replica: Some(replica), ..self.clone() }
    }

    /// The same connection, which leaves the events that it serves to other replicas once the process is leaving.
    pub fn while_ready(&self) -> Self {
        Self { only_while_ready: true, ..self.clone() }
    }

    /// The same connection, which serves no event until a condition has held. Till then the other replicas get them all.
    pub fn once(&self, holds: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { gate: Some(Arc::new(holds)), ..self.clone() }
    }

    /// The process that it belongs to.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// This process's address, as the NATS server sees it.
    pub fn own_address(&self) -> Option<std::net::IpAddr> {
        self.client.try_server_info()?.client_ip.parse().ok()
    }

    /// Whether the NATS server has JetStream.
    pub fn has_jetstream(&self) -> bool {
        self.client.try_server_info().is_some_and(|server| server.jetstream)
    }

    /// The spare stream, which the process follows from the first call on.
    pub fn spare(&self) -> &Arc<Spare> {
        let plain = || Self { replica: None, only_while_ready: false, gate: None, ..self.clone() };
        self.spare.get_or_init(|| Spare::follow(plain(), self.client.clone()))
    }

    fn subject<E: Event>(&self) -> Subject {
        self.replica
            .map_or(Subject::from_static(E::SUBJECT), |replica| format!("{}.{}", E::SUBJECT, replica.simple()).into())
    }

    fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// Sends an event to one replica, and waits for its reply.
    pub async fn request<E: Event>(&self, event: &E, timeout: Duration) -> Result<E::Reply, BusError> {
        let (headers, payload) = self.prepare::<E>(encode(event)?).await?;
        let deadline = tokio::time::Instant::now() + timeout;
        let request = async_nats::Request::new().headers(headers).payload(payload).timeout(Some(timeout));
        let reply =
            self.client.send_request(self.subject::<E>(), request).await.map_err(|error| match error.kind() {
                RequestErrorKind::NoResponders => BusError::NobodyThere(E::SUBJECT),
                _ => failed::<E>(error),
            })?;
        if let Some(cause) = header(&reply, REFUSED) {
            return Err(failed::<E>(cause));
        }
        let whole = tokio::time::timeout_at(deadline, pieces::whole(&self.client, &reply)).await;
        serde_json::from_slice(&whole.map_err(failed::<E>)?.map_err(failed::<E>)?).map_err(failed::<E>)
    }

    /// Sends an event without learning whether it arrives.
    pub async fn publish<E: Event<Reply = ()>>(&self, event: &E) -> Result<(), BusError> {
        let (headers, payload) = self.prepare::<E>(encode(event)?).await?;
        self.client.publish_with_headers(self.subject::<E>(), headers, payload).await.map_err(failed::<E>)
    }

    /// The header fields, and as much of the payload as NATS takes.
    async fn prepare<E: Event>(&self, payload: Bytes) -> Result<(HeaderMap, Bytes), BusError> {
        // The client would hold the event until it reconnects, long after its sender has given up.
        if !self.is_connected() {
            return Err(failed::<E>("NATS is not connected"));
        }
        let mut headers = HeaderMap::new();
        // What no span has caused, such as a poll, goes under a trace that is not sampled.
        let unsampled = || Origin::new(&format!("00-{}-0000000000000001-00", Uuid::new_v4().simple()), None);
        let origin = Origin::current().unwrap_or_else(unsampled);
        headers.insert(TRACEPARENT, origin.traceparent());
        origin.call_id().into_iter().for_each(|call_id| headers.insert(CALL_ID, call_id));
        let first = pieces::first(&self.client, &mut headers, payload, is_for_all::<E>()).await;
        Ok((headers, first.map_err(failed::<E>)?))
    }

    /// Handles this replica's share of an event, each in a task of its own, until shutdown.
    pub async fn serve<E, S, F>(&self, service: &Arc<S>, handle: fn(Arc<S>, E) -> F) -> anyhow::Result<()>
    where
        E: Event,
        S: Send + Sync + 'static,
        F: Future<Output = E::Reply> + Send + 'static,
    {
        let Some(gate) = self.gate.clone().filter(|holds| !holds()) else {
            return self.subscribe(service, handle).await;
        };
        let (bus, service, is_open, subscribed) =
            (self.clone(), service.clone(), gate.clone(), Arc::new(OnceLock::new()));
        let watched = subscribed.clone();
        self.process.require("start-up", move || watched.get().is_some() || !is_open());
        self.process.spawn_loop(async move {
            while !gate() || bus.subscribe(&service, handle).await.is_err() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            bus.flush().await;
            subscribed.get_or_init(|| ());
        });
        Ok(())
    }

    async fn subscribe<E, S, F>(&self, service: &Arc<S>, handle: fn(Arc<S>, E) -> F) -> anyhow::Result<()>
    where
        E: Event,
        S: Send + Sync + 'static,
        F: Future<Output = E::Reply> + Send + 'static,
    {
        let mut events = match is_for_all::<E>() {
            true => self.client.subscribe(E::SUBJECT).await?,
            false => self.client.queue_subscribe(self.subject::<E>(), QUEUE_GROUP.into()).await?,
        };
        let (bus, service, room) = (Arc::new(self.clone()), service.clone(), Arc::new(Semaphore::new(CONCURRENCY)));
        let shed =
            telemetry::meter().u64_counter("tocsin_bus_shed").with_description("Events refused under overload").build();
        let any_shed = Shed::new("events");
        self.rooms.lock().push(room.clone());
        self.process.spawn(async move {
            let ended =
                async { if bus.only_while_ready { bus.process.leaving().await } else { bus.process.stopping().await } };
            let mut ended = std::pin::pin!(ended);
            let mut is_draining = false;
            loop {
                let message = tokio::select! {
                    message = events.next() => match message { Some(message) => message, None => break },
                    () = &mut ended, if !is_draining => {
                        is_draining = true;
                        if bus.is_connected() && events.drain().await.is_ok() { continue } else { break }
                    }
                };
                let Ok(seat) = room.clone().try_acquire_owned() else {
                    any_shed.count();
                    shed.add(1, &[KeyValue::new("subject", E::SUBJECT)]);
                    bus.reply::<E>(&message, Err("the service is overloaded")).await;
                    continue;
                };
                let span =
                    tracing::info_span!("handle", subject = E::SUBJECT, otel.name = E::SUBJECT, otel.kind = "consumer");
                if let Some(traceparent) = header(&message, TRACEPARENT) {
                    Origin::new(traceparent, header(&message, CALL_ID)).adopt(&span);
                }
                let (replier, service) = (bus.clone(), service.clone());
                let work = async move {
                    let payload = pieces::whole(&replier.client, &message).await;
                    if payload.as_ref().is_ok_and(|payload| payload.len() > LARGE) {
                        let _turn = replier.large.lock().await;
                        tokio::task::yield_now().await;
                    }
                    let reply = match decode::<E>(payload) {
                        Some(event) => Ok(Box::pin(handle(service, event)).await),
                        None => Err("the event cannot be read"),
                    };
                    replier.reply::<E>(&message, reply).await;
                    drop(seat);
                };
                bus.process.spawn(work.instrument(span));
            }
        });
        Ok(())
    }

    async fn reply<E: Event>(&self, request: &Message, reply: Result<E::Reply, &str>) {
        let Some(inbox) = request.reply.clone() else { return };
        let mut headers = HeaderMap::new();
        let payload = match reply.and_then(|reply| serde_json::to_vec(&reply).or(Err("the reply cannot be written"))) {
            // Of the replicas that are all asked, only one with something to say replies.
            Ok(payload) if is_for_all::<E>() && payload == b"null" => return,
            Ok(payload) => payload,
            Err(cause) => {
                headers.insert(REFUSED, cause);
                Vec::new()
            }
        };
        let sending = async {
            let payload = pieces::first(&self.client, &mut headers, payload.into(), false).await?;
            match headers.is_empty() {
                true => self.client.publish(inbox, payload).await?,
                false => self.client.publish_with_headers(inbox, headers, payload).await?,
            }
            anyhow::Ok(())
        };
        let sent = sending.await;
        if let Err(error) = sent {
            tracing::warn!(%error, subject = E::SUBJECT, "cannot send a reply; its requester will time out");
        }
    }

    /// Waits a moment for the server to have read what has been sent.
    pub async fn flush(&self) {
        self.answers_within(Duration::from_millis(500)).await;
    }

    /// Whether the server is there, and has read what has been sent.
    pub async fn answers_within(&self, time: Duration) -> bool {
        // The client's own flush only writes. This is answered in its turn, with "no responders".
        let round_trip = self.client.request(self.client.new_inbox(), Default::default());
        let outcome = tokio::time::timeout(time, round_trip).await;
        outcome.is_ok_and(|reply| reply.is_err_and(|error| error.kind() == RequestErrorKind::NoResponders))
    }
}

async fn security(settings: &Settings, server: Option<&ServerAddr>) -> anyhow::Result<ConnectOptions> {
    let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let mut options = match server.map(|server| (server.username(), server.password())) {
        Some((Some(user), Some(password))) => ConnectOptions::with_user_and_password(decoded(user), decoded(password)),
        Some((Some(token), None)) => ConnectOptions::with_token(decoded(token)),
        _ => ConnectOptions::new(),
    };
    // The client would only say that it cannot connect.
    for path in [&settings.nats_ca, &settings.nats_cert, &settings.nats_key].into_iter().flatten() {
        std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    }
    if let Some(path) = &settings.nats_credentials {
        options = options.credentials_file(path).await.with_context(|| format!("cannot use {}", path.display()))?;
    }
    if let Some(path) = &settings.nats_ca {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = key_pair("TOCSIN_NATS", &settings.nats_cert, &settings.nats_key)? {
        options = options.add_client_certificate(certificate, key).require_tls(true);
    }
    Ok(options)
}

fn encode<E: Event>(event: &E) -> Result<Bytes, BusError> {
    let mut payload = Vec::with_capacity(4096);
    serde_json::to_writer(&mut payload, event).map_err(failed::<E>)?;
    if payload.len() > pieces::MAX_SIZE { Err(BusError::TooLarge(E::SUBJECT)) } else { Ok(payload.into()) }
}

fn decode<E: Event>(payload: anyhow::Result<Bytes>) -> Option<E> {
    let payload = payload
        .inspect_err(|error| tracing::warn!(%error, subject = E::SUBJECT, "cannot fetch the rest of a large event"));
    let log = |error: &serde_json::Error| {
        tracing::error!(%error, subject = E::SUBJECT, "dropped an unreadable event; is something else using the subject?");
    };
    serde_json::from_slice(&payload.ok()?).inspect_err(log).ok()
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}

fn log_change(event: &async_nats::Event, last: &mut String) {
    let text = event.to_string();
    if std::mem::replace(last, text.clone()) == text {
        return;
    }
    match event {
        async_nats::Event::Connected => tracing::info!("connected to NATS"),
        _ => tracing::warn!(event = text, "trouble with NATS; requests are refused while it lasts"),
    }
}
