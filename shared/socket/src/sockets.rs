//! The sockets of one replica.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::FromRequestParts;
use axum::extract::ws::WebSocketUpgrade;
use axum::http::request::Parts;
use axum::response::Response;
use parking_lot::Mutex;
use tocsin_bus::{Bus, FromSocket, SipRequest, SipResponse, SocketAddress, Ssrcs, ToSocket};
use tocsin_database::{Pool, within_deadline};
use tocsin_directory::{Directory, View};
use tocsin_http::{Caller, Problem};
use tocsin_mcptt::{GroupId, McpttId, Permission};
use tocsin_runtime::{MediaPorts, Settings, telemetry};
use tocsin_timing::calls::HOLD_INVITE_FOR;
use tocsin_timing::duration;
use tocsin_timing::requests::{WAIT_AT_ENTRY, WAIT_FOR_SERVICE};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::leg::Client;
use crate::link::{Link, MAX_MESSAGE};
use crate::session::Session;
use crate::{Opening, SUBPROTOCOL, registry};

const MAX_SOCKETS: usize = 1024;
const RATES: [u32; 3] = [8000, 16_000, 48_000];
/// A partner invites all of a group's radio users at once.
const MAX_WAITING_REQUESTS: usize = 64;

pub type Asked = (SipRequest, oneshot::Sender<SipResponse>);

/// Those of one replica of `api` or of `iwf`.
pub struct Sockets {
    pub(crate) is_radio: bool,
    pub(crate) bus: Bus,
    pub(crate) directory: Arc<Directory>,
    pub(crate) ssrcs: Ssrcs,
    replica: Uuid,
    settings: Settings,
    ports: OnceLock<MediaPorts>,
    open: Mutex<HashMap<Uuid, mpsc::Sender<Asked>>>,
}

/// What stays the same for as long as one socket is open.
pub struct Seat {
    pub sockets: Arc<Sockets>,
    pub address: SocketAddress,
    pub caller: Caller,
    pub user: McpttId,
    pub group: Option<GroupId>,
    pub rate: u32,
    pub queueing: bool,
}

impl Seat {
    /// Whether it carries all of a group's radio users.
    pub fn is_shared(&self) -> bool {
        self.sockets.is_radio && self.group.is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.sockets.open.lock().remove(&self.address.socket);
    }
}

/// A request for a WebSocket.
pub struct Upgrade(WebSocketUpgrade);

impl<S: Send + Sync> FromRequestParts<S> for Upgrade {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let upgrade = WebSocketUpgrade::from_request_parts(parts, state).await;
        upgrade.map(Self).map_err(|cause| Problem::new(400, format_args!("this route is a WebSocket: {cause}")))
    }
}

impl Sockets {
    /// Their users' calls pass the participating function, as any client's do.
    pub fn for_dispatchers(settings: &Settings, bus: &Bus, directory: &Arc<Directory>) -> Arc<Self> {
        Self::start(false, settings, bus, directory)
    }

    /// Their users are also invited to calls.
    pub fn for_radios(settings: &Settings, bus: &Bus, directory: &Arc<Directory>) -> Arc<Self> {
        Self::start(true, settings, bus, directory)
    }

