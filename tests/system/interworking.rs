//! The interworking function's two roles: TS 29.379 12.1 and 12.2.

use serde_json::{Value, json};
use tocsin_client::{Cancellation, Client, Config, Event};
use tocsin_mcptt::{Exchange, Info};

use crate::group_calls::emergency;
use crate::harness::*;
use crate::two_systems::next;

const IWF: &str = "sip:iwf@example.org";
const PARTNER: &str = "sip:controlling@partner.example";
const THEIRS: &str = "sip:crew@partner.example";

/// The usual cast, with rita and rolf on radios. rolf, a medic, may raise alerts, and rita has no permission.
/// They are affiliated to the crew, which the IWF controls, and to "other", which it does not.
pub fn with_radios() -> Scene {
    let mut directory = Scene::calls_directory(json!({}));
    directory["users"].as_array_mut().unwrap().extend([
        json!({"id": id("rita"), "home": "iwf", "organization": ORGANIZATION}),
        json!({"id": id("rolf"), "home": "iwf", "role": "medic", "allow": ["activate-emergency-alert", "cancel-group-emergency"]}),
    ]);
    for (group, list) in [(0, "members"), (0, "affiliated"), (1, "members"), (1, "affiliated")] {
        directory["groups"][group][list].as_array_mut().unwrap().extend([json!(id("rita")), json!(id("rolf"))]);
    }
    directory["groups"][0]["home"] = "iwf".into();
    directory["groups"][1]["allow"] = json!(["emergency-alert", "emergency-call"]);
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let mut scene = Scene::calls_in(&directory);
    scene.stack.start(&["iwf"]);
    scene
}

pub fn on(user: &str, name: &str) -> Value {
    json!({"user": id(user), "group": group(name)})
}

fn says(emergency: bool) -> Info {
    Info::new().emergency_ind(emergency)
}

#[track_caller]
fn from_iwf(received: Received) -> Info {
    assert_eq!(received.header("P-Asserted-Identity"), format!("<{IWF}>"));
    received.info()
}

/// alice's alert and emergency stand. She and bob have joined the call, and carol has not.
pub fn in_emergency(scene: &Scene) -> [Phone<'_>; 2] {
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let answer = alice.calls(emergency(true), &[], &[&bob]);
    assert_eq!(answer.headers.get("P-Asserted-Identity").unwrap(), format!("<{IWF}>"));
    carol.rings().answer(486);
    carol.gets("ACK", Info::new());
    from_iwf(scene.gets("carol", alert_of("alice")));
    scene.stack.radio_hears("rita", json!({"originator": id("alice"), "alert": true}));
    scene.stack.radio_hears("rita", json!({"by": id("alice"), "emergency": true}));
    [alice, bob]
}

fn of_alice() -> Info {
    cancel().originated_by(id("alice")).client_id("urn:uuid:7")
}

#[test]
fn step_1a_refuses_and_says_what_stands() {
    let scene = with_radios();
    let _call = in_emergency(&scene);
    scene.send("carol", of_alice()).is_forbidden_with(Info::new().alert_ind(true));
    let refusal = scene.send("carol", of_alice().emergency_ind(false));
    refusal.is_forbidden_with(says(true).alert_ind(true));
    assert_eq!(refusal.headers.get("P-Asserted-Identity").unwrap(), format!("<{IWF}>"));
    scene.nothing_more_for(&["alice", "bob", "carol", "rita"]);
    assert_eq!(scene.stack.radio_inbox("rita"), [Value::Null; 0]);
}

#[test]
fn step_1b_ends_the_emergency_and_leaves_the_alert() {
    let scene = with_radios();
    let [_, bob] = &in_emergency(&scene);
    scene.send("dave", of_alice().emergency_ind(false)).is_ok();
    assert_eq!(from_iwf(bob.answers(says(false).calling_user_id(id("dave")))).alert_ind, None);
    assert_eq!(from_iwf(scene.gets("carol", says(false).calling_user_id(id("dave")))).alert_ind, None);
    from_iwf(scene.gets("dave", receipt(true).emergency_ind(false).client_id("urn:uuid:7")));
    scene.stack.radio_hears("rita", json!({"by": id("dave"), "emergency": false, "alert": null}));
    scene.nothing_more_for(&["bob", "carol"]);
    assert_eq!(scene.stack.count("alerts WHERE cancelled_at IS NULL"), 1);
}

