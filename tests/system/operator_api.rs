//! What a control room sees and does through the api service.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};
use tocsin_mcptt::Info;

use crate::adhoc_calls::call;
use crate::harness::*;
use crate::interworking::with_radios;

pub const MARKUP: &str = "=Alice <img src=x onerror=\"wasRun=1\">";

/// The usual cast, with a name for alice that is both a formula and markup.
pub fn with_api(settings: &[(&str, &str)]) -> Scene {
    let mut directory = directory();
    directory["users"][0]["name"] = MARKUP.into();
    let mut scene = Scene::adhoc(&directory, settings);
    scene.stack.start(&["api"]);
    scene
}

impl Scene {
    pub fn items(&self, path: &str) -> Vec<Value> {
        let reply = self.stack.get("api", path);
        reply.body["items"].as_array().unwrap_or_else(|| panic!("{reply:?}")).clone()
    }

    /// Waits until a list has such an item.
    #[track_caller]
    pub fn sees(&self, path: &str, pattern: Value) -> Value {
        until(&format!("{path} lists {pattern}"), || self.items(path).into_iter().find(|item| holds(item, &pattern)))
    }

    pub fn put(&self, path: &str, body: Value) -> Reply {
        self.stack.call("api", "PUT", path, body.to_string().as_bytes())
    }
}

pub fn path_of(alert: &Value, part: &str) -> String {
    format!("/v1/alerts/{}/{part}", alert["id"].as_str().unwrap())
}

#[test]
fn an_alert_shows_whom_it_has_reached_and_when() {
    let scene = with_api(&[]);
    scene.core.behave("carol", Behaviour::Answers(480));
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    let standing = json!({"originator": id("alice"), "originator_name": MARKUP, "state": "active", "recipients": 2});
    let alert = scene.sees("/v1/alerts?state=active", merged(standing, json!({"delivered": 1})));
    let members = path_of(&alert, "members");
    let unreached = scene.items(&format!("{members}?delivered=false"));
    assert!(unreached.len() == 1 && holds(&unreached[0], &json!({"user": id("carol"), "delivered_at": null})));

    scene.core.behave("carol", Behaviour::Answers(200));
    let [bob, carol] =
        ["bob", "carol"].map(|name| scene.sees(&members, json!({"user": id(name), "state": "delivered"})));
    assert!(bob["delivered_at"].as_str() < carol["delivered_at"].as_str());
    scene.send("alice", cancel()).is_ok();
    scene.outbox_drains();
    scene.sees("/v1/alerts", json!({"state": "cancelled", "cancelled_by": id("alice"), "delivered": 2}));
    assert!(scene.items(&members).iter().all(|member| member["told_of_end_at"].is_string()));
    assert_eq!(scene.items(&format!("/v1/alerts?group={}", group("other"))).len(), 0);
}

#[test]
fn a_radio_user_is_reached_once_the_gateway_acknowledges() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    scene.alice_alerts();
    let members = path_of(&scene.sees("/v1/alerts", json!({"recipients": 4, "delivered": 2})), "members");
    scene.sees(&members, json!({"user": id("rita"), "state": "at_gateway"}));
    let ids = json!({"ids": [scene.stack.radio_inbox("rita")[0]["id"]]});
    scene.stack.post("iwf", "/v1/iwf/acknowledgements", ids).has(200, json!({}));
    scene.sees(&members, json!({"user": id("rita"), "state": "delivered"}));
    scene.sees(&members, json!({"user": id("rolf"), "state": "at_gateway"}));
}

#[test]
fn members_whom_an_invite_tells_of_an_alert_are_reached() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    let _phones = crate::interworking::in_emergency(&scene);
    let members = path_of(&scene.sees("/v1/alerts", json!({"in_emergency": true})), "members");
    scene.sees(&members, json!({"user": id("bob"), "state": "delivered"}));
}

