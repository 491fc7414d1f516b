//! Partner systems, played by the stand-in core: TS 24.379 12.1.2.2, 12.1.2.3, 12.1A.2.4, 12.1A.2.5.

use serde_json::{Value, json};
use tocsin_mcptt::{Criteria, Exchange, GroupId, Info, ResourceList, feature, resource_list};
use tocsin_sip::{Part, Response};

use crate::harness::Behaviour::{Answers, Silent};
use crate::harness::*;

const THEIR_PF: &str = "sip:participating@partner.example";
const THEIR_CF: &str = "sip:controlling@partner.example";
const ZOE: &str = "sip:zoe@partner.example";
const YAN: &str = "sip:yan@partner.example";

fn with_partners() -> Value {
    let mut directory = directory();
    directory["partners"] = json!([{"domain": "partner.example", "identity_domains": ["ims.partner.example"]}]);
    directory["groups"][0] = group_entry("crew", &["alice", "bob", "carol", ZOE, YAN], &["alice", "bob", "carol", ZOE]);
    directory
}

fn start() -> Scene {
    Scene::adhoc(&with_partners(), &[])
}

fn theirs() -> GroupId {
    group("sip:adhoc-1@partner.example")
}

fn about(group: &GroupId, exchange: Exchange) -> Info {
    let info = Info::new().request_uri(group);
    if exchange == Exchange::Answer { info.resp_type(exchange) } else { info.req_type(exchange) }
}

impl Scene {
    fn tells_our(&self, function: &str, sender: &str, info: Info) -> Response {
        self.core.exchange(&request("MESSAGE", function, sender, &[info_part(&info)]))
    }

    fn lists(&self, group: &GroupId, exchange: Exchange, users: &[&str]) -> Response {
        let list = ResourceList::of(&users.iter().map(|user| id(user)).collect::<Vec<_>>());
        let parts = [info_part(&about(group, exchange)), Part::new(resource_list::CONTENT_TYPE, list.to_xml())];
        self.core.exchange(&request("MESSAGE", CONTROLLING, THEIR_PF, &parts))
    }
}

#[test]
fn we_tell_a_partner_who_matches_until_it_says_stop() {
    let (scene, criteria) = (start(), "circle:-33/-70/1000, member:sip:crew@example.org and org:none");
    let hears = |exchange| scene.gets(THEIR_CF, about(&theirs(), exchange).criteria(criteria));
    scene.moves("bob", north(10.0));
    scene.tells_our(PARTICIPATING, THEIR_CF, about(&theirs(), Exchange::Ask).criteria(criteria)).is_ok();
    let answer = hears(Exchange::Answer);
    assert_eq!(
        (answer.listed(), answer.header("P-Asserted-Identity")),
        (vec![id("bob")], &*format!("<{PARTICIPATING}>"))
    );
    scene.moves("eve", north(10.0));
    assert_eq!(hears(Exchange::Add).listed(), [id("eve")]);
    scene.moves("bob", north(5000.0));
    assert_eq!(hears(Exchange::Remove).listed(), [id("bob")]);

    scene.tells_our(PARTICIPATING, THEIR_CF, about(&theirs(), Exchange::Stop)).is_ok();
    scene.moves("eve", north(5000.0));
    scene.nothing_more_for(&[THEIR_CF, "bob", "eve"]);
    assert_eq!(scene.stack.count("determinations"), 0);
    for criteria in ["near:10", "area:theirs", ""] {
        scene
            .tells_our(PARTICIPATING, THEIR_CF, about(&theirs(), Exchange::Ask).criteria(criteria))
            .has_warning(403, 187);
    }
}

