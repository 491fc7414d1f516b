//! SDP as real peers write it: RFC 3262, 3264, 3550, 4028, 4867, 6157 and 6337.

use std::net::UdpSocket;

use serde_json::json;
use tocsin_mcptt::Info;
use tocsin_mcptt::floor::Kind;
use tocsin_mcptt::sdp::Description;
use tocsin_sip::{Dialog, Part, Request};

use crate::adhoc_calls::call;
use crate::group_calls::emergency;
use crate::harness::*;

fn text(parts: &[Part]) -> String {
    String::from_utf8(parts.iter().find(|part| part.content_type == "application/sdp").unwrap().content.to_vec())
        .unwrap()
}

fn read(parts: &[Part]) -> Description {
    Description::parse(text(parts).as_bytes()).unwrap()
}

fn version(parts: &[Part]) -> u32 {
    text(parts).lines().nth(1).unwrap().split(' ').nth(2).unwrap().parse().unwrap()
}

fn with_sdp(request: Request, phone: &Phone) -> Request {
    request.with_parts(&[Part::new("application/sdp", phone.own.to_sdp(1, 1))])
}

#[test]
fn a_member_with_another_payload_type_is_heard_with_either_and_ours_never_changes() {
    let scene = Scene::calls(json!({}));
    let [alice, mut bob] = scene.phones(["alice", "bob"]);
    bob.own.formats[0].payload_type = 104;
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    bob.takes_the_floor();
    for (number, payload_type) in [(1, 97), (2, 104)] {
        bob.audio.send(&rtp(payload_type, number)).unwrap();
        alice.hears(number);
    }
    alice.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    assert_eq!(read(&bob.rings().request.parts().unwrap()).formats[0].payload_type, 97);
}

#[test]
fn another_address_family_is_refused_and_its_alert_stands() {
    let scene = Scene::calls(json!({}));
    let [mut alice] = scene.phones(["alice"]);
    (alice.own.audio, alice.own.floor) = ("[::1]:4000".parse().unwrap(), None);
    let refusal = alice.tries(emergency(true), &[]);
    assert!(refusal.status == 488 && refusal.reason.contains("IPv4"), "{}", refusal.reason);
    scene.gets("bob", alert_of("alice"));
}

#[test]
fn the_call_narrows_to_the_modes_that_all_can_take_and_no_other_reaches_them() {
    let scene = Scene::calls(json!({}));
    let [alice, mut bob, mut carol, mut eve] = scene.phones(["alice", "bob", "carol", "eve"]);
    (bob.own.formats[0].modes, carol.own.formats[0].modes, eve.own.formats[0].modes) = (0b111, 0b011, 1 << 8);
    let answer = alice.calls(call(), &[Phone::list(&["bob", "carol", "eve"])], &[&bob]);
    assert_eq!(read(&answer.parts().unwrap()).formats[0].modes, 0b111);
    carol.answers(call());
    for phone in [&alice, &bob] {
        assert_eq!(read(&phone.answers(Info::new()).request.parts().unwrap()).formats[0].modes, 0b011);
    }
    eve.answers(call());
    eve.is_hung_up_on();

    alice.takes_the_floor();
    let mut of_mode_2 = rtp(97, 1);
    of_mode_2[13] = 2 << 3;
    alice.audio.send(&of_mode_2).unwrap();
    alice.says(2);
    carol.hears(2);
    assert_eq!(bob.audio.recv(&mut [0; 99]).unwrap(), of_mode_2.len());
    assert_eq!(scene.media_metric("tocsin_media_dropped", "mode"), 1);
}

#[test]
fn the_version_rises_only_with_a_change_and_our_offers_keep_each_line_and_echo_no_hold() {
    let scene = Scene::calls(json!({}));
    let [mut alice, mut bob] = scene.phones(["alice", "bob"]);
    let first = version(&alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]).parts().unwrap());
    assert_eq!(version(&alice.reinvites(call(), &[]).parts().unwrap()), first);
    alice.own.receives = false;
    let held = alice.reinvites(call(), &[]).parts().unwrap();
    assert_eq!((read(&held).sends, version(&held)), (false, first + 1));

    // His answer leaves the floor's line out.
    bob.own = Description::new(bob.own.audio, bob.own.formats[0].clone(), None);
    alice.reinvites(call().adhoc_emergency_ind(true), &[]).is_ok();
    bob.answers(Info::new());
    alice.reinvites(call().adhoc_emergency_ind(false), &[]).is_ok();
    let invite = bob.rings();
    assert_eq!(text(&invite.request.parts().unwrap()).matches("\nm=").count(), 2);
    assert_eq!(invite.header("Session-Expires"), "1800;refresher=uac");

    let offer = scene.core.response(&alice.send(alice.request("INVITE"))).parts().unwrap();
    assert_eq!((read(&offer).sends, version(&offer)), (true, first + 2));
}

