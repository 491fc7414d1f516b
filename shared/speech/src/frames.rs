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
/// Set in all entries of a table of contents but the last.
const MORE_FOLLOW: u8 = 0x80;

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

/// The eight bits from this one on. Those beyond the end are 0.
fn octet_at(octets: &[u8], bit: usize) -> u8 {
    let pair = [bit / 8, bit / 8 + 1].map(|index| octets.get(index).copied().unwrap_or_default());
    (u16::from_be_bytes(pair) << (bit % 8) >> 8) as u8
}

/// So many bits from this one on, with the last octet filled up with 0.
fn bits_at(octets: &[u8], bit: usize, count: usize) -> impl Iterator<Item = u8> {
    (0..count).step_by(8).map(move |done| octet_at(octets, bit + done) & 0xFF << 8usize.saturating_sub(count - done))
}

/// The headers in an RTP payload's table of contents, each with the bit that follows it. One that is cut off ends it.
fn contents(payload: &[u8], octet_aligned: bool) -> impl Iterator<Item = (u8, usize)> {
    let (first, step) = if octet_aligned { (8, 8) } else { (4, 6) };
    let entry = move |at: usize| (at + step <= 8 * payload.len()).then(|| (octet_at(payload, at), at + step));
    std::iter::successors(entry(first), move |(header, next)| entry(*next).filter(|_| header & MORE_FOLLOW != 0))
}

/// The codec modes of an RTP payload's frames, as bits. It reads only the table of contents.
pub fn modes_in(payload: &[u8], octet_aligned: bool) -> u16 {
    let modes = contents(payload, octet_aligned).fold(0, |modes, (header, _)| modes | 1 << (header >> 3 & 0x0F));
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
            // Four bits of the first octet and six of the second come before the speech.
            let mut payload = vec![head[0] | head[1] >> 4, head[1] << 4];
            let count = bits(frame[0]).unwrap_or_default();
            for octet in bits_at(&frame[1..], 0, count) {
                *payload.last_mut().expect("it has its head") |= octet >> 2;
                payload.push(octet << 6);
            }
            payload.truncate((10 + count).div_ceil(8));
            payload
        })
    }

    /// Appends the frames of an RTP payload. A damaged payload adds none, and gives `false`.
    pub fn push_payload(&mut self, payload: &[u8], octet_aligned: bool) -> bool {
        let Some((last, mut at)) = contents(payload, octet_aligned).last() else { return false };
        let (before, mut is_whole) = (self.0.len(), last & MORE_FOLLOW == 0);
        for (header, _) in contents(payload, octet_aligned) {
            let count = bits(header).filter(|count| at + count <= 8 * payload.len());
            is_whole &= count.is_some();
            let Some(count) = count else { break };
            self.0.push([header & 0x7C].into_iter().chain(bits_at(payload, at, count)).collect());
            at += if octet_aligned { count.next_multiple_of(8) } else { count };
        }
        if !is_whole {
            self.0.truncate(before);
        }
        is_whole
    }
}
