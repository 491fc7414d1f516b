//! A TCP stream: its framing, each message, and what is read from the header fields and the body.

use bytes::Bytes;
use tocsin_mcptt::feature;
use tocsin_sip::{Dialog, Frame, Framer, Headers, Message, Request, multipart, parse};

use crate::digest;

const LIMIT: usize = 4096;

pub fn stream(input: &[u8]) -> bool {
    let messages = framed(input, usize::MAX);
    // A head that never ends is given up at the limit, and so sooner in small pieces.
    if input.len() <= LIMIT {
        assert_eq!(messages, framed(input, 1 + input.len() % 13), "it matters how the stream is cut");
    }
    messages.into_iter().filter(|raw| message(raw.clone())).count() > 0
}

fn framed(input: &[u8], piece: usize) -> Vec<Bytes> {
    let (mut framer, mut messages) = (Framer::new(LIMIT), Vec::new());
    for piece in input.chunks(piece) {
        framer.buffer.extend_from_slice(piece);
        while let Some(frame) = framer.next_frame() {
            match frame {
                Frame::Message(raw) => messages.push(raw.freeze()),
                Frame::Lost(_) => return messages,
                Frame::Ping | Frame::TooLarge(_) => {}
            }
        }
    }
    messages
}

fn message(raw: Bytes) -> bool {
    let (dialog, parts) = match parse(raw) {
        Ok(Message::Request(request)) => {
            fields(&request.headers);
            (Dialog::answering(&request, "tag"), request.parts())
        }
        Ok(Message::Response(response)) => {
            fields(&response.headers);
            digest::answer(&Request::new("REGISTER", "sip:a", "sip:b", "sip:b"), &response, "user", "password");
            response.warning();
            (Dialog::answered(&response), response.parts())
        }
        Err(_) => return false,
    };
    let _ = (dialog.request("BYE", 2), dialog.next_hop(None));
    let parts = parts.unwrap_or_default();
    parts.iter().for_each(|part| drop(multipart::unpack_request(&part.content)));
    if let Some((content_type, body)) = multipart::pack(&parts).filter(|_| parts.len() > 1) {
        let again = multipart::unpack(Some(&content_type), &body).expect("what is packed can be unpacked");
        assert!(again.iter().map(|part| &part.content).eq(parts.iter().map(|part| &part.content)));
    }
    true
}

fn fields(headers: &Headers) {
    for name in ["Contact", "Record-Route", "P-Asserted-Identity"] {
        headers.addresses(name).iter().for_each(|address| drop(address.to_route()));
    }
    let _ = (headers.cseq(), feature::accepts_icsi(headers.all("Accept-Contact")));
    feature::accepts_mcptt(headers.all("Accept-Contact"));
}
