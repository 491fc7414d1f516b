//! TS 24.379 13: reports, and the server's Configuration and Request messages.

use std::time::Duration;

use tocsin_client::{Client, Config};
use tocsin_mcptt::location::{CONTENT_TYPE, Purpose, Triggers};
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
    assert_eq!(scene.core.about_location("bob").purpose(), Purpose::Configuration(expected));
}

#[test]
fn a_member_whose_position_grows_old_is_asked_for_it_and_then_released() {
    let scene = Scene::adhoc(&directory(), &[("TOCSIN_POSITION_MAX_AGE_SECONDS", "4")]);
    let group = scene.alice_alerts_for("near:100");
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
    assert!(matches!(scene.core.about_location("bob").purpose(), Purpose::Request(_)));
    scene.gets("bob", adhoc(&group, false));
    // The alert stays where its originator was last seen.
    scene.moves("bob", north(10.0));
    scene.gets("bob", adhoc(&group, true));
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
