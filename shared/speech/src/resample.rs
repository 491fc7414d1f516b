//! Changes the rate of samples as they come.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler as _};

/// Takes samples in pieces of any length. It holds up to 20 ms back, and delays the sound by 10 ms more.
pub struct Resampler {
    /// Unset if the two rates are the same.
    filter: Option<Box<Fft<f32>>>,
    waiting: Vec<f32>,
}

impl Resampler {
    /// Both are samples a second, and above 0.
    pub fn new(from: u32, to: u32) -> Self {
        let filter = || Fft::new(from as usize, to as usize, from.div_ceil(50) as usize, 1, FixedSync::Both);
        Self { filter: (from != to).then(|| filter().expect("the rates are above 0").into()), waiting: Vec::new() }
    }

    /// Gives as many samples as are ready.
    pub fn convert(&mut self, samples: &[i16]) -> Vec<i16> {
        let Some(filter) = &mut self.filter else { return samples.to_vec() };
        self.waiting.extend(samples.iter().copied().map(f32::from));
        let (takes, gives) = (filter.input_frames_next(), filter.output_frames_next());
        let (mut converted, mut piece) = (Vec::new(), vec![0.0; gives]);
        for some in self.waiting.chunks_exact(takes) {
            let input = InterleavedSlice::new(some, 1, takes).expect("it has that length");
            let mut output = InterleavedSlice::new_mut(&mut piece, 1, gives).expect("it has that length");
            filter.process_into_buffer(&input, &mut output, None).expect("both have the lengths that it asks for");
            converted.extend(piece.iter().map(|sample| sample.round() as i16));
        }
        self.waiting.drain(..self.waiting.len() / takes * takes);
        converted
    }

    /// Gives what it has held back, and starts afresh.
    pub fn finish(&mut self) -> Vec<i16> {
        let Some(takes) = self.filter.as_ref().map(|filter| filter.input_frames_next()) else { return Vec::new() };
        self.convert(&vec![0; takes + (takes - self.waiting.len()) % takes])
    }
}
