//! Adhoc group calls: TS 24.379 17.4.

use serde_json::json;
use tocsin_mcptt::floor::Kind;
use tocsin_mcptt::{GroupId, Info, resource_list, sdp};
use tocsin_sip::{Part, Response};

use crate::harness::*;

pub fn call() -> Info {
    Info::new().session_type("adhoc")
}

pub fn info_of(response: &Response) -> Info {
    bodies(&response.parts().unwrap()).info.unwrap()
}

fn group_of(response: &Response) -> GroupId {
    info_of(response).calling_group_id.unwrap()
}

#[test]
fn a_call_by_list_is_answered_on_the_first_200_and_members_leave_rejoin_and_release() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol, eve] = scene.phones(["alice", "bob", "carol", "eve"]);
    let invite = alice.dials(call(), &[Phone::list(&["bob", "carol", "dave", "nobody"])]);
    let (ringing, to_bob) = (carol.rings(), bob.answers(call().calling_user_id(id("alice")).request_uri(&id("bob"))));
    let answer = alice.outcome(&invite);
    assert_eq!(Some(group_of(&answer)), to_bob.info().calling_group_id);
    assert!(answer.headers.get("Contact").unwrap().contains("isfocus") && to_bob.header("Contact").contains("isfocus"));
    carol.accepts(&ringing);
    // dave may not take part.
    scene.nothing_more_for(&["dave"]);

    bob.leaves();
    let session = alice.dialog.borrow().target.clone();
    eve.outcome(&eve.send(eve.invite_to(&session, call(), &[]))).has_warning(403, 188);
    bob.outcome(&bob.send(bob.invite_to(&session, call(), &[]))).is_ok();
    scene.has_legs(3);
    alice.releases();
    for phone in [&bob, &carol] {
        phone.is_hung_up_on();
    }
    scene.no_call_is_left();
    bob.outcome(&bob.send(bob.invite_to(&session, call(), &[]))).has_warning(404, 137);
    crate::judges::nothing_is_malformed(&scene);
}

#[test]
fn each_refusal_has_its_warning_and_leaves_nothing_behind() {
    let scene = Scene::calls(json!({"adhoc_max_participants": 2}));
    let ([alice, bob, carol], to_bob) = (scene.phones(["alice", "bob", "carol"]), [Phone::list(&["bob"])]);
    let pcmu = Part::new(sdp::CONTENT_TYPE, "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 4000 RTP/AVP 0\r\n");
    let unusable = alice.invite(call(), &[]).with_parts(&[pcmu, info_part(&call()), to_bob[0].clone()]);
    scene.core.exchange(&unusable).says(488, "AMR-WB");
    let mut untagged = alice.invite(call(), &to_bob);
    untagged.headers.remove("Accept-Contact");
    assert_eq!(scene.core.exchange(&untagged).status, 403);
    carol.tries(call(), &to_bob).has_warning(403, 185);
    carol.tries(call().adhoc_emergency_ind(true), &to_bob).is_forbidden_with(Info::new().adhoc_emergency_ind(false));
    alice.tries(call(), &[Phone::list(&["bob", "carol", "eve"])]).has_warning(403, 189);
    alice.tries(call().criteria("role:medic"), &to_bob).has_warning(403, 187);
    alice.tries(call(), &[]).has_warning(403, 187);
    alice.tries(call().criteria("role:astronaut"), &[]).has_warning(403, 187);
    alice.tries(call().adhoc_alert_group_ind(true).request_uri(&group("adhoc-none")), &[]).has_warning(403, 187);
    alice.tries(call().end_to_end_security(true), &to_bob).has_warning(403, 100);
    alice.tries(Info::new().session_type("seance"), &to_bob).has_warning(403, 100);
    let invite = alice.dials(call(), &to_bob);
    bob.rings().answer(486);
    assert_eq!(alice.outcome(&invite).status, 480);
    scene.no_call_is_left();
    assert_eq!(scene.stack.count("adhoc_groups"), 0);

    scene.stack.import(&json!({"service": {"domain": "example.org", "adhoc_calls": false}}));
    alice.tries(call(), &to_bob).has_warning(403, 186);
}

#[test]
fn members_join_and_leave_a_call_by_criteria_as_they_move() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    for (name, metres) in [("alice", 0.0), ("bob", 500.0), ("carol", 5000.0)] {
        scene.moves(name, north(metres));
    }
    alice.calls(call().criteria("near:1000"), &[location_part(north(0.0))], &[&bob]);
    scene.moves("carol", north(900.0));
    carol.answers(call().calling_user_id(id("alice")));
    scene.moves("bob", north(2000.0));
    bob.is_hung_up_on();
    scene.has_legs(2);
}