#[test]
fn step_2c_ends_the_alert_and_leaves_the_emergency() {
    let scene = with_radios();
    let _call = in_emergency(&scene);
    scene.stack.import(&json!({"users": [user("eve", &["cancel-emergency-alert"])]}));
    scene.send("eve", of_alice().emergency_ind(false)).is_ok();
    for name in ["bob", "carol"] {
        assert_eq!(from_iwf(scene.gets(name, cancelled_by("eve").originated_by(id("alice")))).emergency_ind, None);
    }
    from_iwf(scene.gets("eve", receipt(false).emergency_ind(true).client_id("urn:uuid:7")));
    scene
        .stack
        .radio_hears("rita", json!({"originator": id("alice"), "by": id("eve"), "alert": false, "emergency": null}));
    scene.nothing_more_for(&["bob", "carol"]);
    assert_eq!(scene.stack.count("group_states WHERE in_emergency"), 1);
}

#[test]
fn step_2d_ends_both() {
    let scene = with_radios();
    let [_, bob] = &in_emergency(&scene);
    scene.send("eve", of_alice().emergency_ind(false)).is_ok();
    let over = cancelled_by("eve").emergency_ind(false).originated_by(id("alice"));
    from_iwf(bob.answers(over.clone()));
    from_iwf(scene.gets("carol", over));
    from_iwf(scene.gets("eve", receipt(false).emergency_ind(false).client_id("urn:uuid:7")));
    scene.stack.radio_hears("rita", json!({"originator": id("alice"), "alert": false, "emergency": false}));
    scene.nothing_more_for(&["bob", "carol"]);
}

#[test]
fn the_iwf_raises_and_cancels_without_authorisation_with_and_without_the_emergency() {
    let scene = with_radios();
    let [_, bob] = &in_emergency(&scene);
    for ends_emergency in [false, true] {
        let position = json!({"position": {"latitude": -33.0, "longitude": -70.0}});
        scene
            .stack
            .post("iwf", "/v1/iwf/alerts", merged(on("rita", "crew"), position))
            .has(200, json!({"ignored": []}));
        for name in ["bob", "carol"] {
            let alert = scene.gets(name, alert_of("rita").mc_org(ORGANIZATION));
            assert_eq!(alert.position(), Some(north(0.0)));
            from_iwf(alert);
        }
        let cancellation = merged(on("rita", "crew"), json!({"end_emergency": ends_emergency}));
        scene.stack.post("iwf", "/v1/iwf/cancellations", cancellation).has(200, json!({}));
        if ends_emergency {
            from_iwf(bob.answers(cancelled_by("rita").emergency_ind(false)));
            from_iwf(scene.gets("carol", cancelled_by("rita").emergency_ind(false)));
        } else {
            for name in ["bob", "carol"] {
                let info = from_iwf(scene.gets(name, cancelled_by("rita").originated_by(id("rita"))));
                assert_eq!(info.emergency_ind, None);
            }
        }
        assert_eq!(scene.stack.count("group_states WHERE in_emergency"), usize::from(!ends_emergency));
    }
    let of_alice = merged(on("rita", "crew"), json!({"originator": id("alice")}));
    scene.stack.post("iwf", "/v1/iwf/cancellations", of_alice).has(200, json!({}));
    scene.gets("carol", cancelled_by("rita").originated_by(id("alice")));
}

#[test]
fn on_an_mcptt_group_a_radio_user_has_only_the_rights_of_their_profile() {
    let scene = with_radios();
    let post = |route: &str, body| scene.stack.post("iwf", &format!("/v1/iwf/{route}"), body);
    post("alerts", on("rita", "other")).names(403, "does not allow the alert");
    post("alerts", on("rolf", "quiet")).names(403, "sip:quiet@example.org");
    post("alerts", on("rolf", "other")).has(200, json!({}));
    scene.stack.radio_hears("rolf", json!({"group": group("other"), "originator": id("rolf"), "alert": true}));
    let alert = scene.gets("alice", alert_of("rolf"));
    assert_eq!(alert.header("P-Asserted-Identity"), format!("<{CONTROLLING}>"));
    post("cancellations", on("rolf", "other")).names(403, "may not cancel");

    // Granted in part, which only the receipt says.
    scene.stack.sql("UPDATE group_states SET version = version + 1, in_emergency = true RETURNING group_id");
    post("cancellations", merged(on("rolf", "other"), json!({"end_emergency": true}))).has(200, json!({}));
    scene.stack.radio_hears("rolf", json!({"group": group("other"), "refused": "alert", "alert": null}));
}

