//! Outside judges of calls: SIPp makes and answers one, and tshark reads the floor control.

use serde_json::json;
use tocsin_mcptt::floor::{Kind, Message};

use crate::adhoc_calls::call;
use crate::harness::*;
use crate::judges::{passes, sipp, tshark};

#[test]
fn sipp_makes_and_answers_an_adhoc_call_over_udp_and_tcp() {
    for (transport, name) in [("u1", "udp"), ("t1", "tcp")] {
        let (mut stack, core) = (Stack::prepare(&Scene::calls_directory(json!({}))), free_port());
        stack.set("TOCSIN_SIP_CORE", &format!("sip:127.0.0.1:{core};transport={name}"));
        stack.start(&["edge", "participating", "controlling", "media"]);
        let (edge, member) = (stack.sip("edge").to_string(), sipp(&stack, "callee", transport, core, &["-m", "1"]));
        until("SIPp listens", || match name {
            "udp" => std::net::UdpSocket::bind(("127.0.0.1", core)).is_err().then_some(()),
            _ => std::net::TcpStream::connect(("127.0.0.1", core)).ok().map(drop),
        });
        passes(&stack, sipp(&stack, "caller", transport, free_port(), &["-m", "1", &edge]));
        passes(&stack, member);
        until("the call is gone", || (stack.count("calls") == 0).then_some(()));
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
