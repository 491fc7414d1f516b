//! What kind a call is, how urgent, and the Resource-Priority that says so (RFC 8101).

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Bodies, GroupId, Info, McpttId, Permission, UriError};

/// In rising order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Urgency {
    /// An ordinary call.
    #[default]
    Normal,
    /// An imminent peril call.
    ImminentPeril,
    /// An emergency call.
    Emergency,
}

impl Urgency {
    /// What a body's indicators ask for.
    pub fn of(info: &Info) -> Self {
        match (info.emergency(), info.imminentperil_ind) {
            (Some(true), _) => Self::Emergency,
            (_, Some(true)) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }

    /// What a client's INVITE may be asking for, the most urgent first.
    ///
    /// Indicators that go together (TS 24.379 6.3.3.1.17) have one reading. Real clients send others too, such as an
    /// alert without an emergency, and get the first reading that their user is allowed.
    pub fn readings(info: &Info) -> impl Iterator<Item = Self> + use<> {
        let (emergency, is_peril) = (info.emergency(), info.imminentperil_ind == Some(true));
        let is_lone_alert = info.alert_ind == Some(true) && emergency != Some(true);
        [
            (Self::Emergency, emergency.unwrap_or(is_lone_alert)),
            (Self::ImminentPeril, is_peril),
            (Self::Normal, is_lone_alert || (emergency != Some(true) && !is_peril)),
        ]
        .into_iter()
        .filter_map(|(urgency, applies)| applies.then_some(urgency))
    }

    /// The most urgent of those.
    pub fn most_in(info: &Info) -> Self {
        Self::readings(info).next().unwrap_or_default()
    }

    /// Whether an INVITE asks for help in any way, if only by an alert.
    pub fn is_asked_in(info: &Info) -> bool {
        Self::of(info) != Self::Normal || info.alert_ind == Some(true)
    }

    /// Sets this urgency's indicator. An adhoc call has an emergency indicator of its own.
    pub fn indicate_for(self, info: Info, is_on: bool, kind: CallKind) -> Info {
        match (self, kind) {
            (Self::Normal, _) => info,
            (Self::ImminentPeril, _) => info.imminentperil_ind(is_on),
            (Self::Emergency, CallKind::Adhoc) => info.adhoc_emergency_ind(is_on),
            (Self::Emergency, _) => info.emergency_ind(is_on),
        }
    }

    /// The same for an adhoc call or a prearranged one.
    pub fn indicate(self, info: Info, is_on: bool, is_adhoc: bool) -> Info {
        self.indicate_for(info, is_on, CallKind::adhoc_if(is_adhoc))
    }

    /// What a user needs to make a call this urgent (TS 24.379 6.3.3.1.13).
    pub fn permission_for(self, kind: CallKind) -> Option<Permission> {
        match (self, kind) {
            (Self::Normal, _) => None,
            (_, kind) if kind.is_private() => Some(Permission::EmergencyPrivateCall),
            (Self::ImminentPeril, CallKind::Adhoc) => Some(Permission::ImminentPerilAdhocCall),
            (Self::ImminentPeril, _) => Some(Permission::ImminentPerilCall),
            (Self::Emergency, CallKind::Adhoc) => Some(Permission::EmergencyAdhocCall),
            (Self::Emergency, _) => Some(Permission::EmergencyGroupCall),
        }
    }

    /// The same for an adhoc call or a prearranged one.
    pub fn permission(self, is_adhoc: bool) -> Option<Permission> {
        self.permission_for(CallKind::adhoc_if(is_adhoc))
    }

    /// The Resource-Priority, where the service configuration sets no other.
    pub fn default_resource_priority(self) -> &'static str {
        match self {
            Self::Normal => "mcpttp.0",
            Self::ImminentPeril => "mcpttp.10",
            Self::Emergency => "mcpttp.15",
        }
    }
}

/// What an INVITE is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallKind {
    /// A prearranged group call.
    Prearranged,
    /// An adhoc group call.
    Adhoc,
    /// Anything else.
    Other,
    /// A chat group's call, which members join by themselves.
    Chat,
    /// A call to one user.
    Private,
    /// A call to whichever of some users answers first.
    FirstToAnswer,
    /// One user hears another, whose device does not show it.
    AmbientListening,
}

impl CallKind {
    /// By `<session-type>`.
    pub fn of(bodies: &Bodies) -> Self {
        bodies.info.as_ref().map_or(Self::Other, Self::named_in)
    }

    /// The same for the mcptt-info body alone.
    pub fn named_in(info: &Info) -> Self {
        [Self::Prearranged, Self::Adhoc, Self::Chat, Self::Private, Self::FirstToAnswer, Self::AmbientListening]
            .into_iter()
            .find(|kind| kind.session_type().is_some_and(|name| info.is_session(name)))
            .unwrap_or(Self::Other)
    }

    /// From the flag that older formats have in its place.
    pub fn adhoc_if(is_adhoc: bool) -> Self {
        if is_adhoc { Self::Adhoc } else { Self::Prearranged }
    }

