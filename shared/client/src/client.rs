//! Runs the client's procedures over SIP.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tocsin_mcptt::presence::FOREVER;
use tocsin_mcptt::{
    Bodies, BodyError, GroupId, Info, Location, McpttId, Permission, Position, Urgency, Warning, feature, info,
    location,
};
use tocsin_sip::{Endpoint, Failure, Hop, Incoming, Part, Request, Response};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::call::Leg;
use crate::locator::Locator;
use crate::protection::OwnKeys;
use crate::{Call, CallOptions, Callee, Cancellation, Config, Error, Event, State, digest};

const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, INFO, MESSAGE, NOTIFY, OPTIONS";
const REGISTER_SECONDS: u32 = 120;
/// While this many events are unread, notifications are refused, and the server sends them again later.
const BACKLOG: usize = 1024;

/// A registered client. Dropping it closes its sockets.
pub struct Client {
    session: Arc<Session>,
    _tasks: JoinSet<()>,
    _closing: DropGuard,
}

pub(crate) struct Session {
    pub config: Config,
    pub endpoint: Endpoint,
    pub hop: Hop,
    pub contact: String,
    /// The local address that faces the server.
    pub host: IpAddr,
    pub state: Mutex<State>,
    /// By Call-ID.
    pub legs: Mutex<HashMap<String, Arc<Leg>>>,
    /// The calls that ring, by Call-ID. Each waits for the status of its answer.
    pub ringing: Mutex<HashMap<String, oneshot::Sender<u16>>>,
    pub documents_have_changed: Notify,
    pub events: mpsc::Sender<Event>,
    pub closed: CancellationToken,
    pub keys: Option<OwnKeys>,
    locator: Mutex<Locator>,
    registration: (String, AtomicU32),
}

impl Client {
    /// Opens the sockets, registers, and shows the access token if there is one. What is to be shown to the user comes out of the receiver.
    pub async fn connect(config: Config) -> Result<(Self, mpsc::Receiver<Event>), Error> {
        let server = config.server.ip();
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let listen = config.listen.unwrap_or((if server.is_loopback() { server } else { any }, 0).into());
        let (endpoint, requests) = Endpoint::bind(tocsin_sip::Config::new(listen)).map_err(Error::Bind)?;

        let transport =
            config.transport.map(|named| format!(";transport={}", named.name().to_lowercase())).unwrap_or_default();
        let hop = Hop::direct(&format!("sip:{}{transport}", config.server))
            .map_err(|error| Error::Unreachable(Failure::Transport(error.to_string())))?;
        let address = endpoint.address_towards(&hop).await.map_err(Error::Unreachable)?;
        let (events, receiver) = mpsc::channel(BACKLOG);
        let session = Arc::new(Session {
            host: address.parse().map_or(listen.ip(), |address: SocketAddr| address.ip()),
            legs: Mutex::default(),
            ringing: Mutex::default(),
            documents_have_changed: Notify::new(),
            events,
            closed: CancellationToken::new(),
            contact: format!("sip:mcptt-{}@{address}{transport}", uuid::Uuid::new_v4().simple()),
            state: Mutex::new(State::new(config.user.clone(), config.client_id.clone())),
            keys: OwnKeys::of(&config),
            locator: Mutex::default(),
            registration: (tocsin_sip::token(), AtomicU32::new(1)),
            config,
            endpoint,
            hop,
        });

        let mut tasks = JoinSet::new();
        tasks.spawn(session.clone().answer_all(requests));
        session.register(REGISTER_SECONDS).await?;
        session.authorise(FOREVER).await?;
        tasks.spawn(session.clone().stay_registered());
        tasks.spawn(session.clone().report_when_due());
        if let Some(documents) = session.config.documents.clone() {
            tasks.spawn(session.clone().follow_documents(documents));
        }
        Ok((Self { _closing: session.closed.clone().drop_guard(), session, _tasks: tasks }, receiver))
    }

    /// The configuration.
    pub fn config(&self) -> &Config {
        &self.session.config
    }

    /// The present state.
    pub fn state(&self) -> State {
        self.session.state.lock().clone()
    }

    /// Affiliates to exactly these groups. The server drops those that it cannot grant, without saying so here.
    pub async fn affiliate(&self, groups: &[GroupId]) -> Result<(), Error> {
        self.session.affiliate(groups).await
    }

    /// Raises an emergency alert (TS 24.379 12.1.1.1). Success means that the server has stored it.
    pub async fn alert(&self, group: &GroupId, position: Option<Position>) -> Result<(), Error> {
        self.session.require(Permission::ActivateAlert)?;
        let info = self.session.state.lock().raise(group);
        let outcome = self.session.alert_message(&info, position).await;
        self.session.state.lock().on_alert_response(outcome.is_ok());
        outcome.map(drop)
    }

