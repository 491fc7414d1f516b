//! The copies of bindings and affiliations in each replica's memory are never too old for an alert.

use tocsin_mcptt::Info;

use crate::harness::*;

#[test]
fn whoever_binds_or_affiliates_just_before_an_alert_gets_its_first_attempt_at_any_replica() {
    let (mut scene, idms) = Scene::with_idms(directory());
    scene.stack.start(&["participating-2", "controlling-2"]);
    let token = idms.token("bob");
    for round in 0..8 {
        let device = format!("phone{round}");
        scene.authorises(&device, &token).is_ok();
        // As a replica of an earlier release would write it, without telling anybody.
        let change = match round % 2 {
            0 => "INSERT INTO group_affiliations VALUES ('sip:crew@example.org', 'sip:fred@example.org')",
            _ => "DELETE FROM group_affiliations",
        };
        scene.stack.sql(change);
        scene.send("alice", raise()).is_ok();
        let recipients = "alerts WHERE cancelled_at IS NULL AND 'sip:fred@example.org' = ANY(recipients)";
        assert_eq!(scene.stack.count(recipients), 1 - round % 2);
        scene.gets(&device, alert_of("alice"));
        scene.send("alice", cancel()).is_ok();
        scene.gets(&device, Info::new().alert_ind(false));
    }
}

#[test]
fn a_device_speaks_for_its_new_user_at_once_and_at_any_replica() {
    let (mut scene, idms) = Scene::with_idms(directory());
    scene.stack.start(&["participating-2"]);
    let tokens = ["alice", "bob"].map(|name| (name, idms.token(name)));
    for (name, token) in tokens.iter().cycle().take(8) {
        scene.authorises("shared", token).is_ok();
        scene.send("shared", raise()).is_ok();
        assert_eq!(scene.stack.sql("SELECT originator FROM alerts WHERE cancelled_at IS NULL"), [id(name).as_str()]);
        scene.send("shared", cancel()).is_ok();
    }
}
