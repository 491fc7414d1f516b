//! A running Tocsin behind a stand-in for the SIP core, with the cast of [`directory`].

mod browser;
mod core;
mod http;
mod idms;
mod phone;
mod publish;
mod stack;
mod statements;
mod tap;

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{Bodies, GroupId, Info, Location, McpttId, Permission, Position, feature, info, location};
use tocsin_sip::{Part, Request, Response};

pub use self::browser::{Browser, console_file, wait_for_turn};
pub use self::core::{Behaviour, Core, Received, Wire};
pub use self::http::{Reply, TOKEN, holds, merged};
pub use self::idms::{ISSUER, Idms, base64url, filter, identity_server};
pub use self::phone::{Phone, rtp};
pub use self::publish::{FOREVER, client_of, pidf, publish};
pub use self::stack::{Running, Stack, copy, free_port, is_taken, new_cluster, open_folder, sql, tocsin};
pub use self::tap::Tap;

pub const PARTICIPATING: &str = "sip:participating@example.org";
pub const CONTROLLING: &str = "sip:controlling@example.org";
pub const ORGANIZATION: &str = "Fire & \"Rescue\" <Ørsta>\r\n\r\n--tocsin--";
/// How long something that must happen may take. It is generous, because speed is for benchmarks.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// How long to watch for something that must not happen.
pub const QUIET: Duration = Duration::from_millis(600);

pub fn id(name: &str) -> McpttId {
    if name.contains(':') { name.parse() } else { format!("sip:{name}@example.org").parse() }.unwrap()
}

pub fn group(name: &str) -> GroupId {
    tocsin_mcptt::Uri::from(&id(name)).into()
}

pub fn public(name: &str) -> String {
    if name.contains(':') { name.to_owned() } else { format!("sip:{name}@ims.example.org") }
}

pub fn user(name: &str, allow: &[&str]) -> Value {
    json!({"id": id(name), "public_identity": public(name), "organization": ORGANIZATION, "allow": allow})
}

pub fn group_entry(name: &str, members: &[&str], affiliated: &[&str]) -> Value {
    let ids = |names: &[&str]| names.iter().map(|name| id(name)).collect::<Vec<_>>();
    json!({"id": group(name), "allow": ["emergency-alert"], "members": ids(members), "affiliated": ids(affiliated)})
}

/// alice, bob and carol are affiliated to the crew; dave and fred are members only; eve is neither.
/// carol, a medic, may start nothing, dave may not cancel alerts, and fred may hold one affiliation.
pub fn directory() -> Value {
    // With this one, a user would get further messages.
    let usual = Permission::ALL.iter().filter(|it| **it != Permission::ReceiveAdhocAlertParticipants);
    let everything: Vec<String> = usual.map(ToString::to_string).collect();
    let everything: Vec<&str> = everything.iter().map(String::as_str).collect();
    let mut fred = user("fred", &everything);
    fred["max_affiliations"] = 1.into();
    json!({
        "service": {"domain": "example.org"},
        "users": [
            user("alice", &everything), user("bob", &everything), medic("carol"),
            user("dave", &["activate-emergency-alert", "cancel-group-emergency"]), user("eve", &everything), fred,
        ],
        "groups": [
            group_entry("crew", &["alice", "bob", "carol", "dave", "fred"], &["alice", "bob", "carol"]),
            group_entry("other", &["alice", "fred"], &["alice"]),
            {"id": group("quiet"), "members": [id("alice"), id("fred")], "affiliated": [id("alice")]},
        ],
    })
}

pub fn raise() -> Info {
    Info::new().request_uri(&group("crew")).alert_ind(true)
}

pub fn cancel() -> Info {
    raise().alert_ind(false)
}

pub fn alert_of(name: &str) -> Info {
    Info::new().calling_user_id(id(name)).alert_ind(true)
}

pub fn cancelled_by(name: &str) -> Info {
    Info::new().calling_user_id(id(name)).alert_ind(false)
}

pub fn receipt(alert_stands: bool) -> Info {
    Info::new().alert_ind(alert_stands).alert_ind_rcvd(true)
}

pub fn at(latitude: f64, longitude: f64) -> Position {
    Position::from_degrees(latitude, longitude).unwrap()
}

/// So many metres north of a place in the south-west.
pub fn north(metres: f64) -> Position {
    at(-33.0 + metres / 110_900.0, -70.0)
}

/// A notification that an adhoc alert stands, or does not.
pub fn adhoc(group: &GroupId, stands: bool) -> Info {
    Info::new().calling_group_id(group).adhoc_alert_ind(stands)
}

pub fn cancel_adhoc(group: &GroupId) -> Info {
    Info::new().request_uri(group).adhoc_alert_ind(false)
}

pub fn medic(name: &str) -> Value {
    let mut entry = user(name, &["adhoc-group-call-participation"]);
    entry["role"] = "Medic".into();
    entry
}

pub fn info_part(info: &Info) -> Part {
    Part::new(info::CONTENT_TYPE, info.to_xml())
}

pub fn location_part(position: Position) -> Part {
    Part::new(location::CONTENT_TYPE, Location::emergency_report(position).to_xml())
}

/// Parts with encrypted elements are left out.
pub fn bodies(parts: &[Part]) -> Bodies {
    let is_clear =
        |part: &&Part| tocsin_mcptt::protection::encrypted_elements(&part.content_type, &part.content).is_empty();
    Bodies::read(parts.iter().filter(is_clear).map(|part| (part.content_type.as_str(), part.content.as_ref()))).unwrap()
}

