//! Chat groups, broadcasts, required members and full calls: TS 24.379 10.1.2, 4.12, 6.3.3.3.

use tocsin_mcptt::floor::{cause, indicator};
use tocsin_mcptt::info::NOT_ANSWERING;

use super::*;
use crate::group_calls::{call, emergency};

#[test]
fn members_join_a_chat_by_themselves_and_are_invited_in_an_emergency() {
    let Scene { mut stack, core } = Scene::calls_in(&cast(&[], json!({"type": "chat"})));
    let [alice, bob, carol, eve, fred] = ["alice", "bob", "carol", "eve", "fred"].map(|name| Phone::new(&core, name));
    let chat = || call().session_type("chat");
    alice.tries(call(), &[]).has_warning(404, 118);
    alice.tries(chat().request_uri(&group("other")), &[]).has_warning(404, 117);
    eve.tries(chat(), &[]).has_warning(403, 116);
    alice.calls(chat(), &[], &[]);
    replace(&mut stack, &["controlling"]);
    // fred is a member, and joining affiliates him.
    fred.calls(chat(), &[], &[]);
    fred.takes_the_floor();
    fred.says(1);
    alice.hears(1);
    assert!(core.inbox(&public("bob")).is_empty());

    fred.reinvites(emergency(true).session_type("chat"), &[]).is_ok();
    alice.answers(alert_of("fred").emergency_ind(true));
    for phone in [&bob, &carol] {
        phone.answers(alert_of("fred").session_type("chat").emergency_ind(true));
    }
    [&alice, &bob, &carol].iter().for_each(|phone| phone.leaves());
    fred.is_hung_up_on();
    nothing_is_malformed(&Scene { stack, core });
}

#[test]
fn a_member_who_does_not_join_an_urgent_chat_is_told_by_message_although_it_has_no_alert() {
    let scene = Scene::calls_in(&cast(&[], json!({"type": "chat"})));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(call().session_type("chat"), &[], &[]);
    alice.reinvites(emergency(false).session_type("chat"), &[]).is_ok();
    bob.answers(Info::new().emergency_ind(true));
    carol.declines(486);
    scene.gets("carol", Info::new().emergency_ind(true));
}

#[test]
fn only_the_initiator_of_a_broadcast_talks_and_it_ends_with_their_burst() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(call().broadcast_ind(true), &[], &[&bob, &carol]);
    bob.floor(Kind::Request);
    assert_eq!(bob.is_told(Kind::Deny).cause, Some(cause::RECEIVE_ONLY));
    alice.takes_the_floor();
    let taken = bob.is_told(Kind::Taken);
    assert_eq!((taken.may_request, taken.indicator.unwrap() & 0xF000), (Some(false), indicator::BROADCAST));
    alice.floor(Kind::Release);
    [&alice, &bob, &carol].iter().for_each(|phone| drop(phone.is_hung_up_on()));

    alice.calls(call(), &[], &[&bob, &carol]);
    scene.phones(["bob"])[0].tries(call().broadcast_ind(true), &[]).has_warning(486, 100);
}

#[test]
fn someone_in_an_emergency_can_talk_in_a_broadcast() {
    let scene = Scene::calls(json!({}));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(call().broadcast_ind(true), &[], &[&bob, &carol]);
    bob.reinvites(emergency(false), &[]).is_ok();
    alice.answers(Info::new().emergency_ind(true));
    until("the floor knows of it", || bob.is_told(Kind::Idle).indicator.filter(|it| it & indicator::BROADCAST == 0));
    bob.takes_the_floor();
}

#[test]
fn an_emergency_broadcast_ends_when_its_initiator_has_vanished() {
    let Scene { mut stack, core } = Scene::calls(json!({}));
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Phone::new(&core, name));
    alice.calls(emergency(false).broadcast_ind(true), &[], &[&bob, &carol]);
    replace(&mut stack, &["media"]);
    [&bob, &carol].iter().for_each(|phone| drop(phone.answers(Info::new())));
    alice.gets("INVITE", Info::new()).answer(481);
    [&bob, &carol].iter().for_each(|phone| drop(phone.is_hung_up_on()));
}

#[test]
fn a_call_proceeds_without_a_required_member_after_tng1_even_on_another_replica() {
    let Scene { mut stack, core } =
        Scene::calls_in(&cast(&[], json!({"required": [id("carol")], "required_seconds": 2})));
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Phone::new(&core, name));
    let invite = alice.dials(call(), &[]);
    bob.answers(Info::new());
    carol.rings();
    replace(&mut stack, &["controlling"]);
    alice.outcome(&invite).has_warning(200, 111);
    assert_eq!(alice.gets("INFO", Info::new()).info().users(NOT_ANSWERING), Some(vec![id("carol")]));
}

#[test]
fn without_a_required_member_an_ordinary_call_may_be_abandoned_but_no_emergency() {
    let scene = Scene::calls_in(&cast(&[], json!({"required": [id("carol")], "without_required": "abandon"})));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    let invite = alice.dials(call(), &[]);
    bob.answers(Info::new());
    carol.declines(486);
    alice.outcome(&invite).has_warning(486, 112);
    bob.is_hung_up_on();
    scene.no_call_is_left();

    let invite = alice.dials(emergency(false), &[]);
    carol.declines(486);
    bob.answers(Info::new());
    let answer = alice.outcome(&invite);
    assert_eq!((answer.status, answer.warning()), (200, None));
}

#[test]
fn a_full_call_takes_nobody_else_but_someone_in_an_emergency() {
    let scene = Scene::calls_in(&cast(&[], json!({"max_participants": 2, "required": [id("carol")]})));
    let [alice, bob, carol] = scene.phones(["alice", "bob", "carol"]);
    alice.calls(call(), &[], &[&carol]).has_warning(200, 122);
    bob.tries(call(), &[]).has_warning(486, 122);
    bob.tries(emergency(false), &[]).is_ok();
    alice.is_hung_up_on();
    carol.answers(Info::new().emergency_ind(true));
    scene.gets("alice", Info::new().emergency_ind(true));
}

#[test]
fn an_ordinary_call_needs_enough_members_and_certain_ones_to_be_affiliated() {
    for crew in [json!({"min_affiliated": 4}), json!({"must_be_affiliated": [id("fred")]})] {
        let scene = Scene::calls_in(&cast(&[], crew));
        let [alice, bob] = scene.phones(["alice", "bob"]);
        alice.tries(call(), &[]).has_warning(480, 112);
        scene.affiliates("fred", "fred", &["crew"]).is_ok();
        until("fred is affiliated", || (scene.stack.count("group_affiliations") == 1).then_some(()));
        alice.calls(call(), &[], &[&bob]);
    }
}

#[test]
fn one_who_must_be_affiliated_holds_up_no_call_once_they_have_left() {
    let scene = Scene::calls_in(&cast(&[], json!({"must_be_affiliated": [id("fred")]})));
    scene.stack.succeeds(&["directory", "remove", id("fred").as_str()]);
    std::thread::sleep(2 * QUIET);
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(call(), &[], &[&bob]);
}