#[test]
fn an_emergency_call_on_an_alerts_group_reaches_its_members_and_the_alert_outlasts_it() {
    let scene = Scene::calls(json!({}));
    let [alice, carol] = scene.phones(["alice", "carol"]);
    let group = scene.alice_alerts_for("role:medic");
    scene.gets("carol", adhoc(&group, true));
    let invite = alice.dials(call().adhoc_alert_group_ind(true).request_uri(&group).adhoc_emergency_ind(true), &[]);
    let to_carol = carol.answers(call().calling_group_id(&group).adhoc_emergency_ind(true));
    assert_eq!((to_carol.header("Resource-Priority"), group_of(&alice.outcome(&invite))), ("mcpttp.15", group.clone()));
    alice.releases();
    carol.is_hung_up_on();
    scene.no_call_is_left();
    scene.send("alice", cancel_adhoc(&group)).is_ok();
    scene.gets("carol", adhoc(&group, false));
}

#[test]
fn an_unconfirmed_answer_lets_the_caller_talk_and_the_speech_waits_for_the_member() {
    let scene = Scene::calls(json!({}));
    let [mut alice, bob] = scene.phones(["alice", "bob"]);
    alice.own.floor.as_mut().unwrap().implicit_request = true;
    let invite = alice.dials(call(), &[Phone::list(&["bob"])]);
    let ringing = bob.rings();
    ringing.answer_with(183, "P-Answer-State: Unconfirmed\r\n", "");
    assert_eq!(alice.outcome(&invite).headers.get("P-Answer-State"), Some("Unconfirmed"));
    alice.is_told(Kind::Granted);
    (1..=5).for_each(|sequence| alice.says(sequence));
    std::thread::sleep(QUIET);
    bob.accepts(&ringing);
    (1..=5).for_each(|sequence| bob.hears(sequence));
}

#[test]
fn end_to_end_security_names_the_preconfigured_group_to_both_sides() {
    let mut directory = Scene::calls_directory(json!({"adhoc_preconfigured_group": group("other")}));
    directory["groups"][1]["preconfigured_only"] = true.into();
    let scene = Scene::calls_in(&directory);
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let invite = alice.dials(call().end_to_end_security(true), &[Phone::list(&["bob"])]);
    bob.answers(call().preconfigured_group_id(group("other")));
    assert_eq!(info_of(&alice.outcome(&invite)).preconfigured_group_id, Some(group("other")));
    alice.tries(Info::new().session_type("prearranged").request_uri(&group("other")), &[]).has_warning(403, 167);
}

#[test]
fn tng3_and_the_hang_timer_each_end_a_call() {
    for service in [json!({"adhoc_max_call_seconds": 4, "adhoc_hang_seconds": 600}), json!({"adhoc_hang_seconds": 2})] {
        let scene = Scene::calls(service);
        let [alice, bob] = scene.phones(["alice", "bob"]);
        alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
        for phone in [&alice, &bob] {
            phone.is_hung_up_on();
        }
        scene.no_call_is_left();
    }
}

#[test]
fn a_participant_who_may_adds_and_removes_members() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol, eve] = scene.phones(["alice", "bob", "carol", "eve"]);
    alice.calls(call(), &[Phone::list(&["bob", "carol"])], &[&bob, &carol]);
    carol.reinvites(call(), &[Phone::list(&["eve"])]).has_warning(403, 190);
    let change = r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>
        <entry uri="sip:eve@example.org"/><entry uri="sip:bob@example.org;method=BYE"/></list></resource-lists>"#;
    alice.reinvites(call(), &[Part::new(resource_list::CONTENT_TYPE, change)]).is_ok();
    eve.answers(call());
    bob.is_hung_up_on();
    let session = alice.dialog.borrow().target.clone();
    bob.outcome(&bob.send(bob.invite_to(&session, call(), &[]))).has_warning(403, 188);
}

#[test]
fn a_user_at_the_limit_of_calls_may_rejoin_and_make_only_urgent_ones() {
    let mut directory = Scene::calls_directory(json!({}));
    directory["users"][0]["max_calls"] = 1.into();
    let scene = Scene::calls_in(&directory);
    let [alice, bob, eve] = scene.phones(["alice", "bob", "eve"]);
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    alice.tries(call(), &[Phone::list(&["eve"])]).has_warning(486, 103);
    let session = alice.dialog.borrow().target.clone();
    alice.outcome(&alice.send(alice.invite_to(&session, call(), &[]))).is_ok();
    alice.calls(call().imminentperil_ind(true), &[Phone::list(&["eve"])], &[&eve]);
}
