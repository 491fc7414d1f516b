//! Speech sockets, the bridge and recordings. FFmpeg is the outside codec.

mod bridge;
mod dispatcher;
mod protected;
mod radio;
mod recording;

use std::io::Write;
use std::process::Command as Program;
use std::time::Duration;

use serde_json::{Value, json};
use tocsin_mcptt::floor::Kind;
use tocsin_socket::{Connection, ConnectionError, Opening, Received};
use tocsin_speech::Speech;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::harness::*;

/// Speech from an outside encoder.
const MAYDAY: &[u8] = include_bytes!("../../../examples/mayday.awb");

/// What FFmpeg makes of a file, with these options for its output.
fn ffmpeg(file: &[u8], options: &str) -> Vec<u8> {
    let mut input = tempfile::NamedTempFile::new().unwrap();
    input.write_all(file).unwrap();
    let output = Program::new("ffmpeg")
        .args(["-v", "error", "-i"])
        .arg(input.path())
        .args(options.split(' '))
        .arg("-")
        .output()
        .expect("ffmpeg");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub fn sound_of(file: &[u8], rate: usize) -> Vec<i16> {
    tocsin_speech::to_samples(&ffmpeg(file, &format!("-f s16le -ar {rate}")))
}

/// It must be as long as the sample and as loud, and have the same waveform apart from a delay of up to 50 ms.
#[track_caller]
fn is_mayday(heard: &[i16], rate: usize) {
    let said = sound_of(MAYDAY, rate);
    assert!((said.len()..=said.len() + rate / 10).contains(&heard.len()), "{} samples of {}", heard.len(), said.len());
    let product =
        |one: &[i16], other: &[i16]| one.iter().zip(other).map(|(a, b)| f64::from(*a) * f64::from(*b)).sum::<f64>();
    let (energy, own) = (product(&said, &said), product(heard, heard));
    let likeness =
        (0..rate / 20).map(|delay| product(&said, &heard[delay..]) / (energy * own).sqrt()).fold(0.0, f64::max);
    assert!(likeness > 0.6 && (0.5..2.0).contains(&(own / energy)), "likeness {likeness}, energy {}", own / energy);
}

/// Waits until a client has had the whole of a burst.
fn floor_is_idle(runtime: &Runtime, events: &mut tokio::sync::mpsc::Receiver<tocsin_client::Event>) {
    let is_idle = |event| matches!(event, tocsin_client::Event::FloorIdle { .. }).then_some(());
    runtime.block_on(crate::two_systems::next(events, is_idle));
}

fn mayday_frames() -> usize {
    Speech::from_file(MAYDAY).unwrap().frames()
}

impl Phone<'_> {
    /// Takes the floor, says the sample at its own pace, and releases the floor.
    pub fn says_mayday(&self) {
        self.takes_the_floor();
        let format = &self.own.formats[0];
        for (number, payload) in (0_u32..).zip(Speech::from_file(MAYDAY).unwrap().payloads(format.octet_aligned)) {
            let header =
                [0x8000_0000 | u32::from(format.payload_type) << 16 | number, 320 * number, 7].map(u32::to_be_bytes);
            self.audio.send(&[header.as_flattened(), &payload].concat()).unwrap();
            std::thread::sleep(Speech::FRAME);
        }
        self.floor(Kind::Release);
    }

    /// Reads one whole burst as it comes, and has FFmpeg decode it.
    #[track_caller]
    fn hears_mayday(&self) {
        let (mut heard, mut packet) = (Speech::default(), [0; 200]);
        while heard.frames() < mayday_frames() {
            let size = self.audio.recv(&mut packet).unwrap();
            assert!(heard.push_payload(&packet[12..size], self.own.formats[0].octet_aligned));
        }
        self.audio.set_read_timeout(Some(QUIET)).unwrap();
        while let Ok(size) = self.audio.recv(&mut packet) {
            heard.push_payload(&packet[12..size], self.own.formats[0].octet_aligned);
        }
        self.audio.set_read_timeout(Some(PATIENCE)).unwrap();
        is_mayday(&sound_of(&[Speech::MAGIC, &heard.to_frames()].concat(), 16_000), 16_000);
    }

    #[track_caller]
    pub fn sees_talker(&self, user: &str) {
        while self.is_told(Kind::Taken).granted_party != Some(id(user).to_string()) {}
    }
}

struct Socket {
    connection: Connection,
    /// The samples so far.
    heard: Vec<i16>,
    runtime: Runtime,
}

fn opening(user: &str, on: Option<&str>) -> Opening {
    let mut opening = Opening::default();
    (opening.user, opening.group) = (Some(id(user)), on.map(group));
    opening
}

impl Socket {
    fn try_at(stack: &Stack, process: &str, token: &str, opening: &Opening) -> Result<Self, ConnectionError> {
        let (runtime, route) =
            (Runtime::new().unwrap(), if process.starts_with("iwf") { "iwf/speech" } else { "speech" });
        let connection =
            runtime.block_on(Connection::open(&format!("{}/v1/{route}", stack.url(process)), token, opening))?;
        Ok(Self { connection, heard: Vec::new(), runtime })
    }

    #[track_caller]
    fn at(stack: &Stack, process: &str, opening: &Opening) -> Self {
        let mut socket = Self::try_at(stack, process, TOKEN, opening).unwrap();
        socket.is_told(json!({"type": "ready"}));
        socket
    }

    fn send(&mut self, command: Value) {
        self.runtime.block_on(self.connection.send(&serde_json::from_value(command).unwrap())).unwrap();
    }

    /// All at once, without waiting for the floor.
    fn says(&mut self, user: Option<&str>, samples: &[i16]) {
        self.send(json!({"type": "ask", "user": user.map(id)}));
        self.runtime.block_on(self.connection.say(samples)).unwrap();
        self.send(json!({"type": "release"}));
    }

    fn next(&mut self, within: Duration) -> Option<Result<Value, ConnectionError>> {
        loop {
            match self.runtime.block_on(async { timeout(within, self.connection.next()).await }).ok()? {
                Ok(Received::Samples(samples)) => self.heard.extend(samples),
                Ok(Received::Event(event)) => return Some(Ok(serde_json::to_value(event).unwrap())),
                Err(error) => return Some(Err(error)),
            }
        }
    }

    /// Passes over other events.
    #[track_caller]
    fn is_told(&mut self, pattern: Value) -> Value {
        let mut others = Vec::new();
        loop {
            match self.next(PATIENCE) {
                Some(Ok(event)) if holds(&event, &pattern) => return event,
                Some(Ok(event)) => others.push(event.to_string()),
                outcome => panic!("no {pattern} but {others:?}, and then {outcome:?}"),
            }
        }
    }

    /// Gives the code and the reason.
    #[track_caller]
    fn is_closed(&mut self) -> (u16, String) {
        loop {
            match self.next(PATIENCE).expect("it stays open") {
                Ok(_) => {}
                Err(ConnectionError::Closed(code, reason)) => return (code, reason),
                Err(error) => panic!("{error}"),
            }
        }
    }

    /// Reads while a phone says the sample.
    #[track_caller]
    fn hears_mayday_of(&mut self, phone: &Phone, rate: usize) {
        std::thread::scope(|threads| {
            threads.spawn(|| {
                self.is_told(json!({"type": "taken"}));
                self.is_told(json!({"type": "idle"}));
            });
            phone.says_mayday();
        });
        is_mayday(&std::mem::take(&mut self.heard), rate);
    }
}
