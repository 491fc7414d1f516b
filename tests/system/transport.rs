//! RFC 3261 sections 8.2, 17 and 18 at the edge.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::json;
use tocsin_mcptt::feature;

use crate::harness::Behaviour::{Answers, Silent};
use crate::harness::*;

#[test]
fn a_retransmitted_request_is_answered_again_and_is_one_alert() {
    let scene = Scene::with(";transport=udp", &directory(), &[]);
    let request = message("alice", &[info_part(&raise())]);
    let raw = scene.core.write(&request, Wire::Udp);
    scene.core.send(&raw, Wire::Udp);
    let first = scene.core.response(&request);
    scene.core.send(&raw, Wire::Udp);
    assert_eq!(scene.core.response(&request), first);
    assert!(
        first
            .headers
            .get("Via")
            .unwrap()
            .ends_with(&format!(";received=127.0.0.1;rport={}", scene.core.address.port()))
    );
    scene.gets("bob", alert_of("alice"));
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_notification_over_udp_is_retransmitted_unchanged_also_after_a_provisional_answer() {
    let scene = Scene::with(";transport=udp", &directory(), &[]);
    scene.core.behave("bob", Silent);
    scene.core.behave("carol", Answers(100));
    scene.send_from("alice", raise(), at(1.0, 2.0)).is_ok();
    for name in ["bob", "carol"] {
        let copies = scene.core.missed(name, 2);
        assert_eq!((&copies[0].raw, copies[0].wire), (&copies[1].raw, Wire::Udp));
        assert!(copies[0].raw.len() > 1300, "a named transport is obeyed at any size");
    }
}

#[test]
fn without_a_named_transport_the_size_decides_and_the_via_says_which() {
    let scene = Scene::with("", &directory(), &[]);
    scene.send_from("alice", raise(), at(1.0, 2.0)).is_ok();
    for (notice, wire, via) in [
        (scene.gets("bob", alert_of("alice")), Wire::Tcp, "TCP"),
        (scene.gets("alice", receipt(true)), Wire::Udp, "UDP"),
    ] {
        assert_eq!(notice.wire, wire);
        assert!(notice.header("Via").starts_with(&format!("SIP/2.0/{via} {};", scene.core.edge)));
        assert!(notice.header("Via").ends_with(";rport"));
    }
}

#[test]
fn a_large_request_reaches_a_core_that_has_no_tcp() {
    let scene = Scene::behind(Core::listen("127.0.0.1", false), "", &directory(), &[]);
    let request = message("alice", &[info_part(&raise()), location_part(at(1.0, 2.0))]);
    scene.core.exchange_over(&request, Wire::Udp).is_ok();
    let notice = scene.gets("bob", alert_of("alice"));
    assert!(notice.raw.len() > 1300 && notice.header("Via").starts_with("SIP/2.0/UDP"));
}

#[test]
fn ipv6_works_and_a_dual_stack_edge_takes_ipv4_too() {
    for (core, edge, wire) in
        [("[::1]", "[::1]", Wire::Tcp), ("[::1]", "[::]", Wire::Udp), ("127.0.0.1", "[::]", Wire::Udp)]
    {
        let transport = format!(";transport={wire:?}");
        let scene = Scene::behind(Core::listen(core, true), &transport, &directory(), &[("SIP_HOST", edge)]);
        scene.core.exchange_over(&message("alice", &[info_part(&raise())]), wire).is_ok();
        let notice = scene.gets("bob", alert_of("alice"));
        assert!(
            notice.wire == wire && notice.header("Via").contains(&format!(" {};", scene.core.edge)),
            "{core} {edge}"
        );
    }
}

#[test]
fn a_request_from_an_ims_core_is_taken_with_its_routes_vias_and_identities() {
    let mut directory = directory();
    directory["users"][0]["public_identity"] = json!("tel:+47-555-0100");
    let scene = Scene::with(";transport=tcp;orig", &directory, &[("TOCSIN_SIP_ADVERTISE", "mcptt.example.org:5070")]);
    let mut request =
        request("MESSAGE", "sip:%70articipating@EXAMPLE.org;transport=tcp", "alice", &[info_part(&raise())])
            .with_header(
                "v",
                "SIP/2.0/UDP pcscf.ims.example.org;branch=z9hG4bK1, SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK2",
            )
            .with_header("Route", format!("<sip:{};lr>,\r\n <sip:odi-7@scscf.ims.example.org;lr>", scene.core.edge));
    request.headers.set("P-Asserted-Identity", "\"A, B\" <sip:+475550100@ims.example.org;user=phone>");
    request.headers.push("p-asserted-identity", "tel:+475550100");
    request.headers.remove("Accept-Contact");
    request.headers.push("a", feature::ACCEPT_ICSI.replace("%3A", ":"));

    let response = scene.core.exchange(&request);
    response.is_ok();
    assert_eq!((response.headers.all("Via").count(), response.headers.get("Route")), (2, None));
    let notice = scene.gets("bob", alert_of("alice"));
    assert_eq!(notice.header("Route"), format!("<sip:{};transport=tcp;orig;lr>", scene.core.address));
    assert!(notice.header("Via").starts_with("SIP/2.0/TCP mcptt.example.org:5070;"));
    scene.gets("tel:+475550100", receipt(true));
}

#[test]
fn a_stream_may_be_cut_anywhere_and_hold_several_messages_and_keep_alives() {
    let scene = Scene::start();
    let requests = ["alice", "bob", "dave"].map(|name| message(name, &[info_part(&raise())]));
    let [first, second, third] = requests.each_ref().map(|request| scene.core.write(request, Wire::Tcp));
    let mut stream = scene.core.connect();
    first.iter().for_each(|byte| stream.write_all(&[*byte]).unwrap());
    stream.write_all(&[b"\r\n", &second[..], b"\r\n\r\n", &third].concat()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    requests.iter().for_each(|request| scene.core.response(request).is_ok());

    let (mut stream, mut pong) = (TcpStream::connect(scene.core.edge).unwrap(), [0; 2]);
    stream.write_all(b"\r\n\r\n").unwrap();
    stream.read_exact(&mut pong).unwrap();
    assert_eq!(&pong, b"\r\n");
}

#[test]
fn an_untrusted_address_gets_403_whatever_it_asserts() {
    let scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_SIP_TRUSTED", "192.0.2.0/24, 2001:db8::1")]);
    for wire in [Wire::Udp, Wire::Tcp] {
        scene.core.exchange_over(&message("alice", &[info_part(&raise())]), wire).says(403, "not trusted");
    }
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn options_says_what_is_allowed_and_whether_the_edge_can_work() {
    let mut scene = Scene::start();
    let options = || request("OPTIONS", "sip:example.org", "sip:scscf.ims.example.org", &[]);
    let response = scene.core.exchange(&options());
    assert!(response.status == 200 && response.headers.get("Allow").unwrap().contains("MESSAGE"));
    scene.stack.kill(&["nats"]);
    until("OPTIONS gets 503", || (scene.core.exchange(&options()).status == 503).then_some(()));
}

#[test]
fn the_service_identities_can_be_set() {
    let settings =
        [("TOCSIN_PARTICIPATING_PSI", "sip:pf@as.example.org"), ("TOCSIN_CONTROLLING_PSI", "sip:cf@as.example.org")];
    let scene = Scene::with(";transport=tcp", &directory(), &settings);
    scene.send("alice", raise()).says(404, "sip:pf@as.example.org");
    scene.core.exchange(&request("MESSAGE", "sip:pf@as.example.org", "alice", &[info_part(&raise())])).is_ok();
    assert_eq!(scene.gets("bob", alert_of("alice")).header("P-Asserted-Identity"), "<sip:cf@as.example.org>");
}
