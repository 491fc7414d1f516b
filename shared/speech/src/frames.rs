//! AMR-WB frames, in files and in RTP payloads (RFC 4867 sections 4 and 5). Nothing is decoded.

use std::time::Duration;

/// The bits of speech in each frame type. Types 10 to 13 are reserved.
const BITS: [usize; 16] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40, 0, 0, 0, 0, 0, 0];
const NO_MODE_REQUEST: u8 = 15;
/// The frame types beyond the nine modes.
pub(crate) const COMFORT_NOISE: u8 = 9;
pub(crate) const LOST: u8 = 14;
const NO_DATA: u8 = 15;
/// Set in the header of a frame that is not damaged.
pub(crate) const IS_GOOD: u8 = 4;

/// Why a file is not speech.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpeechError {
    /// It starts in another way.
    #[error("it is not a single-channel AMR-WB file, which starts with #!AMR-WB")]
    NotAmrWb,
    /// The frame of this number, counted from 1, is damaged.
    #[error("its frame {0} is cut short or of a reserved type")]
    Frame(usize),
}

/// Frames of 20 ms, each as a file holds it: a header octet, then the speech.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Speech(pub(crate) Vec<Vec<u8>>);

fn bits(header: u8) -> Option<usize> {
    let kind = usize::from(header >> 3 & 0x0F);
    (!(10..=13).contains(&kind)).then_some(BITS[kind])
}

fn bits_of(octets: &[u8]) -> impl Iterator<Item = bool> {
    octets.iter().flat_map(|octet| (0..8).rev().map(move |shift| octet >> shift & 1 == 1))
}

fn octets_of(bits: &[bool]) -> Vec<u8> {
    let octet = |bits: &[bool]| (0..8).rev().zip(bits).fold(0, |octet, (shift, bit)| octet | u8::from(*bit) << shift);
    bits.chunks(8).map(octet).collect()
}

/// The codec modes of an RTP payload's frames, as bits. It reads only the table of contents.
pub fn modes_in(payload: &[u8], octet_aligned: bool) -> u16 {
    let (first, step) = if octet_aligned { (8, 8) } else { (4, 6) };
    let mut modes = 0;
    for at in (first..8 * payload.len()).step_by(step) {
        let pair = u16::from_be_bytes([payload[at / 8], payload.get(at / 8 + 1).copied().unwrap_or_default()]);
        let entry = pair << (at % 8);
        modes |= 1 << (entry >> 11 & 0x0F);
        if entry & 0x8000 == 0 {
            break;
        }
    }
    modes & ((1 << COMFORT_NOISE) - 1)
}

impl Speech {
    /// What a file starts with.
    pub const MAGIC: &[u8] = b"#!AMR-WB\n";
    /// How long one frame lasts.
    pub const FRAME: Duration = Duration::from_millis(20);

    /// Reads the content of a file.
    pub fn from_file(content: &[u8]) -> Result<Self, SpeechError> {
        let (mut rest, mut frames) = (content.strip_prefix(Self::MAGIC).ok_or(SpeechError::NotAmrWb)?, Vec::new());
        while let Some(header) = rest.first() {
            let split = bits(*header).and_then(|bits| rest.split_at_checked(1 + bits.div_ceil(8)));
            let frame;
            (frame, rest) = split.ok_or(SpeechError::Frame(frames.len() + 1))?;
            frames.push(frame.to_vec());
        }
        Ok(Self(frames))
    }

    /// The frames as they follow [`MAGIC`](Self::MAGIC) in a file.
    pub fn to_frames(&self) -> Vec<u8> {
        self.0.concat()
    }

    /// How long it lasts.
    pub fn duration(&self) -> Duration {
        Self::FRAME * self.0.len() as u32
    }

    /// How many frames it has.
    pub fn frames(&self) -> usize {
        self.0.len()
    }

    /// Appends frames for a pause in which the talker has sent none.
    pub fn push_pause(&mut self, frames: usize) {
        self.0.resize(self.0.len() + frames, vec![NO_DATA << 3 | IS_GOOD]);
    }

    /// Appends frames for some that have not arrived. A decoder guesses their sound.
    pub fn push_lost(&mut self, frames: usize) {
        self.0.resize(self.0.len() + frames, vec![LOST << 3 | IS_GOOD]);
    }

    /// One RTP payload for each frame.
    pub fn payloads(&self, octet_aligned: bool) -> impl Iterator<Item = Vec<u8>> {
        self.0.iter().map(move |frame| {
            let head = [NO_MODE_REQUEST << 4, frame[0] & 0x7C];
            if octet_aligned {
                return [&head, &frame[1..]].concat();
            }
            let speech = bits_of(&frame[1..]).take(bits(frame[0]).unwrap_or_default());
            octets_of(&bits_of(&head[..1]).take(4).chain(bits_of(&head[1..]).take(6)).chain(speech).collect::<Vec<_>>())
        })
    }

    /// Appends the frames of an RTP payload. A damaged payload adds none, and gives `false`.
    pub fn push_payload(&mut self, payload: &[u8], octet_aligned: bool) -> bool {
        let all: Vec<bool> = bits_of(payload).collect();
        let mut rest = all.as_slice();
        let mut take = |count: usize| {
            let field;
            (field, rest) = rest.split_at_checked(if octet_aligned { count.next_multiple_of(8) } else { count })?;
            Some(octets_of(&field[..count]))
        };
        let mut read = || {
            take(4)?;
            let mut entries = take(6)?;
            while entries.last()? & 0x80 != 0 {
                entries.extend(take(6)?);
            }
            entries
                .iter()
                .map(|entry| Some([vec![entry & 0x7C], take(bits(*entry)?)?].concat()))
                .collect::<Option<Vec<_>>>()
        };
        read().map(|frames| self.0.extend(frames)).is_some()
    }
}