#[test]
fn a_partner_that_missed_a_message_ends_up_with_the_right_list_even_after_a_restart() {
    let mut scene = start();
    scene.tells_our(PARTICIPATING, THEIR_CF, about(&theirs(), Exchange::Ask).criteria("circle:-33/-70/1000")).is_ok();
    assert_eq!(scene.gets(THEIR_CF, about(&theirs(), Exchange::Answer)).listed(), []);
    // The partner may have acted on the addition that it never answers.
    scene.core.behave(THEIR_CF, Silent);
    scene.moves("bob", north(10.0));
    scene.core.missed(THEIR_CF, 1);
    scene.stack.kill(&["determination"]);
    scene.stack.start(&["determination"]);
    scene.moves("bob", north(5000.0));
    scene.moves("eve", north(10.0));
    scene.core.behave(THEIR_CF, Answers(200));
    // The restarted replica may first repeat the addition that was never answered.
    let mut added = std::iter::repeat_with(|| scene.gets(THEIR_CF, about(&theirs(), Exchange::Add)).listed());
    assert_eq!(added.find(|users| *users != [id("bob")]), Some(vec![id("eve")]));
    assert_eq!(scene.gets(THEIR_CF, about(&theirs(), Exchange::Remove)).listed(), [id("bob")]);
}

#[test]
fn a_partners_users_join_and_leave_our_alert_as_it_reports() {
    let scene = start();
    let group = scene.alice_alerts_for("medic");
    let told = |user: &str, stands| scene.gets(THEIR_PF, adhoc(&group, stands).request_uri(&id(user)));
    assert_eq!(
        scene.gets(THEIR_PF, about(&group, Exchange::Ask).criteria("medic")).header("P-Asserted-Service"),
        feature::ICSI
    );
    scene.lists(&group, Exchange::Answer, &[ZOE, "bob"]).is_ok();
    assert_eq!(told(ZOE, true).position(), Some(north(0.0)));
    scene.lists(&group, Exchange::Add, &[YAN, ZOE]).is_ok();
    told(YAN, true);
    scene.lists(&group, Exchange::Remove, &[ZOE, "carol"]).is_ok();
    told(ZOE, false);
    scene.tells_our(CONTROLLING, THEIR_PF, about(&group, Exchange::Add)).has_warning(403, 187);
    scene.gets("carol", adhoc(&group, true));
    scene.nothing_more_for(&[THEIR_PF, "bob", "carol"]);

    scene.send("alice", cancel_adhoc(&group)).is_ok();
    told(YAN, false);
    scene.gets(THEIR_PF, about(&group, Exchange::Stop));
    scene.lists(&group, Exchange::Add, &[ZOE]).has_warning(403, 195);
}

#[test]
fn near_goes_to_a_partner_as_a_circle_that_follows_the_originator() {
    let scene = start();
    let group = scene.alice_alerts_for("near:500");
    for position in [north(0.0), north(2000.0)] {
        scene.moves("alice", position);
        let circle = "near:500".parse::<Criteria>().unwrap().anchored_at(Some(position)).unwrap();
        scene.gets(THEIR_PF, about(&group, Exchange::Ask).criteria(circle));
    }
}

#[test]
fn a_partner_that_is_dead_or_sends_no_list_delays_nobody_and_is_asked_again() {
    let scene = start();
    scene.core.behave(THEIR_PF, Silent);
    let group = scene.alice_alerts_for("medic");
    scene.gets("carol", adhoc(&group, true));
    scene.core.missed(THEIR_PF, 1);
    scene.core.behave(THEIR_PF, Answers(200));
    for _ in 0..2 {
        scene.gets(THEIR_PF, about(&group, Exchange::Ask));
    }
}

#[test]
fn a_refusal_releases_a_partners_users_only_if_it_is_of_new_criteria() {
    let scene = start();
    let group = scene.alice_alerts_for("near:500");
    scene.lists(&group, Exchange::Answer, &[ZOE]).is_ok();
    scene.gets(THEIR_PF, adhoc(&group, true));
    scene.gets(THEIR_PF, about(&group, Exchange::Ask));
    scene.core.behave(THEIR_PF, Answers(404));
    scene.moves("alice", north(200.0));
    scene.core.missed(THEIR_PF, 1);
    scene.outbox_drains();
    assert_eq!(scene.stack.count("alerts WHERE recipients <> '{}'"), 1);

    scene.send("alice", about(&group, Exchange::ChangeCriteria).criteria("nobody")).is_ok();
    until("zoe is released", || (scene.stack.count("alerts WHERE recipients = '{}'") == 1).then_some(()));
    scene.lists(&group, Exchange::Add, &[YAN]).is_ok();
    assert_eq!(scene.stack.count("alerts WHERE recipients = '{}'"), 1);
}

