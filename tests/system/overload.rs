//! Emergencies are shed last, and no sender or peer can use up the service.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::json;
use tocsin::local::Nats;
use tocsin_mcptt::{Location, location};
use tocsin_sip::{Part, Request, Response};

use crate::harness::*;

fn report(name: &str) -> Request {
    message(name, &[Part::new(location::CONTENT_TYPE, Location::report(north(0.0), None).to_xml())])
}

fn send_all(scene: &Scene, requests: &[Request]) {
    let raw: Vec<Vec<u8>> = requests.iter().map(|request| scene.core.write(request, Wire::Tcp)).collect();
    scene.core.send(&raw.concat(), Wire::Tcp);
}

#[track_caller]
fn is_shed(response: Response, status: u16, cause: &str) {
    response.says(status, cause);
    assert_eq!(response.headers.get("Retry-After"), Some("1"));
}

#[test]
fn a_burst_of_200_alerts_and_cancellations_is_within_the_limit() {
    let scene = Scene::start();
    (0..200).for_each(|number| scene.send("alice", raise().alert_ind(number % 2 == 0)).is_ok());
}

#[test]
fn a_user_beyond_the_limit_for_one_kind_keeps_the_others_and_other_users_theirs() {
    let scene = Scene::adhoc(&directory(), &[("TOCSIN_SENDER_LIMIT", "2")]);
    let subscription = || request("SUBSCRIBE", PARTICIPATING, "alice", &[]);
    let kinds: [&dyn Fn() -> Request; 3] =
        [&|| report("alice"), &subscription, &|| message("alice", &[info_part(&raise())])];
    for kind in kinds {
        assert!((0..2).all(|_| scene.core.exchange(&kind()).status < 500));
        is_shed(scene.core.exchange(&kind()), 500, "too many requests");
    }
    scene.send("alice", cancel()).is_ok();
    scene.send("bob", raise()).is_ok();
    assert!(
        scene
            .stack
            .http("participating", "/metrics")
            .1
            .lines()
            .any(|line| line.contains("\"sender\"") && line.ends_with(" 3"))
    );
}

#[test]
fn ordinary_requests_and_reports_are_refused_while_an_alert_goes_through() {
    let scene = Scene::adhoc(&directory(), &[]);
    scene.stack.processes["participating"].signal(Signal::STOP);
    let registrations = Vec::from_iter((0..1000).map(|_| request("REGISTER", PARTICIPATING, "bob", &[])));
    send_all(&scene, &registrations);
    let mut responses = registrations.iter().rev().map(|registration| scene.core.response(registration));
    is_shed(responses.find(|response| response.reason.contains("overloaded")).unwrap(), 500, "overloaded");
    let alert = message("alice", &[info_part(&raise())]);
    send_all(&scene, std::slice::from_ref(&alert));
    scene.stack.processes["participating"].signal(Signal::CONT);
    scene.core.response(&alert).is_ok();

    scene.stack.processes["determination"].signal(Signal::STOP);
    let reports = Vec::from_iter((0..1000).map(|_| report("carol")));
    send_all(&scene, &reports);
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
    is_shed(scene.core.response(&reports[999]), 500, "");
}

#[test]
fn peers_who_never_finish_large_messages_are_cut_off_and_alerts_go_on() {
    let scene = Scene::start();
    let start = [b"MESSAGE sip:a SIP/2.0\r\nContent-Length: 260000\r\n\r\n".as_slice(), &[b'x'; 250_000]].concat();
    let slow = [(); 300].map(|()| {
        let mut stream = TcpStream::connect(scene.core.edge).unwrap();
        let _ = (stream.write_all(&start), stream.set_nonblocking(true));
        stream
    });
    let is_closed =
        |mut stream: &TcpStream| !stream.read(&mut [0]).is_err_and(|it| it.kind() == std::io::ErrorKind::WouldBlock);
    until("some are closed", || slow.iter().any(is_closed).then_some(()));
    scene.alice_alerts();
    assert!(slow.iter().filter(|stream| !is_closed(stream)).count() > 200);
}

