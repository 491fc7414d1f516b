//! Replicas that are told to stop, and calls whose media replica goes.

use rustix::process::Signal;
use serde_json::json;
use tocsin_mcptt::Info;
use tocsin_mcptt::floor::Kind;
use tocsin_sip::Request;

use crate::adhoc_calls::call;
use crate::harness::*;

fn tell_to_stop(stack: &Stack, name: &str) {
    stack.processes[name].signal(Signal::TERM);
    until("it is unready", || (stack.http(name, "/readyz").0 == 503).then_some(()));
}

#[test]
fn an_edge_that_is_told_to_stop_turns_unready_and_serves_on_for_its_delay() {
    let scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_SHUTDOWN_DELAY_SECONDS", "600")]);
    tell_to_stop(&scene.stack, "edge");
    let probe = Request::new("OPTIONS", PARTICIPATING, &public("alice"), PARTICIPATING);
    assert_eq!(scene.core.exchange(&probe).status, 503);
    scene.alice_alerts();
}

#[test]
fn an_edge_that_finishes_its_work_still_passes_an_alert_on() {
    let mut scene = Scene::start();
    // Its attempt at a silent member keeps it there.
    scene.core.behave("carol", Behaviour::Silent);
    scene.send("alice", raise()).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.stack.processes["edge"].signal(Signal::TERM);
    let probe = || Request::new("OPTIONS", PARTICIPATING, &public("alice"), PARTICIPATING);
    until("it stops", || scene.core.exchange(&probe()).headers.get("Retry-After").map(drop));
    scene.send("bob", raise()).is_ok();
    scene.stack.launch("edge-2");
    scene.gets("alice", alert_of("bob"));
}

/// alice and bob are in a call on "media", and "media-2" has started since.
fn in_a_call<'a>(core: &'a Core, stack: &mut Stack) -> [Phone<'a>; 2] {
    let [alice, bob] = ["alice", "bob"].map(|name| Phone::new(core, name));
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    stack.start(&["media-2"]);
    [alice, bob]
}

fn are_moved([alice, bob]: &[Phone; 2]) {
    for phone in [alice, bob] {
        let before = phone.audio.peer_addr().unwrap();
        phone.answers(Info::new());
        assert_ne!(phone.audio.peer_addr().unwrap().ip(), before.ip());
    }
    // The new replica knows bob once it tells him of the floor. What is waiting may be the old one's.
    bob.control.set_nonblocking(true).unwrap();
    while bob.control.recv(&mut [0; 1500]).is_ok() {}
    bob.control.set_nonblocking(false).unwrap();
    bob.is_told(tocsin_mcptt::floor::Kind::Idle);
    bob.takes_the_floor();
    bob.says(7);
    alice.hears(7);
}

fn with_a_second_address() -> Scene {
    let mut scene = Scene::calls(json!({}));
    scene.stack.set("TOCSIN_MEDIA_ADDRESS", "127.0.0.2");
    scene
}

#[test]
fn a_media_replica_that_is_told_to_stop_lets_the_talker_finish_and_hands_the_call_over() {
    let mut scene = with_a_second_address();
    let phones @ [alice, bob] = &in_a_call(&scene.core, &mut scene.stack);
    alice.takes_the_floor();
    tell_to_stop(&scene.stack, "media");
    std::thread::sleep(QUIET);
    alice.says(1);
    bob.hears(1);
    assert!(scene.core.inbox(&public("bob")).is_empty());
    alice.floor(Kind::Release);
    are_moved(phones);
    let process = scene.stack.processes.get_mut("media").unwrap();
    assert!(until("it ends", || process.0.try_wait().unwrap()).success());
    assert!(!scene.stack.log("media").contains("no other replica"));
}

#[test]
fn the_call_of_a_media_replica_that_dies_or_hangs_moves_to_another() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut scene = with_a_second_address();
        let phones = in_a_call(&scene.core, &mut scene.stack);
        phones[0].takes_the_floor();
        scene.stack.processes["media"].signal(signal);
        are_moved(&phones);
    }
}

#[test]
fn a_call_that_no_media_replica_can_take_is_released() {
    let mut scene = Scene::calls(json!({}));
    let [alice, _bob] = in_a_call(&scene.core, &mut scene.stack);
    scene.stack.kill(&["media-2", "media"]);
    alice.is_hung_up_on();
}

#[test]
fn a_member_who_refuses_the_new_address_is_hung_up_on() {
    let mut scene = with_a_second_address();
    let [alice, bob] = in_a_call(&scene.core, &mut scene.stack);
    tell_to_stop(&scene.stack, "media");
    alice.answers(Info::new());
    bob.rings().answer(488);
    bob.is_hung_up_on();
}

#[test]
fn an_edge_that_is_told_to_stop_still_answers_a_call_that_is_ringing() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let (invite, ringing) = (alice.dials(call(), &[Phone::list(&["bob"])]), bob.rings());
    tell_to_stop(&scene.stack, "edge");
    // Longer than it waits for any other work.
    std::thread::sleep(std::time::Duration::from_secs(6));
    bob.accepts(&ringing);
    scene.core.response(&invite).is_ok();
}

#[test]
fn a_new_replica_takes_no_requests_until_it_has_read_the_database() {
    let mut scene = Scene::start();
    let url = scene.stack.settings["TOCSIN_DATABASE_URL"].replace("/postgres", "/template1");
    scene.stack.set("TOCSIN_DATABASE_URL", &url);
    for name in ["participating-2", "controlling-2"] {
        scene.stack.launch(name);
        until("it waits", || {
            (scene.stack.http(name, "/readyz").1 == "waiting for a migrated PostgreSQL\n").then_some(())
        });
    }
    (0..10).for_each(|_| scene.send("alice", raise()).is_ok());
}
