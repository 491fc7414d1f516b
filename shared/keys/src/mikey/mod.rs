//! The I_MESSAGE of MIKEY-SAKKE, which carries a key from one identity to another (TS 33.180 annex E; RFC 3830, 6509).

mod read;
#[cfg(test)]
mod tests;

use base64::prelude::{BASE64_STANDARD, Engine};
use tocsin_mcptt::protection::{Key, Rand, random};
use tocsin_sakke::{eccsi, sakke};
use zeroize::Zeroizing;

use crate::kms::{Certificate, Keys, Uid};
use crate::{KeyError, Time, error};

/// The MIME type of a part that holds one.
pub const CONTENT_TYPE: &str = "application/mikey";
/// For how long a message is taken before its time, and at least for how long an upload is taken after it.
const CLOCKS_MAY_DIFFER: u64 = 24 * 3600;
/// For how many seconds after its time the key of a private call is taken. Its receiver has to know repeats for that long
/// (RFC 3830 5.4).
pub const PRIVATE_CALL_SECONDS: u64 = 3600;

/// The numbers of the payloads.
mod payload {
    pub const SIGN: u8 = 4;
    pub const TIME: u8 = 5;
    pub const POLICY: u8 = 10;
    pub const RAND: u8 = 11;
    pub const IDENTITY: u8 = 14;
    pub const EXTENSION: u8 = 21;
    pub const SAKKE: u8 = 26;
}

/// The roles of identities.
mod role {
    pub const INITIATOR: u8 = 1;
    pub const RECEIVER: u8 = 2;
    pub const INITIATORS_KMS: u8 = 6;
    pub const RECEIVERS_KMS: u8 = 7;
    pub const HIDDEN_INITIATOR: u8 = 8;
    pub const HIDDEN_RECEIVER: u8 = 9;
}

/// Version 1, and the data type of SAKKE.
const START: [u8; 2] = [1, 26];
/// ECCSI, and the length of its signature.
const SIGNATURE_HEAD: [u8; 2] = [0x20, eccsi::SIGNATURE_BYTES as u8];

/// What a key is for, as the first four bits of its ID say (annex G).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// A PCK, for the speech of a private call.
    PrivateCall = 1,
    /// A CSK, for the signalling between a client and its server.
    ClientServer = 2,
}

impl Purpose {
    /// A new key.
    pub fn generate(self) -> Key {
        let mut id: [u8; 4] = random();
        id[0] = id[0] & 15 | (self as u8) << 4;
        Key::new(id, random().into(), Rand::new(&random::<16>()))
    }
}

/// How a message names its initiator or its receiver.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Identity {
    /// Openly.
    Uri(String),
    /// By the UID alone (E.7).
    Hidden(Uid),
}

impl Identity {
    fn uid(&self, certificate: &Certificate, time: Time) -> Uid {
        match self {
            Self::Uri(uri) => certificate.uid(uri, certificate.period_at(time)),
            Self::Hidden(uid) => *uid,
        }
    }
}

/// A message that is well-formed. Nothing in it is known to be true until it has been [opened](Self::open).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The ID of its key.
    pub key_id: [u8; 4],
    /// When it was made, which sets the key period.
    pub time: Time,
    /// The random bytes that go with its key.
    pub rand: Rand,
    /// Who has signed it.
    pub initiator: Identity,
    /// Their KMS.
    pub initiators_kms: String,
    receiver: Identity,
    receivers_kms: String,
    sealed: Vec<u8>,
    /// All of it. The signature is its end.
    bytes: Vec<u8>,
}

impl Message {
    /// Reads the value of an SDP's `a=key-mgmt`.
    pub fn from_sdp(value: &str) -> Result<Self, KeyError> {
        let data = value.split_once(' ').filter(|(protocol, _)| protocol.eq_ignore_ascii_case("mikey"));
        Self::parse(data.ok_or_else(|| error("a=key-mgmt is not MIKEY"))?.1.as_bytes())
    }

    /// Whether the initiator is this one, be it hidden or not.
    pub fn is_from(&self, uri: &str, keys: &Keys) -> bool {
        let is_same = |kms: &Certificate| self.initiator.uid(kms, self.time) == kms.uid(uri, kms.period_at(self.time));
        keys.certificate(&self.initiators_kms).is_ok_and(is_same)
    }

