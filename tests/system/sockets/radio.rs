//! Radio users in calls and adhoc alerts.

use tocsin_client::{Callee, Client, Config};
use tocsin_mcptt::{Info, Permission, Urgency};

use super::*;
use crate::adhoc_calls::call;
use crate::interworking::{in_emergency, on, with_radios};

/// rolf may do anything, and rita nothing.
fn with_able_rolf() -> Scene {
    let scene = with_radios();
    scene.stack.import(&json!({"users": [{"id": id("rolf"), "home": "iwf", "allow": Permission::ALL}]}));
    std::thread::sleep(Duration::from_secs(1));
    scene
}

#[test]
fn a_groups_radio_users_share_one_stream_and_each_talks_under_their_own_name() {
    let scene = with_radios();
    let mut radios = Socket::at(&scene.stack, "iwf", &opening("rita", Some("other")));
    let [alice] = scene.phones(["alice"]);
    // Only radio users are there to answer.
    alice.calls(Info::new().session_type("prearranged").request_uri(&group("other")), &[], &[]);
    radios.is_told(json!({"type": "joined", "group": group("other"), "by": id("alice")}));
    scene.has_legs(2);
    radios.hears_mayday_of(&alice, 16_000);
    radios.says(Some("rolf"), &sound_of(MAYDAY, 16_000));
    alice.sees_talker("rolf");
    alice.hears_mayday();
    radios.says(Some("bob"), &[]);
    radios.is_told(json!({"type": "denied", "cause": "not_allowed"}));
    alice.leaves();
    radios.is_told(json!({"type": "left"}));
    scene.no_call_is_left();
}

#[test]
fn a_radio_user_is_called_privately_on_their_own_socket_but_never_listened_to() {
    let scene = with_able_rolf();
    let (mut radio, [alice]) = (Socket::at(&scene.stack, "iwf", &opening("rolf", None)), scene.phones(["alice"]));
    let private = Info::new().session_type("private");
    alice.tries(private.clone(), &[Phone::list(&["rita"])]).has_warning(403, 127);
    assert_eq!(alice.tries(Info::new().session_type("ambient-listening"), &[Phone::list(&["rolf"])]).status, 480);
    alice.calls(private.emergency_ind(true).alert_ind(true), &[Phone::list(&["rolf"])], &[]);
    radio.is_told(json!({"type": "joined", "by": id("alice"), "urgency": "emergency"}));
    scene.stack.radio_hears("rolf", json!({"originator": id("alice"), "alert": true}));
    radio.hears_mayday_of(&alice, 16_000);
}

#[test]
fn radio_users_get_the_reinvite_that_ends_an_emergency_and_their_notifications_too() {
    let scene = with_radios();
    let mut radios = Socket::at(&scene.stack, "iwf", &opening("rita", Some("crew")));
    let _call = in_emergency(&scene);
    radios.is_told(json!({"type": "joined", "urgency": "emergency"}));
    let cancellation = merged(on("rolf", "crew"), json!({"originator": id("alice"), "end_emergency": true}));
    scene.stack.post("iwf", "/v1/iwf/cancellations", cancellation).has(200, json!({}));
    radios.is_told(json!({"type": "urgency", "urgency": "normal"}));
    scene.stack.radio_hears("rita", json!({"originator": id("alice"), "alert": false, "emergency": false}));
}