#[test]
fn a_list_for_earlier_criteria_is_ignored_and_a_partial_one_releases_nobody() {
    let scene = start();
    let group = scene.alice_alerts_for("new");
    let answers = |info: Info, user: &str| {
        let list = Part::new(resource_list::CONTENT_TYPE, ResourceList::of([&id(user)]).to_xml());
        scene.core.exchange(&request("MESSAGE", CONTROLLING, THEIR_PF, &[info_part(&info), list])).is_ok();
        scene.stack.sql("SELECT unnest(recipients) FROM alerts")
    };
    assert!(answers(about(&group, Exchange::Answer).criteria("old"), ZOE).is_empty());
    assert_eq!(answers(about(&group, Exchange::Answer).criteria("role:NEW"), ZOE), [ZOE]);
    assert_eq!(answers(about(&group, Exchange::Answer).partial_list(true), YAN), [YAN, ZOE]);
    assert_eq!(answers(about(&group, Exchange::Answer), YAN), [YAN]);
}

#[test]
fn from_a_partners_own_address_only_its_own_identities_are_believed() {
    let mut directory = with_partners();
    directory["partners"][0]["addresses"] = json!(["127.0.0.1"]);
    let scene = Scene::adhoc(&directory, &[]);
    scene.send("alice", raise()).says(403, "its own identities");
    scene.core.exchange(&message("alice", &[location_part(north(0.0))])).has_warning(404, 141);
    scene.tells_our(CONTROLLING, THEIR_PF, raise().calling_user_id(id(ZOE))).is_ok();
}

#[test]
fn nobody_is_believed_to_be_two_partners_at_once() {
    let mut directory = with_partners();
    directory["partners"].as_array_mut().unwrap().push(json!({"domain": "third.example"}));
    let scene = Scene::adhoc(&directory, &[]);
    let mut alert = request("MESSAGE", CONTROLLING, THEIR_PF, &[info_part(&raise().calling_user_id(id(ZOE)))]);
    alert.headers.set("P-Asserted-Identity", format!("<{THEIR_PF}>, <sip:participating@third.example>"));
    assert_eq!(scene.core.exchange(&alert).status, 403);
    scene.tells_our(CONTROLLING, THEIR_PF, raise().calling_user_id(id(ZOE))).is_ok();
}

#[test]
fn a_partner_that_is_added_later_is_asked_through_its_own_next_hop() {
    let (scene, gateway) = (Scene::adhoc(&directory(), &[]), Core::listen("127.0.0.1", true));
    let group = scene.alice_alerts_for("medic");
    scene
        .stack
        .import(&json!({"partners": [{"domain": "partner.example", "next_hop": format!("sip:{}", gateway.address)}]}));
    gateway.take(THEIR_PF, "MESSAGE", &about(&group, Exchange::Ask));
    scene.nothing_more_for(&[THEIR_PF]);
}

#[test]
fn a_partners_user_is_told_of_our_group_alerts_and_raises_their_own_in_either_form() {
    let scene = start();
    scene.alice_alerts();
    scene.gets(THEIR_PF, alert_of("alice").request_uri(&id(ZOE)));
    for (asserted, stands) in [(THEIR_PF, true), ("sip:+4755@ims.partner.example", false)] {
        scene.tells_our(CONTROLLING, asserted, raise().alert_ind(stands).calling_user_id(id(YAN))).is_ok();
        scene.gets("bob", alert_of(YAN).alert_ind(stands));
        scene.gets(THEIR_PF, receipt(stands).request_uri(&id(YAN)));
    }
}

