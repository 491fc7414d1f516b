//! Floor control by SRTCP, and speech that is protected end to end.

use std::collections::HashSet;
use std::net::UdpSocket;

use tocsin_keys::srtp::{self, Srtcp, Srtp};
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::Security;

use super::*;
use crate::group_calls::call;

fn by_libsrtp(action: &str, key: &Key, session: u8, packet: &[u8]) -> Vec<u8> {
    judge(action, &[&srtp::master(key, session).unwrap(), &key.id.bytes(), packet])
}

/// libsrtp starts at the same index each time, so each needs an SSRC of its own.
fn floor(holder: &Holder, kind: Kind, ssrc: u32) -> Vec<u8> {
    by_libsrtp("protect-rtcp", &holder.key, 6, &Message::new(kind, ssrc).to_bytes())
}

fn next(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 1500];
    socket.recv(&mut buffer).map(|size| buffer[..size].to_vec()).unwrap()
}

/// Gives the datagram that libsrtp has opened.
#[track_caller]
fn is_told(phone: &Phone, holder: &Holder, kind: Kind) -> Vec<u8> {
    let is_it =
        |it: &Vec<u8>| Message::parse_all(&by_libsrtp("open-rtcp", &holder.key, 6, it)).unwrap()[0].kind == kind;
    std::iter::repeat_with(|| next(&phone.control)).find(is_it).unwrap()
}

#[track_caller]
fn has_dropped(scene: &Scene, cause: &str, count: usize) {
    until(&format!("{count} are dropped as {cause}"), || {
        (scene.media_metric("tocsin_media_dropped", cause) == count).then_some(())
    });
}

fn lab_with_media(directory: &Value) -> Lab {
    let mut lab = Lab::start(directory);
    lab.scene.stack.start(&["media"]);
    lab
}

fn security_in(parts: Vec<Part>) -> Security {
    bodies(&parts).any_sdp.unwrap().unwrap().1
}

#[test]
fn libsrtp_and_our_client_open_each_others_speech() {
    let (key, packet) = (Purpose::PrivateCall.generate(), rtp(97, 1));
    let mut caller = Srtp::new(&key, true).unwrap();
    assert_eq!(by_libsrtp("open-rtp", &key, 0, &caller.protect(&packet).unwrap()), packet);
    assert_eq!(caller.open(&by_libsrtp("protect-rtp", &key, 1, &packet)), Ok(packet));
}

#[test]
fn libsrtp_gets_the_floor_and_nothing_forged_or_repeated_counts() {
    let lab = lab_with_media(&cast());
    let (key, scene, [alice, bob]) = (lab.logs_on("bob"), &lab.scene, lab.scene.phones(["alice", "bob"]));
    alice.calls(call(), &[], &[&bob]);
    let (request, mut forged) = (floor(&key, Kind::Request, 1 << 31), floor(&key, Kind::Request, 7));
    forged[10] ^= 1;
    bob.floor(Kind::Request);
    bob.control.send(&forged).unwrap();
    bob.control.send(&floor(&Holder::new("bob"), Kind::Request, 8)).unwrap();
    has_dropped(scene, "unauthentic", 3);

    bob.control.send(&request).unwrap();
    let granted = is_told(&bob, &key, Kind::Granted);
    alice.is_told(Kind::Taken);
    bob.says(1);
    alice.hears(1);
    bob.control.send(&floor(&key, Kind::Release, (1 << 31) + 1)).unwrap();
    alice.is_told(Kind::Idle);
    [request, granted].iter().for_each(|again| _ = bob.control.send(again).unwrap());
    has_dropped(scene, "replayed", 2);
    alice.takes_the_floor();
}

#[test]
fn a_group_can_leave_floor_control_in_the_clear() {
    let mut directory = cast();
    directory["groups"][0]["protect_floor_control"] = false.into();
    let lab = lab_with_media(&directory);
    let (_, [alice, bob]) = (lab.logs_on("bob"), lab.scene.phones(["alice", "bob"]));
    alice.calls(call(), &[], &[&bob]);
    bob.takes_the_floor();
}

