//! A dispatcher's instruction, and the preview before it.

use serde_json::{Value, json};
use tocsin_client::{Client, Config, Event};
use tocsin_mcptt::Info;

use super::{place, start};
use crate::harness::*;
use crate::interworking::with_radios;
use crate::two_systems::next;

const TEXT: &str = "Leave <now> & go nørth\r\n--tocsin--\r\n";

#[test]
fn an_order_has_its_text_for_latecomers_too_and_stays_where_it_was_given() {
    let scene = start();
    scene.moves("bob", north(100.0));
    let order = json!({"user": id("alice"), "kind": "order", "text": TEXT, "criteria": "near:1000", "position": place(north(0.0))});
    scene.stack.post("api", "/v1/alerts", order).has(201, json!({"kind": "order", "text": TEXT}));
    let is_told = |name| {
        let told = scene.gets(name, Info::new().adhoc_alert_ind(true));
        assert_eq!(bodies(&told.request.parts().unwrap()).text.as_deref(), Some(TEXT));
        assert!(
            String::from_utf8_lossy(&told.raw)
                .contains("charset=UTF-8\r\nContent-Disposition: render;handling=optional")
        );
    };
    is_told("bob");
    scene.moves("alice", north(9000.0));
    scene.moves("eve", north(9000.0));
    scene.moves("carol", north(200.0));
    is_told("carol");
    scene.nothing_more_for(&["bob", "eve"]);

    // One who gets into trouble while carrying it out has an incident of their own.
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let given = group(scene.incident(json!({"kind": "order"}))["group"].as_str().unwrap());
    let call = crate::adhoc_calls::call().request_uri(&given).adhoc_alert_group_ind(true);
    alice.calls(call, &[], &[&bob, &carol]);
    bob.reinvites(Info::new().adhoc_emergency_ind(true), &[]).is_ok();
    scene.incident(json!({"kind": "emergency", "originator": id("bob"), "group": given}));
}

#[test]
fn an_order_reaches_the_radio_side_and_never_takes_the_place_of_a_call_for_help() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    let order = |text: &str| json!({"user": id("alice"), "group": group("crew"), "kind": "order", "text": text});
    scene.stack.post("api", "/v1/alerts", order(&"a".repeat(1001))).has(400, json!({"field": "text"}));
    let given = scene.stack.post("api", "/v1/alerts", order(TEXT)).body;
    scene.stack.radio_hears("rita", json!({"alert": true, "text": TEXT}));
    scene.stack.post("api", "/v1/alerts", order("Go back in")).names(409, "cancel it first");
    scene.does("bob", &given, "acknowledgement", json!({})).has(200, json!({}));

    scene.send("alice", raise()).is_ok();
    scene.incident(json!({"id": given["id"], "kind": "distress", "text": TEXT, "handling": "new"}));
    scene.stack.post("api", "/v1/alerts", order(TEXT)).names(409, "cancel it first");
    scene.sees(&crate::operator_api::path_of(&given, "timeline"), json!({"action": "text_sent", "detail": TEXT}));
}

#[test]
fn the_client_library_shows_the_text_of_an_order_from_a_partner() {
    let (stacks, edges) = crate::two_systems::start(&["edge", "participating", "controlling", "api"]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (_zoe, mut events) =
        runtime.block_on(Client::connect(Config::new(id(crate::two_systems::ZOE), edges[1]))).unwrap();
    for (domain, status) in [("north", 201), ("south", 202)] {
        let group = format!("sip:crew@{domain}.example");
        let order = json!({"user": crate::two_systems::ALICE, "group": group, "kind": "order", "text": TEXT});
        assert_eq!(stacks[0].post("api", "/v1/alerts", order).status, status);
        let shown = runtime
            .block_on(next(&mut events, |event| matches!(event, Event::Alert { .. }).then(|| event.to_string())));
        assert!(shown.ends_with(&format!("{group}: Leave <now> & go nørth  --tocsin--  ")), "{shown}");
    }
    let orders = || stacks[0].get("api", "/v1/alerts?kind=order").body["items"].as_array().unwrap().len();
    until("neither is a call for help here", || (orders() == 2).then_some(()));
}

#[test]
fn a_preview_has_the_nearest_first_and_warns_of_a_role_that_nobody_has() {
    let scene = start();
    [("bob", 900.0), ("eve", 300.0)].iter().for_each(|(name, metres)| scene.moves(name, north(*metres)));
    let question = json!({"criteria": "near:1000, medic, role:medick, org:Nowhere", "position": place(north(0.0))});
    let found = scene.stack.post("api", "/v1/previews", question).body;
    let tens = |item: &Value| item["distance_metres"].as_f64().map(|metres| (metres / 10.0).round());
    let listed =
        Vec::from_iter(found["items"].as_array().unwrap().iter().map(|item| json!([item["user"], tens(item)])));
    assert_eq!(listed, [json!([id("eve"), 30.0]), json!([id("bob"), 90.0]), json!([id("carol"), null])]);
    let warnings =
        ["nobody in this system has the role \"medick\"", "nobody in this system is of the organisation \"nowhere\""];
    assert_eq!(found["warnings"], json!(warnings));
    scene
        .stack
        .post("api", "/v1/previews", json!({"criteria": format!("user:{}", id("nobody"))}))
        .names(400, "there is no user");
}
