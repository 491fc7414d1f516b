//! What an inquiry can learn afterwards.

use serde_json::{Value, json};
use tocsin_mcptt::floor::Kind;
use tocsin_mcptt::{Info, Position};

use super::{place, start, start_with};
use crate::audit::follow;
use crate::group_calls::{self, call};
use crate::harness::*;
use crate::operator_api::{MARKUP, path_of};

fn track_of(person: &Value) -> Vec<Value> {
    person["track"].as_array().unwrap().iter().map(|it| it["position"].clone()).collect()
}

#[test]
fn the_report_keeps_every_spell_name_and_position_and_follows_nobody_home() {
    let mut scene = start();
    scene.stack.start(&["determination-2"]);
    scene.core.behave("eve", Behaviour::Answers(480));
    [("bob", 100.0), ("eve", 200.0)].iter().for_each(|(name, metres)| scene.moves(name, north(*metres)));
    let adhoc_group = scene.alice_alerts_for("near:1000");
    scene.gets("bob", adhoc(&adhoc_group, true));
    scene.incident(json!({"delivered": 1}));
    scene.moves("bob", north(9000.0));
    scene.gets("bob", adhoc(&adhoc_group, false));
    scene.moves("bob", north(20_000.0));
    scene.moves("bob", north(300.0));
    scene.gets("bob", adhoc(&adhoc_group, true));
    scene.moves("alice", north(50.0));
    scene.moves("bob", north(400.0));
    let alert = scene.incident(json!({"recipients": 2, "delivered": 1, "not_told_of_end": null}));
    scene.core.behave("alice", Behaviour::Answers(480));
    scene.does("fred", &alert, "cancellation", json!({})).has(200, json!({}));
    scene.incident(json!({"not_told_of_end": 1, "originator_told_of_end": false}));

    let is_whole = |it: &Value| {
        let has_tracks = track_of(&it["originator"]).len() == 2 && it["members"][1]["track"][0].is_object();
        has_tracks && it["totals"]["not_told_of_end"] == 1
    };
    let report = until("bob's answer and the last positions are in", || Some(scene.report(&alert)).filter(is_whole));
    let [first, second, eve] = &report["members"].as_array().unwrap()[..] else { panic!("{report}") };
    let left = json!({"name": "Bob", "position": place(north(100.0)), "joined_because": "matched", "left_because": "unmatched"});
    assert!(
        holds(first, &left) && holds(second, &json!({"position": place(north(300.0)), "left_at": null})),
        "{report}"
    );
    let times = [&first["delivered_at"], &first["left_at"], &second["delivered_at"], &second["told_of_end_at"]];
    assert!(times.map(|time| time.as_str().unwrap()).is_sorted(), "{report}");
    assert_eq!([first, second].map(track_of), [[place(north(9000.0))], [place(north(400.0))]]);
    assert!(holds(eve, &json!({"user": id("eve"), "state": "unreached", "told_of_end_at": null})), "{report}");
    assert_eq!(track_of(&report["originator"]), [0.0, 50.0].map(|metres| place(north(metres))));
    assert_eq!(report["totals"], json!({"owed": 2, "reached": 1, "never_reached": 1, "not_told_of_end": 1}));
    assert_eq!(scene.items(&path_of(&alert, "members?told_of_end=false"))[0]["user"], id("eve").as_str());

    ["alice", "bob"].iter().for_each(|name| scene.moves(name, north(77_000.0)));
    scene.put(&format!("/v1/users/{}", id("alice")), json!({"name": "Someone else"})).has(200, json!({}));
    assert_eq!(scene.stack.call("api", "DELETE", &format!("/v1/users/{}", id("bob")), b"").status, 204);
    assert_eq!(scene.report(&alert), report);
    scene.sees(&path_of(&alert, "members"), json!({"name": "Bob", "position": place(north(400.0))}));
    scene
        .stack
        .get("api", &path_of(&alert, "originator"))
        .has(200, json!({"name": null, "position": place(north(50.0))}));
    for unrecorded in [20_000.0, 77_000.0] {
        assert_eq!(scene.stack.count(&format!("tracks WHERE fixes LIKE '% {} %'", north(unrecorded).codes().0)), 0);
    }
}

#[test]
fn the_report_of_a_group_alert_says_why_members_came_and_left() {
    let scene = start();
    scene.moves("bob", north(5.0));
    [1.0, 200.0].into_iter().for_each(|metres| scene.send_from("alice", raise(), north(metres)).is_ok());
    let places = json!({"first_position": place(north(1.0)), "position": place(north(200.0))});
    let alert = scene.incident(merged(places, json!({"delivered": 2})));
    assert_eq!(scene.report(&alert)["members"][0]["position"], place(north(5.0)));
    scene.stack.import(&json!({"groups": [group_entry("crew", &["alice", "bob", "fred"], &["alice", "fred"])]}));
    scene.incident(json!({"recipients": 1, "delivered": 1}));
    let causes = |it: &Value| json!([it["user"], it["joined_because"], it["left_because"], it["state"]]);
    let expected =
        [("bob", None, Some("deaffiliated")), ("carol", None, Some("removed")), ("fred", Some("affiliated"), None)];
    let expected = expected.map(|(name, came, left)| json!([id(name), came, left, "delivered"]));
    assert_eq!(Vec::from_iter(scene.report(&alert)["members"].as_array().unwrap().iter().map(causes)), expected);
}

