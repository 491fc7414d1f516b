//! Faults that a random run meets too seldom.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tokio::runtime::Runtime;

use super::database::Database;
use super::network::Link;
use crate::harness::*;

#[test]
fn a_cancellation_waits_for_an_alert_that_lies_unread_in_a_stalled_connection() {
    let (runtime, link, mut scene) = (Runtime::new().unwrap(), Link::new(), Scene::start());
    let core = scene.core.address;
    let stalled = runtime.block_on(async { link.to(move || core) });
    scene.stack.kill(&["edge"]);
    scene.stack.set("TOCSIN_SIP_CORE", &format!("sip:{stalled};transport=tcp"));
    scene.stack.start(&["edge"]);
    link.set_cut(true);
    scene.send("alice", raise()).is_ok();
    until("the hold is recorded", || (scene.stack.count("outbox WHERE holds <> '{}'") == 2).then_some(()));

    // The cancellation has a clear way, through another edge.
    scene.stack.processes["edge"].signal(Signal::TERM);
    scene.stack.set("TOCSIN_SIP_CORE", &format!("sip:{core};transport=tcp"));
    until("the edge ends", || scene.stack.processes.get_mut("edge").unwrap().0.try_wait().unwrap());
    scene.stack.start(&["edge"]);
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    std::thread::sleep(Duration::from_secs(3));
    assert!(scene.core.inbox(&public("bob")).iter().all(|notice| notice.info().alert_ind == Some(true)));
}

#[test]
fn a_repeat_gets_no_200_while_only_the_primary_has_its_request() {
    let mut scene = Scene { stack: Stack::empty(), core: Core::listen("127.0.0.1", true) };
    let mut database = Database::start(scene.stack.folder());
    scene.stack.set("TOCSIN_DATABASE_URL", &database.server(0).url());
    scene.stack.succeeds(&["migrate"]);
    scene.stack.import(&directory());
    scene.stack.start(&["nats", "edge", "participating", "controlling"]);
    scene.core.edge = scene.stack.sip("edge");

    // A group's first request takes a statement more.
    scene.send("bob", cancel()).is_ok();
    let alert = message("alice", &[info_part(&raise())]);
    database.crash(1);
    assert_eq!(scene.core.exchange(&alert).status, 500);
    database.crash(0);
    database.launch(0);
    for service in ["participating", "controlling"] {
        until("it reads again", || scene.stack.http(service, "/readyz").1.contains("takes writes").then_some(()));
    }
    assert_eq!((scene.stack.count("alerts"), scene.core.exchange(&alert).status), (1, 500));
    database.launch(1);
    until("it is accepted", || scene.core.exchange(&alert).is_success().then_some(()));
}

#[test]
fn an_alert_that_a_dying_replica_takes_with_it_is_accepted_by_another() {
    let names = Vec::from_iter((0..12).map(|number| format!("user{number}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let users = Vec::from_iter(names.iter().map(|name| user(name, &["activate-emergency-alert"])));
    let directory =
        json!({"service": {"domain": "example.org"}, "users": users, "groups": [group_entry("crew", &names, &names)]});
    let mut scene = Scene::with(";transport=tcp", &directory, &[]);
    scene.stack.processes["participating"].signal(Signal::STOP);
    scene.stack.launch("participating-2");
    until("the other is ready", || (scene.stack.http("participating-2", "/readyz").0 == 200).then_some(()));
    // Half of them go to the paused one.
    let alerts = Vec::from_iter(names.iter().map(|name| message(name, &[info_part(&raise())])));
    alerts.iter().for_each(|alert| scene.core.send(&scene.core.write(alert, Wire::Udp), Wire::Udp));
    std::thread::sleep(QUIET);
    scene.stack.kill(&["participating"]);
    alerts.iter().for_each(|alert| scene.core.response(alert).is_ok());
}

#[test]
fn a_second_try_does_not_undo_a_later_change() {
    for (earlier, later, standing) in [(cancel(), raise(), 1), (raise(), cancel(), 0)] {
        let mut scene = Scene::start();
        scene.stack.processes["participating"].signal(Signal::STOP);
        let earlier = message("alice", &[info_part(&earlier)]);
        scene.core.send(&scene.core.write(&earlier, Wire::Udp), Wire::Udp);
        std::thread::sleep(Duration::from_millis(200));
        scene.stack.kill(&["participating"]);
        scene.stack.start(&["participating"]);
        scene.send("alice", later).is_ok();
        // On a slow machine the earlier one gets in first, which does no harm.
        scene.core.response(&earlier);
        assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), standing);
    }
}

#[test]
fn a_second_try_gives_way_to_a_later_request_about_its_own_alert_only() {
    const SUBJECT: &str = "tocsin.v1.controlling.emergency";
    let scene = Scene::start();
    let mut bus = Tap::beside(&scene.stack, SUBJECT);
    for (name, info) in [("alice", raise()), ("alice", cancel()), ("bob", raise()), ("bob", cancel())] {
        scene.send(name, info).is_ok();
    }
    let requests = Vec::from_iter(bus.events().take(4));
    let standing_after_a_second_try_from_just_before = |later: usize| {
        let mut alert = requests[0].clone();
        (alert["key"], alert["is_second_try"]) = (json!(uuid::Uuid::new_v4()), json!(true));
        alert["received_at"] = json!(requests[later]["received_at"].as_i64().unwrap() - 1);
        bus.send(SUBJECT, &alert);
        scene.stack.count("alerts WHERE cancelled_at IS NULL")
    };
    assert_eq!([1, 3].map(standing_after_a_second_try_from_just_before), [0, 1]);
}

#[test]
fn a_cancellation_overtakes_a_finished_batch_that_a_crash_has_brought_back() {
    let scene = Scene::start();
    scene.stack.sql("CREATE TABLE kept (LIKE outbox)");
    scene.stack.sql("CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO kept SELECT OLD.*; RETURN NULL; END'");
    scene.stack.sql("CREATE TRIGGER keep AFTER DELETE ON outbox FOR EACH ROW EXECUTE FUNCTION keep()");
    scene.alice_alerts();
    scene.outbox_drains();
    scene.stack.sql("UPDATE kept SET leased_until = now() + interval '3 s', due_at = now() + interval '3 s'");
    scene.stack.sql("INSERT INTO outbox TABLE kept");
    scene.send("alice", cancel()).is_ok();
    scene.outbox_drains();
    assert_eq!(scene.core.inbox(&public("bob")).last().unwrap().info().alert_ind, Some(false));
}
