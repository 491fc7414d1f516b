use tocsin_mcptt::protection::Rand;

use super::*;
use crate::mikey::Purpose;

const REQUEST: [u8; 16] = *b"\x80\xCC\x00\x03\x11\x22\x33\x44MCPT\x00\x02\x05\x00";

fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

#[test]
fn the_cipher_gives_the_packet_of_rfc_7714() {
    let cipher = Aes128Gcm::new(&std::array::from_fn::<u8, 16, _>(|index| index as u8).into());
    let key = SessionKey { mki: [0; 4], cipher, salt: (*b"Quid pro quo").into() };
    let content = bytes(&format!("4e545031 4e545032 52545020 0000042a 0000e930 4c756e61{}", "deadbeef".repeat(5)));
    let expected = "63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 730d6fda \
                    4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade";
    assert_eq!(key.seal(0x4D61_7273, 0x5D4, &bytes("81c8000d 4d617273 800005d4"), &content), bytes(expected));
}

#[test]
fn a_floor_request_is_the_packet_that_libsrtp_makes() {
    let counted: [u8; 32] = std::array::from_fn(|index| index as u8);
    let key = Key::new([0x21, 0xA2, 0xB3, 0xC4], (*counted.first_chunk().unwrap()).into(), Rand::new(&counted[16..]));
    assert_eq!(*master(&key, 6).unwrap(), bytes("4e38cae7c60b17d2bfc604057be5c19d b799ae262cc73dcc12303f9d"));
    let expected = "80cc0003 11223344 4ec5444f 72995249 d33c43cd 7f1a6dbc ea4a7bcb 64a968f9 80000001 21a2b3c4";
    assert_eq!(Srtcp::starting_at(&[key], 0x1122_3344, 1).protect(&REQUEST), Some(bytes(expected)));
}

#[test]
fn each_packet_is_taken_once_and_only_unchanged() {
    let keys = [Purpose::ClientServer.generate(), Purpose::ClientServer.generate()];
    let (mut client, mut server) = (Srtcp::new(&keys[1..], 0x1122_3344), Srtcp::new(&keys, 1));
    let packets = Vec::from_iter((0..200).map(|_| client.protect(&REQUEST).unwrap()));
    for place in 0..packets[0].len() {
        let mut changed = packets[199].clone();
        changed[place] ^= 0x80;
        assert_eq!(server.open(&changed), Err(Rejected::Unauthentic));
        assert_eq!(server.open(&packets[0][..place]), Err(Rejected::Unauthentic));
    }
    let taken = [1, 0, 1, 0, 150, 23, 22, 23, 199].map(|index| server.open(&packets[index]) == Ok(REQUEST.into()));
    assert_eq!(taken, [true, true, false, false, true, true, false, false, true]);
    assert_eq!(server.open(&REQUEST), Err(Rejected::Unauthentic));
    let own = server.protect(&REQUEST).unwrap();
    assert_eq!(server.open(&own), Err(Rejected::Replayed));
}

#[test]
fn no_index_is_used_twice() {
    let keys = [Purpose::ClientServer.generate(), Purpose::ClientServer.generate()];
    let mut stream = Srtcp::starting_at(&keys, 1, (1 << 31) - 2);
    let mut next_index = |keys: &[Key]| {
        stream.set_keys(keys);
        stream.protect(&REQUEST).map(|packet| packet[packet.len() - 5])
    };
    assert_eq!([next_index(&keys), next_index(&keys[1..]), next_index(&keys)], [Some(0xFE), Some(0xFF), None]);
}

#[test]
fn speech_outlasts_a_wrap_of_its_sequence_numbers_and_has_a_key_for_each_direction() {
    let key = Purpose::PrivateCall.generate();
    let [mut caller, mut callee] = [true, false].map(|has_made_it| Srtp::new(&key, has_made_it).unwrap());
    let packet =
        |sequence: u16| [&[0x80, 97][..], &sequence.to_be_bytes(), &[0, 0, 0, 0, 1, 2, 3, 4], b"speech"].concat();
    let sent = [65_534, 65_535, 0, 1].map(|sequence| caller.protect(&packet(sequence)).unwrap());
    for (index, sequence) in [(0, 65_534), (2, 0), (1, 65_535), (3, 1)] {
        assert_eq!(callee.open(&sent[index]), Ok(packet(sequence)));
    }
    assert_eq!((callee.open(&sent[1]), caller.open(&sent[0])), (Err(Rejected::Replayed), Err(Rejected::Unauthentic)));
    assert_eq!(caller.protect(&packet(0)), None);
}

#[test]
fn no_number_of_senders_makes_speech_repeat_a_nonce() {
    let mut caller = Srtp::new(&Purpose::PrivateCall.generate(), true).unwrap();
    let packet = |ssrc: u32| [&[0x80, 97, 0, 5, 0, 0, 0, 0][..], &ssrc.to_be_bytes(), b"speech"].concat();
    assert_eq!((0..300).filter_map(|ssrc| caller.protect(&packet(ssrc))).count(), 256);
    assert_eq!(caller.protect(&packet(0)), None);
}
