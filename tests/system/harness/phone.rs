//! One client's side of a call: its dialog, through the stand-in core, and its two media sockets.

use std::cell::{Cell, RefCell};
use std::net::UdpSocket;

use serde_json::{Value, json};
use tocsin_mcptt::floor::{Kind, Message};
use tocsin_mcptt::sdp::{self, Description, FloorControl, Format, Security};
use tocsin_mcptt::{Info, ResourceList, resource_list};
use tocsin_sip::{Dialog, Part, Request, Response};

use super::*;

pub struct Phone<'a> {
    core: &'a Core,
    name: String,
    pub audio: UdpSocket,
    pub control: UdpSocket,
    /// RTCP goes to the port above that for speech, which must be no other phone's.
    _reports: UdpSocket,
    /// What its SDP says.
    pub own: Description,
    pub security: Security,
    pub dialog: RefCell<Dialog>,
    sequence: Cell<u32>,
    /// Every floor control datagram that it has sent or taken.
    pub log: RefCell<Vec<Vec<u8>>>,
}

pub fn rtp(payload_type: u8, sequence: u8) -> Vec<u8> {
    vec![0x80, payload_type, 0, sequence, 0, 0, 0, sequence, 1, 2, 3, 4, 0xF0, 0x7C, sequence]
}

impl Scene {
    /// The usual cast, with every call allowed, and with `service` added to the service's settings.
    pub fn calls(service: Value) -> Self {
        Self::calls_in(&Self::calls_directory(service))
    }

    pub fn calls_directory(service: Value) -> Value {
        let mut directory = directory();
        directory["service"]["adhoc_calls"] = true.into();
        directory["service"].as_object_mut().unwrap().extend(service.as_object().unwrap().clone());
        directory["groups"][0]["allow"] = json!(["emergency-alert", "emergency-call", "imminent-peril-call"]);
        directory
    }

    pub fn calls_in(directory: &Value) -> Self {
        let mut scene = Self::with(";transport=tcp", directory, &[]);
        scene.stack.start(&["determination", "media"]);
        scene
    }

    pub fn phones<const N: usize>(&self, names: [&str; N]) -> [Phone<'_>; N] {
        names.map(|name| Phone::new(&self.core, name))
    }

    /// The sum of a media metric's series whose line holds this text.
    pub fn media_metric(&self, name: &str, holding: &str) -> usize {
        let text = self.stack.http("media", "/metrics").1;
        let lines = text.lines().filter(|line| line.starts_with(name) && line.contains(holding));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum()
    }

    #[track_caller]
    pub fn has_legs(&self, count: usize) {
        let is_so = || self.stack.count("call_legs WHERE user_id IS NOT NULL") == count;
        until(&format!("{count} are in calls"), || is_so().then_some(()));
    }

    /// The edge acknowledges a phone's 200 before that is stored.
    #[track_caller]
    pub fn answers_are_stored(&self) {
        let waiting = r#"calls WHERE state LIKE '%"sent":{%'"#;
        until("the answers are stored", || (self.stack.count(waiting) == 0).then_some(()));
    }

    #[track_caller]
    pub fn no_call_is_left(&self) {
        until("no row is left", || (self.stack.count("calls") + self.stack.count("call_legs") == 0).then_some(()));
        until("no port is left", || (self.media_metric("tocsin_media_legs", "") == 0).then_some(()));
    }
}

impl<'a> Phone<'a> {
    pub fn new(core: &'a Core, name: &str) -> Self {
        let bind = |port| UdpSocket::bind(("127.0.0.1", port)).ok();
        let (audio, _reports, control) = until("two ports in a row are free", || {
            let audio = bind(0)?;
            let reports = bind(audio.local_addr().unwrap().port().checked_add(1)?)?;
            Some((audio, reports, bind(0)?))
        });
        [&audio, &control].iter().for_each(|socket| socket.set_read_timeout(Some(PATIENCE)).unwrap());
        let floor = FloorControl {
            address: control.local_addr().unwrap(),
            queueing: true,
            priority: None,
            implicit_request: false,
        };
        let format = Format { payload_type: 97, octet_aligned: true, modes: 0 };
        let own = Description::new(audio.local_addr().unwrap(), format, Some(floor));
        Self {
            core,
            name: name.into(),
            audio,
            control,
            _reports,
            own,
            security: Security::default(),
            dialog: Default::default(),
            sequence: 1.into(),
            log: Default::default(),
        }
    }

    pub fn list(names: &[&str]) -> Part {
        Part::new(
            resource_list::CONTENT_TYPE,
            ResourceList::of(&names.iter().map(|name| id(name)).collect::<Vec<_>>()).to_xml(),
        )
    }

    fn contact(&self) -> String {
        format!("<sip:phone@{}>", self.core.address)
    }

    pub fn with_offer(&self, request: Request, info: &Info, more: &[Part]) -> Request {
        let parts =
            [&[Part::new(sdp::CONTENT_TYPE, self.own.to_sdp_with(&self.security, 1, 1)), info_part(info)], more]
                .concat();
        request.with_header("Contact", self.contact()).with_parts(&parts)
    }

    pub fn invite_to(&self, to: &str, info: Info, more: &[Part]) -> Request {
        self.with_offer(request("INVITE", to, &self.name, &[]), &info, more)
    }

