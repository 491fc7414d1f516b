//! What a KMS hands out: its certificate, and an identity's keys for each period (TS 33.180 D.3, F.2).

use std::sync::OnceLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};
use tocsin_mcptt::xml::Element;
use tocsin_sakke::{eccsi, sakke};
use zeroize::{Zeroize, Zeroizing};

use crate::{KeyError, Time, error};

/// The namespace of a KMS's messages.
pub const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
/// The largest document.
pub const MAX_BYTES: usize = 1 << 20;

/// The identity of a URI in one key period.
pub type Uid = [u8; 32];

/// A KMS's public keys.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certificate {
    /// The KMS's URI.
    pub uri: String,
    /// The length of a key period, in seconds. Never 0.
    pub period: u64,
    /// When the first period began.
    pub offset: u64,
    /// Z, for SAKKE.
    pub encryption_key: Vec<u8>,
    /// The KPAK, for ECCSI.
    pub signature_key: Vec<u8>,
}

impl Certificate {
    /// The number of the key period that a time is in.
    pub fn period_at(&self, time: Time) -> u64 {
        time.0.saturating_sub(self.offset) / self.period
    }

    /// When a key period begins.
    pub fn start_of(&self, number: u64) -> Time {
        Time(self.offset.saturating_add(number.saturating_mul(self.period)))
    }

    /// F.2.1.
    pub fn uid(&self, uri: &str, number: u64) -> Uid {
        let numbers = [self.period, self.offset, number].map(|it| (it.to_be_bytes(), (it.leading_zeros() / 8).min(7)));
        let numbers = numbers.iter().map(|(bytes, zeros)| &bytes[*zeros as usize..]);
        let parameters = ["MIKEY-SAKKE-UID", uri, &self.uri].map(str::as_bytes).into_iter().chain(numbers);
        let add = |hash: Sha256, it: &[u8]| hash.chain_update(it).chain_update((it.len() as u16).to_be_bytes());
        parameters.fold(Sha256::new_with_prefix([0]), add).finalize().into()
    }

    fn read(element: &Element) -> Result<Self, KeyError> {
        for (name, only) in [("UserIdFormat", "2"), ("ParameterSet", "1")] {
            if element.child(name).is_some_and(|it| it.text != only) {
                return Err(error(format_args!("a KmsCertificate's {name} is not {only}, and no other is supported")));
            }
        }
        let period = Some(number(element, "UserKeyPeriod")?).filter(|seconds| *seconds > 0);
        Ok(Self {
            uri: text(element, "KmsUri")?.into(),
            period: period.ok_or_else(|| error("a KmsCertificate's UserKeyPeriod is 0"))?,
            offset: number(element, "UserKeyOffset")?,
            encryption_key: key(element, "PubEncKey", sakke::POINT_BYTES)?.to_vec(),
            signature_key: key(element, "PubAuthKey", eccsi::POINT_BYTES)?.to_vec(),
        })
    }

    pub(crate) fn to_element(&self) -> Element {
        let fields = [
            ("KmsUri", self.uri.clone()),
            ("UserIdFormat", "2".into()),
            ("UserKeyPeriod", self.period.to_string()),
            ("UserKeyOffset", self.offset.to_string()),
            ("PubEncKey", hex::encode_upper(&self.encryption_key)),
            ("PubAuthKey", hex::encode_upper(&self.signature_key)),
            ("ParameterSet", "1".into()),
        ];
        element_of("KmsCertificate", fields).with_attribute("Role", "Root")
    }
}

/// One identity's secret keys for one period.
pub struct KeySet {
    /// The KMS that has made them.
    pub kms: String,
    /// Whose they are.
    pub uri: String,
    /// The period's number.
    pub number: u64,
    /// The RSK, the SSK and the PVT.
    keys: [Zeroizing<Vec<u8>>; 3],
    receiver: OnceLock<Option<sakke::Receiver>>,
}

const KEY_ELEMENTS: [(&str, usize); 3] =
    [("UserDecryptKey", sakke::POINT_BYTES), ("UserSigningKeySSK", 32), ("UserPubTokenPVT", eccsi::POINT_BYTES)];

impl KeySet {
    pub(crate) fn new(kms: &str, uri: &str, number: u64, keys: [Zeroizing<Vec<u8>>; 3]) -> Self {
        Self { kms: kms.into(), uri: uri.into(), number, keys, receiver: OnceLock::new() }
    }

