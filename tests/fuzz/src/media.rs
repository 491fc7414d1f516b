//! Session descriptions, floor control packets and speech.

use tocsin_client::Speech;
use tocsin_mcptt::floor::Message;
use tocsin_mcptt::sdp::Description;

pub fn description(input: &[u8]) -> bool {
    let Ok(offer) = Description::parse(input) else { return false };
    for format in [true, false].into_iter().filter_map(|octet_aligned| offer.format(octet_aligned)) {
        let answer = offer.answer(([192, 0, 2, 1], 20_000).into(), 20_001, format.clone());
        let again = Description::parse(answer.to_sdp(1, 1).as_bytes()).expect("an answer can be read");
        assert_eq!((again.audio, again.floor.is_some()), (answer.audio, answer.floor.is_some()));
    }
    true
}

pub fn packet(input: &[u8]) -> bool {
    let messages = Message::parse_all(input).unwrap_or_default();
    for message in &messages {
        assert_eq!(Message::parse_all(&message.to_bytes()).ok(), Some(vec![message.clone()]));
    }
    let file = Speech::from_file(input).ok();
    let heard = [true, false].map(|octet_aligned| {
        let mut speech = Speech::default();
        speech.push_payload(input, octet_aligned).then_some(speech)
    });
    for speech in heard.iter().chain([&file]).flatten() {
        for octet_aligned in [true, false] {
            let mut again = Speech::default();
            assert!(speech.payloads(octet_aligned).all(|payload| again.push_payload(&payload, octet_aligned)));
            assert_eq!(again.duration(), speech.duration());
        }
    }
    !messages.is_empty() || file.is_some()
}