    /// Checks its purpose, its receiver, its age and its signature, and then gives its key. `own` is the receiver's URI.
    ///
    /// An upload may be one key period old, because a client may send the same again.
    pub fn open(&self, purpose: Purpose, own: &str, keys: &Keys, now: Time) -> Result<Key, KeyError> {
        if self.key_id[0] >> 4 != purpose as u8 {
            return Err(error("its key has another purpose"));
        }
        let theirs = keys.certificate(&self.initiators_kms)?;
        let (before, after) = (self.time.0.saturating_sub(now.0), now.0.saturating_sub(self.time.0));
        let oldest = match purpose {
            Purpose::PrivateCall => PRIVATE_CALL_SECONDS,
            Purpose::ClientServer => theirs.period.max(CLOCKS_MAY_DIFFER),
        };
        if before > CLOCKS_MAY_DIFFER || after > oldest {
            return Err(error("its time is too far from ours"));
        }
        let (ours, set) = keys.set_of(own, self.time)?;
        if self.receivers_kms != ours.uri || self.receiver.uid(ours, self.time) != ours.uid(own, set.number) {
            return Err(error(format_args!("it is not for {own} under the KMS {}", ours.uri)));
        }
        let (signed, signature) = self.bytes.split_at(self.bytes.len() - eccsi::SIGNATURE_BYTES);
        if !eccsi::verify(&theirs.signature_key, &self.initiator.uid(theirs, self.time), signed, signature) {
            return Err(error("its signature is wrong"));
        }
        let key = set.receiver(ours)?.open(&self.sealed).ok_or_else(|| error("its key cannot be opened"))?;
        Ok(Key::new(self.key_id, (*key).into(), Some(self.rand.clone())))
    }
}

/// Someone to whom keys can be sent, at one time. Making one takes several times as long as a message to it.
pub struct Addressee {
    uri: String,
    certificate: Certificate,
    time: Time,
    sakke: sakke::Addressee,
    /// Whether messages name the two sides by their UIDs alone.
    pub hides_identities: bool,
}

impl Addressee {
    /// The certificate is that of their KMS.
    pub fn new(uri: &str, certificate: &Certificate, time: Time) -> Result<Self, KeyError> {
        let sakke =
            sakke::Addressee::new(&certificate.encryption_key, &certificate.uid(uri, certificate.period_at(time)));
        let sakke = sakke.ok_or_else(|| error("the certificate's PubEncKey is not a point of the curve"))?;
        Ok(Self { uri: uri.into(), certificate: certificate.clone(), time, sakke, hides_identities: false })
    }

    /// The message that carries a key from the identity `own`, with the default policy.
    pub fn message(&self, key: &Key, own: &str, keys: &Keys) -> Result<Vec<u8>, KeyError> {
        self.message_with(key, own, keys, &Zeroizing::new(random()))
    }

    /// The same, as the value of an SDP's `a=key-mgmt`.
    pub fn for_sdp(&self, key: &Key, own: &str, keys: &Keys) -> Result<String, KeyError> {
        self.message(key, own, keys).map(|message| format!("mikey {}", BASE64_STANDARD.encode(message)))
    }

    fn message_with(&self, key: &Key, own: &str, keys: &Keys, random: &[u8; 32]) -> Result<Vec<u8>, KeyError> {
        let ((ours, set), theirs) = (keys.set_of(own, self.time)?, &self.certificate);
        let rand = key.rand.as_ref().ok_or_else(|| error("the key has no RAND"))?.bytes();
        let with_length = |head: [u8; 2], data: &[u8]| [&head, &(data.len() as u16).to_be_bytes(), data].concat();
        let identity = |role, name: &[u8]| (payload::IDENTITY, with_length([role, 1], name));
        let [initiator, receiver] = match self.hides_identities {
            false => [identity(role::INITIATOR, own.as_bytes()), identity(role::RECEIVER, self.uri.as_bytes())],
            true => [
                identity(role::HIDDEN_INITIATOR, &ours.uid(own, set.number)),
                identity(role::HIDDEN_RECEIVER, &theirs.uid(&self.uri, theirs.period_at(self.time))),
            ],
        };
        let payloads = [
            (payload::TIME, [&[0][..], &(self.time.0 as u32).to_be_bytes(), &[0; 4]].concat()),
            (payload::RAND, [&[rand.len() as u8], rand].concat()),
            initiator,
            receiver,
            identity(role::INITIATORS_KMS, ours.uri.as_bytes()),
            identity(role::RECEIVERS_KMS, theirs.uri.as_bytes()),
            // Parameter set 1, and identities that are hashed.
            (payload::SAKKE, with_length([1, 2], &self.sakke.seal(key.secret().expose()))),
        ];
        // The PRF is HMAC-SHA-256, and the map of sessions is empty.
        let mut message = [&START[..], &[payload::TIME, 1], &key.id.bytes(), &[0, 1]].concat();
        let following = payloads.iter().skip(1).map(|(kind, _)| *kind).chain([payload::SIGN]);
        for ((_, content), next) in payloads.iter().zip(following) {
            message.push(next);
            message.extend(content);
        }
        message.extend(SIGNATURE_HEAD);
        let signature = set.signer(ours)?.sign(&message, random);
        Ok([message, signature.into()].concat())
    }
}
