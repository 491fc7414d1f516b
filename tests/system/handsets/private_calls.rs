//! Private and first-to-answer calls: TS 24.379 11.1.1, 11.1.2.

use tocsin_mcptt::floor::indicator;

use super::*;

fn for_help(with_alert: bool) -> Info {
    private().emergency_ind(true).alert_ind(with_alert)
}

fn dial(phone: &Phone, info: Info, callees: &[&str], mode: (&'static str, &str)) -> Request {
    phone.send(phone.invite(info, &[Phone::list(callees)]).with_header(mode.0, mode.1))
}

#[test]
fn a_manual_call_rings_is_declined_or_answered_and_ends_with_either_party() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let invite = dial(&alice, private(), &["bob"], ("Answer-Mode", "Manual"));
    bob.rings().answer_with(480, "Warning: 399 phone \"110 user declined the call invitation\"\r\n", "");
    alice.outcome(&invite).has_warning(480, 110);
    bob.gets("ACK", Info::new());

    let invite = dial(&alice, private(), &["bob"], ("Answer-Mode", "Manual"));
    let ringing = bob.gets("INVITE", private().calling_user_id(id("alice")).called_party_id(id("bob")));
    assert_eq!(Vec::from_iter(ringing.request.headers.iter().filter(|it| it.0.ends_with("Answer-Mode"))).len(), 1);
    assert_eq!(ringing.header("Answer-Mode"), "Manual");
    ringing.answer(180);
    scene.core.progress(&invite, 180);
    bob.accepts(&ringing);
    alice.outcome(&invite).is_ok();
    bob.is_told(Kind::Idle);
    alice.is_told(Kind::Idle);
    bob.takes_the_floor();
    bob.says(1);
    alice.hears(1);
    bob.leaves();
    alice.is_hung_up_on();
    scene.no_call_is_left();
    nothing_is_malformed(&scene);
}

#[test]
fn without_floor_control_both_are_heard_at_once() {
    let scene = Scene::calls(json!({}));
    let mut phones = scene.phones(["alice", "bob"]);
    phones.iter_mut().for_each(|phone| phone.own.floor = None);
    let [alice, bob] = phones;
    alice.calls(private(), &[Phone::list(&["bob"])], &[&bob]);
    // No floor message says when the media service has both.
    bob.audio.set_nonblocking(true).unwrap();
    until("speech passes", || (alice.says(1), bob.audio.recv(&mut [0; 64]).ok()).1);
    bob.says(2);
    alice.hears(2);
}

#[test]
fn each_refusal_has_its_warning() {
    let scene = Scene::calls_in(&cast(
        &[
            (
                "eve",
                json!({"allow": ["private-call", "emergency-private-call"], "private_callees": [id("bob"), id("fred")], "emergency_callee": id("fred")}),
            ),
            ("fred", json!({"allow": ["private-call-participation"], "private_callers": [id("bob")]})),
        ],
        json!({}),
    ));
    let (none, first) = (("Subject", "none"), private().session_type("first-to-answer"));
    for (caller, info, callees, mode, number) in [
        ("dave", private(), &["bob"][..], none, 107),
        ("alice", private(), &["bob", "fred"], none, 145),
        ("alice", private(), &["alice"], none, 145),
        ("alice", private(), &["carol"], none, 127),
        ("alice", private(), &["fred"], none, 159),
        ("eve", private(), &["bob"], ("Answer-Mode", "Auto"), 125),
        ("eve", private(), &["bob"], ("Answer-Mode", "Manual"), 126),
        ("eve", private(), &["bob"], ("Priv-Answer-Mode", "Auto"), 143),
        ("eve", private(), &["alice"], none, 144),
        ("eve", first, &["bob", "fred"], none, 156),
        ("eve", private().session_type("ambient-listening"), &["bob"], none, 154),
    ] {
        let [phone] = scene.phones([caller]);
        phone.outcome(&dial(&phone, info, callees, mode)).has_warning(403, number);
    }
    let [eve] = scene.phones(["eve"]);
    eve.tries(for_help(false), &[Phone::list(&["bob"])])
        .is_forbidden_with(Info::new().emergency_ind(false).alert_ind(false));
    scene.nothing_more_for(&["bob", "fred", "carol"]);
    scene.no_call_is_left();
}

