//! Floor control messages (TS 24.380 clause 8): RTCP APP packets named `MCPT`.

const APP: u8 = 204;
const NAME: &[u8] = b"MCPT";
const ACK_BIT: u8 = 0x10;

/// The bits of the Floor Indicator.
pub mod indicator {
    /// A normal call.
    pub const NORMAL: u16 = 0x8000;
    /// A broadcast call.
    pub const BROADCAST: u16 = 0x4000;
    /// An emergency call.
    pub const EMERGENCY: u16 = 0x1000;
    /// An imminent peril call.
    pub const IMMINENT_PERIL: u16 = 0x0800;
    /// Queueing is supported.
    pub const QUEUEING: u16 = 0x0400;
}

/// The Reject Causes of Floor Deny and Floor Revoke.
pub mod cause {
    /// Deny: someone else has the floor.
    pub const TAKEN: u16 = 1;
    /// Deny: nobody else is in the call.
    pub const ONLY_ONE_PARTICIPANT: u16 = 3;
    /// Deny: the participant only receives.
    pub const RECEIVE_ONLY: u16 = 5;
    /// Deny: the queue is full.
    pub const QUEUE_FULL: u16 = 7;
    /// Revoke: everyone else has left.
    pub const LEFT_ALONE: u16 = 1;
    /// Revoke: the burst is too long.
    pub const TOO_LONG: u16 = 2;
    /// Revoke: the participant sends speech without the floor.
    pub const NO_PERMISSION: u16 = 3;
    /// Revoke: a request of higher priority has come.
    pub const PRE_EMPTED: u16 = 4;
}

/// The Queue Info position of a participant who is not in the queue.
pub const NOT_QUEUED: u8 = 254;

/// What a message is. Each value is its subtype.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Floor Request.
    Request = 0,
    /// Floor Granted.
    Granted = 1,
    /// Floor Taken.
    Taken = 2,
    /// Floor Deny.
    Deny = 3,
    /// Floor Release.
    Release = 4,
    /// Floor Idle.
    Idle = 5,
    /// Floor Revoke.
    Revoke = 6,
    /// Floor Queue Position Request.
    QueuePositionRequest = 8,
    /// Floor Queue Position Info.
    QueuePositionInfo = 9,
    /// Floor Ack.
    Ack = 10,
}

/// Why a datagram is not floor control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the packet is not well-formed RTCP, or a field overruns it")]
pub struct Malformed;

/// A floor control message. Unknown fields are skipped.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// What it is.
    pub kind: Kind,
    /// Whether its sender wants a Floor Ack.
    pub wants_ack: bool,
    /// Its sender's SSRC.
    pub ssrc: u32,
    /// Floor Priority.
    pub priority: Option<u8>,
    /// Duration, in seconds.
    pub duration: Option<u16>,
    /// Reject Cause.
    pub cause: Option<u16>,
    /// Queue Info: the position and the priority.
    pub queue: Option<(u8, u8)>,
    /// Granted Party's Identity.
    pub granted_party: Option<String>,
    /// User ID: for whom an interworking function asks.
    pub user: Option<String>,
    /// Permission to Request the Floor.
    pub may_request: Option<bool>,
    /// Message Sequence Number.
    pub sequence: Option<u16>,
    /// Source: 0 for a participant, 2 for the controlling function.
    pub source: Option<u16>,
    /// Message Type: the subtype that a Floor Ack answers.
    pub acknowledged: Option<u8>,
    /// Floor Indicator.
    pub indicator: Option<u16>,
    /// Audio SSRC of Granted Participant.
    pub granted_ssrc: Option<u32>,
}

impl Message {
    /// A message without fields.
    pub fn new(kind: Kind, ssrc: u32) -> Self {
        Self {
            kind,
            wants_ack: false,
            ssrc,
            priority: None,
            duration: None,
            cause: None,
            queue: None,
            granted_party: None,
            user: None,
            may_request: None,
            sequence: None,
            source: None,
            acknowledged: None,
            indicator: None,
            granted_ssrc: None,
        }
    }

    /// The Floor Ack for this message.
    pub fn ack(&self, ssrc: u32, source: u16) -> Self {
        Self { source: Some(source), acknowledged: Some(self.kind as u8), ..Self::new(Kind::Ack, ssrc) }
    }

