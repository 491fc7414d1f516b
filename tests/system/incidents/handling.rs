//! Someone takes an incident, and someone closes it.

use serde_json::json;
use tocsin_mcptt::Info;

use super::{start, start_with};
use crate::group_calls::{self, call, emergency};
use crate::harness::*;
use crate::operator_api::path_of;

#[test]
fn of_several_who_take_an_incident_at_once_one_wins_and_the_others_are_told_who() {
    let mut scene = start();
    scene.stack.start(&["controlling-2"]);
    scene.alice_alerts();
    let (alert, names) =
        (scene.incident(json!({"handling": "new", "kind": "distress"})), ["bob", "carol", "dave", "eve"]);
    let (scene, alert) = (&scene, &alert);
    let replies = std::thread::scope(|threads| {
        names
            .map(|name| threads.spawn(move || scene.does(name, alert, "acknowledgement", json!({}))))
            .map(|it| it.join().unwrap())
    });
    let (won, lost): (Vec<_>, Vec<_>) = names.iter().zip(&replies).partition(|(_, reply)| reply.status == 200);
    let [(winner, _)] = won[..] else { panic!("{replies:?}") };
    lost.iter().for_each(|(_, reply)| reply.names(409, id(winner).as_str()));

    scene.does(winner, alert, "acknowledgement", json!({"to": id("fred")})).has(200, json!({"handler": id("fred")}));
    scene.does("bob", alert, "acknowledgement", json!({"take_over": true})).has(200, json!({"handler_name": "Bob"}));
    assert_eq!(scene.story(alert), ["alert_raised", "incident_taken", "incident_handed_over", "incident_taken"]);
}

#[test]
fn an_alert_that_its_sender_cancels_stays_open_until_it_is_closed_and_the_lists_follow() {
    let scene = start();
    let listed = |query: &str| scene.items(&format!("/v1/alerts?{query}")).len();
    let by_handling = || ["new", "taken", "closed"].map(|state| listed(&format!("handling={state}")));
    scene.alice_alerts();
    scene.send("alice", raise()).is_ok();
    let alert = scene.incident(json!({"presses": 2}));
    assert!(alert["pressed_at"].as_str() > alert["raised_at"].as_str());
    scene.does("bob", &alert, "closure", json!({"outcome": "real"})).names(409, "still stands");
    assert_eq!(["state=active&handling=new", "state=active&handling=taken", "kind=order"].map(listed), [1, 0, 0]);
    assert_eq!(scene.send("carol", cancel().originated_by(id("alice"))).status, 403);
    assert_eq!(scene.send("carol", raise()).status, 403);
    scene.send("alice", cancel()).is_ok();
    assert_eq!(
        (by_handling(), listed(&format!("handling=new&state=cancelled&group={}", group("crew")))),
        ([1, 0, 0], 1)
    );

    let (note, long) = (json!({"user": id("bob"), "text": "Rang her.\n\"Fine\""}).to_string(), "ø".repeat(10_000));
    let headers = format!("Authorization: Bearer {TOKEN}\r\nIdempotency-Key: once\r\n");
    (0..2).for_each(|_| {
        scene.stack.exchange("api", "POST", &path_of(&alert, "notes"), &headers, note.as_bytes()).has(201, json!({}))
    });
    let closed = json!({"handling": "closed", "outcome": "false", "handler": id("bob")});
    scene.does("bob", &alert, "closure", json!({"outcome": "false", "text": long})).has(200, closed.clone());
    scene.does("eve", &alert, "closure", json!({"outcome": "false"})).has(200, closed);
    scene.does("eve", &alert, "closure", json!({"outcome": "real"})).names(409, "closed");
    scene.does("eve", &alert, "acknowledgement", json!({"take_over": true})).names(409, "closed");
    assert_eq!(by_handling(), [0, 0, 1]);
    let story = [
        "alert_raised",
        "alert_repeated",
        "refused",
        "alert_cancelled",
        "incident_noted",
        "incident_noted",
        "incident_closed",
    ];
    assert_eq!(scene.story(&alert), story);
    scene.sees(&path_of(&alert, "timeline"), json!({"detail": long, "actor_name": "Bob"}));
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let scene = start();
    scene.alice_alerts();
    let alert = scene.incident(json!({}));
    for (route, body, status, field) in [
        ("notes", json!({}), 400, "text"),
        ("notes", json!({"text": " "}), 400, "text"),
        ("notes", json!({"text": "a\0b"}), 400, "text"),
        ("notes", json!({"text": "a".repeat(10_001)}), 400, "text"),
        ("closure", json!({"outcome": "maybe"}), 400, "outcome"),
        ("acknowledgement", json!({"take_over": "yes"}), 400, "take_over"),
        ("acknowledgement", json!({"to": id("nobody")}), 404, "to"),
    ] {
        scene.does("bob", &alert, route, body).has(status, json!({"field": field}));
    }
    scene.does("nobody", &alert, "acknowledgement", json!({})).has(404, json!({"field": "user"}));
    scene.does("bob", &json!({"id": uuid::Uuid::nil()}), "acknowledgement", json!({})).has(404, json!({"field": "id"}));
    scene.stack.get("api", &path_of(&alert, "report?format=pdf")).has(400, json!({"field": "format"}));
    assert_eq!(scene.story(&alert), ["alert_raised"]);
}