#[test]
fn a_gateway_that_comes_late_joins_and_any_of_its_users_can_make_the_call_an_emergency() {
    let scene = with_able_rolf();
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(Info::new().session_type("prearranged").request_uri(&group("crew")), &[], &[&bob]);
    let mut radios = Socket::at(&scene.stack, "iwf", &opening("rita", Some("crew")));
    radios.is_told(json!({"type": "joined", "urgency": "normal"}));
    radios.send(json!({"type": "call", "urgency": "emergency"}));
    radios.is_told(json!({"type": "refused", "status": 403}));
    radios.send(json!({"type": "call", "urgency": "emergency", "alert": true, "user": id("rolf")}));
    radios.is_told(json!({"type": "joined", "urgency": "emergency"}));
    for phone in [&alice, &bob] {
        phone.answers(Info::new().emergency_ind(true).alert_ind(true).calling_user_id(id("rolf")));
    }
    scene.has_legs(3);

    // Only the one who is in the emergency pre-empts.
    alice.takes_the_floor();
    radios.send(json!({"type": "ask"}));
    radios.is_told(json!({"type": "queued"}));
    radios.send(json!({"type": "release"}));
    radios.send(json!({"type": "ask", "user": id("rolf")}));
    alice.is_told(Kind::Revoke);
    alice.floor(Kind::Release);
    bob.sees_talker("rolf");
}

#[test]
fn the_others_stay_in_the_call_when_the_sockets_own_user_is_suspended() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    let mut radios = Socket::at(&scene.stack, "iwf", &opening("rita", Some("crew")));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(Info::new().session_type("prearranged").request_uri(&group("crew")), &[], &[&bob]);
    radios.is_told(json!({"type": "joined"}));
    scene.put(&format!("/v1/users/{}/suspension", id("rita")), json!({})).has(200, json!({}));
    radios.is_told(json!({"type": "joined"}));
    std::thread::sleep(Duration::from_secs(1));
    radios.says(None, &[]);
    radios.is_told(json!({"type": "denied", "cause": "not_allowed"}));
    radios.says(Some("rolf"), &sound_of(MAYDAY, 16_000));
    alice.hears_mayday();
}

#[test]
fn a_gateway_that_comes_late_joins_although_its_own_user_is_suspended() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    scene.put(&format!("/v1/users/{}/suspension", id("rita")), json!({})).has(200, json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(Info::new().session_type("prearranged").request_uri(&group("crew")), &[], &[&bob]);
    std::thread::sleep(Duration::from_secs(1));
    Socket::at(&scene.stack, "iwf", &opening("rita", Some("crew"))).is_told(json!({"type": "joined"}));
}

#[test]
fn a_call_that_its_server_does_not_refresh_goes_on_until_that_says_it_is_over() {
    let scene = with_radios();
    let [server] = scene.phones(["sip:controlling@partner.example"]);
    let mut radios = Socket::at(&scene.stack, "iwf", &opening("rita", Some("sip:crew@partner.example")));
    radios.send(json!({"type": "call"}));
    let (contact, sdp) = ("Contact: <sip:controlling@partner.example>", "Content-Type: application/sdp");
    let headers = format!("{contact}\r\n{sdp}\r\nSession-Expires: 1;refresher=uas\r\n");
    server.rings().answer_with(200, &headers, &server.own.to_sdp(1, 1));
    radios.is_told(json!({"type": "joined"}));
    (0..2).for_each(|_| server.rings().answer_with(500, "", ""));
    assert!(radios.next(QUIET).is_none());
    server.rings().answer_with(404, "", "");
    radios.is_told(json!({"type": "left"}));
}

#[test]
fn a_radio_user_with_a_socket_of_their_own_is_in_adhoc_calls_if_they_may() {
    let scene = with_able_rolf();
    let [mut rolf, mut rita] = ["rolf", "rita"].map(|user| Socket::at(&scene.stack, "iwf", &opening(user, None)));
    let [alice] = scene.phones(["alice"]);
    alice.calls(call(), &[Phone::list(&["rolf", "rita"])], &[]);
    rolf.is_told(json!({"type": "joined", "by": id("alice")}));
    assert!(rita.next(QUIET).is_none());
}

