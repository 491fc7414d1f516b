//! Metrics, and the dashboards and rules that read them.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use tocsin_mcptt::Info;

use crate::deployment::root;
use crate::harness::*;

#[test]
fn metrics_show_who_is_unreached_and_why_requests_are_refused_without_naming_anyone() {
    let scene = Scene::start();
    let shows = |service: &str, name: &str, labels: &str, holds: fn(f64) -> bool| {
        until(name, || {
            let text = scene.stack.http(service, "/metrics").1;
            let line = text.lines().find(|line| line.starts_with(name) && line.contains(labels))?;
            holds(line.rsplit(' ').next()?.parse().ok()?).then_some(())
        })
    };
    scene.core.behave("carol", Behaviour::Answers(480));
    scene.send("alice", raise()).is_ok();
    scene.send("eve", raise()).has_warning(403, 120);
    shows("edge", "tocsin_sip_refusals_total", r#"warning="120""#, |count| count == 1.0);
    shows("controlling", "tocsin_oldest_undelivered_age_seconds", "", |age| age >= 1.0);
    shows("controlling", "tocsin_unreached_members", "", |count| count == 1.0);
    shows("controlling", "tocsin_alert_first_member_seconds_count", "", |count| count == 1.0);
    shows("controlling", "tocsin_alert_last_member_seconds_count", "", |count| count == 0.0);
    scene.core.behave("alice", Behaviour::Answers(480));
    scene.send("fred", raise().request_uri(&group("other"))).is_ok();
    shows("controlling", "tocsin_alerts_unheard", "", |count| count == 1.0);
    scene.send("fred", cancel().request_uri(&group("other"))).is_ok();
    shows("controlling", "tocsin_alerts_unheard", "", |count| count == 0.0);
    scene.send_from("bob", Info::new().adhoc_alert_ind(true).criteria("near:1"), north(0.0)).is_ok();
    shows("controlling", "tocsin_alerts_unheard", "", |count| count == 1.0);
    scene.core.behave("carol", Behaviour::Answers(200));
    shows("controlling", "tocsin_alert_last_member_seconds_sum", "", |seconds| seconds >= 0.5);
    shows("controlling", "tocsin_unreached_members", "", |count| count == 0.0);
    for service in ["edge", "participating", "controlling"] {
        let text = scene.stack.http(service, "/metrics").1;
        filter(root(), "promtool check metrics", text.as_bytes());
        assert!(!text.contains("example.org"));
    }
}

#[test]
fn every_dashboard_query_gets_data_from_a_prometheus_that_scrapes_the_demo() {
    let folder = open_folder();
    let [demo, server] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let scraping = format!(
        "scrape_configs: [{{job_name: tocsin, scrape_interval: 100ms, static_configs: [{{targets: ['{demo}']}}]}}]"
    );
    fs::write(folder.path().join("prometheus.yml"), scraping).unwrap();
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.listen-address", &server]);
    let _prometheus = Running(command.current_dir(folder.path()).stderr(Stdio::null()).spawn().unwrap());
    let ask = |query: &str| -> Vec<Value> {
        let mut command = Command::new("promtool");
        let output = command.args(["query", "-o", "json", "instant", &format!("http://{server}"), query]).output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap_or_default()
    };
    until("Prometheus scrapes", || ask("up").pop());
    let mut command = tocsin();
    command.args(["demo", "--stay", "--http-listen", &demo, "--data"]).arg(folder.path().join("demo"));
    let mut demo = Running(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    until("the demo has started", || ask("tocsin_ready == 1").pop());

    let mut queries = 0;
    for file in fs::read_dir(root().join("deploy/dashboards")).unwrap() {
        let dashboard: Value = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        for target in dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap()) {
            let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "5m").replace("$namespace", ".*");
            until(&format!("{query} has data"), || ask(&query).into_iter().find(|series| series["value"][1] != "NaN"));
            queries += 1;
        }
    }
    assert!(queries > 15);
    let rules = fs::read_to_string(root().join("deploy/prometheus/rules.yaml")).unwrap();
    for name in rules.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| word.starts_with("tocsin_")) {
        until(&format!("a process shows {name}"), || (name == "tocsin_edge" || !ask(name).is_empty()).then_some(()));
    }
    until("the crew is on patrol", || ask("tocsin_determination_lag_seconds_count > 20").pop());
    demo.signal(Signal::TERM);
    assert!(demo.0.wait().unwrap().success());
}
