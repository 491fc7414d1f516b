//! One SIP address: its sockets, and the transactions that run over them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::batch::Batch;
use crate::hop::{Hop, Transport};
use crate::message::{Request, Response};
use crate::parse::{Malformed, Message, parse, salvage};
use crate::transaction::{ClientTable, Failure, Flight, Incoming, Invitation, Progress, Script, ServerTable, TIMEOUT};
use crate::transport::{Links, Origin, Resolver, Tls, TlsFiles, Udp, bind_listener, bind_pair, listen};

/// Requests that wait for the application. Beyond this, the answer is 503.
const BACKLOG: usize = 8192;

type Shedder = Box<dyn Fn(&[u8]) -> Option<Response> + Send + Sync>;
type Rationer = Box<dyn Fn(&Request, f32) -> Option<Response> + Send + Sync>;

/// How an [`Endpoint`] is set up.
#[non_exhaustive]
pub struct Config {
    /// The address for UDP and TCP. Port 0 picks one, and `[::]` takes IPv4 too.
    pub listen: SocketAddr,
    /// The `host:port` for Via and Contact, if peers do not see the local address.
    pub advertise: Option<String>,
    /// The largest message, in bytes. A larger one gets 513.
    pub max_message: usize,
    /// The most connections that peers may hold open.
    pub max_connections: usize,
    /// Whether to take requests from an address. Others get 403.
    pub trusts: Box<dyn Fn(IpAddr) -> bool + Send + Sync>,
    /// Sees each trusted request before it is parsed, and may refuse it for a fraction of that cost.
    pub sheds: Shedder,
    /// Sees each new request with the share of the queue that is free, once that is half or less. It may refuse the
    /// request, to keep that room for more urgent ones.
    pub rations: Rationer,
    /// The address for TLS, which needs an identity in `tls`.
    pub tls_listen: Option<SocketAddr>,
    /// The certificates.
    pub tls: TlsFiles,
    /// A peer whose certificate is valid for one of these names is trusted at any address.
    pub trusted_names: Vec<String>,
    /// Name servers in place of the system's.
    pub name_servers: Vec<SocketAddr>,
}

impl Config {
    /// Takes requests from anyone, within the default limits.
    pub fn new(listen: SocketAddr) -> Self {
        Self {
            listen,
            advertise: None,
            max_message: 256 * 1024,
            max_connections: 8192,
            trusts: Box::new(|_| true),
            sheds: Box::new(|_| None),
            rations: Box::new(|_, _| None),
            tls_listen: None,
            tls: TlsFiles::default(),
            trusted_names: Vec::new(),
            name_servers: Vec::new(),
        }
    }
}

/// Sends and receives SIP. The sockets close when the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    core: Arc<Core>,
    _stop: Arc<DropGuard>,
}

/// What the endpoint's tasks and transactions share.
pub(crate) struct Core {
    pub config: Config,
    pub udp: Udp,
    pub links: Links,
    pub tls: Tls,
    pub resolver: Resolver,
    pub clients: ClientTable,
    pub servers: ServerTable,
    pub requests: mpsc::Sender<Incoming>,
    pub stopped: CancellationToken,
}

impl Endpoint {
    /// Opens the sockets. Each new request comes out of the receiver once, however often it is retransmitted.
    pub fn bind(mut config: Config) -> io::Result<(Self, mpsc::Receiver<Incoming>)> {
        let (udp, listener) = bind_pair(config.listen)?;
        config.listen = listener.local_addr()?;
        let secured = config.tls_listen.map(bind_listener).transpose()?;
        config.tls_listen = secured.as_ref().map(|listener| listener.local_addr()).transpose()?;
        let (requests, incoming) = mpsc::channel(BACKLOG);
        let core = Arc::new(Core {
            udp: Udp::new(udp, config.listen),
            links: Links::default(),
            resolver: Resolver::new(&config),
            tls: Tls::new(config.tls.clone()),
            clients: ClientTable::default(),
            servers: ServerTable::default(),
            requests,
            stopped: CancellationToken::new(),
            config,
        });
        core.spawn(Udp::serve(core.clone()));
        core.spawn(listen(core.clone(), listener, false));
        secured.into_iter().for_each(|listener| core.spawn(listen(core.clone(), listener, true)));
        core.spawn(ServerTable::expire(core.clone()));
        Ok((Self { _stop: Arc::new(core.stopped.clone().drop_guard()), core }, incoming))
    }