    pub fn invite(&self, info: Info, more: &[Part]) -> Request {
        self.invite_to(PARTICIPATING, info, more)
    }

    pub fn send(&self, request: Request) -> Request {
        self.core.send(&self.core.write(&request, Wire::Tcp), Wire::Tcp);
        request
    }

    pub fn dials(&self, info: Info, more: &[Part]) -> Request {
        self.send(self.invite(info, more))
    }

    /// Takes the final response to an INVITE, and acknowledges it.
    #[track_caller]
    pub fn outcome(&self, invite: &Request) -> Response {
        let response = self.core.response(invite);
        let dialog = Dialog::answered(&response);
        if response.is_success() {
            self.connect(&response.parts().unwrap());
            self.send(dialog.request("ACK", invite.headers.cseq().unwrap().0));
            if invite.headers.tag("To").is_none() {
                self.dialog.replace(dialog);
            }
        }
        response
    }

    #[track_caller]
    pub fn tries(&self, info: Info, more: &[Part]) -> Response {
        self.outcome(&self.dials(info, more))
    }

    /// Calls, and the others answer. Gives the 200.
    #[track_caller]
    pub fn calls(&self, info: Info, more: &[Part], others: &[&Phone]) -> Response {
        let invite = self.dials(info, more);
        others.iter().for_each(|other| drop(other.answers(Info::new())));
        let response = self.outcome(&invite);
        response.is_ok();
        // Each is told of the floor once the media service has them.
        others
            .iter()
            .chain([&self])
            .filter(|phone| phone.own.floor.is_some())
            .for_each(|phone| _ = phone.control.peek(&mut [0]).unwrap());
        response
    }

    fn connect(&self, parts: &[Part]) {
        let server = bodies(parts).any_sdp.unwrap().unwrap().0;
        self.audio.connect(server.audio).unwrap();
        assert!(server.floor.is_some() || self.own.floor.is_none());
        server.floor.iter().for_each(|floor| self.control.connect(floor.address).unwrap());
    }

    #[track_caller]
    pub fn gets(&self, method: &str, pattern: Info) -> Received {
        self.core.take(&public(&self.name), method, &pattern)
    }

    #[track_caller]
    pub fn rings(&self) -> Received {
        self.gets("INVITE", Info::new())
    }

    #[track_caller]
    pub fn answers(&self, pattern: Info) -> Received {
        let invite = self.gets("INVITE", pattern);
        self.accepts(&invite);
        invite
    }

    #[track_caller]
    pub fn accepts(&self, invite: &Received) {
        self.accepts_with(invite, "");
    }

    #[track_caller]
    pub fn accepts_with(&self, invite: &Received, headers: &str) -> Received {
        self.connect(&invite.request.parts().unwrap());
        if invite.request.headers.tag("To").is_none() {
            self.dialog.replace(Dialog::answering(&invite.request, "client"));
        }
        let headers = format!("{headers}Contact: {}\r\nContent-Type: application/sdp\r\n", self.contact());
        invite.answer_with(200, &headers, &self.own.to_sdp_with(&self.security, 1, 1));
        self.gets("ACK", Info::new())
    }

    pub fn request(&self, method: &str) -> Request {
        self.dialog.borrow().request(method, self.sequence.replace(self.sequence.get() + 1) + 1)
    }

    #[track_caller]
    pub fn reinvites(&self, info: Info, more: &[Part]) -> Response {
        self.outcome(&self.send(self.with_offer(self.request("INVITE"), &info, more)))
    }

    #[track_caller]
    pub fn leaves(&self) {
        self.core.exchange(&self.request("BYE")).is_ok();
    }

    #[track_caller]
    pub fn releases(&self) {
        self.core
            .exchange(&self.request("BYE").with_header("Reason", "SIP;cause=200;text=\"User requested release\""))
            .is_ok();
    }

    #[track_caller]
    pub fn is_hung_up_on(&self) -> Received {
        self.gets("BYE", Info::new())
    }

    pub fn floor(&self, kind: Kind) {
        self.floor_message(&Message::new(kind, 0x0102_0304));
    }

    pub fn floor_message(&self, message: &Message) {
        self.control.send(&message.to_bytes()).unwrap();
        self.log.borrow_mut().push(message.to_bytes());
    }

    /// Passes over floor control messages of other kinds.
    #[track_caller]
    pub fn is_told(&self, kind: Kind) -> Message {
        let mut buffer = [0; 1500];
        loop {
            let size = self.control.recv(&mut buffer).unwrap_or_else(|_| panic!("{} got no {kind:?}", self.name));
            self.log.borrow_mut().push(buffer[..size].to_vec());
            if let Some(message) = Message::parse_all(&buffer[..size]).unwrap().pop().filter(|it| it.kind == kind) {
                return message;
            }
        }
    }

    #[track_caller]
    pub fn takes_the_floor(&self) {
        self.floor(Kind::Request);
        self.is_told(Kind::Granted);
    }

    pub fn says(&self, sequence: u8) {
        self.audio.send(&rtp(self.own.formats[0].payload_type, sequence)).unwrap();
    }

    #[track_caller]
    pub fn hears(&self, sequence: u8) {
        let mut buffer = [0; 1500];
        let size = self.audio.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..size], rtp(self.own.formats[0].payload_type, sequence));
    }
}