#[test]
fn a_peril_and_an_emergency_without_an_alert_are_incidents_that_the_api_can_end() {
    let scene = start();
    let [alice, bob] = group_calls::start(&scene, call().imminentperil_ind(true));
    scene.incident(json!({"kind": "imminent_peril", "state": "active", "originator": id("alice")}));
    bob.reinvites(emergency(false), &[]).is_ok();
    alice.answers(Info::new().emergency_ind(true));
    scene.incident(json!({"kind": "imminent_peril", "state": "cancelled", "handling": "new"}));
    let incident = scene.incident(json!({"kind": "emergency", "state": "active", "originator": id("bob")}));

    scene.does("carol", &incident, "cancellation", json!({})).names(403, "may not end the emergency");
    scene
        .does("dave", &incident, "cancellation", json!({}))
        .has(200, json!({"state": "cancelled", "cancelled_by": id("dave")}));
    [&alice, &bob].iter().for_each(|phone| drop(phone.answers(Info::new().emergency_ind(false))));
    let release = format!("/v1/calls/{}/release", scene.items("/v1/calls")[0]["id"].as_str().unwrap());
    assert_eq!(scene.stack.post("api", &release, json!({"user": id("dave")})).status, 204);
    [&alice, &bob].iter().for_each(|phone| drop(phone.is_hung_up_on()));
    scene.stack.post("api", &release, json!({"user": id("dave")})).names(404, "no call");
    let story = scene.story(&incident);
    assert!(
        ["incident_opened", "emergency_ended", "incident_ended", "call_ended"]
            .iter()
            .all(|it| story.contains(&it.to_string())),
        "{story:?}"
    );
}

#[test]
fn an_emergency_that_outlasts_its_alert_is_never_left_without_an_open_incident() {
    let scene = start();
    let _phones = group_calls::start(&scene, emergency(true));
    let alert = scene.incident(json!({"kind": "distress", "in_emergency": true}));
    scene.does("eve", &alert, "cancellation", json!({})).has(200, json!({"state": "cancelled", "in_emergency": true}));
    assert_eq!(scene.items("/v1/alerts").len(), 1);
    scene.does("eve", &alert, "closure", json!({"outcome": "real"})).has(200, json!({}));
    scene.incident(json!({"kind": "emergency", "state": "active", "handling": "new", "originator": id("alice")}));

    let ends = |name| {
        scene.stack.post(
            "api",
            &format!("/v1/groups/{}/emergency-cancellation", group(name)),
            json!({"user": id("eve")}),
        )
    };
    assert_eq!([ends("crew").status, ends("crew").status, ends("nowhere").status], [204, 204, 404]);
    scene.incident(json!({"kind": "emergency", "state": "cancelled", "in_emergency": false}));
}

#[test]
fn the_right_to_cancel_ones_own_alert_covers_no_other_on_any_kind_of_group() {
    let scene = start_with(|directory| {
        directory["users"][2]["allow"] =
            json!(["activate-emergency-alert", "activate-adhoc-group-emergency-alert", "cancel-own-emergency-alert"]);
        directory["partners"] = json!([{"domain": "partner.example"}]);
    });
    scene.alice_alerts();
    let hers = scene.alice_alerts_for("medic");
    let theirs = cancel().request_uri(&group("sip:crew@partner.example"));
    [cancel(), theirs].into_iter().for_each(|info| {
        scene.send("carol", info.originated_by(id("alice"))).is_forbidden_with(Info::new().alert_ind(true))
    });
    scene.send("carol", cancel_adhoc(&hers)).is_forbidden_with(Info::new().adhoc_alert_ind(true));

    [raise(), cancel(), Info::new().adhoc_alert_ind(true).criteria("medic")]
        .into_iter()
        .for_each(|it| scene.send("carol", it).is_ok());
    let own = scene.gets("carol", Info::new().adhoc_alert_ind_rcvd(true)).info().calling_group_id.unwrap();
    scene.send("carol", cancel_adhoc(&own)).is_ok();
    assert!(scene.items("/v1/alerts?state=active").iter().map(|it| &it["originator"]).eq([&json!(id("alice")); 2]));
}
