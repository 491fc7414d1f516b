//! A call's dialogs: RFC 3261 sections 9 and 12 to 15, RFC 4028, and replicas.

use serde_json::json;
use sqlx::{Connection, Executor, PgConnection};
use tocsin_mcptt::Info;
use tocsin_sip::{Dialog, Request};

use crate::adhoc_calls::call;
use crate::harness::*;

/// Sends an INVITE, and gives what cancels it.
fn dial<'a>(scene: &'a Scene, invite: &Request) -> impl Fn() -> u16 + use<'a> {
    let raw = String::from_utf8(scene.core.write(invite, Wire::Tcp)).unwrap();
    scene.core.send(raw.as_bytes(), Wire::Tcp);
    let mut cancel = invite.clone();
    cancel.headers.set("CSeq", "1 CANCEL");
    let text = raw.replace("INVITE", "CANCEL");
    move || {
        scene.core.send(text.as_bytes(), Wire::Tcp);
        scene.core.response(&cancel).status
    }
}

#[test]
fn a_cancel_reaches_the_members_and_a_200_that_crosses_it_gets_a_bye() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let invite = alice.invite(call(), &[Phone::list(&["bob", "carol"])]);
    let cancel = dial(&scene, &invite);
    let [to_bob, to_carol] = [&bob, &carol].map(Phone::rings);
    assert_eq!((cancel(), alice.outcome(&invite).status), (200, 487));
    for phone in [&bob, &carol] {
        phone.gets("CANCEL", Info::new());
    }
    to_bob.answer(487);
    carol.accepts(&to_carol);
    carol.is_hung_up_on();
    scene.no_call_is_left();
}

#[test]
fn a_200_is_repeated_until_its_ack_and_a_late_cancel_changes_nothing() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let invite = alice.invite(call(), &[Phone::list(&["bob"])]);
    let cancel = dial(&scene, &invite);
    let to_bob = bob.answers(call());
    let first = scene.core.response(&invite);
    assert_eq!(cancel(), 200);
    assert_eq!(alice.outcome(&invite).body, first.body);
    // A repeat of a member's 200 is acknowledged again.
    bob.accepts(&to_bob);
    scene.has_legs(2);
}

#[test]
fn crossing_reinvites_get_491_and_ours_is_sent_again() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    alice.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    let ours = bob.rings();
    assert_eq!(bob.reinvites(call(), &[]).status, 491);
    ours.answer(491);
    let again = bob.answers(Info::new().adhoc_emergency_ind(true));
    assert!(again.request.headers.cseq() > ours.request.headers.cseq());
}

#[test]
fn requests_follow_the_route_set_and_an_unknown_dialog_gets_481() {
    let scene = Scene::calls(json!({}));
    let ([alice, bob, carol], core) = (scene.phones(["alice", "bob", "carol"]), scene.core.address);
    let [near, far] = ["near", "far"].map(|name| format!("<sip:{name}@{core};lr>"));
    let invite =
        alice.invite(call(), &[Phone::list(&["bob", "carol"])]).with_header("Record-Route", format!("{near}, {far}"));
    let invite = alice.send(invite);
    let ack = bob.accepts_with(&bob.rings(), &format!("Record-Route: {far}, {near}\r\n"));
    assert_eq!(alice.outcome(&invite).headers.addresses("Record-Route").len(), 2);

    let stranger = Dialog { call_id: "unknown".into(), ..alice.dialog.borrow().clone() };
    assert_eq!(scene.core.exchange(&stranger.request("BYE", 9)).status, 481);
    // This follows its own 200 at once.
    carol.answers(call());
    carol.releases();
    for request in [ack, alice.is_hung_up_on(), bob.is_hung_up_on()] {
        assert_eq!(request.request.headers.all("Route").collect::<Vec<_>>(), [&near, &far]);
    }
}

