//! Writes what is heard in any call to one file.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use tocsin_client::{Call, Client, Speech};
use tocsin_speech::{Decoder, wav};

enum Output {
    Frames(File),
    Wav(wav::Writer<BufWriter<File>>, Decoder),
}

impl Output {
    /// An earlier recording is never overwritten, unless it holds no speech.
    fn create(path: &Path) -> Result<Self> {
        let is_empty = fs::read(path).is_ok_and(|content| content == Speech::MAGIC || content == wav::write(&[]));
        let mut file = if is_empty { File::create(path) } else { File::create_new(path) }?;
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("wav")) {
            return Ok(Self::Wav(wav::Writer::new(BufWriter::new(file))?, Decoder::default()));
        }
        file.write_all(Speech::MAGIC)?;
        Ok(Self::Frames(file))
    }

    fn add(&mut self, heard: &Speech) -> Result<()> {
        match self {
            _ if heard.frames() == 0 => {}
            Self::Frames(file) => file.write_all(&heard.to_frames())?,
            Self::Wav(writer, decoder) => writer.add(&decoder.decode(heard))?,
        }
        Ok(())
    }
}

pub struct Recorder {
    output: Option<Output>,
    calls: Vec<Call>,
}

impl Recorder {
    pub fn create(path: Option<&Path>) -> Result<Self> {
        let output =
            path.map(|path| Output::create(path).with_context(|| format!("cannot record to {}", path.display())));
        Ok(Self { output: output.transpose()?, calls: Vec::new() })
    }

    pub fn catch_up(&mut self, client: &Client) -> Result<()> {
        // Those that have ended since the last time still hold their last speech.
        for call in std::mem::replace(&mut self.calls, client.calls()).iter().chain(&self.calls) {
            let heard = call.take_heard();
            self.output.iter_mut().try_for_each(|output| output.add(&heard)).context("cannot write the recording")?;
        }
        Ok(())
    }
}
