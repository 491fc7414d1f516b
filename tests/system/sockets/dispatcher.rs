//! A dispatcher in calls.

use futures_util::{SinkExt, StreamExt};
use rustix::process::Signal;
use tocsin_mcptt::Info;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::*;
use crate::adhoc_calls::call;
use crate::two_systems::{self, ALICE, ZOE};

fn with_api() -> Scene {
    let mut scene = Scene::calls(json!({}));
    scene.stack.start(&["api"]);
    scene
}

/// alice, on a socket, has called bob.
fn in_call<'a>(scene: &'a Scene, opening: &Opening) -> (Socket, Phone<'a>) {
    let ([mut bob], mut alice) = (scene.phones(["bob"]), Socket::at(&scene.stack, "api", opening));
    bob.own.formats[0].octet_aligned = false;
    alice.send(json!({"type": "call", "users": [id("bob")]}));
    bob.answers(call().calling_user_id(id("alice")));
    alice.is_told(json!({"type": "joined", "urgency": "normal"}));
    alice.is_told(json!({"type": "idle"}));
    bob.is_told(Kind::Idle);
    (alice, bob)
}

#[test]
fn real_speech_passes_in_both_directions_at_each_rate() {
    let scene = with_api();
    for rate in [16_000, 48_000] {
        let mut opening = opening("alice", None);
        opening.rate = Some(rate as u32);
        let (mut alice, bob) = in_call(&scene, &opening);
        alice.says(None, &sound_of(MAYDAY, rate));
        bob.sees_talker("alice");
        bob.hears_mayday();
        alice.is_told(json!({"type": "granted", "seconds": 30}));
        alice.is_told(json!({"type": "idle"}));
        alice.hears_mayday_of(&bob, rate);
        bob.releases();
        alice.is_told(json!({"type": "left"}));
    }
    scene.no_call_is_left();
}

#[test]
fn the_floor_queues_and_pre_empts_a_socket_like_anyone() {
    let scene = with_api();
    let (mut alice, mut bob) = in_call(&scene, &opening("alice", None));
    bob.takes_the_floor();
    alice.is_told(json!({"type": "taken", "by": id("bob")}));
    alice.send(json!({"type": "ask"}));
    alice.is_told(json!({"type": "queued", "position": 1}));
    bob.floor(Kind::Release);
    alice.is_told(json!({"type": "granted"}));
    bob.own.floor.as_mut().unwrap().implicit_request = true;
    bob.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    let mut news = [(); 3].map(|()| alice.next(PATIENCE).unwrap().unwrap());
    news.sort_by_key(|event| event["type"].to_string());
    let wanted = [
        json!({"type": "revoked", "cause": "pre_empted"}),
        json!({"type": "taken", "by": id("bob")}),
        json!({"type": "urgency", "urgency": "emergency"}),
    ];
    assert_eq!(news, wanted);
    alice.send(json!({"type": "leave"}));
    scene.has_legs(1);
}

#[test]
fn what_is_said_after_calling_someone_else_never_goes_into_the_present_call() {
    let scene = with_api();
    let ((mut alice, bob), [mut carol]) = (in_call(&scene, &opening("alice", None)), scene.phones(["carol"]));
    carol.own.formats[0].octet_aligned = false;
    alice.send(json!({"type": "call", "users": [id("carol")]}));
    alice.says(None, &sound_of(MAYDAY, 16_000));
    let invite = carol.rings();
    assert!(alice.next(QUIET).is_none());
    invite.answer_with(486, "", "");
    alice.is_told(json!({"type": "denied", "cause": "no_call"}));
    alice.send(json!({"type": "call", "users": [id("carol")]}));
    alice.says(None, &sound_of(MAYDAY, 16_000));
    carol.answers(call());
    carol.hears_mayday();
    bob.audio.set_nonblocking(true).unwrap();
    assert!(bob.audio.recv(&mut [0; 99]).is_err());
}

