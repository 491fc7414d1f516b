//! Speech and floor control through the media service, and the client's side of calls.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::Stdio;

use serde_json::json;
use tocsin_client::{Callee, Client, Config, Event, Meg, Speech};
use tocsin_mcptt::Urgency;
use tocsin_mcptt::floor::{Kind, cause, indicator};

use crate::adhoc_calls::call;
use crate::harness::*;
use crate::two_systems::{self, ALICE, ZOE, next};

const MAYDAY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/mayday.awb");

#[test]
fn only_the_talker_is_heard_and_all_else_is_counted_and_dropped() {
    let scene = Scene::calls(json!({}));
    let [mut alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.own.formats[0].payload_type = 104;
    let invite = alice.dials(call(), &[Phone::list(&["bob", "carol"])]);
    for phone in [&bob, &carol] {
        phone.answers(call());
    }
    alice.outcome(&invite).is_ok();
    for phone in [&alice, &bob, &carol] {
        phone.is_told(Kind::Idle);
    }
    alice.takes_the_floor();

    carol.says(1);
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&rtp(104, 2), alice.audio.peer_addr().unwrap()).unwrap();
    for socket in [&alice.audio, &alice.control] {
        socket.send(&[0x80, 0xCC, 0xFF, 0xFF, 0]).unwrap();
    }
    for (cause, count) in [("no_floor", 1), ("stranger", 1), ("malformed", 2)] {
        until(cause, || (scene.media_metric("tocsin_media_dropped", cause) == count).then_some(()));
    }
    alice.says(3);
    for phone in [&bob, &carol] {
        phone.hears(3);
    }
}

#[test]
fn a_member_in_an_emergency_pre_empts_the_talker() {
    let scene = Scene::calls(json!({}));
    let [alice, mut bob] = scene.phones(["alice", "bob"]);
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    alice.takes_the_floor();
    bob.own.floor.as_mut().unwrap().implicit_request = true;
    bob.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    assert_eq!(alice.is_told(Kind::Revoke).cause, Some(cause::PRE_EMPTED));
    alice.floor(Kind::Release);
    assert_ne!(bob.is_told(Kind::Granted).indicator.unwrap() & indicator::EMERGENCY, 0);
    bob.says(1);
    alice.hears(1);
}

#[test]
fn a_client_behind_nat_is_found_by_its_packets() {
    let scene = Scene::calls(json!({}));
    let [alice, mut bob] = scene.phones(["alice", "bob"]);
    // Like a private address, this cannot be sent to. Unlike one, nothing would leave the machine.
    bob.own.floor.as_mut().unwrap().address = "0.0.0.0:4002".parse().unwrap();
    bob.own.audio = "0.0.0.0:4000".parse().unwrap();
    let invite = alice.dials(call(), &[Phone::list(&["bob"])]);
    bob.answers(call());
    alice.outcome(&invite).is_ok();
    alice.is_told(Kind::Idle);
    bob.takes_the_floor();
    bob.says(1);
    alice.hears(1);
}

#[test]
fn the_terminal_client_records_the_burst_that_was_sent() {
    let mut stack = Stack::prepare(&Scene::calls_directory(json!({})));
    stack.start(&["edge", "participating", "controlling", "media"]);
    let edge = stack.sip("edge").to_string();
    let client = |name: &str, arguments: &[&str]| {
        stack
            .command(&[&["client", "--server", &edge, "--user", name, "--identity", &public(name)], arguments].concat())
    };
    for (file, how) in
        [("aligned.awb", &["crew", "--emergency"][..]), ("packed.awb", &["--users", "bob", "--bandwidth-efficient"])]
    {
        let mut bob = Running(client("bob", &["listen", "--record", file]).stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(bob.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(lines.next().unwrap().starts_with("Listening"));
        let output = client("alice", &[&["call", "--send", MAYDAY], how].concat()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert!(lines.any(|line| line.starts_with("sip:alice@example.org is talking")));
        until("the recording is whole", || {
            (fs::read(stack.folder().join(file)).unwrap() == fs::read(MAYDAY).unwrap()).then_some(())
        });
    }
    for (arguments, cause) in
        [(["--send", "directory.json"], "not a single-channel AMR-WB"), (["--record", "packed.awb"], "exists")]
    {
        let output = client("alice", &[&["call", "crew"][..], &arguments].concat()).output().unwrap();
        assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains(cause));
    }
}

#[test]
fn callers_and_members_may_be_in_a_partner_system() {
    let (stacks, edges) = two_systems::start(&["edge", "participating", "controlling", "determination", "media"]);
    let (crew, speech) = (group("sip:crew@north.example"), Speech::from_file(&fs::read(MAYDAY).unwrap()).unwrap());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut sides = Vec::new();
        for (user, edge) in [ALICE, ZOE].into_iter().zip(edges) {
            sides.push(Client::connect(Config::new(id(user), edge)).await.unwrap());
        }
        for (caller, callee) in [
            (0, Callee::Users(vec![id(ZOE)])),
            (1, Callee::Criteria("role:medic".into())),
            (1, Callee::Group(crew.clone())),
        ] {
            let call = sides[caller].0.call(&callee, Urgency::Normal, None).await.unwrap();
            let (member, events) = &mut sides[1 - caller];
            next(events, |event| matches!(event, Event::CallJoined { .. }).then_some(())).await;
            call.upgrade(Urgency::Emergency).await.unwrap();
            next(events, |event| matches!(event, Event::Emergency { in_progress: true, .. }).then_some(())).await;
            assert_eq!(member.state().group(call.group()).meg, Meg::InProgress);
            call.talk(&speech).await.unwrap();
            next(events, |event| matches!(event, Event::FloorIdle { .. }).then_some(())).await;
            assert_eq!(member.calls()[0].take_heard(), speech);
            call.release().await.unwrap();
            next(events, |event| matches!(event, Event::CallEnded { .. }).then_some(())).await;
        }
    });
    for stack in &stacks {
        until("no dialog is left", || {
            (stack.count("call_legs") + stack.count("relayed_calls WHERE NOT is_over") == 0).then_some(())
        });
    }
}
