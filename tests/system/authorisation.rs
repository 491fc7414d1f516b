//! Service authorisation: TS 24.379 7.3.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use tocsin_mcptt::Info;
use tocsin_mcptt::presence::{ClientSettings, SETTINGS_CONTENT_TYPE};
use tocsin_sip::{Part, Request};

use crate::group_calls::emergency;
use crate::harness::Behaviour::Answers;
use crate::harness::*;

fn start() -> (Scene, Idms) {
    Scene::with_idms(Scene::calls_directory(json!({})))
}

pub fn third_party(device: &str, expires: &str, parts: &[Part]) -> Request {
    let request = Request::new("REGISTER", PARTICIPATING, "sip:scscf.ims.example.org", &public(device));
    request.with_header("Expires", expires).with_parts(parts)
}

#[test]
fn only_a_valid_token_of_the_identity_server_binds_and_it_is_never_logged() {
    let (scene, idms) = start();
    let (good, now) = (idms.token("dave"), std::time::UNIX_EPOCH.elapsed().unwrap().as_secs());
    let claims = good.split('.').nth(1).unwrap();
    let unsigned = |algorithm| format!("{}.{claims}.", base64url(json!({"alg": algorithm, "kid": "k"}).to_string()));
    for (token, cause) in [
        (idms.token_with("dave", json!({"exp": now - 100})), "expired"),
        (idms.token_with("dave", json!({"exp": null})), "lacks a claim"),
        (idms.token_with("dave", json!({"nbf": now + 100})), "not valid yet"),
        (idms.token_with("dave", json!({"iss": "https://other.example"})), "issuer"),
        (idms.token_with("dave", json!({"scope": "3gpp:mc:ptt_service_x"})), "scope"),
        (idms.token("nobody"), "sip:nobody@example.org is not"),
        (Idms::new().token("dave"), "not signed by"),
        (unsigned("none"), "not a signed JWT"),
        (unsigned("HS256"), "algorithm"),
    ] {
        let refusal = scene.authorises("dave", &token);
        refusal.has_warning(403, 101);
        refusal.says(403, cause);
    }
    scene.authorises("alice", &good).says(403, "to someone else");
    scene.send("dave", raise()).has_warning(404, 141);

    scene.authorises("dave", &good).is_ok();
    scene.send("dave", raise()).is_ok();
    scene.gets("bob", alert_of("dave"));
    scene.gets("dave", receipt(true));
    scene.core.about_location("dave");
    assert!(!(scene.stack.log("edge") + &scene.stack.log("participating")).contains(claims));
    assert_eq!(scene.stack.count(&format!("accounts WHERE state LIKE '%{claims}%'")), 0);
}

#[test]
fn keys_at_a_url_are_cached_follow_a_rotation_and_outlast_their_server() {
    let (idms, listener) = (Idms::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (url, file, fetches) =
        (format!("http://{}/jwks", listener.local_addr().unwrap()), idms.jwks(), Arc::new(AtomicUsize::new(0)));
    let counter = fetches.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten().take(3) {
            let (_, keys) = (stream.read(&mut [0; 4096]), std::fs::read_to_string(&file).unwrap());
            counter.fetch_add(1, Ordering::Relaxed);
            write!(stream, "HTTP/1.0 200 OK\r\n\r\n{keys}").unwrap();
        }
    });
    let scene =
        Scene::with(";transport=tcp", &directory(), &[("TOCSIN_IDMS_JWKS", &url), ("TOCSIN_IDMS_ISSUER", ISSUER)]);
    let old = idms.token("dave");
    (0..3).for_each(|_| scene.authorises("tablet", &old).is_ok());
    assert_eq!(fetches.load(Ordering::Relaxed), 1);
    idms.rotate();
    scene.authorises("tablet", &idms.token("dave")).is_ok();
    scene.authorises("tablet", &old).has_warning(403, 101);
    // The server has gone. A token of an unknown key may be good, so its client is told to try again.
    scene.authorises("tablet", &old).says(500, "");
    scene.authorises("tablet", &idms.token("dave")).is_ok();
}

