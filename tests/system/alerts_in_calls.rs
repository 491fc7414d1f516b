//! An alert that comes in an INVITE stands, whatever becomes of its call.

use serde_json::json;
use tocsin_mcptt::Info;
use tocsin_sip::Part;

use crate::group_calls::{call, emergency, start};
use crate::harness::*;

impl Scene {
    #[track_caller]
    fn alices_alert_comes_by_message(&self) {
        assert_eq!(self.gets("carol", alert_of("alice")).position(), Some(north(5.0)));
        self.gets("bob", alert_of("alice"));
        self.gets("alice", receipt(true));
        assert_eq!(self.stack.count("alerts WHERE cancelled_at IS NULL"), 1);
    }
}

fn place() -> [Part; 1] {
    [location_part(north(5.0))]
}

#[test]
fn without_a_media_service_the_alert_goes_by_message_once_and_only_if_it_is_allowed() {
    let scene = Scene::with(";transport=tcp", &Scene::calls_directory(json!({})), &[]);
    let [alice, eve] = scene.phones(["alice", "eve"]);
    eve.tries(emergency(true), &[]).has_warning(403, 120);
    alice.tries(emergency(false), &[]).says(500, "media");
    assert_eq!(scene.stack.count("alerts"), 0);

    let invite = alice.dials(emergency(true), &place());
    alice.outcome(&invite).says(500, "media");
    scene.alices_alert_comes_by_message();
    scene.send("alice", cancel()).is_ok();
    assert!(alice.outcome(&alice.send(invite)).status >= 400);
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 0);
}

