//! Alerts while PostgreSQL is away, where NATS has JetStream.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use tocsin_mcptt::Info;

use crate::database::{set_read_only, wait_for_standby};
use crate::group_calls::{call, emergency, start};
use crate::harness::Behaviour::{Answers, Silent};
use crate::harness::*;
use crate::interworking::{on, with_radios};

impl Scene {
    /// Restarts NATS with JetStream, and starts further services.
    fn with_jetstream(mut self, more: &[&str]) -> Self {
        self.stack.kill(&["nats"]);
        self.stack.has_jetstream = true;
        self.stack.start(&[&["nats"], more].concat());
        for name in self.stack.processes.keys().filter(|name| !["edge", "media"].contains(&name.as_str())) {
            self.stack.shows(name, "tocsin_spare_usable", 1);
        }
        self.stack.start(&[]);
        self
    }

    /// After the services' copies have had time to catch up.
    fn database_goes(&mut self) {
        std::thread::sleep(QUIET);
        self.stack.kill(&["postgres"]);
    }

    fn database_returns(&mut self) {
        self.stack.launch("postgres");
        self.all_is_stored();
    }

    fn all_is_stored(&self) {
        until("an alert is stored", || (self.stack.count("alerts") > 0).then_some(()));
        self.stack.shows("controlling", "tocsin_degraded", 0);
    }

    #[track_caller]
    fn gets_through(&self, sender: &str, info: Info) {
        until("it is accepted", || (self.send(sender, info.clone()).status == 200).then_some(()));
    }

    fn alerts(&self) -> Value {
        self.stack.get("api", "/v1/alerts").body
    }
}