#[test]
fn an_emergency_with_its_alert_is_an_incident_and_outlives_every_replica() {
    let Scene { mut stack, core } = Scene::calls(json!({}));
    stack.start(&["api"]);
    let [alice, bob] = ["alice", "bob"].map(|name| Phone::new(&core, name));
    alice.calls(private(), &[Phone::list(&["bob"])], &[&bob]);
    alice.reinvites(for_help(true), &[location_part(north(0.0))]).is_ok();
    let upgrade = bob.answers(alert_of("alice").emergency_ind(true));
    assert_eq!((upgrade.header("Resource-Priority"), upgrade.position()), ("mcpttp.15", Some(north(0.0))));
    let incident = || stack.get("api", "/v1/alerts").body["items"][0].take();
    until("bob counts as reached", || {
        holds(&incident(), &json!({"originator": id("alice"), "state": "active", "delivered": 1})).then_some(())
    });

    replace(&mut stack, &["participating", "controlling"]);
    ["tocsin_private_calls", "tocsin_incidents_open"].into_iter().for_each(|it| stack.shows("controlling", it, 1));
    alice.floor(Kind::Request);
    assert_ne!(alice.is_told(Kind::Granted).indicator.unwrap() & indicator::EMERGENCY, 0);
    alice.reinvites(private().emergency_ind(false).alert_ind(false), &[]).is_ok();
    assert_eq!(bob.answers(Info::new().emergency_ind(false).alert_ind(false)).header("Resource-Priority"), "mcpttp.0");
    assert_eq!(stack.get("api", "/v1/alerts").body["items"][0]["state"], "cancelled");
}

#[test]
fn the_alert_of_a_call_that_fails_or_ends_stands_until_it_is_cancelled() {
    let mut scene = Scene::calls(json!({}));
    scene.stack.start(&["api"]);
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let invite = alice.dials(for_help(true), &[Phone::list(&["bob"])]);
    bob.declines(486);
    assert_eq!(alice.outcome(&invite).status, 486);
    scene.gets("bob", alert_of("alice"));
    let name = scene.gets("alice", receipt(true)).info().calling_group_id.unwrap();
    scene.no_call_is_left();
    scene.send("alice", cancel().request_uri(&name)).is_ok();
    scene.gets("bob", cancelled_by("alice"));

    alice.calls(for_help(true), &[Phone::list(&["bob"])], &[&bob]);
    alice.leaves();
    bob.is_hung_up_on();
    let standing = scene.stack.get("api", "/v1/alerts?state=active").body["items"].take();
    assert_eq!(standing.as_array().unwrap().len(), 1, "{standing}");
    let path = format!("/v1/alerts/{}/cancellation", standing[0]["id"].as_str().unwrap());
    scene.stack.post("api", &path, json!({"user": id("eve")})).has(200, json!({"state": "cancelled"}));
    for name in ["alice", "bob"] {
        scene.gets(name, cancelled_by("eve").originated_by(id("alice")));
    }
}

#[test]
fn the_first_to_answer_gets_the_call_and_the_others_are_told_why_not() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, eve, fred] = scene.phones(["alice", "bob", "eve", "fred"]);
    let (first, list) = (private().session_type("first-to-answer"), [Phone::list(&["bob", "eve", "fred"])]);
    let invite = alice.dials(first.clone(), &list);
    let [to_bob, to_eve, to_fred] = [&bob, &eve, &fred].map(Phone::rings);
    assert_eq!(to_bob.header("Priv-Answer-Mode"), "Manual");
    to_bob.answer(180);
    scene.core.progress(&invite, 183);
    eve.accepts(&to_eve);
    assert_eq!(info_in(&alice.outcome(&invite)).called_party_id, Some(id("eve")));
    bob.gets("CANCEL", Info::new());
    to_bob.answer(487);
    fred.accepts(&to_fred);
    fred.gets("BYE", Info::new().release_reason("not selected for call"));
    eve.leaves();
    alice.is_hung_up_on();
    scene.no_call_is_left();

    bob.gets("ACK", Info::new());
    let invite = alice.dials(first, &list);
    [&bob, &eve, &fred].iter().for_each(|phone| phone.declines(486));
    assert_eq!(alice.outcome(&invite).status, 480);
    nothing_is_malformed(&scene);
}

