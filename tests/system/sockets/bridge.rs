//! `tocsin bridge usrp`. The packets here are written and read without its code.

use std::net::UdpSocket;

use tocsin_mcptt::Info;

use super::*;
use crate::interworking::with_radios;

struct Radio {
    socket: UdpSocket,
    _bridge: Running,
}

fn packet(is_keyed: bool, kind: u8, body: &[u8]) -> Vec<u8> {
    let mut header = [0; 32];
    header[..4].copy_from_slice(b"USRP");
    (header[15], header[20]) = (is_keyed.into(), kind);
    [&header[..], body].concat()
}

fn bridge(scene: &Scene, user: &str, listen: &str, peer: &str) -> Program {
    let (url, crew, talker) = (scene.stack.url("iwf"), group("crew").to_string(), format!("70000={}", id("rolf")));
    let mut command = tocsin();
    command.args(["bridge", "usrp", "--iwf", &url, "--group", &crew, "--user", id(user).as_str(), "--talker", &talker]);
    command.args(["--listen", listen, "--peer", peer]).env("TOCSIN_IWF_TOKEN", TOKEN);
    command
}

impl Radio {
    fn start(scene: &Scene) -> Self {
        let (socket, listen) = (UdpSocket::bind("127.0.0.1:0").unwrap(), format!("127.0.0.1:{}", free_port()));
        socket.connect(&listen).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).unwrap();
        let bridge =
            Running(bridge(scene, "rita", &listen, &socket.local_addr().unwrap().to_string()).spawn().unwrap());
        until("the bridge is connected", || (scene.stack.count("speech_sockets") == 1).then_some(()));
        std::thread::sleep(QUIET);
        Self { socket, _bridge: bridge }
    }

    fn says(&self, samples: &[i16]) {
        for frame in samples.chunks(160) {
            self.socket.send(&packet(true, 0, &tocsin_speech::to_bytes(frame))).unwrap();
            std::thread::sleep(Speech::FRAME);
        }
        self.socket.send(&packet(false, 0, &[])).unwrap();
    }

    /// The last text and the samples, up to the end of a burst.
    fn hears(socket: &UdpSocket) -> (Vec<u8>, Vec<i16>) {
        let (mut text, mut samples, mut datagram) = (Vec::new(), Vec::new(), [0; 999]);
        loop {
            let size = socket.recv(&mut datagram).unwrap();
            match (datagram[20], datagram[15], size) {
                (2, ..) => text = datagram[32..size].to_vec(),
                (0, 1, 352) => samples.extend(tocsin_speech::to_samples(&datagram[32..size])),
                (0, 0, 32) => return (text, samples),
                other => panic!("{other:?}"),
            }
        }
    }
}

#[test]
fn keying_up_starts_the_call_and_loses_no_word_and_the_radios_hear_the_answer() {
    let scene = with_radios();
    let (radio, [mut alice]) = (Radio::start(&scene), scene.phones(["alice"]));
    alice.own.formats[0].octet_aligned = false;
    let said = sound_of(MAYDAY, 8000);
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(&packet(true, 0, &[9; 320]), radio.socket.peer_addr().unwrap())
        .unwrap();
    radio.socket.send(&packet(false, 2, &[8, 13, 0x01, 0x11, 0x70, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0])).unwrap();
    // All of it is said before anybody answers.
    radio.says(&said);
    alice.answers(Info::new().calling_user_id(id("rolf")));
    alice.sees_talker("rolf");
    alice.hears_mayday();

    let (text, heard) = std::thread::scope(|threads| {
        let listening = threads.spawn(|| Radio::hears(&radio.socket));
        alice.says_mayday();
        listening.join().unwrap()
    });
    assert_eq!((text[0], &text[14..]), (8, &b"alice\0"[..]));
    is_mayday(&heard, 8000);

    alice.takes_the_floor();
    radio.says(&[1; 160]);
    let (_, tone) = Radio::hears(&radio.socket);
    assert!(tone.len() >= 4000 && tone.iter().max() > Some(&7000));
}

#[test]
fn a_bridge_for_someone_without_a_radio_ends_and_says_why() {
    let scene = with_radios();
    let output = bridge(&scene, "bob", "127.0.0.1:0", "127.0.0.1:9").output().unwrap();
    assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains("is not a radio user"));
}
