//! `tocsin migrate` and `tocsin directory import`.

use std::fs;
use std::process::Stdio;

use serde_json::json;
use tocsin_mcptt::Info;

use crate::harness::*;

const DUMP: &str = "SELECT u::text FROM users u UNION ALL SELECT g::text FROM groups g
                    UNION ALL SELECT m::text FROM group_members m UNION ALL SELECT d::text FROM directory d ORDER BY 1";

#[test]
fn migrations_can_be_repeated_and_run_at_once() {
    let stack = Stack::bare();
    let running: Vec<_> = (0..4).map(|_| stack.command(&["migrate"]).stdout(Stdio::null()).spawn().unwrap()).collect();
    assert!(running.into_iter().all(|mut child| child.wait().unwrap().success()));
    stack.succeeds(&["migrate"]);
    assert_eq!(stack.count("directory"), 1);
}

#[test]
fn an_error_names_the_file_the_entry_and_the_cause_and_changes_nothing() {
    let stack = Stack::prepare(&directory());
    let before = stack.sql(DUMP);
    fs::write(stack.folder().join("good.json"), json!({"users": [user("new", &[])]}).to_string()).unwrap();
    let users = |second: &str| format!(r#"{{"users": [{{"id": "sip:a@example.org"}}, {second}]}}"#);
    let groups = |fields: &str| format!(r#"{{"groups": [{{"id": "sip:g@example.org", {fields}}}]}}"#);
    for (text, expected) in [
        ("{\n\"users\": [}".to_owned(), "it is not a JSON object: expected value at line 2"),
        (r#"{"usrs": []}"#.to_owned(), r#""usrs" is not a section"#),
        (r#"{"service": {"domain": "sip:x"}}"#.to_owned(), r#"service: "sip:x" is not a domain"#),
        (
            r#"{"partners": [{"domain": "example.org"}]}"#.to_owned(),
            r#"partners[0] ("example.org"): that is this system's own"#,
        ),
        (
            r#"{"partners": [{"domain": "b", "next_hop": "b:5060"}]}"#.to_owned(),
            r#"partners[0] ("b"): next_hop: "b:5060" is not"#,
        ),
        (
            r#"{"type": "Feature", "id": "A", "geometry": {"type": "Point", "coordinates": [1, 2]}}"#.to_owned(),
            r#"features[0]: "A": its geometry is not"#,
        ),
        (
            r#"{"type": "Feature", "id": "A", "geometry": {"type": "Polygon", "coordinates": [[[597868, 6642681]]]}}"#
                .to_owned(),
            r#"features[0]: "A": [597868,6642681] is not [longitude, latitude]"#,
        ),
        (users(r#"{"id": "sip:b@x", "keys": ["secret"]}"#), r#"users[1] ("sip:b@x"): keys: expected a list such"#),
        (users("{}"), "users[1]: id: it is required"),
        (users(r#"{"id": "bob"}"#), r#"users[1] ("bob"): id: "bob" is not a SIP or tel URI"#),
        (users(r#"{"id": "sip:a@EXAMPLE.org"}"#), r#"users[1] ("sip:a@EXAMPLE.org"): the same id appears earlier"#),
        (
            users(r#"{"id": "sip:b@x", "allow": ["fly"]}"#),
            r#"users[1] ("sip:b@x"): allow[0]: "fly" is not a permission"#,
        ),
        (users(r#"{"id": "sip:b@x", "alow": []}"#), r#"users[1] ("sip:b@x"): "alow" is not a known key"#),
        (users(r#"{"id": "sip:b@x", "role": "a", "Role": "b"}"#), r#"users[1]: the key "Role" appears twice"#),
        (users(r#"{"id": "sip:b@x", "role": "\u0000"}"#), r#"users[1] ("sip:b@x"): role: the text contains a NUL"#),
        (
            users(r#"{"id": "sip:b@x", "max_affiliations": -1}"#),
            r#"users[1] ("sip:b@x"): max_affiliations: -1 is not a whole number"#,
        ),
        (users(r#"{"id": "sip:crew@example.org"}"#), r#"users[1] ("sip:crew@example.org"): a group has the same id"#),
        (
            users(r#"{"id": "sip:b@x", "public_identity": "sip:bob@ims.example.org"}"#),
            r#"users[1] ("sip:b@x"): public_identity: sip:bob@ims.example.org also belongs to sip:bob@example.org"#,
        ),
        (
            groups(r#""members": ["sip:ghost@x"]"#),
            r#"groups[0] ("sip:g@example.org"): members: sip:ghost@x is not a known"#,
        ),
        (
            groups(r#""affiliated": ["sip:bob@x"]"#),
            r#"groups[0] ("sip:g@example.org"): affiliated: sip:bob@x is not among"#,
        ),
    ] {
        fs::write(stack.folder().join("bad.json"), text).unwrap();
        let output = stack.run(&["directory", "import", "good.json", "bad.json"]);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(&format!("bad.json: {expected}")), "{error}");
    }
    assert_eq!(stack.sql(DUMP), before);
}

#[test]
fn a_first_import_needs_the_migrations_and_a_domain() {
    let stack = Stack::bare();
    fs::write(stack.folder().join("users.json"), json!({"users": [user("a", &[])]}).to_string()).unwrap();
    let error = || String::from_utf8(stack.run(&["directory", "import", "users.json"]).stderr).unwrap();
    assert!(error().contains("run `tocsin migrate` first"));
    stack.succeeds(&["migrate"]);
    assert!(error().contains(r#"users.json: service: "domain" is required"#));
}

#[test]
fn a_file_saved_on_windows_or_typed_loosely_gives_the_same_directory() {
    let stack = Stack::prepare(&directory());
    let profiles = "SELECT profile::text FROM users ORDER BY id";
    let before = stack.sql(profiles);
    let loose =
        serde_json::to_string_pretty(&directory()).unwrap().replace('\n', "\r\n").replace("\"users\"", "\"Users\"");
    let loose = loose.replace("@example.org\"", "@Example.ORG \"").replace("\"cancel-", "\"Allow-Cancel-");
    let marked = format!("\u{FEFF}{loose}");
    for bytes in [marked.clone().into_bytes(), marked.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        fs::write(stack.folder().join("windows.json"), bytes).unwrap();
        assert!(stack.succeeds(&["directory", "import", "windows.json"]).starts_with("Imported 6 users, 3 groups"));
        assert_eq!(stack.sql(profiles), before);
    }
}

#[test]
fn running_services_follow_an_import_that_swaps_bindings_and_takes_a_permission_away() {
    let scene = Scene::start();
    scene.alice_alerts();
    let (mut bob, mut carol) = (user("bob", &[]), user("carol", &[]));
    std::mem::swap(&mut bob["public_identity"], &mut carol["public_identity"]);
    scene.stack.import(&json!({"users": [user("alice", &["cancel-emergency-alert"]), bob, carol]}));
    scene.send("alice", raise()).is_forbidden_with(Info::new().alert_ind(false));
    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", cancelled_by("alice").request_uri(&id("bob")));
}
