//! The promises: a 200 means stored, everyone is reached, the last word wins, and a repeat is one request.

use rustix::process::Signal;
use serde_json::json;
use tocsin_mcptt::Info;

use crate::harness::Behaviour::{Answers, Silent};
use crate::harness::*;

const SERVICES: [&str; 3] = ["edge", "participating", "controlling"];

/// alice raises an alert that bob misses, and gives his first copy.
pub fn alert_that_bob_misses(scene: &Scene, behaviour: Behaviour) -> Received {
    scene.core.behave("bob", behaviour);
    scene.send("alice", raise()).is_ok();
    scene.gets("carol", alert_of("alice"));
    scene.core.missed("bob", 1).remove(0)
}

#[test]
fn a_member_who_refuses_is_tried_again_and_the_others_are_not() {
    let scene = Scene::start();
    alert_that_bob_misses(&scene, Answers(480));
    scene.core.missed("bob", 3);
    scene.core.behave("bob", Answers(200));
    scene.gets("bob", alert_of("alice"));
    scene.outbox_drains();
    scene.nothing_more_for(&["bob", "carol"]);
}

#[test]
fn a_member_who_is_silent_over_tcp_is_tried_again() {
    let scene = Scene::start();
    alert_that_bob_misses(&scene, Silent);
    scene.core.behave("bob", Answers(200));
    scene.gets("bob", alert_of("alice"));
    scene.nothing_more_for(&["carol"]);
}

#[test]
fn a_member_is_tried_at_once_on_registering_or_on_getting_a_binding() {
    let mut directory = directory();
    directory["users"][2].as_object_mut().unwrap().remove("public_identity");
    let scene = Scene::with(";transport=tcp", &directory, &[]);
    scene.core.behave("bob", Answers(480));
    scene.send("alice", raise()).is_ok();
    let put_off = || {
        let query =
            "UPDATE outbox SET due_at = now() + '1 hour' WHERE failures > 0 AND leased_until < now() RETURNING ''";
        until("the next retry is put off", || scene.stack.sql(query).pop());
    };

    put_off();
    scene.core.behave("bob", Answers(200));
    let mut register = request("REGISTER", PARTICIPATING, "sip:scscf.ims.example.org", &[]);
    register.headers.set("To", format!("<{}>", public("bob")));
    scene.core.exchange(&register).is_ok();
    scene.gets("bob", alert_of("alice"));

    put_off();
    scene.stack.import(&json!({"users": [user("carol", &[])]}));
    scene.gets("carol", alert_of("alice"));
}

#[test]
fn a_cancelled_alert_is_no_longer_retried_but_its_cancellation_is() {
    let scene = Scene::start();
    alert_that_bob_misses(&scene, Answers(480));
    scene.send("alice", cancel()).is_ok();
    until("bob misses the cancellation", || {
        scene.core.missed("bob", 1).pop().filter(|last| last.info().alert_ind == Some(false))
    });
    scene.core.behave("bob", Answers(200));
    scene.gets("bob", cancelled_by("alice"));
    scene.outbox_drains();
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_cancellation_is_given_up_after_the_stated_time_but_an_alert_is_not() {
    let scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_CANCELLATION_RETRY_SECONDS", "1")]);
    alert_that_bob_misses(&scene, Answers(480));
    scene.core.missed("bob", 4);
    scene.send("alice", cancel()).is_ok();
    scene.outbox_drains();
}

#[test]
fn a_cancellation_waits_for_an_unanswered_alert_of_that_member_only() {
    let scene = Scene::with(";transport=udp", &directory(), &[]);
    alert_that_bob_misses(&scene, Silent);
    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", cancelled_by("alice"));
    assert!(scene.core.missed("bob", 1).iter().all(|missed| missed.info().alert_ind == Some(true)));
    scene.core.behave("bob", Answers(200));
    scene.gets("bob", cancelled_by("alice"));
    let copies_before = scene.core.inbox(&public("bob")).len();
    scene.outbox_drains();
    assert_eq!(scene.core.inbox(&public("bob")).len(), copies_before);
}

#[test]
fn a_cancellation_that_a_paused_service_kept_back_does_not_end_a_later_alert() {
    let mut scene = Scene::start();
    scene.stack.processes["controlling"].signal(Signal::STOP);
    assert_eq!(scene.send("alice", cancel()).status, 500);
    scene.stack.launch("controlling-2");
    until("the alert is accepted", || scene.send("alice", raise()).is_success().then_some(()));
    scene.stack.processes["controlling"].signal(Signal::CONT);
    until("the cancellation is dropped", || scene.stack.log("controlling").contains("is stale").then_some(()));
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 1);
}

