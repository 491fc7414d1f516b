use proptest::prelude::*;
use tocsin_sip::{Hop, Message, Response, parse};

const TORTUOUS: &str = "MESSAGE sip:a;b=c%40d@example.org;x SIP/2.0\r\n\
    v  : SIP / 2.0\r\n / UDP  host.example.org ; branch = z9hG4bK1\r\n\
    TO :\r\n sip:a@example.org ; tag = 1\r\n\
    f: \"Q \\\"x\\\", y\"<sip:b@example.org>;tag=2\r\n\
    i: a`b<c>@d\r\n\
    cseq: 007\r\n\tMESSAGE\r\n\
    X-Unknown:\r\n\
    l: 2\r\n\r\nhi and more";

#[test]
fn compact_folded_and_oddly_spaced_headers_are_read() {
    let Ok(Message::Request(request)) = parse(TORTUOUS.into()) else { panic!("not a request") };
    assert_eq!((request.headers.cseq(), request.headers.get("call-id")), (Some((7, "MESSAGE")), Some("a`b<c>@d")));
    assert_eq!(request.headers.address("To").unwrap().parameter("TAG"), Some("1"));
    assert_eq!(request.headers.address("From").unwrap().uri, "sip:b@example.org");
    assert_eq!(request.body, "hi");
}

#[test]
fn a_cause_cannot_break_out_of_the_reason_phrase() {
    assert_eq!(Response::new(400).because("<a>\r\nX: \"é\"").reason, "Bad Request: (a)??X: '?'");
}

#[test]
fn an_unusable_next_hop_is_refused_with_its_cause() {
    for (uri, cause) in [
        ("sips:a.example;transport=udp", "TLS"),
        ("sip:a.example;transport=sctp", "neither"),
        ("a.example:5060", "sip:"),
    ] {
        assert!(Hop::proxy(uri).unwrap_err().to_string().contains(cause));
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_damaged_request_is_read_or_gets_a_status(at in 0..TORTUOUS.len(), byte: u8) {
        let mut damaged = TORTUOUS.as_bytes().to_vec();
        damaged[at] = byte;
        if let Err(malformed) = parse(damaged.into()) {
            prop_assert!([400, 505].contains(&malformed.status) && !malformed.cause.is_empty());
        }
    }
}
