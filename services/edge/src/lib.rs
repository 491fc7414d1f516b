//! The edge: SIP transports and transactions on one side, bus events on the other.
//!
//! It takes no MCPTT decisions and keeps no lasting state, so any replica can take any request.

mod calls;
mod convert;
mod fan_out;
mod inbound;
mod outbound;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use parking_lot::Mutex;
use tocsin_bus::{Bus, SipResponse};
use tocsin_mcptt::PublicIdentity;
use tocsin_runtime::settings::socket_address;
use tocsin_runtime::{Process, Settings, telemetry};
use tocsin_sip::{Config, Endpoint, Hop};
use tokio::sync::{Notify, Semaphore, mpsc};
use uuid::Uuid;

use crate::calls::invitations;
use crate::inbound::{admission, location_reports, trust};

struct Edge {
    endpoint: Endpoint,
    bus: Bus,
    process: Process,
    /// Without a core, this is a lab.
    core: Option<Hop>,
    certified: trust::Certified,
    /// Partners' next hops, by URI. Each is watched from its first use.
    next_hops: Mutex<HashMap<String, Hop>>,
    controlling: Option<PublicIdentity>,
    iwf: Option<PublicIdentity>,
    /// The warn-agent of Warning headers.
    host: String,
    is_advertised: bool,
    admission: Arc<admission::Admission>,
    second_tries: Semaphore,
    fan_outs: fan_out::Shared,
    /// INVITEs that wait for their answer, by key.
    unanswered: Mutex<HashMap<Uuid, mpsc::Sender<SipResponse>>>,
    /// The transactions of calls that this edge runs, each with the way to cancel it.
    running: Mutex<HashMap<Uuid, Arc<Notify>>>,
    /// Responses on their way to the controlling function.
    progress: mpsc::UnboundedSender<calls::requests::Reported>,
    answered: Counter<u64>,
    refused: Counter<u64>,
    sent: Counter<u64>,
}

/// Starts the edge, and gives the address on which it takes SIP.
pub async fn start(settings: &Settings, process: &Process, bus: &Bus) -> Result<SocketAddr> {
    let listen = socket_address("TOCSIN_SIP_LISTEN", settings.sip_listen.as_deref().unwrap_or("0.0.0.0:5060"))?;
    let core = settings
        .sip_core
        .as_deref()
        .map(Hop::proxy)
        .transpose()
        .map_err(|error| anyhow!("TOCSIN_SIP_CORE: {error}"))?;
    if let Some(advertised) = &settings.sip_advertise {
        let is_host_and_port =
            !advertised.contains(['@', ';', '?']) && Hop::direct(&format!("sip:{advertised}")).is_ok();
        anyhow::ensure!(is_host_and_port, "TOCSIN_SIP_ADVERTISE: {advertised:?} is not a host and port");
    }
    let mut config = Config::new(listen);
    config.advertise.clone_from(&settings.sip_advertise);
    config.max_message = settings.sip_max_message as usize;
    let (reports, waiting) = location_reports::Reports::new();
    let shedder = reports.clone();
    config.sheds = Box::new(move |raw| shedder.shed_unparsed(raw));
    let admission = Arc::new(admission::Admission::new());
    let rationer = admission.clone();
    config.rations = Box::new(move |request, free| rationer.ration(request, free));
    let certified = trust::Certified::configure(settings, &mut config)?;
    for server in settings.sip_dns.iter().flat_map(|list| list.split(',')) {
        let address = server.trim().parse().map(|ip| SocketAddr::new(ip, 53));
        config.name_servers.push(address.or_else(|_| socket_address("TOCSIN_SIP_DNS", server))?);
    }
    let secured = config.tls_listen.map(|address| format!(" or on {address}")).unwrap_or_default();
    let (endpoint, requests) = Endpoint::bind(config).with_context(|| {
        format!("cannot listen for SIP on {listen}{secured}; choose another with TOCSIN_SIP_LISTEN")
    })?;
    let address = endpoint.local_address();
    let meter = telemetry::meter();
    let (progress, reported) = mpsc::unbounded_channel();
    let edge = Arc::new(Edge {
        unanswered: Mutex::default(),
        running: Mutex::default(),
        progress,
        endpoint,
        bus: bus.clone(),
        process: process.clone(),
        core,
        certified,
        next_hops: Mutex::default(),
        controlling: settings.controlling_psi.clone(),
        iwf: settings.iwf_psi.clone(),
        host: settings.sip_advertise.clone().unwrap_or_else(|| address.to_string()),
        is_advertised: settings.sip_advertise.is_some(),
        admission,
        second_tries: Semaphore::new(inbound::MAX_SECOND_TRIES),
        fan_outs: fan_out::Shared::default(),
        answered: meter.u64_counter("tocsin_sip_answered").with_description("SIP requests answered, by status").build(),
        refused: meter
            .u64_counter("tocsin_sip_refusals")
            .with_description("SIP requests refused, by status and MCPTT warning")
            .build(),
        sent: meter.u64_counter("tocsin_sip_notifications").with_description("Notifications sent, by outcome").build(),
    });
    edge.sent.add(0, &[KeyValue::new("outcome", "reached")]);
    edge.refused.add(0, &[KeyValue::new("status", 500), KeyValue::new("warning", "none")]);
    bus.serve(&edge, fan_out::run).await?;
    bus.serve(&edge, outbound::send_message).await?;
    bus.serve(&edge, calls::requests::send_one).await?;
    bus.serve(&edge, calls::requests::send_all).await?;
    bus.serve(&edge, calls::requests::is_running).await?;
    bus.serve(&edge, calls::requests::abandon).await?;
    bus.serve(&edge, calls::sockets::on_request).await?;
    bus.serve(&edge, invitations::on_answer).await?;
    bus.serve(&edge, invitations::on_acknowledged).await?;
    process.before_stopping(invitations::finish(
        edge.clone(),
        Duration::from_secs(settings.shutdown_delay_seconds.into()),
    ));
    edge.core.iter().for_each(|core| edge.watch(core));
    process.spawn(fan_out::keep_checking_in(edge.clone()));
    tokio::spawn(calls::requests::report_all(edge.clone(), reported));
    tracing::info!(%address, lab = edge.core.is_none(), "listening for SIP");
    tokio::spawn(location_reports::pass_all_on(edge.clone(), waiting));
    tokio::spawn(inbound::serve(edge, reports, requests));
    Ok(address)
}