#[test]
fn the_session_timer_is_negotiated_and_its_stored_deadline_is_kept() {
    let scene = Scene::calls(json!({"adhoc_hang_seconds": 600}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let asking = |seconds: &str| {
        let invite = alice.invite(call(), &[Phone::list(&["bob"])]);
        alice.send(invite.with_header("Supported", "timer").with_header("Session-Expires", seconds))
    };
    let refusal = alice.outcome(&asking("30"));
    assert_eq!((refusal.status, refusal.headers.get("Min-SE")), (422, Some("90")));
    let invite = asking("120");
    bob.answers(call());
    assert_eq!(alice.outcome(&invite).headers.get("Session-Expires"), Some("120;refresher=uac"));

    // Both deadlines are moved into the past. We refresh for bob, and alice has failed to.
    std::thread::sleep(QUIET);
    scene.stack.sql(
        r#"WITH bumped AS (UPDATE group_states SET version = version + 1)
           UPDATE calls SET state = regexp_replace(state, '"due_at":\d+', '"due_at":1', 'g') RETURNING group_id"#,
    );
    alice.is_hung_up_on();
    assert!(!bob.answers(Info::new()).header("Session-Expires").is_empty());
}

#[test]
fn other_replicas_carry_a_call_on() {
    let mut scene = Scene::calls(json!({}));
    let [alice, bob] = ["alice", "bob"].map(|name| Phone::new(&scene.core, name));
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    std::thread::sleep(QUIET);
    alice.takes_the_floor();
    scene.stack.kill(&["edge", "participating", "controlling"]);
    alice.says(1);
    bob.hears(1);
    scene.stack.start(&["edge", "participating-2", "controlling-2"]);
    alice.releases();
    bob.is_hung_up_on();
    scene.no_call_is_left();
}

#[test]
fn a_bye_that_is_lost_with_a_replica_gets_a_second_try() {
    let scene = Scene::calls(json!({}));
    // NATS chooses among the replicas at random.
    let is_lost = |_| {
        let [alice, bob] = scene.phones(["alice", "bob"]);
        alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
        std::thread::sleep(QUIET);
        let mut doomed = Tap::doomed_replica(&scene.stack, "tocsin.v1.controlling.sip");
        alice.releases();
        bob.is_hung_up_on();
        scene.no_call_is_left();
        doomed.next_within(QUIET).is_some_and(|request| request["method"] == "BYE")
    };
    assert!((0..30).any(is_lost));
}

#[test]
fn calls_spread_over_media_replicas() {
    let mut scene = Scene::calls(json!({}));
    scene.stack.start(&["media-2"]);
    let [alice, bob] = ["alice", "bob"].map(|name| Phone::new(&scene.core, name));
    let mut calls = 0;
    until("both replicas have a call", || {
        alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
        calls += 1;
        (1..2 * calls).contains(&scene.media_metric("tocsin_media_legs", "")).then_some(())
    });
}

#[test]
fn the_answer_to_an_info_does_not_revive_a_relayed_call_that_a_bye_has_ended_meanwhile() {
    let mut directory = Scene::calls_directory(json!({}));
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let scene = Scene::calls_in(&directory);
    let [alice, partner] = scene.phones(["alice", "sip:controlling@partner.example"]);
    let invite =
        alice.dials(Info::new().session_type("prearranged").request_uri(&group("sip:crew@partner.example")), &[]);
    partner.answers(Info::new());
    alice.outcome(&invite).is_ok();

    // The BYE's answer is being stored while that of the INFO is read.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut ending = runtime.block_on(PgConnection::connect(&scene.stack.settings["TOCSIN_DATABASE_URL"])).unwrap();
    runtime.block_on(ending.execute("BEGIN; UPDATE relayed_calls SET is_over = true")).unwrap();
    let info = alice.send(alice.request("INFO"));
    until("it waits", || (scene.stack.count("pg_stat_activity WHERE wait_event_type = 'Lock'") > 0).then_some(()));
    runtime.block_on(ending.execute("COMMIT")).unwrap();
    scene.core.response(&info);
    assert_eq!(scene.stack.count("relayed_calls WHERE NOT is_over"), 0);
}