#[test]
fn a_socket_has_only_its_users_permissions_and_can_raise_an_emergency_with_an_alert() {
    let scene = with_api();
    let [mut alice, mut dave] = ["alice", "dave"].map(|user| Socket::at(&scene.stack, "api", &opening(user, None)));
    for (callee, status) in [
        (json!({"group": group("other")}), 403),
        (json!({"users": [id("bob")]}), 403),
        (json!({}), 400),
        (json!({"user": id("bob")}), 403),
    ] {
        dave.send(merged(callee, json!({"type": "call"})));
        dave.is_told(json!({"type": "refused", "status": status}));
    }
    let [mut bob] = scene.phones(["bob"]);
    bob.own.formats[0].octet_aligned = false;
    alice.send(json!({"type": "call", "group": group("crew")}));
    bob.answers(Info::new());
    alice.is_told(json!({"type": "joined", "group": group("crew")}));
    alice.send(json!({"type": "call", "urgency": "emergency", "alert": true}));
    bob.answers(Info::new().emergency_ind(true).alert_ind(true));
    alice.is_told(json!({"type": "urgency", "urgency": "emergency"}));

    scene.put(&format!("/v1/users/{}/suspension", id("alice")), json!({})).has(200, json!({}));
    assert_eq!(alice.is_closed(), (1008, "the user is suspended".into()));
    let refusal = Socket::try_at(&scene.stack, "api", "wrong", &opening("bob", None)).err();
    assert!(matches!(refusal, Some(ConnectionError::Refused(401, _))), "{refusal:?}");
}

#[test]
fn a_dispatcher_needs_no_affiliation_and_stays_until_taken_out_of_the_group() {
    let scene = with_api();
    let ([mut bob], mut fred) = (scene.phones(["bob"]), Socket::at(&scene.stack, "api", &opening("fred", None)));
    bob.own.formats[0].octet_aligned = false;
    fred.send(json!({"type": "call", "group": group("crew")}));
    bob.answers(Info::new());
    fred.is_told(json!({"type": "joined"}));
    // A change to the group has its call's members checked again.
    let crew = group_entry("crew", &["alice", "bob", "carol", "fred"], &["alice", "bob"]);
    scene.stack.import(&json!({"groups": [merged(crew, json!({"allow": ["emergency-alert", "emergency-call"]}))]}));
    fred.says(None, &sound_of(MAYDAY, 16_000));
    bob.sees_talker("fred");
    scene.send("bob", raise()).is_ok();
    scene.sees("/v1/alerts", json!({"recipients": 1}));
    // An emergency call about that alert is no second incident.
    fred.send(json!({"type": "call", "urgency": "emergency"}));
    scene.sees("/v1/alerts", json!({"in_emergency": true}));
    assert_eq!(scene.items("/v1/alerts").len(), 1);
    scene.stack.import(&json!({"groups": [group_entry("crew", &["alice", "bob"], &["alice", "bob"])]}));
    while fred.next(PATIENCE).unwrap().unwrap()["type"] != "left" {}
}

#[test]
fn a_dispatcher_can_join_an_adhoc_call_without_meeting_its_criteria_once_it_is_an_incident() {
    let scene = with_api();
    let ([mut alice, mut bob], mut fred) =
        (scene.phones(["alice", "bob"]), Socket::at(&scene.stack, "api", &opening("fred", None)));
    [&mut alice, &mut bob].into_iter().for_each(|phone| phone.own.formats[0].octet_aligned = false);
    alice.calls(call().criteria(format!("user:{}", id("bob"))), &[], &[&bob]);
    let join = json!({"type": "call", "group": scene.sees("/v1/calls", json!({}))["group"]});
    fred.send(join.clone());
    fred.is_told(json!({"type": "refused", "status": 403}));
    alice.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    bob.answers(Info::new());
    fred.send(join);
    fred.is_told(json!({"type": "joined", "urgency": "emergency"}));
    alice.floor(Kind::Release);
    scene.moves("bob", north(10.0));
    fred.says(None, &sound_of(MAYDAY, 16_000));
    bob.sees_talker("fred");
}