    /// The address that is bound.
    pub fn local_address(&self) -> SocketAddr {
        self.core.config.listen
    }

    /// The `host:port` at which this hop can reach the endpoint.
    pub async fn address_towards(&self, hop: &Hop) -> Result<String, Failure> {
        Ok(self.way_towards(hop).await?.0)
    }

    /// The same, with the transport that the hop needs, if any.
    pub async fn way_towards(&self, hop: &Hop) -> Result<(String, Option<Transport>), Failure> {
        let peers = Resolver::resolve(&self.core, hop).await?;
        let peer = &peers[self.core.resolver.pick(&peers, 0).unwrap_or_default()];
        Ok((peer.sent_by.to_string(), peer.transport))
    }

    /// Probes the servers of a hop that has several, so that requests avoid those that are down. It never ends.
    pub async fn watch(&self, hop: &Hop) {
        Resolver::watch(&self.core, hop).await;
    }

    /// Runs one client transaction to its final response. Dropping the future ends the transaction.
    pub async fn request(&self, request: Request, hop: &Hop) -> Result<Response, Failure> {
        let script = Script::One(request, hop.clone());
        let mut flight = Flight::start(self.core.clone(), script, Instant::now() + TIMEOUT).await;
        loop {
            match flight.next().await {
                Some((_, Progress::Provisional(_))) => {}
                Some((_, Progress::Final(_))) => return flight.response.take().ok_or(Failure::Timeout),
                Some((_, Progress::Failed(failure))) => return Err(failure),
                None => return Err(Failure::Timeout),
            }
        }
    }

    /// Starts an INVITE. `proxy` is the outbound proxy for the ACK of a 2xx, if there is one.
    pub async fn invite(&self, request: Request, hop: &Hop, proxy: Option<&Hop>) -> Invitation {
        Invitation::start(self.core.clone(), request, hop.clone(), proxy.cloned()).await
    }

    /// Stops repeating the 2xx to an INVITE, whose ACK has come by another way.
    pub fn acknowledged(&self, call_id: &str, sequence: u32) {
        self.core.servers.acknowledge(call_id, sequence);
    }

    /// Starts one client transaction for each target. Nothing is transmitted after `until`, unless that is moved.
    pub async fn fan_out(&self, batch: Batch, until: Instant) -> Flight {
        Flight::start(self.core.clone(), Script::Many(batch), until).await
    }

    /// The open client transactions' flights, server transactions and connections.
    pub fn table_sizes(&self) -> (usize, usize, usize) {
        (self.core.clients.len(), self.core.servers.len(), self.core.links.len())
    }
}

impl Core {
    /// Runs a task for as long as the endpoint lives.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    pub fn trusts(&self, origin: &Origin) -> bool {
        (self.config.trusts)(origin.address().ip()) || !origin.certified().is_empty()
    }

    /// Takes one message that a transport has read.
    pub fn receive(self: &Arc<Self>, raw: &[u8], origin: &Origin) {
        if raw.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/2.0 ")) {
            return self.clients.deliver(raw);
        }
        if self.trusts(origin)
            && let Some(refusal) = (self.config.sheds)(raw)
        {
            return ServerTable::refuse(self, &salvage(raw), origin, &refusal);
        }
        match parse(Bytes::copy_from_slice(raw)) {
            Ok(Message::Request(request)) => ServerTable::admit(self, request, origin),
            Ok(Message::Response(_)) => {}
            Err(malformed) => self.reject(&malformed, origin),
        }
    }

    pub fn reject(self: &Arc<Self>, malformed: &Malformed, origin: &Origin) {
        tracing::debug!(source = %origin.address(), cause = malformed.cause, "unreadable SIP message");
        let response = Response::new(malformed.status).because(&malformed.cause);
        ServerTable::refuse(self, &malformed.headers, origin, &response);
    }
}
