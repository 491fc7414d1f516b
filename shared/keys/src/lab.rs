//! A KMS for a lab. It is no server: it only makes the files that a real KMS would send.

use std::ops::Range;

use tocsin_mcptt::protection::{Secret, random};
use tocsin_mcptt::xml::Element;
use tocsin_sakke::{eccsi, sakke};
use zeroize::Zeroizing;

use crate::kms::{self, Certificate, KeySet, Keys, element_of};
use crate::{KeyError, error};

const SECRETS: [&str; 2] = ["SakkeSecret", "EccsiSecret"];

/// Whoever has its master secrets can read and forge everything of every user.
pub struct Kms {
    certificate: Certificate,
    secrets: [Secret<32>; 2],
}

impl Kms {
    /// One with new secrets, whose key periods have so many seconds.
    pub fn generate(uri: &str, period: u64) -> Self {
        Self::with_secrets(uri, period, [(); 2].map(|()| random().into()))
    }

    /// One with these secrets: SAKKE's z, and the KSAK.
    pub fn with_secrets(uri: &str, period: u64, secrets: [Secret<32>; 2]) -> Self {
        let encryption_key = sakke::MasterSecret::new(secrets[0].expose()).public_key().into();
        let signature_key = eccsi::MasterSecret::new(secrets[1].expose()).public_key().into();
        let certificate =
            Certificate { uri: uri.into(), period: period.max(1), offset: 0, encryption_key, signature_key };
        Self { certificate, secrets }
    }

    /// Reads what [`Self::to_xml`] has written.
    pub fn parse(document: &[u8]) -> Result<Self, KeyError> {
        let root = Element::parse(document).ok().filter(|root| root.name == "LabKms");
        let mut root = root.ok_or_else(|| error("it is not a file that `tocsin kms init` has made"))?;
        let read = |root: &Element| {
            let secret = |name| kms::text(root, name)?.parse().map_err(|cause| error(format_args!("{name}: {cause}")));
            let [first, second] = SECRETS.map(secret);
            Ok(Self::with_secrets(kms::text(root, "KmsUri")?, kms::number(root, "UserKeyPeriod")?, [first?, second?]))
        };
        let outcome = read(&root);
        kms::wipe(&mut root);
        outcome
    }

    /// With its secrets.
    pub fn to_xml(&self) -> Zeroizing<String> {
        let public = [("KmsUri", self.certificate.uri.clone()), ("UserKeyPeriod", self.certificate.period.to_string())];
        let secrets = SECRETS.into_iter().zip(&self.secrets).map(|(name, secret)| (name, hex::encode(secret.expose())));
        written(element_of("LabKms", public.into_iter().chain(secrets)))
    }

    /// Its public keys.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// An identity's keys for some key periods.
    pub fn keys_for(&self, uri: &str, periods: Range<u64>) -> Keys {
        let sets = periods.map(|number| self.key_set(uri, number, &Zeroizing::new(random()))).collect();
        Keys { certificates: vec![self.certificate.clone()], sets, ..Keys::default() }
    }

    /// The same, as a document that [`Keys::add`] reads.
    pub fn document_for(&self, uri: &str, periods: Range<u64>) -> Zeroizing<String> {
        let empty = |name| element_of(name, []);
        let sets = self.keys_for(uri, periods).sets.into_iter().map(|set| set.to_element(&self.certificate));
        let message = empty("KmsMessage")
            .with_child(empty("KmsInit").with_child(self.certificate.to_element()))
            .with_child(sets.fold(empty("KmsKeyProv"), Element::with_child));
        let response = element_of("KmsResponse", [("UserUri", uri.into()), ("KmsUri", self.certificate.uri.clone())]);
        written(response.with_attribute("Version", "1.0.0").with_child(message))
    }

    pub(crate) fn key_set(&self, uri: &str, number: u64, random: &[u8; 32]) -> KeySet {
        let uid = self.certificate.uid(uri, number);
        let receiver_key = sakke::MasterSecret::new(self.secrets[0].expose()).receiver_key(&uid);
        let (secret, token) = eccsi::MasterSecret::new(self.secrets[1].expose()).signing_keys(&uid, random);
        let keys = [&receiver_key[..], &secret[..], &token].map(|key| key.to_vec().into());
        KeySet::new(&self.certificate.uri, uri, number, keys)
    }
}

fn written(mut root: Element) -> Zeroizing<String> {
    let text = root.to_document();
    kms::wipe(&mut root);
    text.into()
}