    /// Its `<session-type>`.
    pub fn session_type(self) -> Option<&'static str> {
        match self {
            Self::Prearranged => Some("prearranged"),
            Self::Adhoc => Some("adhoc"),
            Self::Chat => Some("chat"),
            Self::Private => Some("private"),
            Self::FirstToAnswer => Some("first-to-answer"),
            Self::AmbientListening => Some("ambient-listening"),
            Self::Other => None,
        }
    }

    /// Whether its emergency can come with a group alert (TS 24.379 6.3.3.1.17). An adhoc alert is a request of its own.
    pub fn carries_alerts(self) -> bool {
        !matches!(self, Self::Adhoc | Self::AmbientListening)
    }

    /// How many a private call of this kind rings at most.
    pub fn most_callees(self) -> usize {
        if self == Self::FirstToAnswer { 100 } else { 1 }
    }

    /// Whether it is between two users (TS 24.379 clause 11).
    pub fn is_private(self) -> bool {
        matches!(self, Self::Private | Self::FirstToAnswer | Self::AmbientListening)
    }

    /// Whether its group has affiliated members who are not in the call, and an urgency that outlasts it.
    pub fn has_lasting_group(self) -> bool {
        matches!(self, Self::Prearranged | Self::Chat)
    }
}

const PRIVATE_PREFIX: &str = "private-";

impl GroupId {
    /// Whether it has the kind of name that Tocsin gives an adhoc group. Another system may name its own in any way.
    pub fn looks_adhoc(&self) -> bool {
        self.user().starts_with("adhoc-")
    }

    /// A private call has no group, but its record and its alerts need a name. This gives the same one to all calls of
    /// a kind from one user to the same others, so that a second call for help is the same incident.
    pub fn of_private_call(
        domain: &str,
        kind: CallKind,
        caller: &McpttId,
        callees: &[McpttId],
    ) -> Result<Self, UriError> {
        let mut hash = Sha256::new_with_prefix(kind.session_type().unwrap_or_default());
        [caller].into_iter().chain(callees).for_each(|user| hash.update(format!(" {user}")));
        format!("sip:{PRIVATE_PREFIX}{:.32x}@{domain}", hash.finalize()).parse()
    }

    /// Whether it is such a name.
    pub fn is_of_private_call(&self) -> bool {
        let hash = self.user().strip_prefix(PRIVATE_PREFIX);
        hash.is_some_and(|hash| hash.len() == 32 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()))
    }
}

/// How the callee of a private call is asked to answer (RFC 5373).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AnswerMode {
    /// By itself, unless its user has set it to ring.
    Auto,
    /// By ringing.
    Manual,
    /// By itself, whatever its user has set.
    ForcedAuto,
    /// By ringing, whatever its user has set. Only a server asks for this.
    ForcedManual,
}

impl AnswerMode {
    /// What a caller asks for, given the values of `Answer-Mode` and `Priv-Answer-Mode`.
    pub fn asked(ordinary: Option<&str>, privileged: Option<&str>) -> Option<Self> {
        let is = |value: Option<&str>, mode: &str| {
            value.and_then(|value| value.split(';').next()).is_some_and(|it| it.trim().eq_ignore_ascii_case(mode))
        };
        let modes = [
            (privileged, "Auto", Self::ForcedAuto),
            (ordinary, "Auto", Self::Auto),
            (ordinary, "Manual", Self::Manual),
        ];
        modes.into_iter().find(|(value, name, _)| is(*value, name)).map(|(.., mode)| mode)
    }

    /// The name and the value of its header field.
    pub fn header(self) -> (&'static str, &'static str) {
        match self {
            Self::Auto => ("Answer-Mode", "Auto"),
            Self::Manual => ("Answer-Mode", "Manual"),
            Self::ForcedAuto => ("Priv-Answer-Mode", "Auto"),
            Self::ForcedManual => ("Priv-Answer-Mode", "Manual"),
        }
    }
}

#[test]
fn indicators_that_do_not_go_together_are_read_the_most_urgent_way_first() {
    use Urgency::{Emergency, ImminentPeril, Normal};
    let (yes, no) = (Some(true), Some(false));
    for (emergency, peril, alert, expected) in [
        (None, None, None, &[Normal][..]),
        (no, no, no, &[Normal]),
        (yes, None, yes, &[Emergency]),
        (yes, no, None, &[Emergency]),
        (None, yes, no, &[ImminentPeril]),
        (yes, yes, no, &[Emergency, ImminentPeril]),
        (None, None, yes, &[Emergency, Normal]),
        (None, yes, yes, &[Emergency, ImminentPeril, Normal]),
        (no, None, yes, &[Normal]),
    ] {
        let mut info = Info::new();
        (info.emergency_ind, info.imminentperil_ind, info.alert_ind) = (emergency, peril, alert);
        assert_eq!(Urgency::readings(&info).collect::<Vec<_>>(), expected, "{emergency:?} {peril:?} {alert:?}");
    }
}
