//! Speech that the server cannot hear.

use tocsin_mcptt::sdp::Security;

use super::*;
use crate::group_calls::{call, emergency};

#[test]
fn sockets_and_recordings_say_that_they_cannot_hear_a_protected_call() {
    let mut directory = Scene::calls_directory(json!({}));
    directory["users"][2] = json!({"id": id("carol"), "home": "iwf"});
    let mut scene = Scene::with(";transport=tcp", &directory, &[("TOCSIN_RECORDING", "all")]);
    scene.stack.start(&["media", "api", "iwf"]);
    let refusal = json!({"type": "refused", "status": 488});
    let says_why = |event: Value| assert!(event["cause"].as_str().unwrap().contains("protected end to end"), "{event}");
    let (mut radio, [mut alice, mut bob]) =
        (Socket::at(&scene.stack, "iwf", &opening("carol", Some("crew"))), scene.phones(["alice", "bob"]));
    (alice.security, bob.security) = (Security::savp(None), Security::savp(None));
    alice.calls(emergency(true), &[], &[&bob]);
    says_why(radio.is_told(refusal.clone()));
    scene.stack.radio_hears("carol", json!({"originator": id("alice")}));

    let mut dispatcher = Socket::at(&scene.stack, "api", &opening("fred", None));
    dispatcher.send(json!({"type": "call", "group": group("crew")}));
    says_why(dispatcher.is_told(refusal.clone()));
    alice.takes_the_floor();
    alice.says(1);
    bob.hears(1);
    alice.floor(Kind::Release);
    scene.sees(
        "/v1/recordings",
        json!({"user": id("alice"), "missing": "all of it, because the speech is protected end to end"}),
    );
    assert!(radio.heard.is_empty() && dispatcher.heard.is_empty());
    alice.leaves();
    bob.is_hung_up_on();
    scene.has_legs(0);

    // Some clients send SRTP without saying so, which only the group's setting tells.
    directory["groups"][0]["protect_media"] = true.into();
    scene.stack.import(&directory);
    (alice.security, bob.security) = Default::default();
    alice.calls(call(), &[], &[&bob]);
    dispatcher.send(json!({"type": "call", "group": group("crew")}));
    says_why(dispatcher.is_told(refusal));
}
