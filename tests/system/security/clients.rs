//! Our own client, with keys.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use tocsin_client::{CallOptions, Callee, Client, Config, Event, Speech};
use tocsin_mcptt::Urgency;

use super::*;
use crate::two_systems::{self, ALICE, ZOE, next};

const MAYDAY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/mayday.awb");

#[test]
fn the_commands_make_a_labs_keys_and_a_call_that_only_its_callee_can_hear() {
    let mut stack = Stack::prepare(&Scene::calls_directory(json!({"security_identity": SERVER})));
    stack.succeeds(&["kms", "init", "kms.xml"]);
    for (identity, file) in
        [(SERVER, "server.xml"), (id("alice").as_str(), "alice.xml"), (id("bob").as_str(), "bob.xml")]
    {
        stack.succeeds(&["kms", "keys", "kms.xml", identity, file, "--periods", "2"]);
    }
    assert!(!stack.run(&["kms", "init", "kms.xml"]).status.success());
    stack.set("TOCSIN_KMS_KEYS", "server.xml");
    stack.set("TOCSIN_CLIENT_SECURITY_IDENTITY", SERVER);
    stack.start(&["edge", "participating", "controlling", "media"]);
    let edge = stack.sip("edge").to_string();
    let client = |name: &str, keys: &str, arguments: &[&str]| {
        stack.command(
            &[&["client", "--server", &edge, "--user", name, "--identity", &public(name), "--keys", keys], arguments]
                .concat(),
        )
    };
    let mut bob =
        Running(client("bob", "bob.xml", &["listen", "--record", "heard.awb"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(bob.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    lines.next().unwrap();
    assert!(client("alice", "alice.xml", &["alert", "crew"]).output().unwrap().status.success());
    assert!(lines.next().unwrap().contains("sip:alice@example.org"));
    let output =
        client("alice", "alice.xml", &["call", "--private", "bob", "--end-to-end", "--send", MAYDAY]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    until("bob has it all", || {
        (fs::read(stack.folder().join("heard.awb")).ok() == fs::read(MAYDAY).ok()).then_some(())
    });
    let output = client("alice", "bob.xml", &["alert", "crew"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("no keys of sip:alice@example.org"));
}

#[test]
fn calls_between_two_systems_are_protected_on_each_hop_and_end_with_their_bridge() {
    let (kms, roles) = (new_kms(), ["edge", "participating", "controlling", "determination", "media"]);
    let (mut stacks, edges) = two_systems::start(&[]);
    let shared = json!([{"id": "30000001", "key": "09".repeat(16), "rand": "0a".repeat(16)}]);
    for (side, stack) in stacks.iter_mut().enumerate() {
        let mut directory: Value =
            serde_json::from_slice(&fs::read(stack.folder().join("directory.json")).unwrap()).unwrap();
        directory["service"]["security_identity"] = SERVER.into();
        directory["users"][0]["protection"] = "required".into();
        directory["partners"][0] =
            merged(directory["partners"][0].take(), json!({"keys": shared, "protection": "required"}));
        stack.import(&directory);
        fs::write(stack.folder().join("server.xml"), kms.document_for(SERVER, periods(&kms)).as_bytes()).unwrap();
        stack.set("TOCSIN_KMS_KEYS", "server.xml");
        stack.set("TOCSIN_SEALING_KEYS", &format!("0{side}").repeat(32));
        stack.start(&roles);
    }
    let (crew, speech) = (group("sip:crew@north.example"), Speech::from_file(&fs::read(MAYDAY).unwrap()).unwrap());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut sides = [0, 1].map(|side| {
        let mut config = Config::new(id([ALICE, ZOE][side]), edges[side]);
        (config.keys, config.security_identity) =
            (Some(kms.keys_for(config.user.as_str(), periods(&kms)).into()), Some(SERVER.into()));
        runtime.block_on(Client::connect(config)).unwrap()
    });
    runtime.block_on(async {
        for (caller, callee) in
            [(0, Callee::Private(id(ZOE))), (0, Callee::Users(vec![id(ZOE)])), (1, Callee::Group(crew.clone()))]
        {
            let mut options = CallOptions::default();
            options.end_to_end = matches!(callee, Callee::Private(_));
            let call = sides[caller].0.call_with(&callee, &options).await.unwrap();
            let (member, events) = &mut sides[1 - caller];
            next(events, |event| matches!(event, Event::CallJoined { .. }).then_some(())).await;
            call.upgrade(Urgency::Emergency).await.unwrap();
            next(events, |event| matches!(event, Event::Emergency { in_progress: true, .. }).then_some(())).await;
            call.talk(&speech).await.unwrap();
            next(events, |event| matches!(event, Event::FloorIdle { .. }).then_some(())).await;
            assert_eq!(member.calls()[0].take_heard(), speech);
            assert_eq!(metric(&stacks[1], "media", "tocsin_media_legs", ""), 2.0);
            call.release().await.unwrap();
            next(events, |event| matches!(event, Event::CallEnded { .. }).then_some(())).await;
            until("the bridge is gone", || (metric(&stacks[1], "media", "tocsin_media_legs", "") == 0.0).then_some(()));
        }
        assert!(stacks.iter().all(|stack| metric(stack, "media", "tocsin_media_dropped", "unauthentic") == 0.0));
    });
    let call = runtime.block_on(sides[1].0.call(&Callee::Group(crew), Urgency::Normal, None)).unwrap();
    stacks[1].kill(&["media"]);
    until("the call has ended", || call.has_ended().then_some(()));
}