    /// The messages in a datagram. Other RTCP packets, and subtypes that are not known, are skipped.
    pub fn parse_all(mut datagram: &[u8]) -> Result<Vec<Self>, Malformed> {
        use Kind::*;
        let mut messages = Vec::new();
        while let [first, packet_type, high, low, ..] = *datagram {
            let size = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
            let packet;
            (packet, datagram) =
                datagram.split_at_checked(size).filter(|_| first >> 6 == 2 && packet_type >= 192).ok_or(Malformed)?;
            let kinds =
                [Request, Granted, Taken, Deny, Release, Idle, Revoke, QueuePositionRequest, QueuePositionInfo, Ack];
            let kind = kinds.into_iter().find(|kind| *kind as u8 == first & 0x0F);
            if let Some(kind) = kind.filter(|_| packet_type == APP && packet.get(8..12) == Some(NAME)) {
                let padding = if first & 0x20 == 0 { 0 } else { usize::from(packet[size - 1]) };
                let mut message = Self::new(kind, u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]]));
                message.wants_ack = first & ACK_BIT != 0;
                message.read_fields(packet.get(12..size.saturating_sub(padding)).ok_or(Malformed)?)?;
                messages.push(message);
            }
        }
        if datagram.is_empty() { Ok(messages) } else { Err(Malformed) }
    }

    fn read_fields(&mut self, mut fields: &[u8]) -> Result<(), Malformed> {
        while let [id, one, two, ..] = *fields {
            let (start, length) = if id >= 192 { (3, u16::from_be_bytes([one, two])) } else { (2, one.into()) };
            let end = start + usize::from(length);
            let number = |high, low| Some(u16::from_be_bytes([high, low]));
            match (id, fields.get(start..end).ok_or(Malformed)?) {
                (0, &[priority, ..]) => self.priority = Some(priority),
                (1, &[high, low]) => self.duration = number(high, low),
                (2, &[high, low, ..]) => self.cause = number(high, low),
                (3, &[position, priority]) => self.queue = Some((position, priority)),
                (4, identity) => self.granted_party = Some(String::from_utf8_lossy(identity).into_owned()),
                (5, &[_, may]) => self.may_request = Some(may != 0),
                (6, identity) => self.user = Some(String::from_utf8_lossy(identity).into_owned()),
                (8, &[high, low]) => self.sequence = number(high, low),
                (10, &[high, low]) => self.source = number(high, low),
                (12, &[subtype, ..]) => self.acknowledged = Some(subtype & 0x0F),
                (13, &[high, low]) => self.indicator = number(high, low),
                (14, &[a, b, c, d, ..]) => self.granted_ssrc = Some(u32::from_be_bytes([a, b, c, d])),
                _ => {}
            }
            // Each field is padded to a multiple of four, and the padding is no field.
            fields = fields.get(end.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(())
    }

    /// The packet as it is sent.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut packet = vec![0x80 | self.kind as u8 | if self.wants_ack { ACK_BIT } else { 0 }, APP, 0, 0];
        packet.extend(self.ssrc.to_be_bytes().iter().chain(NAME));
        let number = |value: Option<u16>| value.map(|value| value.to_be_bytes().to_vec());
        let fields = [
            (1, number(self.duration)),
            (2, number(self.cause)),
            (3, self.queue.map(|(position, priority)| vec![position, priority])),
            // A longer identity does not fit, and half of one would name someone else.
            (4, self.granted_party.clone().filter(|identity| identity.len() < 256).map(String::into_bytes)),
            (5, number(self.may_request.map(u16::from))),
            (6, self.user.clone().filter(|identity| identity.len() < 256).map(String::into_bytes)),
            (8, number(self.sequence)),
            (10, number(self.source)),
            (12, self.acknowledged.map(|subtype| vec![subtype, 0])),
            (0, self.priority.map(|priority| vec![priority, 0])),
            (13, number(self.indicator)),
            (14, self.granted_ssrc.map(|ssrc| [&ssrc.to_be_bytes()[..], &[0, 0]].concat())),
        ];
        for (id, value) in fields.into_iter().filter_map(|(id, value)| Some((id, value?))) {
            packet.extend([id, value.len() as u8].into_iter().chain(value));
            packet.resize(packet.len().next_multiple_of(4), 0);
        }
        let words = (packet.len() / 4 - 1) as u16;
        packet[2..4].copy_from_slice(&words.to_be_bytes());
        packet
    }
}