#[test]
fn the_report_has_those_in_a_call_that_the_alert_found_and_only_the_talk_during_it() {
    let scene = start();
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(call(), &[], &[&bob, &carol]);
    let talks = |phone: &Phone| {
        phone.takes_the_floor();
        phone.floor(Kind::Release);
        phone.is_told(Kind::Idle);
    };
    talks(&alice);
    scene.nothing_more_for(&[]);
    scene.send("dave", raise()).is_ok();
    let alert = scene.incident(json!({"originator": id("dave")}));
    talks(&bob);
    scene.sees(&path_of(&alert, "timeline"), json!({"action": "talked", "actor_name": "Bob"}));
    bob.leaves();
    let report = scene.report(&alert);
    let users = |list: &str| {
        let mut entries = report["calls"][0][list].as_array().unwrap().clone();
        // They have answered in either order.
        entries.sort_by_key(|it| it["user"].to_string());
        Vec::from_iter(entries.iter().map(|it| json!([it["user"], it["until"].is_string()])))
    };
    assert_eq!(users("talk"), [json!([id("bob"), true])]);
    assert_eq!(
        users("participants"),
        [("alice", false), ("bob", true), ("carol", false)].map(|(name, has_left)| json!([id(name), has_left]))
    );
    assert_eq!(scene.stack.count("call_records WHERE what = 'talked'"), 1);

    // The call goes on, but no longer as part of this incident.
    scene.send("eve", cancel().originated_by(id("dave"))).is_ok();
    scene.does("eve", &alert, "closure", json!({"outcome": "real"})).has(200, json!({}));
    let story = scene.story(&alert);
    bob.tries(call(), &[]).is_ok();
    assert_eq!(scene.story(&alert), story);
}

#[test]
fn texts_stay_text_in_the_sheet_and_on_the_page_and_a_crowd_is_counted_whole() {
    let crowd = Vec::from_iter((0..6000).map(|number| format!("u{number:04}")));
    let scene = start_with(|directory| {
        directory["users"][1]["name"] = MARKUP.into();
        directory["users"].as_array_mut().unwrap().extend(crowd.iter().map(|name| json!({"id": id(name)})));
        let members = Vec::from_iter(crowd.iter().map(String::as_str).chain(["alice", "bob"]));
        directory["groups"][0] = group_entry("crew", &members, &members);
    });
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    let alert = scene.incident(json!({"delivered": 1}));
    scene.does("bob", &alert, "notes", json!({"text": MARKUP})).has(201, json!({}));
    let report = scene.report(&alert);
    assert_eq!((&report["totals"]["never_reached"], report["members"].as_array().unwrap().len()), (&json!(6000), 6001));

    let sheet = scene.stack.get("api", &path_of(&alert, "report?format=csv")).text;
    let rows = Vec::from_iter(csv::Reader::from_reader(sheet.as_bytes()).into_records().map(Result::unwrap));
    let of_kind = |kind: &'static str| rows.iter().filter(move |row| &row[0] == kind);
    assert_eq!(
        (of_kind("member").count(), &of_kind("timeline").next_back().unwrap()[7]),
        (6001, &*format!("'{MARKUP}"))
    );
    assert!(
        rows.iter().flatten().all(|cell| !cell.starts_with('='))
            && of_kind("originator").all(|row| row[13].starts_with("-3"))
    );

    let page = scene.stack.get("api", &path_of(&alert, "report?format=html"));
    assert!(page.head.contains("default-src 'none'") && !page.text.contains("<img") && page.text.contains("&lt;img"));
    assert!(page.text.contains("u5999") && page.text.trim_end().ends_with("</html>"));
}

#[test]
fn a_tracker_moves_any_user_and_one_bad_item_loses_no_other() {
    let scene = start_with(|directory| directory["users"].as_array_mut().unwrap().push(json!({"id": id("engine")})));
    let item = |name, position: Position| json!({"user": id(name), "position": place(position)});
    let posts = |items: Value| scene.stack.post("api", "/v1/positions", json!({"items": items}));
    let (group, at) = (scene.alice_alerts_for("near:1000"), |time: &str| json!({"at": time}));
    let stale = merged(item("bob", north(9000.0)), at("2020-01-01T00:00:00Z"));
    assert_eq!(
        posts(json!([item("bob", north(8000.0)), item("bob", north(10.0)), stale, item("engine", north(10.0))])).status,
        204
    );
    scene.gets("bob", adhoc(&group, true));

    posts(json!([item("nobody", north(0.0)), item("eve", north(10.0))])).has(404, json!({"field": "items[0].user"}));
    scene.gets("eve", adhoc(&group, true));
    posts(json!([merged(item("bob", north(9000.0)), at("2999-01-01T00:00:00Z"))]))
        .has(400, json!({"field": "items[0].at"}));
    posts(json!([{"user": id("bob"), "position": {"latitude": 91, "longitude": 0}}]))
        .has(400, json!({"field": "items[0].position"}));
    scene.incident(json!({"recipients": 2}));
    // A tracker's word is no sign of life from a phone.
    scene.sees("/v1/readiness/users", json!({"user": id("engine"), "bound": false, "position_age_seconds": 1}));
    scene.sees("/v1/readiness/users", json!({"user": id("bob"), "last_heard_at": null}));
}

