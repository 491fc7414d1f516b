//! Prearranged group calls and their emergencies: TS 24.379 10.1.1.4, 12.1.3.2, 12.1.3.3.

use serde_json::json;
use tocsin_mcptt::Info;

use crate::harness::*;

pub fn call() -> Info {
    Info::new().session_type("prearranged").request_uri(&group("crew"))
}

pub fn emergency(with_alert: bool) -> Info {
    call().emergency_ind(true).alert_ind(with_alert)
}

fn says(emergency: bool) -> Info {
    Info::new().emergency_ind(emergency)
}

/// alice and bob are in the call, and carol has declined it.
pub fn start<'a>(scene: &'a Scene, info: Info) -> [Phone<'a>; 2] {
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(info, &[location_part(north(0.0))], &[&bob]);
    carol.rings().answer(486);
    carol.gets("ACK", Info::new());
    [alice, bob]
}

#[test]
fn a_call_is_upgraded_to_peril_then_emergency_and_downgraded() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = start(&scene, call());
    scene.phones(["eve"])[0].tries(call(), &[]).has_warning(403, 120);
    for (asked, told, priority) in [
        (call().imminentperil_ind(true), Info::new().imminentperil_ind(true), "mcpttp.10"),
        (emergency(true), says(true).alert_ind(true).imminentperil_ind(false), "mcpttp.15"),
        (call().emergency_ind(false).alert_ind(false), says(false).alert_ind(false), "mcpttp.0"),
    ] {
        alice.reinvites(asked, &[]).is_ok();
        assert_eq!(bob.answers(told.clone()).header("Resource-Priority"), priority);
        scene.gets("carol", told);
        scene.answers_are_stored();
    }
    scene.nothing_more_for(&["bob", "carol"]);
    alice.leaves();
    bob.is_hung_up_on();
    scene.no_call_is_left();
}

#[test]
fn a_cancellation_reaches_those_in_the_call_and_the_others_in_all_four_cases() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = start(&scene, emergency(true));
    scene.gets("carol", alert_of("alice"));
    let of_alice = cancel().originated_by(id("alice"));

    // Step 1a.
    scene.send("carol", of_alice.clone().emergency_ind(false)).is_forbidden_with(says(true).alert_ind(true));
    // Step 2c.
    scene.send("bob", of_alice.clone()).is_ok();
    for name in ["alice", "bob", "carol"] {
        scene.gets(name, cancelled_by("bob"));
    }
    scene.gets("bob", receipt(false));
    scene.nothing_more_for(&["alice", "bob", "carol"]);

    // Step 1b.
    scene.send("dave", of_alice.clone().emergency_ind(false)).is_ok();
    for phone in [&alice, &bob] {
        assert_eq!(phone.answers(says(false)).header("Resource-Priority"), "mcpttp.0");
    }
    assert_eq!(scene.gets("carol", says(false)).info().alert_ind, None);
    scene.answers_are_stored();

    // Step 2d.
    alice.reinvites(emergency(true), &[]).is_ok();
    bob.answers(says(true).alert_ind(true));
    scene.gets("carol", says(true).alert_ind(true));
    scene.answers_are_stored();
    scene.send("fred", of_alice.emergency_ind(false)).is_ok();
    let over = says(false).alert_ind(false).originated_by(id("alice"));
    for phone in [&alice, &bob] {
        phone.answers(over.clone());
    }
    scene.gets("carol", over);
    scene.nothing_more_for(&["alice", "bob", "carol"]);
}

#[test]
fn a_message_ends_the_emergency_alone_if_its_sender_may() {
    let scene = Scene::calls(json!({}));
    let [alice, _bob] = start(&scene, emergency(false));
    let ending = says(false).request_uri(&group("crew"));
    scene.send("carol", ending.clone()).is_forbidden_with(says(true));
    scene.send("bob", ending).is_ok();
    alice.answers(says(false));
    scene.gets("carol", says(false));
    scene.gets("bob", says(false).emergency_ind_rcvd(true));
}