#[test]
fn an_emergency_call_that_fails_leaves_radio_users_with_its_alert_alone() {
    let scene = with_radios();
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let invite = alice.dials(emergency(true), &[]);
    scene.stack.radio_hears("rita", json!({"emergency": true}));
    [bob, carol].iter().for_each(|phone| phone.rings().answer(486));
    assert_eq!(alice.outcome(&invite).status, 480);
    scene.stack.radio_hears("rita", json!({"by": id("alice"), "emergency": false, "alert": null}));

    // Nobody but radio users is there to be called.
    assert_eq!(alice.tries(emergency(true).request_uri(&group("other")), &[]).status, 480);
    scene.outbox_drains();
    let told = scene.stack.radio_inbox("rita");
    let on_other: Vec<_> = told.iter().filter(|it| it["group"] == group("other").as_str()).collect();
    assert!(on_other.len() == 1 && on_other[0]["alert"] == true && on_other[0]["emergency"].is_null(), "{told:?}");
}

#[test]
fn a_radio_user_is_matched_by_position_and_released() {
    let scene = with_radios();
    let moves = |metres| {
        let position = json!({"latitude": north(metres).latitude(), "longitude": north(metres).longitude()});
        scene
            .stack
            .post("iwf", "/v1/iwf/positions", json!({"user": id("rolf"), "position": position}))
            .has(204, Value::Null);
    };
    moves(9000.0);
    let adhoc = scene.alice_alerts_for("medic and near:1000");
    for (metres, stands) in [(500.0, true), (5000.0, false)] {
        moves(metres);
        scene
            .stack
            .radio_hears("rolf", json!({"group": adhoc, "originator": id("alice"), "alert": stands, "adhoc": true}));
    }
}

#[test]
fn a_radio_user_takes_part_in_a_partners_group_under_the_iwfs_identity() {
    let scene = with_radios();
    scene.stack.post("iwf", "/v1/iwf/alerts", on("rita", THEIRS)).has(200, json!({}));
    let sent = from_iwf(scene.gets(PARTNER, alert_of("rita").request_uri(&group(THEIRS))));
    scene.stack.radio_hears("rita", json!({"group": THEIRS, "originator": id("rita"), "alert": true}));
    assert!(sent.client_id.unwrap().to_string().starts_with("urn:uuid:"));
    for (answer, status) in [(403, 403), (503, 503)] {
        scene.core.behave(PARTNER, Behaviour::Answers(answer));
        scene.stack.post("iwf", "/v1/iwf/cancellations", on("rita", THEIRS)).names(status, THEIRS);
    }
    scene.core.behave(PARTNER, Behaviour::Answers(200));

    let zoe = "sip:zoe@partner.example";
    let notification = |user, name| alert_of(zoe).request_uri(&id(user)).calling_group_id(group(name));
    let send = |to, from, info: Info| scene.core.exchange(&request("MESSAGE", to, from, &[info_part(&info)]));
    // At either identity, and once however often it is repeated.
    for to in [IWF, PARTICIPATING] {
        let request = request("MESSAGE", to, PARTNER, &[info_part(&notification("rita", THEIRS))]);
        (0..2).for_each(|_| scene.core.exchange(&request).is_ok());
        scene.stack.radio_hears("rita", json!({"group": THEIRS, "originator": zoe, "alert": true}));
    }
    send(IWF, PARTNER, receipt(true).request_uri(&id("rita"))).is_ok();
    send(IWF, PARTNER, notification("bob", THEIRS)).has_warning(404, 141);
    send(IWF, PARTNER, notification("rita", "crew")).says(403, "no group of partner.example");
    send(IWF, "alice", notification("rita", THEIRS)).says(403, "only a partner");
    send(IWF, "alice", raise().calling_user_id(id("rita"))).says(403, "only a partner");
    assert_eq!(scene.stack.radio_inbox("rita"), [Value::Null; 0]);

    // An invitation brings its emergency, and its false alert-ind cancels nothing.
    let focus = Phone::new(&scene.core, PARTNER);
    let call = notification("rita", THEIRS).session_type("prearranged").emergency_ind(true).alert_ind(false);
    focus.outcome(&focus.send(focus.invite_to(IWF, call, &[]))).says(480, "no speech");
    scene.stack.radio_hears("rita", json!({"emergency": true, "alert": null}));

    let question =
        Info::new().request_uri(&group("sip:adhoc-1@partner.example")).req_type(Exchange::Ask).criteria("medic");
    send(IWF, PARTNER, question).is_ok();
    let answer = scene.gets(PARTNER, Info::new().resp_type(Exchange::Answer));
    assert_eq!(answer.listed(), [id("rolf")]);
    from_iwf(answer);
}

