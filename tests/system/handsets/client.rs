//! `tocsin client` and its library, from power-on and across two systems.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use tocsin_client::{CallOptions, Callee, Cancellation, Client, Config, Event, Login, Speech};
use tocsin_mcptt::{AnswerMode, Urgency};

use super::*;
use crate::two_systems::{self, ALICE, ZOE, next};

const MAYDAY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/mayday.awb");

/// A lab whose users have no standing binding, with `oidc-provider`. Gives its XCAP root too.
fn lab() -> (Stack, Running, String) {
    let mut directory = cast(&[], json!({"allow": ["emergency-alert", "emergency-call", "conference-state"]}));
    directory["users"].as_array_mut().unwrap()[1..].iter_mut().for_each(|user| user["public_identity"] = Value::Null);
    let (mut stack, issuer) = (Stack::prepare(&directory), format!("http://127.0.0.1:{}", free_port()));
    let (server, edge) = (identity_server(&issuer, "http://127.0.0.1/unused", false), stack.sip("edge").to_string());
    stack.set("TOCSIN_XCAP_SIP_SERVER", &edge);
    for (name, path) in
        [("ISSUER", ""), ("JWKS", "/jwks"), ("AUTHORIZATION_ENDPOINT", "/auth"), ("TOKEN_ENDPOINT", "/token")]
    {
        stack.set(&format!("TOCSIN_IDMS_{name}"), &format!("{issuer}{path}"));
    }
    stack.start(&EVERY_ROLE);
    let root = format!("{}/xcap", stack.url("participating"));
    (stack, server, root)
}

#[test]
fn the_library_starts_from_an_address_and_a_login_and_follows_its_profile() {
    let ((stack, _server, root), runtime) = (lab(), tokio::runtime::Runtime::new().unwrap());
    let power_on = |login| runtime.block_on(Config::power_on(&root, login, "127.0.0.1:9".parse().unwrap()));
    let mut stranger = Login::new("alice", "any");
    stranger.client_id = "stranger".into();
    assert!(power_on(stranger).unwrap_err().to_string().contains("does it know the client"));
    assert!(power_on(Login::new("nobody", "any")).unwrap_err().to_string().contains("not an MCPTT user"));

    let config = power_on(Login::new("alice", "any")).unwrap();
    assert_eq!(config.identity.as_str(), public("alice"));
    assert_eq!(config.documents.as_ref().unwrap().groups(), ["crew", "other", "quiet"].map(group));
    let (alice, mut events) = runtime.block_on(Client::connect(config)).unwrap();
    runtime.block_on(alice.alert(&group("crew"), None)).unwrap();
    for name in ["fourth", "fifth"] {
        stack.import(&json!({"users": [user("alice", &[])], "groups": [group_entry(name, &["alice"], &[])]}));
        runtime.block_on(next(&mut events, |event| {
            matches!(event, Event::DocumentChanged { path, .. } if path.contains(name)).then_some(())
        }));
    }
    let refusal = runtime.block_on(alice.cancel(Cancellation::new(&group("crew")))).unwrap_err();
    assert!(matches!(refusal, tocsin_client::Error::NotAllowed(Permission::CancelAlert)), "{refusal}");
}

