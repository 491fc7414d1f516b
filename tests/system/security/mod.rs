//! Protected signalling, floor control and speech, and secrets at rest. wolfSSL, libsrtp and xmlsec1 stand for the peers.

mod clients;
mod kms;
mod media;
mod secrets;
mod signatures;
mod uploads;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tocsin_keys::Time;
use tocsin_keys::lab::Kms;
use tocsin_keys::mikey::{self, Addressee, Purpose};
use tocsin_mcptt::Info;
use tocsin_mcptt::protection::{Derivation, Key, Protection};
use tocsin_sip::{Part, Request, Response};

use crate::harness::*;

const SERVER: &str = "mcptt.example.org";
const PERIOD: u64 = 30 * 24 * 3600;
const SEALING_KEY: &str = "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHB0eHyA=";

fn now() -> Time {
    Time::from_unix_micros(tocsin_runtime::unix_micros())
}

fn new_kms() -> Kms {
    Kms::generate("kms.example.org", PERIOD)
}

/// The present one, with those on either side.
fn periods(kms: &Kms) -> std::ops::Range<u64> {
    let present = kms.certificate().period_at(now());
    present - 1..present + 2
}

fn judge(action: &str, arguments: &[&[u8]]) -> Vec<u8> {
    let arguments = Vec::from_iter(arguments.iter().map(hex::encode)).join(" ");
    hex::decode(filter(Path::new("/"), &format!("key-judge {action} {arguments}"), b"")).unwrap()
}

fn metric(stack: &Stack, role: &str, name: &str, holding: &str) -> f64 {
    let text = stack.http(role, "/metrics").1;
    let lines = text.lines().filter(|line| line.starts_with(name) && line.contains(holding));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// The cast for calls, in a service that takes uploads. dave has no standing binding.
fn cast() -> Value {
    let mut directory = Scene::calls_directory(json!({"security_identity": SERVER}));
    directory["users"][3].as_object_mut().unwrap().remove("public_identity");
    directory
}

struct Lab {
    scene: Scene,
    idms: Idms,
    kms: Kms,
}

impl Lab {
    fn start(directory: &Value) -> Self {
        let (idms, kms) = (Idms::new(), new_kms());
        let file = idms.jwks().with_file_name("server.xml");
        fs::write(&file, kms.document_for(SERVER, periods(&kms)).as_bytes()).unwrap();
        Self::with(directory, idms, kms, &[("TOCSIN_KMS_KEYS", file.to_str().unwrap())])
    }

    fn with(directory: &Value, idms: Idms, kms: Kms, more: &[(&str, &str)]) -> Self {
        let own = idms.settings();
        let own = own.iter().map(|(name, value)| (*name, value.as_str())).chain([("TOCSIN_SEALING_KEYS", SEALING_KEY)]);
        Self {
            scene: Scene::with(";transport=tcp", directory, &Vec::from_iter(own.chain(more.iter().copied()))),
            idms,
            kms,
        }
    }

    fn upload_of(&self, holder: &Holder, hides_identities: bool) -> Vec<u8> {
        let mut server = Addressee::new(SERVER, self.kms.certificate(), now()).unwrap();
        server.hides_identities = hides_identities;
        server.message(&holder.key, &holder.user, &self.kms.keys_for(&holder.user, periods(&self.kms))).unwrap()
    }

    fn token_part(&self, user: &str, device: &str) -> Part {
        info_part(&Info::new().access_token(self.idms.token(user)).client_id(client_of(device).as_str()))
    }

    fn publishes(&self, holder: &Holder, device: &str, upload: Vec<u8>) -> Response {
        let parts = [self.token_part(&holder.user, device), Part::new(mikey::CONTENT_TYPE, upload)];
        self.scene.core.exchange(&holder.protects(publish(device, "poc-settings", FOREVER, &parts)))
    }

    /// On the device of their own name.
    #[track_caller]
    fn logs_on(&self, name: &str) -> Holder {
        let holder = Holder::new(name);
        self.publishes(&holder, name, self.upload_of(&holder, false)).is_ok();
        holder
    }
}

/// A client with a CSK.
struct Holder {
    user: String,
    key: Key,
    xml: Protection,
}

impl Holder {
    fn new(name: &str) -> Self {
        let (user, key) = (id(name).to_string(), Purpose::ClientServer.generate());
        let cipher = key.cipher(Derivation::Ts33180, &user).requiring_signatures();
        Self { user, key, xml: Protection { receiving: vec![cipher.clone()], sending: cipher } }
    }

    fn protects(&self, request: Request) -> Request {
        let parts = request.parts().unwrap().into_iter().map(|part| (part.content_type, part.content.into()));
        let parts = self.xml.protect(parts.collect()).into_iter().map(|(kind, content)| Part::new(kind, content));
        request.with_parts(&Vec::from_iter(parts))
    }

    /// They must be signed, and name nobody in the clear.
    #[track_caller]
    fn reads(&self, parts: Vec<Part>) -> Vec<Part> {
        assert!(!parts.iter().any(|part| String::from_utf8_lossy(&part.content).contains("@example.org")), "{parts:?}");
        let mut parts = parts.into_iter().map(|part| (part.content_type, part.content.into())).collect();
        self.xml.open(&mut parts).unwrap();
        parts.into_iter().map(|(kind, content)| Part::new(kind, content)).collect()
    }

    #[track_caller]
    fn gets(&self, scene: &Scene, device: &str, pattern: Info) {
        let read =
            bodies(&self.reads(scene.core.take(&public(device), "MESSAGE", &Info::new()).request.parts().unwrap()));
        assert!(fits(read.info.as_ref().unwrap(), &pattern), "{read:?}");
    }

    fn sends(&self, scene: &Scene, device: &str, info: Info) -> Response {
        scene.core.exchange(&self.protects(message(device, &[info_part(&info)])))
    }
}
