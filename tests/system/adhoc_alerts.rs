//! TS 24.379 12.1A within one system.

use rustix::process::Signal;
use serde_json::json;
use tocsin_mcptt::{Exchange, GroupId, Info};

use crate::harness::*;

fn start() -> Scene {
    Scene::adhoc(&directory(), &[])
}

fn raise_for(criteria: &str) -> Info {
    Info::new().adhoc_alert_ind(true).criteria(criteria)
}

fn change(group: &GroupId, criteria: &str) -> Info {
    raise_for(criteria).request_uri(group).req_type(Exchange::ChangeCriteria)
}

#[test]
fn those_who_match_are_told_who_where_and_why_and_the_receipt_names_the_group() {
    let scene = start();
    let request = message(
        "alice",
        &[info_part(&raise_for("medic").client_id("c").additional_information("smoke")), location_part(north(0.0))],
    );
    for _ in 0..2 {
        assert_eq!(scene.core.exchange(&request).body, "");
    }
    let receipt = scene.gets("alice", Info::new()).info();
    let group = receipt.calling_group_id.clone().unwrap();
    assert_eq!(
        receipt,
        adhoc(&group, true).adhoc_alert_ind_rcvd(true).client_id("c").criteria("medic").request_uri(&id("alice"))
    );
    let notice = scene.gets("carol", Info::new());
    let expected = adhoc(&group, true)
        .calling_user_id(id("alice"))
        .request_uri(&id("carol"))
        .mc_org(ORGANIZATION)
        .criteria("medic");
    assert_eq!((notice.info(), notice.position()), (expected.additional_information("smoke"), Some(north(0.0))));
    scene.nothing_more_for(&["alice", "bob", "carol"]);
}

#[test]
fn members_come_and_go_as_they_move_and_do_not_flap_at_the_edge() {
    let scene = start();
    scene.moves("bob", north(1020.0));
    let group = scene.alice_alerts_for("near:1000");
    scene.nothing_more_for(&["bob"]);
    for _ in 0..2 {
        scene.moves("bob", north(990.0));
        scene.gets("bob", adhoc(&group, true));
        scene.moves("bob", north(1030.0));
        scene.nothing_more_for(&["bob"]);
        scene.moves("bob", north(1070.0));
        scene.gets("bob", adhoc(&group, false).calling_user_id(id("alice")));
    }
}

#[test]
fn near_moves_with_the_originator_and_a_circle_does_not() {
    let scene = start();
    scene.moves("bob", north(100.0));
    scene.moves("carol", north(9000.0));
    let (near, fixed) = (scene.alice_alerts_for("near:1000"), scene.alice_alerts_for("circle:-33/-70/1000"));
    scene.gets("bob", adhoc(&near, true));
    scene.gets("bob", adhoc(&fixed, true));
    scene.moves("alice", north(9100.0));
    scene.gets("bob", adhoc(&near, false));
    scene.gets("carol", adhoc(&near, true));
    scene.nothing_more_for(&["bob", "carol"]);
}

