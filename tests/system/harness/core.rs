//! A stand-in for the SIP core, on bare sockets. It answers for every client.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread::spawn;

use parking_lot::Mutex;
use tocsin_mcptt::location::Purpose;
use tocsin_mcptt::{Info, Location, McpttId, Position};
use tocsin_sip::{Message, Request, Response};

use super::{bodies, fits, free_port, public, until};

/// What a client does with a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Behaviour {
    Answers(u16),
    Silent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wire {
    Udp,
    Tcp,
}

type Reply = Arc<dyn Fn(&[u8]) + Send + Sync>;

/// A request from the edge.
#[derive(Clone)]
pub struct Received {
    pub request: Request,
    pub raw: Vec<u8>,
    pub wire: Wire,
    reply: Reply,
}

impl Received {
    pub fn info(&self) -> Info {
        bodies(&self.request.parts().unwrap()).info.unwrap_or_default()
    }

    pub fn position(&self) -> Option<Position> {
        bodies(&self.request.parts().unwrap()).location?.position()
    }

    pub fn listed(&self) -> Vec<McpttId> {
        bodies(&self.request.parts().unwrap()).list.unwrap().users()
    }

    pub fn header(&self, name: &str) -> &str {
        self.request.headers.get(name).unwrap_or_default()
    }

    pub fn answer(&self, status: u16) {
        self.answer_with(status, "", "");
    }

    /// `headers` are whole lines.
    pub fn answer_with(&self, status: u16, headers: &str, body: &str) {
        let mut text = format!("SIP/2.0 {status} Whatever\r\n");
        for name in ["Via", "From", "Call-ID", "CSeq", "To"] {
            let tag = if name == "To" && self.request.headers.tag("To").is_none() { ";tag=client" } else { "" };
            text += &format!("{name}: {}{tag}\r\n", self.header(name));
        }
        (self.reply)(format!("{text}{headers}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes());
    }

    fn is_for(&self, party: &str) -> bool {
        self.request.headers.address("To").unwrap().uri == party
    }
}

#[derive(Default)]
struct Log {
    behaviours: HashMap<String, Behaviour>,
    /// Accepted, and not yet taken by the test. Retransmissions are left out.
    inbox: Vec<Received>,
    /// The server's location Configuration and Request messages, which are kept apart.
    about_location: Vec<Received>,
    /// Refused or ignored, with retransmissions.
    missed: Vec<Received>,
    /// The final status for each Via.
    answered: HashMap<String, u16>,
    responses: Vec<Response>,
    everything: Vec<(Wire, Vec<u8>)>,
}

pub struct Core {
    pub address: SocketAddr,
    pub edge: SocketAddr,
    udp: Arc<UdpSocket>,
    log: Arc<Mutex<Log>>,
}

impl Core {
    pub fn listen(host: &str, has_tcp: bool) -> Self {
        Self::listen_at(format!("{host}:{}", free_port()).parse().unwrap(), has_tcp)
    }

    pub fn listen_at(address: SocketAddr, has_tcp: bool) -> Self {
        let core =
            Self { address, edge: address, udp: Arc::new(UdpSocket::bind(address).unwrap()), log: Arc::default() };
        let (udp, log) = (core.udp.clone(), core.log.clone());
        spawn(move || {
            let mut buffer = vec![0; 65_536];
            while let Ok((size, peer)) = udp.recv_from(&mut buffer) {
                let udp = udp.clone();
                take(&log, buffer[..size].to_vec(), Wire::Udp, Arc::new(move |bytes| drop(udp.send_to(bytes, peer))));
            }
        });
        if has_tcp {
            let (listener, log) = (TcpListener::bind(address).unwrap(), core.log.clone());
            spawn(move || listener.incoming().flatten().for_each(|stream| read_stream(log.clone(), &stream)));
        }
        core
    }

    pub fn behave(&self, party: &str, behaviour: Behaviour) {
        self.log.lock().behaviours.insert(public(party), behaviour);
    }

    /// The request as bytes, with a new branch.
    pub fn write(&self, request: &Request, wire: Wire) -> Vec<u8> {
        let (transport, branch) = (format!("{wire:?}").to_uppercase(), tocsin_sip::token());
        let mut head = format!("{} {} SIP/2.0\r\n", request.method, request.uri);
        head += &format!("Via: SIP/2.0/{transport} {};branch=z9hG4bK{branch};rport\r\n", self.address);
        request.headers.iter().for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
        [format!("{head}Content-Length: {}\r\n\r\n", request.body.len()).as_bytes(), &request.body].concat()
    }

    /// A new connection to the edge, whose responses are collected.
    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.edge).unwrap();
        read_stream(self.log.clone(), &stream);
        stream
    }

    pub fn send(&self, raw: &[u8], wire: Wire) {
        match wire {
            Wire::Udp => drop(self.udp.send_to(raw, self.edge).unwrap()),
            Wire::Tcp => self.connect().write_all(raw).unwrap(),
        }
    }

