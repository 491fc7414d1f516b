//! Two replicas of every service, three NATS servers and the database, with a link that can be cut between any two.
//!
//! `edge` speaks TCP with the core, and `edge-2` UDP.

use std::collections::HashMap;
use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde_json::Value;
use tocsin::local::Nats;
use tocsin_sip::Hop;

use super::database::Database;
use super::network::{Link, relay};
use crate::harness::*;

pub const ROLES: [&str; 7] = ["edge", "participating", "controlling", "determination", "media", "iwf", "api"];

pub fn replicas() -> Vec<String> {
    ROLES.iter().flat_map(|role| [role.to_string(), format!("{role}-2")]).collect()
}

/// A replica's links, and the settings that lead over them.
pub struct Wiring {
    pub to_nats: Link,
    pub to_postgres: Link,
    settings: [(&'static str, String); 3],
}

/// Its fields are dropped in order, and the stack's folder holds the others' files.
pub struct Cluster {
    pub database: Database,
    pub nats: [Option<Nats>; 3],
    pub stack: Stack,
    pub wiring: HashMap<String, Wiring>,
    pub tcp_to_core: Link,
    pub is_stormy: Arc<AtomicBool>,
    /// As the core reaches them.
    pub edges: [Hop; 2],
    /// For clients, and for the other servers.
    nats_ports: [(u16, u16); 3],
}

impl Cluster {
    pub fn start(directory: &Value, core: SocketAddr, random: &mut fastrand::Rng) -> Self {
        let (mut stack, tcp_to_core, is_stormy) = (Stack::empty(), Link::new(), Arc::<AtomicBool>::default());
        let (database, nats_ports) = (Database::start(stack.folder()), [(); 3].map(|()| (free_port(), free_port())));
        let mut both_ways = |tcp: SocketAddr, udp: SocketAddr| {
            let (tcp, udp) = (tcp_to_core.to_host(tcp), relay(udp, is_stormy.clone(), random.fork()));
            [format!("sip:{tcp};transport=tcp"), format!("sip:{udp};transport=udp")]
        };
        let edges = both_ways(stack.sip("edge"), stack.sip("edge-2")).map(|uri| Hop::direct(&uri).unwrap());
        let (cores, primary) = (both_ways(core, core), database.server(0));
        let wire = |name: String| {
            let (to_nats, to_postgres) = (Link::new(), Link::new());
            let servers = nats_ports.map(|(port, _)| to_nats.to(move || ([127, 0, 0, 1], port).into()).to_string());
            let url = primary
                .url()
                .replace(&database.address()().to_string(), &to_postgres.to(database.address()).to_string());
            let core = cores[usize::from(name == "edge-2")].clone();
            let settings =
                [("TOCSIN_NATS_URL", servers.join(",")), ("TOCSIN_DATABASE_URL", url), ("TOCSIN_SIP_CORE", core)];
            (name, Wiring { to_nats, to_postgres, settings })
        };
        let wiring = replicas().into_iter().map(wire).collect();
        stack.set("TOCSIN_DATABASE_URL", &primary.url());
        stack.succeeds(&["migrate"]);
        stack.import(directory);

        let mut cluster =
            Self { database, nats: Default::default(), stack, wiring, tcp_to_core, is_stormy, edges, nats_ports };
        (0..3).for_each(|index| cluster.launch_nats(index));
        replicas().iter().for_each(|name| cluster.launch(name));
        cluster.wait_until_ready();
        let is_usable = |name| {
            cluster
                .stack
                .http(name, "/metrics")
                .1
                .lines()
                .any(|it| it.starts_with("tocsin_spare_usable") && it.ends_with(" 1"))
        };
        // An earlier release may not use it.
        let users =
            &["controlling", "controlling-2"][..if std::env::var_os("EARLIER_BINARY").is_some() { 1 } else { 2 }];
        until("JetStream has a leader", || users.iter().copied().all(is_usable).then_some(()));
        cluster
    }

    /// With the settings of `deploy/helm/examples/nats.yaml`.
    pub fn launch_nats(&mut self, index: usize) {
        let (folder, (port, route)) = (self.stack.folder().join(format!("nats-{index}")), self.nats_ports[index]);
        let routes = self.nats_ports.map(|(_, route)| format!("nats://127.0.0.1:{route}"));
        let jetstream = Nats::jetstream_settings(&folder).unwrap();
        let settings = format!(
            "server_name: nats{index}\n{jetstream}ping_interval: \"1s\"\nping_max: 3\n\
             cluster {{name: test, listen: \"127.0.0.1:{route}\", no_advertise: true, routes: {routes:?}}}\n"
        );
        let file = folder.join("nats.conf");
        fs::create_dir_all(&folder).and_then(|()| fs::write(&file, settings)).unwrap();
        self.nats[index] = Some(Nats::start_with(&folder, Some(port), &["-c", file.to_str().unwrap()]).unwrap());
    }

    pub fn launch(&mut self, name: &str) {
        self.wiring[name].settings.iter().for_each(|(setting, value)| self.stack.set(setting, value));
        self.stack.launch(name);
    }

    /// A process that has ended by itself never is, and so fails the run.
    pub fn wait_until_ready(&mut self) {
        self.stack.start(&[]);
    }

    pub fn sql(&self, query: &str) -> Vec<String> {
        sql(&self.database.server(self.database.primary()).url(), query)
    }
}