    fn read(element: &Element) -> Result<Self, KeyError> {
        let [first, second, third] = KEY_ELEMENTS.map(|(name, length)| key(element, name, length));
        let (kms, uri, number) = set_name(element)?;
        Ok(Self::new(&kms, &uri, number, [first?, second?, third?]))
    }

    fn is_named(&self, (kms, uri, number): &SetName) -> bool {
        (&self.kms, &self.uri, self.number) == (kms, uri, *number)
    }

    pub(crate) fn to_element(&self, certificate: &Certificate) -> Element {
        let public = [
            ("KmsUri", self.kms.clone()),
            ("UserUri", self.uri.clone()),
            ("UserID", BASE64_STANDARD.encode(certificate.uid(&self.uri, self.number))),
            ("KeyPeriodNo", self.number.to_string()),
        ];
        let keys = KEY_ELEMENTS.iter().zip(&self.keys).map(|((name, _), key)| (*name, hex::encode_upper(key)));
        element_of("KmsKeySet", public.into_iter().chain(keys)).with_attribute("Version", "1.1.0")
    }

    fn misfit(&self) -> KeyError {
        error(format_args!("the keys of {:.200} for period {} do not fit their certificate", self.uri, self.number))
    }

    /// The first call checks the key, and takes several times as long as opening a message.
    pub(crate) fn receiver(&self, certificate: &Certificate) -> Result<&sakke::Receiver, KeyError> {
        let prepare = || {
            let own = sakke::Addressee::new(&certificate.encryption_key, &certificate.uid(&self.uri, self.number))?;
            sakke::Receiver::new(own, &self.keys[0])
        };
        self.receiver.get_or_init(prepare).as_ref().ok_or_else(|| self.misfit())
    }

    pub(crate) fn signer(&self, certificate: &Certificate) -> Result<eccsi::Signer, KeyError> {
        let ([_, secret, token], uid) = (&self.keys, certificate.uid(&self.uri, self.number));
        eccsi::Signer::new(&certificate.signature_key, &uid, secret, token).ok_or_else(|| self.misfit())
    }
}

/// Certificates, and the key sets of one's own.
#[derive(Default)]
pub struct Keys {
    pub(crate) certificates: Vec<Certificate>,
    pub(crate) sets: Vec<KeySet>,
    pub(crate) revoked: Revoked,
}

/// What any document has revoked, whether it came before or after the one with the keys.
#[derive(Default)]
pub(crate) struct Revoked {
    certificates: Vec<Certificate>,
    sets: Vec<SetName>,
}

/// A key set's KMS, identity and period.
type SetName = (String, String, u64);

fn set_name(element: &Element) -> Result<SetName, KeyError> {
    Ok((text(element, "KmsUri")?.into(), text(element, "UserUri")?.into(), number(element, "KeyPeriodNo")?))
}

/// Leaves out the secrets.
impl std::fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} certificates and {} key sets", self.certificates.len(), self.sets.len())
    }
}

impl Keys {
    /// Takes in every certificate and key set of a KMS's response, in the place of earlier ones of the same name. Those that
    /// it revokes are dropped for good.
    pub fn add(&mut self, document: &[u8]) -> Result<(), KeyError> {
        if document.len() > MAX_BYTES {
            return Err(error(format_args!("it is larger than {MAX_BYTES} bytes")));
        }
        let mut root =
            Element::default().with_child(Element::parse(document).map_err(|_| error("it is not well-formed XML"))?);
        let outcome = self.add_below(&root);
        wipe(&mut root);
        outcome
    }

    fn add_below(&mut self, root: &Element) -> Result<(), KeyError> {
        if let Some(refusal) = root.descendants("KmsError").first() {
            let [code, message] = ["ErrorCode", "ErrorMsg"].map(|name| text(refusal, name).unwrap_or_default());
            return Err(error(format_args!("the KMS says: {code:.20} {message:.200}")));
        }
        let [certificates, sets] = ["KmsCertificate", "KmsKeySet"].map(|name| root.descendants(name));
        if certificates.is_empty() && sets.is_empty() {
            return Err(error("it holds neither a KmsCertificate nor a KmsKeySet"));
        }
        let is_revoked =
            |it: &Element| it.child("Revoked").is_some_and(|flag| ["true", "1"].contains(&flag.text.as_str()));
        for element in certificates {
            let certificate = match Certificate::read(element) {
                // It cannot have been in use.
                Err(_) if is_revoked(element) => continue,
                certificate => certificate?,
            };
            if is_revoked(element) {
                self.certificates.retain(|known| *known != certificate);
                self.revoked.certificates.push(certificate);
            } else if !self.revoked.certificates.contains(&certificate) {
                self.certificates.retain(|known| known.uri != certificate.uri);
                // What has been checked against the earlier one says nothing of this.
                self.sets.iter_mut().filter(|set| set.kms == certificate.uri).for_each(|set| _ = set.receiver.take());
                self.certificates.push(certificate);
            }
        }
        for element in sets {
            let name = set_name(element)?;
            self.sets.retain(|known| !known.is_named(&name));
            if is_revoked(element) {
                self.revoked.sets.push(name);
            } else if !self.revoked.sets.contains(&name) {
                self.sets.push(KeySet::read(element)?);
            }
        }
        Ok(())
    }

