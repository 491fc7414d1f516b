//! Outside judges of calls: SIPp makes and answers one, and tshark reads the floor control.

use serde_json::json;
use tocsin_mcptt::floor::{Kind, Message};

use crate::adhoc_calls::call;
use crate::harness::*;
use crate::judges::{passes, sipp, tshark};

#[test]
fn sipp_makes_and_answers_each_kind_of_call_over_udp_and_tcp() {
    let mut directory = Scene::calls_directory(json!({}));
    let chat = merged(group_entry("chat", &["alice"], &[]), json!({"type": "chat"}));
    directory["groups"] = json!([group_entry("crew", &["alice", "bob"], &["alice", "bob"]), chat]);
    let on = |name| format!("<mcptt-request-uri>{}</mcptt-request-uri>", group(name));
    let kinds = [
        ("adhoc", String::new()),
        ("private", String::new()),
        ("private", "<emergency-ind>true</emergency-ind><alert-ind>false</alert-ind>".into()),
        ("first-to-answer", String::new()),
        ("ambient-listening", "<anyExt><ambient-listening-type>remote-init</ambient-listening-type></anyExt>".into()),
        ("prearranged", on("crew") + "<broadcast-ind>true</broadcast-ind>"),
        ("chat", on("chat")),
    ];
    for (transport, name) in [("u1", "udp"), ("t1", "tcp")] {
        let (mut stack, core) = (Stack::prepare(&directory), free_port());
        stack.set("TOCSIN_SIP_CORE", &format!("sip:127.0.0.1:{core};transport={name}"));
        stack.start(&["edge", "participating", "controlling", "media"]);
        // Nobody is invited to the chat.
        let invitations = (kinds.len() - 1).to_string();
        let (edge, member) =
            (stack.sip("edge").to_string(), sipp(&stack, "callee", transport, core, &["-m", &invitations]));
        until("SIPp listens", || match name {
            "udp" => is_taken(core).then_some(()),
            _ => std::net::TcpStream::connect(("127.0.0.1", core)).ok().map(drop),
        });
        for (kind, more) in &kinds {
            let parameters = format!("<session-type>{kind}</session-type>{more}");
            passes(
                &stack,
                sipp(&stack, "caller", transport, free_port(), &["-m", "1", "-key", "parameters", &parameters, &edge]),
            );
            until("the call is gone", || (stack.count("calls") == 0).then_some(()));
        }
        passes(&stack, member);
    }
}

#[test]
fn tshark_reads_every_kind_of_floor_message_as_we_mean_it() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, mut carol] = scene.phones(["alice", "bob", "carol"]);
    carol.own.floor.as_mut().unwrap().queueing = false;
    alice.calls(call(), &[Phone::list(&["bob", "carol"])], &[&bob, &carol]);
    let mut request = Message::new(Kind::Request, 7);
    request.priority = Some(0);
    alice.floor_message(&request);
    alice.is_told(Kind::Granted);
    bob.is_told(Kind::Taken);
    carol.floor(Kind::Request);
    carol.is_told(Kind::Deny);
    bob.floor(Kind::Request);
    bob.is_told(Kind::QueuePositionInfo);
    bob.floor(Kind::QueuePositionRequest);
    bob.is_told(Kind::QueuePositionInfo);
    carol.says(1);
    carol.is_told(Kind::Revoke);
    let mut release = Message::new(Kind::Release, 7);
    release.wants_ack = true;
    alice.floor_message(&release);
    alice.is_told(Kind::Ack);

    let datagrams = [alice, bob, carol].map(|phone| phone.log.take()).concat();
    let packets: Vec<_> = datagrams.iter().map(|datagram| (Wire::Udp, 5005, datagram.as_slice())).collect();
    let read = |filter: &str| {
        tshark(scene.stack.folder(), &packets, &["-d", "udp.port==5005,rtcp", "-Y", filter]).lines().count()
    };
    assert_eq!(read("rtcp.app.name == \"MCPT\" && !_ws.malformed && !(_ws.expert.severity >= warning)"), packets.len());
    for fields in [
        "0 && $priority == 0",
        "1 && $duration == 30 && $floor_ind & 0x8000",
        "2 && rtcp.mcptt.granted_partys_id == \"sip:alice@example.org\" && $perm_to_req_floor == 1 && $msg_seq_num",
        "3 && $rej_cause.floor_deny == 1",
        "20",
        "5 && $msg_seq_num",
        "6 && $rej_cause.floor_revoke == 3",
        "8",
        "9 && $queue_pos_inf == 1",
        "10 && $source == 2 && $msg_type == 4",
    ] {
        assert!(read(&format!("rtcp.app.subtype == {}", fields.replace('$', "rtcp.app_data.mcptt."))) > 0, "{fields}");
    }
}
