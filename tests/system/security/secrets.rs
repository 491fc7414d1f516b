//! Secrets in PostgreSQL and on the bus.

use super::*;

const XPK: &str = "000102030405060708090a0b0c0d0e0f";
const WEBHOOK_SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
const NEXT_KEY: &str = "0202020202020202020202020202020202020202020202020202020202020202";
const ROLES: [&str; 3] = ["edge", "participating", "controlling"];

/// Every row of every table, as text.
fn dump(stack: &Stack) -> String {
    let query = "SELECT query_to_xml(format('TABLE %I', tablename), true, false, '')::text FROM pg_tables WHERE schemaname = 'public'";
    stack.sql(query).concat()
}

fn restart_with(stack: &mut Stack, keys: &str) {
    stack.set("TOCSIN_SEALING_KEYS", keys);
    stack.kill(&ROLES);
    stack.start(&ROLES);
}

#[test]
fn what_is_stored_in_the_clear_is_sealed_and_the_key_rotates_while_alerts_go_on() {
    let mut directory = cast();
    let keys = json!([{"id": "00000001", "key": XPK}]);
    (directory["users"][2]["keys"], directory["partners"]) =
        (keys.clone(), json!([{"domain": "partner.example", "keys": keys}]));
    directory["webhooks"] =
        json!([{"id": "cad", "url": "http://127.0.0.1:9/", "secret": WEBHOOK_SECRET, "events": ["alert.closed"]}]);
    let (idms, kms) = (Idms::new(), new_kms());
    let file = idms.jwks().with_file_name("server.xml");
    fs::write(&file, kms.document_for(SERVER, periods(&kms)).as_bytes()).unwrap();
    let mut lab =
        Lab::with(&directory, idms, kms, &[("TOCSIN_KMS_KEYS", file.to_str().unwrap()), ("TOCSIN_SEALING_KEYS", "")]);
    let bob = lab.logs_on("bob");
    let secrets = [XPK, WEBHOOK_SECRET, &hex::encode(bob.key.secret().expose())];
    assert!(secrets.iter().all(|secret| dump(&lab.scene.stack).contains(secret)));
    assert!(lab.scene.stack.log("controlling").contains("in the clear"));

    let mut stands = false;
    let mut bob_is_told = |scene: &Scene| {
        stands = !stands;
        until("it is taken", || (scene.send("alice", raise().alert_ind(stands)).status == 200).then_some(()));
        bob.gets(scene, "bob", Info::new().alert_ind(stands));
        scene.outbox_drains();
    };
    for (keys, changes) in [
        (format!("none,{SEALING_KEY}"), None),
        (SEALING_KEY.into(), Some(4)),
        (format!("{NEXT_KEY},{SEALING_KEY}"), Some(4)),
        (NEXT_KEY.into(), Some(0)),
    ] {
        restart_with(&mut lab.scene.stack, &keys);
        let said = lab.scene.stack.succeeds(&["migrate"]);
        assert_eq!(
            said.split("changed: ").nth(1).map(|count| count.trim().into()),
            changes.map(|count| format!("{count}."))
        );
        bob_is_told(&lab.scene);
    }
    let (stack, mut bus) = (&lab.scene.stack, Tap::beside(&lab.scene.stack, "tocsin.>"));
    bob_is_told(&lab.scene);
    let events = String::from_iter(
        std::iter::from_fn(|| bus.message_within(QUIET / 10))
            .take(500)
            .map(|it| String::from_utf8_lossy(&it.payload).into_owned()),
    );
    let (stored, exported) = (dump(stack), stack.succeeds(&["directory", "export"]));
    assert!(
        events.contains(r#""key":"sealed:"#)
            && events.split(r#""integrity":""#).skip(1).all(|rest| rest.starts_with("sealed:"))
    );
    assert!(secrets.iter().all(|secret| ![&events, &stored, &exported].iter().any(|text| text.contains(secret))));

    // An export comes back as it is, and the original too.
    fs::write(stack.folder().join("export.json"), exported).unwrap();
    for file in ["export.json", "directory.json"] {
        assert!(stack.succeeds(&["directory", "import", "--dry-run", file]).contains("Changed users: 0"));
    }
    for arguments in [&["migrate"][..], &["directory", "import", "directory.json"]] {
        let output = stack.command(arguments).env("TOCSIN_SEALING_KEYS", SEALING_KEY).output().unwrap();
        assert!(
            !output.status.success()
                && String::from_utf8_lossy(&output.stderr).contains("which TOCSIN_SEALING_KEYS lacks")
        );
    }
    lab.scene.stack.set("TOCSIN_SEALING_KEYS", "");
    lab.scene.stack.launch("participating-2");
    until("it says what it lacks", || {
        lab.scene.stack.log("participating-2").contains("which TOCSIN_SEALING_KEYS lacks").then_some(())
    });
    assert_eq!(lab.scene.stack.http("participating-2", "/readyz").0, 503);

    lab.scene.stack.set("TOCSIN_SEALING_KEYS", &format!("none,{NEXT_KEY}"));
    lab.scene.stack.succeeds(&["migrate"]);
    assert!(secrets.iter().all(|secret| dump(&lab.scene.stack).contains(secret)));
}