#[test]
fn lists_are_paged_and_bad_parameters_are_named() {
    let scene = with_api(&[]);
    for info in [raise(), cancel(), raise(), cancel(), raise()] {
        scene.send("alice", info).is_ok();
    }
    for list in ["alerts", "users", "groups", "audit"] {
        let (mut paged, mut cursor) = (Vec::new(), json!(""));
        while let Some(text) = cursor.as_str() {
            let mut page = scene.stack.get("api", &format!("/v1/{list}?limit=2&cursor={text}")).body;
            paged.extend(page["items"].as_array().unwrap().iter().map(|item| item["id"].clone()));
            cursor = page["next_cursor"].take();
        }
        let whole: Vec<Value> = scene.items(&format!("/v1/{list}")).iter().map(|item| item["id"].clone()).collect();
        assert_eq!((paged.len() > 2, &paged), (true, &whole), "{list}");
    }
    for (query, field) in
        [("limit=1001", "limit"), ("cursor=x", "cursor"), ("group=%00", "group"), ("state=x", "state")]
    {
        scene.stack.get("api", &format!("/v1/alerts?{query}")).names(400, field);
    }
    scene.stack.call("api", "POST", "/v1/previews", &[b' '; 300_000]).names(413, "body");
}

#[test]
fn a_dispatcher_raises_and_cancels_with_the_permissions_of_a_user() {
    let scene = with_api(&[]);
    let by = |user: &str| json!({"user": id(user), "group": group("crew")});
    scene.stack.post("api", "/v1/alerts", by("carol")).names(403, "sip:carol@example.org");
    scene.stack.post("api", "/v1/alerts", by("nobody")).names(404, "sip:nobody@example.org");
    scene.stack.post("api", "/v1/alerts", json!({"user": id("alice")})).names(400, "group");
    let raised = scene.stack.post("api", "/v1/alerts", by("alice"));
    raised.has(201, json!({"state": "active"}));
    scene.gets("carol", alert_of("alice"));

    let cancels =
        |user: &str| scene.stack.post("api", &path_of(&raised.body, "cancellation"), json!({"user": id(user)}));
    cancels("dave").names(403, "sip:dave@example.org");
    cancels("bob").has(200, json!({"state": "cancelled", "cancelled_by": id("bob")}));
    scene.gets("carol", cancelled_by("bob").originated_by(id("alice")));
    // A late repeat leaves her next alert alone.
    scene.send("alice", raise()).is_ok();
    cancels("bob").has(200, json!({"state": "cancelled"}));
    assert_eq!(scene.items("/v1/alerts?state=active").len(), 1);
}

#[test]
fn criteria_are_previewed_and_an_adhoc_group_shows_its_area_and_members() {
    let scene = with_api(&[]);
    scene.moves("bob", north(500.0));
    scene.moves("carol", north(5000.0));
    let question = json!({"criteria": "near:1000", "position": {"latitude": -33.0, "longitude": -70.0}});
    let found = until("bob matches", || {
        Some(scene.stack.post("api", "/v1/previews", question.clone()).body).filter(|found| found["count"] == 1)
    });
    assert_eq!(found["items"][0]["user"], id("bob").as_str());
    scene.stack.post("api", "/v1/previews", json!({"criteria": "near:1000"})).names(400, "position");
    scene.stack.post("api", "/v1/previews", json!({"criteria": "area:nowhere"})).names(400, "nowhere");
    scene.nothing_more_for(&["bob"]);

    let alert = scene.stack.post("api", "/v1/alerts", merged(question, json!({"user": id("alice")})));
    alert.has(201, json!({"criteria": "near:1000"}));
    let listed = scene.sees("/v1/adhoc-groups", json!({"id": alert.body["group"], "members": [id("bob")]}));
    assert_eq!(listed["circles"][0]["metres"], 1000.0);
    scene.stack.post("api", &path_of(&alert.body, "cancellation"), json!({"user": id("alice")})).has(200, json!({}));
    scene.gets("bob", Info::new().adhoc_alert_ind(false));
}

#[test]
fn a_call_shows_its_participants_and_its_talker() {
    let mut scene = Scene::calls(json!({}));
    scene.stack.start(&["api"]);
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(call(), &[Phone::list(&["bob", "carol"])], &[&bob]);
    scene
        .sees("/v1/calls", json!({"participants": [id("alice"), id("bob")], "invited": [id("carol")], "talker": null}));
    bob.takes_the_floor();
    scene.sees("/v1/calls", json!({"initiator": id("alice"), "adhoc": true, "talker": id("bob")}));
    alice.releases();
    scene.sees("/v1/audit", json!({"action": "call_ended", "actor": id("alice"), "via": "sip"}));
}