    /// Cancels an emergency alert (12.1.1.2). The [`Event::Receipt`] that follows says what has ended.
    pub async fn cancel(&self, mut cancellation: Cancellation) -> Result<(), Error> {
        self.session.require(Permission::CancelAlert)?;
        // Step 5.
        cancellation.end_emergency &= self.session.require(Permission::CancelGroupEmergency).is_ok();
        let sent = self.session.state.lock().cancel(&cancellation);
        self.session.message(Some(&sent), None).await.map(drop).inspect_err(|error| {
            let body = if let Error::Refused { info, .. } = error { info.as_deref() } else { None };
            self.session.state.lock().on_cancellation_refused(&sent, body);
        })
    }

    /// Raises an adhoc group emergency alert (12.1A.1.1). The [`Event::AdhocReceipt`] that follows names its group.
    pub async fn adhoc_alert(&self, criteria: &str, position: Option<Position>) -> Result<(), Error> {
        self.session.require(Permission::ActivateAdhocAlert)?;
        let info = self.session.state.lock().raise_adhoc(criteria);
        let outcome = self.session.alert_message(&info, position).await;
        let body = outcome.as_ref().ok().and_then(|response| bodies(response.parts()).ok()?.info);
        self.session.state.lock().on_adhoc_response(outcome.is_ok(), body.as_ref());
        outcome.map(drop)
    }

    /// Gives an adhoc alert new criteria (12.1A.1.4).
    pub async fn change_criteria(&self, group: &GroupId, criteria: &str) -> Result<(), Error> {
        self.session.require(Permission::ActivateAdhocAlert)?;
        let info = self.session.state.lock().change_criteria(group, criteria);
        self.session.alert_message(&info, None).await.map(drop)
    }

    /// Cancels an adhoc group emergency alert (12.1A.1.2).
    pub async fn cancel_adhoc(&self, cancellation: Cancellation) -> Result<(), Error> {
        self.session.require(Permission::CancelAdhocAlert)?;
        let sent = self.session.state.lock().cancel_adhoc(&cancellation);
        let outcome = self.session.message(Some(&sent), None).await;
        outcome.map(drop).inspect_err(|_| self.session.state.lock().on_adhoc_cancellation_refused(&cancellation.group))
    }

    /// Takes a new position, and reports it unless the server has asked only for longer moves (13.3).
    pub async fn move_to(&self, position: Position) -> Result<(), Error> {
        let is_due = self.session.locator.lock().move_to(position);
        if is_due { self.session.report(None).await } else { Ok(()) }
    }

    /// Makes or joins a call, and gives it once someone else is in it.
    pub async fn call(&self, callee: &Callee, urgency: Urgency, position: Option<Position>) -> Result<Call, Error> {
        self.call_with(callee, &CallOptions { urgency, position, ..CallOptions::default() }).await
    }

    /// The same, with more choices.
    pub async fn call_with(&self, callee: &Callee, options: &CallOptions) -> Result<Call, Error> {
        match (self.session.call(callee, options).await, callee) {
            (Err(Error::Refused { status: 404, explanation, .. }), Callee::Group(group))
                if explanation.contains("(118 ") =>
            {
                self.session.call(&Callee::Chat(group.clone()), options).await
            }
            (outcome, _) => outcome,
        }
    }

    /// Accepts or declines the calls that are [ringing](Event::Ringing). Gives whether there was one.
    pub fn answer(&self, accepts: bool) -> bool {
        let ringing = std::mem::take(&mut *self.session.ringing.lock());
        ringing.into_values().filter_map(|call| call.send(if accepts { 200 } else { 480 }).ok()).count() > 0
    }

    /// Has the client of a user who is in an emergency call ask for its floor (clause 18). Without a group, it is their private call.
    pub async fn trigger_floor_request(&self, user: &McpttId, group: Option<&GroupId>) -> Result<(), Error> {
        self.session.trigger_floor_request(user, group).await
    }

    /// The calls that the user is in, in no order.
    pub fn calls(&self) -> Vec<Call> {
        self.session.calls()
    }

    /// Leaves every call and removes the registration, if the server answers promptly, and closes the sockets.
    pub async fn close(self) {
        let closing = async {
            for call in self.calls() {
                let _ = call.leave().await;
            }
            let _ = self.session.authorise(0).await;
            self.session.register(0).await
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), closing).await;
    }
}

