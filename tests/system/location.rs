//! TS 24.379 13: reports, and the server's Configuration and Request messages.

use std::time::Duration;

use tocsin_client::{Client, Config};
use tocsin_mcptt::location::{CONTENT_TYPE, Purpose, Triggers};
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{Info, Location};
use tocsin_sip::Part;

use crate::harness::*;

#[test]
fn a_position_counts_whether_it_came_alone_with_mcptt_info_or_beside_an_alert() {
    let scene = Scene::adhoc(&directory(), &[]);
    scene.moves("alice", north(0.0));
    scene.send_from("bob", raise(), north(10.0)).is_ok();
    scene.send_from("eve", Info::new().client_id("e"), north(20.0)).is_ok();
    scene.send("alice", Info::new().adhoc_alert_ind(true).criteria("near:100")).is_ok();
    for name in ["bob", "eve"] {
        scene.gets(name, Info::new().adhoc_alert_ind(true));
    }
}

#[test]
fn only_a_known_user_may_report_and_no_client_may_ask_or_configure() {
    let scene = Scene::adhoc(&directory(), &[]);
    let sends =
        |name: &str, body: Location| scene.core.exchange(&message(name, &[Part::new(CONTENT_TYPE, body.to_xml())]));
    sends("nobody", Location::report(north(0.0), None)).has_warning(404, 141);
    sends("alice", Location::request("1")).has_warning(403, 193);
    sends("alice", Location::configuration(Triggers::default())).has_warning(403, 194);
    sends("alice", Location::parse(b"<location-info><Report/></location-info>").unwrap()).is_ok();
}

#[test]
fn a_user_who_binds_is_told_when_to_report() {
    let scene = Scene::adhoc(&directory(), &[("TOCSIN_LOCATION_REPORT_METRES", "25")]);
    let mut register = request("REGISTER", PARTICIPATING, "sip:scscf.ims.example.org", &[]);
    register.headers.set("To", public("bob"));
    scene.core.exchange(&register).is_ok();
    let expected = Triggers { period: Some(Duration::from_secs(120)), distance: Some(25) };
    let configuration = scene.core.about_location("bob");
    assert_eq!(configuration.purpose(), Purpose::Configuration(expected));
    let root = Element::parse(configuration.to_xml().as_bytes()).unwrap();
    let in_emergency = root.at(&["Configuration", "anyExt", "EmergencyTriggeringCriteria", "PeriodicReport"]).unwrap();
    assert_eq!((in_emergency.value(), in_emergency.attribute("TriggerId")), ("10", Some("EmergencyPeriodicReport")));
}

#[test]
fn a_member_whose_position_grows_old_is_asked_for_it_and_stays_until_a_fresh_one_is_outside() {
    let mut scene = Scene::adhoc(&directory(), &[("TOCSIN_POSITION_MAX_AGE_SECONDS", "4")]);
    scene.stack.start(&["api"]);
    scene.moves("eve", north(5000.0));
    let group = scene.alice_alerts_for("near:100");
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
    assert!(matches!(scene.core.about_location("bob").purpose(), Purpose::Request(_)));
    let members = format!("/v1/alerts/{}/members", scene.items("/v1/alerts")[0]["id"].as_str().unwrap());
    until("it is old", || scene.items(&members)[0]["position_age_seconds"].as_u64().filter(|age| *age > 5));

    // The alert stays where its originator was last seen, also for the next replica.
    scene.stack.kill(&["determination"]);
    scene.stack.start(&["determination"]);
    scene.moves("carol", north(10.0));
    scene.gets("carol", adhoc(&group, true));
    // Now it comes to eve, whose old position admits her no more than bob's releases him.
    scene.moves("alice", north(5000.0));
    scene.gets("carol", adhoc(&group, false));
    scene.nothing_more_for(&["bob", "eve"]);
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, false));
    // Her own alert is raised around it all the same.
    scene.send("eve", Info::new().adhoc_alert_ind(true).criteria("near:100")).is_ok();
}

#[test]
fn a_position_of_0_0_moves_nobody_and_is_not_passed_on() {
    let scene = Scene::adhoc(&directory(), &[]);
    let group = scene.alice_alerts_for("near:100");
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
    let axes = "<longitude><threebytes>0</threebytes></longitude><latitude><threebytes>0</threebytes></latitude>";
    let report =
        format!("<Report><CurrentLocation><CurrentCoordinate>{axes}</CurrentCoordinate></CurrentLocation></Report>");
    let nowhere = || Part::new(CONTENT_TYPE, format!("<location-info>{report}</location-info>"));
    scene.core.exchange(&message("bob", &[nowhere()])).is_ok();
    scene.core.exchange(&message("alice", &[info_part(&raise()), nowhere()])).is_ok();
    let alert = scene.gets("bob", alert_of("alice"));
    assert!(!String::from_utf8_lossy(&alert.request.body).contains("latitude"));
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_repeat_of_an_older_position_moves_nobody_back_at_whichever_replicas() {
    let mut scene = Scene::adhoc(&directory(), &[]);
    scene.stack.start(&["edge-2", "determination-2"]);
    let outside = location_part(north(5000.0));
    let older = [message("bob", std::slice::from_ref(&outside)), message("bob", &[info_part(&cancel()), outside])];
    older.iter().for_each(|request| scene.core.exchange(request).is_ok());
    let group = scene.alice_alerts_for("near:100");
    scene.gets("bob", receipt(false));
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
    scene.core.edge = scene.stack.sip("edge-2");
    older.iter().cycle().take(8).for_each(|request| scene.core.exchange(request).is_ok());
    scene.nothing_more_for(&["bob"]);
    scene.moves("bob", north(5000.0));
    scene.gets("bob", adhoc(&group, false));
}

#[test]
fn the_client_reports_as_it_is_configured_and_when_it_is_asked() {
    for (period, max_age) in [("1", "900"), ("0", "2")] {
        let mut stack = Stack::prepare(&directory());
        stack.set("TOCSIN_LOCATION_REPORT_SECONDS", period);
        stack.set("TOCSIN_POSITION_MAX_AGE_SECONDS", max_age);
        stack.start(&["edge", "participating", "controlling", "determination"]);
        let mut config = Config::new(id("alice"), stack.sip("edge"));
        config.identity = public("alice").parse().unwrap();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (alice, _events) = runtime.block_on(Client::connect(config)).unwrap();
        runtime.block_on(alice.adhoc_alert("near:100", Some(north(0.0)))).unwrap();
        let first = until("the position is stored", || stack.sql("SELECT at::text FROM positions").pop());
        until("it is reported again", || stack.sql(&format!("SELECT '' FROM positions WHERE at > {first}")).pop());
    }
}