#[test]
fn a_client_that_reconnects_to_another_replica_is_back_in_its_call() {
    let mut scene = with_api();
    scene.stack.start(&["api-2", "api-3"]);
    let ([mut bob], mut alice) =
        (["bob"].map(|name| Phone::new(&scene.core, name)), Socket::at(&scene.stack, "api", &opening("alice", None)));
    bob.own.formats[0].octet_aligned = false;
    alice.send(json!({"type": "call", "users": [id("bob")]}));
    bob.answers(call());
    let joined = json!({"type": "joined", "group": alice.is_told(json!({"type": "joined"}))["group"]});
    until("its place is stored", || (scene.stack.count("speech_sockets WHERE call IS NOT NULL") == 1).then_some(()));

    scene.stack.kill(&["api"]);
    // Its first tries to join fail.
    scene.stack.kill(&["participating"]);
    alice = Socket::at(&scene.stack, "api-2", &opening("alice", None));
    scene.stack.start(&["participating"]);
    alice.is_told(joined.clone());
    scene.stack.processes["api-2"].signal(Signal::TERM);
    assert_eq!(alice.is_closed().0, 1012);
    alice = Socket::at(&scene.stack, "api-3", &opening("alice", None));
    alice.is_told(joined.clone());
    let mut newer = Socket::at(&scene.stack, "api-3", &opening("alice", None));
    newer.is_told(joined);
    assert_eq!(alice.is_closed(), (1008, "a newer socket has taken its place".into()));
    newer.says(None, &sound_of(MAYDAY, 16_000));
    bob.hears_mayday();
    scene.has_legs(2);
}

#[test]
fn a_socket_follows_its_call_to_another_media_replica() {
    let mut scene = with_api();
    let ([mut bob], mut alice) =
        (["bob"].map(|name| Phone::new(&scene.core, name)), Socket::at(&scene.stack, "api", &opening("alice", None)));
    bob.own.formats[0].octet_aligned = false;
    alice.send(json!({"type": "call", "users": [id("bob")]}));
    bob.answers(call());
    alice.is_told(json!({"type": "idle"}));
    scene.stack.start(&["media-2"]);
    scene.stack.kill(&["media"]);
    bob.answers(Info::new());
    alice.is_told(json!({"type": "idle"}));
    bob.is_told(Kind::Idle);
    alice.hears_mayday_of(&bob, 16_000);
}

#[test]
fn a_reader_that_stalls_loses_the_speech_of_that_time_and_then_hears_again() {
    let scene = with_api();
    let (mut alice, bob) = in_call(&scene, &opening("alice", None));
    (0..2).for_each(|_| bob.says_mayday());
    (0..2).for_each(|_| drop(alice.is_told(json!({"type": "idle"}))));
    assert_eq!(std::mem::take(&mut alice.heard).len(), 75 * 320, "of {} frames", 2 * mayday_frames());
    assert!(alice.next(QUIET).is_none());
    alice.hears_mayday_of(&bob, 16_000);
}

