//! Speech without I/O: AMR-WB frames, their codec, sample rates and WAV files.
//!
//! Sound is always one channel of 16-bit samples.

mod codec;
mod frames;
mod resample;
pub mod wav;

pub use codec::{Decoder, Encoder};
pub use frames::{Speech, SpeechError, modes_in};
pub use resample::Resampler;

/// AMR-WB's samples a second.
pub const RATE: u32 = 16_000;
/// Those of one frame.
pub const SAMPLES_PER_FRAME: usize = 320;

/// Samples as little-endian bytes.
pub fn to_bytes(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

/// The reverse. An odd byte at the end is left out.
pub fn to_samples(bytes: &[u8]) -> Vec<i16> {
    bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
}