#[test]
fn an_affiliation_a_binding_a_role_and_an_area_each_change_the_members() {
    let scene = start();
    let square = |south: f64| {
        let ring = [[-70.1, south], [-69.9, south], [-69.9, south + 0.1], [-70.1, south + 0.1]];
        json!({"type": "Feature", "properties": {"Name": "Old Town"}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
    };
    scene.stack.import(&square(0.0));
    scene.stack.import(&json!({"users": [{"id": id("zed"), "role": "medic"}]}));
    scene.moves("eve", north(0.0));
    let group = scene.alice_alerts_for("medic, area:old town, affiliated:sip:other@example.org");
    scene.gets("carol", adhoc(&group, true));

    scene.send("fred", raise().request_uri(&self::group("other"))).is_ok();
    scene.gets("fred", adhoc(&group, true));
    scene.stack.import(&json!({"users": [medic("zed"), user("carol", &[])]}));
    scene.gets("zed", adhoc(&group, true));
    scene.gets("carol", adhoc(&group, false));
    scene.nothing_more_for(&["eve"]);
    scene.stack.import(&square(-33.05));
    scene.gets("eve", adhoc(&group, true));
}

#[test]
fn new_criteria_release_some_alert_others_and_leave_the_rest_alone() {
    let scene = start();
    scene.moves("eve", north(10.0));
    let group = scene.alice_alerts_for("medic, near:100");
    scene.gets("carol", adhoc(&group, true));
    scene.gets("eve", adhoc(&group, true));
    scene.send("dave", change(&group, "x")).is_forbidden_with(Info::new().adhoc_alert_ind(true));
    scene.send("alice", change(&group, "near:")).has_warning(403, 187);
    scene.send("alice", change(&self::group("adhoc-0"), "x")).has_warning(403, 195);

    let criteria = "near:100, member:sip:other@example.org";
    scene.send("alice", change(&group, criteria)).is_ok();
    scene.gets("alice", adhoc(&group, true).resp_type(Exchange::ChangeCriteria).criteria(criteria));
    scene.gets("carol", adhoc(&group, false));
    scene.gets("fred", adhoc(&group, true).criteria(criteria));
    scene.nothing_more_for(&["alice", "eve"]);
}

#[test]
fn a_cancellation_tells_every_member_stops_determination_and_forgets_the_group() {
    let scene = start();
    let group = scene.alice_alerts_for("medic, near:1000");
    scene.gets("carol", adhoc(&group, true));
    scene.send("carol", cancel_adhoc(&group)).is_forbidden_with(Info::new().adhoc_alert_ind(true));

    scene.send("bob", cancel_adhoc(&group).client_id("b")).is_ok();
    for name in ["alice", "carol"] {
        scene.gets(name, adhoc(&group, false).calling_user_id(id("bob")).originated_by(id("alice")));
    }
    scene.gets("bob", adhoc(&group, false).adhoc_alert_ind_rcvd(true).client_id("b"));
    scene.moves("eve", north(1.0));
    until("nothing is left", || {
        (scene.stack.count("adhoc_groups") + scene.stack.count("determinations") == 0).then_some(())
    });

    scene.send("alice", cancel_adhoc(&group)).is_ok();
    scene.gets("alice", adhoc(&group, false).adhoc_alert_ind_rcvd(true));
    scene.send("alice", cancel_adhoc(&self::group("adhoc-0"))).has_warning(403, 195);
    scene.send("alice", cancel_adhoc(&self::group("crew"))).has_warning(403, 195);
    scene.nothing_more_for(&["alice", "carol", "eve"]);
}

#[test]
fn criteria_that_cannot_be_evaluated_get_187_and_the_operator_is_told_why() {
    let scene = start();
    scene.send("carol", raise_for("medic")).is_forbidden_with(Info::new().adhoc_alert_ind(false));
    for (criteria, cause) in [
        ("", "no criteria"),
        ("near:soon", "not a number"),
        ("near:10", "position"),
        ("area:moon", "no area"),
        ("member:sip:none@example.org", "no group"),
        (&"x".repeat(20_000), "4096 bytes"),
    ] {
        scene.send("alice", raise_for(criteria)).has_warning(403, 187);
        assert!(scene.stack.log("controlling").contains(cause), "{cause}");
    }
    assert_eq!(scene.stack.count("alerts"), 0);
}

#[test]
fn an_alert_that_is_raised_while_determination_is_away_goes_out_when_it_is_back() {
    let mut scene = start();
    scene.moves("bob", north(10.0));
    until("the position is stored", || (scene.stack.count("positions") == 1).then_some(()));
    scene.stack.kill(&["determination"]);
    assert_eq!(scene.core.exchange(&message("eve", &[location_part(north(0.0))])).status, 500);
    let group = scene.alice_alerts_for("near:100");
    scene.stack.start(&["determination"]);
    scene.gets("bob", adhoc(&group, true));
}

#[test]
fn matches_that_change_while_the_controlling_function_is_away_are_not_lost() {
    let mut scene = start();
    let group = scene.alice_alerts_for("near:100");
    scene.stack.kill(&["controlling"]);
    scene.moves("bob", north(10.0));
    until("the match is stored", || (scene.stack.count("determinations WHERE members <> '{}'") == 1).then_some(()));
    scene.stack.start(&["controlling"]);
    scene.gets("bob", adhoc(&group, true));
}

#[test]
fn replicas_share_the_criteria_and_take_over_from_one_that_hangs_or_dies() {
    let mut scene = start();
    scene.stack.start(&["determination-2"]);
    let groups: Vec<GroupId> = (0..24).map(|_| scene.alice_alerts_for("near:1000")).collect();
    let owners = |scene: &Scene, count| {
        until("the work is shared out", || {
            (scene.stack.count("(SELECT DISTINCT owner FROM determinations) owners") == count).then_some(())
        });
    };
    let bob_moves = |scene: &Scene, metres: f64| {
        until("the report is taken", || {
            scene.core.exchange(&message("bob", &[location_part(north(metres))])).is_success().then_some(())
        });
        groups.iter().for_each(|group| drop(scene.gets("bob", adhoc(group, metres < 1000.0))));
    };
    owners(&scene, 2);
    bob_moves(&scene, 0.0);

    scene.stack.processes["determination"].signal(Signal::STOP);
    owners(&scene, 1);
    bob_moves(&scene, 5000.0);
    scene.stack.processes["determination"].signal(Signal::CONT);
    owners(&scene, 2);
    scene.nothing_more_for(&["bob"]);

    scene.stack.kill(&["determination-2"]);
    bob_moves(&scene, 0.0);
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_change_to_near_is_refused_until_the_originators_position_is_known() {
    let scene = start();
    scene.send("alice", raise_for("medic")).is_ok();
    let group = scene.gets("carol", Info::new()).info().calling_group_id.unwrap();
    scene.send_from("bob", change(&group, "near:100"), north(0.0)).has_warning(403, 187);
    scene.moves("alice", north(10.0));
    scene.send("bob", change(&group, "near:100")).is_ok();
    scene.gets("bob", adhoc(&group, true).criteria("near:100").calling_user_id(id("alice")));
}

#[test]
fn a_crash_just_after_someone_has_entered_does_not_release_them() {
    let mut scene = start();
    scene.moves("bob", north(5000.0));
    let group = scene.alice_alerts_for("near:1000");
    until("the positions are stored", || (scene.stack.count("positions") == 2).then_some(()));
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
    scene.stack.kill(&["determination"]);
    scene.stack.start(&["determination"]);
    scene.moves("eve", north(10.0));
    scene.gets("eve", adhoc(&group, true));
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn the_cancellation_of_a_very_large_alert_is_accepted_before_its_notifications_are_written_and_outlives_a_crash() {
    let mut scene = Scene::adhoc(&directory(), &[]);
    let group = scene.alice_alerts_for("medic");
    scene.gets("carol", adhoc(&group, true));
    // Its other recipients have since gone from the directory.
    scene.stack.kill(&["determination"]);
    let others = "ARRAY(SELECT 'sip:x' || md5(n::text) || '@example.org' FROM generate_series(1, 4000) n ORDER BY 1)";
    scene.stack.sql(&format!("UPDATE alerts SET recipients = recipients || {others}"));
    scene.stack.sql("ALTER TABLE unannounced_ends ALTER due_at SET DEFAULT 'infinity'");
    scene.send("alice", cancel_adhoc(&group)).is_ok();
    scene.gets("alice", adhoc(&group, false).adhoc_alert_ind_rcvd(true));
    scene.nothing_more_for(&["carol"]);

    scene.stack.kill(&["controlling"]);
    scene.stack.sql("UPDATE unannounced_ends SET due_at = now()");
    scene.stack.start(&["controlling"]);
    scene.gets("carol", adhoc(&group, false).calling_user_id(id("alice")));
    until("it is announced", || (scene.stack.count("unannounced_ends") == 0).then_some(()));
    assert_eq!(
        scene.stack.sql("SELECT sum(cardinality(members))::text FROM outbox WHERE members[2] > 'sip:x'"),
        ["4001"]
    );
}