#[test]
fn an_alert_goes_out_with_retries_and_is_stored_once_with_its_true_times() {
    let mut scene = Scene::start().with_jetstream(&["api"]);
    scene.core.behave("carol", Answers(480));
    scene.database_goes();
    let request = message("alice", &[info_part(&raise()), location_part(north(5.0))]);
    (0..2).for_each(|_| scene.core.exchange(&request).is_ok());
    assert_eq!(scene.gets("bob", alert_of("alice")).position(), Some(north(5.0)));
    scene.gets("alice", receipt(true));
    scene.core.missed("carol", 2);
    let listed = until("it is listed", || scene.alerts()["items"].get(0).cloned());
    assert!(holds(&listed, &json!({"originator": id("alice"), "recipients": 2, "stored": false})), "{listed}");
    assert_eq!(scene.send("alice", cancel()).status, 500);

    scene.database_returns();
    let stored = until("the API has it", || Some(scene.alerts()).filter(|page| page["degraded"] == false));
    assert!(holds(&stored["items"][0], &json!({"id": listed["id"], "delivered": 1, "stored": true})), "{stored}");
    let time = |alert: &Value| alert["raised_at"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    assert_eq!(time(&stored["items"][0]).as_millisecond(), time(&listed).as_millisecond());
    let before_the_return = "at < pg_postmaster_start_time()";
    let counts = [
        "audit WHERE alert_id IS NOT NULL",
        &format!("audit WHERE alert_id IS NOT NULL AND {before_the_return}"),
        &format!("deliveries WHERE {before_the_return}"),
    ];
    assert_eq!(counts.map(|rows| scene.stack.count(rows)), [1, 1, 1]);
    scene.core.behave("carol", Answers(200));
    scene.gets("carol", alert_of("alice"));
    scene.nothing_more_for(&["alice", "bob"]);
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
    scene.outbox_drains();
}

#[test]
fn permissions_tokens_and_affiliations_count_as_they_last_stood() {
    let (scene, idms) = Scene::with_idms(directory());
    let mut scene = scene.with_jetstream(&[]);
    scene.authorises("phone", &idms.token("dave")).is_ok();
    scene.affiliates("phone", "dave", &["crew"]).is_ok();
    until("dave is affiliated", || (scene.stack.count("group_affiliations") == 1).then_some(()));
    scene.database_goes();
    scene.send("carol", raise()).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("eve", raise()).has_warning(403, 120);
    assert_eq!(scene.send("stranger", raise()).status, 500);
    scene.send("fred", raise()).is_ok();
    scene.gets("phone", alert_of("fred"));
    scene.send("phone", raise()).is_ok();
    scene.gets("bob", alert_of("dave"));

    // fred's own alert has affiliated him.
    scene.database_returns();
    scene.gets("fred", alert_of("dave"));
    assert_eq!(scene.stack.count("alerts"), 2);
}

#[test]
fn an_adhoc_alert_gains_those_who_come_near_and_releases_nobody_before_the_database_is_back() {
    let mut scene = Scene::adhoc(&directory(), &[]).with_jetstream(&[]);
    ["bob", "dave", "eve"].into_iter().for_each(|name| scene.moves(name, north(100.0)));
    scene.database_goes();
    let group = scene.alice_alerts_for("near:1000 and member:sip:crew@example.org");
    ["bob", "dave"].into_iter().for_each(|name| drop(scene.gets(name, adhoc(&group, true))));
    scene.moves("dave", north(5000.0));
    scene.moves("carol", north(200.0));
    scene.gets("carol", adhoc(&group, true));
    assert_eq!(scene.send("alice", cancel_adhoc(&group)).status, 500);
    scene.nothing_more_for(&["dave"]);

    scene.database_returns();
    scene.gets("dave", adhoc(&group, false));
    scene.nothing_more_for(&["bob", "eve"]);
    scene.send("alice", cancel_adhoc(&group)).is_ok();
    ["bob", "carol"].into_iter().for_each(|name| drop(scene.gets(name, adhoc(&group, false))));
}

#[test]
fn the_alert_in_a_call_goes_by_message_although_the_call_is_refused() {
    let mut scene = Scene::calls(json!({})).with_jetstream(&[]);
    let [alice, _bob] = start(&scene, call());
    std::thread::sleep(QUIET);
    set_read_only(&scene.stack.settings["TOCSIN_DATABASE_URL"], true);
    assert_eq!(alice.reinvites(emergency(true), &[]).status, 500);
    scene.gets("carol", alert_of("alice"));
    scene.gets("alice", receipt(true));

    scene.stack.kill(&["postgres"]);
    assert_eq!(Phone::new(&scene.core, "fred").tries(emergency(true), &[]).status, 500);
    scene.gets("carol", alert_of("fred"));
}

#[test]
fn so_does_the_alert_in_a_private_call_and_it_is_stored_later() {
    let mut scene = Scene::calls(json!({})).with_jetstream(&[]);
    let [alice, bob, eve] = ["alice", "bob", "eve"].map(|name| Phone::new(&scene.core, name));
    let private = || Info::new().session_type("private");
    alice.calls(private(), &[Phone::list(&["bob"])], &[&bob]);
    std::thread::sleep(QUIET);
    scene.stack.kill(&["postgres"]);
    let for_help = private().emergency_ind(true).alert_ind(true);
    assert_eq!(alice.reinvites(for_help.clone(), &[]).status, 500);
    scene.gets("bob", alert_of("alice"));
    assert_eq!(eve.tries(for_help, &[Phone::list(&["fred"])]).status, 500);
    let name = scene.gets("fred", alert_of("eve")).info().calling_group_id.unwrap();
    scene.database_returns();
    until("it can be cancelled", || scene.send("eve", cancel().request_uri(&name)).is_success().then_some(()));
    scene.gets("fred", cancelled_by("eve"));
}

#[test]
fn dispatchers_and_radio_users_raise_alerts_and_are_shown_them() {
    let mut scene = with_radios().with_jetstream(&["api"]);
    scene.send("bob", raise()).is_ok();
    scene.stack.radio_hears("rita", json!({"originator": id("bob")}));
    let cursor = scene.stack.get("iwf", "/v1/iwf/notifications").body["next_cursor"].as_str().unwrap().to_owned();
    std::thread::sleep(2 * QUIET);
    scene.database_goes();
    scene
        .stack
        .post("api", "/v1/alerts", on("alice", "crew"))
        .has(201, json!({"originator": id("alice"), "stored": false}));
    scene.stack.post("iwf", "/v1/iwf/alerts", on("rolf", "crew")).has(200, json!({}));
    ["alice", "rolf"].into_iter().for_each(|name| drop(scene.gets("carol", alert_of(name))));
    let page = scene.alerts();
    let originators = Vec::from_iter(page["items"].as_array().unwrap().iter().map(|it| it["originator"].clone()));
    assert_eq!(
        (&page["degraded"], originators),
        (&json!(true), ["rolf", "alice", "bob"].map(|it| json!(id(it))).into())
    );
    until("it says so", || scene.stack.http("api", "/readyz").1.starts_with("ready for alerts only").then_some(()));
    scene.stack.shows("iwf", "tocsin_degraded", 1);

    let after =
        |scene: &Scene, cursor: &str| scene.stack.get("iwf", &format!("/v1/iwf/notifications?cursor={cursor}")).body;
    let page = until("the radios are told", || Some(after(&scene, &cursor)).filter(|it| it["items"].get(2).is_some()));
    assert!(holds(&page["items"][2], &json!({"user": id("rita"), "originator": id("rolf"), "alert": true})), "{page}");
    let cursor = page["next_cursor"].as_str().unwrap();
    assert!(holds(&after(&scene, cursor), &json!({"items": [], "degraded": true})));
    scene.stack.post("iwf", "/v1/iwf/acknowledgements", json!({"ids": [cursor]})).has(200, json!({}));

    scene.database_returns();
    let is_rolfs = |news: &Value| holds(news, &json!({"user": id("rita"), "originator": id("rolf")}));
    until("they come again", || after(&scene, cursor)["items"].as_array()?.iter().find(|it| is_rolfs(it)).map(drop));
}

#[test]
fn another_replica_goes_on_with_an_alert_and_it_is_stored_even_after_every_process_has_died() {
    let mut scene = Scene::start().with_jetstream(&["controlling-2"]);
    scene.core.behave("carol", Answers(480));
    scene.database_goes();
    scene.send("alice", raise()).is_ok();
    let replicas = ["controlling", "controlling-2"];
    let holder = replicas.into_iter().find(|name| scene.stack.log(name).contains("kept in JetStream")).unwrap();
    scene.stack.kill(&[holder]);
    scene.core.behave("carol", Answers(200));
    scene.gets("carol", alert_of("alice"));

    scene.stack.processes.clear();
    scene.stack.kill(&["nats"]);
    scene.stack.start(&["nats", "postgres", "edge", "participating", "controlling"]);
    scene.all_is_stored();
    assert_eq!(scene.stack.count("alerts WHERE raised_at < pg_postmaster_start_time()"), 1);
    scene.gets_through("alice", cancel());
    scene.gets("bob", cancelled_by("alice"));
    assert_eq!(scene.stack.count("alerts"), 1);
}

#[test]
fn a_stream_that_is_lost_is_made_again_with_the_alerts_that_it_had() {
    let mut scene = Scene::start().with_jetstream(&[]);
    scene.database_goes();
    scene.alice_alerts();
    scene.stack.kill(&["nats"]);
    std::fs::remove_dir_all(scene.stack.folder().join("jetstream")).unwrap();
    scene.stack.launch("nats");
    until("it is missed", || scene.stack.log("controlling").contains("has lost an alert").then_some(()));
    std::thread::sleep(2 * QUIET);
    scene.stack.kill(&["controlling"]);
    scene.stack.start(&["postgres", "controlling"]);
    scene.all_is_stored();
}

#[test]
fn an_alert_whose_first_commit_goes_through_after_all_is_stored_once() {
    let scene = Scene::start().with_jetstream(&[]);
    scene.alice_alerts();
    let operator = scene.stack.locks("SELECT FROM group_states FOR UPDATE");
    scene.send("bob", raise()).is_ok();
    scene.gets("carol", alert_of("bob"));
    drop(operator);
    scene.gets_through("bob", cancel());
    scene.gets("carol", cancelled_by("bob"));
    assert_eq!(
        ["alerts", "audit WHERE action IN ('alert_raised', 'alert_repeated')"].map(|rows| scene.stack.count(rows)),
        [2, 2]
    );
}

#[test]
fn a_request_that_is_repeated_during_the_outage_does_not_raise_a_cancelled_alert_again() {
    let mut scene = Scene::start().with_jetstream(&["controlling-2"]);
    let request = message("alice", &[info_part(&raise())]);
    scene.core.exchange(&request).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
    scene.database_goes();
    (0..8).for_each(|_| scene.core.exchange(&request).is_ok());
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn nor_does_it_at_a_replica_that_was_still_starting_when_the_alert_was_raised() {
    let mut scene = Scene::start().with_jetstream(&[]);
    // The new replica cannot read the directory, and so takes no requests.
    let operator = scene.stack.locks("LOCK TABLE removed_users");
    scene.stack.launch("controlling-2");
    scene.stack.shows("controlling-2", "tocsin_spare_usable", 1);
    std::thread::sleep(QUIET);
    let request = message("alice", &[info_part(&raise())]);
    scene.core.exchange(&request).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel()).is_ok();
    scene.gets("bob", cancelled_by("alice"));
    assert_eq!(scene.stack.http("controlling-2", "/readyz").0, 503);
    drop(operator);
    scene.stack.start(&[]);
    scene.stack.kill(&["controlling", "postgres"]);
    until("the repeat is answered", || (scene.core.exchange(&request).status == 200).then_some(()));
    scene.nothing_more_for(&["bob"]);
}

#[test]
fn a_replica_that_is_stopped_first_stores_its_alerts_so_that_they_can_be_cancelled_at_once() {
    let mut scene = Scene::start().with_jetstream(&["controlling-2"]);
    scene.alice_alerts();
    let operator = scene.stack.locks("SELECT FROM group_states FOR UPDATE");
    scene.send("bob", raise()).is_ok();
    scene.gets("carol", alert_of("bob"));
    let replicas = ["controlling", "controlling-2"];
    let holders =
        Vec::from_iter(replicas.into_iter().filter(|name| scene.stack.log(name).contains("kept in JetStream")));
    holders.iter().for_each(|name| scene.stack.processes[*name].signal(Signal::TERM));
    drop(operator);
    for name in &holders {
        assert!(scene.stack.processes.remove(*name).unwrap().0.wait().unwrap().success());
    }
    scene.stack.start(&holders);
    scene.send("bob", cancel()).is_ok();
    scene.gets("carol", cancelled_by("bob"));
}

#[test]
fn a_cancellation_waits_for_an_alert_that_the_core_still_holds_from_the_outage() {
    let mut scene = Scene::start().with_jetstream(&[]);
    scene.core.behave("carol", Silent);
    scene.database_goes();
    scene.send("alice", raise()).is_ok();
    scene.core.missed("carol", 1)[0].answer(100);
    scene.core.behave("carol", Answers(480));
    scene.database_returns();
    scene.send("alice", cancel()).is_ok();
    scene.core.behave("carol", Answers(200));
    scene.gets("bob", cancelled_by("alice"));
    std::thread::sleep(3 * QUIET);
    assert!(!scene.core.inbox(&public("carol")).iter().any(|it| it.info().alert_ind == Some(false)));
    assert!(scene.stack.count("outbox WHERE sequence = 0 AND members = '{sip:carol@example.org}'") > 0);
}

#[test]
fn a_member_who_is_still_owed_an_earlier_cancellation_does_not_get_it_after_the_new_alert() {
    let mut scene = Scene::start().with_jetstream(&[]);
    scene.alice_alerts();
    scene.core.behave("carol", Answers(480));
    scene.send("alice", cancel()).is_ok();
    scene.core.missed("carol", 1);
    scene.database_goes();
    // A retry that has been claimed may still go out.
    std::thread::sleep(QUIET);
    scene.core.behave("carol", Answers(200));
    scene.send("alice", raise()).is_ok();
    scene.gets("carol", alert_of("alice"));
    scene.database_returns();
    scene.outbox_drains();
    assert!(!scene.core.inbox(&public("carol")).iter().any(|it| it.info().alert_ind == Some(false)));
}

#[test]
fn the_end_of_an_earlier_alert_does_not_clear_its_originators_new_one() {
    let mut scene = Scene::start().with_jetstream(&[]);
    scene.alice_alerts();
    scene.core.behave("alice", Answers(480));
    scene.send("bob", cancel().originated_by(id("alice"))).is_ok();
    scene.core.missed("alice", 1);
    scene.database_goes();
    // A retry that has been claimed may still go out.
    std::thread::sleep(QUIET);
    scene.core.behave("alice", Answers(200));
    scene.send("alice", raise()).is_ok();
    scene.database_returns();
    scene.outbox_drains();
    assert!(!scene.core.inbox(&public("alice")).iter().any(|it| it.info().alert_ind == Some(false)));
}

#[test]
fn retries_go_on_while_the_first_commit_can_be_seen_but_has_not_reached_the_standby() {
    let scene = Scene::start().with_jetstream(&[]);
    scene.alice_alerts();
    scene.core.behave("carol", Answers(480));
    wait_for_standby(&scene.stack, "absent");
    std::thread::sleep(QUIET);
    scene.send("bob", raise()).is_ok();
    until("its session has been ended", || (scene.stack.count("alerts") == 2).then_some(()));
    // Each replica reads the new keys every five seconds.
    std::thread::sleep(Duration::from_secs(6));
    scene.core.behave("carol", Answers(200));
    scene.gets("carol", alert_of("bob"));
    wait_for_standby(&scene.stack, "");
    scene.gets_through("bob", cancel());
    assert_eq!(scene.stack.count("alerts"), 2);
}

#[test]
fn an_alert_is_stored_and_delivered_although_its_holder_and_jetstream_are_both_gone() {
    let mut scene = Scene::start().with_jetstream(&["controlling-2"]);
    scene.core.behave("carol", Answers(480));
    scene.database_goes();
    scene.send("alice", raise()).is_ok();
    let replicas = ["controlling", "controlling-2"];
    replicas.into_iter().for_each(|name| scene.stack.shows(name, "tocsin_spare_entries", 1));
    let holder = replicas.into_iter().find(|name| scene.stack.log(name).contains("kept in JetStream")).unwrap();
    scene.stack.kill(&["nats", holder]);
    scene.stack.has_jetstream = false;
    scene.core.behave("carol", Answers(200));
    scene.stack.start(&["nats", "postgres"]);
    scene.gets("carol", alert_of("alice"));
    scene.gets_through("alice", cancel());
    scene.gets("carol", cancelled_by("alice"));
}

#[test]
fn an_alert_within_a_call_that_a_partner_controls_goes_to_that_partner() {
    let (controlling, theirs) = ("sip:controlling@partner.example", group("sip:crew@partner.example"));
    let mut directory = Scene::calls_directory(json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let mut scene = Scene::calls_in(&directory).with_jetstream(&[]);
    let [alice, partner] = [Phone::new(&scene.core, "alice"), Phone::new(&scene.core, controlling)];
    let invite = alice.dials(call().request_uri(&theirs), &[]);
    partner.answers(Info::new());
    alice.outcome(&invite).is_ok();
    scene.stack.kill(&["postgres"]);
    let reinvite = alice.request("INVITE").with_header("P-Asserted-Identity", format!("<{}>", public("alice")));
    let reinvite = alice.send(alice.with_offer(reinvite, &emergency(true).request_uri(&theirs), &[]));
    assert_eq!(alice.outcome(&reinvite).status, 500);
    scene.gets(controlling, alert_of("alice").request_uri(&theirs));
}

#[test]
fn an_entry_that_jetstream_shows_again_does_not_reach_the_radios_after_its_cancellation() {
    let mut scene = with_radios().with_jetstream(&[]);
    scene.send("bob", raise()).is_ok();
    let stored = scene.stack.sql("SELECT key::text FROM requests").remove(0);
    scene.send("bob", cancel()).is_ok();
    scene.stack.radio_hears("rita", json!({"alert": false}));
    scene.outbox_drains();
    // It would remove the entries.
    scene.stack.kill(&["controlling"]);
    let cursor = scene.stack.get("iwf", "/v1/iwf/notifications").body["next_cursor"].as_str().unwrap().to_owned();
    let (bus, new) = (Tap::beside(&scene.stack, "nothing"), uuid::Uuid::new_v4());
    for (key, originator) in [(stored, "bob"), (new.to_string(), "alice")] {
        let entry = json!({
            "key": key, "part": 0, "generation": 0, "holder": new, "id": new, "received_at": 0, "via": "sip", "group": group("crew"),
            "originator": id(originator), "info": alert_of(originator).calling_group_id(group("crew")), "members": [id("rita")],
        });
        bus.send("tocsin.v1.spare.alerts.crew", &entry);
    }
    let first =
        || scene.stack.get("iwf", &format!("/v1/iwf/notifications?cursor={cursor}")).body["items"].get(0).cloned();
    assert_eq!(until("the radio is told", first)["originator"], json!(id("alice")));
}
