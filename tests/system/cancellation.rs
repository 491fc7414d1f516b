//! TS 24.379 12.1.3.2, on the wire. The controlling service's own tests go through the whole decision table.

use serde_json::json;
use tocsin_mcptt::Info;

use crate::harness::*;

fn in_emergency() -> Scene {
    let scene = Scene::start();
    scene.alice_alerts();
    scene.stack.sql("UPDATE group_states SET version = version + 1, in_emergency = true");
    scene
}

#[test]
fn cancelling_ones_own_alert_tells_every_affiliated_member() {
    let scene = Scene::start();
    scene.alice_alerts();
    scene.send("alice", cancel().client_id("urn:uuid:1")).is_ok();
    for name in ["alice", "bob", "carol"] {
        let expected = cancelled_by("alice").calling_group_id(group("crew")).request_uri(&id(name));
        assert_eq!(scene.gets(name, cancelled_by("alice")).info(), expected);
    }
    assert_eq!(
        scene.gets("alice", receipt(false)).info(),
        receipt(false).request_uri(&id("alice")).client_id("urn:uuid:1")
    );
    scene.nothing_more_for(&["alice", "bob", "carol", "dave"]);
    assert_eq!(scene.stack.sql("SELECT cancelled_by FROM alerts"), [id("alice").as_str()]);
}

#[test]
fn cancelling_anothers_alert_names_its_originator_and_leaves_other_alerts_standing() {
    let scene = Scene::start();
    scene.alice_alerts();
    scene.send("bob", raise()).is_ok();
    scene.send("bob", cancel().originated_by(id("alice"))).is_ok();
    for name in ["alice", "carol"] {
        scene.gets(name, cancelled_by("bob").originated_by(id("alice")));
    }
    scene.gets("bob", receipt(false));
    assert_eq!(scene.stack.sql("SELECT originator FROM alerts WHERE cancelled_at IS NULL"), [id("bob").as_str()]);
}

#[test]
fn cancelling_an_alert_that_is_over_gets_a_receipt_and_disturbs_nobody() {
    let scene = Scene::start();
    scene.send("alice", cancel()).is_ok();
    scene.gets("alice", receipt(false));
    scene.nothing_more_for(&["alice", "bob", "carol"]);
}

#[test]
fn a_member_who_has_left_the_group_still_hears_that_the_alert_is_over() {
    let scene = Scene::start();
    scene.alice_alerts();
    scene.stack.import(&json!({"groups": [group_entry("crew", &["alice"], &["alice"])]}));
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
}

#[test]
fn a_user_who_may_cancel_neither_is_told_that_both_stand() {
    let scene = in_emergency();
    scene.send("carol", cancel().originated_by(id("alice"))).is_forbidden_with(Info::new().alert_ind(true));
    scene
        .send("carol", cancel().emergency_ind(false))
        .is_forbidden_with(Info::new().alert_ind(true).emergency_ind(true));
    scene.nothing_more_for(&["alice", "bob", "carol"]);
}

#[test]
fn a_user_who_may_end_only_the_emergency_ends_only_that() {
    let scene = in_emergency();
    scene.send("dave", cancel().originated_by(id("alice")).emergency_ind(false)).is_ok();
    assert_eq!(scene.gets("bob", Info::new().emergency_ind(false).calling_user_id(id("dave"))).info().alert_ind, None);
    scene.gets("dave", receipt(true).emergency_ind(false));
    assert_eq!(scene.stack.count("group_states WHERE in_emergency"), 0);
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 1);
}

#[test]
fn a_user_who_may_cancel_both_ends_both_in_one_notification() {
    let scene = in_emergency();
    scene.send("alice", cancel().emergency_ind(false)).is_ok();
    scene.gets("bob", cancelled_by("alice").emergency_ind(false));
    scene.gets("alice", receipt(false).emergency_ind(false));
    scene.nothing_more_for(&["bob"]);
    assert_eq!(scene.stack.sql("SELECT emergency_by FROM group_states WHERE NOT in_emergency"), [id("alice").as_str()]);
}