/// Behind a load balancer, a server sends from other addresses than the one that is dialled. It is then known by the random
/// user part of our Contact, which nobody else has been told.
fn is_from_server(source: IpAddr, server: IpAddr, request_uri: &str, contact: &str) -> bool {
    let is_for_contact = request_uri.split('@').next() == contact.split('@').next();
    source == server || (source.is_loopback() && server.is_loopback()) || is_for_contact
}

impl Session {
    /// 6.2.8.1.6 and 6.2.8.1.7.
    pub fn require(&self, permission: Permission) -> Result<(), Error> {
        match self
            .config
            .documents
            .as_ref()
            .map(|documents| documents.permissions())
            .as_ref()
            .or(self.config.permissions.as_ref())
        {
            Some(allowed) if !allowed.contains(&permission) => Err(Error::NotAllowed(permission)),
            _ => Ok(()),
        }
    }

    async fn register(&self, seconds: u32) -> Result<(), Error> {
        let (identity, (call_id, sequence)) = (self.config.identity.as_str(), &self.registration);
        let mut request = Request::new("REGISTER", &format!("sip:{}", self.config.user.domain()), identity, identity)
            .with_header("Contact", self.contact_header())
            .with_header("Expires", seconds.to_string());
        request.headers.set("Call-ID", call_id);
        // The number in between is for the answer to a challenge.
        request.headers.set("CSeq", format!("{} REGISTER", sequence.fetch_add(2, Ordering::Relaxed)));
        // With a token, the key goes beside that.
        if let Some(keys) = self.keys.as_ref().filter(|_| seconds > 0 && self.config.access_token.is_none()) {
            request = request.with_parts(&[keys.upload()?]);
        }
        self.send(request).await.map(drop)
    }

    async fn stay_registered(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs((REGISTER_SECONDS / 3).into())).await;
            if let Err(error) = self.register(REGISTER_SECONDS).await {
                tracing::warn!(%error, "cannot renew the registration");
            }
        }
    }

    /// An alert or a call goes with the given position, or else the last one.
    pub fn position(&self, given: Option<Position>) -> Option<Position> {
        given.into_iter().for_each(|position| _ = self.locator.lock().move_to(position));
        self.locator.lock().position()
    }

    async fn alert_message(&self, info: &Info, position: Option<Position>) -> Result<Response, Error> {
        self.message(Some(info), self.position(position).map(Location::emergency_report).as_ref()).await
    }

    async fn report(&self, request: Option<&str>) -> Result<(), Error> {
        let Some(position) = self.locator.lock().position() else { return Ok(()) };
        self.message(None, Some(&Location::report(position, request))).await?;
        self.locator.lock().reported(position, Instant::now());
        Ok(())
    }

    async fn report_when_due(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            let due = self.locator.lock().take_due(Instant::now());
            if let Some(request) = due
                && let Err(error) = self.report(request.as_deref()).await
            {
                tracing::warn!(%error, "cannot report the position");
            }
        }
    }

    async fn message(&self, info: Option<&Info>, location: Option<&Location>) -> Result<Response, Error> {
        let info = info.map(|info| Part::new(info::CONTENT_TYPE, info.to_xml()));
        let location = location.map(|location| Part::new(location::CONTENT_TYPE, location.to_xml()));
        self.send(self.new_request("MESSAGE").with_parts(&info.into_iter().chain(location).collect::<Vec<_>>())).await
    }

    /// 12.1.1.2 steps 1 to 3, 6 and 8.
    pub fn new_request(&self, method: &str) -> Request {
        let (identity, service) = (self.config.identity.as_str(), self.config.participating.as_str());
        Request::new(method, service, identity, service)
            .with_header("P-Preferred-Service", feature::ICSI)
            .with_header("Accept-Contact", feature::ACCEPT_MCPTT)
            .with_header("Accept-Contact", feature::ACCEPT_ICSI)
            .with_header("P-Preferred-Identity", format!("<{identity}>"))
            // In a lab the client stands in for the core. A core discards this, and asserts what it knows.
            .with_header("P-Asserted-Identity", format!("<{identity}>"))
    }

    pub async fn send(&self, request: Request) -> Result<Response, Error> {
        let request = self.protected(request);
        let mut response = self.endpoint.request(request.clone(), &self.hop).await.map_err(Error::Unreachable)?;
        if let Some(again) = self.with_credentials(request, &response) {
            response = self.endpoint.request(again, &self.hop).await.map_err(Error::Unreachable)?;
        }
        let response = self.opened_response(response);
        if response.is_success() { Ok(response) } else { Err(refusal(&response)) }
    }

    /// The request again, if the response is a challenge that the client can answer.
    pub fn with_credentials(&self, mut request: Request, response: &Response) -> Option<Request> {
        let (name, value) =
            digest::answer(&request, response, self.config.identity.user(), self.config.password.as_ref()?.expose())?;
        request.headers.set("CSeq", format!("{} {}", request.headers.cseq()?.0 + 1, request.method));
        Some(request.with_header(name, value))
    }

    async fn answer_all(self: Arc<Self>, mut requests: mpsc::Receiver<Incoming>) {
        while let Some(Incoming { request, mut responder }) = requests.recv().await {
            if !is_from_server(responder.source().ip(), self.config.server.ip(), &request.uri, &self.contact) {
                responder.respond(&Response::new(403).because("this address is not trusted"));
                continue;
            }
            let Ok(request) = self.opened_request(request) else {
                responder.respond(&self.refusal(Warning::IntegrityCheckFailed));
                continue;
            };
            let response = match request.method.as_str() {
                "MESSAGE" => self.on_message(&request),
                "NOTIFY" => self.on_notify(&request),
                "INVITE" if self.is_to_ring(&request) => {
                    tokio::spawn(
                        self.closed.clone().run_until_cancelled_owned(self.clone().ring_for(request, responder)),
                    );
                    continue;
                }
                "INVITE" | "BYE" | "INFO" => self.on_call_request(&request, &mut responder).await,
                "ACK" => continue,
                "CANCEL" => {
                    let ringing = self.ringing.lock().remove(request.headers.get("Call-ID").unwrap_or_default());
                    let _ = ringing.map(|call| call.send(487));
                    Response::new(200)
                }
                "OPTIONS" => Response::new(200).with_header("Allow", ALLOW),
                _ => Response::new(405).with_header("Allow", ALLOW),
            };
            responder.respond(&response);
        }
    }

    /// 12.1.1.3 step 7. RFC 3428 forbids the Contact of step 8.
    fn on_message(&self, request: &Request) -> Response {
        // One notification gives three events at most.
        if self.events.capacity() < 3 {
            return Response::new(486);
        }
        match bodies(request.parts()) {
            Ok(Bodies { location: Some(location), .. }) if self.locator.lock().take(location.purpose()) => {
                Response::new(200)
            }
            Ok(Bodies { info: Some(info), .. }) if info.triggers_floor_request() => self.on_floor_trigger(&info),
            Ok(Bodies { info: Some(info), location, mut text, .. }) => {
                let mut shown = self.state.lock().on_message(&info, location.as_ref());
                if let Some(Event::Alert { text: beside, .. }) = shown.first_mut() {
                    *beside = text.take();
                }
                shown.into_iter().for_each(|event| drop(self.events.try_send(event)));
                Response::new(200)
            }
            Ok(_) => Response::new(415).with_header("Accept", info::CONTENT_TYPE),
            Err(error) => Response::new(400).because(&error.to_string()),
        }
    }
}

