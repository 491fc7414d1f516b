//! The routes that a radio gateway drives.

use serde_json::{Value, json};
use tocsin_example_gateway::Gateway;

use crate::harness::*;
use crate::interworking::{on, with_radios};

#[test]
fn a_gateway_that_was_away_misses_nothing_and_gets_it_in_order() {
    let mut scene = with_radios();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let next_for_rita = |gateway: &mut Gateway| loop {
        let news = runtime.block_on(async { tokio::time::timeout(PATIENCE, gateway.next()).await.unwrap().unwrap() });
        if news["user"] == id("rita").as_str() {
            break news;
        }
    };
    let mut gateway = Gateway::new(&scene.stack.url("iwf"), TOKEN).unwrap();
    scene.alice_alerts();
    let first = next_for_rita(&mut gateway);
    runtime.block_on(gateway.acknowledge(&first)).unwrap();

    // The stream breaks, and the alert ends while there is no iwf service and before PostgreSQL crashes.
    scene.stack.kill(&["iwf"]);
    scene.send("alice", cancel()).is_ok();
    scene.stack.kill(&["postgres"]);
    scene.stack.start(&["postgres", "iwf"]);
    assert_eq!(next_for_rita(&mut gateway)["alert"], false);

    // It dies without having acknowledged that, and more happens before it is back.
    drop(gateway);
    for info in [raise(), cancel()] {
        scene.send("bob", info).is_ok();
        scene.outbox_drains();
    }
    let mut gateway = Gateway::new(&scene.stack.url("iwf"), TOKEN).unwrap();
    let told = [(); 3].map(|()| next_for_rita(&mut gateway));
    let expected = [("alice", false), ("bob", true), ("bob", false)];
    assert_eq!(
        told.each_ref().map(|news| json!([news["originator"], news["alert"]])),
        expected.map(|(name, stands)| json!([id(name), stands]))
    );
    scene
        .stack
        .post("iwf", "/v1/iwf/acknowledgements", json!({"ids": [told[2]["id"]]}))
        .has(200, json!({"acknowledged": 3}));
    assert_eq!(scene.stack.radio_inbox("rita"), [Value::Null; 0]);
    assert_eq!(scene.stack.radio_inbox("rolf").len(), 4);
}

#[test]
fn a_reader_that_pages_while_two_replicas_write_sees_each_notification_once() {
    let mut scene = with_radios();
    scene.stack.start(&["iwf-2"]);
    let (mut seen, mut cursor) = (Vec::new(), json!(""));
    std::thread::scope(|scope| {
        for (replica, name) in [("iwf", "crew"), ("iwf-2", "other")] {
            let stack = &scene.stack;
            scope.spawn(move || {
                (0..30).for_each(|_| stack.post(replica, "/v1/iwf/alerts", on("rolf", name)).has(200, json!({})))
            });
        }
        until("all is read", || {
            let is_over = scene.stack.count("requests") == 60 && scene.stack.count("outbox") == 0;
            let page = scene
                .stack
                .get("iwf", &format!("/v1/iwf/notifications?limit=7&cursor={}", cursor.as_str().unwrap()))
                .body;
            let items = page["items"].as_array().unwrap();
            seen.extend(items.iter().map(|item| item["id"].as_str().unwrap().to_owned()));
            cursor = page["next_cursor"].clone();
            (is_over && items.is_empty()).then_some(())
        });
    });
    assert!(seen.len() >= 2);
    assert_eq!(seen, scene.stack.sql("SELECT it.id::text FROM radio_notifications it ORDER BY it.id"));
}

#[test]
fn a_paused_replica_does_not_store_an_alert_after_its_cancellation() {
    let mut scene = with_radios();
    scene.stack.processes["iwf"].signal(rustix::process::Signal::STOP);
    scene.alice_alerts();
    scene.send("alice", cancel()).is_ok();
    scene.stack.launch("iwf-2");
    scene.outbox_drains();
    scene.stack.processes["iwf"].signal(rustix::process::Signal::CONT);
    std::thread::sleep(2 * QUIET);
    let told: Vec<Value> = scene.stack.radio_inbox("rita").iter().map(|news| news["alert"].clone()).collect();
    assert_eq!(told, [false]);
}

