//! Uploads, a KMS's documents, signatures, and protected packets.

use std::sync::LazyLock;

use tocsin_keys::Time;
use tocsin_keys::kms::Keys;
use tocsin_keys::lab::Kms;
use tocsin_keys::mikey::{Message, Purpose};
use tocsin_keys::srtp::{Srtcp, Srtp};
use tocsin_mcptt::info;
use tocsin_mcptt::protection::sealing::SealingKeys;
use tocsin_mcptt::protection::{Derivation, Key, Protection, Rand, SIGNATURES_CONTENT_TYPE, keys_named};

const SERVER: &str = "mcptt.example.org";
const TIME: Time = Time(3_599_719_634);

static KMS: LazyLock<Kms> =
    LazyLock::new(|| Kms::with_secrets("kms.example.org", 2_592_000, [[1; 32].into(), [2; 32].into()]));
static SERVER_KEYS: LazyLock<Keys> = LazyLock::new(|| KMS.keys_for(SERVER, 1388..1389));
static KEY: LazyLock<Key> = LazyLock::new(|| Key::new([0x21, 0, 0, 1], [3; 16].into(), Rand::new(&[4; 16])));

pub fn upload(input: &[u8]) -> bool {
    let _ = str::from_utf8(input).map(Message::from_sdp);
    let Ok(message) = Message::parse(input) else { return false };
    message.is_from("sip:user@example.org", &SERVER_KEYS);
    message.open(Purpose::ClientServer, SERVER, &SERVER_KEYS, TIME).is_ok()
}

pub fn kms_document(input: &[u8]) -> bool {
    let _ =
        (Kms::parse(input), str::from_utf8(input).map(|text| text.parse::<SealingKeys>().map(|keys| keys.open(text))));
    let mut keys = Keys::default();
    keys.add(input).is_ok() && keys.seconds_left(SERVER, TIME) > 0 && keys.prepare(SERVER, TIME).is_ok()
}

fn protection() -> Protection {
    let cipher = KEY.cipher(Derivation::None, "").requiring_signatures();
    Protection { receiving: vec![cipher.clone()], sending: cipher }
}

pub fn signatures(input: &[u8]) -> bool {
    keys_named(SIGNATURES_CONTENT_TYPE, input);
    let parts =
        |body: &str| vec![(info::CONTENT_TYPE.into(), body.into()), (SIGNATURES_CONTENT_TYPE.into(), input.to_vec())];
    assert!(protection().open(&mut parts("<never-signed/>")).is_err());
    protection().open(&mut parts(r#"<?xml version="1.0" encoding="UTF-8"?><a/>"#)).is_ok()
}

/// The input is opened as it is, and also protected and then opened.
pub fn packet(input: &[u8]) -> bool {
    let [mut ours, mut theirs] = [1, 2].map(|ssrc| Srtcp::new(std::slice::from_ref(&KEY), ssrc));
    let [mut caller, mut callee] = [true, false].map(|side| Srtp::new(&KEY, side).expect("the key has a RAND"));
    let is_authentic = ours.open(input).is_ok() | caller.open(input).is_ok();
    if let Some(sent) = ours.protect(input) {
        assert_eq!(theirs.open(&sent).expect("it is authentic")[8..], input[8..]);
        assert!(theirs.open(&sent).is_err() && ours.open(&sent).is_err());
    }
    if let Some(sent) = caller.protect(input) {
        assert_eq!(callee.open(&sent).as_deref(), Ok(input));
    }
    is_authentic
}