/// A request as the core passes it on.
pub fn request(method: &str, to: &str, sender: &str, parts: &[Part]) -> Request {
    Request::new(method, to, &public(sender), to)
        .with_header("P-Asserted-Identity", format!("<{}>", public(sender)))
        .with_header("Accept-Contact", feature::ACCEPT_MCPTT)
        .with_header("Accept-Contact", feature::ACCEPT_ICSI)
        .with_parts(parts)
}

pub fn message(sender: &str, parts: &[Part]) -> Request {
    request("MESSAGE", PARTICIPATING, sender, parts)
}

pub fn until<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        match condition() {
            Some(value) => return value,
            None => assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether a body has every value that the pattern has.
pub fn fits(body: &Info, pattern: &Info) -> bool {
    let values = |info: &Info| {
        let parameters = Element::parse(info.to_xml().as_bytes()).unwrap().children.remove(0).children;
        let flat = parameters.into_iter().flat_map(|one| if one.name == "anyExt" { one.children } else { vec![one] });
        flat.collect::<Vec<_>>()
    };
    let present = values(body);
    values(pattern).iter().all(|wanted| present.contains(wanted))
}

pub trait Verdict {
    fn is_ok(&self);
    fn has_warning(&self, status: u16, number: u16);
    fn is_forbidden_with(&self, info: Info);
    fn says(&self, status: u16, cause: &str);
}

impl Verdict for Response {
    #[track_caller]
    fn is_ok(&self) {
        assert_eq!(self.status, 200, "{self:?}");
    }

    #[track_caller]
    fn has_warning(&self, status: u16, number: u16) {
        let is_it = self.status == status && self.warning().is_some_and(|text| text.starts_with(&format!("{number} ")));
        assert!(is_it && self.headers.get("Warning").unwrap().starts_with("399 "), "{self:?}");
    }

    #[track_caller]
    fn is_forbidden_with(&self, info: Info) {
        assert_eq!((self.status, bodies(&self.parts().unwrap()).info), (403, Some(info)));
    }

    #[track_caller]
    fn says(&self, status: u16, cause: &str) {
        assert!(self.status == status && self.reason.contains(cause), "{self:?}");
    }
}

pub struct Scene {
    pub stack: Stack,
    pub core: Core,
}

impl Scene {
    pub fn start() -> Self {
        Self::with(";transport=tcp", &directory(), &[])
    }

    /// With the determination service too.
    pub fn adhoc(directory: &Value, settings: &[(&str, &str)]) -> Self {
        let mut scene = Self::with(";transport=tcp", directory, settings);
        scene.stack.start(&["determination"]);
        scene
    }

    #[track_caller]
    pub fn moves(&self, name: &str, to: Position) {
        self.core
            .exchange(&message(name, &[Part::new(location::CONTENT_TYPE, Location::report(to, None).to_xml())]))
            .is_ok();
    }

    /// alice raises an adhoc alert at `north(0.0)`, and learns its group from the receipt.
    #[track_caller]
    pub fn alice_alerts_for(&self, criteria: &str) -> GroupId {
        self.send_from("alice", Info::new().adhoc_alert_ind(true).criteria(criteria), north(0.0)).is_ok();
        self.gets("alice", Info::new().adhoc_alert_ind_rcvd(true).criteria(criteria)).info().calling_group_id.unwrap()
    }

    /// `transport` ends the core's URI, and `settings` are further variables.
    pub fn with(transport: &str, directory: &Value, settings: &[(&str, &str)]) -> Self {
        Self::behind(Core::listen("127.0.0.1", true), transport, directory, settings)
    }

    pub fn behind(mut core: Core, transport: &str, directory: &Value, settings: &[(&str, &str)]) -> Self {
        let mut stack = Stack::prepare(directory);
        stack.set("TOCSIN_SIP_CORE", &format!("sip:{}{transport}", core.address));
        settings.iter().for_each(|(name, value)| stack.set(name, value));
        stack.start(&["edge", "participating", "controlling"]);
        core.edge = (core.address.ip(), stack.sip("edge").port()).into();
        Self { stack, core }
    }

    pub fn send(&self, sender: &str, info: Info) -> Response {
        self.core.exchange(&message(sender, &[info_part(&info)]))
    }

    pub fn send_from(&self, sender: &str, info: Info, position: Position) -> Response {
        self.core.exchange(&message(sender, &[info_part(&info), location_part(position)]))
    }

    /// Waits for a MESSAGE that fits the pattern to be accepted, and takes it out of the party's inbox.
    #[track_caller]
    pub fn gets(&self, party: &str, pattern: Info) -> Received {
        self.core.take(&public(party), "MESSAGE", &pattern)
    }

    /// Nothing has come for these parties that `gets` has not taken.
    #[track_caller]
    pub fn nothing_more_for(&self, parties: &[&str]) {
        std::thread::sleep(QUIET);
        for party in parties {
            assert_eq!(
                self.core.inbox(&public(party)).iter().map(Received::info).collect::<Vec<_>>(),
                [],
                "for {party}"
            );
        }
    }

    /// alice raises an alert, and everyone concerned takes delivery.
    pub fn alice_alerts(&self) {
        self.send("alice", raise()).is_ok();
        self.gets("alice", receipt(true));
        self.gets("bob", alert_of("alice"));
        self.gets("carol", alert_of("alice"));
    }

    /// Waits until nothing is owed to anyone.
    pub fn outbox_drains(&self) {
        until("the outbox is empty", || (self.stack.count("outbox") == 0).then_some(()));
    }
}
