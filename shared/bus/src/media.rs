//! What the controlling function tells the media service. It always says the whole state of a call.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tocsin_mcptt::protection::FloorKeys;
use tocsin_mcptt::sdp::Description;
use tocsin_mcptt::{GroupId, McpttId, Urgency};
use uuid::Uuid;

/// Asks for a pair of ports for each of some legs. Those that no [`MediaSession`] comes to use are given back.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reserve {
    /// The call.
    pub call: Uuid,
    /// The legs. One that has ports keeps them.
    pub legs: Vec<u32>,
}

/// The same for an urgent call that has found no room. Ordinary calls are ended, if that makes enough.
#[derive(Debug, Serialize, Deserialize)]
pub struct Displace(pub Reserve);

/// The replica that carries a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relay {
    /// Its ID, to which further events are addressed.
    pub replica: Uuid,
    /// Its address, for SDP.
    pub address: IpAddr,
}

/// A leg's ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ports {
    /// For speech.
    pub audio: u16,
    /// For floor control.
    pub floor: u16,
}

/// The answer to [`Reserve`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Reserved {
    /// Where.
    pub relay: Relay,
    /// In the order of the legs.
    pub ports: Vec<Ports>,
}

/// The state of a call. The reply says whether the replica has the call.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MediaSession {
    /// The call.
    pub call: Uuid,
    /// Its group.
    pub group: Option<GroupId>,
    /// A state that is older than one already seen is ignored.
    pub version: i64,
    /// How urgent the call is.
    pub urgency: Urgency,
    /// T4: after so long with an idle floor, the call is reported [`Inactive`].
    pub hang_seconds: u32,
    /// Whether speech is kept until a first listener joins.
    pub buffers: bool,
    /// The legs that have not joined yet.
    pub invited: Vec<u32>,
    /// Those that have.
    pub participants: Vec<Participant>,
}

/// A [`MediaSession`], with what is needed for legs that carry several users.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CallMedia {
    /// The state of the call.
    #[serde(flatten)]
    pub session: MediaSession,
    /// The legs of radio gateways, whose Floor Requests may name their talker.
    pub gateways: Vec<u32>,
    /// Users who are themselves in an emergency or in peril.
    pub urgent_users: BTreeMap<McpttId, Urgency>,
    /// Who may talk.
    pub talking: Talking,
    /// Whether speech is protected end to end, so that it can be neither read nor changed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_protected: bool,
    /// The legs whose floor control is protected.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub floor_keys: Vec<(u32, FloorKeys)>,
}

/// Says where one end of a bridge is. A bridge passes speech and floor control between our client and a partner's call,
/// each under its own keys. The reply has the ports of both ends, or nothing if there is no room or no such bridge.
#[derive(Debug, Serialize, Deserialize)]
pub struct BridgeEnd {
    /// The call.
    pub call: Uuid,
    /// Whether the bridge is to be made. Any replica takes such an event, and the others are addressed to it.
    pub is_new: bool,
    /// Whether this end is the client's. Its ports come first.
    pub is_clients: bool,
    /// Its SDP.
    pub remote: Description,
    /// Whether speech is protected end to end.
    pub is_protected: bool,
    /// What protects its floor control.
    pub keys: Option<FloorKeys>,
}

/// The call of a bridge goes on. The reply says whether the replica has that bridge.
#[derive(Debug, Serialize, Deserialize)]
pub struct KeepBridge(pub Uuid);

/// Who may talk in a call.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Talking {
    /// Whoever is granted the floor.
    #[default]
    InTurn,
    /// Only this leg, and the call is over when it has finished.
    Broadcast(u32),
    /// This leg, for all of the call.
    Always(u32),
    /// Everyone at once, without floor control.
    Freely,
}

/// A leg that has joined a call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Participant {
    /// The leg.
    pub leg: u32,
    /// Its user.
    pub user: McpttId,
    /// Its own SDP, with only the format that is in use. That is there a second time if we know it by another payload type.
    pub remote: Description,
    /// The highest floor priority that it may ask for.
    pub priority: u8,
    /// The user's own state, which outranks any priority.
    pub urgency: Urgency,
    /// Rises with each implicit floor request.
    pub implicit_requests: u32,
}

/// A call is over.
#[derive(Debug, Serialize, Deserialize)]
pub struct CloseSession(pub Uuid);

/// Asks which leg has the floor of a call.
#[derive(Debug, Serialize, Deserialize)]
pub struct WhoTalks(pub Uuid);

/// A replica is about to stop, and asks that a call be moved to another.
#[derive(Debug, Serialize, Deserialize)]
pub struct HandOver {
    /// The call's group.
    pub group: GroupId,
    /// The replica.
    pub replica: Uuid,
}

/// Nobody has had the floor of a call for its hang time.
#[derive(Debug, Serialize, Deserialize)]
pub struct Inactive {
    /// The call's group.
    pub group: GroupId,
    /// The call.
    pub call: Uuid,
}

/// Talk bursts to keep. The reply says whether they are stored.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recorded(pub Vec<Recording>);

/// One talk burst.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recording {
    /// It starts with the time at which the burst began.
    pub id: Uuid,
    /// Who has talked, where and when.
    pub talked: crate::Talked,
    /// An AMR-WB file. Empty if all of it is missing.
    #[serde(with = "crate::sip::text_or_base64")]
    pub speech: Vec<u8>,
    /// What is missing, and why.
    pub missing: Option<String>,
}
