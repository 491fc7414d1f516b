//! Bad requests get an answer that names the cause, and harm no other request.

use std::io::Write;

use tocsin_mcptt::{Info, info, location};
use tocsin_sip::{Part, Request};

use crate::harness::*;

fn with_info(xml: &str) -> Request {
    message("alice", &[Part::new(info::CONTENT_TYPE, xml.to_owned())])
}

#[test]
fn each_bad_request_gets_its_answer_and_the_connection_carries_on() {
    let scene = Scene::start();
    let good = || message("alice", &[info_part(&raise())]);
    let with_header = |name: &'static str, value: &str| {
        let mut request = good();
        request.headers.set(name, value);
        request
    };
    let encrypted = r#"<mcpttinfo><mcptt-Params><alert-ind type="Encrypted"/></mcptt-Params></mcpttinfo>"#;
    let cases = [
        (with_info("<mcpttinfo><mcptt-Params>"), 400, "mcptt-Params) is not closed"),
        (with_info("<!DOCTYPE a [<!ENTITY b 'c'>]><mcpttinfo/>"), 400, "DTD"),
        (with_info(&"<a>".repeat(50_000)), 400, "nested"),
        (with_info(&raise().to_xml().replace("true", "yes\r\nX: y")), 400, "alert-ind"),
        (with_info(&Info::new().alert_ind(true).to_xml()), 400, "no group"),
        (with_info(encrypted), 403, ""),
        (with_header("Content-Type", "multipart/mixed"), 400, "no boundary"),
        (with_header("Content-Type", "multipart/mixed;boundary=x"), 400, "its boundary"),
        (good().with_header("Bad Name", "x"), 400, "not a token"),
        (good().with_header("Call-ID", "twice"), 400, "Call-ID header is repeated"),
        (with_header("CSeq", "1 INVITE"), 400, "another method"),
        (Request { uri: "sip:".into(), ..good() }, 400, "Request-URI"),
        (message("alice", &[Part::new("text/plain", "help")]), 415, "no mcptt-info"),
        (message("alice", &[Part::new(location::CONTENT_TYPE, "<location-info>")]), 400, "not closed"),
        (message("alice", &[]), 415, "no mcptt-info"),
        (with_info("<mcpttinfo/>"), 415, "no alert-ind"),
        (with_header("Content-Encoding", "gzip"), 415, ""),
        (with_header("Require", "telepathy"), 420, ""),
        (Request { uri: "mailto:a@example.org".into(), ..good() }, 416, ""),
        (request("MESSAGE", "sip:bob@example.org", "alice", &[]), 404, PARTICIPATING),
        (request("REFER", PARTICIPATING, "alice", &[]), 405, ""),
        (request("DANCE", PARTICIPATING, "alice", &[]), 501, ""),
        (request("CANCEL", PARTICIPATING, "alice", &[]), 481, ""),
        (with_info(&" ".repeat(2 << 20)), 513, "262144 bytes"),
        (with_header("Subject", &"x".repeat(20_000)), 513, "header size"),
    ];
    let mut stream = scene.core.connect();
    for (request, status, cause) in &cases {
        stream.write_all(&scene.core.write(request, Wire::Tcp)).unwrap();
        scene.core.response(request).says(*status, cause);
    }
    scene.nothing_more_for(&["alice", "bob"]);
    let last = good();
    stream.write_all(&scene.core.write(&last, Wire::Tcp)).unwrap();
    scene.core.response(&last).is_ok();
}

#[test]
fn broken_framing_is_answered_where_it_can_be_and_spoils_only_its_own_connection() {
    let scene = Scene::start();
    let request = message("alice", &[info_part(&raise())]);
    let text = |wire| String::from_utf8(scene.core.write(&request, wire)).unwrap();
    let mut half_sent = scene.core.connect();
    half_sent.write_all(&text(Wire::Tcp).as_bytes()[..200]).unwrap();

    for (raw, wire, status, cause) in [
        (text(Wire::Tcp).replace("Content-Length", "Content-Width"), Wire::Tcp, 400, "Content-Length is required"),
        (text(Wire::Tcp).replace("Length: ", "Length: -"), Wire::Tcp, 400, "not a number"),
        (text(Wire::Udp).replace("Length: ", "Length: 9"), Wire::Udp, 400, "exceeds"),
        (text(Wire::Udp).replacen("SIP/2.0", "SIP/3.0", 1), Wire::Udp, 505, "version"),
    ] {
        scene.core.send(raw.as_bytes(), wire);
        scene.core.response(&request).says(status, cause);
    }
    for noise in [&[0_u8, 1, 255][..], b"SIP/2.0 200 OK\r\nVia: x;branch=z9hG4bK\r\n\r\n", b"GET / HTTP/1.1\r\n\r\n"] {
        [Wire::Udp, Wire::Tcp].into_iter().for_each(|wire| scene.core.send(noise, wire));
    }
    scene.alice_alerts();
}
