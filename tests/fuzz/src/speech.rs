//! What a speech socket, a bridge and a recording read.

use tocsin_bridge::usrp::Packet;
use tocsin_socket::Command;
use tocsin_speech::{Decoder, Encoder, SAMPLES_PER_FRAME, Speech, modes_in, to_samples};

use crate::survives;

/// As a file for the decoder, and as sound for the encoder.
pub fn codec(input: &[u8]) -> bool {
    assert!([true, false].iter().all(|octet_aligned| modes_in(input, *octet_aligned) < 1 << 9));
    let sound = to_samples(&input[..input.len().min(4 * SAMPLES_PER_FRAME)]);
    assert_eq!(Encoder::new(1 << (input.len() % 9)).encode(&sound).frames(), sound.len().div_ceil(SAMPLES_PER_FRAME));
    let Ok(speech) = Speech::from_file(&input[..input.len().min(1024)]) else { return false };
    assert_eq!(Decoder::default().decode(&speech).len(), speech.frames() * SAMPLES_PER_FRAME);
    true
}

pub fn wav(input: &[u8]) -> bool {
    survives(tocsin_speech::wav::read(input), |sound| tocsin_speech::wav::read(&tocsin_speech::wav::write(sound)))
}

pub fn command(input: &[u8]) -> bool {
    survives(serde_json::from_slice::<Command>(input), |command| serde_json::from_str(&serde_json::to_string(command)?))
}

pub fn usrp(input: &[u8]) -> bool {
    survives(Packet::parse(input).ok_or(()), |packet| Packet::parse(&packet.to_bytes(1)).ok_or(()))
}
