//! Who could be told, and a phone that has been lost.

use serde_json::json;
use tocsin_client::{Callee, Client, Config, Event};
use tocsin_mcptt::{Info, Urgency};

use super::{place, start};
use crate::authorisation::third_party;
use crate::group_calls::{self, call, emergency};
use crate::harness::*;
use crate::interworking::{on, with_radios};
use crate::two_systems::{self, ALICE, ZOE, next};

fn suspension(name: &str) -> String {
    format!("/v1/users/{}/suspension", id(name))
}

impl Scene {
    pub fn suspends(&self, name: &str) {
        self.put(&suspension(name), json!({"reason": "lost"}))
            .has(200, json!({"bound": false, "suspension": {"reason": "lost"}}));
    }

    fn lifts(&self, name: &str) {
        assert_eq!(self.stack.call("api", "DELETE", &suspension(name), b"").status, 204);
    }
}

#[test]
fn the_lists_say_who_is_bound_when_they_were_heard_and_which_groups_have_nobody() {
    let (mut scene, idms) = Scene::with_idms(directory());
    scene.stack.start(&["api"]);
    let listed = |query: &str, key: &str| {
        json!(Vec::from_iter(scene.items(&format!("/v1/readiness/{query}")).iter().map(|it| it[key].clone())))
    };
    assert_eq!(listed(&format!("users?bound=false&group={}", group("crew")), "user"), json!([id("dave")]));
    assert_eq!(listed("groups?nobody_to_tell=true", "group"), json!([group("other")]));
    scene.authorises("dave", &idms.token("dave")).is_ok();
    scene.affiliates("dave", "dave", &["crew"]).is_ok();
    scene.moves("bob", north(0.0));
    scene.sees("/v1/readiness/groups", json!({"group": group("crew"), "members": 5, "affiliated": 4, "reachable": 4}));
    let known = |key| Vec::from_iter(listed("users", key).as_array().unwrap().iter().map(|it| !it.is_null()));
    until("both are known to be there", || {
        (known("last_heard_at") == [false, true, false, true, false, false]).then_some(())
    });
    assert_eq!(known("position_age_seconds"), [false, true, false, false, false, false]);

    ["bob", "carol", "dave"].iter().for_each(|name| scene.suspends(name));
    assert_eq!(listed("users?suspended=true", "user"), json!(["bob", "carol", "dave"].map(id)));
    assert_eq!(listed("groups?nobody_to_tell=true", "group"), json!([group("crew"), group("other")]));
}

#[test]
fn a_suspended_phone_is_cut_off_across_imports_and_its_alert_is_shown_but_not_sent() {
    let scene = start();
    let [_alice, bob] = group_calls::start(&scene, call());
    scene.suspends("bob");
    bob.is_hung_up_on();
    scene.stack.import(&Scene::calls_directory(json!({})));
    scene.send_from("bob", raise(), north(3.0)).is_forbidden_with(Info::new().alert_ind(false));
    bob.tries(emergency(true), &[]).says(403, "suspended");
    scene.send("bob", cancel()).says(403, "suspended");
    scene.core.exchange(&message("bob", &[location_part(north(9.0))])).says(403, "suspended");
    scene.core.exchange(&third_party("bob", "600", &[])).says(403, "suspended");
    scene.core.exchange(&publish("bob", "presence;x=poc-settings", FOREVER, &[])).says(403, "suspended");
    scene.stack.post("api", "/v1/alerts", on("bob", "crew")).names(403, "suspended");
    scene.incident(json!({"kind": "refused", "originator": id("bob"), "handling": "new", "presses": 2, "position": place(north(3.0))}));
    assert_eq!(scene.items("/v1/alerts").len(), 1);

    scene.send("alice", raise()).is_ok();
    scene.gets("carol", alert_of("alice"));
    scene.nothing_more_for(&["bob", "carol"]);
    scene.incident(json!({"originator": id("alice"), "recipients": 2, "delivered": 1}));
    scene.lifts("bob");
    scene.gets("bob", alert_of("alice"));
    scene.put(&suspension("nobody"), json!({})).has(404, json!({"field": "id"}));
}

#[test]
fn a_suspension_ends_bindings_and_tokens_and_the_lost_phone_stays_out_when_it_is_lifted() {
    let (mut scene, idms) = Scene::with_idms(directory());
    scene.stack.start(&["api"]);
    scene.authorises("dave", &idms.token("dave")).is_ok();
    scene.suspends("dave");
    until("the binding is gone", || (scene.stack.count("bindings") == 0).then_some(()));
    scene.authorises("dave", &idms.token("dave")).says(403, "suspended");
    scene.send("dave", raise()).says(403, "suspended");
    scene.incident(json!({"kind": "refused", "originator": id("dave")}));
    let status = |user, scope, method, path| {
        let header = format!("Authorization: Bearer {}\r\n", idms.token_with(user, json!({"scope": scope})));
        scene.stack.exchange("api", method, path, &header, br#"{"items": []}"#).status
    };
    assert_eq!(["dave", "bob"].map(|user| status(user, "tocsin:read", "GET", "/v1/alerts")), [403, 200]);
    assert_eq!(
        ["tocsin:track", "tocsin:dispatch"].map(|scope| status("bob", scope, "POST", "/v1/positions")),
        [204, 403]
    );
    assert_eq!(
        ["tocsin:track", "tocsin:dispatch"].map(|scope| status("bob", scope, "GET", "/v1/webhooks")),
        [403, 403]
    );

    scene.lifts("dave");
    scene.send("dave", raise()).has_warning(404, 141);
}

#[test]
fn a_suspended_radio_neither_alerts_nor_is_told() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    scene.suspends("rolf");
    scene.stack.post("iwf", "/v1/iwf/alerts", on("rolf", "crew")).names(403, "suspended");
    scene.incident(json!({"kind": "refused", "originator": id("rolf")}));
    scene.alice_alerts();
    scene.stack.radio_hears("rita", json!({"alert": true}));
    assert_eq!(scene.stack.radio_inbox("rolf").len(), 0);
    scene.lifts("rolf");
    scene.stack.radio_hears("rolf", json!({"alert": true}));
}

#[test]
fn a_suspended_user_is_taken_out_of_a_partners_call() {
    let (stacks, edges) = two_systems::start(&["edge", "participating", "controlling", "media", "api"]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let [(alice, mut hers), (_zoe, mut zoes)] =
        [0, 1].map(|side| runtime.block_on(Client::connect(Config::new(id([ALICE, ZOE][side]), edges[side]))).unwrap());
    let _call =
        runtime.block_on(alice.call(&Callee::Group(group("sip:crew@north.example")), Urgency::Normal, None)).unwrap();
    stacks[1].call("api", "PUT", &suspension(ZOE), b"{}").has(200, json!({}));
    for events in [&mut zoes, &mut hers] {
        runtime.block_on(next(events, |event| matches!(event, Event::CallEnded { .. }).then_some(())));
    }
}
