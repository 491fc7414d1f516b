//! Outside judges: SIPp plays the clients, and tshark and xmllint read what the edge sends.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use tocsin_sip::Message;

use crate::harness::*;

/// Runs one call of a scenario in tests/sipp.
pub fn sipp(stack: &Stack, scenario: &str, transport: &str, port: u16, arguments: &[&str]) -> Running {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../tests/sipp/{scenario}.xml"));
    let mut command = Command::new("sipp");
    command.args([
        "-i",
        "127.0.0.1",
        "-p",
        &port.to_string(),
        "-t",
        transport,
        "-nostdin",
        "-timeout",
        "30s",
        "-timeout_error",
    ]);
    let media = until("three ports in a row are free", || {
        let [first, _, last] = [(); 3].map(|()| free_port());
        (last == first + 2).then_some(first)
    });
    command.args(["-max_socket", "100", "-mp", &media.to_string(), "-cp", &free_port().to_string()]);
    let log = File::options().create(true).append(true).open(stack.folder().join("sipp.log")).unwrap();
    command.arg("-sf").arg(file).args(arguments).current_dir(stack.folder()).stdout(Stdio::null()).stderr(log);
    Running(command.spawn().expect("sipp is installed"))
}

#[track_caller]
pub fn passes(stack: &Stack, mut sipp: Running) {
    assert!(sipp.0.wait().unwrap().success(), "{}", stack.log("sipp"));
}

/// What tshark prints for packets, each given with its transport and its destination port.
pub fn tshark(folder: &Path, packets: &[(Wire, u16, &[u8])], arguments: &[&str]) -> String {
    // A pcap file of raw IPv4, in which each packet has a source port of its own.
    let mut pcap = [0xA1B2_C3D4_u32, 0x0002_0004, 0, 0, 65_535, 101].map(u32::to_be_bytes).concat();
    for (source, (wire, destination, payload)) in (40_000_u16..).zip(packets) {
        let (protocol, rest) = match wire {
            Wire::Udp => (17, vec![payload.len() as u16 + 8, 0]),
            Wire::Tcp => (6, vec![0, 1, 0, 1, 0x5018, 65_535, 0, 0]),
        };
        let size = 24 + 2 * rest.len() + payload.len();
        pcap.extend([0, 0, size as u32, size as u32].map(u32::to_be_bytes).concat());
        let header = [0x4500, size as u16, 0, 0, 0x4000 | protocol, 0, 0x7F00, 1, 0x7F00, 1, source, *destination];
        pcap.extend(header.iter().chain(&rest).flat_map(|word| word.to_be_bytes()).chain(payload.iter().copied()));
    }
    let file = folder.join("sent.pcap");
    fs::write(&file, pcap).unwrap();
    let output =
        Command::new("tshark").args(["-n", "-r"]).arg(file).args(arguments).output().expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// tshark reads every message that the edge has sent as SIP and finds no fault, and xmllint reads every XML body.
pub fn nothing_is_malformed(scene: &Scene) {
    let sent = scene.core.everything();
    for (_, raw) in &sent {
        let (head, body) = std::str::from_utf8(raw).unwrap().split_once("\r\n\r\n").unwrap();
        let lengths: Vec<&str> = head.lines().filter_map(|line| line.strip_prefix("Content-Length: ")).collect();
        assert_eq!(lengths, [body.len().to_string()]);
    }
    let mut packets: Vec<_> = sent.iter().map(|(wire, raw)| (*wire, 5060, raw.as_slice())).collect();
    let folder = scene.stack.folder();
    let frames =
        |packets: &[_], filter: &str| tshark(folder, packets, &["-Y", filter, "-T", "fields", "-e", "frame.number"]);
    assert_eq!(frames(&packets, "sip").lines().count(), sent.len());
    // A planted fault shows that the filter would find one.
    packets.push((Wire::Udp, 5060, b"MESSAGE sip:a@b SIP/2.0\r\nno colon here\r\nContent-Length: x\r\n\r\n"));
    assert_eq!(frames(&packets, "_ws.malformed || _ws.expert.severity >= warning"), format!("{}\n", packets.len()));

    let parts = sent.iter().flat_map(|(_, raw)| match tocsin_sip::parse(raw.clone().into()).unwrap() {
        Message::Request(request) => request.parts().unwrap(),
        Message::Response(response) => response.parts().unwrap(),
    });
    let mut xmllint = Command::new("xmllint");
    for (number, part) in parts.filter(|part| part.content_type.ends_with("+xml")).enumerate() {
        fs::write(folder.join(format!("{number}.xml")), part.content).unwrap();
        xmllint.arg(format!("{number}.xml"));
    }
    let output = xmllint.arg("--noout").current_dir(folder).output().expect("xmllint is installed");
    assert!(output.status.success() && output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn sipp_raises_and_cancels_an_alert_and_plays_the_members_over_udp_and_tcp() {
    for (transport, name) in [("u1", "udp"), ("t1", "tcp")] {
        let mut directory = directory();
        directory["groups"][0] = group_entry("crew", &["alice", "bob", "carol"], &["alice", "bob", "carol"]);
        let (mut stack, core) = (Stack::prepare(&directory), free_port());
        stack.set("TOCSIN_SIP_CORE", &format!("sip:127.0.0.1:{core};transport={name}"));
        stack.start(&["edge", "participating", "controlling"]);
        let edge = stack.sip("edge").to_string();
        // First two notifications and a receipt, then three and a receipt.
        for (stands, messages) in [("true", "3"), ("false", "4")] {
            let members = sipp(&stack, "member", transport, core, &["-m", messages, "-set", "expected", stands]);
            passes(
                &stack,
                sipp(&stack, "originator", transport, free_port(), &["-m", "1", "-key", "stands", stands, &edge]),
            );
            passes(&stack, members);
            until("every answer has been recorded", || (stack.count("outbox") == 0).then_some(()));
        }
    }
}

#[test]
fn tshark_and_xmllint_find_nothing_malformed() {
    let mut directory = directory();
    directory["partners"] = serde_json::json!([{"domain": "partner.example"}]);
    let mut scene = Scene::with("", &directory, &[]);
    scene.stack.start(&["determination"]);
    let group = scene.alice_alerts_for("medic, near:100");
    scene.gets("carol", adhoc(&group, true));
    scene.send("alice", cancel_adhoc(&group)).is_ok();
    scene.send_from("alice", raise().client_id("urn:uuid:1"), at(-33.5, 151.2)).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.send("bob", cancel().originated_by(id("alice"))).is_ok();
    scene.send("carol", raise());
    scene.send("eve", raise());
    scene.core.exchange_over(&request("OPTIONS", PARTICIPATING, "alice", &[]), Wire::Udp);
    scene.core.exchange(&message("alice", &[tocsin_sip::Part::new(tocsin_mcptt::info::CONTENT_TYPE, "<é\"")]));
    scene.outbox_drains();
    nothing_is_malformed(&scene);
}