#[test]
fn one_tocsin_stands_alone_as_the_iwf_of_another() {
    const ALICE: &str = "sip:alice@mcptt.example";
    const RITA: &str = "sip:rita@radio.example";
    let [mut mcptt, mut radio] = [Stack::bare(), Stack::bare()];
    let (edge, radio_edge) = (mcptt.sip("edge"), radio.sip("edge"));
    let crew = |domain: &str| group(&format!("sip:crew@{domain}"));
    let entry = |domain, home| json!({"id": crew(domain), "home": home, "allow": ["emergency-alert"], "members": [ALICE, RITA], "affiliated": [ALICE, RITA]});
    mcptt.succeeds(&["migrate"]);
    mcptt.import(&json!({
        "service": {"domain": "mcptt.example"},
        "partners": [{"domain": "radio.example", "participating": "sip:lmr@radio.example", "controlling": "sip:lmr@radio.example",
                      "next_hop": format!("sip:{radio_edge};transport=tcp")}],
        "users": [{"id": ALICE, "public_identity": ALICE, "allow": tocsin_mcptt::Permission::ALL}],
        "groups": [entry("mcptt.example", "mcptt")],
    }));
    mcptt.start(&["edge", "participating", "controlling", "determination"]);
    radio.succeeds(&["migrate"]);
    radio.import(&json!({
        "service": {"domain": "radio.example"},
        "partners": [{"domain": "mcptt.example", "next_hop": format!("sip:{edge};transport=tcp")}],
        "users": [{"id": RITA, "home": "iwf", "role": "medic"}],
        "groups": [entry("radio.example", "iwf")],
    }));
    radio.set("TOCSIN_IWF_PSI", "sip:lmr@radio.example");
    radio.start(&["edge", "controlling", "determination", "iwf"]);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (alice, mut events) = runtime.block_on(Client::connect(Config::new(id(ALICE), edge))).unwrap();
    let mut alice_is_told =
        |is_it: fn(&Event) -> bool| runtime.block_on(next(&mut events, |event| is_it(&event).then_some(())));
    for crew in [crew("mcptt.example"), crew("radio.example")] {
        runtime.block_on(alice.alert(&crew, Some(north(0.0)))).unwrap();
        alice_is_told(|event| matches!(event, Event::Receipt { alert_stands: true, .. }));
        radio.radio_hears(RITA, json!({"group": crew, "originator": ALICE, "alert": true}));
        runtime.block_on(alice.cancel(Cancellation::new(&crew))).unwrap();
        radio.radio_hears(RITA, json!({"group": crew, "originator": ALICE, "alert": false}));

        radio.post("iwf", "/v1/iwf/alerts", on(RITA, &crew.to_string())).has(200, json!({}));
        alice_is_told(|event| matches!(event, Event::Alert { originator, .. } if originator.as_str() == RITA));
        radio.post("iwf", "/v1/iwf/cancellations", on(RITA, &crew.to_string())).has(200, json!({}));
        alice_is_told(|event| matches!(event, Event::AlertCancelled { originator, .. } if originator.as_str() == RITA));
    }
    runtime.block_on(alice.adhoc_alert("medic", None)).unwrap();
    radio.radio_hears(RITA, json!({"originator": ALICE, "alert": true, "adhoc": true}));
    until("nothing is owed", || (radio.count("outbox") + mcptt.count("outbox") == 0).then_some(()));
}
