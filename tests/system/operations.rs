//! What an operator sees: probes, logs, trace context and settings.

use std::collections::HashSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

#[test]
fn a_service_is_alive_at_once_and_ready_only_when_it_can_work() {
    let mut stack = Stack::bare();
    stack.kill(&["nats"]);
    stack.launch("controlling");
    let says = |stack: &Stack, status: u16, text: &str| {
        until(text, || (stack.http("controlling", "/readyz") == (status, format!("{text}\n"))).then_some(()));
        assert_eq!(stack.http("controlling", "/healthz").0, 200);
    };
    says(&stack, 503, "waiting for NATS, a migrated PostgreSQL");
    stack.launch("nats");
    says(&stack, 503, "waiting for a migrated PostgreSQL");
    stack.succeeds(&["migrate"]);
    says(&stack, 200, "ready");
    stack.kill(&["postgres"]);
    says(&stack, 503, "waiting for a migrated PostgreSQL");
    assert!(stack.log("controlling").contains("run `tocsin migrate`"));
}

#[test]
fn a_migration_waits_for_postgresql_if_told_to_but_not_for_a_wrong_password() {
    let mut stack = Stack::bare();
    stack.kill(&["postgres"]);
    assert!(!stack.run(&["migrate"]).status.success());
    let mut migration = Running(stack.command(&["migrate", "--wait", "600"]).stderr(Stdio::piped()).spawn().unwrap());
    let mut said = BufReader::new(migration.0.stderr.take().unwrap()).lines();
    assert!(said.next().unwrap().unwrap().starts_with("Waiting for PostgreSQL"));
    stack.launch("postgres");
    assert!(until("it ends", || migration.0.try_wait().unwrap()).success());

    stack.sql("CREATE USER guarded PASSWORD 'another'");
    let url = stack.settings["TOCSIN_DATABASE_URL"].replace("//tocsin:", "//guarded:");
    let refused = stack.run(&["migrate", "--wait", "600", "--database-url", &url]);
    assert!(String::from_utf8(refused.stderr).unwrap().contains("password authentication failed"));
}

#[test]
fn check_names_what_is_not_ready() {
    let mut stack = Stack::bare();
    let failing = |stack: &Stack, arguments: &[&str]| {
        let output = stack.run(&[&["check", "--wait", "2"], arguments].concat());
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(failing(&stack, &["edge"]).contains("not ready: postgresql, edge\n"));
    stack.succeeds(&["migrate"]);
    stack.start(&["edge", "controlling"]);
    let said = stack.succeeds(&["check", "--wait", "20", "edge", "controlling"]);
    assert_eq!(said, "postgresql: ready\nnats: ready\nedge: ready\ncontrolling: ready\n");
    assert!(failing(&stack, &[]).contains("participating, determination, media, iwf, api\n"));
    stack.kill(&["nats"]);
    assert!(failing(&stack, &[]).contains("not ready: nats\n"));
}

#[test]
fn logs_are_json_without_secrets_metrics_count_and_sigterm_ends_cleanly() {
    let mut scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_LOG", "debug")]);
    scene.send("alice", raise().access_token("a-secret-token")).is_ok();
    scene.gets("bob", alert_of("alice"));
    let metrics = scene.stack.http("controlling", "/metrics").1;
    assert!(
        metrics.lines().any(|line| line.starts_with("tocsin_alerts_total{change=\"raised\"") && line.ends_with(" 1"))
    );

    let password = scene.stack.settings["TOCSIN_DATABASE_URL"].split([':', '@']).nth(2).unwrap().to_owned();
    for name in ["edge", "participating", "controlling"] {
        let process = scene.stack.processes.get_mut(name).unwrap();
        process.signal(Signal::TERM);
        assert!(process.0.wait().unwrap().success());
        let log = scene.stack.log(name);
        assert!(!log.contains("a-secret-token") && !log.contains(&password));
        assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string()));
    }
    let raised = scene
        .stack
        .log("controlling")
        .lines()
        .find(|line| line.contains("alert raised"))
        .map(serde_json::from_str::<Value>);
    assert_eq!(raised.unwrap().unwrap()["originator"], "sip:alice@example.org");
}

#[test]
fn every_bus_event_of_an_alert_carries_the_same_trace() {
    let scene = Scene::start();
    let mut events = Tap::beside(&scene.stack, "tocsin.>");
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    scene.outbox_drains();

    let (mut subjects, mut traces) = (HashSet::new(), HashSet::new());
    // These are sent by the clock, and not for a request.
    let is_alerts = |subject: &str| {
        ![".check-in", ".heard-from", ".released", ".all.progressed"].iter().any(|it| subject.contains(it))
    };
    let until = std::time::Instant::now() + QUIET;
    let waiting =
        std::iter::from_fn(|| events.message_within(until.checked_duration_since(std::time::Instant::now())?));
    for event in waiting.filter(|event| is_alerts(&event.subject)) {
        let traceparent = event.headers.unwrap().get("traceparent").unwrap().to_string();
        traces.insert(traceparent.split('-').nth(1).unwrap().to_owned());
        subjects.insert(event.subject.to_string());
    }
    // There is one only if the members are slow to answer.
    subjects.remove("tocsin.v1.controlling.report");
    assert_eq!((subjects.len(), traces.len()), (6, 1), "{subjects:?}");
}

#[test]
fn a_flag_wins_over_the_environment_and_that_over_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("tocsin.toml");
    let error = |variable: &str, flags: &[&str]| {
        let mut command = tocsin();
        command.args(["serve", "edge", "--http-listen", "127.0.0.1:0", "--config"]).arg(&file).args(flags);
        String::from_utf8(command.env("TOCSIN_SIP_TRUSTED", variable).output().unwrap().stderr).unwrap()
    };
    fs::write(&file, format!("nats_url = 'nats://127.0.0.1:{}'\nsip_trusted = ['::1', 'file']", free_port())).unwrap();
    assert!(error("", &[]).contains(r#"TOCSIN_SIP_TRUSTED: "file" is not a network"#));
    assert!(error("variable", &[]).contains(r#""variable" is not a network"#));
    assert!(error("variable", &["--sip-trusted", "flag"]).contains(r#""flag" is not a network"#));

    fs::write(&file, "sip_lisen = 'x'").unwrap();
    assert!(error("", &[]).contains(r#"tocsin.toml: "sip_lisen" is not a setting"#));
    fs::write(&file, "\ndatabase_url = postgres://me:hunter2@db").unwrap();
    assert!(error("", &[]).contains("tocsin.toml: line 2") && !error("", &[]).contains("hunter2"));
}