    fn start(is_radio: bool, settings: &Settings, bus: &Bus, directory: &Arc<Directory>) -> Arc<Self> {
        let (replica, (ports, open)) = (Uuid::new_v4(), Default::default());
        let sockets = Arc::new(Self {
            is_radio,
            bus: bus.clone(),
            directory: directory.clone(),
            ssrcs: Ssrcs::default(),
            replica,
            settings: settings.clone(),
            ports,
            open,
        });
        let (served, watched) = (sockets.clone(), sockets.clone());
        bus.process().spawn_loop(async move {
            while served.bus.at(replica).serve(&served, on_request).await.is_err() {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        });
        let name = if is_radio { "tocsin_iwf_speech_sockets" } else { "tocsin_api_speech_sockets" };
        (telemetry::meter()
            .u64_observable_gauge(name)
            .with_description("Speech sockets that are open, or that keep their client's place in a call"))
        .with_callback(move |gauge| gauge.observe(watched.open.lock().len() as u64, &[]))
        .build();
        sockets
    }

    /// All roles often share their settings, so the media address may be unset, or another machine's.
    pub(crate) fn ports(&self) -> Result<&MediaPorts> {
        if let Some(ports) = self.ports.get() {
            return Ok(ports);
        }
        let ports = MediaPorts::new(&self.settings).or_else(|_| {
            let (mut settings, own) = (self.settings.clone(), self.bus.own_address().context("NATS is not connected")?);
            (settings.media_address, settings.media_advertise) = (Some(own.to_string()), None);
            MediaPorts::new(&settings)
        })?;
        Ok(self.ports.get_or_init(|| ports))
    }

    /// Opens a socket for a user whom the caller may act for.
    pub async fn open(
        self: &Arc<Self>,
        Upgrade(upgrade): Upgrade,
        caller: Caller,
        user: McpttId,
        opening: Opening,
    ) -> Result<Response, Problem> {
        let (rate, directory) =
            (opening.rate.unwrap_or(tocsin_speech::RATE), within_deadline(self.directory.last_view()).await?);
        if !RATES.contains(&rate) {
            return Err(Problem::of_field(400, "rate", format_args!("it is one of {RATES:?}")));
        }
        self.check_user(&directory, &user, opening.group.as_ref(), self.is_radio && opening.group.is_some()).await?;
        if let Some(group) = &opening.group
            && directory.group(group).await?.is_none()
            && directory.partner_of(group).is_none()
            && !group.looks_adhoc()
        {
            return Err(Problem::of_field(404, "group", format_args!("there is no group {group}")));
        }
        if self.open.lock().len() >= MAX_SOCKETS {
            return Err(Problem::new(503, format_args!("{MAX_SOCKETS} speech sockets are open already")));
        }
        self.ports()?;
        let (address, (sender, requests)) =
            (SocketAddress { replica: self.replica, socket: Uuid::new_v4() }, mpsc::channel(MAX_WAITING_REQUESTS));
        let queueing = opening.queue != Some(false);
        let seat =
            Arc::new(Seat { sockets: self.clone(), address, caller, user, group: opening.group, rate, queueing });
        self.open.lock().insert(address.socket, sender);
        let (earlier, process) = (registry::enter(&seat).await?, self.bus.process().clone());
        let upgrade = upgrade
            .protocols([SUBPROTOCOL])
            .max_message_size(MAX_MESSAGE)
            .max_frame_size(MAX_MESSAGE)
            .read_buffer_size(4096);
        Ok(upgrade.on_upgrade(async move |socket| {
            process.spawn(Box::pin(Session::run(seat, Link::new(socket), requests, earlier)))
        }))
    }

    /// Whether a user may be on one of these sockets. A suspension must not cut off the others whom a user `stands_for_group`.
    pub(crate) async fn check_user(
        &self,
        directory: &View,
        user: &McpttId,
        group: Option<&GroupId>,
        stands_for_group: bool,
    ) -> Result<(), Problem> {
        let refusal = |status, cause: &str| Err(Problem::of_field(status, "user", format_args!("{user} {cause}")));
        let definition = match group {
            Some(group) => directory.group(group).await?,
            None => None,
        };
        let is_adhoc = group.is_some_and(|group| definition.is_none() && directory.partner_of(group).is_none());
        match directory.user(user).await? {
            None => refusal(404, "is not in the directory"),
            Some(profile) if profile.is_on_radio() != self.is_radio => {
                refusal(403, if self.is_radio { "is not a radio user" } else { "is a radio user" })
            }
            _ if directory.suspended.has(user) && !stands_for_group => refusal(403, "is suspended"),
            _ if definition.is_some_and(|group| !group.members.contains(user)) => {
                refusal(403, "is not a member of the group")
            }
            Some(profile) if is_adhoc && !profile.may(Permission::AdhocCallParticipation) => {
                refusal(403, "may not be in adhoc calls")
            }
            _ => Ok(()),
        }
    }

    pub(crate) async fn send(&self, request: &FromSocket) -> SipResponse {
        let reply = self.bus.request(request, duration(HOLD_INVITE_FOR) + WAIT_AT_ENTRY).await;
        reply.unwrap_or_else(|error| SipResponse::try_again().because(error))
    }

    /// Should the BYE be lost, the server's next refresh gets 481.
    pub(crate) fn hang_up(self: &Arc<Self>, mut client: Client) {
        let (sockets, bye) = (self.clone(), client.request("BYE"));
        self.bus.process().spawn(async move { drop(sockets.send(&bye).await) });
    }
}

async fn on_request(sockets: Arc<Sockets>, ToSocket(request): ToSocket) -> SipResponse {
    let gone = SipResponse::new(if request.in_dialog().is_some() { 481 } else { 480 });
    let address = request.uri.as_ref().and_then(|uri| SocketAddress::named_by(uri.as_str()));
    let Some(session) = address.and_then(|address| sockets.open.lock().get(&address.socket).cloned()) else {
        return gone;
    };
    let (sender, response) = oneshot::channel();
    let _ = session.send((request, sender)).await;
    response.await.unwrap_or(gone)
}

/// Passes a partner's INVITE for a radio user to the socket that carries them. Without one that takes it, the answer is 480.
pub async fn invite_radio(
    bus: &Bus,
    pool: &Pool,
    user: &McpttId,
    group: &GroupId,
    mut invite: SipRequest,
) -> Result<SipResponse> {
    let Some(address) = registry::radio_socket(pool, user, group).await? else {
        return Ok(SipResponse::new(480).because("the radio gateway has no speech socket open"));
    };
    invite.uri = Some(address.uri().parse()?);
    let reply = bus.at(address.replica).request(&ToSocket(invite), WAIT_FOR_SERVICE).await;
    Ok(reply.unwrap_or_else(|_| SipResponse::new(480).because("the speech socket does not answer")))
}
