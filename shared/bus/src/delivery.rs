//! The fan-out: one body and a batch of members go down to the edge, and reports per batch come back.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tocsin_mcptt::protection::Protection;
use tocsin_mcptt::{Info, Location, McpttId, PublicIdentity, Uri, feature, info};
use uuid::Uuid;

use crate::sip::Part;

/// A member's place in its batch.
pub type Slot = u16;

/// A MESSAGE that lacks only its recipient.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Template {
    /// The URI for From.
    pub from: PublicIdentity,
    /// Further header fields.
    pub headers: Vec<(String, String)>,
    /// The parts of the body.
    pub parts: Vec<Part>,
    /// The offset in the first part at which each recipient's MCPTT ID goes.
    pub hole: Option<usize>,
}

impl Template {
    /// A MESSAGE from an MCPTT function, with the header fields of TS 24.379 6.3.3.1.11 and 6.3.3.1.20.
    pub fn new(from: &PublicIdentity, parts: Vec<Part>) -> Self {
        let headers = [
            ("P-Asserted-Identity", format!("<{from}>")),
            ("P-Asserted-Service", feature::ICSI.into()),
            ("Accept-Contact", feature::ACCEPT_MCPTT.into()),
            ("Accept-Contact", feature::ACCEPT_ICSI.into()),
        ];
        Self {
            from: from.clone(),
            headers: headers.map(|(name, value)| (name.into(), value)).into(),
            parts,
            hole: None,
        }
    }

    /// Replaces the header fields of this name.
    pub fn with_headers<'a>(mut self, name: &str, values: impl IntoIterator<Item = &'a str>) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self.headers.extend(values.into_iter().map(|value| (name.to_owned(), value.to_owned())));
        self
    }

    /// Adds a plain text part, if there is a text.
    pub fn with_text(mut self, text: Option<&str>) -> Self {
        self.parts.extend(text.map(|text| Part::new(tocsin_mcptt::body::TEXT_CONTENT_TYPE, text)));
        self
    }

    /// Such a MESSAGE, in which `<mcptt-request-uri>` names each recipient.
    pub fn to_members(from: &PublicIdentity, info: &Info, location: Option<&Location>) -> Self {
        let (xml, hole) = info.to_template();
        let parts = [Part::new(info::CONTENT_TYPE, xml)].into_iter().chain(location.map(Part::from));
        Self { hole: Some(hole), ..Self::new(from, parts.collect()) }
    }
}

/// Names an attempt to the controlling function. Everyone else only hands it on.
pub type Ticket = Box<RawValue>;

/// One attempt to deliver a batch.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attempt {
    /// To be quoted in each report.
    pub ticket: Ticket,
    /// What to send.
    pub template: Template,
    /// After this Unix time in milliseconds, nothing may be sent without a [`Renewal`].
    pub not_after: u64,
    /// Identities that an earlier attempt has reached, while their members' other clients are still owed it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub told: Vec<PublicIdentity>,
    /// An edge that has this goes by it, and not by `not_after`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease: Option<Lease>,
    /// The version of the rosters that the participating function must have. Without it, it asks PostgreSQL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rosters: Option<i64>,
    /// Set for an alert of the spare stream: the replica that takes the reports. The edge starts by asking it for a
    /// [`Renewal`], and nobody waits for PostgreSQL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holder: Option<Uuid>,
}

/// Who has started an attempt, and for how long it is theirs.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// The replica of the controlling service, which is to be sent [`Released`].
    pub replica: Uuid,
    /// The room that the attempt takes in that replica's window.
    pub reservation: u64,
    /// When it ends unless it is renewed, in microseconds of the database's clock.
    pub ends_at: i64,
}

impl Lease {
    /// From its fields.
    pub fn new(replica: Uuid, reservation: u64, ends_at: i64) -> Self {
        Self { replica, reservation, ends_at }
    }
}

/// To one replica: an attempt of its own needs its room no longer, because an edge has written it or it is over.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Released {
    /// That of the [`Lease`].
    pub reservation: u64,
    /// How many members it has reached, if it was a later retry.
    pub reached_by_retry: usize,
    /// The partner that it went to.
    pub partner: Option<String>,
    /// Whether it went to the radio side.
    pub is_radio: bool,
}

impl Released {
    /// One that only gives the room back.
    pub fn new(reservation: u64) -> Self {
        Self { reservation, ..Self::default() }
    }
}

/// An edge says how far it has reported. The reply is the database's time, once this is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckIn {
    /// The edge. It has a new ID with each start.
    pub edge: Uuid,
    /// It has reported on each attempt of its own whose lease ended by then, in microseconds of the database's clock.
    pub reported_until: i64,
}