#[test]
fn a_token_has_the_rights_of_its_scopes_and_without_any_token_nothing_is_open() {
    let idms = Idms::new();
    let settings = idms.settings();
    let mut scene = with_api(&settings.each_ref().map(|(name, value)| (*name, value.as_str())));
    let statuses = |scene: &Scene, token: &str| {
        let asked = [
            ("GET", "/v1/alerts", json!({})),
            ("POST", "/v1/alerts", json!({"group": group("crew")})),
            ("POST", "/v1/alerts", json!({"group": group("crew"), "user": id("bob")})),
            ("PUT", "/v1/users/sip:new@example.org", json!({})),
        ];
        let header = format!("Authorization: Bearer {token}\r\n");
        asked.map(|(method, path, body)| {
            scene.stack.exchange("api", method, path, &header, body.to_string().as_bytes()).status
        })
    };
    for (claims, expected) in [
        (json!({}), [403; 4]),
        (json!({"scope": "tocsin:gateway"}), [403; 4]),
        (json!({"scope": "tocsin:read"}), [200, 403, 403, 403]),
        (json!({"roles": ["tocsin:dispatch"]}), [200, 201, 403, 403]),
        (json!({"scope": "tocsin:admin"}), [200, 201, 201, 200]),
        (json!({"scope": "tocsin:admin", "exp": 1}), [401; 4]),
    ] {
        assert_eq!(statuses(&scene, &idms.token_with("alice", claims.clone())), expected, "{claims}");
    }
    scene.sees("/v1/audit", json!({"action": "refused", "actor": id("alice"), "via": "api"}));

    scene.stack.settings.retain(|name, _| !name.contains("TOKEN") && !name.contains("IDMS"));
    scene.stack.kill(&["api"]);
    scene.stack.start(&["api"]);
    assert_eq!([TOKEN, ""].map(|token| statuses(&scene, token)), [[401; 4]; 2]);
}

#[test]
fn changes_to_the_directory_are_checked_and_take_effect() {
    let scene = with_api(&[]);
    let (gus, crew) = ("/v1/users/sip:gus@example.org", "/v1/groups/sip:crew@example.org");
    let keys = json!([{"id": "0a000001", "key": "00112233445566778899aabbccddeeff"}]);
    assert!(!scene.put(gus, merged(user("gus", &[]), json!({"keys": keys}))).text.contains("00112233"));
    scene.put(gus, json!({"name": "Gus Ødegård"})).has(200, json!({"id": id("gus")}));
    assert_eq!(scene.stack.count("users WHERE profile ? 'keys'"), 1);
    assert_eq!(scene.items("/v1/users?q=GUS").len(), 1);
    scene.put(gus, json!({"allow": ["everything"]})).names(400, "allow");
    scene.put(gus, json!({"max_calls": "two"})).names(400, "max_calls");
    scene.put(gus, json!({"id": id("bob")})).names(400, "id");
    scene.put(crew, json!({"members": [id("nobody")]})).names(409, "sip:nobody@example.org");

    scene.put(crew, group_entry("crew", &["alice", "eve"], &["alice", "eve"])).has(200, json!({}));
    let square =
        json!({"type": "Polygon", "coordinates": [[[-71, -34], [-69, -34], [-69, -32], [-71, -32], [-71, -34]]]});
    scene.put("/v1/areas/Yard", json!({"geometry": square})).has(200, json!({"name": "Yard"}));
    scene.put("/v1/partners/partner.example", json!({})).has(200, json!({"domain": "partner.example"}));
    std::thread::sleep(std::time::Duration::from_secs(1));
    scene.send("alice", raise()).is_ok();
    scene.gets("eve", alert_of("alice"));
    scene.nothing_more_for(&["bob"]);

    scene.stack.call("api", "DELETE", crew, b"").names(409, "alert");
    for path in [gus, "/v1/areas/yard", "/v1/partners/partner.example"] {
        assert_eq!([(); 2].map(|()| scene.stack.call("api", "DELETE", path, b"").status), [204, 404]);
    }
    scene.sees("/v1/audit", json!({"action": "directory_removed", "actor": "API token", "subject": id("gus")}));
}

