//! Between samples and AMR-WB frames (TS 26.190). Both directions keep state, so each talker needs their own.

use codec_core::codecs::amr::AmrCodec;
use codec_core::types::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};

use crate::frames::{COMFORT_NOISE, IS_GOOD, LOST};
use crate::{SAMPLES_PER_FRAME, Speech};

/// 12.65 kbit/s is the lowest mode with the codec's full quality, and the usual `mode-set` allows it.
const PREFERRED_MODE: u8 = 2;

fn codec(config: &CodecConfig) -> Box<AmrCodec> {
    AmrCodec::new(config).expect("AMR-WB is compiled in").into()
}

/// Makes frames of samples at 16 kHz.
pub struct Encoder(Box<AmrCodec>);

impl Encoder {
    /// `modes` are those that may be used, as bits; 0 for all.
    pub fn new(modes: u16) -> Self {
        let mut nearest_first = (0..=PREFERRED_MODE).rev().chain(PREFERRED_MODE..COMFORT_NOISE);
        let mode = nearest_first.find(|mode| modes & 1 << mode != 0).unwrap_or(PREFERRED_MODE);
        Self(codec(&CodecConfig::amr_wb().with_amr_mode_set(&[mode]).with_amr_dtx(false)))
    }

    /// The last frame is filled up with silence.
    pub fn encode(&mut self, samples: &[i16]) -> Speech {
        let frame = |some: &[i16]| {
            let mut whole = [0; SAMPLES_PER_FRAME];
            whole[..some.len()].copy_from_slice(some);
            let coded = self.0.encode_frame(&whole).expect("the frame has its length");
            [vec![coded.mode << 3 | IS_GOOD], coded.data].concat()
        };
        Speech(samples.chunks(SAMPLES_PER_FRAME).map(frame).collect())
    }
}

/// Makes samples at 16 kHz of frames.
pub struct Decoder {
    codec: Box<AmrCodec>,
    /// That of the last frame with speech.
    mode: u8,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { codec: codec(&CodecConfig::amr_wb()), mode: PREFERRED_MODE }
    }
}

impl Decoder {
    /// A frame that cannot be decoded becomes silence.
    pub fn decode(&mut self, speech: &Speech) -> Vec<i16> {
        let mut samples = Vec::with_capacity(speech.frames() * SAMPLES_PER_FRAME);
        for frame in &speech.0 {
            let kind = match frame[0] >> 3 & 0x0F {
                mode @ ..COMFORT_NOISE => {
                    self.mode = mode;
                    FrameKind::Speech
                }
                COMFORT_NOISE => FrameKind::ComfortNoise,
                LOST => FrameKind::Lost,
                _ => FrameKind::NoData,
            };
            let coded =
                CodedFrame { kind, mode: self.mode, quality_ok: frame[0] & IS_GOOD != 0, data: frame[1..].into() };
            samples.extend(self.codec.decode_frame(&coded).unwrap_or_else(|_| vec![0; SAMPLES_PER_FRAME]));
        }
        samples
    }
}