#[test]
fn the_terminal_client_logs_in_and_makes_each_kind_of_call() {
    let (stack, _server, root) = lab();
    let start = |name: &str, arguments: &[&str]| {
        let mut command = stack.command(&[&["client", "--from", &root, "--login", name], arguments].concat());
        command.env("TOCSIN_CLIENT_LOGIN_PASSWORD", "any").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Running(command.spawn().unwrap());
        let (output, (sender, lines)) = (BufReader::new(process.0.stdout.take().unwrap()), std::sync::mpsc::channel());
        std::thread::spawn(move || output.lines().try_for_each(|line| sender.send(line.unwrap())));
        (process, move |text: &str| while !lines.recv_timeout(PATIENCE).expect(text).contains(text) {})
    };
    let (mut bob, bob_sees) = start("bob", &["listen", "--microphone", MAYDAY]);
    bob_sees("Listening as sip:bob@example.org");
    for (how, typed, succeeds) in [
        (&["--private", "bob", "--answer", "manual"][..], "decline", false),
        (&["--first-to-answer", "bob,eve"], "answer", true),
        (&["--private", "bob", "--no-floor-control", "--answer", "forced"], "", true),
        (&["crew", "--broadcast"], "", true),
    ] {
        let (mut alice, _output) = start("alice", &[&["call", "--send", MAYDAY], how].concat());
        bob_sees("call from sip:alice@example.org");
        writeln!(bob.0.stdin.as_mut().unwrap(), "{typed}").unwrap();
        assert_eq!(alice.0.wait().unwrap().success(), succeeds, "{how:?}");
    }

    let listener = start("eve", &["call", "--listen-to", "bob", "--record", "heard.awb"]);
    bob_sees("the microphone is opened");
    until("all is heard", || {
        (fs::read(stack.folder().join("heard.awb")).ok()? == fs::read(MAYDAY).unwrap()).then_some(())
    });
    drop(listener);

    let (_alice, alice_sees) = start("alice", &["call", "crew", "--emergency", "--alert", "--roster"]);
    bob_sees("ALERT from sip:alice@example.org");
    alice_sees("in the call on sip:crew@example.org: sip:alice@example.org, sip:bob@example.org");
    for (user, succeeds) in [("bob", false), ("alice", true)] {
        assert_eq!(start("fred", &["floor-request", user, "--group", "crew"]).0.0.wait().unwrap().success(), succeeds);
    }
    alice_sees("the microphone is opened");
}

#[test]
fn a_private_call_and_its_emergency_cross_between_two_systems() {
    let ((stacks, edges), runtime) = (two_systems::start(&EVERY_ROLE), tokio::runtime::Runtime::new().unwrap());
    let [(alice, mut at_alice), (zoe, mut at_zoe)] = [0, 1].map(|side| {
        let mut config = Config::new(id([ALICE, ZOE][side]), edges[side]);
        config.rings = true;
        runtime.block_on(Client::connect(config)).unwrap()
    });
    let (mut options, speech) = (CallOptions::default(), Speech::from_file(&fs::read(MAYDAY).unwrap()).unwrap());
    (options.urgency, options.alerts, options.answer_mode) = (Urgency::Emergency, true, Some(AnswerMode::Manual));
    let standing = |count| {
        let has = |stack: &Stack| {
            stack.count("controlling_incidents WHERE kind = 'distress' AND cancelled_at IS NULL") == count
        };
        until("both control rooms see it", || stacks.iter().all(has).then_some(()));
    };
    runtime.block_on(async {
        let answering = async {
            next(&mut at_zoe, |event| {
                matches!(event, Event::Ringing { urgency: Urgency::Emergency, .. }).then_some(())
            })
            .await;
            assert!(zoe.answer(true));
            next(&mut at_zoe, |event| {
                matches!(event, Event::Alert { originator, .. } if originator == id(ALICE)).then_some(())
            })
            .await;
        };
        let callee = Callee::Private(id(ZOE));
        let call = tokio::join!(alice.call_with(&callee, &options), answering).0.unwrap();
        let far_end = zoe.calls().remove(0);
        far_end.connected().await.unwrap();
        call.talk(&speech).await.unwrap();
        next(&mut at_zoe, |event| matches!(event, Event::FloorIdle { .. }).then_some(())).await;
        assert_eq!(far_end.take_heard().frames(), speech.frames());
        far_end.downgrade(Urgency::Emergency).await.unwrap();
        next(&mut at_alice, |event| matches!(event, Event::Emergency { in_progress: false, .. }).then_some(())).await;
        far_end.leave().await.unwrap();
        next(&mut at_alice, |event| matches!(event, Event::CallEnded { .. }).then_some(())).await;
    });
    standing(1);
    let name = tocsin_mcptt::GroupId::of_private_call(
        "north.example",
        tocsin_mcptt::CallKind::Private,
        &id(ALICE),
        &[id(ZOE)],
    )
    .unwrap();
    runtime.block_on(alice.cancel(Cancellation::new(&name))).unwrap();
    runtime.block_on(next(&mut at_zoe, |event| matches!(event, Event::AlertCancelled { .. }).then_some(())));
    standing(0);
}
