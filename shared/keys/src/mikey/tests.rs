use sha2::{Digest, Sha256};

use super::*;
use crate::lab::Kms;

const USER: &str = "sip:user@example.org";
const SERVER: &str = "mcptt.example.org";
const NOW: Time = Time(3_599_719_634);
const PERIOD: u64 = 2_592_000;

fn number(digits: &str) -> [u8; 32] {
    hex::decode(format!("{digits:0>64}")).unwrap().try_into().unwrap()
}

/// It has the secrets of RFC 6508 and RFC 6507, and the settings of TS 33.180 F.2.1.2.
fn kms() -> Kms {
    let secrets = ["AFF429D35F84B110D094803B3595A6E2998BC99F", "12345"].map(|digits| number(digits).into());
    Kms::with_secrets("kms.example.org", PERIOD, secrets)
}

fn key() -> Key {
    let bytes: [u8; 32] = std::array::from_fn(|index| index as u8);
    Key::new([0x21, 0xA2, 0xB3, 0xC4], (*bytes.first_chunk().unwrap()).into(), Rand::new(&bytes[16..]))
}

fn upload(hides_identities: bool) -> Vec<u8> {
    let kms = kms();
    let keys = Keys {
        certificates: vec![kms.certificate().clone()],
        sets: vec![kms.key_set(USER, 1388, &number("23456"))],
        ..Keys::default()
    };
    let addressee = Addressee { hides_identities, ..Addressee::new(SERVER, kms.certificate(), NOW).unwrap() };
    addressee.message_with(&key(), USER, &keys, &number("34567")).unwrap()
}

/// By way of their document.
fn servers_keys() -> Keys {
    let mut keys = Keys::default();
    keys.add(Kms::parse(kms().to_xml().as_bytes()).unwrap().document_for(SERVER, 1388..1390).as_bytes()).unwrap();
    keys
}

fn opened(keys: &Keys, message: &[u8], now: Time) -> Result<Key, String> {
    let opened = Message::parse(message).and_then(|message| message.open(Purpose::ClientServer, SERVER, keys, now));
    opened.map_err(|error| error.to_string())
}

#[test]
fn the_uid_is_that_of_the_specification_and_an_upload_is_one_that_wolfssl_opens() {
    let certificate = kms().certificate().clone();
    let uid = certificate.uid(USER, certificate.period_at(NOW));
    assert_eq!(hex::encode(uid), "3a81fb14c3b1d0fe43c9c577104d55a6d81788bfd2f09743c4557746a5a0353b");
    assert_eq!(
        hex::encode(Sha256::digest(upload(false))),
        "df61e58a0dba8141582534e52c89108368562534fba8f096f29bb1863e6ca78b"
    );
}

#[test]
fn an_upload_opens_in_every_form() {
    let (keys, plain, hidden) = (servers_keys(), upload(false), upload(true));
    let folded = BASE64_STANDARD.encode(&plain).as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]);
    for form in [&plain, &hidden, &folded, &[&plain[..], b"\r\n"].concat()] {
        assert_eq!(opened(&keys, form, NOW), Ok(key()));
        let message = Message::parse(form).unwrap();
        assert!(message.is_from(USER, &keys) && !message.is_from(SERVER, &keys));
    }
    assert!(lacks(&hidden, USER));

    // Each kind of map, with a policy and an extension before the time.
    let signer = kms().key_set(USER, 1388, &number("1")).signer(kms().certificate()).unwrap();
    for map in [
        &[2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0][..],
        &[1, 2, 6, 0, 0x81, 0, 0, 2, 9, 9, 4, 1, 2, 3, 4],
    ] {
        let further = [payload::EXTENSION, 0, 0, 0, 3, 0, 1, 6, payload::TIME, 7, 0, 2, 0x43, 0];
        let signed =
            [&START[..], &[payload::POLICY], &plain[3..8], map, &further, &plain[10..plain.len() - 129]].concat();
        assert_eq!(opened(&keys, &[&signed[..], &signer.sign(&signed, &number("2"))].concat(), NOW), Ok(key()));
    }
}