#[test]
fn the_alert_of_a_caller_who_has_no_codec_in_common_with_the_call_stands() {
    let scene = Scene::calls(json!({}));
    let [mut alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    bob.calls(call(), &[], &[&carol]);
    alice.rings().answer(486);
    alice.own.formats[0].octet_aligned = false;
    alice.tries(emergency(true), &place()).says(488, "octet-align");
    scene.alices_alert_comes_by_message();
}

#[test]
fn the_alert_of_a_reinvite_that_is_refused_stands() {
    let scene = Scene::calls(json!({}));
    let [mut alice, _bob] = start(&scene, call());
    alice.own.formats[0].octet_aligned = false;
    alice.reinvites(emergency(true), &place()).says(488, "octet-align");
    scene.alices_alert_comes_by_message();
}

#[test]
fn the_alert_of_a_kind_of_call_that_is_not_known_stands() {
    let scene = Scene::calls(json!({}));
    scene.phones(["alice"])[0].tries(emergency(true).session_type("seance"), &place()).has_warning(403, 100);
    scene.alices_alert_comes_by_message();
}

#[test]
fn a_partner_that_has_no_room_for_a_call_is_sent_its_alert() {
    let (controlling, theirs) = ("sip:controlling@partner.example", group("sip:crew@partner.example"));
    let mut directory = Scene::calls_directory(json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let scene = Scene::calls_in(&directory);
    let [alice] = scene.phones(["alice"]);
    let invite = alice.dials(call().request_uri(&theirs).alert_ind(true), &place());
    scene.core.take(controlling, "INVITE", &Info::new().emergency_ind(true).alert_ind(true)).answer(486);
    assert_eq!(alice.outcome(&invite).status, 486);
    assert_eq!(scene.gets(controlling, alert_of("alice").request_uri(&theirs)).position(), Some(north(5.0)));

    // dave may not make an emergency call, and no other can carry his alert.
    scene.phones(["dave"])[0].dials(call().request_uri(&theirs).alert_ind(true), &[]);
    scene.gets(controlling, alert_of("dave"));
    let info = scene.core.take(controlling, "INVITE", &Info::new().calling_user_id(id("dave"))).info();
    assert_eq!((info.alert_ind, info.emergency_ind), (None, None));
}

#[test]
fn indicators_that_do_not_go_together_get_the_most_urgent_call_that_their_user_may_make() {
    let (alerting, in_peril) = (call().alert_ind(true), call().imminentperil_ind(true).alert_ind(false));
    for (asked, told, priority) in [
        (alerting, Info::new().emergency_ind(true).alert_ind(true), "mcpttp.15"),
        (in_peril, Info::new().imminentperil_ind(true), "mcpttp.10"),
        (call().emergency_ind(true).imminentperil_ind(true), Info::new().emergency_ind(true), "mcpttp.15"),
    ] {
        let scene = Scene::calls(json!({}));
        let [alice, bob] = scene.phones(["alice", "bob"]);
        let invite = alice.send(alice.invite(asked, &[]).with_header("Resource-Priority", "mcpttp.15"));
        assert_eq!(bob.answers(told).header("Resource-Priority"), priority);
        alice.outcome(&invite).is_ok();
    }
}

#[test]
fn a_user_who_may_alert_but_not_call_in_an_emergency_gets_an_alert_and_an_ordinary_call() {
    let scene = Scene::calls(json!({}));
    let [bob, carol, dave] = scene.phones(["bob", "carol", "dave"]);
    assert_eq!(carol.tries(call().alert_ind(true), &[]).status, 403);
    let invite = dave.dials(call().alert_ind(true), &[]);
    assert_eq!(bob.answers(Info::new()).info().emergency_ind, None);
    dave.outcome(&invite).is_ok();
    scene.gets("bob", alert_of("dave"));
    scene.gets("dave", receipt(true));
}

#[test]
fn a_dispatcher_who_ends_the_emergency_through_the_api_is_told_in_the_call() {
    let mut scene = Scene::calls(json!({}));
    scene.stack.start(&["api"]);
    let [alice, bob] = start(&scene, emergency(true));
    let path = format!("/v1/alerts/{}/cancellation", scene.items("/v1/alerts")[0]["id"].as_str().unwrap());
    scene.stack.post("api", &path, json!({"user": id("bob"), "end_emergency": true})).has(200, json!({}));
    for phone in [&alice, &bob] {
        phone.answers(Info::new().emergency_ind(false).alert_ind(false));
    }
}

#[test]
fn an_alert_and_its_cancellation_wait_neither_for_the_calls_row_nor_for_its_table() {
    let scene = Scene::calls(json!({}));
    let [_alice, bob] = start(&scene, call());
    let mut operator = scene.stack.locks("SELECT FROM calls FOR UPDATE");
    // The call has a step to store meanwhile.
    bob.send(bob.request("INFO"));
    for _ in 0..2 {
        scene.send("alice", raise()).is_ok();
        scene.gets("carol", alert_of("alice"));
        scene.send("alice", cancel()).is_ok();
        scene.gets("carol", cancelled_by("alice"));
        operator.run("LOCK TABLE calls");
    }
}

#[test]
fn those_who_come_late_to_an_alert_get_it_while_its_calls_row_is_locked() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = start(&scene, call());
    let eve = Phone::new(&scene.core, "eve");
    scene.send("alice", raise()).is_ok();
    ["alice", "bob"].into_iter().for_each(|name| scene.moves(name, north(0.0)));
    let group = scene.alice_alerts_for("near:1000");
    scene.gets("bob", adhoc(&group, true));
    let on_alert = crate::adhoc_calls::call().adhoc_alert_group_ind(true).request_uri(&group);
    Phone::new(&scene.core, "alice").calls(on_alert, &[], &[&Phone::new(&scene.core, "bob")]);

    let operator = scene.stack.locks("SELECT FROM calls FOR UPDATE");
    scene.send("fred", raise()).is_ok();
    scene.gets("fred", alert_of("alice"));
    scene.moves("eve", north(100.0));
    scene.gets("eve", adhoc(&group, true));
    drop((operator, alice, bob));
    eve.answers(crate::adhoc_calls::call());
}

#[test]
fn an_alert_does_not_wait_while_its_groups_call_waits_for_the_media_service() {
    let scene = Scene::calls(json!({}));
    let [alice] = scene.phones(["alice"]);
    scene.stack.processes["media"].signal(rustix::process::Signal::STOP);
    // They take turns, and each waits for the media service in vain. Together that outlasts an alert's deadline.
    let invites = [(); 6].map(|()| alice.dials(call(), &[]));
    let failures = || scene.stack.log("controlling").matches("no media service can take a call").count();
    // Any of them may have the first turn.
    let before = until("one has given up", || Some(failures()).filter(|count| *count > 0));
    scene.send("bob", raise()).is_ok();
    let waited_for = failures() - before;
    assert!(waited_for < 3, "the alert has waited for {waited_for} calls");
    assert_eq!(alice.outcome(&invites[0]).status, 500);
}

#[test]
fn a_caller_whose_alert_is_not_allowed_is_told_so_only_after_the_ack() {
    let mut directory = Scene::calls_directory(json!({}));
    directory["groups"][0]["allow"].as_array_mut().unwrap().retain(|it| it != "emergency-alert");
    let scene = Scene::calls_in(&directory);
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let invite = alice.dials(emergency(true), &[]);
    let ringing = bob.rings();
    assert_eq!(scene.stack.count(r#"calls WHERE state LIKE '%"queue":[{"info"%'"#), 1);
    bob.accepts(&ringing);
    alice.outcome(&invite).has_warning(200, 149);
    alice.gets("INFO", Info::new().emergency_ind(true).alert_ind(false));
}