#[test]
fn a_user_who_leaves_the_group_is_no_longer_owed_its_alert_until_they_return() {
    let scene = Scene::start();
    alert_that_bob_misses(&scene, Answers(480));
    scene.send("dave", raise()).is_ok();
    scene.stack.import(&json!({"groups": [group_entry("crew", &["alice"], &["alice"])]}));
    scene.outbox_drains();
    scene.core.behave("bob", Answers(200));
    scene.stack.import(&directory());
    scene.gets("bob", alert_of("alice"));
    assert_eq!(scene.stack.count("group_affiliations") + scene.stack.count("user_affiliations"), 0);
}

#[test]
fn an_alert_that_turns_up_after_all_is_followed_by_its_cancellation_again() {
    let scene = Scene::start();
    let lost = alert_that_bob_misses(&scene, Silent);
    scene.send("alice", cancel()).is_ok();
    scene.core.behave("bob", Answers(200));
    scene.gets("bob", cancelled_by("alice"));
    lost.answer(200);
    scene.gets("bob", Info::new().alert_ind(false).originated_by(id("alice")));
}

#[test]
fn an_alert_that_a_paused_service_kept_back_is_dropped_once_cancelled() {
    let mut scene = Scene::start();
    scene.core.behave("bob", Answers(480));
    scene.send("alice", raise()).is_ok();
    // The retry gets stuck in the first replica, and a second takes the cancellation.
    scene.core.missed("bob", 1);
    scene.stack.processes["participating"].signal(Signal::STOP);
    until("a retry is under way", || scene.stack.sql("SELECT '' FROM outbox WHERE attempt > 2").pop());
    scene.stack.launch("participating-2");
    scene.core.behave("bob", Answers(200));
    // Each try has an even chance of going to the paused replica.
    assert!((0..30).any(|_| scene.send("alice", cancel()).is_success()));
    scene.gets("bob", cancelled_by("alice"));
    let copies_before = scene.core.inbox(&public("bob")).len();
    scene.stack.processes["participating"].signal(Signal::CONT);
    scene.outbox_drains();
    std::thread::sleep(QUIET);
    assert!(scene.core.inbox(&public("bob"))[copies_before..].iter().all(|late| late.info().alert_ind == Some(false)));
}

#[test]
fn a_burst_of_alerts_and_cancellations_through_two_replicas_ends_on_its_last_word() {
    let mut scene = Scene::start();
    scene.stack.start(&["edge-2", "participating-2", "controlling-2"]);
    std::thread::scope(|threads| {
        for (name, rounds) in [("alice", 41), ("bob", 40)] {
            let scene = &scene;
            threads.spawn(move || {
                (0..rounds).for_each(|round| scene.send(name, raise().alert_ind(round % 2 == 0)).is_ok())
            });
        }
    });
    scene.outbox_drains();
    let heard: Vec<Info> = scene.core.inbox(&public("carol")).iter().map(Received::info).collect();
    let last_word = |name| heard.iter().rfind(|info| info.calling_user_id == Some(id(name))).unwrap().alert_ind;
    assert_eq!((last_word("alice"), last_word("bob")), (Some(true), Some(false)));
    assert_eq!(scene.stack.count("alerts"), 41);
}