pub(crate) fn bodies(parts: Result<Vec<Part>, impl ToString>) -> Result<Bodies, BodyError> {
    let parts = parts.map_err(|error| BodyError::Malformed(error.to_string()))?;
    Bodies::read(parts.iter().map(|part| (part.content_type.as_str(), part.content.as_ref())))
}

pub(crate) fn refusal(response: &Response) -> Error {
    let info = bodies(response.parts()).ok().and_then(|bodies| bodies.info);
    let detail = response.warning().or(match info.as_ref().and_then(|info| info.alert_ind.or(info.adhoc_alert_ind)) {
        _ if info.as_ref().is_some_and(|info| info.emergency().or(info.imminentperil_ind) == Some(false)) => {
            Some("the user or the group may not have so urgent a call")
        }
        Some(false) => Some("the user or the group is not allowed to alert"),
        Some(true) => Some("the user is not allowed to cancel, and the alert stands"),
        None => None,
    });
    let explanation =
        detail.map_or_else(|| response.reason.clone(), |detail| format!("{} ({detail})", response.reason));
    Error::Refused {
        status: response.status,
        explanation: explanation.replace(char::is_control, " "),
        info: info.map(Box::new),
    }
}

#[test]
fn another_host_than_the_server_has_to_know_the_contact() {
    let [server, other] = ["192.0.2.1", "192.0.2.2"].map(|text| text.parse().unwrap());
    let takes = |source, uri| is_from_server(source, server, uri, "sip:mcptt-7f3a@192.0.2.9:5060");
    assert!(takes(server, "sip:bob@example.org") && takes(other, "sip:mcptt-7f3a@192.0.2.9:5060;transport=tcp"));
    assert!(!takes(other, "sip:mcptt@192.0.2.9:5060") && !takes(other, "sip:bob@example.org"));
}