#[test]
fn behind_nat_only_an_authentic_packet_shows_where_a_client_is() {
    let lab = lab_with_media(&cast());
    let (key, [alice, mut bob]) = (lab.logs_on("bob"), lab.scene.phones(["alice", "bob"]));
    (bob.own.floor.as_mut().unwrap().address, bob.own.audio) =
        ("0.0.0.0:4002".parse().unwrap(), "0.0.0.0:4000".parse().unwrap());
    let invite = alice.dials(call(), &[]);
    bob.answers(Info::new());
    alice.outcome(&invite).is_ok();
    alice.is_told(Kind::Idle);

    let stranger = UdpSocket::bind("127.0.0.2:0").unwrap();
    for packet in [Vec::new(), Srtcp::KEEP_ALIVE.into(), Message::new(Kind::Request, 7).to_bytes()] {
        stranger.send_to(&packet, bob.control.peer_addr().unwrap()).unwrap();
    }
    stranger.send_to(&rtp(97, 9), bob.audio.peer_addr().unwrap()).unwrap();
    has_dropped(&lab.scene, "unauthentic", 2);
    has_dropped(&lab.scene, "stranger", 1);
    bob.control.send(&floor(&key, Kind::Request, 1 << 31)).unwrap();
    is_told(&bob, &key, Kind::Granted);
    bob.says(1);
    alice.hears(1);
}

#[test]
fn no_ssrc_comes_again_under_a_key_when_its_call_moves_or_another_begins() {
    let mut lab = lab_with_media(&cast());
    let (key, Scene { stack, core }) = (lab.logs_on("bob"), &mut lab.scene);
    let ([alice, bob], mut ssrcs) = (["alice", "bob"].map(|name| Phone::new(core, name)), HashSet::new());
    let mut has_new_ssrc = |own| {
        // The new replica may not have heard of the answer yet.
        bob.control.set_read_timeout(Some(QUIET)).unwrap();
        until("the floor is known", || bob.control.peek(&mut [0]).ok());
        bob.control.set_read_timeout(Some(PATIENCE)).unwrap();
        bob.control.send(&floor(&key, Kind::Request, own)).unwrap();
        assert!(ssrcs.insert(is_told(&bob, &key, Kind::Granted)[4..8].to_vec()));
    };
    alice.calls(call(), &[], &[&bob]);
    has_new_ssrc(1 << 31);
    stack.start(&["media-2"]);
    stack.kill(&["media"]);
    [&alice, &bob].iter().for_each(|phone| drop(phone.answers(Info::new())));
    has_new_ssrc((1 << 31) + 1);
    bob.leaves();
    bob.tries(call(), &[]).is_ok();
    has_new_ssrc((1 << 31) + 2);
}

#[test]
fn protected_speech_passes_unchanged_and_only_among_those_with_its_payload_type() {
    let scene = Scene::calls(json!({}));
    let [mut alice, mut bob, mut carol] = scene.phones(["alice", "bob", "carol"]);
    [alice.security, bob.security, carol.security] = [(); 3].map(|()| Security::savp(None));
    carol.own.formats[0].payload_type = 104;
    alice.calls(call(), &[], &[&bob]);
    assert_eq!(security_in(carol.answers(Info::new()).request.parts().unwrap()), Security::savp(None));
    carol.is_hung_up_on();
    carol.tries(call(), &[]).says(488, "payload type 97");
    carol.security = Security::default();
    carol.tries(call(), &[]).says(488, "RTP/SAVP");

    alice.takes_the_floor();
    // It claims more padding than it has bytes, as a ciphertext may.
    let packet = [&[0xA0, 97, 0, 1, 0, 0, 0, 1, 9, 9, 9, 9][..], &[0xFF; 60]].concat();
    alice.audio.send(&packet).unwrap();
    assert_eq!(next(&bob.audio), packet);
}

#[test]
fn a_private_calls_key_goes_to_the_other_side_alone_and_their_refusal_comes_back() {
    let scene = Scene::calls(json!({}));
    let ([mut alice, mut bob], with_key) =
        (scene.phones(["alice", "bob"]), Security::savp(Some("mikey ARoFAQ==".into())));
    let (private, list) = (|kind| Info::new().session_type(kind), [Phone::list(&["bob"])]);
    (alice.security, bob.security) = (with_key.clone(), Security::savp(None));
    let invite = alice.dials(private("private"), &list);
    bob.rings().answer_with(488, "Warning: 399 bob \"136 authentication of the MIKEY-SAKKE I_MESSAGE failed\"\r\n", "");
    bob.gets("ACK", Info::new());
    alice.outcome(&invite).has_warning(488, 136);

    let invite = alice.dials(private("private"), &list);
    assert_eq!(security_in(bob.answers(Info::new()).request.parts().unwrap()), with_key);
    assert_eq!(security_in(alice.outcome(&invite).parts().unwrap()), Security::savp(None));
    alice.leaves();
    bob.is_hung_up_on();

    (alice.security, bob.security) = (Security::savp(None), with_key.clone());
    let invite = alice.dials(private("first-to-answer"), &list);
    bob.answers(Info::new());
    assert_eq!(security_in(alice.outcome(&invite).parts().unwrap()), with_key);
}
