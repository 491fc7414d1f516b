//! Takes an I_MESSAGE apart. Its payloads may come in any order, and those that say nothing about the key are passed over.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use tocsin_mcptt::protection::Rand;
use tocsin_sakke::eccsi;

use super::{Identity, Message, SIGNATURE_HEAD, START, payload, role};
use crate::{KeyError, Time, error};

const MAX_BYTES: usize = 16 * 1024;

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], KeyError> {
        self.0.split_off(..count).ok_or_else(|| error("it is cut short"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], KeyError> {
        self.take(N).map(|bytes| bytes.try_into().expect("that many have been taken"))
    }

    fn byte(&mut self) -> Result<u8, KeyError> {
        self.array().map(u8::from_be_bytes)
    }

    /// What follows a length of one byte.
    fn short(&mut self) -> Result<&'a [u8], KeyError> {
        self.byte().and_then(|length| self.take(length.into()))
    }

    /// What follows a length of two.
    fn long(&mut self) -> Result<&'a [u8], KeyError> {
        self.array().and_then(|length| self.take(u16::from_be_bytes(length).into()))
    }

    /// The map of crypto sessions (RFC 3830 6.1.1, RFC 4563, RFC 6043 6.1.1).
    fn pass_map(&mut self) -> Result<(), KeyError> {
        let [sessions, kind] = self.array()?;
        (0..sessions).try_for_each(|_| match kind {
            0 => self.take(9).map(drop),
            1 => Ok(()),
            2 => {
                let [_, _, policies] = self.array()?;
                self.take(usize::from(policies & 0x7F))?;
                self.long()?;
                self.short().map(drop)
            }
            _ => Err(error("its map of sessions is of an unknown type")),
        })
    }

    fn time(&mut self) -> Result<Time, KeyError> {
        let (kind, seconds) = (self.byte()?, u64::from(u32::from_be_bytes(self.array()?)));
        match kind {
            0 | 1 => _ = self.take(4)?,
            3 => {}
            _ => return Err(error("its T payload is not a time")),
        }
        // The seconds start again in 2036 (RFC 4330 section 3).
        Ok(Time(if seconds < 1 << 31 { seconds + (1 << 32) } else { seconds }))
    }
}

impl Message {
    /// Reads one that is binary or in base64.
    pub fn parse(content: &[u8]) -> Result<Self, KeyError> {
        if content.len() > MAX_BYTES {
            return Err(error(format_args!("it is larger than {MAX_BYTES} bytes")));
        }
        let digits = Vec::from_iter(content.iter().copied().filter(|it| !it.is_ascii_whitespace() && *it != b'='));
        let decoded = (!content.starts_with(&START)).then(|| BASE64_STANDARD_NO_PAD.decode(digits).unwrap_or_default());
        let bytes = decoded.as_deref().unwrap_or(content);
        let mut reader =
            Reader(bytes.strip_prefix(&START).ok_or_else(|| error("it is not an I_MESSAGE of MIKEY-SAKKE"))?);
        let ([mut next, _], key_id) = (reader.array()?, reader.array()?);
        reader.pass_map()?;

        let (mut time, mut rand, mut sealed, mut names) = (None, None, None, Vec::new());
        while next != payload::SIGN {
            match std::mem::replace(&mut next, reader.byte()?) {
                payload::TIME => time = time.or(Some(reader.time()?)),
                payload::RAND => rand = rand.or(Rand::new(reader.short()?)),
                payload::IDENTITY => names.push((reader.array::<2>()?[0], reader.long()?)),
                payload::SAKKE => match (reader.array()?, reader.long()?) {
                    ([1, 2], data) => sealed = sealed.or(Some(data)),
                    _ => return Err(error("its SAKKE payload is not of parameter set 1 with hashed identities")),
                },
                payload::POLICY => _ = (reader.take(2)?, reader.long()?),
                payload::EXTENSION => _ = (reader.byte()?, reader.long()?),
                other => return Err(error(format_args!("it has a payload of type {other}, or no signature"))),
            }
        }
        if reader.array()? != SIGNATURE_HEAD {
            return Err(error("its signature is not of ECCSI"));
        }
        reader.take(eccsi::SIGNATURE_BYTES)?;

        let lacking = |what: &str| error(format_args!("it lacks {what}"));
        let named = |wanted| names.iter().find(|(role, _)| *role == wanted).map(|(_, name)| *name);
        let uri = |role| String::from_utf8(named(role)?.into()).ok();
        let identity = |open, hidden| {
            uri(open).map(Identity::Uri).or_else(|| named(hidden)?.try_into().ok().map(Identity::Hidden))
        };
        Ok(Self {
            key_id,
            time: time.ok_or_else(|| lacking("its time"))?,
            rand: rand.ok_or_else(|| lacking("a RAND of at least 16 bytes"))?,
            initiator: identity(role::INITIATOR, role::HIDDEN_INITIATOR).ok_or_else(|| lacking("its initiator"))?,
            initiators_kms: uri(role::INITIATORS_KMS).ok_or_else(|| lacking("its initiator's KMS"))?,
            receiver: identity(role::RECEIVER, role::HIDDEN_RECEIVER).ok_or_else(|| lacking("its receiver"))?,
            receivers_kms: uri(role::RECEIVERS_KMS).ok_or_else(|| lacking("its receiver's KMS"))?,
            sealed: sealed.ok_or_else(|| lacking("its key"))?.into(),
            // A line break may follow a binary part.
            bytes: bytes[..bytes.len() - reader.0.len()].into(),
        })
    }
}
