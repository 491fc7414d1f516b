//! From a name to its servers (RFC 3263 4.2, RFC 2782). NAPTR is not used.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::rr::rdata::SRV;
use tokio::time::timeout;

use crate::hop::Transport;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TARGETS: usize = 8;

pub(super) struct Dns {
    /// Empty for the system's.
    servers: Vec<SocketAddr>,
    resolver: std::sync::OnceLock<Option<TokioResolver>>,
}

impl Dns {
    pub fn new(servers: Vec<SocketAddr>) -> Self {
        Self { servers, resolver: std::sync::OnceLock::new() }
    }

    fn resolver(&self) -> Option<&TokioResolver> {
        let build = || {
            let server = |address: &SocketAddr| {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                server
            };
            let mut builder = if self.servers.is_empty() {
                TokioResolver::builder_tokio().ok()?
            } else {
                let config = ResolverConfig::from_name_servers(self.servers.iter().map(server).collect());
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
            };
            builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
            builder.build().ok()
        };
        self.resolver.get_or_init(build).as_ref()
    }

    /// The addresses in the order in which to try them, each with the transport that it needs, if any.
    /// `is_sure` is cleared if a name server has failed to answer on the way.
    pub async fn servers(
        &self,
        name: &str,
        port: Option<u16>,
        transport: Option<Transport>,
        is_sure: &AtomicBool,
    ) -> Result<Vec<(SocketAddr, Option<Transport>)>, String> {
        let services: &[(&str, Option<Transport>)] = match transport {
            // A name without a dot is a host of the local network.
            _ if port.is_some() || !name.contains('.') => &[],
            None => &[("_sip._udp", None), ("_sip._tcp", Some(Transport::Tcp))],
            Some(Transport::Udp) => &[("_sip._udp", transport)],
            Some(Transport::Tcp) => &[("_sip._tcp", transport)],
            Some(Transport::Tls) => &[("_sips._tcp", transport)],
        };
        for (service, transport) in services {
            let records = self.records(&format!("{service}.{}.", name.trim_end_matches('.'))).await;
            is_sure.fetch_and(records.is_some(), Relaxed);
            let targets = in_order(records.unwrap_or_default());
            let lookups = targets.iter().take(MAX_TARGETS).map(async |srv| {
                let addresses = self.addresses(&srv.target.to_string()).await.unwrap_or_default();
                addresses.into_iter().map(|address| ((address, srv.port).into(), *transport))
            });
            let servers: Vec<_> = futures_util::future::join_all(lookups).await.into_iter().flatten().collect();
            if !servers.is_empty() {
                return Ok(servers);
            }
        }
        let port = port.unwrap_or(Transport::default_port(transport));
        Ok(self.addresses(name).await?.into_iter().map(|address| ((address, port).into(), transport)).collect())
    }

    /// Nothing if it is not known whether there are any.
    async fn records(&self, service: &str) -> Option<Vec<SRV>> {
        let found = match timeout(LOOKUP_TIMEOUT, self.resolver()?.srv_lookup(service)).await.ok()? {
            Ok(found) => found,
            Err(error) => return error.is_no_records_found().then(Vec::new),
        };
        let records = found.answers().iter();
        Some(
            records
                .filter_map(|record| if let RData::SRV(srv) = &record.data { Some(srv.clone()) } else { None })
                .collect(),
        )
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, String> {
        let lookup = async {
            match self.resolver().filter(|_| !self.servers.is_empty()) {
                Some(resolver) => Ok(resolver.lookup_ip(name).await.map_err(std::io::Error::other)?.iter().collect()),
                None => Ok(tokio::net::lookup_host((name, 0)).await?.map(|address| address.ip()).collect()),
            }
        };
        let found: std::io::Result<_> =
            timeout(LOOKUP_TIMEOUT, lookup).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        found.map_err(|error| format!("cannot look up {name}: {error}"))
    }
}

/// By priority, and within one by chance in proportion to weight: an exponential wait that is shorter for the heavier.
fn in_order(records: Vec<SRV>) -> Vec<SRV> {
    let wait = |srv: &SRV| -fastrand::f64().ln() / f64::from(srv.weight).max(0.01);
    let mut drawn: Vec<(f64, SRV)> = records.into_iter().map(|srv| (wait(&srv), srv)).collect();
    drawn.sort_by(|(one, first), (other, second)| first.priority.cmp(&second.priority).then(one.total_cmp(other)));
    drawn.into_iter().map(|(_, srv)| srv).collect()
}
