//! The users and groups of the alert benchmarks, and what they send. Each group's member 0 is its originator.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tocsin_mcptt::protection::Cipher;
use tocsin_mcptt::{GroupId, Info, Location, Position, feature, info, location};
use tocsin_sip::{Part, Transport, multipart};

use crate::keys;

#[derive(Clone)]
pub struct Cast {
    pub domain: String,
    /// Each group's members, beside the originator.
    pub sizes: Vec<usize>,
    /// Users in no group. They are named as the members of one more.
    pub bystanders: usize,
}

/// Stands in a request for the number that makes it a new one.
pub const SERIAL: &str = "@@@@@@@@@@@@@@@@";

/// The group and the member that a text starts with.
pub fn place(text: &[u8]) -> Option<(usize, usize)> {
    let mut numbers = text.strip_prefix(b"sip:bench-")?.split(|byte| !byte.is_ascii_digit());
    let mut next = || std::str::from_utf8(numbers.next()?).ok()?.parse().ok();
    Some((next()?, next()?))
}

pub fn location(metres_east: usize) -> Result<Position> {
    Position::from_degrees(48.0, 8.0 + metres_east as f64 / 74_000.0).context("the place")
}

impl Cast {
    pub fn user(&self, group: impl ToString, member: impl ToString) -> String {
        format!("sip:bench-{}-{}@{}", group.to_string(), member.to_string(), self.domain)
    }

    /// In a domain of their own, so that a core can route them to the benchmark.
    pub fn public_identity(&self, group: impl ToString, member: impl ToString) -> String {
        self.user(group, member).replace('@', "@bench.")
    }

    pub fn group(&self, group: impl ToString) -> String {
        format!("sip:bench-{}@{}", group.to_string(), self.domain)
    }

    /// It leaves the service's settings alone.
    pub fn directory(&self) -> Value {
        let counts = self.sizes.iter().map(|size| size + 1).chain([self.bystanders]).enumerate();
        let user = |(group, member)| {
            let allow = ["activate-emergency-alert", "cancel-emergency-alert"];
            json!({"id": self.user(group, member), "public_identity": self.public_identity(group, member), "allow": allow})
        };
        let group = |(group, size): (usize, &usize)| {
            let members: Vec<String> = (0..=*size).map(|member| self.user(group, member)).collect();
            json!({"id": self.group(group), "members": members, "affiliated": members, "allow": ["emergency-alert"]})
        };
        let users = counts.flat_map(|(group, count)| (0..count).map(move |member| (group, member)));
        json!({"users": users.map(user).collect::<Vec<_>>(), "groups": self.sizes.iter().enumerate().map(group).collect::<Vec<_>>()})
    }

    /// For a stack that has nothing else.
    pub fn local_directory(&self) -> Value {
        let mut directory = self.directory();
        directory["service"] = json!({"domain": self.domain});
        directory
    }

    /// An alert with its location, or a cancellation.
    pub fn alert(
        &self,
        group: usize,
        stands: bool,
        cipher: Option<&Cipher>,
        via: (Transport, SocketAddr),
    ) -> Result<String> {
        let info = Info::new().request_uri(&self.group(group).parse::<GroupId>()?).alert_ind(stands);
        let mut parts = vec![Part::new(info::CONTENT_TYPE, info.to_xml())];
        parts.extend(
            stands.then_some(Part::new(location::CONTENT_TYPE, Location::emergency_report(location(0)?).to_xml())),
        );
        self.message(group, 0, &keys::protected(parts, cipher), via)
    }

    pub fn report(&self, bystander: usize, via: (Transport, SocketAddr)) -> Result<String> {
        let report = Location::report(location(bystander % 100_000)?, None);
        self.message(self.sizes.len(), bystander, &[Part::new(location::CONTENT_TYPE, report.to_xml())], via)
    }

    /// Its Call-ID starts with its sender, so that the response says whose it is.
    pub fn message(
        &self,
        group: usize,
        member: usize,
        parts: &[Part],
        (transport, address): (Transport, SocketAddr),
    ) -> Result<String> {
        let (content_type, body) = multipart::pack(parts).context("there is no body")?;
        let (sender, to) = (self.public_identity(group, member), format!("sip:participating@{}", self.domain));
        let lines = [
            format!("MESSAGE {to} SIP/2.0"),
            format!("Via: SIP/2.0/{} {address};branch=z9hG4bK{SERIAL};rport", transport.name()),
            format!("Call-ID: sip:bench-{group}-{member}.{SERIAL}"),
            format!("From: <{sender}>;tag=bench\r\nTo: <{to}>\r\nCSeq: 1 MESSAGE\r\nMax-Forwards: 70"),
            format!("P-Asserted-Identity: <{sender}>"),
            format!("Accept-Contact: {}\r\nAccept-Contact: {}", feature::ACCEPT_MCPTT, feature::ACCEPT_ICSI),
            format!("Content-Type: {content_type}\r\nContent-Length: {}\r\n", body.len()),
            String::from_utf8(body.into())?,
        ];
        Ok(lines.join("\r\n"))
    }
}
