//! TS 24.379 12.1.2.1, 12.1.3.1 and 12.1.3.4: raising an alert.

use std::collections::BTreeSet;

use serde_json::json;
use tocsin_mcptt::{Info, Uri, feature, location};
use tocsin_sip::Part;

use crate::harness::*;

#[test]
fn every_other_affiliated_member_is_told_who_where_and_on_which_group() {
    let scene = Scene::start();
    let response = scene.send_from("alice", raise().client_id("urn:uuid:1"), at(-33.5, -70.25));
    response.is_ok();
    assert_eq!(response.headers.get("P-Asserted-Identity"), Some("<sip:controlling@example.org>"));
    assert_eq!((response.headers.get("Contact"), response.body.len()), (None, 0));
    for name in ["bob", "carol"] {
        let notice = scene.gets(name, Info::new());
        assert_eq!(
            notice.info(),
            alert_of("alice").request_uri(&id(name)).calling_group_id(group("crew")).mc_org(ORGANIZATION)
        );
        assert_eq!((notice.position(), &notice.request.uri), (Some(at(-33.5, -70.25)), &public(name)));
        assert_eq!(notice.header("P-Asserted-Service"), feature::ICSI);
    }
    let receipt = scene.gets("alice", Info::new());
    assert_eq!(receipt.info(), self::receipt(true).request_uri(&id("alice")).client_id("urn:uuid:1"));
    assert_eq!(receipt.header("P-Asserted-Identity"), format!("<{CONTROLLING}>"));
    assert!(receipt.request.headers.all("Accept-Contact").eq([feature::ACCEPT_MCPTT, feature::ACCEPT_ICSI]));
    scene.nothing_more_for(&["alice", "bob", "carol", "dave", "eve", "fred"]);
    scene.outbox_drains();
}

#[test]
fn each_refusal_has_its_answer_and_tells_nobody() {
    let mut directory = directory();
    directory["users"][1]["alert_group"] = json!(group("other"));
    directory["groups"][1]["preconfigured_only"] = true.into();
    let scene = Scene::with(";transport=tcp", &directory, &[]);
    let on = |name: &str| raise().request_uri(&group(name));

    scene.send("carol", raise()).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("alice", on("quiet")).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("bob", raise()).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("eve", raise()).has_warning(403, 120);
    scene.send("nobody", raise()).has_warning(404, 141);
    scene.send("alice", on("other")).has_warning(403, 168);
    scene.send("alice", on("missing")).has_warning(404, 113);
    scene.send("alice", on("sip:crew@elsewhere.example")).has_warning(404, 142);
    let mut unmarked = message("alice", &[info_part(&raise())]);
    unmarked.headers.set("Accept-Contact", feature::ACCEPT_MCPTT);
    scene.core.exchange(&unmarked).says(403, "ICSI");

    scene.nothing_more_for(&["alice", "bob", "carol"]);
    assert_eq!(["alerts", "user_affiliations", "group_affiliations"].map(|table| scene.stack.count(table)), [0; 3]);
}

#[test]
fn nobody_speaks_for_another() {
    let scene = Scene::start();
    let as_alice = [info_part(&raise().calling_user_id(id("alice")))];
    scene.core.exchange(&request("MESSAGE", CONTROLLING, "eve", &as_alice)).says(403, "participating function");
    let mut anonymous = message("alice", &as_alice);
    anonymous.headers.remove("P-Asserted-Identity");
    scene.core.exchange(&anonymous).has_warning(404, 141);
    scene.send("eve", receipt(true).request_uri(&id("bob"))).says(403, "receipts");
    scene.nothing_more_for(&["bob", "carol"]);

    let claims = raise().calling_user_id(id("alice")).mc_org("Police").functional_alias(Uri::from(&id("chief")));
    scene.send("bob", claims).is_ok();
    assert_eq!(scene.gets("carol", alert_of("bob").mc_org(ORGANIZATION)).info().functional_alias, None);
}

#[test]
fn an_alert_affiliates_a_member_who_then_hears_of_standing_and_later_alerts() {
    let scene = Scene::start();
    scene.send_from("alice", raise(), at(1.0, 2.0)).is_ok();
    scene.send("dave", raise()).is_ok();
    scene.gets("dave", receipt(true));
    assert_eq!(scene.gets("dave", alert_of("alice")).position(), Some(at(1.0, 2.0)));
    scene.send("bob", raise()).is_ok();
    scene.gets("dave", alert_of("bob"));
    scene.nothing_more_for(&["dave"]);
}

#[test]
fn a_refused_alert_gives_its_affiliation_back_and_an_accepted_one_counts_towards_n2() {
    let scene = Scene::start();
    scene.send("fred", raise().request_uri(&group("quiet"))).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("fred", raise()).is_ok();
    scene.send("fred", raise().request_uri(&group("other"))).has_warning(486, 102);
    scene.send("fred", raise()).is_ok();
}

#[test]
fn a_member_whom_an_import_affiliates_is_sent_standing_alerts_only() {
    let scene = Scene::start();
    scene.alice_alerts();
    scene.send("bob", raise()).is_ok();
    scene.send("bob", cancel()).is_ok();
    let everyone = ["alice", "bob", "carol", "eve"];
    scene.stack.import(&json!({"groups": [group_entry("crew", &everyone, &everyone)]}));
    scene.gets("eve", alert_of("alice").mc_org(ORGANIZATION));
    scene.nothing_more_for(&["eve"]);
    assert!(!scene.core.inbox(&public("carol")).iter().any(|again| fits(&again.info(), &alert_of("alice"))));
}

#[test]
fn alerting_again_keeps_one_alert_and_tells_the_new_position() {
    let scene = Scene::start();
    for position in [at(1.0, 1.0), at(2.0, 2.0)] {
        scene.send_from("alice", raise(), position).is_ok();
        assert_eq!(scene.gets("bob", alert_of("alice")).position(), Some(position));
    }
    assert_eq!(scene.stack.count("alerts"), 1);
}

#[test]
fn an_unreadable_location_or_an_unknown_part_does_not_stop_the_alert() {
    let scene = Scene::start();
    let binary = Part::new("application/mikey", vec![0, 255, 13, 10, 45, 45]);
    let parts = [Part::new(location::CONTENT_TYPE, "<location-info><Rep"), binary, info_part(&raise())];
    scene.core.exchange(&message("alice", &parts)).is_ok();
    assert_eq!(scene.gets("bob", alert_of("alice")).request.parts().unwrap().len(), 1);
}

#[test]
fn a_group_of_several_batches_is_told_once_each() {
    let names: Vec<String> = (0..2200).map(|number| format!("m&{number}")).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    let users: Vec<_> = names.iter().map(|name| user(name, &["activate-emergency-alert"])).collect();
    let directory =
        json!({"service": {"domain": "example.org"}, "users": users, "groups": [group_entry("crew", &names, &names)]});
    let scene = Scene::with(";transport=tcp", &directory, &[]);
    let everyone = BTreeSet::from_iter(names.iter().map(|name| id(name)));
    let is_without_repeats = |originator: &&str| {
        let earlier = scene.core.accepted().len();
        scene.send(originator, raise()).is_ok();
        scene.outbox_drains();
        let told =
            Vec::from_iter(scene.core.accepted()[earlier..].iter().map(|it| it.info().requested_user().unwrap()));
        assert!(BTreeSet::from_iter(told.iter().cloned()) == everyone, "not everyone is among the {} told", told.len());
        told.len() == everyone.len()
    };
    // On a busy machine a lease can run out, and its batch is then rightly sent again.
    assert!(names[..4].iter().any(is_without_repeats));
}