#[test]
fn a_repeat_under_the_same_key_changes_nothing_even_after_the_controlling_function_has_forgotten_it() {
    let scene = with_radios();
    let post = |route: &str, key: &str| {
        let headers = format!("Authorization: Bearer {TOKEN}\r\nIdempotency-Key: {key}\r\n");
        scene.stack.exchange(
            "iwf",
            "POST",
            &format!("/v1/iwf/{route}"),
            &headers,
            on("rita", "crew").to_string().as_bytes(),
        )
    };
    post("alerts", "1").has(200, json!({}));
    scene.gets("bob", alert_of("rita"));
    post("cancellations", "1").names(422, "Idempotency-Key");
    post("cancellations", "2").has(200, json!({}));
    scene.gets("bob", cancelled_by("rita"));
    for forgotten in ["radio_requests", "requests"] {
        scene.stack.sql(&format!("DELETE FROM {forgotten} RETURNING ''"));
        post("alerts", "1").has(200, json!({}));
    }
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn bad_input_gets_a_problem_document_that_names_it_and_a_bad_position_stops_no_alert() {
    let mut scene = with_radios();
    let post = |route: &str, body| scene.stack.post("iwf", &format!("/v1/iwf/{route}"), body);
    for route in ["alerts", "cancellations"] {
        post(route, on("nobody", "crew")).names(404, "sip:nobody@example.org");
        post(route, on("alice", "crew")).names(403, "sip:alice@example.org is not a radio user");
        post(route, on("rita", "nothing")).names(404, "sip:nothing@example.org");
        post(route, on("rita", "sip:crew@elsewhere.example")).names(404, "sip:crew@elsewhere.example");
        post(route, json!({"user": id("rita")})).has(400, json!({"field": "group"}));
        post(route, json!({"user": "rita", "group": group("crew")})).has(400, json!({"field": "user"}));
        post(route, json!([])).names(400, "not a JSON object");
    }
    post("cancellations", merged(on("rita", "crew"), json!({"end_emergancy": true}))).names(400, "end_emergancy");
    post("cancellations", merged(on("rita", "crew"), json!({"originator": id("alcie")}))).names(404, "alcie");
    post("positions", json!({"user": id("rita"), "position": {"latitude": 91, "longitude": 0}})).names(400, "±90");
    post("acknowledgements", json!({"ids": ["x"]})).names(400, "ids[0]");
    post("nothing", json!({})).names(404, "no such route");
    for (query, status, cause) in
        [("cursor=9", 409, "ahead"), ("cursor=x", 400, "cursor"), ("limit=0", 400, "limit"), ("limit=x", 400, "limit")]
    {
        scene.stack.get("iwf", &format!("/v1/iwf/notifications?{query}")).names(status, cause);
    }
    scene.nothing_more_for(&["bob"]);

    let answer =
        post("alerts", merged(on("rita", "crew"), json!({"position": {"latitude": 91, "longitude": 0}, "issi": 7})));
    assert_eq!(answer.body["ignored"].as_array().unwrap().len(), 2);
    assert_eq!(scene.gets("bob", alert_of("rita")).position(), None);

    scene.stack.kill(&["controlling"]);
    let answer = scene.stack.post("iwf", "/v1/iwf/cancellations", on("rita", "crew"));
    answer.names(503, "try again");
    assert!(answer.head.contains("retry-after: 1"));
}

#[test]
fn every_route_is_described_and_needs_a_token_and_without_one_configured_nothing_is_open() {
    let mut stack = Stack::prepare(&directory());
    stack.set("TOCSIN_IWF_TOKEN", "gateway\n");
    stack.start(&["iwf"]);
    stack.settings.retain(|name, _| !name.ends_with("_TOKEN"));
    stack.start(&["iwf-2"]);
    let document = stack.exchange("iwf", "GET", "/openapi.json", "", b"").body;
    let routes: Vec<_> =
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| path.starts_with("/v1/iwf/")).collect();
    assert_eq!(routes.len(), 7);
    for (path, methods) in routes {
        let method = methods.as_object().unwrap().keys().next().unwrap().to_uppercase();
        for (replica, header) in
            [("iwf", ""), ("iwf", "Authorization: Bearer wrong\r\n"), ("iwf-2", "Authorization: Bearer \r\n")]
        {
            stack.exchange(replica, &method, path, header, b"").names(401, "token");
        }
    }
    stack
        .exchange("iwf", "GET", "/v1/iwf/notifications", "Authorization: bearer gateway\r\n", b"")
        .has(200, json!({"items": []}));
}
