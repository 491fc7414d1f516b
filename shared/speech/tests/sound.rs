//! The codec, the resampler and the files, on tones. The system tests compare real speech with an outside codec's.

use tocsin_speech::{Decoder, Encoder, Resampler, modes_in, wav};

fn tone(hertz: f64, rate: u32) -> Vec<i16> {
    (0..rate)
        .map(|n| (8000.0 * (std::f64::consts::TAU * hertz * f64::from(n) / f64::from(rate)).sin()) as i16)
        .collect()
}

/// The pitch and the peak of the middle half of a second.
fn measured(second: &[i16], rate: usize) -> (usize, i16) {
    let middle = &second[rate / 4..rate * 3 / 4];
    (2 * middle.windows(2).filter(|pair| pair[0] < 0 && pair[1] >= 0).count(), *middle.iter().max().unwrap())
}

#[test]
fn a_tone_keeps_its_pitch_at_another_rate_and_one_that_is_too_high_is_removed() {
    for (from, to) in [(8000, 16_000), (16_000, 8000), (48_000, 16_000), (44_100, 16_000)] {
        let mut resampler = Resampler::new(from, to);
        let converted = Vec::from_iter(tone(440.0, from).chunks(77).flat_map(|some| resampler.convert(some)));
        let (pitch, peak) = measured(&converted, to as usize);
        assert!(pitch.abs_diff(440) <= 2 && peak.abs_diff(8000) < 200, "{from} to {to}: {pitch} Hz, {peak}");
    }
    assert!(measured(&Resampler::new(16_000, 8000).convert(&tone(5000.0, 16_000)), 8000).1 < 20);
}

#[test]
fn the_encoder_keeps_to_the_modes_that_it_may_use() {
    for (allowed, used) in [(0, 1 << 2), (0b11, 1 << 1), (1 << 8, 1 << 8)] {
        let speech = Encoder::new(allowed).encode(&tone(440.0, 16_000));
        for octet_aligned in [true, false] {
            assert!(speech.payloads(octet_aligned).all(|payload| modes_in(&payload, octet_aligned) == used));
        }
        assert!(measured(&Decoder::default().decode(&speech), 16_000).0.abs_diff(440) <= 2);
    }
}

#[test]
fn every_frame_of_a_payload_counts_towards_its_modes_and_comfort_noise_does_not() {
    assert_eq!(modes_in(&[0xF0, 0x84, 0xCC, 0x44], true), 1 | 1 << 8);
    // The same entries, of 6 bits each after the first 4.
    assert_eq!(modes_in(&[0xF8, 0x73, 0x44], false), 1 | 1 << 8);
}

#[test]
fn a_wav_file_is_read_back_also_if_it_is_cut_short() {
    let (sound, file) = (tone(440.0, 16_000), wav::write(&tone(440.0, 16_000)));
    assert_eq!(wav::read(&file).unwrap(), sound);
    assert_eq!(wav::read(&file[..file.len() - 200]).unwrap(), sound[..15_900]);
}
