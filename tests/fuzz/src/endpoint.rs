//! A datagram to a live endpoint, which also reads the Via, finds the transaction and writes a response.

use std::cell::RefCell;
use std::net::UdpSocket;

use tocsin_sip::{Config, Endpoint, Incoming, Response};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::Receiver;

/// Responses go to any port that a Via names, so the sender has a loopback address to itself.
const SENDER: &str = "127.70.70.70:0";
const MARKER: &str = "the-input-has-been-read";

struct Listener {
    sender: UdpSocket,
    requests: Receiver<Incoming>,
    sent: u32,
    _endpoint: Endpoint,
    runtime: Runtime,
}

impl Listener {
    fn new() -> std::io::Result<Self> {
        let (runtime, sender) = (Builder::new_current_thread().enable_all().build()?, UdpSocket::bind(SENDER)?);
        let (endpoint, requests) =
            runtime.block_on(async { Endpoint::bind(Config::new(([127, 0, 0, 1], 0).into())) })?;
        sender.connect(endpoint.local_address())?;
        Ok(Self { sender, requests, sent: 0, _endpoint: endpoint, runtime })
    }
}

pub fn datagram(input: &[u8]) -> bool {
    thread_local!(static LISTENER: RefCell<Listener> = RefCell::new(Listener::new().expect("sockets on loopback")));
    LISTENER.with_borrow_mut(|Listener { sender, requests, sent, runtime, .. }| {
        *sent += 1;
        let marker = format!(
            "ACK sip:a SIP/2.0\r\nVia: SIP/2.0/UDP a;branch=z9hG4bK\r\nMax-Forwards: 1\r\nFrom: <sip:a>;tag=a\r\n\
             To: <sip:a>\r\nCall-ID: {MARKER}\r\nCSeq: {sent} ACK\r\n\r\n"
        );
        [input, marker.as_bytes()].iter().for_each(|datagram| drop(sender.send(datagram)));
        let mut is_accepted = false;
        while let Some(Incoming { request, mut responder }) = runtime.block_on(requests.recv())
            && (request.headers.get("Call-ID"), request.headers.cseq()) != (Some(MARKER), Some((*sent, "ACK")))
        {
            let _context = runtime.enter();
            responder.set_tag("tag");
            responder.respond(&Response::new(200));
            is_accepted = true;
        }
        is_accepted
    })
}
