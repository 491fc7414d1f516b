//! The server's own keys, from files and from a KMS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::Router;
use axum::extract::Path as Route;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;

fn seconds_left(lab: &Lab) -> f64 {
    metric(&lab.scene.stack, "participating", "tocsin_kms_keys_left_seconds", "")
}

#[test]
fn a_kms_that_was_away_is_asked_with_a_token_for_three_periods() {
    let (kms, is_up, url) = (new_kms(), Arc::new(AtomicBool::new(false)), format!("127.0.0.1:{}", free_port()));
    let (served, answers) = (Arc::new(Kms::parse(kms.to_xml().as_bytes()).unwrap()), is_up.clone());
    let token = async |headers: HeaderMap, form: String| {
        assert_eq!(headers["authorization"], format!("Basic {}", BASE64_STANDARD.encode("tocsin:a%20secret")));
        assert_eq!(form, "grant_type=client_credentials&scope=3gpp%3Amc%3Aptt_key_management_service");
        r#"{"access_token": "for-keys"}"#
    };
    let keys = move |Route(path): Route<String>, headers: HeaderMap| async move {
        assert_eq!(headers["authorization"], "Bearer for-keys");
        let period = |time: &str| served.certificate().period_at(Time(u64::from_str_radix(time, 16).unwrap() >> 32));
        match Vec::from_iter(path.split('/'))[..] {
            _ if !answers.load(Relaxed) => Err(StatusCode::SERVICE_UNAVAILABLE),
            ["init"] => Ok(served.document_for(SERVER, 0..0).to_string()),
            ["keyprov", SERVER, time] => Ok(served.document_for(SERVER, period(time)..period(time) + 1).to_string()),
            _ => Err(StatusCode::NOT_FOUND),
        }
    };
    let routes = Router::new().route("/token", post(token)).route("/keymanagement/identity/v1/{*path}", post(keys));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.spawn(axum::serve(runtime.block_on(tokio::net::TcpListener::bind(&url)).unwrap(), routes).into_future());

    let settings = [
        ("TOCSIN_KMS_URL", &format!("http://{url}")[..]),
        ("TOCSIN_IDMS_TOKEN_ENDPOINT", &format!("http://{url}/token")),
        ("TOCSIN_KMS_CLIENT_ID", "tocsin"),
        ("TOCSIN_KMS_CLIENT_SECRET", "a secret"),
    ];
    let (lab, dave) = (Lab::with(&cast(), Idms::new(), kms, &settings), Holder::new("dave"));
    lab.publishes(&dave, "dave", lab.upload_of(&dave, false)).says(500, "no keys of its own");
    lab.scene.alice_alerts();
    until("it says why", || lab.scene.stack.log("participating").contains("503 Service Unavailable").then_some(()));

    is_up.store(true, Relaxed);
    until("it has the next period's keys", || (seconds_left(&lab) >= PERIOD as f64).then_some(()));
    lab.logs_on("dave");
    assert!(["a secret", "for-keys"].iter().all(|secret| !lab.scene.stack.log("participating").contains(secret)));
}

#[test]
fn a_file_is_followed_and_a_damaged_one_changes_nothing() {
    let lab = Lab::start(&cast());
    let (file, first) = (lab.idms.jwks().with_file_name("server.xml"), periods(&lab.kms).start);
    fs::write(&file, "<KmsResponse>").unwrap();
    until("it says so", || lab.scene.stack.log("participating").contains("not well-formed").then_some(()));
    lab.logs_on("dave");
    let start = lab.scene.stack.run(&["serve", "participating"]);
    assert!(
        !start.status.success() && String::from_utf8_lossy(&start.stderr).contains("server.xml: it is not well-formed")
    );

    fs::write(&file, lab.kms.document_for(SERVER, first..first + 6).as_bytes()).unwrap();
    until("it has the new keys", || (seconds_left(&lab) >= 4.0 * PERIOD as f64).then_some(()));
}
