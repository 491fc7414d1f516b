//! The fault run's clients and its checker, through the chart's Services.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;

use serde_json::json;
use tocsin_sip::Hop;

use super::standing::Standing;
use super::*;
use crate::faults::history::Event;
use crate::faults::run::{Plan, Run, Target};
use crate::faults::{LOST_AFTER, show_waits, variable};
use crate::harness::TOKEN;

/// The one image that has a shell.
const POSTGRES: &str = "postgres:17-bookworm";

impl Release {
    fn address(&self, service: &str) -> String {
        self.get(&format!("service tocsin-{service}"))["spec"]["clusterIP"].as_str().unwrap().into()
    }

    fn node_of(&self, component: &str) -> String {
        self.pods(component)[0]["spec"]["nodeName"].as_str().unwrap().into()
    }
}

impl Target for Release {
    fn edges(&self) -> [Hop; 2] {
        ["tcp", "udp"].map(|it| Hop::direct(&format!("sip:{}:5060;transport={it}", self.address("edge"))).unwrap())
    }

    fn iwf_urls(&self) -> [String; 2] {
        [(); 2].map(|()| format!("http://{}:8080", self.address("iwf")))
    }
}

/// A run, with the time that each of its steps has taken.
struct Flow {
    run: Run<Release>,
    steps: Vec<(String, std::ops::Range<Instant>)>,
}

impl Flow {
    fn start(name: &str, chart: &str, tag: &str) -> Self {
        let (seed, teams) = (variable("SEED").unwrap_or(1), variable("TEAMS").unwrap_or(2));
        let plan = Plan {
            seed,
            teams,
            patience: LOST_AFTER,
            host: [10, 0, 1, 1].into(),
            has_earlier_release: tag == "earlier",
        };
        let run = Run::start_on(&plan, |directory, core: SocketAddr, _| {
            Release::assert_cluster_is_ours();
            let space = format!("{name}-helm4");
            for words in [
                format!("create namespace {space}"),
                format!("-n {space} create secret generic tocsin-tokens --from-literal iwf={TOKEN}"),
            ] {
                text_of(&words, Command::new("kubectl").args(words.split(' ')).output().unwrap());
            }
            let options = format!("--set image.tag={tag},sip.core=sip:{core};transport=tcp");
            let release = Release::install("helm4", name, chart, &options);
            release.import(directory.to_string().as_bytes());
            release
        });
        run.clients.out_of_coverage.store(1, Relaxed);
        Self { run, steps: Vec::new() }
    }

    fn step(&mut self, name: &str, touches_database: bool, action: impl FnOnce(&Release)) {
        sleep(Duration::from_secs(8));
        let (began, history) = (Instant::now(), &self.run.clients.history);
        history.record(Event::DatabaseAway(touches_database));
        action(&self.run.cluster);
        self.run.cluster.settles();
        history.record(Event::DatabaseAway(false));
        println!("{:4.0} s: {name}", began.elapsed().as_secs_f64());
        self.steps.push((name.into(), began..Instant::now()));
    }

    fn finish(mut self) {
        let verdict = self.run.finish(Duration::from_secs(40));
        show_waits(&verdict, &self.steps);
        verdict.is_clean();
    }
}

#[test]
#[ignore = "it needs the cluster"]
fn nothing_is_lost_while_pods_go_a_node_drains_and_postgresql_restarts() {
    let mut flow = Flow::start("faults", CHART, "0.1.0");
    let upgrade = format!("upgrade tocsin {CHART} --reuse-values");
    for (name, options) in [("delete a pod of each", ""), ("kill a pod of each", "--grace-period 0 --force")] {
        flow.step(name, false, |release| {
            for role in ROLES {
                release.kubectl(&format!(
                    "delete pod {} {options}",
                    release.pods(role)[0]["metadata"]["name"].as_str().unwrap()
                ));
            }
        });
    }
    flow.step("scale up", false, |release| drop(release.helm(&format!("{upgrade} --set defaults.replicas=3"))));
    flow.step("scale down", false, |release| drop(release.helm(&format!("{upgrade} --set defaults.replicas=2"))));

    flow.step("restart PostgreSQL", true, |release| {
        release.kubectl("delete pod -l app.kubernetes.io/component=postgres");
        release.kubectl("wait --for condition=Ready --timeout 2m pod -l app.kubernetes.io/component=postgres");
    });
    // The one NATS of the evaluation mode keeps nothing when it moves.
    flow.step("drain a node", true, |release| {
        let node = if release.node_of("nats") == "n1" { "n2" } else { "n1" };
        release.kubectl(&format!("drain {node} --delete-emptydir-data --force --timeout 5m"));
        release.kubectl(&format!("uncordon {node}"));
    });
    flow.finish();
}

