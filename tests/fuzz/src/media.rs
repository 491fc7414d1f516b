//! Session descriptions, floor control packets, RTCP and speech.

use tocsin_client::Speech;
use tocsin_mcptt::floor::Message;
use tocsin_mcptt::sdp::{self, Description};

pub fn description(input: &[u8]) -> bool {
    let Ok((offer, security)) = Description::parse_with_security(input) else { return false };
    let (audio, floor) = (([192, 0, 2, 2], 30_000).into(), ([192, 0, 2, 2], 30_002).into());
    // It may have grown beyond the limit.
    if let Ok((moved, _)) =
        Description::parse_with_security(&sdp::readdressed(input, audio, floor).expect("it has been read"))
    {
        assert_eq!((moved.audio, moved.floor.map(|it| it.address)), (audio, offer.floor.as_ref().map(|_| floor)));
    }
    for format in [true, false].into_iter().filter_map(|octet_aligned| offer.format(octet_aligned)) {
        let answer = offer.answer(([192, 0, 2, 1], 20_000).into(), 20_001, format.clone());
        let (again, _) = Description::parse_with_security(answer.to_sdp_with(&security, 1, 1).as_bytes())
            .expect("an answer can be read");
        assert_eq!((again.audio, again.floor.is_some()), (answer.audio, answer.floor.is_some()));
    }
    true
}

pub fn packet(input: &[u8]) -> bool {
    let messages = Message::parse_all(input).unwrap_or_default();
    for message in &messages {
        assert_eq!(Message::parse_all(&message.to_bytes()).ok(), Some(vec![message.clone()]));
    }
    let (mut reports, now) = (tocsin_media::Reports::default(), std::time::Instant::now());
    for packet in input.as_chunks::<10>().0 {
        let [ssrc, timestamp] = [0, 4].map(|at| u32::from_be_bytes(std::array::from_fn(|index| packet[at + index])));
        reports.on_rtp(ssrc, u16::from_be_bytes([packet[8], packet[9]]), timestamp, now);
    }
    reports.on_rtcp(input, now);
    let report = reports.next(now);
    assert!(reports.on_rtcp(&report, now));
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