fn lacks(bytes: &[u8], text: &str) -> bool {
    !bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn a_message_that_is_changed_old_or_for_another_is_refused_with_the_cause() {
    let (keys, message) = (servers_keys(), upload(false));
    for place in (0..message.len()).step_by(7) {
        let mut changed = message.clone();
        changed[place] ^= 1;
        assert!(
            opened(&keys, &changed, NOW).is_err() && opened(&keys, &message[..place], NOW).is_err(),
            "byte {place}"
        );
    }
    assert_eq!(opened(&keys, &message, Time(NOW.0 + PERIOD)), Ok(key()));
    for now in [NOW.0 + PERIOD + 1, NOW.0 - CLOCKS_MAY_DIFFER - 1] {
        assert_eq!(opened(&keys, &message, Time(now)), Err("its time is too far from ours".into()));
    }
    let read = Message::parse(&message).unwrap();
    let cause = |purpose, own, keys: &Keys| read.open(purpose, own, keys, NOW).unwrap_err().to_string();
    assert!(cause(Purpose::PrivateCall, SERVER, &keys).contains("purpose"));
    assert!(cause(Purpose::ClientServer, USER, &kms().keys_for(USER, 1388..1389)).contains("not for"));
    assert!(cause(Purpose::ClientServer, SERVER, &kms().keys_for(SERVER, 1389..1390)).contains("no keys"));
    let namesake = Kms::generate("kms.example.org", PERIOD).keys_for(SERVER, 1388..1389);
    assert!(cause(Purpose::ClientServer, SERVER, &namesake).contains("signature"));
}

#[test]
fn keys_last_until_their_first_gap_and_a_faulty_document_is_named() {
    let mut keys = servers_keys();
    keys.add(kms().document_for(SERVER, 1391..1392).as_bytes()).unwrap();
    assert_eq!([SERVER, USER].map(|uri| keys.seconds_left(uri, NOW)), [1390 * PERIOD - NOW.0, 0]);

    let good = kms().document_for(SERVER, 1388..1389);
    for (from, to, cause) in [
        ("<UserIdFormat>2", "<UserIdFormat>1", "UserIdFormat"),
        ("<UserKeyPeriod>2592000", "<UserKeyPeriod>0", "is 0"),
        ("<UserDecryptKey>04", "<UserDecryptKey>", "257 bytes"),
        ("</UserDecryptKey>", "<CipherValue/></UserDecryptKey>", "transport key"),
        ("<KmsMessage>", "<KmsError><ErrorCode>404</ErrorCode></KmsError><KmsMessage>", "404"),
        ("</KmsKeySet>", "<Revoked>true</Revoked></KmsKeySet>", "no keys"),
        ("<UserDecryptKey>04", "<UserDecryptKey>05", "do not fit"),
    ] {
        let mut keys = Keys::default();
        let error = keys.add(good.replace(from, to).as_bytes()).and_then(|()| keys.prepare(SERVER, NOW)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn what_one_document_revokes_is_not_used_although_another_has_it() {
    let good = kms().document_for(SERVER, 1388..1389);
    for end in ["</KmsCertificate>", "</KmsKeySet>"] {
        let revoking = good.replace(end, &format!("<Revoked>true</Revoked>{end}"));
        for documents in [[&good, &revoking], [&revoking, &good]] {
            let mut keys = Keys::default();
            documents.into_iter().for_each(|it| keys.add(it.as_bytes()).unwrap());
            assert!(opened(&keys, &upload(false), NOW).is_err(), "{end}");
            assert_eq!(keys.seconds_left(SERVER, NOW), 0);
        }
    }
}

#[test]
fn the_keys_of_a_kms_with_new_secrets_replace_its_old_ones_and_keys_that_do_not_fit_count_as_none() {
    let mut keys = Kms::generate("kms.example.org", PERIOD).keys_for(SERVER, 1388..1389);
    keys.add(kms().document_for(SERVER, 1388..1389).as_bytes()).unwrap();
    assert_eq!(opened(&keys, &upload(false), NOW), Ok(key()));

    keys.add(Kms::generate("kms.example.org", PERIOD).document_for(USER, 1388..1389).as_bytes()).unwrap();
    assert!(keys.prepare(SERVER, NOW).unwrap_err().to_string().contains("do not fit"));
    assert_eq!(keys.seconds_left(SERVER, NOW), 0);
}

#[test]
fn a_private_calls_key_is_taken_for_an_hour() {
    let (key, kms) = (Purpose::PrivateCall.generate(), kms());
    let addressee = Addressee::new(SERVER, kms.certificate(), NOW).unwrap();
    let message = Message::parse(&addressee.message(&key, USER, &kms.keys_for(USER, 1388..1389)).unwrap()).unwrap();
    let keys = servers_keys();
    let opened_after = |seconds| message.open(Purpose::PrivateCall, SERVER, &keys, Time(NOW.0 + seconds)).ok();
    assert_eq!([3600, 3601].map(opened_after), [Some(key), None]);
}