    /// Takes the next final response to a request.
    #[track_caller]
    pub fn response(&self, request: &Request) -> Response {
        let is_it = |response: &Response| {
            response.status >= 200
                && ["Call-ID", "CSeq"].iter().all(|name| response.headers.get(name) == request.headers.get(name))
        };
        until("the response comes", || {
            let responses = &mut self.log.lock().responses;
            Some(responses.remove(responses.iter().position(is_it)?))
        })
    }

    /// Waits for a provisional response to a request.
    #[track_caller]
    pub fn progress(&self, request: &Request, status: u16) {
        let is_it = |it: &Response| it.status == status && it.headers.get("Call-ID") == request.headers.get("Call-ID");
        until(&format!("a {status} comes"), || self.log.lock().responses.iter().any(is_it).then_some(()));
    }

    #[track_caller]
    pub fn exchange(&self, request: &Request) -> Response {
        self.exchange_over(request, Wire::Tcp)
    }

    #[track_caller]
    pub fn exchange_over(&self, request: &Request, wire: Wire) -> Response {
        self.send(&self.write(request, wire), wire);
        self.response(request)
    }

    #[track_caller]
    pub fn take(&self, party: &str, method: &str, pattern: &Info) -> Received {
        let is_it = |one: &Received| one.is_for(party) && one.request.method == method && fits(&one.info(), pattern);
        until(&format!("{party} gets a {method} with {pattern:?}"), || {
            let inbox = &mut self.log.lock().inbox;
            Some(inbox.remove(inbox.iter().position(is_it)?))
        })
    }

    /// Takes the next location Configuration or Request for a user.
    #[track_caller]
    pub fn about_location(&self, name: &str) -> Location {
        until(&format!("{name} is asked about location"), || {
            let asked = &mut self.log.lock().about_location;
            bodies(&asked.remove(asked.iter().position(|one| one.is_for(&public(name)))?).request.parts().unwrap())
                .location
        })
    }

    pub fn accepted(&self) -> Vec<Received> {
        self.log.lock().inbox.clone()
    }

    pub fn inbox(&self, party: &str) -> Vec<Received> {
        self.log.lock().inbox.iter().filter(|one| one.is_for(party)).cloned().collect()
    }

    /// What a party has refused or ignored, once there are at least so many.
    #[track_caller]
    pub fn missed(&self, party: &str, at_least: usize) -> Vec<Received> {
        until(&format!("{party} has missed {at_least}"), || {
            let missed: Vec<_> =
                self.log.lock().missed.iter().filter(|one| one.is_for(&public(party))).cloned().collect();
            (missed.len() >= at_least).then_some(missed)
        })
    }

    /// Every message that the edge has sent.
    pub fn everything(&self) -> Vec<(Wire, Vec<u8>)> {
        self.log.lock().everything.clone()
    }
}

fn read_stream(log: Arc<Mutex<Log>>, stream: &TcpStream) {
    stream.set_nodelay(true).unwrap();
    let (mut reader, writer) = (BufReader::new(stream.try_clone().unwrap()), Mutex::new(stream.try_clone().unwrap()));
    let reply: Reply = Arc::new(move |bytes| drop(writer.lock().write_all(bytes)));
    spawn(move || {
        let mut head = String::new();
        while reader.read_line(&mut head).is_ok_and(|size| size > 0) {
            if head == "\r\n" {
                head.clear();
            } else if head.ends_with("\r\n\r\n") {
                let length =
                    head.lines().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap().parse().unwrap();
                let mut raw = std::mem::take(&mut head).into_bytes();
                if reader.by_ref().take(length).read_to_end(&mut raw).is_ok_and(|size| size as u64 == length) {
                    take(&log, raw, Wire::Tcp, reply.clone());
                }
            }
        }
    });
}

fn take(log: &Mutex<Log>, raw: Vec<u8>, wire: Wire, reply: Reply) {
    let mut log = log.lock();
    log.everything.push((wire, raw.clone()));
    let received = match tocsin_sip::parse(raw.clone().into()).unwrap() {
        Message::Response(response) => return log.responses.push(response),
        Message::Request(request) => Received { request, raw, wire, reply },
    };
    // An INVITE rings until the test answers it.
    if matches!(received.request.method.as_str(), "INVITE" | "ACK") {
        if received.request.method == "INVITE" {
            received.answer(100);
        }
        return log.inbox.push(received);
    }
    let via = received.header("Via").to_owned();
    if let Some(status) = log.answered.get(&via) {
        return received.answer(*status);
    }
    if bodies(&received.request.parts().unwrap()).location.is_some_and(|body| body.purpose() != Purpose::Report) {
        received.answer(200);
        return log.about_location.push(received);
    }
    let party = received.request.headers.address("To").unwrap().uri;
    let behaviour = log.behaviours.get(&party).copied().unwrap_or(Behaviour::Answers(200));
    if let Behaviour::Answers(status) = behaviour {
        received.answer(status);
        log.answered.extend((status >= 200).then_some((via, status)));
    }
    if behaviour == Behaviour::Answers(200) { &mut log.inbox } else { &mut log.missed }.push(received);
}