#[test]
fn each_client_is_alerted_and_one_that_is_away_is_retried_without_repeats_to_the_others() {
    let (scene, idms) = start();
    let response = scene.authorises("tablet", &idms.token("bob"));
    assert!(response.is_success() && response.body.is_empty());
    let response = scene.authorises("watch", &idms.token("bob"));
    assert_eq!(bodies(&response.parts().unwrap()).info, Some(Info::new().multiple_devices_ind(true)));
    let owed = r#"accounts WHERE state LIKE '%"owed_alerts":{%'"#;
    until("the new clients have been sent what stands", || (scene.stack.count(owed) == 0).then_some(()));
    scene.core.behave("watch", Answers(480));
    scene.alice_alerts();
    scene.gets("tablet", alert_of("alice").request_uri(&id("bob")));
    scene.core.missed("watch", 3);
    scene.core.behave("watch", Answers(200));
    scene.gets("watch", alert_of("alice"));
    scene.outbox_drains();
    scene.nothing_more_for(&["bob", "tablet", "watch"]);

    scene.authorises("car", &idms.token("bob")).is_ok();
    scene.gets("car", alert_of("alice"));
    // A client that logs off is owed nothing more.
    scene.core.behave("watch", Answers(480));
    scene.send("alice", cancel()).is_ok();
    for device in ["bob", "tablet", "car"] {
        scene.gets(device, cancelled_by("alice"));
    }
    scene.core.exchange(&publish("watch", "poc-settings", "0", &[])).is_ok();
    scene.outbox_drains();
}

#[test]
fn the_latest_client_is_called_in_its_answer_mode_and_the_others_hear_of_the_alert_and_its_end() {
    let (scene, idms) = start();
    let info = Info::new().access_token(idms.token("bob"));
    let settings = Part::new(SETTINGS_CONTENT_TYPE, ClientSettings::new("urn:uuid:7", true).to_xml());
    scene.core.exchange(&publish("tablet", "poc-settings", FOREVER, &[info_part(&info), settings])).is_ok();
    let [alice, tablet] = scene.phones(["alice", "tablet"]);
    let invite = alice.dials(emergency(true), &[]);
    assert_eq!(tablet.answers(alert_of("alice")).header("Answer-Mode"), "Manual");
    alice.outcome(&invite).is_ok();
    scene.gets("bob", alert_of("alice"));
    scene.send("alice", cancel().emergency_ind(false)).is_ok();
    tablet.answers(cancelled_by("alice"));
    scene.gets("bob", cancelled_by("alice"));
}

#[test]
fn a_binding_ends_at_log_off_at_its_expiry_and_when_the_device_gets_a_new_user() {
    let (scene, idms) = start();
    let is_bound = || scene.send("dave", cancel()).status != 404;
    let tag = scene.authorises("dave", &idms.token("dave")).headers.get("SIP-ETag").unwrap().to_owned();
    let again = |expires, tag: &str| {
        scene.core.exchange(&publish("dave", "poc-settings", expires, &[]).with_header("SIP-If-Match", tag))
    };
    assert_eq!(again("0", "unknown").status, 412);
    assert!(is_bound());
    again("0", &tag).is_ok();
    assert!(!is_bound());
    assert_eq!(again("60", &tag).status, 412);

    scene.authorises("dave", &idms.token("dave")).is_ok();
    scene.affiliates("dave", "dave", &["crew"]).is_ok();
    until("he is affiliated", || (scene.stack.count("group_affiliations") == 1).then_some(()));
    again("1", &tag).is_ok();
    until("the affiliation ends with the binding", || (scene.stack.count("group_affiliations") == 0).then_some(()));
    assert!(!is_bound());

    scene.authorises("dave", &idms.token("dave")).is_ok();
    scene.authorises("dave", &idms.token("bob")).is_ok();
    assert_eq!(scene.stack.sql("SELECT user_id FROM bindings"), [id("bob").to_string()]);
}

#[test]
fn the_limit_of_the_profile_wins_over_that_of_the_service() {
    let mut directory = Scene::calls_directory(json!({"max_authorizations": 1}));
    directory["users"][3]["max_authorizations"] = 2.into();
    let (scene, idms) = Scene::with_idms(directory);
    for (device, user, status) in [
        ("a", "dave", 200),
        ("b", "dave", 200),
        ("a", "dave", 200),
        ("c", "dave", 486),
        ("d", "bob", 200),
        ("e", "bob", 486),
    ] {
        let response = scene.authorises(device, &idms.token(user));
        if status == 200 { response.is_ok() } else { response.has_warning(486, 164) }
    }
}