#[test]
fn every_port_is_used_and_an_emergency_takes_those_of_an_ordinary_call() {
    let mut scene = Scene::with(";transport=tcp", &cast(&[], json!({})), &[("TOCSIN_MEDIA_PORTS", "31000-31011")]);
    scene.stack.start(&["media"]);
    let [alice, bob, eve, fred, second] = scene.phones(["alice", "bob", "eve", "fred", "alice"]);
    alice.calls(for_help(false), &[Phone::list(&["bob"])], &[&bob]);
    eve.calls(private(), &[Phone::list(&["fred"])], &[&fred]);
    assert_eq!(second.tries(private(), &[Phone::list(&["eve"])]).status, 500);
    let invite = second.dials(for_help(false), &[Phone::list(&["eve"])]);
    eve.is_hung_up_on();
    fred.is_hung_up_on();
    eve.answers(for_help(false));
    second.outcome(&invite).is_ok();
    assert_eq!(fred.tries(for_help(false), &[Phone::list(&["bob"])]).status, 500);
    alice.takes_the_floor();
}

#[test]
fn a_partner_calls_only_in_its_own_users_names_and_our_user_keeps_their_own_permissions() {
    let mut directory =
        cast(&[("bob", json!({"allow": ["private-call-participation", "activate-emergency-alert"]}))], json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let scene = Scene::calls_in(&directory);
    let [partner, bob] = scene.phones(["sip:controlling@partner.example", "bob"]);
    let from = |caller| private().request_uri(&id("bob")).calling_user_id(id(caller));
    assert_eq!(partner.tries(from("eve").calling_group_id(group("sip:any@partner.example")), &[]).status, 403);
    partner.tries(from("sip:zoe@partner.example").request_uri(&id("carol")), &[]).has_warning(403, 127);
    let invite = partner.dials(from("sip:zoe@partner.example").emergency_ind(true), &[]);
    bob.answers(private());
    partner.outcome(&invite).is_ok();
    bob.reinvites(private().emergency_ind(false), &[]).is_forbidden_with(Info::new().emergency_ind(true));
    bob.reinvites(private().alert_ind(true), &[]).is_forbidden_with(Info::new().emergency_ind(false).alert_ind(false));
}

#[test]
fn the_control_room_is_told_of_an_alert_in_a_private_call_that_its_partner_does_not_take() {
    let mut directory = cast(&[], json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let Scene { mut stack, core } = Scene::calls_in(&directory);
    stack.start(&["api"]);
    let [partner, bob] = ["sip:controlling@partner.example", "bob"].map(|name| Phone::new(&core, name));
    let invite = partner.dials(private().request_uri(&id("bob")).calling_user_id(id("sip:zoe@partner.example")), &[]);
    bob.answers(private());
    partner.outcome(&invite).is_ok();
    let upgrade = bob.send(bob.with_offer(bob.request("INVITE"), &for_help(true), &[]));
    partner.gets("INVITE", Info::new().alert_ind(true)).answer(500);
    assert_eq!(bob.outcome(&upgrade).status, 500);
    let refused = json!({"kind": "refused", "originator": id("bob"), "handling": "new"});
    until("it is an incident", || holds(&stack.get("api", "/v1/alerts").body["items"][0], &refused).then_some(()));
}

#[test]
fn only_one_of_the_two_ends_their_emergency_by_message() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let name = info_in(&alice.calls(for_help(false), &[Phone::list(&["bob"])], &[&bob])).calling_group_id.unwrap();
    for (sender, stands) in [("eve", true), ("alice", false)] {
        scene.send(sender, cancel().request_uri(&name).emergency_ind(false)).is_ok();
        scene.gets(sender, receipt(false).emergency_ind(stands));
    }
    bob.answers(Info::new().emergency_ind(false));
}