#[test]
fn a_partner_speaks_only_for_its_own_users_groups_and_determinations() {
    let mut directory = with_partners();
    directory["partners"].as_array_mut().unwrap().push(json!({"domain": "third.example"}));
    let scene = Scene::adhoc(&directory, &[]);
    scene.alice_alerts();
    let ours = scene.alice_alerts_for("nobody");
    scene.tells_our(PARTICIPATING, THEIR_CF, about(&theirs(), Exchange::Ask).criteria("nobody")).is_ok();

    for info in [raise(), cancel(), cancel_adhoc(&ours)] {
        for user in ["alice", "sip:x@third.example"] {
            scene.tells_our(CONTROLLING, THEIR_PF, info.clone().calling_user_id(id(user))).says(403, "its own users");
        }
    }
    let as_zoe = |info: Info| scene.tells_our(CONTROLLING, THEIR_PF, info.calling_user_id(id(ZOE)));
    as_zoe(cancel().originated_by(id("alice"))).is_forbidden_with(Info::new().alert_ind(true));
    as_zoe(cancel_adhoc(&ours)).is_forbidden_with(Info::new().adhoc_alert_ind(true));
    scene
        .tells_our(CONTROLLING, THEIR_PF, raise().calling_user_id(id("sip:who@partner.example")))
        .has_warning(403, 120);
    let on_our_group = alert_of("alice").calling_group_id(group("crew")).request_uri(&id("bob"));
    scene.tells_our(PARTICIPATING, THEIR_CF, on_our_group).says(403, "no group of");
    for (sender, group) in [(THEIR_CF, &ours), ("sip:controlling@third.example", &theirs()), ("eve", &theirs())] {
        assert_eq!(scene.tells_our(PARTICIPATING, sender, about(group, Exchange::Stop)).status, 403);
    }
    scene.nothing_more_for(&["bob", "carol"]);
    assert_eq!((scene.stack.count("alerts WHERE cancelled_at IS NULL"), scene.stack.count("determinations")), (2, 2));
}

#[test]
fn our_users_request_on_a_partners_group_goes_there_and_its_answer_comes_back() {
    let (scene, crew) = (start(), group("sip:crew@partner.example"));
    scene.core.behave(THEIR_CF, Answers(403));
    assert_eq!(scene.send("fred", raise().request_uri(&crew)).status, 403);
    scene.core.behave(THEIR_CF, Answers(503));
    scene.send("fred", raise().request_uri(&crew)).says(500, "partner.example answered 503");
    assert_eq!(scene.stack.count("user_affiliations"), 0);

    scene.core.behave(THEIR_CF, Answers(202));
    scene.send("fred", raise().request_uri(&crew)).is_ok();
    scene.send("fred", raise()).has_warning(486, 102);

    scene.core.behave(THEIR_CF, Answers(200));
    let request = message(
        "alice",
        &[info_part(&raise().request_uri(&crew).calling_user_id(id("bob"))), location_part(north(0.0))],
    );
    let [first, repeat] = [(); 2].map(|()| {
        scene.core.exchange(&request).is_ok();
        scene.gets(THEIR_CF, alert_of("alice").request_uri(&crew))
    });
    assert_eq!(
        (first.header("P-Asserted-Identity"), first.position()),
        (&*format!("<{PARTICIPATING}>"), Some(north(0.0)))
    );
    assert_eq!((first.header("Call-ID"), &first.request.body), (repeat.header("Call-ID"), &repeat.request.body));
    let affiliated = scene.alice_alerts_for("affiliated:sip:crew@partner.example");
    scene.gets("fred", adhoc(&affiliated, true));
    scene.send("alice", cancel_adhoc(&theirs())).is_ok();
    scene.gets(THEIR_CF, cancel_adhoc(&theirs()).calling_user_id(id("alice")));
}

#[test]
fn a_partners_notification_or_receipt_is_relayed_and_gets_the_clients_own_answer() {
    let scene = start();
    let notice = |user: &str| alert_of("sip:anyone@third.example").calling_group_id(theirs()).request_uri(&id(user));
    let mut relayed = request("MESSAGE", PARTICIPATING, THEIR_CF, &[info_part(&receipt(true).request_uri(&id("bob")))]);
    relayed.headers.push("j", "*;video");
    scene.core.exchange(&relayed).is_ok();
    let received = scene.gets("bob", receipt(true));
    assert_eq!(
        [received.header("P-Asserted-Identity"), received.header("Reject-Contact")],
        [&*format!("<{THEIR_CF}>"), "*;video"]
    );

    scene.tells_our(PARTICIPATING, THEIR_CF, notice("bob")).is_ok();
    assert_eq!(scene.gets("bob", Info::new()).info(), notice("bob"));
    scene.core.behave("bob", Answers(486));
    assert_eq!(["bob", "nobody"].map(|user| scene.tells_our(PARTICIPATING, THEIR_CF, notice(user)).status), [486, 404]);
}
