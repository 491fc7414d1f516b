use tocsin_mcptt::floor::{Kind, Malformed, Message};
use tocsin_mcptt::sdp::{Description, Format};

const OFFER: &str = "v=0\nc=IN IP4 192.0.2.1\nm=video 4004 RTP/AVP 31\nm=audio 4000 RTP/AVP 0 99\n\
    a=rtpmap:99 amr-wb/16000\na=fmtp:99 mode-set=0,2; octet-align=1\n\
    m=application 4002 udp MCPTT\na=fmtp:MCPTT mc_priority=5;mc_unknown\n";

#[test]
fn an_answer_keeps_the_offers_lines_and_only_its_floor_parameters() {
    let offer = Description::parse(OFFER.as_bytes()).unwrap();
    assert_eq!(offer.formats, [Format { payload_type: 99, octet_aligned: true, modes: 0b101 }]);
    let answer = offer.answer("192.0.2.2:5000".parse().unwrap(), 5002, offer.formats[0].clone());
    let text = answer.to_sdp(1, 1);
    let streams: Vec<&str> = text.lines().filter(|line| line.starts_with("m=")).collect();
    assert_eq!(streams, ["m=video 0 RTP/AVP 31", "m=audio 5000 RTP/AVP 99", "m=application 5002 udp MCPTT"]);
    assert!(text.ends_with("a=fmtp:MCPTT mc_priority=5\r\n"));
    assert_eq!(Description::parse(text.as_bytes()), Ok(answer));
}

#[test]
fn an_unusable_offer_is_refused_with_its_cause() {
    for (old, new, cause) in
        [("amr-wb", "AMR", "AMR-WB"), ("octet-align", "crc", "AMR-WB"), ("192.0.2.1", "224.0.0.1", "unicast")]
    {
        assert!(
            Description::parse(OFFER.replace(old, new).as_bytes()).unwrap_err().to_string().contains(cause),
            "{new}"
        );
    }
}

#[test]
fn a_floor_message_is_read_back_for_any_padding_and_refused_when_cut_short() {
    for length in 1..=4 {
        let mut taken = Message::new(Kind::Taken, 7);
        (taken.granted_party, taken.sequence, taken.granted_ssrc) = (Some("a".repeat(length)), Some(9), Some(8));
        let packet = taken.to_bytes();
        assert_eq!(Message::parse_all(&packet), Ok(vec![taken.clone()]));
        assert!((1..packet.len()).all(|size| Message::parse_all(&packet[..size]) == Err(Malformed)));
        // No damage to one octet makes the parser panic, or see more than one message.
        for (index, octet) in (0..packet.len()).flat_map(|index| (0..=255).map(move |octet| (index, octet))) {
            let mut damaged = packet.clone();
            damaged[index] = octet;
            assert!(Message::parse_all(&damaged).unwrap_or_default().len() <= 1);
        }
    }
}
