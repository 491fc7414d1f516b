//! The test data of RFC 6507 and RFC 6508, appendix A of each.

use tocsin_sakke::{eccsi, sakke};

const IDENTITY: &[u8] = b"2011-02\0tel:+447700900123\0";

fn number(digits: &str) -> [u8; 32] {
    hex::decode(format!("{digits:0>64}")).unwrap().try_into().unwrap()
}

#[track_caller]
fn starts(bytes: &[u8], digits: &str) {
    assert_eq!(hex::encode_upper(&bytes[..digits.len() / 2]), digits);
}

#[test]
fn eccsi_signs_as_rfc_6507_does_and_refuses_any_change() {
    let kms = eccsi::MasterSecret::new(&number("12345"));
    let (public, (secret, token)) = (kms.public_key(), kms.signing_keys(IDENTITY, &number("23456")));
    starts(&*secret, "23F374AE1F4033F3E9DBDDAAEF20F4CF0B86BBD5A138A5AE9E7E006B34489A0D");
    assert!(eccsi::Signer::new(&public, b"another", &*secret, &token).is_none());
    let signature =
        eccsi::Signer::new(&public, IDENTITY, &*secret, &token).unwrap().sign(b"message\0", &number("34567"));
    starts(&signature, "269D4C8FDEB66A74E4EF8C0D5DCC597DDFE6029C2AFFC4936008CD2CC1045D81");
    starts(&signature[32..], "E09B528D0EF8D6DF1AA3ECBF80110CFCEC9FC68252CEBB679F4134846940CCFD");

    let holds = |signature: &[u8]| eccsi::verify(&public, IDENTITY, b"message\0", signature);
    assert!(holds(&signature) && !holds(&signature[..128]));
    assert!(!eccsi::verify(&public, IDENTITY, b"message", &signature));
    assert!(!eccsi::verify(&public, b"another", b"message\0", &signature));
    assert!(!holds(&[&[0; 64][..], &token].concat()));
    for place in (0..signature.len()).step_by(4) {
        let mut changed = signature;
        changed[place] ^= 1;
        assert!(!holds(&changed), "byte {place}");
    }
}

#[test]
fn sakke_seals_as_rfc_6508_does_and_refuses_any_change() {
    let kms = sakke::MasterSecret::new(&number("AFF429D35F84B110D094803B3595A6E2998BC99F"));
    let (public, secret) = (kms.public_key(), kms.receiver_key(IDENTITY));
    starts(&public, "045958EF1B1679BF09");
    starts(&*secret, "0493AF67E5007BA6E6");
    let key: [u8; 16] = number("123456789ABCDEF0123456789ABCDEF0")[16..].try_into().unwrap();
    let to = |identity| sakke::Addressee::new(&public, identity).unwrap();
    let sealed = to(IDENTITY).seal(&key);
    starts(&sealed, "0444E8AD44AB8592A6");
    starts(&sealed[257..], "89E0BC661AA1E91638E6ACC84E496507");

    assert!(sakke::Receiver::new(to(b"another"), &*secret).is_none());
    let receiver = sakke::Receiver::new(to(IDENTITY), &*secret).unwrap();
    assert_eq!(receiver.open(&sealed).as_deref(), Some(&key));
    let of_order_2 = [&[4][..], &[0; 256], &key].concat();
    for wrong in [&to(b"another").seal(&key), &sealed[1..], &of_order_2, &[]] {
        assert!(receiver.open(wrong).is_none());
    }
    for place in [0, 1, 200, 257, 272] {
        let mut changed = sealed;
        changed[place] ^= 1;
        assert!(receiver.open(&changed).is_none(), "byte {place}");
    }
}