#[test]
fn the_stream_tells_of_progress_and_moves_and_resumes_from_any_records_own_id() {
    let scene = start();
    // Records and live events come in either order.
    let [mut events, mut records] = [(); 2].map(|()| follow(&scene.stack, "api", "").map(|(_, record)| record));
    scene.alice_alerts();
    let raised = records.find(|record| record["action"] == "alert_raised").unwrap();
    let mut awaits = |pattern: Value| events.find(|record| holds(record, &pattern)).unwrap();
    awaits(
        json!({"action": "delivery_progressed", "alert": raised["alert"], "counts": {"recipients": 2, "delivered": 2}}),
    );
    scene.moves("bob", north(5.0));
    let moved = awaits(json!({"action": "moved", "alert": raised["alert"]}));
    assert!(
        holds(&moved["positions"]["items"][0], &json!({"user": id("bob"), "position": place(north(5.0))})),
        "{moved}"
    );

    scene.send("alice", cancel()).is_ok();
    for record in [&raised, &moved] {
        let mut resumed =
            follow(&scene.stack, "api", &format!("Last-Event-ID: {}\r\n", record["id"].as_str().unwrap()));
        assert_eq!(resumed.find(|(_, it)| it["actor"] != "").unwrap().1["action"], "alert_cancelled");
    }
    scene.stack.get("api", "/v1/events?cursor=4102444800000000-1").names(409, "ahead");
}

#[test]
fn an_old_incident_loses_its_positions_and_goes_whole_once_it_is_closed() {
    let mut scene = start_with(|directory| {
        directory["groups"][0]["escalation"] = json!([{"after_seconds": 0, "criteria": format!("user:{}", id("eve"))}])
    });
    let [alice, bob] = group_calls::start(&scene, group_calls::emergency(false));
    scene.gets("eve", Info::new().adhoc_alert_ind(true));
    let incident = scene.incident(json!({}));
    assert_eq!(track_of(&scene.report(&incident)["originator"]), [place(north(0.0))]);
    scene.does("dave", &incident, "cancellation", json!({})).has(200, json!({}));
    [&alice, &bob].iter().for_each(|phone| drop(phone.answers(Info::new())));
    alice.leaves();
    bob.is_hung_up_on();
    scene.gets("eve", Info::new().adhoc_alert_ind(false));
    scene.put(&format!("/v1/users/{}", id("eve")), json!({"name": "Eve"})).has(200, json!({}));
    until("its step is over", || (scene.stack.count("escalations WHERE is_over") == 1).then_some(()));
    scene.outbox_drains();
    scene.stack.kill(&["controlling", "determination"]);

    // An ID starts with its time.
    let earlier = |column: &str| match column.contains("id") {
        true => format!("{column} = overlay({column}::text PLACING '0180' FROM 1)::uuid"),
        false => format!("{column} = {column} - interval '32 days'"),
    };
    let tables = [
        ("alerts", "id raised_at cancelled_at"),
        ("other_incidents", "id raised_at cancelled_at"),
        ("handling", "incident_id"),
        ("audit", "alert_id at"),
        ("escalations", "incident_id alert_id"),
        ("member_changes", "incident_id"),
        ("deliveries", "alert_id"),
        ("tracks", "incident_id"),
        ("call_records", "at"),
        ("former_names", "until"),
    ];
    for (table, columns) in tables {
        let changes = Vec::from_iter(columns.split(' ').map(earlier)).join(", ");
        assert!(!scene.stack.sql(&format!("UPDATE {table} SET {changes} RETURNING ''")).is_empty(), "{table}");
    }
    scene.stack.set("TOCSIN_RETENTION_DAYS", "30");
    scene.stack.start(&["controlling"]);
    until("its positions are gone", || (scene.stack.count("tracks") == 0).then_some(()));
    let incident = scene.incident(json!({"kind": "emergency", "handling": "new", "position": null}));
    assert_eq!(scene.report(&incident)["calls"][0]["participants"][0]["user"], id("alice").as_str());
    assert!(scene.story(&incident).contains(&"escalated".into()));

    scene.stack.kill(&["controlling"]);
    scene.stack.sql("UPDATE handling SET state = 'closed' RETURNING ''");
    scene.stack.start(&["controlling"]);
    until("all is gone", || tables.iter().all(|(table, _)| scene.stack.count(table) == 0).then_some(()));
}
