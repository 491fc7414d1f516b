//! A cluster under a steady mix of work.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tocsin_mcptt::Permission;
use tocsin_sip::{Config, Endpoint, Hop};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::checker::{Verdict, check};
use super::clients::{Clients, DISPATCHERS};
use super::cluster::Cluster;
use crate::harness::*;

const MEMBERS: usize = 8;
/// The members of the group that alerts in bursts.
const CROWD: usize = 12;
const WALKERS: usize = 5;
/// A small machine cannot carry several unoptimised clusters at once.
static TURN: Mutex<()> = Mutex::new(());

/// What the clients need of a cluster.
pub trait Target {
    /// As the core reaches them.
    fn edges(&self) -> [Hop; 2];
    /// Where a radio gateway reads.
    fn iwf_urls(&self) -> [String; 2];
}

impl Target for Cluster {
    fn edges(&self) -> [Hop; 2] {
        self.edges.clone()
    }

    fn iwf_urls(&self) -> [String; 2] {
        ["iwf", "iwf-2"].map(|name| self.stack.url(name))
    }
}

pub struct Plan {
    pub seed: u64,
    pub teams: u32,
    /// For how long a change may stand unheard before it counts as lost.
    pub patience: Duration,
    /// The clients' address.
    pub host: IpAddr,
    /// If so, the clients keep to what the first releases have.
    pub has_earlier_release: bool,
}

pub struct Run<C = Cluster> {
    pub cluster: C,
    pub clients: Arc<Clients>,
    pub random: Rng,
    work: Vec<JoinHandle<()>>,
    runtime: Runtime,
    _turn: MutexGuard<'static, ()>,
}

fn names(kind: &str, team: u32, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{kind}{team}-{number}")).collect()
}

/// A team is a group with two originators and a radio user, a site with walkers, and a call.
fn directory_of(&Plan { teams, has_earlier_release, .. }: &Plan) -> Value {
    let known =
        Permission::ALL.iter().filter(|it| !has_earlier_release || **it <= Permission::ReceiveNonAcknowledgedUsers);
    let everything: Vec<String> = known.map(ToString::to_string).collect();
    let entry = |name: &String| json!({"id": id(name), "public_identity": public(name), "allow": everything});
    let mut users: Vec<Value> = (0..DISPATCHERS).map(|number| entry(&format!("dispatcher{number}"))).collect();
    users.extend(["patient", "colleague", "lost"].map(|name| entry(&name.into())));
    users.extend(["nearby", "arriving"].map(medic));
    let crowd = names("crowd", 0, CROWD);
    users.extend(crowd.iter().map(entry));
    let crowd: Vec<&str> = crowd.iter().map(String::as_str).collect();
    let mut groups = vec![
        group_entry("crowd", &crowd, &crowd),
        group_entry("pair", &["patient", "colleague"], &["patient", "colleague"]),
    ];
    for team in 0..teams {
        let (members, radio) = (names("member", team, MEMBERS), format!("radio{team}"));
        users.extend(members.iter().chain(&names("other", team, 3)).map(entry));
        users.extend(names("walker", team, WALKERS).iter().map(|name| medic(name)));
        users.push(json!({"id": id(&radio), "home": "iwf"}));
        let members: Vec<&str> = members.iter().chain([&radio]).map(String::as_str).collect();
        groups.push(group_entry(&format!("group{team}"), &members, &members));
    }
    json!({"service": {"domain": "example.org", "adhoc_calls": true}, "users": users, "groups": groups})
}

impl Run {
    pub fn start(seed: u64, teams: u32, patience: Duration) -> Self {
        let has_earlier_release = std::env::var_os("EARLIER_BINARY").is_some();
        Self::start_on(
            &Plan { seed, teams, patience, host: [127, 0, 0, 1].into(), has_earlier_release },
            Cluster::start,
        )
    }
}

impl<C: Target> Run<C> {
    /// `start` is given the directory, and the address of the SIP core.
    pub fn start_on(plan: &Plan, start: impl FnOnce(&Value, SocketAddr, &mut Rng) -> C) -> Self {
        let &Plan { seed, teams, patience, host, has_earlier_release } = plan;
        let _turn = TURN.lock();
        println!("seed {seed}");
        let (runtime, mut random) = (Runtime::new().unwrap(), Rng::with_seed(seed));
        let (endpoint, requests) = runtime.block_on(async { Endpoint::bind(Config::new((host, 0).into())) }).unwrap();
        let context = runtime.enter();
        let cluster = start(&directory_of(plan), endpoint.local_address(), &mut random);
        drop(context);
        let (history, is_ending, failures, out_of_coverage, latest, adhoc_groups, phones) = Default::default();
        let clients = Arc::new(Clients {
            endpoint,
            edges: cluster.edges(),
            has_earlier_release,
            history,
            patience,
            is_ending,
            failures,
            out_of_coverage,
            latest,
            adhoc_groups,
            phones,
        });
        runtime.spawn(clients.clone().answer_all(requests, random.fork()));
        runtime.spawn(clients.clone().be_the_gateway(cluster.iwf_urls()));

        let mut work =
            vec![runtime.spawn(clients.clone().alert_in_bursts("crowd", names("crowd", 0, CROWD), random.fork()))];
        for team in 0..teams {
            let (everyone, others) = (names("member", team, MEMBERS), names("other", team, 3));
            for originator in &everyone[..2] {
                let members = everyone.iter().filter(|it| *it != originator).cloned().chain([format!("radio{team}")]);
                let (name, members) = (format!("group{team}"), members.collect());
                work.push(runtime.spawn(clients.clone().alert_a_group(
                    name,
                    originator.clone(),
                    members,
                    random.fork(),
                )));
            }
            if team % 3 == 0 {
                let walkers = names("walker", team, WALKERS);
                work.push(runtime.spawn(clients.clone().alert_those_near(
                    team,
                    others[0].clone(),
                    walkers,
                    random.fork(),
                )));
                work.push(runtime.spawn(clients.clone().make_calls(
                    others[1].clone(),
                    others[2].clone(),
                    random.fork(),
                )));
            }
        }
        Self { cluster, clients, random, work, runtime, _turn }
    }

    pub fn wait_for<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Lets each client cancel what it has raised, and judges what they have seen.
    pub fn finish(&mut self, linger: Duration) -> Verdict {
        self.clients.is_ending.store(true, Relaxed);
        self.work.drain(..).for_each(|work| self.runtime.block_on(work).unwrap());
        // A notification that should not come gets its chance to.
        std::thread::sleep(linger);
        let verdict = check(&self.clients.history.events.lock(), self.clients.patience);
        println!("{verdict}");
        verdict.out_of_order.iter().take(1).for_each(|finding| self.clients.history.show_story_of(finding));
        verdict
    }
}
