//! The USRP protocol of AllStar, DVSwitch and DVMProject: 20 ms of speech in each UDP datagram.
//!
//! Its header is `USRP` and seven fields of 32 bits: sequence, memory, keyup, talk group, type, mpxid and a reserved one.
//! They are big-endian, except that the type is in its field's first byte.

const MAGIC: &[u8] = b"USRP";
const HEADER: usize = 32;
const VOICE: u8 = 0;
const TEXT: u8 = 2;
/// The tag of a text that names the talker.
const TALKER: u8 = 8;
/// Its source, repeater, talk group, slot and colour code. The call sign follows.
const TALKER_FIELDS: usize = 12;
const MAX_CALL_SIGN: usize = 64;

/// Samples a second.
pub const RATE: u32 = 8000;
/// Those of one packet.
pub const SAMPLES: usize = 160;
/// A talker's ID has 24 bits.
pub const MAX_ID: u32 = 0xFF_FFFF;

/// What a datagram says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Packet {
    /// The key is down. There may be no samples.
    Voice(Vec<i16>),
    /// The key has been released.
    End,
    /// Who is about to talk: their ID and their call sign.
    Talker(u32, String),
}

impl Packet {
    /// Nothing for anything else, such as DTMF.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (header, body) = datagram.split_at_checked(HEADER).filter(|(header, _)| header.starts_with(MAGIC))?;
        match (header[20], body) {
            (VOICE, _) if header[12..16] == [0; 4] => Some(Self::End),
            (VOICE, _) => Some(Self::Voice(tocsin_speech::to_samples(body))),
            (TEXT, [TALKER, _, high, middle, low, ..]) => {
                let rest = body.get(2 + TALKER_FIELDS..).unwrap_or_default().iter();
                let sign = rest.take_while(|byte| byte.is_ascii_graphic()).take(MAX_CALL_SIGN).copied().map(char::from);
                Some(Self::Talker(u32::from_be_bytes([0, *high, *middle, *low]), sign.collect()))
            }
            _ => None,
        }
    }

    /// The datagram.
    pub fn to_bytes(&self, sequence: u32) -> Vec<u8> {
        let (is_keyed, kind, body) = match self {
            Self::Voice(samples) => (true, VOICE, tocsin_speech::to_bytes(samples)),
            Self::End => (false, VOICE, Vec::new()),
            Self::Talker(id, sign) => {
                let sign = Vec::from_iter(sign.bytes().filter(u8::is_ascii_graphic).take(MAX_CALL_SIGN));
                let length = (TALKER_FIELDS + sign.len() + 1) as u8;
                (
                    false,
                    TEXT,
                    [&[TALKER, length], &id.to_be_bytes()[1..], &[0; TALKER_FIELDS - 3], &sign, &[0]].concat(),
                )
            }
        };
        let fields = [sequence, 0, is_keyed.into(), 0, u32::from(kind) << 24, 0, 0].map(u32::to_be_bytes);
        [MAGIC, fields.as_flattened(), &body].concat()
    }
}
