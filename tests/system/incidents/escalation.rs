//! An incident that nobody takes is made known to more people, and a button test becomes a real alert.

use serde_json::json;
use tocsin_mcptt::Info;

use super::start_with;
use crate::group_calls::{self, emergency};
use crate::harness::*;

/// After an hour eve is alerted, and after two fred.
fn start() -> Scene {
    let step = |hours: u32, name| json!({"after_seconds": hours * 3600, "criteria": format!("user:{}", id(name))});
    start_with(|directory| {
        directory["service"]["escalation"] = json!([step(1, "eve"), step(2, "fred")]);
        directory["groups"][2]["allow"] = json!(["emergency-alert"]);
        directory["groups"][2]["escalation"] = json!([]);
    })
}

fn step_of(name: &str, stands: bool) -> Info {
    let info = Info::new().adhoc_alert_ind(stands);
    if stands { info.calling_user_id(id(name)) } else { info }
}

impl Scene {
    /// Moves every incident's start and deadline back.
    fn time_passes(&self, interval: &str) {
        let query =
            "UPDATE handling SET (since, due_at, version) = (since - $1, due_at - $1, version + 1) RETURNING ''";
        self.stack.sql(&query.replace("$1", &format!("interval '{interval}'")));
    }

    fn deadline_is_set(&self) {
        until("it has a deadline", || (self.stack.count("handling WHERE due_at > now() + '10 s'") > 0).then_some(()));
    }
}

#[test]
fn each_step_happens_once_across_crashes_and_replicas_and_ends_with_its_incident() {
    let mut scene = start();
    scene.send_from("alice", raise(), north(7.0)).is_ok();
    let alert = scene.incident(json!({"delivered": 2}));
    scene.deadline_is_set();
    scene.nothing_more_for(&["eve", "fred"]);
    scene.stack.kill(&["controlling"]);
    scene.time_passes("61 minutes");
    scene.stack.start(&["controlling", "controlling-2"]);
    let told = scene.gets("eve", step_of("alice", true).mc_org(ORGANIZATION.trim()));
    assert_eq!(told.position(), Some(north(7.0)));
    scene.deadline_is_set();
    scene.nothing_more_for(&["eve", "fred"]);
    scene.time_passes("1 hour");
    scene.gets("fred", step_of("alice", true));
    scene.incident(json!({"id": alert["id"], "escalation_steps": 2}));
    assert_eq!(scene.items("/v1/alerts").len(), 1);

    // The duty officer knows only the adhoc alert.
    let hers = scene.sees(
        &format!("/v1/alerts?group={}", told.info().calling_group_id.unwrap()),
        json!({"escalation_of": alert["id"]}),
    );
    scene.does("eve", &hers, "acknowledgement", json!({})).has(200, json!({"handling": "taken"}));
    scene.incident(json!({"id": alert["id"], "handler": id("eve")}));
    scene.gets("alice", receipt(true));
    scene.send("bob", cancel().originated_by(id("alice"))).is_ok();
    ["eve", "fred"].iter().for_each(|name| drop(scene.gets(name, step_of("alice", false).originated_by(id("alice")))));
    scene.gets("alice", cancelled_by("bob"));
    scene.nothing_more_for(&["alice", "eve", "fred"]);
    until("the steps are over", || {
        (scene.stack.count("escalations WHERE NOT is_over") + scene.stack.count("adhoc_groups") == 0).then_some(())
    });
    let report = scene.report(&alert);
    assert!(holds(&report, &json!({"totals": {"owed": 4, "reached": 4, "not_told_of_end": 0}})), "{report}");
    assert!(holds(&report["members"][3], &json!({"user": id("fred"), "step": 2})), "{report}");
    assert_eq!(scene.story(&alert).iter().filter(|action| action.starts_with("escalat")).count(), 4);
}

#[test]
fn neither_a_taken_alert_nor_an_order_nor_one_on_a_group_without_steps_escalates() {
    let scene = start();
    scene.alice_alerts();
    scene.does("bob", &scene.incident(json!({})), "acknowledgement", json!({})).has(200, json!({}));
    let order = json!({"user": id("bob"), "criteria": "role:nobody", "kind": "order", "text": "Stand by"});
    scene.stack.post("api", "/v1/alerts", order).has(201, json!({}));
    scene.send("alice", raise().request_uri(&group("quiet"))).is_ok();
    scene.time_passes("3 hours");
    until("all have been looked at", || (scene.stack.count("handling WHERE due_at IS NOT NULL") == 0).then_some(()));
    assert_eq!(scene.stack.count("escalations"), 0);

    // Steps that a group is given later count for an alert that stands.
    let steps = json!({"allow": ["emergency-alert"], "escalation": [{"after_seconds": 60, "criteria": "medic"}]});
    scene.put(&format!("/v1/groups/{}", group("quiet")), steps).has(200, json!({}));
    scene.gets("carol", step_of("alice", true));
}