#[test]
fn schemathesis_finds_no_server_error_and_no_breach_of_the_description() {
    let mut scene = with_radios();
    scene.stack.kill(&["iwf"]);
    scene.stack.start(&["api+iwf"]);
    scene.alice_alerts();
    fs::copy(
        concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/schemathesis.toml"),
        scene.stack.folder().join("schemathesis.toml"),
    )
    .unwrap();
    let output = std::process::Command::new("schemathesis")
        .args(["run", &format!("{}/openapi.json", scene.stack.url("api+iwf")), "--no-color"])
        .args(["--header", &format!("Authorization: Bearer {TOKEN}")])
        .current_dir(scene.stack.folder())
        .output()
        .expect("schemathesis");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[test]
fn a_repeated_key_raises_one_alert_and_an_old_one_is_refused() {
    let scene = with_api(&[]);
    let headers = format!("Authorization: Bearer {TOKEN}\r\nIdempotency-Key: once\r\n");
    let body = json!({"user": id("alice"), "criteria": "medic"}).to_string();
    let send = || scene.stack.exchange("api", "POST", "/v1/alerts", &headers, body.as_bytes());
    let alert = send().body;
    send().has(201, json!({"id": alert["id"], "state": "active"}));
    scene.stack.post("api", &path_of(&alert, "cancellation"), json!({"user": id("alice")})).has(200, json!({}));
    scene.stack.sql("UPDATE alerts SET raised_at = raised_at - interval '1 hour' RETURNING ''");
    send().names(409, "Idempotency-Key");
}

#[test]
fn a_change_that_waits_behind_another_keeps_the_members_that_the_other_adds() {
    let (scene, runtime) = (with_api(&[]), tokio::runtime::Runtime::new().unwrap());
    let mut other = runtime.block_on(PgConnection::connect(&scene.stack.settings["TOCSIN_DATABASE_URL"])).unwrap();
    let adding = "BEGIN; UPDATE directory SET version = version + 1;
        INSERT INTO group_members (group_id, user_id, affiliated) VALUES ('sip:quiet@example.org', 'sip:eve@example.org', false)";
    runtime.block_on(sqlx::raw_sql(adding).execute(&mut other)).unwrap();
    std::thread::scope(|threads| {
        let renaming = threads.spawn(|| scene.put("/v1/groups/sip:quiet@example.org", json!({"name": "Quiet"})));
        until("it waits", || (scene.stack.count("pg_locks WHERE NOT granted") > 0).then_some(()));
        runtime.block_on(sqlx::raw_sql("COMMIT").execute(&mut other)).unwrap();
        renaming.join().unwrap().has(200, json!({"name": "Quiet", "members": [id("alice"), id("eve"), id("fred")]}));
    });
}

#[test]
fn an_alert_that_was_overtaken_on_its_way_to_the_radio_side_is_not_shown_as_delivered() {
    let mut scene = with_radios();
    scene.stack.start(&["api"]);
    scene.stack.processes["iwf"].signal(Signal::STOP);
    scene.alice_alerts();
    scene.send("alice", cancel()).is_ok();
    let still_owed = "outbox WHERE destination = '/radio' AND expires_at = 'infinity' AND bit_count(pending) > 0";
    until("the cancellation has replaced the alert", || (scene.stack.count(still_owed) == 0).then_some(()));
    scene.stack.processes["iwf"].signal(Signal::CONT);
    scene.stack.radio_hears("rita", json!({"alert": false}));
    scene.outbox_drains();
    let members = path_of(&scene.items("/v1/alerts")[0], "members");
    scene.sees(&members, json!({"user": id("rita"), "state": "unreached"}));
}

#[test]
fn alerts_are_listed_by_time_and_an_unknown_parameter_is_named_without_a_refusal() {
    let scene = with_api(&[]);
    ["alice", "bob"].iter().for_each(|name| scene.send(name, raise()).is_ok());
    let between = scene.items("/v1/alerts")[0]["raised_at"].as_str().unwrap().replace('+', "%2B");
    for (filter, name) in [("from", "bob"), ("until", "alice")] {
        let reply = scene.stack.get("api", &format!("/v1/alerts?{filter}={between}&group={}", group("crew")));
        let listed = Vec::from_iter(reply.body["items"].as_array().unwrap().iter().map(|it| &it["originator"]));
        assert_eq!((listed, &reply.body["ignored"]), (vec![&json!(id(name))], &Value::Null));
    }
    scene.stack.get("api", "/v1/alerts?from=yesterday").names(400, "from");

    let reply = scene.stack.get("api", "/v1/alerts?limit=1&since=1&a%0D%0Ab");
    reply.has(
        200,
        json!({"ignored": ["a\r\nb: there is no such query parameter", "since: there is no such query parameter"]}),
    );
    assert!(reply.head.contains("tocsin-ignored: a%0D%0Ab, since") && reply.body["items"][0].is_object(), "{reply:?}");
    assert!(scene.stack.get("api", "/v1/audit/export?format=csv&to=1").head.contains("tocsin-ignored: to"));
}
