//! Who is in a call, and whom an adhoc alert is for: TS 24.379 10.1.3, 6.3.3.1.24.

use tocsin_mcptt::conference::{self, Roster};
use tocsin_mcptt::info::{ALERTED, UNACKNOWLEDGED};

use super::*;
use crate::group_calls::call;

fn subscribes(core: &Core, name: &str, session: &str, expires: &str) -> Response {
    let request = request("SUBSCRIBE", session, name, &[info_part(&call())]).with_header("Event", "conference");
    core.exchange(
        &request.with_header("Expires", expires).with_header("Contact", format!("<sip:phone@{}>", core.address)),
    )
}

/// Passes over NOTIFYs until one names just these.
#[track_caller]
fn sees(phone: &Phone, names: &[&str]) -> Received {
    loop {
        let notify = phone.gets("NOTIFY", Info::new());
        let part =
            notify.request.parts().unwrap().into_iter().find(|part| part.content_type == conference::CONTENT_TYPE);
        if part.map_or(Vec::new(), |part| Roster::parse(&part.content).unwrap().users)
            == Vec::from_iter(names.iter().map(|it| id(it)))
        {
            return notify;
        }
    }
}

#[test]
fn a_participant_follows_the_roster_across_replicas_until_they_leave() {
    let Scene { mut stack, core } = Scene::calls_in(&cast(&[], json!({"allow": ["conference-state"]})));
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Phone::new(&core, name));
    alice.calls(call(), &[], &[&bob]);
    let session = alice.dialog.borrow().target.clone();
    subscribes(&core, "fred", &session, FOREVER).has_warning(403, 138);
    subscribes(&core, "alice", PARTICIPATING, FOREVER).has_warning(404, 137);
    subscribes(&core, "bob", &session, "0").is_ok();
    assert!(sees(&bob, &["alice", "bob"]).header("Subscription-State").starts_with("terminated"));
    subscribes(&core, "alice", &session, FOREVER).is_ok();
    assert_eq!(
        sees(&alice, &["alice", "bob"]).info(),
        Info::new().request_uri(&id("alice")).calling_group_id(group("crew"))
    );

    replace(&mut stack, &["participating", "controlling"]);
    carol.answers(Info::new());
    sees(&alice, &["alice", "bob", "carol"]);
    alice.leaves();
    assert_eq!(sees(&alice, &[]).header("Subscription-State"), "terminated;reason=noresource");
    until("nothing is followed", || (stack.count("accounts WHERE topics IS NOT NULL") == 0).then_some(()));
    nothing_is_malformed(&Scene { stack, core });
}

#[test]
fn a_roster_needs_the_groups_permission_or_in_an_adhoc_call_the_users_and_a_broadcast_has_none() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let subscription_of = |name| subscribes(&scene.core, name, &alice.dialog.borrow().target, FOREVER);
    for (info, status, number) in [(call(), 403, 138), (call().broadcast_ind(true), 480, 105)] {
        alice.calls(info, &[], &[&bob, &carol]);
        subscription_of("alice").has_warning(status, number);
        [&bob, &carol].iter().for_each(|phone| phone.leaves());
        scene.no_call_is_left();
    }
    alice.calls(crate::adhoc_calls::call(), &[Phone::list(&["carol"])], &[&carol]);
    subscription_of("carol").has_warning(403, 138);
    subscription_of("alice").is_ok();
    sees(&alice, &["alice", "carol"]);
}

#[test]
fn those_who_may_are_told_whom_an_adhoc_alert_has_not_reached() {
    let scene = Scene::adhoc(
        &cast(&[("alice", json!({"allow": Permission::ALL})), ("bob", json!({"role": "medic"}))], json!({})),
        &[],
    );
    scene.core.behave("carol", Behaviour::Answers(480));
    let adhoc_group = scene.alice_alerts_for("medic");
    let is_told = |unreached: &[&str]| {
        let pattern = Info::new().calling_group_id(&adhoc_group).with_users(ALERTED, &[id("bob"), id("carol")]);
        scene.gets("alice", pattern.with_users(UNACKNOWLEDGED, &Vec::from_iter(unreached.iter().map(|it| id(it)))));
    };
    is_told(&["carol"]);
    scene.core.behave("carol", Behaviour::Answers(200));
    scene.moves("carol", north(0.0));
    is_told(&[]);
    scene.gets("bob", adhoc(&adhoc_group, true));
    scene.nothing_more_for(&["bob"]);
}