#[test]
fn an_urgent_call_needs_its_permission_and_an_ordinary_one_a_founded_priority() {
    let scene = Scene::calls(json!({}));
    let [alice, carol] = scene.phones(["alice", "carol"]);
    carol.tries(emergency(false), &[]).is_forbidden_with(says(false).alert_ind(false));
    assert_eq!(
        scene.core.exchange(&alice.invite(call(), &[]).with_header("Resource-Priority", "mcpttp.15")).status,
        403
    );
    scene.no_call_is_left();
}

#[test]
fn an_emergency_call_that_nobody_takes_leaves_only_its_alert() {
    let scene = Scene::calls(json!({"emergency_seconds": 600}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let invite = alice.dials(emergency(true), &[]);
    for phone in [&bob, &carol] {
        phone.rings().answer(486);
    }
    assert_eq!(alice.outcome(&invite).status, 480);
    for name in ["bob", "carol"] {
        scene.gets(name, alert_of("alice"));
    }
    scene.gets("alice", receipt(true));
    scene.no_call_is_left();
}

#[test]
fn an_alert_that_is_cancelled_while_its_invite_rings_is_cancelled_again_after_the_answer() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(emergency(true), &[], &[&bob]);
    let ringing = carol.gets("INVITE", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", Info::new().alert_ind(false));
    carol.accepts(&ringing);
    scene.gets("carol", Info::new().alert_ind(false));
}

#[test]
fn late_comers_join_or_are_invited_and_tng2_ends_the_emergency_but_not_the_call() {
    let scene = Scene::calls(json!({"emergency_seconds": 5}));
    let [alice, bob] = start(&scene, emergency(false));
    let [carol, dave] = scene.phones(["carol", "dave"]);
    carol.tries(call(), &[]).has_warning(200, 123);
    let four = ["alice", "bob", "carol", "dave"].map(id);
    scene.stack.import(&json!({"groups": [{
        "id": group("crew"), "allow": ["emergency-call"],
        "members": four, "affiliated": four,
    }]}));
    dave.answers(Info::new().session_type("prearranged"));
    for phone in [&alice, &bob, &carol] {
        phone.answers(says(false));
    }
    scene.has_legs(4);
}

#[test]
fn an_ordinary_call_with_alert_ind_false_cancels_nothing() {
    let scene = Scene::calls(json!({}));
    scene.alice_alerts();
    let _call = start(&scene, call().alert_ind(false).emergency_ind(false));
    scene.nothing_more_for(&["bob", "carol"]);
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 1);
}

#[test]
fn an_offer_without_floor_control_is_answered_without_and_a_restart_moves_no_deadline() {
    let mut scene = Scene::calls(json!({"emergency_seconds": 600}));
    let [mut alice, bob] = scene.phones(["alice", "bob"]);
    alice.own.floor = None;
    let invite = alice.dials(emergency(false), &[]);
    bob.answers(Info::new());
    let answer = scene.core.response(&invite);
    assert_eq!(bodies(&answer.parts().unwrap()).sdp.unwrap().unwrap().floor, None);
    alice.send(tocsin_sip::Dialog::answered(&answer).request("ACK", 1));

    let stored = |scene: &Scene, path: &str| {
        scene.stack.sql(&format!("SELECT jsonb_path_query(state::jsonb, '{path}')::text FROM calls"))
    };
    let deadlines = |scene: &Scene| [stored(scene, "$.tng2"), stored(scene, "$.legs[*].timer.due_at")].concat();
    let (before, reminder) = (deadlines(&scene), stored(&scene, "$.session.remind_at"));
    scene.stack.kill(&["controlling", "edge"]);
    scene.stack.start(&["controlling", "edge"]);
    until("the call has been written again", || (stored(&scene, "$.session.remind_at") != reminder).then_some(()));
    assert_eq!((before.len(), deadlines(&scene)), (3, before));
}