impl CheckIn {
    /// From its fields.
    pub fn new(edge: Uuid, reported_until: i64) -> Self {
        Self { edge, reported_until }
    }
}

impl Attempt {
    /// An attempt that may be sent until the given time.
    pub fn new(ticket: Ticket, template: Template, not_after: SystemTime) -> Self {
        let not_after = not_after.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        Self { ticket, template, not_after, told: Vec::new(), lease: None, rosters: None, holder: None }
    }

    /// How much longer it may be sent, by this machine's clock.
    pub fn time_left(&self) -> Duration {
        (UNIX_EPOCH + Duration::from_millis(self.not_after)).duration_since(SystemTime::now()).unwrap_or_default()
    }
}

/// Asks the participating function to deliver to the users that it serves (TS 24.379 12.1.2.2, 12.1.2.3).
#[derive(Debug, Serialize, Deserialize)]
pub struct Deliver {
    /// What to send.
    pub attempt: Attempt,
    /// To whom.
    pub members: Vec<(Slot, McpttId)>,
}

/// Asks an edge to send a MESSAGE to each recipient, and to report.
#[derive(Debug, Serialize, Deserialize)]
pub struct FanOut {
    /// What to send.
    pub attempt: Attempt,
    /// To whom. A member with several contacts appears once for each.
    pub recipients: Vec<Recipient>,
}

/// One MESSAGE of a [`FanOut`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recipient {
    /// The member's place in the batch.
    pub slot: Slot,
    /// What fills the template's hole.
    pub user: McpttId,
    /// The Request-URI and To.
    pub to: PublicIdentity,
    /// A registered Contact to send to directly, in a lab without a SIP core.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub contact: Option<String>,
    /// A next hop of its own, in place of the SIP core.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<String>,
    /// With which the edge encrypts the body, and decrypts that of the response.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<Box<Protection>>,
    /// Whether the member also has a client at another identity, which has to be reached too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_siblings: bool,
}

impl Recipient {
    /// A recipient that is reached through the SIP core.
    pub fn new(slot: Slot, user: McpttId, to: PublicIdentity) -> Self {
        Self { slot, user, to, contact: None, next_hop: None, protection: None, has_siblings: false }
    }

    /// A function of another system, reached through this next hop or else the SIP core.
    pub fn function(identity: &PublicIdentity, next_hop: Option<&str>) -> Self {
        Self { next_hop: next_hop.map(str::to_owned), ..Self::new(0, Uri::from(identity).into(), identity.clone()) }
    }

    /// The same recipient, whose XML is encrypted if there are keys.
    pub fn protected(self, protection: Option<Box<Protection>>) -> Self {
        Self { protection, ..self }
    }

    /// The same recipient, at a registered Contact.
    pub fn at(self, contact: &str) -> Self {
        Self { contact: Some(contact.to_owned()), ..self }
    }
}

/// How far an attempt has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Answers are outstanding, and the edge asks for a [`Renewal`].
    #[default]
    Running,
    /// The edge transmits no more.
    Over,
    /// Answers came after it was over.
    Late,
}

/// What an edge knows of an attempt.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// The attempt.
    pub ticket: Ticket,
    /// How far it has come.
    pub stage: Stage,
    /// Members who answered 2xx.
    pub reached: Vec<Slot>,
    /// Members of whose clients only some have, each with the identity of one that has.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reached_in_part: Vec<(Slot, PublicIdentity)>,
    /// Members with a client among the attempt's `told`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub told: Vec<Slot>,
    /// Members who answered 403 or 404.
    pub refused: Vec<Slot>,
    /// Members with no request outstanding, whatever the outcome.
    pub settled: Vec<Slot>,
    /// Members whose request the next hop still holds, as its provisional response says (RFC 4320 4.1), or has yet to read.
    pub held: Vec<Slot>,
    /// Counts the attempt's reports, from the first in which any member is `held`.
    pub held_revision: u16,
    /// The users whose 2xx came after the edge's leave had run out. Their batch may be gone.
    pub reached_late: Vec<McpttId>,
}

/// Acknowledges a [`Report`], and gives a running attempt leave to go on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renewal {
    /// The members who still need this message.
    pub wanted: Vec<Slot>,
    /// For how long, counted from when the edge asked.
    pub milliseconds: u64,
}

/// A user can be reached again, so whatever they are owed is due now.
#[derive(Debug, Serialize, Deserialize)]
pub struct Bound {
    /// The user.
    pub user: McpttId,
}

/// These users have sent requests, so the same holds for them.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeardFrom(pub Vec<McpttId>);