#[test]
fn a_peer_who_does_not_read_its_answers_is_cut_off_and_alerts_go_on() {
    let scene = Scene::start();
    let mut probe = request("OPTIONS", PARTICIPATING, "bob", &[]);
    // The answer copies it.
    probe.headers.set("Call-ID", "x".repeat(15_000));
    let (mut deaf, raw) = (TcpStream::connect(scene.core.edge).unwrap(), || scene.core.write(&probe, Wire::Tcp));
    (0..1000).for_each(|_| drop(deaf.write_all(&raw())));
    scene.alice_alerts();
    until("it is cut off", || deaf.write_all(b"\r\n").err());
}

#[test]
fn when_a_whole_group_alerts_and_cancels_at_once_each_gets_200_and_every_member_ends_in_the_right_state() {
    let names = Vec::from_iter((0..40).map(|number| format!("u{number}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let users =
        Vec::from_iter(names.iter().map(|name| user(name, &["activate-emergency-alert", "cancel-emergency-alert"])));
    let directory =
        json!({"service": {"domain": "example.org"}, "users": users, "groups": [group_entry("crew", &names, &names)]});
    let mut scene = Scene::with(";transport=tcp", &directory, &[]);
    scene.stack.start(&["edge-2", "participating-2", "controlling-2"]);
    // All raise, and then all but the last cancel, without waiting for the notifications.
    for (senders, info) in [(&names[..], raise()), (&names[..39], cancel())] {
        let requests = Vec::from_iter(senders.iter().map(|name| message(name, &[info_part(&info)])));
        send_all(&scene, &requests);
        requests.iter().for_each(|request| scene.core.response(request).is_ok());
    }
    scene.outbox_drains();
    let mut shown = HashMap::new();
    for info in scene.core.accepted().iter().map(Received::info).filter(|info| !info.is_receipt()) {
        let key = (info.request_uri.unwrap(), info.originated_by.or(info.calling_user_id).unwrap());
        assert!(shown.insert(key, info.alert_ind) != Some(Some(false)) || info.alert_ind == Some(false));
    }
    assert_eq!(shown.len(), 39 * 40 + 39);
    assert!(shown.iter().all(|((_, originator), stands)| *stands == Some(*originator == id("u39"))));
}

#[test]
fn a_flood_of_registrations_on_one_connection_gets_nothing_refused_with_503() {
    let scene = Scene::start();
    let mut flood = Vec::from_iter((0..20_000).map(|_| request("REGISTER", PARTICIPATING, "bob", &[])));
    flood.push(message("alice", &[info_part(&raise())]));
    send_all(&scene, &flood);
    scene.core.response(&flood[20_000]);
    assert!(!scene.core.everything().iter().any(|(_, raw)| raw.starts_with(b"SIP/2.0 503")));
    scene.gets("carol", alert_of("alice"));
}

#[test]
fn events_larger_than_the_nats_servers_limit_arrive_whole() {
    let names: Vec<String> = (0..600).map(|number| format!("firefighter.number{number}")).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).chain(["alice"]).collect();
    let users = Vec::from_iter(names.iter().map(|name| user(name, &["activate-emergency-alert"])));
    let directory =
        json!({"service": {"domain": "example.org"}, "users": users, "groups": [group_entry("crew", &names, &names)]});
    let folder = open_folder();
    let limits = folder.path().join("nats.conf");
    std::fs::write(&limits, "max_payload: 2KB").unwrap();
    let nats = Nats::start_with(folder.path(), Some(free_port()), &["-c", limits.to_str().unwrap()]).unwrap();
    let mut scene = Scene::adhoc(&directory, &[("TOCSIN_NATS_URL", &nats.url())]);
    scene.stack.start(&["participating-2", "edge-2", "api"]);
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    until("everyone is reached", || (scene.items("/v1/alerts")[0]["delivered"] == 600).then_some(()));
    // So do replies.
    let preview = scene.stack.post("api", "/v1/previews", json!({"criteria": format!("member:{}", group("crew"))}));
    preview.has(200, json!({"count": 601}));
}
