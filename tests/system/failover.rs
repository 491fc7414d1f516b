//! Several next hops, by a list or by DNS SRV (RFC 3263).

use std::net::UdpSocket;

use tocsin_mcptt::Info;

use crate::harness::Behaviour::Answers;
use crate::harness::*;

/// Answers any SRV question with these ports in order of priority, and any A question with 127.0.0.1.
fn name_server(ports: Vec<u16>) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, asker)) = socket.recv_from(&mut query) {
            let end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let srv = |(priority, port): (usize, &u16)| {
                [&[0, priority as u8, 0, 1][..], &port.to_be_bytes(), b"\x01a\x04core\x07example\0"].concat()
            };
            let records: Vec<Vec<u8>> = match query[end - 3] {
                33 if query[12..].starts_with(b"\x04_sip\x04_tcp\x04core\x07example\0") => {
                    ports.iter().enumerate().rev().map(srv).collect()
                }
                1 => vec![vec![127, 0, 0, 1]],
                _ => Vec::new(),
            };
            let mut answer =
                [&query[..2], &[0x85, 0x80, 0, 1, 0, records.len() as u8, 0, 0, 0, 0], &query[12..end]].concat();
            for data in records {
                answer.extend(
                    [&[0xC0, 12, 0, query[end - 3], 0, 1, 0, 0, 0, 60, 0, data.len() as u8][..], &data].concat(),
                );
            }
            socket.send_to(&answer, asker).unwrap();
        }
    });
    address
}

#[test]
fn srv_gives_the_order_and_a_refused_connection_or_a_503_leads_to_the_next() {
    let (second, third) = (Core::listen("127.0.0.1", true), Core::listen("127.0.0.1", true));
    let dns = name_server(vec![free_port(), second.address.port(), third.address.port()]);
    let scene =
        Scene::behind(second, "", &directory(), &[("TOCSIN_SIP_CORE", "sip:core.example"), ("TOCSIN_SIP_DNS", &dns)]);
    scene.core.behave("carol", Answers(503));
    scene.send("alice", raise()).is_ok();
    assert_eq!(scene.gets("bob", alert_of("alice")).header("Route"), "<sip:core.example;lr>");
    third.take(&public("carol"), "MESSAGE", &alert_of("alice"));
    scene.outbox_drains();
    assert!(third.inbox(&public("bob")).is_empty());
}

#[test]
fn a_silent_hop_is_passed_over_until_it_answers_again() {
    let (core, silent) = (Core::listen("127.0.0.1", true), UdpSocket::bind(("127.0.0.1", free_port())).unwrap());
    let first = silent.local_addr().unwrap();
    let hops = format!("sip:{first};transport=udp, sip:{};transport=tcp", core.address);
    let scene = Scene::behind(core, "", &directory(), &[("TOCSIN_SIP_CORE", &hops)]);
    scene.alice_alerts();

    drop(silent);
    until("its port is free", || (!is_taken(first.port())).then_some(()));
    let back = Core::listen_at(first, false);
    until("it is found alive", || scene.stack.log("edge").contains("a next hop is back").then_some(()));
    scene.send("alice", cancel()).is_ok();
    back.take(&public("bob"), "MESSAGE", &Info::new().alert_ind(false));
}