#[test]
#[ignore = "it needs the cluster"]
fn no_alert_gets_500_during_upgrades_on_busy_nodes() {
    let mut flow = Flow::start("busy", CHART, "0.1.0");
    // Each asks for as much CPU as all of the roles on its node, and takes all that it can get.
    let (spin, cpu) = ("while((1));do((1));done", json!({"requests": {"cpu": "400m"}}));
    let container = json!({"name": "busy", "image": POSTGRES, "command": ["bash", "-c", format!("{spin}&{spin}")], "resources": cpu});
    for node in ["n1", "n2"] {
        let pod = json!({"spec": {"nodeName": node, "containers": [container]}});
        flow.run.cluster.kubectl(&format!("run busy-{node} --image {POSTGRES} --overrides {pod}"));
    }
    flow.run.cluster.kubectl("wait --for condition=Ready pod/busy-n1 pod/busy-n2");
    let began = Instant::now();
    for tag in ["next", "0.1.0"].repeat(2) {
        flow.step("upgrade", false, |release| {
            drop(release.helm(&format!("upgrade tocsin {CHART} --reuse-values --set image.tag={tag}")))
        });
    }
    flow.run.cluster.kubectl("delete --now pod/busy-n1 pod/busy-n2");
    let clients = flow.run.clients.clone();
    flow.finish();
    let since =
        |(at, failure): &(Instant, String)| Some(format!("{:.1?}: {failure}", at.checked_duration_since(began)?));
    let failures = Vec::from_iter(clients.failures.lock().iter().filter_map(since));
    println!("These requests had to be sent again: {failures:#?}");
    // A 503 is from an edge in its last moment, and a cancellation may be refused until PostgreSQL has its alert.
    assert!(!failures.iter().any(|it| it.contains("an alert got 500")));
}

#[test]
#[ignore = "it needs the cluster"]
fn nothing_is_lost_in_an_upgrade_from_an_earlier_release_and_its_rollback() {
    let mut flow = Flow::start("releases", &earlier_chart(), "earlier");
    let clients = flow.run.clients.clone();
    let random = flow.run.random.fork();
    let mut standing = flow.run.wait_for(Standing::raise(&clients, random));
    let upgrade = format!("upgrade tocsin {CHART} --reset-then-reuse-values --set image.tag=next");

    // Each role is held with replicas of both releases.
    flow.step("upgrade", true, |release| {
        release.helm(&upgrade);
        release.kubectl(
            "rollout pause deployments -l app.kubernetes.io/component!=postgres,app.kubernetes.io/component!=nats",
        );
        let is_ready = |pod: &Value| pod["status"]["containerStatuses"][0]["ready"] == true;
        for role in ROLES {
            eventually("both releases are ready", || {
                let mut images = release.images(role);
                images.sort();
                images.dedup();
                images.len() == 2 && release.pods(role).iter().all(is_ready)
            });
        }
        sleep(Duration::from_secs(30));
        release.kubectl(
            "rollout resume deployments -l app.kubernetes.io/component!=postgres,app.kubernetes.io/component!=nats",
        );
    });
    assert!(ROLES.iter().all(|role| flow.run.cluster.images(role) == ["tocsin:next"; 2]));
    flow.run.wait_for(standing.someone_moves(true));

    flow.step("rollback", true, |release| drop(release.helm("rollback tocsin")));
    assert!(ROLES.iter().all(|role| flow.run.cluster.images(role) == ["tocsin:earlier"; 2]));
    flow.run.wait_for(standing.someone_moves(false));
    flow.run.wait_for(standing.cancel());
    flow.finish();
}