    /// Whether a document has revoked a certificate.
    pub fn has_revoked_certificate(&self) -> bool {
        !self.revoked.certificates.is_empty()
    }

    /// All certificates.
    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// That of one KMS.
    pub fn certificate(&self, kms: &str) -> Result<&Certificate, KeyError> {
        let found = self.certificates.iter().find(|certificate| certificate.uri == kms);
        found.ok_or_else(|| error(format_args!("there is no certificate of the KMS {kms:.200}")))
    }

    /// An identity's keys for a time, with the certificate of their KMS. It fails if they have been found not to fit that.
    pub fn set_of(&self, uri: &str, time: Time) -> Result<(&Certificate, &KeySet), KeyError> {
        let own = self.sets.iter().filter(|set| set.uri == uri);
        let mut own = own.filter_map(|set| Some((self.certificate(&set.kms).ok()?, set)));
        match own.find(|(certificate, set)| certificate.period_at(time) == set.number) {
            Some((_, set)) if set.receiver.get().is_some_and(Option::is_none) => Err(set.misfit()),
            Some(found) => Ok(found),
            None => Err(error(format_args!(
                "there are no keys of {uri:.200} for that key period, or no certificate for them, or either is revoked"
            ))),
        }
    }

    /// Checks an identity's keys for a time, and makes them ready for use.
    pub fn prepare(&self, uri: &str, time: Time) -> Result<(), KeyError> {
        let (certificate, set) = self.set_of(uri, time)?;
        set.receiver(certificate).map(drop)
    }

    /// For how many seconds from a time on an identity has keys without a gap.
    pub fn seconds_left(&self, uri: &str, from: Time) -> u64 {
        let next = |time: &Time| {
            let (certificate, set) = self.set_of(uri, *time).ok()?;
            Some(certificate.start_of(set.number.saturating_add(1))).filter(|end| end > time)
        };
        std::iter::successors(Some(from), next).last().map_or(0, |until| until.0 - from.0)
    }
}

pub(crate) fn wipe(element: &mut Element) {
    element.text.zeroize();
    element.children.iter_mut().for_each(wipe);
}

pub(crate) fn element_of<'a>(name: &str, fields: impl IntoIterator<Item = (&'a str, String)>) -> Element {
    let mut element = Element::new(NAMESPACE, name);
    for (name, text) in fields {
        element.children.push(Element::new(NAMESPACE, name));
        element.children.last_mut().expect("it has just been added").text = text;
    }
    element
}

pub(crate) fn text<'a>(element: &'a Element, name: &str) -> Result<&'a str, KeyError> {
    let found = element.child(name).map(|child| child.text.as_str()).filter(|text| !text.is_empty());
    found.ok_or_else(|| error(format_args!("a {} has no {name}", element.name)))
}

pub(crate) fn number(element: &Element, name: &str) -> Result<u64, KeyError> {
    text(element, name)?.parse().map_err(|_| error(format_args!("a {}'s {name} is not a whole number", element.name)))
}

pub(crate) fn key(element: &Element, name: &str, length: usize) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    if element.child(name).is_some_and(|key| !key.descendants("CipherValue").is_empty()) {
        return Err(error(format_args!("{name} is encrypted under a transport key, which is not supported")));
    }
    // Each buffer has its final size, so that no copy is left behind unwiped.
    let written = text(element, name)?;
    let (mut digits, mut bytes) = (Zeroizing::new(Vec::with_capacity(written.len())), Zeroizing::new(vec![0; length]));
    digits.extend(written.bytes().filter(|byte| !byte.is_ascii_whitespace()));
    let is_whole = base16ct::mixed::decode(&*digits, &mut bytes).is_ok_and(|decoded| decoded.len() == length);
    let bytes = is_whole.then_some(bytes);
    bytes.ok_or_else(|| error(format_args!("a {}'s {name} is not {length} bytes in hexadecimal", element.name)))
}