#[test]
fn a_bad_message_closes_its_socket_with_the_reason() {
    let (scene, runtime) = (with_api(), Runtime::new().unwrap());
    for (message, code, reason) in [
        (Message::text("hello"), 1007, "expected"),
        (Message::text(r#"{"type": "shout"}"#), 1007, "shout"),
        (Message::text(r#"{"type": "call", "gruop": 1}"#), 1007, "gruop"),
        (Message::binary(vec![0; 3]), 1007, "two bytes"),
        (Message::binary(vec![0; 65_538]), 1009, "65536"),
    ] {
        // As a browser would.
        let mut request = format!("{}/v1/speech?user={}", scene.stack.url("api").replace("http", "ws"), id("alice"))
            .into_client_request()
            .unwrap();
        request
            .headers_mut()
            .insert("Sec-WebSocket-Protocol", format!("tocsin.speech.v1, bearer.{TOKEN}").parse().unwrap());
        let closing = runtime.block_on(async {
            let (mut socket, _) = tokio_tungstenite::connect_async(request).await.unwrap();
            socket.send(message).await.unwrap();
            socket.skip(1).next().await.unwrap().unwrap()
        });
        let Message::Close(Some(frame)) = closing else { panic!("{closing:?}") };
        assert!(u16::from(frame.code) == code && frame.reason.contains(reason), "{frame:?}");
    }
    scene.stack.get("api", "/v1/speech").names(400, "WebSocket");
}

#[test]
fn a_dispatcher_talks_in_a_call_that_a_partner_controls() {
    let ([north, _south], [_, edge]) = two_systems::start(&["edge", "participating", "controlling", "media", "api"]);
    let runtime = Runtime::new().unwrap();
    let (zoe, mut events) =
        runtime.block_on(tocsin_client::Client::connect(tocsin_client::Config::new(id(ZOE), edge))).unwrap();
    let mut alice = Socket::at(&north, "api", &opening(ALICE, Some("sip:crew@south.example")));
    alice.says(None, &sound_of(MAYDAY, 16_000));
    alice.is_told(json!({"type": "granted"}));
    alice.is_told(json!({"type": "idle"}));
    floor_is_idle(&runtime, &mut events);
    is_mayday(&sound_of(&[Speech::MAGIC, &zoe.calls()[0].take_heard().to_frames()].concat(), 16_000), 16_000);
    // The call has the socket's form of AMR-WB, which is not the one that her client prefers.
    let crew = tocsin_client::Callee::Group(group("sip:crew@south.example"));
    let again = runtime.block_on(zoe.call(&crew, tocsin_mcptt::Urgency::Emergency, None)).unwrap();
    alice.is_told(json!({"type": "urgency", "urgency": "emergency"}));
    runtime.block_on(again.leave()).unwrap();
    alice.is_told(json!({"type": "left"}));
}

#[test]
fn a_dispatcher_joins_a_partners_chat_group() {
    let ([north, south], _) = two_systems::start(&["edge", "participating", "controlling", "media", "api"]);
    let members = [ALICE, ZOE].map(id);
    south.import(&json!({"groups": [{"id": "sip:crew@south.example", "type": "chat", "members": members}]}));
    let mut alice = Socket::at(&north, "api", &opening(ALICE, Some("sip:crew@south.example")));
    alice.says(None, &sound_of(MAYDAY, 16_000));
    alice.is_told(json!({"type": "joined"}));
    assert_eq!(south.count("calls WHERE state LIKE '%\"chat\"%'"), 1);
}

#[test]
fn a_private_call_to_an_alias_reaches_its_holder_whom_the_caller_may_not_call_otherwise() {
    let (mut directory, train) = (Scene::calls_directory(json!({})), id("train-7"));
    directory["aliases"] = json!([{"id": train, "users": [id("bob")]}]);
    let limits = json!({"allow": ["private-call", "request-remote-initiated-ambient-listening", "force-auto-answer"], "private_callees": [id("carol")]});
    directory["users"][0] = merged(directory["users"][0].take(), limits);
    let mut scene = Scene::calls_in(&directory);
    scene.stack.start(&["api"]);
    let activation = format!(r#"<fa:functionalAlias functionalAliasID="{train}"/>"#);
    scene.core.exchange(&publish("bob", "presence", FOREVER, &[pidf("bob", &client_of("bob"), &activation)])).is_ok();
    until("it is active", || (scene.stack.count("alias_holders") == 1).then_some(()));
    let mut config = tocsin_client::Config::new(id("alice"), scene.stack.sip("edge"));
    (config.identity, config.participating) = (public("alice").parse().unwrap(), PARTICIPATING.parse().unwrap());
    let ([alice, mut bob], private) = (scene.phones(["alice", "bob"]), || Info::new().session_type("private"));
    bob.own.formats[0].octet_aligned = false;
    alice.tries(private(), &[Phone::list(&["bob"])]).has_warning(403, 144);
    alice.tries(private().called_functional_alias(&train), &[Phone::list(&["eve"])]).has_warning(403, 144);
    let listening = Info::new().session_type("ambient-listening").ambient_listening_type("remote-init");
    alice.tries(listening.called_functional_alias(&train), &[Phone::list(&["bob"])]).has_warning(403, 144);

    let mut socket = Socket::at(&scene.stack, "api", &opening("alice", None));
    socket.send(json!({"type": "call", "private": train}));
    bob.answers(private().calling_user_id(id("alice")));
    socket.is_told(json!({"type": "joined"}));
    bob.leaves();

    config.octet_aligned = false;
    let runtime = Runtime::new().unwrap();
    let calling = runtime.spawn(async {
        let (client, _events) = tocsin_client::Client::connect(config).await.unwrap();
        client.call(&tocsin_client::Callee::Private(train), tocsin_mcptt::Urgency::Normal, None).await.map(drop)
    });
    bob.answers(private().calling_user_id(id("alice")));
    runtime.block_on(calling).unwrap().unwrap();
}
