//! Ambient listening and the remote floor request: TS 24.379 11.1.6, 18.

use tocsin_mcptt::floor::cause;
use tocsin_mcptt::info::FLOOR_REQUEST_TRIGGER;

use super::*;

fn listening(kind: &str) -> Info {
    Info::new().session_type("ambient-listening").ambient_listening_type(kind)
}

fn with_api() -> Scene {
    let mut scene = Scene::calls_in(&cast(&[], json!({})));
    scene.stack.start(&["api"]);
    scene
}

/// The actor and the subject of each record of an action.
fn on_record(scene: &Scene, action: &str) -> Vec<String> {
    scene.stack.sql(&format!("SELECT actor || ' ' || subject FROM audit WHERE action = '{action}' ORDER BY at"))
}

#[test]
fn a_listener_hears_without_being_heard_and_is_on_the_incidents_record() {
    let scene = with_api();
    scene.alice_alerts();
    let [alice, eve] = scene.phones(["alice", "eve"]);
    let invite = eve.dials(listening("remote-init"), &[Phone::list(&["alice"])]);
    let silent = alice.answers(listening("remote-init"));
    assert_eq!([silent.header("Alert-Info"), silent.header("Priv-Answer-Mode")], ["<file:///dev/null>", "Auto"]);
    assert!(eve.outcome(&invite).headers.get("Feature-Caps").unwrap().contains("ambient-listening-call-release"));
    alice.is_told(Kind::Granted);
    assert_eq!(eve.is_told(Kind::Taken).may_request, Some(false));
    eve.floor(Kind::Request);
    assert_eq!(eve.is_told(Kind::Deny).cause, Some(cause::RECEIVE_ONLY));
    eve.says(1);
    until("her speech is dropped", || (scene.media_metric("tocsin_media_dropped", "no_floor") == 1).then_some(()));
    alice.says(2);
    eve.hears(2);
    eve.leaves();
    alice.is_hung_up_on();

    assert_eq!(on_record(&scene, "listening_begun"), [format!("{} {}", id("eve"), id("alice"))]);
    let incident = scene.stack.get("api", "/v1/alerts").body["items"][0]["id"].take();
    let timeline = scene.stack.get("api", &format!("/v1/alerts/{}/timeline", incident.as_str().unwrap())).body;
    assert!(
        timeline["items"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| holds(it, &json!({"action": "listening_begun", "actor": id("eve")})))
    );

    let invite = eve.dials(listening("remote-init"), &[Phone::list(&["alice"])]);
    alice.declines(486);
    assert_eq!(eve.outcome(&invite).status, 480);
    nothing_is_malformed(&scene);
}

#[test]
fn a_user_lets_another_listen_until_the_time_is_up() {
    let scene = Scene::calls(json!({"private_max_call_seconds": 3}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(listening("local-init"), &[Phone::list(&["bob"])], &[&bob]);
    bob.is_told(Kind::Taken);
    alice.says(1);
    bob.hears(1);
    bob.gets("BYE", Info::new().release_reason("private-call-expiry"));
    alice.is_hung_up_on();
}

#[test]
fn a_floor_request_is_passed_on_for_those_who_may_and_is_on_record() {
    let scene = with_api();
    let trigger = Info::new().req_type(FLOOR_REQUEST_TRIGGER);
    let sends = |sender, targets: &[&str]| {
        scene.core.exchange(&message(
            sender,
            &[info_part(&trigger.clone().request_uri(&group("crew"))), Phone::list(targets)],
        ))
    };
    sends("dave", &["alice"]).has_warning(403, 196);
    sends("bob", &["alice", "carol"]).has_warning(403, 145);
    sends("bob", &["alice"]).is_ok();
    scene.gets("alice", trigger.clone().calling_user_id(id("bob")).calling_group_id(group("crew")));

    let asks =
        |user| scene.stack.post("api", &format!("/v1/users/{}/floor-request", id("alice")), json!({"user": id(user)}));
    assert_eq!(asks("eve").status, 204);
    scene.gets("alice", trigger.calling_user_id(id("eve")));
    asks("dave").names(403, "196");
    assert_eq!(
        on_record(&scene, "floor_request_triggered"),
        ["bob", "eve"].map(|it| format!("{} {}", id(it), id("alice")))
    );
    scene.nothing_more_for(&["alice"]);
}

#[test]
fn another_call_of_the_user_who_is_heard_ends_the_listening() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, eve, second] = scene.phones(["alice", "bob", "eve", "alice"]);
    eve.calls(listening("remote-init"), &[Phone::list(&["alice"])], &[&alice]);
    bob.calls(private(), &[Phone::list(&["alice"])], &[&second]);
    eve.gets("BYE", Info::new().release_reason("call-request-for-listened-to-client"));
    second.takes_the_floor();
}