#[test]
fn a_third_party_register_binds_whether_the_clients_own_is_alone_or_beside_its_200() {
    let (scene, idms) = start();
    let own = |token: &str| {
        let own = Request::new("REGISTER", "sip:ims.example.org", &public("dave"), &public("dave"));
        let parts = [
            Part::new("application/mikey", vec![0, 255, 13, 10]),
            info_part(&Info::new().access_token(token).client_id("urn:uuid:1")),
        ];
        Part::new("Message/SIP", scene.core.write(&own.with_parts(&parts), Wire::Tcp))
    };
    let accepted = Part::new("message/sip", "SIP/2.0 200 OK\r\nContent-Length: 0\r\n\r\n");
    scene.core.exchange(&third_party("dave", "600", &[own("nonsense")])).has_warning(403, 101);
    for parts in [vec![own(&idms.token("dave"))], vec![accepted, own(&idms.token("dave"))]] {
        scene.core.exchange(&third_party("dave", "600", &parts)).is_ok();
        scene.core.exchange(&third_party("dave", FOREVER, &[])).is_ok();
        assert_eq!(scene.stack.count("bindings WHERE expires_at > now() + interval '1 year'"), 1);
        scene.send("dave", raise()).is_ok();
        scene.core.exchange(&third_party("dave", "0", &[])).is_ok();
        scene.send("dave", raise()).has_warning(404, 141);
    }
}

#[test]
fn a_user_is_admitted_to_an_adhoc_alert_once_a_client_is_bound_and_stays_when_it_has_gone() {
    let mut directory = directory();
    directory["users"][3]["role"] = "driver".into();
    let (scene, idms) = Scene::with_idms(directory);
    let alerted = scene.alice_alerts_for(&format!("driver and affiliated:{} and near:1000", group("crew")));
    scene.authorises("dave", &idms.token("dave")).is_ok();
    scene.affiliates("dave", "dave", &["crew"]).is_ok();
    scene.moves("dave", north(10.0));
    scene.gets("dave", adhoc(&alerted, true));
    scene.core.exchange(&publish("dave", "poc-settings", "0", &[])).is_ok();
    until("his affiliation has ended", || (scene.stack.count("group_affiliations") == 0).then_some(()));
    scene.nothing_more_for(&["dave"]);
    assert_eq!(scene.stack.count("alerts WHERE cardinality(recipients) = 1"), 1);
}

#[test]
fn a_client_that_is_away_holds_up_no_later_message_and_still_hears_that_the_alert_is_over() {
    let (scene, idms) = start();
    scene.authorises("watch", &idms.token("bob")).is_ok();
    scene.alice_alerts();
    scene.core.behave("watch", Answers(480));
    let in_emergency =
        || scene.stack.sql("UPDATE group_states SET version = version + 1, in_emergency = true RETURNING ''");
    in_emergency();
    scene.send("alice", cancel().emergency_ind(false)).is_ok();
    scene.gets("bob", cancelled_by("alice").emergency_ind(false));
    in_emergency();
    scene.send("eve", Info::new().request_uri(&group("crew")).emergency_ind(false)).is_ok();
    scene.gets("bob", Info::new().calling_user_id(id("eve")));
    scene.core.behave("watch", Answers(200));
    scene.gets("watch", cancelled_by("alice"));
}

#[test]
fn a_member_whose_binding_ends_before_they_are_reached_still_shows_as_unreached() {
    let (mut scene, idms) = start();
    scene.stack.start(&["api"]);
    let logs_on = || {
        scene.authorises("dave", &idms.token("dave")).is_ok();
        scene.affiliates("dave", "dave", &["crew"]).is_ok();
    };
    logs_on();
    scene.core.behave("dave", Answers(480));
    scene.alice_alerts();
    scene.core.exchange(&publish("dave", "poc-settings", "0", &[])).is_ok();
    scene.outbox_drains();
    scene.sees("/v1/alerts", json!({"recipients": 3, "delivered": 2}));
    scene.core.behave("dave", Answers(200));
    logs_on();
    scene.sees("/v1/alerts", json!({"recipients": 3, "delivered": 3}));
}
