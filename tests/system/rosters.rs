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

#[test]
fn a_change_that_a_failover_has_lost_leaves_the_copies_too() {
    let mut scene = Scene::start();
    scene.stack.sql("INSERT INTO group_deaffiliations VALUES ('sip:crew@example.org', 'sip:bob@example.org')");
    let is_told = |scene: &Scene| {
        until("it is accepted", || (scene.send("alice", raise()).status == 200).then_some(()));
        let count = scene.stack.count("alerts WHERE cancelled_at IS NULL AND 'sip:bob@example.org' = ANY(recipients)");
        scene.send("alice", cancel()).is_ok();
        count == 1
    };
    assert!(!is_told(&scene));
    // The next server has no trace of that change, and has given its number to another.
    scene.stack.sql("ALTER TABLE group_deaffiliations DISABLE TRIGGER noted");
    scene.stack.sql("WITH lost AS (DELETE FROM group_deaffiliations) DELETE FROM roster_changes");
    scene.stack.kill(&["postgres"]);
    scene.stack.start(&["postgres"]);
    until("bob is told again", || is_told(&scene).then_some(()));
}
