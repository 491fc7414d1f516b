//! WAV files.

use std::io::{Cursor, Seek, Write};

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

use crate::{RATE, Resampler};

const RATES: std::ops::RangeInclusive<u32> = 8000..=192_000;

/// Why a file cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WavError(String);

impl From<hound::Error> for WavError {
    fn from(error: hound::Error) -> Self {
        Self(match error {
            hound::Error::Unsupported => "the WAV file is compressed; convert it to PCM".into(),
            error => error.to_string(),
        })
    }
}

/// Whether a file claims to be one.
pub fn is_wav(content: &[u8]) -> bool {
    content.starts_with(b"RIFF")
}

/// The sound of a PCM file, as one channel at 16 kHz.
pub fn read(content: &[u8]) -> Result<Vec<i16>, WavError> {
    // A file that was written to a pipe claims the greatest length, which is no whole number of samples.
    let mut content = content.to_vec();
    if let Some(at) = content.windows(8).take(4096).position(|it| it == b"data\xFF\xFF\xFF\xFF") {
        let length = u32::try_from(content.len() - at - 8).unwrap_or_default();
        content[at + 4..at + 8].copy_from_slice(&length.to_le_bytes());
    }
    let reader = WavReader::new(content.as_slice())?;
    let WavSpec { channels, sample_rate, bits_per_sample, sample_format } = reader.spec();
    if !RATES.contains(&sample_rate) {
        return Err(WavError(format!(
            "its rate of {sample_rate} Hz is not between {} and {}",
            RATES.start(),
            RATES.end()
        )));
    }
    let full_scale = 2f32.powi(i32::from(bits_per_sample) - 1);
    let samples: Box<dyn Iterator<Item = hound::Result<f32>>> = match sample_format {
        SampleFormat::Float => Box::new(reader.into_samples()),
        SampleFormat::Int => Box::new(reader.into_samples::<i32>().map(|it| Ok(it? as f32 / full_scale))),
    };
    // Of a file that is cut short, the rest still counts.
    let samples = samples.take_while(|sample| !matches!(sample, Err(hound::Error::IoError(_))));
    let mixed = |all: &[f32]| (all.iter().sum::<f32>() / f32::from(channels) * 32_768.0) as i16;
    let mono = Vec::from_iter(samples.collect::<hound::Result<Vec<_>>>()?.chunks(channels.into()).map(mixed));
    let mut resampler = Resampler::new(sample_rate, RATE);
    Ok([resampler.convert(&mono), resampler.finish()].concat())
}

/// Writes a file at 16 kHz that is whole after each addition.
pub struct Writer<W: Write + Seek>(WavWriter<W>);

impl<W: Write + Seek> Writer<W> {
    /// Starts with no sound.
    pub fn new(to: W) -> Result<Self, WavError> {
        let spec = WavSpec { channels: 1, sample_rate: RATE, bits_per_sample: 16, sample_format: SampleFormat::Int };
        let mut writer = Self(WavWriter::new(to, spec)?);
        writer.add(&[]).map(|()| writer)
    }

    /// Appends sound.
    pub fn add(&mut self, samples: &[i16]) -> Result<(), WavError> {
        samples.iter().try_for_each(|sample| self.0.write_sample(*sample))?;
        Ok(self.0.flush()?)
    }
}

/// A whole file at 16 kHz.
pub fn write(samples: &[i16]) -> Vec<u8> {
    let mut file = Cursor::new(Vec::new());
    Writer::new(&mut file).and_then(|mut writer| writer.add(samples)).expect("memory takes any sound");
    file.into_inner()
}