#[test]
fn an_accepted_alert_survives_the_death_of_everything() {
    let mut scene = Scene::start();
    alert_that_bob_misses(&scene, Silent);
    scene.stack.kill(&["postgres", "edge", "participating", "controlling", "nats"]);
    scene.core.behave("bob", Answers(200));
    scene.stack.start(&["edge", "participating", "controlling", "postgres", "nats"]);
    scene.gets("bob", alert_of("alice"));
}

#[test]
fn there_is_no_200_while_anything_that_stores_the_alert_is_away() {
    let mut scene = Scene::start();
    for absent in ["postgres", "nats", "controlling", "participating"] {
        scene.stack.kill(&[absent]);
        let response = scene.send("alice", raise());
        assert_eq!((response.status, response.headers.get("Retry-After")), (500, Some("1")), "without {absent}");
        scene.stack.start(&[absent]);
    }
    until("alerts are accepted again", || scene.send("alice", raise()).is_success().then_some(()));
}

#[test]
fn a_repeated_request_is_one_request_on_another_edge_and_after_a_restart() {
    let mut scene = Scene::start();
    let original = message("alice", &[info_part(&raise())]);
    scene.core.exchange(&original).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
    scene.outbox_drains();

    scene.stack.kill(&SERVICES);
    scene.stack.start(&["edge-2", "participating", "controlling"]);
    scene.core.edge = scene.stack.sip("edge-2");
    scene.core.exchange_over(&original, Wire::Udp).is_ok();
    scene.nothing_more_for(&["bob"]);
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 0);
}

#[test]
fn a_cancellation_waits_for_an_alert_whose_edge_died_with_it_and_is_sent_again_in_case_that_came_late() {
    let mut scene = Scene::start();
    alert_that_bob_misses(&scene, Silent);
    scene.stack.kill(&["edge"]);
    scene.core.behave("bob", Answers(200));
    scene.stack.start(&["edge"]);
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    std::thread::sleep(2 * QUIET);
    assert!(scene.core.inbox(&public("bob")).iter().all(|it| it.info().alert_ind == Some(true)));

    // By now, nothing that the first edge has sent can still arrive.
    scene.stack.sql("UPDATE edges SET seen_at = seen_at - interval '1 minute'");
    scene.gets("bob", cancelled_by("alice"));
    scene.outbox_drains();
    assert!(!scene.stack.sql("UPDATE doubts SET due_at = now() RETURNING ''").is_empty());
    scene.gets("bob", Info::new().alert_ind(false).originated_by(id("alice")));
    until("no recheck is left", || (scene.stack.count("doubts") == 0).then_some(()));
}

#[test]
fn a_cancellation_does_not_wait_for_an_alert_that_was_lost_before_it_reached_an_edge() {
    let mut scene = Scene::start();
    let mut lost = Tap::beside(&scene.stack, "tocsin.v1.participating.deliver");
    scene.core.behave("bob", Answers(480));
    scene.send("alice", raise()).is_ok();
    scene.stack.kill(&["participating"]);
    lost.events().find(|event| event["attempt"]["ticket"]["attempt"].as_i64() > Some(2)).unwrap();
    scene.core.behave("bob", Answers(200));
    scene.stack.start(&["participating"]);
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
}

#[test]
fn any_request_of_a_members_ends_their_wait_for_the_next_retry() {
    let scene = Scene::adhoc(&directory(), &[]);
    alert_that_bob_misses(&scene, Answers(480));
    // alice's own request has been noticed by then.
    scene.core.missed("bob", 3);
    let put_off = "UPDATE outbox SET due_at = now() + '1 hour' WHERE leased_until < now() RETURNING ''";
    until("the next retry is put off", || scene.stack.sql(put_off).pop());
    scene.core.behave("bob", Answers(200));
    scene.moves("bob", north(0.0));
    scene.gets("bob", alert_of("alice"));
}