#[test]
fn the_first_step_comes_at_once_if_there_is_nobody_to_tell_or_nobody_can_be_reached() {
    let scene = start();
    let because = |reason: &str| {
        scene.sees("/v1/audit", json!({"detail": format!("step 1, because {reason}: user:{}", id("eve"))}))
    };
    scene.send("alice", raise().request_uri(&group("other"))).is_ok();
    scene.gets("eve", step_of("alice", true));
    because("there is nobody to tell");

    ["alice", "carol"].iter().for_each(|name| scene.core.behave(name, Behaviour::Answers(480)));
    scene.send("bob", raise()).is_ok();
    scene.gets("eve", step_of("bob", true));
    because("nobody can be reached");
    scene.send("fred", Info::new().adhoc_alert_ind(true).criteria("role:nobody")).is_ok();
    scene.gets("eve", step_of("fred", true));
    assert_eq!(scene.stack.count("escalations"), 3);
}

#[test]
fn an_emergency_without_an_alert_escalates_too() {
    let scene = start();
    let [alice, _bob] = group_calls::start(&scene, emergency(false));
    scene.deadline_is_set();
    scene.time_passes("1 hour");
    scene.gets("eve", step_of("alice", true));
    alice.reinvites(group_calls::call().emergency_ind(false), &[]).is_ok();
    scene.gets("eve", step_of("alice", false));
}

#[test]
fn a_call_for_help_that_has_failed_escalates_at_once_and_until_it_is_closed() {
    let scene = start();
    scene.stack.import(&json!({"partners": [{"domain": "partner.example"}]}));
    scene.core.behave("sip:controlling@partner.example", Behaviour::Answers(503));
    assert_eq!(scene.send("bob", raise().request_uri(&group("sip:crew@partner.example"))).status, 500);
    scene.gets("eve", step_of("bob", true));

    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let invite = alice.dials(emergency(false), &[]);
    [bob, carol].iter().for_each(|phone| phone.rings().answer(480));
    assert_eq!(alice.outcome(&invite).status, 480);
    scene.gets("eve", step_of("alice", true));
    scene.nothing_more_for(&["eve"]);
    let failed = scene.incident(json!({"kind": "emergency", "state": "cancelled"}));
    scene.does("bob", &failed, "closure", json!({"outcome": "real"})).has(200, json!({}));
    scene.gets("eve", step_of("alice", false).calling_user_id(id("alice")));
}

#[test]
fn a_step_that_would_alert_nobody_by_mistake_is_refused_and_so_is_removing_what_it_names() {
    let scene = start();
    let with = |steps| scene.put(&format!("/v1/groups/{}", group("other")), json!({"escalation": steps}));
    let step = |seconds: u32, criteria: &str| json!({"after_seconds": seconds, "criteria": criteria});
    with(json!([step(5, "area:nowhere")])).names(409, "area:nowhere");
    with(json!([step(5, "near:")])).has(400, json!({"field": "escalation[0].criteria"}));
    with(json!([step(5, "medic"), step(4, "medic")])).has(400, json!({"field": "escalation[1].after_seconds"}));
    scene.stack.call("api", "DELETE", &format!("/v1/users/{}", id("eve")), b"").names(409, "escalation");
}

#[test]
fn a_button_test_goes_only_to_the_control_room_and_is_real_unless_it_is_cancelled_in_time() {
    let scene = start();
    let path = format!("/v1/users/{}/button-test", id("alice"));
    let is_set = || assert!(scene.put(&path, json!({})).body["button_test_until"].is_string());
    is_set();
    scene.stack.shows("controlling", "tocsin_button_tests", 1);
    scene.send("alice", raise()).is_ok();
    scene.gets("alice", receipt(true));
    scene.incident(json!({"kind": "test", "state": "active", "recipients": 0}));
    scene.send("alice", cancel()).is_ok();
    scene.gets("alice", receipt(false));
    scene.nothing_more_for(&["bob", "carol", "eve"]);

    // It was for one alert only, and can be taken back.
    for _ in 0..2 {
        scene.alice_alerts();
        scene.send("alice", cancel()).is_ok();
        ["bob", "carol"].iter().for_each(|name| drop(scene.gets(name, cancelled_by("alice"))));
        is_set();
        assert_eq!(scene.stack.call("api", "DELETE", &path, b"").status, 204);
    }

    for (info, told) in
        [(raise(), alert_of("alice")), (Info::new().adhoc_alert_ind(true).criteria("medic"), step_of("alice", true))]
    {
        is_set();
        scene.send("alice", info).is_ok();
        let test = scene.incident(json!({"kind": "test", "state": "active"}));
        scene.does("bob", &test, "acknowledgement", json!({})).has(200, json!({}));
        let is_waiting =
            format!("handling WHERE due_at > now() + '10 s' AND incident_id = '{}'", test["id"].as_str().unwrap());
        until("it has a deadline", || (scene.stack.count(&is_waiting) > 0).then_some(()));
        scene.nothing_more_for(&["carol"]);
        scene.time_passes("30 seconds");
        scene.gets("carol", told);
        scene.incident(json!({"id": test["id"], "kind": "distress", "handling": "new", "presses": 1}));
    }
    scene.put(&path, json!({"seconds": 601})).has(400, json!({"field": "seconds"}));
}