#[test]
fn a_radio_user_raises_and_cancels_an_adhoc_alert() {
    let scene = with_able_rolf();
    let alert = |user| scene.stack.post("iwf", "/v1/iwf/alerts", json!({"user": id(user), "criteria": "medic"}));
    assert_eq!(alert("rita").status, 403);
    let adhoc = alert("rolf").body["group"].clone();
    let told = scene.gets("carol", Info::new().adhoc_alert_ind(true).calling_user_id(id("rolf")));
    assert_eq!(json!(told.info().calling_group_id), adhoc);
    scene.stack.post("iwf", "/v1/iwf/cancellations", json!({"user": id("rolf"), "group": adhoc})).has(200, json!({}));
    scene.gets("carol", Info::new().adhoc_alert_ind(false));
    scene.stack.post("iwf", "/v1/iwf/alerts", json!({"user": id("rolf")})).names(400, "criteria");
}

#[test]
fn as_the_iwf_of_another_system_it_is_in_that_systems_calls_and_has_its_own() {
    const ALICE: &str = "sip:alice@mcptt.example";
    const RADIOS: [&str; 2] = ["sip:rita@radio.example", "sip:rolf@radio.example"];
    let [mut mcptt, mut radio] = [Stack::bare(), Stack::bare()];
    let (edge, radio_edge, all) = (mcptt.sip("edge"), radio.sip("edge"), [ALICE, RADIOS[0], RADIOS[1]]);
    let crew = |domain, home| json!({"id": format!("sip:crew@{domain}"), "home": home, "allow": ["emergency-call"], "members": all, "affiliated": all});
    mcptt.succeeds(&["migrate"]);
    mcptt.import(&json!({
        "service": {"domain": "mcptt.example"},
        "partners": [{"domain": "radio.example", "participating": "sip:iwf@radio.example", "controlling": "sip:iwf@radio.example",
                      "next_hop": format!("sip:{radio_edge};transport=tcp")}],
        "users": [{"id": ALICE, "public_identity": ALICE, "allow": Permission::ALL}],
        "groups": [crew("mcptt.example", "mcptt")],
    }));
    mcptt.start(&["edge", "participating", "controlling", "media"]);
    radio.succeeds(&["migrate"]);
    radio.import(&json!({
        "service": {"domain": "radio.example"},
        "partners": [{"domain": "mcptt.example", "next_hop": format!("sip:{edge};transport=tcp")}],
        "users": RADIOS.map(|user| json!({"id": user, "home": "iwf"})),
        "groups": [crew("radio.example", "iwf")],
    }));
    radio.start(&["edge", "controlling", "iwf", "media"]);

    let runtime = Runtime::new().unwrap();
    let (alice, mut events) = runtime.block_on(Client::connect(Config::new(id(ALICE), edge))).unwrap();
    for crew in ["sip:crew@mcptt.example", "sip:crew@radio.example"] {
        let mut radios = Socket::at(&radio, "iwf", &opening(RADIOS[0], Some(crew)));
        let call = runtime.block_on(alice.call(&Callee::Group(group(crew)), Urgency::Normal, None)).unwrap();
        radios.is_told(json!({"type": "joined", "group": crew}));
        let talking = call.clone();
        runtime.spawn(async move { talking.talk(&Speech::from_file(MAYDAY).unwrap()).await.unwrap() });
        radios.is_told(json!({"type": "taken", "by": ALICE}));
        radios.is_told(json!({"type": "idle"}));
        is_mayday(&radios.heard, 16_000);
        runtime.block_on(call.leave()).unwrap();
        radios.is_told(json!({"type": "left"}));

        radios.says(Some(RADIOS[1]), &sound_of(MAYDAY, 16_000));
        radios.is_told(json!({"type": "granted"}));
        radios.is_told(json!({"type": "idle"}));
        floor_is_idle(&runtime, &mut events);
        let call = alice.calls().remove(0);
        is_mayday(&sound_of(&[Speech::MAGIC, &call.take_heard().to_frames()].concat(), 16_000), 16_000);
        runtime.block_on(call.upgrade(Urgency::Emergency)).unwrap();
        radios.is_told(json!({"type": "urgency", "urgency": "emergency"}));
        for user in RADIOS {
            radio.radio_hears(user, json!({"group": crew, "emergency": true, "alert": null}));
        }
        radios.send(json!({"type": "leave"}));
        until("the call is over", || call.has_ended().then_some(()));
    }
}