#[test]
fn an_update_gets_its_answer_before_the_offer_that_it_calls_for() {
    let scene = Scene::calls(json!({}));
    let [mut alice, mut bob] = scene.phones(["alice", "bob"]);
    bob.own.formats[0].modes = 0b011;
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    (alice.own.formats[0].modes, alice.own.receives) = (0b111, false);
    let answer = scene.core.exchange(&with_sdp(alice.request("UPDATE"), &alice)).parts().unwrap();
    assert_eq!((read(&answer).formats[0].modes, read(&answer).sends), (0b111, false));
    let offer = alice.rings().request.parts().unwrap();
    assert_eq!((read(&offer).formats[0].modes, version(&offer)), (0b011, version(&answer) + 1));
}

#[test]
fn a_reliable_183_gets_one_prack_and_its_answer_counts() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    let dialled = alice.send(alice.invite(call(), &[Phone::list(&["bob"])]).with_header("Require", "100rel"));
    let invite = bob.rings();
    assert!(invite.request.headers.all("Supported").any(|tags| tags.contains("100rel")));
    let contact = format!("Contact: <sip:phone@{}>\r\n", scene.core.address);
    let headers = format!("{contact}Require: 100rel\r\nRSeq: 7\r\nContent-Type: application/sdp\r\n");
    (0..2).for_each(|_| invite.answer_with(183, &headers, &bob.own.to_sdp(1, 1)));
    let prack = bob.gets("PRACK", Info::new());
    assert_eq!((prack.header("RAck"), prack.header("CSeq")), ("7 1 INVITE", "2 PRACK"));
    invite.answer_with(200, &contact, "");
    alice.outcome(&dialled).is_ok();
    alice.is_told(Kind::Idle);
    alice.takes_the_floor();
    alice.says(1);
    bob.hears(1);
    alice.releases();
    assert_eq!(bob.is_hung_up_on().header("CSeq"), "3 BYE");
}

#[test]
fn a_first_invite_without_an_offer_is_answered_in_the_ack_or_else_hung_up_on() {
    let scene = Scene::calls(json!({}));
    for is_answered in [true, false] {
        let [mut alice, mut bob] = scene.phones(["alice", "bob"]);
        for phone in [&mut alice, &mut bob] {
            phone.own.formats[0].octet_aligned = false;
        }
        let bare = request("INVITE", PARTICIPATING, "alice", &[info_part(&call()), Phone::list(&["bob"])]);
        let invite = alice.send(bare.with_header("Contact", format!("<sip:phone@{}>", scene.core.address)));
        bob.answers(call());
        let response = scene.core.response(&invite);
        let ack = Dialog::answered(&response).request("ACK", 1);
        alice.send(if is_answered { with_sdp(ack, &alice) } else { ack });
        if is_answered {
            alice.is_told(Kind::Idle);
            bob.takes_the_floor();
            bob.says(1);
            alice.hears(1);
            bob.releases();
        }
        alice.is_hung_up_on();
    }
}

#[test]
fn a_talker_gets_rtcp_reports_where_their_own_come_from() {
    let scene = Scene::calls(json!({}));
    let [alice, bob] = scene.phones(["alice", "bob"]);
    alice.calls(call(), &[Phone::list(&["bob"])], &[&bob]);
    let rtcp = UdpSocket::bind("127.0.0.1:0").unwrap();
    rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    rtcp.connect(("127.0.0.1", alice.audio.peer_addr().unwrap().port() + 1)).unwrap();
    alice.takes_the_floor();
    [1, 3].into_iter().for_each(|number| alice.says(number));
    rtcp.send(&[0x80, 201, 0, 1, 1, 2, 3, 4]).unwrap();
    let mut report = [0; 200];
    rtcp.recv(&mut report).unwrap();
    // A receiver report with one block: her SSRC, one lost of three, and the highest number. Then a source description.
    assert_eq!(
        (&report[..2], &report[8..20], report[33]),
        (&[0x81, 201][..], &[1, 2, 3, 4, 85, 0, 0, 1, 0, 0, 0, 3][..], 202)
    );
}
