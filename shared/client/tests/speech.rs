//! AMR-WB files and payloads.

use tocsin_client::{Speech, SpeechError};

fn file(frames: &[u8]) -> Result<Speech, SpeechError> {
    Speech::from_file(&[Speech::MAGIC, frames].concat())
}

/// A comfort noise frame of 40 bits, and a frame without data.
const FRAMES: [u8; 7] = [0x4C, 0xFF, 0, 0, 0, 0x81, 0x7C];

#[test]
fn payloads_have_the_layouts_of_rfc_4867() {
    let speech = file(&FRAMES).unwrap();
    assert_eq!(speech.payloads(true).next().unwrap(), [0xF0, 0x4C, 0xFF, 0, 0, 0, 0x81]);
    assert_eq!(speech.payloads(false).next().unwrap(), [0xF4, 0xFF, 0xC0, 0, 0, 0x20, 0x40]);
}

#[test]
fn a_payload_of_several_frames_is_taken_whole_or_not_at_all() {
    let (payload, mut heard) = ([0xF0, 0xCC, 0x7C, 0xFF, 0, 0, 0, 0x81], Speech::default());
    assert!((0..payload.len()).all(|size| !heard.push_payload(&payload[..size], true)));
    assert!(heard.push_payload(&payload, true));
    assert_eq!(heard.to_frames(), FRAMES);
}

#[test]
fn a_damaged_file_is_refused_with_its_cause() {
    assert_eq!(Speech::from_file(b"#!AMR\n"), Err(SpeechError::NotAmrWb));
    assert_eq!(file(&[0x7C, 0x4C, 0]), Err(SpeechError::Frame(2)));
    assert_eq!(file(&[0x54]), Err(SpeechError::Frame(1)));
}
