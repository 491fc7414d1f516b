//! While the next hop holds a notification, the member's next one waits.

use std::time::Duration;

use serde_json::{Value, json};

use crate::delivery::alert_that_bob_misses;
use crate::harness::Behaviour::{Answers, Silent};
use crate::harness::*;

#[test]
fn a_cancellation_waits_for_as_long_as_the_core_holds_the_alert() {
    let scene = Scene::start();
    let held = alert_that_bob_misses(&scene, Answers(100));
    scene.core.behave("bob", Answers(200));
    scene.send("alice", cancel()).is_ok();
    until("the attempt is over", || {
        scene.stack.sql("SELECT '' FROM outbox WHERE holds <> '{}' AND leased_until < now()").pop()
    });
    std::thread::sleep(2 * QUIET);
    scene.nothing_more_for(&["bob"]);
    held.answer(200);
    scene.gets("bob", cancelled_by("alice"));
}

#[test]
fn a_request_at_the_core_is_remembered_after_its_edge_dies_and_does_not_stop_retries() {
    let mut scene = Scene::start();
    alert_that_bob_misses(&scene, Answers(100));
    until("the request is recorded", || scene.stack.sql("SELECT '' FROM outbox WHERE holds <> '{}'").pop());
    scene.stack.kill(&["edge"]);
    scene.core.behave("bob", Answers(200));
    scene.stack.start(&["edge"]);
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", cancelled_by("alice"));
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn the_wait_ends_with_the_cores_answer_even_if_that_cannot_be_reported_for_a_while() {
    let mut scene = Scene::start();
    let held = alert_that_bob_misses(&scene, Answers(100));
    until("the request is recorded", || scene.stack.sql("SELECT '' FROM outbox WHERE holds <> '{}'").pop());
    scene.stack.kill(&["controlling"]);
    scene.core.behave("bob", Answers(200));
    held.answer(200);
    std::thread::sleep(Duration::from_secs(5));
    scene.stack.start(&["controlling"]);
    scene.outbox_drains();
}

/// An attempt's last report goes to the replica that has started it, and the others to any.
const REPORTS: &str = "tocsin.v1.controlling.report";
const ALL_EVENTS: &str = "tocsin.v1.controlling.>";

fn has_requests_at_next_hop(report: &Value) -> bool {
    report["held"].as_array().is_some_and(|members| !members.is_empty())
}

#[test]
fn a_report_that_comes_after_its_successor_does_not_bring_the_wait_back() {
    let scene = Scene::start();
    let mut reports = Tap::beside(&scene.stack, ALL_EVENTS);
    let held = alert_that_bob_misses(&scene, Answers(100));
    let stale = reports.events().find(has_requests_at_next_hop).unwrap();
    scene.core.behave("bob", Answers(480));
    held.answer(480);
    until("the attempt has failed", || scene.stack.sql("SELECT '' FROM outbox WHERE failures > 1").pop());
    reports.send(REPORTS, &stale);
    scene.core.behave("bob", Answers(200));
    scene.outbox_drains();
}

#[test]
fn requests_at_the_core_that_have_run_out_do_not_pile_up() {
    let scene = Scene::start();
    let held = alert_that_bob_misses(&scene, Answers(100));
    let add = r#"UPDATE outbox SET holds = holds || '{"0": ["11", "2000-01-01", 1]}' WHERE holds <> '{}' RETURNING ''"#;
    until("the request is recorded", || scene.stack.sql(add).pop());
    held.answer(480);
    until("the old one is gone", || (scene.stack.count("outbox WHERE holds ? '0'") == 0).then_some(()));
    assert_eq!(scene.stack.count("outbox WHERE holds ? '1'"), 1);
}

#[test]
fn a_connection_counts_as_stalled_only_once_its_attempt_is_over() {
    let scene = Scene::start();
    ["alice", "bob", "carol"].into_iter().for_each(|name| scene.core.behave(name, Silent));
    let mut reports = Tap::beside(&scene.stack, ALL_EVENTS);
    scene.send("alice", raise()).is_ok();
    let first = reports.events().filter(|report| report["ticket"]["size"] == 2).find(has_requests_at_next_hop).unwrap();
    assert_eq!((&first["stage"], &first["held"]), (&json!("over"), &json!([0, 1])));
}

#[test]
fn an_edge_that_stops_in_good_order_is_not_waited_for() {
    let mut scene = Scene::start();
    scene.alice_alerts();
    let edge = scene.stack.processes.get_mut("edge").unwrap();
    edge.signal(rustix::process::Signal::TERM);
    assert!(edge.0.wait().unwrap().success());
    assert_eq!(
        ["edges", "edges WHERE reported_until > now() + interval '1 minute'"].map(|it| scene.stack.count(it)),
        [1, 1]
    );
}
